//! The write-ahead log, stream index and snapshot files of the Rota replicated log.
//!
//! **This crate is for Rota's own crates.** Its items are hidden, are no promise, and may change in
//! any release. A program uses `rota-wire` or `rota-engine`.
//!
//! Each shard has one directory. [`format()`] prepares it. At every start, [`Recovery`] replays its
//! frames and becomes a [`Log`]. The log does no I/O itself: it hands out [`IoRequest`]s, which a
//! [`Disk`] turns into [`IoCompletion`]s. A server uses [`UringDisk`], a simulation [`MemoryDisk`].
//! The log is also where streams' records stay, and an [`Index`] finds them there.
//!
//! ```
//! use rota_storage::{Disk, LogConfig, MemoryDisk, Recovery, SEGMENT_BYTES_DEFAULT};
//! use rota_wire::protocol::{ClusterId, Frame};
//! use rota_wire::{NodeId, ShardId};
//!
//! let config = LogConfig {
//!     cluster: ClusterId::of("example"),
//!     node: NodeId(1),
//!     shard: ShardId(0),
//!     segment_bytes: SEGMENT_BYTES_DEFAULT,
//!     seed: 7,
//!     label: "shard-0".into(),
//! };
//! let mut disk = MemoryDisk::new(7);
//! rota_storage::format(&mut disk, &config)?;
//! let mut log = Recovery::start(&mut disk, config.clone())?.finish()?;
//!
//! let frame = Frame { head: "hello".into(), blobs: vec![] };
//! let location = log.append(&frame);
//! log.sync();
//! while log.durable() < log.ticket() {
//!     while let Some(request) = log.poll_io() {
//!         disk.submit(request);
//!     }
//!     log.handle_io(disk.wait())?;
//! }
//!
//! disk.power_cut();
//! let mut recovery = Recovery::start(&mut disk, config)?;
//! assert_eq!(recovery.next_frame()?, Some((location, frame)));
//! # Ok::<(), rota_storage::StorageError>(())
//! ```
//!
//! `docs/storage.md` describes the files and the rules of recovery.

mod config;
mod disk;
mod error;
mod frame_index;
mod index;
mod layout;
mod lock;
mod log;
mod records;
mod recovery;
#[cfg(test)]
mod tests;

#[doc(hidden)]
pub use self::{
    config::{LogConfig, SEGMENT_BYTES_DEFAULT},
    disk::{Disk, IoCompletion, IoRequest, MemoryDisk, ReadOnly, UringDisk},
    error::{Damage, StorageError},
    frame_index::FrameIndex,
    index::{Bound, Cursor, Index},
    layout::{FileId, FileKind, Location, PAGE_PAYLOAD_BYTES, PROMISES_BYTES_MAX, StoredFile},
    lock::DirectoryLock,
    log::{FrameRead, Log, PagesRead, Ticket},
    records::{BlobPlace, Extent, Gather, GatherLimit, Recalled, Recent},
    recovery::{Recovery, format},
};
