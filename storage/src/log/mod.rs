//! A running log: calls and completions go in, requests for the disk come out.
//!
//! Four parts share the disk. [`Groups`] gathers frames and commits them. [`Segments`] has the
//! next file ready before it is needed. [`Promises`] keeps both copies of the manifest up to date.
//! [`Reads`] fetches frames. They are ordered by three rules:
//!
//! - A segment is written to only after the manifest names it, so its loss is always noticed.
//! - A segment is recycled only after the manifest has let go of it.
//! - A promise, a release or the seal enters the manifest only after all earlier frames are durable.

mod groups;
mod promises;
mod reads;
mod segments;

use std::collections::{BTreeMap, VecDeque};

use bytes::Bytes;
use rota_wire::protocol::Frame;

use self::groups::Groups;
use self::promises::{Change, Promises};
use self::reads::Reads;
use self::segments::Segments;
pub(crate) use self::segments::preparation;
use crate::disk::{Progress, Purpose};
use crate::layout::Manifest;
use crate::{IoCompletion, IoRequest, Location, LogConfig, PROMISES_BYTES_MAX, StorageError};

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
    reads: Reads,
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
        spares: VecDeque<u64>,
    ) -> Self {
        Self {
            groups: Groups::new(&config, &manifest),
            segments: Segments::new(&manifest, salts, spares),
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
        self.groups.append(frame, &mut self.latest)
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
    pub fn read(&mut self, location: Location) {
        let at = location.position();
        if at.segment < self.promises.wanted().first_segment || at >= self.groups.end() {
            return self.reads.refuse(&self.config, location);
        }
        if at >= self.groups.durable_end() {
            self.sync();
        }
        self.reads.push(location, self.groups.durable_end());
    }

    /// One answer for each [`read`](Self::read), in any order, with every checksum verified. A
    /// read that fails does not stop the log.
    pub fn poll_read(&mut self) -> Option<(Location, Result<Frame, StorageError>)> {
        self.reads.pop_answer()
    }

    /// Gives up the segments that lie wholly before the location, and syncs if there are any. They
    /// are recycled once all earlier appends are durable and all earlier reads are answered.
    pub fn release(&mut self, before: Location) {
        let first_segment = before.position().segment.min(self.groups.end().segment);
        if first_segment > self.promises.wanted().first_segment {
            self.change().first_segment = first_segment;
            self.sync();
        }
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
            .or_else(|| self.reads.poll())
    }

    /// Takes the completion of a request. An error is fatal: nobody can know what a failed write
    /// left on the disk, so [`durable`](Self::durable) never moves again and the error is repeated.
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
        match (request.purpose, result) {
            (Purpose::Read(location), result) => {
                self.reads
                    .finish(&self.config, location, result.map(|()| request));
            }
            (_, Err(failure)) => return Err(self.failure.insert(failure).clone()),
            (Purpose::Group(ticket), Ok(())) => {
                self.groups.written(ticket, request.buffer);
                self.reads.wake(self.groups.durable_end());
            }
            (Purpose::Manifest, Ok(())) => self.promises.written(),
            (Purpose::Segments, Ok(())) => self.segments.step_done(),
            (Purpose::Recovery, Ok(())) => unreachable!("recovery waits for its own requests"),
        }
        Ok(())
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
        let being_read = |segment| self.reads.uses(segment);
        self.segments
            .poll(&self.config, self.promises.stored(), wanted, being_read)
    }
}
