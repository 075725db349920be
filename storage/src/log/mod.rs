//! A running log: calls and completions go in, requests for the disk come out.
//!
//! Six parts share the disk. [`Groups`] gathers frames and commits them. [`Segments`] has the next
//! file ready before it is needed. [`Promises`] keeps both copies of the manifest up to date.
//! [`Files`] writes snapshots and index runs. [`Reads`] fetches bytes. [`Space`] deals with a full
//! disk. They are ordered by three rules:
//!
//! - A segment is written to only after the manifest names it, so its loss is always noticed.
//! - A segment is recycled only once recovery starts after it.
//! - A promise, a new start or the seal enters the manifest only after all earlier frames are durable.

mod files;
mod groups;
mod promises;
mod reads;
mod segments;
mod space;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::ops::Range;

use bytes::Bytes;
use rota_wire::protocol::Frame;

use self::files::Files;
use self::groups::Groups;
use self::promises::{Change, Promises};
pub(crate) use self::reads::Reading;
use self::reads::Reads;
pub use self::reads::{FrameRead, PagesRead};
use self::segments::Segments;
pub(crate) use self::segments::preparation;
use self::space::Space;
use crate::disk::{Action, Progress, Purpose};
use crate::layout::{BLOCK, BLOCK_BYTES, FileName, GroupHeader, Manifest, Position, page};
use crate::{
    Damage, FileId, FileKind, IoCompletion, IoRequest, Location, LogConfig, PROMISES_BYTES_MAX,
    StorageError, StoredFile,
};

/// The reserve, in segments: for the one that found no space, the one after, and small files.
const RESERVE_SEGMENTS: u64 = 3;

/// A point in the sequence of a log's appends and saves. It means nothing after a restart.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Ticket(u64);

impl Ticket {
    fn advance(&mut self) -> Self {
        self.0 += 1;
        *self
    }
}

/// One shard's write-ahead log. It does no I/O and reads no clock.
///
/// After any calls, pass all that [`poll_io`](Self::poll_io) gives to the disk, and pass each
/// completion to [`handle_io`](Self::handle_io). [`Recovery`](crate::Recovery) makes one.
pub struct Log {
    config: LogConfig,
    groups: Groups,
    segments: Segments,
    promises: Promises,
    files: Files,
    reads: Reads,
    space: Space,
    /// What the reserve must hold besides segments.
    snapshot_bytes: u64,
    /// What is left of reads and writes that stopped short.
    partial: VecDeque<IoRequest>,
    latest: Ticket,
    /// Nothing after this has been asked to be durable.
    synced: Ticket,
    failure: Option<StorageError>,
}

impl Log {
    /// Continues at the durable position of a manifest that both copies hold.
    pub(crate) fn new(
        config: LogConfig,
        manifest: Manifest,
        salts: BTreeMap<u64, u64>,
        segments: BTreeSet<u64>,
        files: BTreeSet<FileId>,
    ) -> Self {
        Self {
            groups: Groups::new(&config, &manifest),
            segments: Segments::new(&manifest, salts, segments),
            files: Files::new(manifest.generation, files),
            space: Space::default(),
            snapshot_bytes: 0,
            promises: Promises::new(manifest),
            reads: Reads::default(),
            partial: VecDeque::new(),
            latest: Ticket::default(),
            synced: Ticket::default(),
            failure: None,
            config,
        }
    }

    /// Copies the frame into the current group. Nothing is written until [`sync`](Self::sync).
    /// The caller bounds memory by watching [`pending_bytes`](Self::pending_bytes).
    ///
    /// # Panics
    ///
    /// If the log is sealed, or the frame is over the protocol's limit.
    pub fn append(&mut self, frame: &Frame) -> Location {
        assert!(!self.promises.wanted().sealed, "appended to a sealed log");
        self.groups.append(frame, false, &mut self.latest)
    }

    /// Appends a frame at which recovery can be told to [start](Self::start_at).
    pub fn append_start(&mut self, frame: &Frame) -> Location {
        assert!(!self.promises.wanted().sealed, "appended to a sealed log");
        self.groups.append(frame, true, &mut self.latest)
    }

    /// Saves promises, and in the same write has recovery start at a frame from
    /// [`append_start`](Self::append_start).
    pub fn start_at(&mut self, frame: Location, promises: Bytes) {
        let (segment, offset) = (
            frame.segment(),
            frame.file_offset() - GroupHeader::BYTES as u64,
        );
        assert!(offset.is_multiple_of(BLOCK), "{frame:?} starts no group");
        self.save_promises(promises);
        self.change().start = Position { segment, offset };
    }

    /// Replaces the promises, once there has been a [`sync`](Self::sync) and every earlier append
    /// is durable. Later appends do not wait: a crash may keep them and lose this save, but only
    /// while [`durable`](Self::durable) covers neither.
    ///
    /// # Panics
    ///
    /// If the log is sealed, or there are more than [`PROMISES_BYTES_MAX`] bytes.
    pub fn save_promises(&mut self, bytes: Bytes) {
        assert!(!self.promises.wanted().sealed, "saved to a sealed log");
        assert!(
            bytes.len() <= PROMISES_BYTES_MAX,
            "{} bytes of promises",
            bytes.len()
        );
        self.change().promises = bytes;
    }

    /// Covers every append and save so far. It equals [`durable`](Self::durable) when nothing is
    /// pending, and is the same for appends that share a group.
    pub fn ticket(&self) -> Ticket {
        self.latest
    }

    /// Asks for everything so far to become durable as soon as possible. It is cheap to repeat.
    pub fn sync(&mut self) {
        self.synced = self.latest;
    }

    /// All that this ticket covers will survive a power cut. It never goes back.
    pub fn durable(&self) -> Ticket {
        let pending = [self.groups.oldest(), self.promises.oldest()];
        let oldest = pending.into_iter().flatten().min();
        oldest.map_or(self.latest, |ticket| Ticket(ticket.0 - 1))
    }

    /// The length of the frames that are appended and not yet durable.
    pub fn pending_bytes(&self) -> usize {
        self.groups.pending_bytes()
    }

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
        let (reading, _) = (self.reads).push(
            FileName::Pages(id),
            offset,
            bytes,
            self.groups.durable_end(),
        );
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

    /// The damage, if an earlier segment was not there at the start, or has been released.
    pub fn missing(&self, segment: u64) -> Option<Damage> {
        let gone = segment <= self.segments.last_ready() && !self.segments.held.contains(&segment);
        gone.then(|| (self.config).damage(FileName::Segment(segment), 0, "it is missing"))
    }

    /// The segments that lie before the start of recovery, in order.
    pub fn old_segments(&self) -> impl Iterator<Item = u64> {
        let start = self.promises.stored().start.segment;
        self.segments.held.range(..start).copied()
    }

    /// Gives up one of the [old segments](Self::old_segments). It is recycled or removed once all
    /// earlier reads of it are answered.
    pub fn release(&mut self, segment: u64) {
        let start = self.promises.stored().start.segment;
        assert!(segment < start, "recovery needs segment {segment}");
        self.segments.release(segment);
    }

    /// The segment that is being filled.
    pub fn last_segment(&self) -> u64 {
        self.groups.end().segment
    }

    /// About how much the log has grown since the frame's group, or since its making.
    pub fn bytes_after(&self, frame: Option<Location>) -> u64 {
        let size = self.segment_bytes();
        let length = |at: Position| {
            at.segment.saturating_mul(size) + at.offset.next_multiple_of(BLOCK).min(size)
        };
        let from = frame.map_or(Position::start_of(1), |frame| {
            frame.position().plus(frame.bytes())
        });
        length(self.groups.end()).saturating_sub(length(from))
    }

    /// The size of a segment.
    pub fn segment_bytes(&self) -> u64 {
        self.config.segment_end()
    }

    /// What the segments and the reserve take of the disk.
    pub fn disk_bytes(&self) -> u64 {
        self.segments.count() as u64 * self.segment_bytes() + self.space.held_bytes
    }

    /// Starts a file of pages. Until somebody saves its name, a crash leaves it for them to remove.
    pub fn start_file(&mut self, kind: FileKind) -> FileId {
        self.files.start(&self.config, kind)
    }

    /// Whether the disk is keeping up with this file.
    pub fn file_has_room(&self, id: FileId) -> bool {
        self.files.has_room(id)
    }

    /// Adds the bytes as new pages, all but the last of them full.
    pub fn write_file(&mut self, id: FileId, bytes: &[u8]) {
        self.files.write(&self.config, id, bytes);
    }

    /// Ends the file. Ask until it is returned, which is when it and its name are durable.
    pub fn finish_file(&mut self, id: FileId) -> Option<StoredFile> {
        self.files.finish(id)
    }

    /// Removes a file of pages, whole or not.
    pub fn remove_file(&mut self, id: FileId) {
        if self.space.cancel(Purpose::File(id)) {
            self.files.step_done(id);
        }
        self.files.remove(id);
    }

    /// The files of pages, whole or not.
    pub fn files(&self) -> impl Iterator<Item = FileId> {
        self.files.present.iter().copied()
    }

    /// Why the disk counts as full, if it does. The log goes on, in the space that it had reserved:
    /// give it only what leads to more.
    pub fn full(&self) -> Option<&StorageError> {
        self.space.full.as_ref()
    }

    /// Whether that space has run out too, so that a request is waiting for [`Self::retry_space`].
    pub fn is_out_of_space(&self) -> bool {
        self.space.is_stuck()
    }

    /// Finds out whether a full disk has room again. Call it now and then.
    pub fn retry_space(&mut self) {
        self.space.retry();
    }

    /// Has the reserve hold a snapshot of this length too.
    pub fn reserve_for_snapshot(&mut self, bytes: u64) {
        self.snapshot_bytes = bytes;
    }

    pub(crate) fn config(&self) -> &LogConfig {
        &self.config
    }

    /// Ends the log for a clean shutdown, so that recovery takes no fault in it for a torn write.
    /// It is sealed once [`durable`](Self::durable) reaches [`ticket`](Self::ticket).
    pub fn seal(&mut self) {
        if !self.promises.wanted().sealed {
            self.change().sealed = true;
            self.sync();
        }
    }

    /// The next request for the disk.
    pub fn poll_io(&mut self) -> Option<IoRequest> {
        if self.failure.is_some() {
            return None;
        }
        self.partial
            .pop_front()
            .or_else(|| self.poll_groups())
            .or_else(|| self.poll_promises())
            .or_else(|| self.poll_segments())
            .or_else(|| self.poll_space())
            .or_else(|| self.files.poll())
            .or_else(|| self.reads.poll())
    }

    /// Takes the completion of a request. An error is fatal: nobody can know what a failed write
    /// left on the disk, so [`durable`](Self::durable) never moves again and the error is repeated.
    /// Damage that a read finds goes to its reader, and a request that finds no space waits.
    pub fn handle_io(&mut self, completion: IoCompletion) -> Result<(), StorageError> {
        if let Some(failure) = &self.failure {
            return Err(failure.clone());
        }
        let (request, result) = match completion.progress(&self.config) {
            Progress::Finished(request, result) => (request, result),
            Progress::Partial(rest) => {
                self.partial.push_back(rest);
                return Ok(());
            }
        };
        let errno = result.as_ref().err().and_then(StorageError::errno);
        let (gone, no_space) = (
            errno == Some(libc::ENOENT),
            matches!(errno, Some(libc::ENOSPC | libc::EDQUOT)),
        );
        match (request.purpose, request.action, result) {
            (Purpose::Read(id), _, Ok(())) => self.reads.finish(id, Ok(request)),
            (Purpose::Read(id), _, Err(StorageError::Damaged(damage))) => {
                self.reads.finish(id, Err(damage))
            }
            (_, Action::Remove(_), Err(_)) if gone => self.done(request),
            (_, Action::Rename(..), Err(_)) if gone => self.segments.create_instead(),
            (
                _,
                Action::Create(_) | Action::Allocate(..) | Action::Write(..) | Action::Rename(..),
                Err(error),
            ) if no_space => self.space.refused(request, error),
            (.., Err(failure)) => return Err(self.failure.insert(failure).clone()),
            (.., Ok(())) => self.done(request),
        }
        Ok(())
    }

    fn done(&mut self, request: IoRequest) {
        match request.purpose {
            Purpose::Group(ticket) => {
                self.groups.written(ticket, request.buffer);
                self.reads.wake(self.groups.durable_end());
            }
            Purpose::Manifest => self.promises.written(),
            Purpose::Segments => self.segments.step_done(),
            Purpose::File(id) => self.files.step_done(id),
            Purpose::Reserve => self.space.step_done(),
            Purpose::Read(_) | Purpose::Recovery => {
                unreachable!("{request:?} has its own way back")
            }
        }
    }

    fn change(&mut self) -> &mut Change {
        self.promises.change(&mut self.latest)
    }

    fn poll_groups(&mut self) -> Option<IoRequest> {
        let segment = self.groups.due(self.synced)?;
        let named = segment <= self.promises.stored().last_segment;
        named.then(|| self.groups.write(self.segments.salt(segment)))
    }

    fn poll_promises(&mut self) -> Option<IoRequest> {
        let after_durable_groups = |ticket| self.groups.oldest().is_none_or(|group| ticket < group);
        let due = |ticket| ticket <= self.synced && after_durable_groups(ticket);
        let (durable, last_segment) = (self.groups.durable_end(), self.segments.last_ready());
        self.promises.poll(&self.config, due, durable, last_segment)
    }

    fn poll_segments(&mut self) -> Option<IoRequest> {
        let wanted = self.groups.segment_wanted(self.synced);
        let being_read = |segment| self.reads.uses(FileName::Segment(segment));
        let (stored, full) = (self.promises.stored(), self.space.full.is_some());
        (self.segments).poll(&self.config, stored, wanted, full, being_read)
    }

    /// A log that has never needed a second segment has nothing to free, and takes no reserve.
    fn poll_space(&mut self) -> Option<IoRequest> {
        let wanted = self.segments.last_ready() > 1 || self.space.full.is_some();
        let segments = RESERVE_SEGMENTS + self.snapshot_bytes / self.segment_bytes();
        self.space
            .poll(u64::from(wanted) * segments * self.segment_bytes())
    }
}
