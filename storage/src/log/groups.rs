//! Group commit: frames gather in a buffer while earlier groups are on their way to the disk.

use std::collections::VecDeque;
use std::mem;

use rota_wire::protocol::Frame;

use super::Ticket;
use crate::disk::{Action, Buffer, Purpose};
use crate::layout::{BLOCK, BLOCK_BYTES, FramesChecksum, GroupHeader, Manifest, Position};
use crate::{IoRequest, Location, LogConfig};

/// A group is no longer than this, unless its only frame is.
const GROUP_BYTES_MAX: usize = 2 << 20;

/// While a write is in flight, a group that can still grow waits until it has this share of its
/// longest length. Below that, another write costs more than waiting for the first.
const OVERLAP_ONE_IN: usize = 8;

const GROUPS_IN_FLIGHT_MAX: usize = 4;

/// Up to this size, a write's time is mostly what any write takes.
const SMALL_GROUP_BYTES_MAX: usize = 16 << 10;

/// How much memory is kept for later groups. There is room for the largest frame.
const POOL_BYTES_MAX: usize = 12 << 20;

struct Group {
    ticket: Ticket,
    header: GroupHeader,
    /// Empty once the disk has it.
    buffer: Buffer,
    written: bool,
}

pub(super) struct Groups {
    segment_end: u64,
    group_bytes_max: usize,
    generation: u64,
    /// The end of the last group that is durable together with all before it.
    durable_end: Position,
    /// The groups after that, in order. Only the last can grow.
    pending: VecDeque<Group>,
    /// How many of them have gone to the disk.
    sent: usize,
    pending_bytes: usize,
    /// A running mean over the last few dozen groups.
    usual_bytes: usize,
    pool: Vec<Buffer>,
}

impl Groups {
    pub(super) fn new(config: &LogConfig, manifest: &Manifest) -> Self {
        Self {
            segment_end: config.segment_end(),
            group_bytes_max: GROUP_BYTES_MAX.min(config.segment_end() as usize),
            generation: manifest.generation,
            durable_end: manifest.durable,
            pending: VecDeque::new(),
            sent: 0,
            pending_bytes: 0,
            usual_bytes: 0,
            pool: Vec::new(),
        }
    }

    pub(super) fn durable_end(&self) -> Position {
        self.durable_end
    }

    /// The end of the last group, durable or not.
    pub(super) fn end(&self) -> Position {
        self.pending
            .back()
            .map_or(self.durable_end, |group| group.header.end())
    }

    /// The ticket of the first group that is not durable.
    pub(super) fn oldest(&self) -> Option<Ticket> {
        self.pending.front().map(|group| group.ticket)
    }

    pub(super) fn pending_bytes(&self) -> usize {
        self.pending_bytes
    }

    pub(super) fn are_small(&self) -> bool {
        self.usual_bytes <= SMALL_GROUP_BYTES_MAX
    }

    /// A frame that must be `first` starts a group.
    pub(super) fn append(&mut self, frame: &Frame, first: bool, latest: &mut Ticket) -> Location {
        let length = frame.encoded_len();
        if first || !self.last_has_room(length) {
            self.start_group(length, latest.advance());
        }
        let Group { header, buffer, .. } = self.pending.back_mut().expect("a group has room");
        let start = GroupHeader::BYTES + header.frames_bytes;
        let checksum = frame.encode_into(&mut buffer[start..][..length]);
        header.frames_checksum.add(checksum);
        header.frames_bytes += length;
        self.pending_bytes += length;
        Location::new(header.at.plus(start), length, checksum)
    }

    fn last_has_room(&self, length: usize) -> bool {
        let unsent = self.pending.range(self.sent..).next_back();
        unsent.is_some_and(|Group { header, .. }| {
            let grown = GroupHeader::BYTES + header.frames_bytes + length;
            grown <= self.group_bytes_max && header.at.plus(grown).offset <= self.segment_end
        })
    }

    fn start_group(&mut self, first_frame_bytes: usize, ticket: Ticket) {
        let (follows, needed) = (self.end(), GroupHeader::BYTES + first_frame_bytes);
        // An empty segment takes any frame, and grows if it must.
        let fits = follows.offset == BLOCK || follows.plus(needed).offset <= self.segment_end;
        let header = GroupHeader {
            at: if fits {
                follows
            } else {
                Position::start_of(follows.segment + 1)
            },
            follows,
            durable: self.durable_end,
            generation: self.generation,
            frames_bytes: 0,
            frames_checksum: FramesChecksum::default(),
        };
        let buffer = self.take_buffer(needed.next_multiple_of(self.group_bytes_max));
        self.pending.push_back(Group {
            ticket,
            header,
            buffer,
            written: false,
        });
    }

    /// The segment of the next group, if it is time to write that.
    pub(super) fn due(&self, synced: Ticket) -> Option<u64> {
        let Group { ticket, header, .. } = self.pending.get(self.sent)?;
        let can_grow = self.sent + 1 == self.pending.len();
        let is_short = header.frames_bytes < self.group_bytes_max / OVERLAP_ONE_IN;
        let gathers = self.sent > 0 && can_grow && is_short;
        let due = *ticket <= synced && self.sent < GROUPS_IN_FLIGHT_MAX && !gathers;
        due.then_some(header.at.segment)
    }

    /// Closes the group that is due.
    pub(super) fn write(&mut self, salt: u64) -> IoRequest {
        static PADDING: [u8; BLOCK_BYTES] = [0; BLOCK_BYTES];

        let Group {
            ticket,
            header,
            buffer,
            ..
        } = &mut self.pending[self.sent];
        self.sent += 1;
        self.usual_bytes = (15 * self.usual_bytes + header.group_bytes()) / 16;
        let mut buffer = mem::take(buffer);
        buffer.set_len(header.group_bytes());
        let padding = &mut buffer[GroupHeader::BYTES + header.frames_bytes..];
        padding.copy_from_slice(&PADDING[..padding.len()]);
        // The later the position, the more damage this header can tell from a torn write.
        header.durable = self.durable_end;
        header.encode(salt, &mut buffer);
        let action = Action::Write(header.at.file(), header.at.offset);
        IoRequest::with_buffer(Purpose::Group(*ticket), action, buffer)
    }

    pub(super) fn written(&mut self, ticket: Ticket, buffer: Buffer) {
        self.return_buffer(buffer);
        let group = self.pending.iter_mut().find(|group| group.ticket == ticket);
        group
            .expect("the completion is of this log's write")
            .written = true;
        while let Some(group) = self.pending.pop_front_if(|group| group.written) {
            self.sent -= 1;
            self.durable_end = group.header.end();
            self.pending_bytes -= group.header.frames_bytes;
        }
    }

    /// The newest segment that should be ready. If `ahead`, the next is asked for when a quarter of the
    /// current one is used: early enough for a busy log, while an idle one takes no space for it.
    pub(super) fn segment_wanted(&self, synced: Ticket, ahead: bool) -> u64 {
        let mut upcoming = self.pending.iter().take(self.sent + 1).rev();
        let next = upcoming.find(|group| group.ticket <= synced);
        let end = next.map_or(self.durable_end, |group| group.header.end());
        end.segment + u64::from(ahead && end.offset > BLOCK.max(self.segment_end / 4))
    }

    fn take_buffer(&mut self, bytes: usize) -> Buffer {
        // The most recently used is the most likely to be in the processor's cache.
        let Some(place) = self
            .pool
            .iter()
            .rposition(|buffer| buffer.capacity() >= bytes)
        else {
            return Buffer::for_reuse(bytes);
        };
        let mut buffer = self.pool.remove(place);
        buffer.set_len(bytes);
        buffer
    }

    fn return_buffer(&mut self, buffer: Buffer) {
        self.pool.push(buffer);
        while self.pool.iter().map(Buffer::capacity).sum::<usize>() > POOL_BYTES_MAX {
            self.pool.remove(0);
        }
    }
}
