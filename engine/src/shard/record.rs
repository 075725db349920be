//! What a shard keeps on disk: the records of its write-ahead log, and its promises.

use rkyv::{Archive, Deserialize, Serialize};
use rota_wire::protocol::{
    Entry, Epoch, Frame, Message, Round, Slot, Term, WireError, decode_head, encode_head,
};

use crate::consensus::Reason;

/// One frame of the write-ahead log.
#[derive(Debug, Archive, Serialize, Deserialize)]
pub(super) enum Record {
    /// One entry, so that a reader fetches one slot at a time. One that is part of an install counts
    /// only if its [`Record::Install`] follows.
    Entry {
        slot: Slot,
        term: Term,
        ballot: Term,
        reason: Reason,
        entry: Entry,
    },
    /// The last `entries` records, from `from` on, take effect together, and the log's ballot is `term`.
    Install {
        from: Slot,
        term: Term,
        entries: u32,
    },
    /// Each lane's commit index, and a term no earlier than the one in which it was reached. This only
    /// saves learning them again, so it never causes a sync of its own at once.
    Commits {
        epoch: Epoch,
        lanes: Vec<(Term, Round)>,
    },
}

impl Message for Record {
    fn to_frame(&self) -> Frame {
        let blobs = match self {
            Self::Entry { entry, .. } => entry.blobs().collect(),
            Self::Install { .. } | Self::Commits { .. } => Vec::new(),
        };
        Frame {
            head: encode_head(self),
            blobs,
        }
    }

    fn from_frame(frame: Frame) -> Result<Self, WireError> {
        let mut record = decode_head(&frame.head)?;
        match &mut record {
            Self::Entry { slot, entry, .. } => {
                Entry::attach(slot.round, std::slice::from_mut(entry), frame.blobs)?;
            }
            Self::Install { from, .. } => Entry::attach(from.round, &mut [], frame.blobs)?,
            Self::Commits { .. } => {}
        }
        Ok(record)
    }
}

/// What no peer could tell this node if it forgot. Storage keeps two copies.
#[derive(Debug, Default, Archive, Serialize, Deserialize)]
pub(super) struct Promises {
    pub epoch: Epoch,
    /// None before the first save.
    pub lanes: Vec<LanePromise>,
    /// How far this node may have used its own turns.
    pub ceiling: Round,
}

#[derive(Debug, Archive, Serialize, Deserialize)]
pub(super) struct LanePromise {
    pub term: Term,
    /// Raft*'s log ballot, saved after the install that raised it. A log with a lower one has lost
    /// something that was acknowledged.
    pub log_ballot: Term,
}
