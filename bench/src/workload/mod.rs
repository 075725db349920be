//! What the clients call, and how their writes are checked afterwards.

mod append;
mod content;
mod put;

use std::fmt;

use anyhow::Result;
use rota_wire::{Client, ClusterSettings, Pending, ShardId};

pub use self::append::Append;
pub use self::content::Content;
pub use self::put::Put;
use crate::control::Control;
use crate::plan::Plan;

/// One client's calls, numbered from 0. It displays as what it writes to.
pub trait Workload: fmt::Display + Send + Sized {
    /// What an acknowledgement carries.
    type Reply: Send + 'static;

    /// Writes `content` to names made from `name`, all on the shard that holds `name`.
    fn new(plan: &Plan, name: String, content: Content) -> Self;

    fn call(&mut self, client: &Client, index: u64) -> Pending<Self::Reply>;

    fn check_reply(&self, index: u64, reply: Self::Reply) -> Result<(), Mismatch>;

    /// How many records or values there are to read back after so many calls.
    fn stored(&self, calls: u64) -> u64;

    /// Reads them all, counting them in [`Control::verified`]. A wrong one is a [`Mismatch`].
    fn verify(&mut self, client: &Client, calls: u64, control: &Control) -> Result<()>;
}

/// The cluster answered, and its answer was wrong: what, and where.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{0}")]
pub struct Mismatch(String);

/// A name for a client's data that `shard` holds. It is short, because it travels with the calls.
pub fn name_on(settings: &ClusterSettings, shard: ShardId, client: usize) -> String {
    (0u32..)
        .map(|attempt| format!("b{client}.{attempt}"))
        .find(|name| settings.shard_of(name.as_bytes()) == shard)
        .expect("every shard has hash slots")
}

#[cfg(test)]
mod tests {
    use rota_wire::limits::SHARDS_MAX;
    use rota_wire::{Member, NodeId};

    use super::*;

    #[test]
    fn every_shard_can_be_named() {
        let members = vec![Member::new(NodeId(1), "localhost:1")];
        let settings = ClusterSettings::new("c", members, SHARDS_MAX).unwrap();
        for shard in (0..SHARDS_MAX).map(ShardId) {
            let key = format!("{{{}}}7", name_on(&settings, shard, 3));
            assert_eq!(settings.shard_of(key.as_bytes()), shard);
        }
    }
}
