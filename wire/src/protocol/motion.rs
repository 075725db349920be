//! Changes to a shard's members, as they pass through its log.

use rkyv::{Archive, Deserialize, Serialize};

use super::{Batch, BatchBuilder, Command, Origin, decode_head, encode_head};
use crate::{Member, NodeId};

/// One step from a membership to the next.
#[derive(Clone, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub enum MemberChange {
    /// The node may join.
    Add(Member),
    /// The joining node has caught up, in the data directory with this number.
    Promote(NodeId, u64),
    /// The node is a member no more, whether it votes or is still joining.
    Remove(NodeId),
}

/// A change as it stands in the log.
#[derive(Clone, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct Motion {
    /// The change.
    pub change: MemberChange,
    /// If given, it takes effect only as the next after so many changes.
    pub after_changes: Option<u64>,
}

impl Motion {
    /// The batch that puts it in the log.
    pub fn to_batch(&self, nonce: u64) -> Batch {
        let mut builder = BatchBuilder::default();
        builder.push(Command::Members {
            motion: &encode_head(self),
        });
        builder.finish(Origin::Members { nonce })
    }

    /// The motion in a batch, if that holds one.
    pub fn of(batch: &Batch) -> Option<Self> {
        match batch.commands().next()? {
            Command::Members { motion } => decode_head(motion).ok(),
            _ => None,
        }
    }
}
