//! The seam between the log and a directory, real or simulated.

mod buffer;
mod memory;
mod memory_file;
mod read_only;
#[allow(unsafe_code)]
mod ring;
mod uring;

use std::io;

pub(crate) use buffer::Buffer;
pub use memory::MemoryDisk;
pub use read_only::ReadOnly;
pub use uring::UringDisk;

use crate::layout::FileName;
use crate::{FileId, LogConfig, StorageError, Ticket};

/// The least that a disk writes or reads.
const SECTOR_BYTES: usize = 512;

/// One shard's directory. Every request gets one completion, and they come in any order.
pub trait Disk {
    /// Queues a request. It never blocks.
    fn submit(&mut self, request: IoRequest);

    /// A completion, if there is one. It never blocks.
    fn poll(&mut self) -> Option<IoCompletion>;

    /// Blocks until there is a completion.
    ///
    /// # Panics
    ///
    /// If no request is in flight.
    fn wait(&mut self) -> IoCompletion;
}

/// Something for a [`Disk`] to do. It owns the memory that it reads or writes.
#[derive(Clone, Debug)]
pub struct IoRequest {
    pub(crate) purpose: Purpose,
    pub(crate) action: Action,
    pub(crate) buffer: Buffer,
    /// How much of the buffer has been read or written already.
    pub(crate) done: usize,
    /// The answer to [`Action::List`].
    pub(crate) listing: Vec<FileName>,
}

/// Who is waiting for a request. A disk only hands it back.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Purpose {
    Group(Ticket),
    Manifest,
    Segments,
    Spare,
    File(FileId),
    Reserve,
    Read(u64),
    Recovery,
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum Action {
    /// Fills the buffer from this offset. It may stop short.
    Read(FileName, u64),
    /// Writes the buffer at this offset. It may stop short; what it reports is durable.
    Write(FileName, u64),
    /// Makes an empty file, unless there is one of that name.
    Create(FileName),
    /// Reserves space, so that the file has at least this length.
    Allocate(FileName, u64),
    Sync(FileName),
    /// Drops the file's clean pages from the cache. After a failed write a page can be clean and
    /// readable without being on the disk, and no sync will put it there.
    Evict(FileName),
    /// Gives the first file the second name, replacing any file that has it.
    Rename(FileName, FileName),
    Remove(FileName),
    /// Makes every earlier creation, renaming and removal durable.
    SyncDirectory,
    /// The only action that may block, and only recovery asks for it.
    List,
}

/// A request, and how it went.
#[derive(Debug)]
pub struct IoCompletion {
    pub(crate) request: IoRequest,
    /// For a read or a write, how many bytes it moved.
    pub(crate) result: io::Result<usize>,
}

pub(crate) enum Progress {
    /// A read or write stopped short, and this request continues it.
    Partial(IoRequest),
    Finished(IoRequest, Result<(), StorageError>),
}

impl IoRequest {
    pub(crate) fn new(purpose: Purpose, action: Action) -> Self {
        Self::with_buffer(purpose, action, Buffer::default())
    }

    pub(crate) fn with_buffer(purpose: Purpose, action: Action, buffer: Buffer) -> Self {
        Self {
            purpose,
            action,
            buffer,
            done: 0,
            listing: Vec::new(),
        }
    }

    /// Carries the request out in full, on a disk that has no other.
    pub(crate) fn run(
        mut self,
        disk: &mut dyn Disk,
        config: &LogConfig,
    ) -> Result<Self, StorageError> {
        loop {
            disk.submit(self);
            match disk.wait().progress(config) {
                Progress::Partial(rest) => self = rest,
                Progress::Finished(request, result) => return result.map(|()| request),
            }
        }
    }

    fn error(&self, config: &LogConfig, cause: io::Error) -> StorageError {
        let done = self.done as u64;
        if let (Action::Read(file, at), Some(errno)) = (self.action, cause.raw_os_error()) {
            match errno {
                libc::ENOENT => return config.damage(file, 0, "it is missing").into(),
                libc::EIO | libc::EBADMSG | libc::EUCLEAN | libc::ENODATA | libc::EILSEQ => {
                    return config
                        .damage(file, at + done, format!("cannot read it: {cause}"))
                        .into();
                }
                _ => {}
            }
        }
        let (file, action) = match self.action {
            Action::Read(file, at) => (Some(file), format!("read at byte {}", at + done)),
            Action::Write(file, at) => (Some(file), format!("write at byte {}", at + done)),
            Action::Create(file) => (Some(file), "create it".into()),
            Action::Allocate(file, bytes) => (Some(file), format!("reserve {bytes} bytes")),
            Action::Sync(file) => (Some(file), "sync it".into()),
            Action::Evict(file) => (Some(file), "drop it from the cache".into()),
            Action::Rename(from, to) => (Some(from), format!("rename it to {to}")),
            Action::Remove(file) => (Some(file), "remove it".into()),
            Action::SyncDirectory => (None, "sync it".into()),
            Action::List => (None, "list it".into()),
        };
        let path = file.map_or_else(|| config.directory(), |file| config.path(file));
        StorageError::io(path, action, cause)
    }
}

impl IoCompletion {
    pub(crate) fn progress(self, config: &LogConfig) -> Progress {
        let Self {
            mut request,
            result,
        } = self;
        let result = match (request.action, result) {
            (Action::Write(..), Ok(0)) => Err(io::ErrorKind::WriteZero.into()),
            (_, result) => result,
        };
        let moved = match result {
            Ok(moved) => moved,
            Err(cause) => {
                let error = request.error(config, cause);
                return Progress::Finished(request, Err(error));
            }
        };
        request.done += moved;
        let may_continue = match request.action {
            Action::Write(..) => true,
            // Only the end of the file stops a read at once, or within a sector.
            Action::Read(..) => moved > 0 && moved.is_multiple_of(SECTOR_BYTES),
            _ => false,
        };
        if may_continue && request.done < request.buffer.len() {
            return Progress::Partial(request);
        }
        Progress::Finished(request, Ok(()))
    }
}
