//! Reads segments from front to back, through one buffer.

use std::collections::{BTreeMap, VecDeque};

use bytes::{Buf, Bytes};
use rota_wire::limits::FRAME_BYTES_MAX;
use rota_wire::protocol::Frame;

use super::directory::Directory;
use crate::disk::{Action, Buffer, Purpose};
use crate::layout::{
    BLOCK_BYTES, FileName, FramesChecksum, GroupHeader, Position, SegmentHeader, Trace,
};
use crate::{IoRequest, Location, StorageError};

const READ_AHEAD_BYTES: u64 = 1 << 20;

pub(super) type Frames = VecDeque<(Location, Frame)>;

pub(super) struct Reader<'d> {
    pub directory: Directory<'d>,
    /// Of the segments whose headers have been checked.
    salts: BTreeMap<u64, u64>,
    /// The last answer of `first_header`, which is asked the same for each group of a segment.
    first_header: Option<(u64, Option<GroupHeader>)>,
    /// Holds the bytes from `start` on.
    window: Buffer,
    start: Position,
}

impl<'d> Reader<'d> {
    pub(super) fn new(directory: Directory<'d>) -> Self {
        Self {
            directory,
            salts: BTreeMap::new(),
            first_header: None,
            window: Buffer::default(),
            start: Position::start_of(0),
        }
    }

    pub(super) fn salt(&mut self, segment: u64) -> Result<u64, StorageError> {
        if let Some(salt) = self.salts.get(&segment) {
            return Ok(*salt);
        }
        let block = self
            .directory
            .read_blocks(FileName::Segment(segment), 0, 1)?;
        let salt = SegmentHeader::decode(&self.directory.config, segment, &block)?.salt;
        self.salts.insert(segment, salt);
        Ok(salt)
    }

    /// The header of the segment's first group. It leaves the window where it is.
    pub(super) fn first_header(
        &mut self,
        segment: u64,
    ) -> Result<Option<GroupHeader>, StorageError> {
        if let Some((known, header)) = self.first_header
            && known == segment
        {
            return Ok(header);
        }
        let (salt, at) = (self.salt(segment)?, Position::start_of(segment));
        let block = self.directory.read_blocks(at.file(), at.offset, 1)?;
        let header = GroupHeader::decode(salt, at, &block).header();
        self.first_header = Some((segment, header));
        Ok(header)
    }

    /// What the block at `at` starts with, or `None` past the end of the file.
    pub(super) fn trace(&mut self, at: Position) -> Result<Option<Trace>, StorageError> {
        let salt = self.salt(at.segment)?;
        let block = self.bytes(at, BLOCK_BYTES)?;
        Ok((!block.is_empty()).then(|| GroupHeader::decode(salt, at, block)))
    }

    /// The group's frames, if every one of them is sound.
    pub(super) fn frames(&mut self, header: &GroupHeader) -> Result<Option<Frames>, StorageError> {
        let group = self.bytes(header.at, header.group_bytes())?;
        Ok(split_group(header, group))
    }

    /// A frame anywhere in the log. Frames that are asked for in order share reads.
    pub(super) fn frame(&mut self, location: Location) -> Result<Frame, StorageError> {
        let (mut at, length) = (location.position(), location.bytes().min(FRAME_BYTES_MAX));
        let lead = at.offset as usize % BLOCK_BYTES;
        at.offset -= lead as u64;
        let blocks = self.bytes(at, (lead + length).next_multiple_of(BLOCK_BYTES))?;
        let bytes = Bytes::copy_from_slice(blocks.get(lead..lead + length).unwrap_or_default());
        Ok(location.verify(&self.directory.config, bytes)?)
    }

    /// Fewer than `length` bytes only at the end of the file. Both arguments are in whole blocks.
    fn bytes(&mut self, at: Position, length: usize) -> Result<&[u8], StorageError> {
        if at < self.start || at.plus(length) > self.start.plus(self.window.len()) {
            self.slide(at, length)?;
        }
        let rest = &self.window[(at.offset - self.start.offset) as usize..];
        Ok(&rest[..length.min(rest.len())])
    }

    /// Moves the window to `at`, without reading again what it already holds.
    fn slide(&mut self, at: Position, length: usize) -> Result<(), StorageError> {
        let wanted = length + READ_AHEAD_BYTES.min(self.directory.config.segment_end()) as usize;
        let mut window = std::mem::take(&mut self.window);
        let held = window.len() - window.len() % BLOCK_BYTES;
        let mut kept = 0;
        if window.capacity() < wanted {
            window = Buffer::new(wanted + length);
        } else if (self.start..self.start.plus(held)).contains(&at) {
            let from = (at.offset - self.start.offset) as usize;
            window.copy_within(from..held, 0);
            kept = held - from;
        }
        window.set_len(wanted);
        let action = Action::Read(at.file(), at.offset);
        let mut read = IoRequest::with_buffer(Purpose::Recovery, action, window);
        read.done = kept;
        let read = self.directory.run(read)?;
        (self.window, self.start) = (read.buffer, at);
        self.window.set_len(read.done);
        Ok(())
    }
}

fn split_group(header: &GroupHeader, group: &[u8]) -> Option<Frames> {
    let mut rest = group.get(GroupHeader::BYTES..GroupHeader::BYTES + header.frames_bytes)?;
    let mut at = header.at.plus(GroupHeader::BYTES);
    let (mut frames, mut checksum) = (Frames::new(), FramesChecksum::default());
    while !rest.is_empty() {
        let length = Frame::length(rest.first_chunk()?, rest.len()).ok()?;
        let (mut bytes, after) = rest.split_at(length);
        // A copy, so that a frame which the caller keeps does not hold on to its whole group.
        let frame = Frame::decode(Bytes::copy_from_slice(bytes)).ok()?;
        let own = bytes.get_u32_le();
        checksum.add(own);
        frames.push_back((Location::new(at, length, own), frame));
        (at, rest) = (at.plus(length), after);
    }
    (checksum == header.frames_checksum).then_some(frames)
}
