//! The unit of a commit: whole frames, written at once.
//!
//! ```text
//! salt: u64 | at: position | follows: position | durable: position | generation: u64
//! length of the frames: u32 | checksum of their checksums: u32 | CRC-32C of all this: u32
//! frames
//! zeros, up to a multiple of 4096
//! ```
//!
//! A position is a segment's number and a byte in it, both u64. The header has a checksum of its
//! own, so that it can vouch for earlier groups even when its frames are torn or damaged.

use bytes::{Buf, BufMut};
use crc_fast::crc32_iscsi;
use rota_wire::limits::FRAME_BYTES_MAX;

use super::{BLOCK_BYTES, Position};
use crate::config::SEGMENT_BYTES;

#[derive(Clone, Copy, Debug)]
pub(crate) struct GroupHeader {
    /// Where the group starts. A copy of it anywhere else is not a group.
    pub at: Position,
    /// Where the previous group ends. It differs from `at` in a segment's first group.
    pub follows: Position,
    /// Everything before this was durable when the group was written.
    pub durable: Position,
    /// The start of the log in which the group was written.
    pub generation: u64,
    pub frames_bytes: usize,
    pub frames_checksum: FramesChecksum,
}

/// What a block of a segment starts with.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Trace {
    Header(GroupHeader),
    /// The salt or the position of a header, but not a sound one.
    Broken,
    Nothing,
}

impl Trace {
    pub(crate) fn header(self) -> Option<GroupHeader> {
        match self {
            Self::Header(header) => Some(header),
            Self::Broken | Self::Nothing => None,
        }
    }
}

impl GroupHeader {
    pub(crate) const BYTES: usize = 76;
    const CHECKED_BYTES: usize = Self::BYTES - 4;

    /// The length of the whole group, with its padding.
    pub(crate) fn group_bytes(&self) -> usize {
        (Self::BYTES + self.frames_bytes).next_multiple_of(BLOCK_BYTES)
    }

    pub(crate) fn end(&self) -> Position {
        self.at.plus(self.group_bytes())
    }

    pub(crate) fn encode(&self, salt: u64, group: &mut [u8]) {
        let (checked, mut rest) = group.split_at_mut(Self::CHECKED_BYTES);
        let mut out = &mut *checked;
        out.put_u64_le(salt);
        self.at.put(&mut out);
        self.follows.put(&mut out);
        self.durable.put(&mut out);
        out.put_u64_le(self.generation);
        out.put_u32_le(self.frames_bytes as u32);
        out.put_u32_le(self.frames_checksum.0);
        rest.put_u32_le(crc32_iscsi(checked));
    }

    /// Reads the bytes that were found at `at`, in a segment with this salt.
    pub(crate) fn decode(salt: u64, at: Position, bytes: &[u8]) -> Trace {
        let Some(mut fields) = bytes.get(..Self::BYTES) else {
            return Trace::Nothing;
        };
        match (
            fields.get_u64_le() == salt,
            Position::get(&mut fields) == at,
        ) {
            (true, true) => {}
            (false, false) => return Trace::Nothing,
            _ => return Trace::Broken,
        }
        let header = Self {
            at,
            follows: Position::get(&mut fields),
            durable: Position::get(&mut fields),
            generation: fields.get_u64_le(),
            frames_bytes: fields.get_u32_le() as usize,
            frames_checksum: FramesChecksum(fields.get_u32_le()),
        };
        let sound = fields.get_u32_le() == crc32_iscsi(&bytes[..Self::CHECKED_BYTES])
            && header.frames_bytes <= FRAME_BYTES_MAX
            && at.offset <= *SEGMENT_BYTES.end();
        if sound {
            Trace::Header(header)
        } else {
            Trace::Broken
        }
    }
}

/// Ties frames to their group's header. Each frame's own checksum covers all its bytes, but a torn
/// write can leave sound frames of an older group behind a new header.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct FramesChecksum(u32);

impl FramesChecksum {
    pub(crate) fn add(&mut self, frame_checksum: u32) {
        let both = u64::from(self.0) << 32 | u64::from(frame_checksum);
        self.0 = crc32_iscsi(&both.to_le_bytes());
    }
}
