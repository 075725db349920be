//! Whose log it is, and how large its files are.

use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};

use rota_wire::protocol::ClusterId;
use rota_wire::{NodeId, ShardId};

use crate::layout::{BLOCK, FileName};
use crate::{Damage, StorageError};

/// The size of a segment, unless there is a reason for another.
pub const SEGMENT_BYTES_DEFAULT: u64 = 16 << 20;

pub(crate) const SEGMENT_BYTES: RangeInclusive<u64> = 2 * BLOCK..=1 << 30;

/// The settings of one shard's log.
#[derive(Clone, Debug)]
pub struct LogConfig {
    /// The cluster that every file must name.
    pub cluster: ClusterId,
    /// The node that every file must name.
    pub node: NodeId,
    /// The shard that every file must name.
    pub shard: ShardId,
    /// The size of a segment, from 8 KiB to 1 GiB. It may change between starts. A frame that is
    /// larger gets a longer segment to itself.
    pub segment_bytes: u64,
    /// The source of the segments' salts. Clients must not be able to guess it.
    pub seed: u64,
    /// The directory's name, for messages.
    pub label: String,
}

impl LogConfig {
    pub(crate) fn check(&self) -> Result<(), StorageError> {
        if !SEGMENT_BYTES.contains(&self.segment_bytes) {
            return Err(StorageError::SegmentSize(self.segment_bytes));
        }
        Ok(())
    }

    /// The size of a segment, rounded up to whole blocks.
    pub(crate) fn segment_end(&self) -> u64 {
        self.segment_bytes.next_multiple_of(BLOCK)
    }

    pub(crate) fn directory(&self) -> PathBuf {
        PathBuf::from(&self.label)
    }

    pub(crate) fn damage(&self, file: FileName, offset: u64, problem: impl Into<String>) -> Damage {
        Damage {
            path: self.path(file),
            offset,
            problem: problem.into(),
        }
    }

    pub(crate) fn path(&self, file: FileName) -> PathBuf {
        Path::new(&self.label).join(file.to_string())
    }
}
