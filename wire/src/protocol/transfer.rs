//! What nodes say to pass on what has left the log: snapshots, and streams' records.
//!
//! A stream's id and a record's offset are the same on every replica, and a record never changes.
//! So any node that has a record may supply it, to one that is behind or has lost it.

use rkyv::{Archive, Deserialize, Serialize};

use super::{Blob, RecordKind, WireError};
use crate::ids::number;
use crate::limits::{BATCH_BYTES_MAX, RECORD_OVERHEAD_BYTES};
use crate::{Offset, Retention};

number! {
    /// A stream's number within its shard, in order of making.
    StreamId(u64)
}

number! {
    /// One of a node's snapshots. Another node's of the same state has other bytes and another id.
    SnapshotId(u64)
}

/// What every replica knows alike of the records of one append.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct Appended {
    /// The stream.
    pub stream: StreamId,
    /// The offset after the last of them.
    pub end: Offset,
    /// How many there are: at least one.
    pub count: u32,
    /// The sum of their lengths.
    pub bytes: u32,
    /// What they are.
    pub kind: RecordKind,
    /// The log's time.
    pub time_ms: u64,
    /// What all the stream's records up to `end` count for in [`Retention`].
    pub total_bytes: u64,
}

impl Appended {
    /// The first one's offset.
    pub fn first(&self) -> Offset {
        Offset(self.end.0 - u64::from(self.count))
    }

    /// What these records count for in [`Retention`].
    pub fn retention_bytes(&self) -> u64 {
        u64::from(self.bytes) + u64::from(self.count) * Retention::RECORD_OVERHEAD_BYTES
    }

    /// The length of the table of where they end. A lone record needs none.
    pub fn table_bytes(&self) -> usize {
        match self.count {
            1 => 0,
            count => count as usize * RECORD_OVERHEAD_BYTES,
        }
    }

    /// Whether an append can have been like this.
    pub fn is_possible(&self) -> bool {
        const COUNTER_MAX: u64 = 1 << 62;
        self.count > 0
            && (self.count.into()..COUNTER_MAX).contains(&self.end.0)
            && (self.retention_bytes()..COUNTER_MAX).contains(&self.total_bytes)
            && self.stream.0 < COUNTER_MAX
            && self.bytes as usize + self.table_bytes() <= BATCH_BYTES_MAX
    }
}

/// The records of one append, apart from their batch.
#[derive(Clone, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct Parcel {
    /// Which they are.
    pub appended: Appended,
    /// The records end to end, and then the table: a little-endian `u32` for where each ends.
    #[rkyv(with = rkyv::with::Skip)]
    pub blob: Blob,
}

impl Parcel {
    /// Gives decoded parcels their blobs back, and checks both.
    pub fn attach(parcels: &mut [Self], blobs: Vec<Blob>) -> Result<(), WireError> {
        WireError::ensure(parcels.len() == blobs.len(), "a parcel lacks its records")?;
        for (Self { appended, blob }, found) in parcels.iter_mut().zip(blobs) {
            let table = found.bytes().get(appended.bytes as usize..);
            let fits = table.is_some_and(|table| {
                let ends = || table.as_chunks().0.iter().copied().map(u32::from_le_bytes);
                table.len() == appended.table_bytes()
                    && ends().is_sorted()
                    && ends().next_back().is_none_or(|end| end == appended.bytes)
            });
            WireError::ensure(
                appended.is_possible() && fits,
                "a parcel's records do not fit it",
            )?;
            *blob = found;
        }
        Ok(())
    }
}

/// The appends to a stream that end after `from`, and at or before `to`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct Stretch {
    /// The stream.
    pub stream: StreamId,
    /// The lower bound.
    pub from: Offset,
    /// The upper bound.
    pub to: Offset,
}

/// What a node did about one [`Stretch`] that it was asked for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct Supplied {
    /// How far the log has trimmed the stream, as far as that node has applied it.
    pub start: Offset,
    /// All that is not trimmed is supplied up to here.
    pub reached: Offset,
    /// Why it got no further, unless the answer was full or the stretch is done.
    pub lack: Option<Lack>,
}

/// Why a node cannot supply a record.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub enum Lack {
    /// It has yet to apply the append.
    Behind,
    /// It needs the record from a peer itself.
    Lost,
}

/// A step of a transfer. The receiver asks, and so sets the pace.
#[derive(Clone, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub enum Transfer {
    /// Asks for a part of a snapshot. If that one is gone, the answer starts the latest.
    AskSnapshot {
        /// The snapshot, once the asker has a part of it.
        snapshot: Option<SnapshotId>,
        /// How many parts the asker has.
        part: u64,
    },
    /// The answer.
    Snapshot {
        /// The snapshot.
        snapshot: SnapshotId,
        /// How many parts come before this.
        part: u64,
        /// Whether none comes after.
        last: bool,
        /// Its bytes.
        #[rkyv(with = rkyv::with::Skip)]
        bytes: Blob,
    },
    /// Asks for records. An empty stretch only asks how far its stream is trimmed.
    AskRecords {
        /// Unique to one asking.
        nonce: u64,
        /// No more than [`Transfer::STRETCHES_MAX`].
        stretches: Vec<Stretch>,
    },
    /// The answer.
    Records {
        /// The question's nonce.
        nonce: u64,
        /// One for each of its first stretches.
        supplied: Vec<Supplied>,
        /// The records.
        parcels: Vec<Parcel>,
    },
}

impl Transfer {
    /// The most stretches in one question.
    pub const STRETCHES_MAX: usize = 1024;

    pub(super) fn blobs(&self) -> Vec<Blob> {
        match self {
            Self::Snapshot { bytes, .. } => vec![bytes.clone()],
            Self::Records { parcels, .. } => parcels.iter().map(|each| each.blob.clone()).collect(),
            Self::AskSnapshot { .. } | Self::AskRecords { .. } => Vec::new(),
        }
    }

    pub(super) fn attach(&mut self, mut blobs: Vec<Blob>) -> Result<(), WireError> {
        match self {
            Self::Snapshot { bytes, .. } => *bytes = blobs.pop().unwrap_or_default(),
            Self::Records { parcels, .. } => Parcel::attach(parcels, blobs)?,
            Self::AskRecords { stretches, .. } => WireError::ensure(
                stretches.len() <= Self::STRETCHES_MAX,
                "too many stretches are asked for",
            )?,
            Self::AskSnapshot { .. } => {}
        }
        Ok(())
    }
}
