//! What is known of a consumer group.

use rkyv::{Archive, Deserialize, Serialize};

use crate::Offset;

/// One consumer group of a stream.
#[derive(Clone, Debug, Default, PartialEq, Eq, Archive, Serialize, Deserialize)]
#[non_exhaustive]
pub struct GroupInfo {
    /// Its name.
    pub name: Vec<u8>,
    /// The first offset that it has not delivered.
    pub next: Offset,
    /// How many records it has delivered that are not acknowledged.
    pub pending: u64,
    /// How many consumers it knows.
    pub consumers: u64,
}
