//! The bytes on disk, and the names of places in them. All numbers are little-endian.

mod file;
mod group;
pub(crate) mod page;

use std::fmt;

use bytes::{Buf, BufMut, Bytes};
use rkyv::{Archive, Deserialize, Serialize};
use rota_wire::protocol::{Blob, Frame, WIRE_VERSION};

pub use file::PROMISES_BYTES_MAX;
pub(crate) use file::{Manifest, SegmentHeader, pages_header};
pub(crate) use group::{FramesChecksum, GroupHeader, Trace};
pub(crate) use page::joint_checksum;
pub use page::{FileId, FileKind, PAGE_PAYLOAD_BYTES, StoredFile};

use crate::{BlobPlace, Damage, LogConfig};

pub(crate) const FORMAT_VERSION: u16 = 1;

// Frames are stored as they travel. If their version changed alone, recovery would take the frames
// of another release for a torn tail.
const _: () = assert!(
    WIRE_VERSION == 1,
    "a new kind of frame needs a new FORMAT_VERSION"
);

/// The unit of direct I/O. Every write starts and ends on a multiple of it.
pub(crate) const BLOCK_BYTES: usize = 4096;
pub(crate) const BLOCK: u64 = BLOCK_BYTES as u64;

/// A file in a shard's directory.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum FileName {
    Segment(u64),
    Promises(u8),
    Pages(FileId),
    Reserve,
}

impl FileName {
    pub(crate) const PROMISES: [Self; 2] = [Self::Promises(0), Self::Promises(1)];

    /// Takes only the exact spelling, so that a stray file is never mistaken for one of the log's.
    pub(crate) fn parse(name: &str) -> Option<Self> {
        let stem = name.split('.').next()?;
        let segment = stem.parse().ok().map(Self::Segment);
        let number = stem.split_once('-').and_then(|(generation, count)| {
            let [generation, count] = [generation, count].map(|part| part.parse::<u32>().ok());
            Some(u64::from(generation?) << u32::BITS | u64::from(count?))
        });
        let pages = [FileKind::Snapshot, FileKind::Index]
            .map(|kind| number.map(|number| Self::Pages(FileId { kind, number })));
        let numbered = pages.into_iter().chain([segment]).flatten();
        let mut candidates = numbered.chain(Self::PROMISES).chain([Self::Reserve]);
        candidates.find(|file| file.to_string() == name)
    }
}

impl fmt::Display for FileName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Segment(number) => write!(f, "{number:08}.log"),
            Self::Promises(copy) => write!(f, "promises.{copy}"),
            Self::Pages(FileId { kind, number }) => {
                let (generation, count) = (number >> u32::BITS, *number as u32);
                let suffix = match kind {
                    FileKind::Snapshot => "snapshot",
                    FileKind::Index => "index",
                };
                write!(f, "{generation:04}-{count:08}.{suffix}")
            }
            Self::Reserve => f.write_str("reserve"),
        }
    }
}

/// A byte of the log.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Position {
    pub segment: u64,
    pub offset: u64,
}

impl Position {
    /// Where the segment's first group goes.
    pub(crate) fn start_of(segment: u64) -> Self {
        Self {
            segment,
            offset: BLOCK,
        }
    }

    pub(crate) fn file(self) -> FileName {
        FileName::Segment(self.segment)
    }

    pub(crate) fn plus(self, bytes: usize) -> Self {
        let offset = self.offset + bytes as u64;
        Self { offset, ..self }
    }

    fn put(self, out: &mut impl BufMut) {
        out.put_u64_le(self.segment);
        out.put_u64_le(self.offset);
    }

    fn get(fields: &mut impl Buf) -> Self {
        let (segment, offset) = (fields.get_u64_le(), fields.get_u64_le());
        Self { segment, offset }
    }
}

/// Where a frame is in the log. Locations are ordered as their frames were appended.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Archive, Serialize, Deserialize,
)]
pub struct Location {
    segment: u64,
    offset: u32,
    bytes: u32,
    /// The frame's own. A write that the disk lost can leave another sound frame in its place.
    checksum: u32,
}

impl Location {
    pub(crate) fn new(at: Position, bytes: usize, checksum: u32) -> Self {
        Self {
            checksum,
            segment: at.segment,
            offset: u32::try_from(at.offset).expect("a segment is shorter than 4 GiB"),
            bytes: u32::try_from(bytes).expect("a frame is shorter than 4 GiB"),
        }
    }

    /// The length of the encoded frame.
    pub fn bytes(self) -> usize {
        self.bytes as usize
    }

    /// The number of the frame's segment.
    pub fn segment(self) -> u64 {
        self.segment
    }

    /// Where each blob of the frame starts, given all of them.
    pub fn place_blobs<'a>(
        self,
        blobs: impl Iterator<Item = &'a Blob> + Clone,
    ) -> impl Iterator<Item = BlobPlace> {
        let lengths = blobs.map(|blob| blob.bytes().len() as u32);
        let first = self.offset + self.bytes - lengths.clone().sum::<u32>();
        lengths.scan(first, move |next, length| {
            let (segment, offset) = (self.segment, std::mem::replace(next, *next + length));
            Some(BlobPlace { segment, offset })
        })
    }

    /// The frame, if these bytes are the ones that were written here.
    pub(crate) fn verify(self, config: &LogConfig, bytes: Bytes) -> Result<Frame, Damage> {
        let expected = bytes.starts_with(&self.checksum.to_le_bytes());
        let problem = match Frame::decode(bytes) {
            Ok(frame) if expected => return Ok(frame),
            Ok(_) => "another frame is there".into(),
            Err(error) => error.to_string(),
        };
        Err(config.damage(self.position().file(), self.file_offset(), problem))
    }

    /// The name of the frame's file within the shard's directory.
    pub fn file_name(self) -> String {
        self.position().file().to_string()
    }

    /// The byte of that file at which the frame starts.
    pub fn file_offset(self) -> u64 {
        self.offset.into()
    }

    pub(crate) fn position(self) -> Position {
        Position {
            segment: self.segment,
            offset: self.file_offset(),
        }
    }
}
