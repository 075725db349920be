//! What a shard keeps on disk: the records of its write-ahead log, and its promises.

use rkyv::{Archive, Deserialize, Serialize};
use rota_storage::{Location, StoredFile};
use rota_wire::Offset;
use rota_wire::protocol::{
    Entry, Epoch, Frame, Message, Parcel, Round, Slot, Standing, StreamId, Term, Value, WireError,
    decode_head, encode_head,
};

use crate::consensus::{LaneOutline, Reason};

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
    /// Records that were moved out of a sparse segment, or fetched from a peer.
    Parcels(Vec<Parcel>),
    /// What each lane held beyond a snapshot that began here. It counts only if recovery starts at it.
    Checkpoint {
        tails: Vec<Tail>,
        scrubbed: Bookmark,
    },
    /// A peer's snapshot was installed here.
    Snapshot(StoredFile),
    /// Trims that a peer has applied and this node has not, so that it does not take their records for lost.
    Trims(Vec<(StreamId, Offset)>),
    /// The node entered this epoch, which the records before lead to. Later entries are in its lanes.
    Epoch(Epoch),
}

/// One lane's part of a checkpoint.
#[derive(Clone, Debug, Archive, Serialize, Deserialize)]
pub(super) struct Tail {
    pub outline: LaneOutline,
    pub entries: Vec<Held>,
}

/// An entry, with its frame in place of its batches.
#[derive(Clone, Copy, Debug, Archive, Serialize, Deserialize)]
pub(super) enum Held {
    Value(Location),
    Noop(u64),
    Skip(u64),
}

/// How far the scrub has read.
#[derive(Clone, Copy, Debug, Default, Archive, Serialize, Deserialize)]
pub(super) struct Bookmark {
    pub stream: StreamId,
    pub offset: Offset,
}

impl Tail {
    pub fn locations(&self) -> impl Iterator<Item = Location> {
        self.entries.iter().filter_map(|held| match held {
            Held::Value(location) => Some(*location),
            Held::Noop(_) | Held::Skip(_) => None,
        })
    }
}

impl Record {
    /// The value in a frame, if it is that slot's.
    pub fn value_of(frame: Frame, wanted: Slot) -> Option<Value> {
        match Self::from_frame(frame) {
            Ok(Self::Entry {
                slot,
                entry: Entry::Value(value),
                ..
            }) if slot == wanted => Some(value),
            _ => None,
        }
    }
}

impl Message for Record {
    fn to_frame(&self) -> Frame {
        let blobs = match self {
            Self::Entry { entry, .. } => entry.blobs().collect(),
            Self::Parcels(parcels) => parcels.iter().map(|parcel| parcel.blob.clone()).collect(),
            _ => Vec::new(),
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
            Self::Parcels(parcels) => Parcel::attach(parcels, frame.blobs)?,
            Self::Commits { .. }
            | Self::Checkpoint { .. }
            | Self::Snapshot(_)
            | Self::Trims(_)
            | Self::Epoch(_) => {}
        }
        Ok(record)
    }
}

/// What no peer could tell this node if it forgot. Storage keeps two copies.
#[derive(Debug, Default, Archive, Serialize, Deserialize)]
pub(super) struct Promises {
    pub made: Made,
    /// Set from the start that finds something amiss until the peers have made it good.
    pub doubt: Option<Doubt>,
    pub catalog: Catalog,
}

/// What this node has promised in the latest epoch that it has entered.
#[derive(Clone, Debug, Default, Archive, Serialize, Deserialize)]
pub(super) struct Made {
    pub epoch: Epoch,
    /// Whether it is that epoch's only voter, so that nobody could make good a loss.
    pub alone: bool,
    /// Empty before the first save.
    pub lanes: Vec<LanePromise>,
    /// How far this node may have used its own turns.
    pub ceiling: Round,
}

/// Why this node may lack something that it acknowledged.
#[derive(Clone, Debug, Archive, Serialize, Deserialize)]
pub(super) struct Doubt {
    pub standing: Standing,
    pub cause: String,
}

impl Doubt {
    /// The cause names a file, and must fit in the manifest however long the path is.
    const CAUSE_BYTES_MAX: usize = 1024;

    pub fn new(standing: Standing, cause: &dyn std::fmt::Display) -> Self {
        let mut cause = cause.to_string();
        cause.drain(..cause.ceil_char_boundary(cause.len().saturating_sub(Self::CAUSE_BYTES_MAX)));
        Self { standing, cause }
    }
}

/// The files that recovery starts from.
#[derive(Clone, Debug, Default, Archive, Serialize, Deserialize)]
pub(super) struct Catalog {
    /// The checkpoint in force: its record and its snapshot.
    pub checkpoint: Option<(Location, StoredFile)>,
    pub runs: Vec<StoredFile>,
    pub indexed: Indexed,
}

/// How much of the log the index's runs cover, so that a replay need not gather it in memory again.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub(super) struct Indexed {
    /// So many slots with client values.
    pub slots: u64,
    /// The parcels up to this frame.
    pub parcels: Option<Location>,
}

#[derive(Clone, Debug, Archive, Serialize, Deserialize)]
pub(super) struct LanePromise {
    pub term: Term,
    /// Raft*'s log ballot, saved after the install that raised it. A log with a lower one has lost
    /// something that was acknowledged.
    pub log_ballot: Term,
}
