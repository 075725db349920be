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
mod io;
mod promises;
mod reads;
mod segments;
mod space;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::fmt;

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
use crate::layout::{BLOCK, GroupHeader, Manifest, Position};
use crate::{FileId, IoRequest, Location, LogConfig, PROMISES_BYTES_MAX, StorageError};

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

    /// The segment that is being filled.
    pub fn last_segment(&self) -> u64 {
        self.groups.end().segment
    }

    /// About how much the log has grown since the frame's group, or since its making.
    pub fn bytes_after(&self, frame: Option<Location>) -> u64 {
        let size = self.segment_bytes();
        let length = |at: Position| {
            let within = at.offset.next_multiple_of(BLOCK).min(size);
            at.segment.saturating_mul(size).saturating_add(within)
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

    fn change(&mut self) -> &mut Change {
        self.promises.change(&mut self.latest)
    }
}

impl fmt::Debug for Log {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Log")
            .field("label", &self.config.label)
            .field("ticket", &self.latest)
            .field("durable", &self.durable())
            .field("failure", &self.failure)
            .finish_non_exhaustive()
    }
}
