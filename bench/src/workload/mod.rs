//! What Rota's clients call, and how the answers are checked.

mod append;
mod content;
mod keys;
mod put;
mod reader;
mod ycsb;

use std::collections::VecDeque;
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use anyhow::Result;
use rota_engine::cli::Credentials;
use rota_wire::{Client, ClusterSettings, NodeId, Pending, ShardId};

pub use self::content::Content;
use self::{append::Append, put::Put, ycsb::Ycsb};
use crate::args::WorkloadKind;
use crate::control::PATIENCE;
use crate::load::{Answered, Caller, Kind, Stamps};
use crate::placement;
use crate::plan::Plan;

/// How long a cluster gets to remove what a run has left.
const CLEAN_UP_TIMEOUT: Duration = Duration::from_secs(10);

/// One client's place in a run.
pub struct Post {
    pub client: usize,
    /// The names of its data start with this, and are all on one shard.
    pub name: String,
    /// The one key that all clients share.
    pub hot_key: String,
    pub content: Content,
    /// Whether it never has more than one call in flight.
    pub is_serial: bool,
    pub writer: Way,
    pub reader: Way,
}

/// A way into the cluster: through one node, while that is up.
#[derive(Clone)]
pub struct Way {
    pub addresses: String,
    pub credentials: Credentials,
    pub node: NodeId,
    /// Where its I/O threads run.
    pub core: Option<usize>,
}

impl Way {
    fn connect(&self) -> Result<Client> {
        let core = self.core;
        let client = self
            .credentials
            .builder(&self.addresses)?
            .timeout(PATIENCE / 2)
            .prefer_node(self.node)
            // The generator bounds the queue.
            .queue_bytes_max(usize::MAX)
            // If pinning is refused, the generator's own attempt ends the run.
            .on_io_thread_start(move || drop(placement::pin(core)));
        Ok(client.connect()?)
    }
}

pub fn caller(plan: &Plan, post: Post) -> Result<Box<dyn Caller>> {
    Ok(match plan.workload {
        WorkloadKind::Append | WorkloadKind::Subscribe => Box::new(Append::new(plan, post)?),
        WorkloadKind::Put => Box::new(Put::new(plan, post)?),
        WorkloadKind::Ycsb => Box::new(Ycsb::new(plan, post)?),
    })
}

/// A name that starts with `stem` and that `shard` holds. It is short, since it travels with calls.
pub fn name_on(settings: &ClusterSettings, shard: ShardId, stem: &str) -> String {
    (0u32..)
        .map(|attempt| format!("{stem}.{attempt}"))
        .find(|name| settings.shard_of(name.as_bytes()) == shard)
        .expect("every shard has hash slots")
}

/// Calls in flight on one connection, which answers them in order. Each has a note for its check.
struct Flight<T, N = ()> {
    kind: Kind,
    calls: VecDeque<(Pending<T>, N)>,
    stamps: Stamps,
}

impl<T, N> Flight<T, N> {
    fn new(kind: Kind) -> Self {
        Self {
            kind,
            calls: VecDeque::new(),
            stamps: Stamps::default(),
        }
    }

    #[inline]
    fn extend(&mut self, due: Instant, calls: impl ExactSizeIterator<Item = (Pending<T>, N)>) {
        self.stamps.push(due, calls.len());
        self.calls.extend(calls);
    }

    /// Gives `check` every result that is ready.
    #[inline]
    fn collect(
        &mut self,
        cx: &mut Context<'_>,
        answers: &mut Vec<Answered>,
        check: impl FnMut(T, &N),
    ) -> Result<(), rota_wire::Error> {
        self.collect_at_most(usize::MAX, cx, answers, check)
    }

    #[inline]
    fn collect_at_most(
        &mut self,
        most: usize,
        cx: &mut Context<'_>,
        answers: &mut Vec<Answered>,
        mut check: impl FnMut(T, &N),
    ) -> Result<(), rota_wire::Error> {
        let before = self.calls.len();
        while before - self.calls.len() < most
            && let Some((pending, note)) = self.calls.front_mut()
            && let Poll::Ready(result) = Pin::new(pending).poll(cx)
        {
            check(result?, note);
            self.calls.pop_front();
        }
        (self.stamps).answer(self.kind, before - self.calls.len(), answers);
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use rota_wire::Member;
    use rota_wire::limits::SHARDS_MAX;

    use super::*;

    #[test]
    fn every_shard_can_be_named() {
        let members = vec![Member::new(NodeId(1), "localhost:1")];
        let settings = ClusterSettings::new("c", members, SHARDS_MAX).unwrap();
        for shard in (0..SHARDS_MAX).map(ShardId) {
            let key = format!("{{{}}}7", name_on(&settings, shard, "b3"));
            assert_eq!(settings.shard_of(key.as_bytes()), shard);
        }
    }
}
