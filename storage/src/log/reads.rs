//! Fetches ranges of bytes. Each reader holds a handle to its own answer, and gives up by dropping it.

use std::cell::Cell;
use std::collections::{BTreeMap, VecDeque};
use std::fmt;
use std::ops::Range;
use std::rc::{Rc, Weak};
use std::task::Poll;

use bytes::Bytes;
use rota_wire::protocol::Frame;

use super::Log;
use crate::disk::{Action, Buffer, Purpose};
use crate::layout::{BLOCK, BLOCK_BYTES, FileName, Position, page};
use crate::{Damage, FileId, IoRequest, Location};

/// These leave the ring room for writes, however many reads are asked for.
const READS_IN_FLIGHT_MAX: usize = 16;
const READ_BYTES_IN_FLIGHT_MAX: usize = 4 << 20;

type Answer = Cell<Option<Result<Bytes, Damage>>>;

/// Bytes on their way from the disk. There are fewer than were asked for if the file ends.
pub(crate) struct Reading(Rc<Answer>);

impl Reading {
    /// The answer, once.
    pub(crate) fn poll(&self) -> Poll<Result<Bytes, Damage>> {
        self.0.take().map_or(Poll::Pending, Poll::Ready)
    }
}

impl fmt::Debug for Reading {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Reading")
    }
}

struct Read {
    file: FileName,
    offset: u64,
    bytes: usize,
    answer: Weak<Answer>,
}

impl Read {
    /// How much of its first block comes before the range.
    fn lead_bytes(&self) -> usize {
        (self.offset % BLOCK) as usize
    }

    fn is_durable(&self, durable_end: Position) -> bool {
        let FileName::Segment(segment) = self.file else {
            return true;
        };
        let offset = self.offset + self.bytes as u64;
        Position { segment, offset } <= durable_end
    }
}

#[derive(Default)]
pub(super) struct Reads {
    not_durable: Vec<Read>,
    queued: VecDeque<Read>,
    in_flight: BTreeMap<u64, Read>,
    last_id: u64,
}

impl Reads {
    /// Queues a read, and says whether it must wait for bytes to become durable.
    pub(super) fn push(
        &mut self,
        file: FileName,
        offset: u64,
        bytes: usize,
        durable_end: Position,
    ) -> (Reading, bool) {
        let reading = Reading(Rc::default());
        let read = Read {
            file,
            offset,
            bytes,
            answer: Rc::downgrade(&reading.0),
        };
        let waits = !read.is_durable(durable_end);
        if waits {
            self.not_durable
                .retain(|read| read.answer.strong_count() > 0);
            self.not_durable.push(read);
        } else {
            self.queued.push_back(read);
        }
        (reading, waits)
    }

    pub(super) fn refuse(damage: Damage) -> Reading {
        Reading(Rc::new(Cell::new(Some(Err(damage)))))
    }

    pub(super) fn wake(&mut self, durable_end: Position) {
        let durable = |read: &mut Read| read.is_durable(durable_end);
        self.queued.extend(self.not_durable.extract_if(.., durable));
    }

    /// Whether a read still needs this durable file.
    pub(super) fn uses(&self, file: FileName) -> bool {
        let awaited = self
            .queued
            .iter()
            .filter(|read| read.answer.strong_count() > 0);
        let mut unanswered = self.in_flight.values().chain(awaited);
        unanswered.any(|read| read.file == file)
    }

    pub(super) fn poll(&mut self) -> Option<IoRequest> {
        let abandoned = |read: &mut Read| read.answer.strong_count() == 0;
        while self.queued.pop_front_if(abandoned).is_some() {}
        let has_room = |_: &mut Read| {
            let bytes: usize = self.in_flight.values().map(|read| read.bytes).sum();
            self.in_flight.len() < READS_IN_FLIGHT_MAX && bytes < READ_BYTES_IN_FLIGHT_MAX
        };
        let read = self.queued.pop_front_if(has_room)?;
        let lead = read.lead_bytes();
        let buffer = Buffer::new((lead + read.bytes).next_multiple_of(BLOCK_BYTES));
        let action = Action::Read(read.file, read.offset - lead as u64);
        self.last_id += 1;
        self.in_flight.insert(self.last_id, read);
        let purpose = Purpose::Read(self.last_id);
        Some(IoRequest::with_buffer(purpose, action, buffer))
    }

    pub(super) fn finish(&mut self, id: u64, result: Result<IoRequest, Damage>) {
        let read = self.in_flight.remove(&id);
        let read = read.expect("the completion is of this log's read");
        if let Some(answer) = read.answer.upgrade() {
            let lead = read.lead_bytes();
            answer.set(Some(result.map(|IoRequest { buffer, done, .. }| {
                buffer.into_bytes(lead.min(done)..done.min(lead + read.bytes))
            })));
        }
    }
}

/// A frame on its way from the log.
#[derive(Debug)]
pub struct FrameRead {
    pub(super) location: Location,
    pub(super) reading: Reading,
}

impl FrameRead {
    /// The frame, once, with every checksum verified.
    pub fn poll(&self, log: &Log) -> Poll<Result<Frame, Damage>> {
        let verify = |bytes| self.location.verify(&log.config, bytes);
        self.reading.poll().map(|bytes| bytes.and_then(verify))
    }
}

/// Consecutive pages on their way from a file.
#[derive(Debug)]
pub struct PagesRead {
    pub(super) id: FileId,
    pub(super) pages: Range<u32>,
    pub(super) reading: Reading,
}

impl PagesRead {
    /// Each page's payload, once, with its checksum verified.
    pub fn poll(&self, log: &Log) -> Poll<Vec<Result<Bytes, Damage>>> {
        let pages = self.pages.clone();
        self.reading.poll().map(|bytes| match bytes {
            Ok(bytes) => page::decode(&log.config, self.id, pages, bytes).collect(),
            Err(damage) => vec![Err(damage); pages.len()],
        })
    }
}

impl Log {
    /// Starts fetching a frame. If it is not yet durable, this syncs, and the read waits for that.
    /// Damage does not stop the log.
    pub fn read(&mut self, location: Location) -> FrameRead {
        let reading =
            self.read_segment(location.segment(), location.file_offset(), location.bytes());
        FrameRead { location, reading }
    }

    /// Starts fetching pages of a file that is whole.
    pub fn read_pages(&mut self, id: FileId, pages: Range<u32>) -> PagesRead {
        let (offset, bytes) = (page::offset_of(pages.start), pages.len() * BLOCK_BYTES);
        let (file, durable_end) = (FileName::Pages(id), self.groups.durable_end());
        let reading = match self.files.present.contains(&id) {
            true => self.reads.push(file, offset, bytes, durable_end).0,
            false => Reads::refuse(self.config.damage(file, 0, "it is missing")),
        };
        PagesRead { id, pages, reading }
    }

    pub(crate) fn read_segment(&mut self, segment: u64, offset: u64, bytes: usize) -> Reading {
        let (file, end) = (
            FileName::Segment(segment),
            Position { segment, offset }.plus(bytes),
        );
        if let Some(damage) = self.missing(segment) {
            return Reads::refuse(damage);
        }
        if end > self.groups.end() {
            return Reads::refuse(self.config.damage(file, offset, "the log ends before that"));
        }
        let (reading, waits) = self
            .reads
            .push(file, offset, bytes, self.groups.durable_end());
        if waits {
            self.sync();
        }
        reading
    }
}
