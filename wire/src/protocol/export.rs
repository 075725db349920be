//! What a client and a node say to take a backup of one shard. It lasts as long as their connection.

use rkyv::{Archive, Deserialize, Serialize};

use super::{Blob, Parcel, Stretch, WireError};

/// The client's questions, one at a time and in this order.
#[derive(Clone, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub enum ExportAsk {
    /// Asks for a snapshot with every write that has been acknowledged.
    Begin {
        /// Whether what the node has applied will do, which needs no majority.
        stale: bool,
    },
    /// Asks for the part of it that has so many before it.
    Snapshot(u64),
    /// Asks for records that it retains, whatever has been trimmed since.
    Records(Vec<Stretch>),
}

/// The node's answers.
#[derive(Clone, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub enum Exported {
    /// Ask again soon.
    Wait {
        /// Whether it is a majority that is waited for.
        for_majority: bool,
    },
    /// A part of the snapshot.
    Snapshot {
        /// Whether none comes after.
        last: bool,
        /// Its bytes.
        #[rkyv(with = rkyv::with::Skip)]
        bytes: Blob,
    },
    /// The first of the records, less any that are being repaired.
    Records(Vec<Parcel>),
    /// Why there is no backup to be had.
    Refused(String),
}

impl Exported {
    pub(super) fn blobs(&self) -> Vec<Blob> {
        match self {
            Self::Snapshot { bytes, .. } => vec![bytes.clone()],
            Self::Records(parcels) => parcels.iter().map(|each| each.blob.clone()).collect(),
            Self::Wait { .. } | Self::Refused(_) => Vec::new(),
        }
    }

    pub(super) fn attach(&mut self, mut blobs: Vec<Blob>) -> Result<(), WireError> {
        match self {
            Self::Snapshot { bytes, .. } => *bytes = blobs.pop().unwrap_or_default(),
            Self::Records(parcels) => Parcel::attach(parcels, blobs)?,
            Self::Wait { .. } | Self::Refused(_) => {}
        }
        Ok(())
    }
}
