//! A real directory, through io_uring.

use std::collections::VecDeque;
use std::fs::{File, TryLockError};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};
use std::{fmt, io, thread};

use rustix::event::{EventfdFlags, eventfd};
use rustix::fs::{Dir, Mode, OFlags};

use super::ring::{Call, Returned, Ring};
use super::{Action, Disk, IoCompletion, IoRequest};
use crate::StorageError;
use crate::layout::FileName;

/// The promises, the segments being written and prepared, the index's runs, and a few being read.
const OPEN_FILES_MAX: usize = 24;

/// How long the kernel gets to finish the writes of a process that was killed.
const FENCE_WAIT_MAX: Duration = Duration::from_secs(10);

/// A shard's directory, with a ring of its own.
///
/// Writes are direct and durable (`O_DIRECT`, `RWF_DSYNC`). Where the file system refuses direct
/// I/O they go through the page cache, and are just as durable. Dropping the disk waits for the
/// requests that the kernel has.
pub struct UringDisk {
    // Before `_fence`, so that the ring is drained before the fence is lifted.
    ring: Ring,
    _fence: Fence,
    path: PathBuf,
    directory: Arc<OwnedFd>,
    eventfd: OwnedFd,
    direct: bool,
    /// The most recently used is last.
    open_files: Vec<(FileName, Arc<OwnedFd>)>,
    /// Requests that the ring has no room for. The log bounds how many it makes.
    backlog: VecDeque<IoRequest>,
}

impl UringDisk {
    /// Checks that this process may use io_uring. The error names the likely cause and its cure.
    pub fn probe() -> Result<(), StorageError> {
        Ring::new().map(drop).map_err(ring_error)
    }

    /// Opens a directory that exists, once no earlier process can still be writing to it.
    pub fn open(directory: &Path) -> Result<Self, StorageError> {
        Self::open_as(directory, true)
    }

    pub(crate) fn open_as(path: &Path, direct: bool) -> Result<Self, StorageError> {
        let open = || {
            let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::CLOEXEC;
            rustix::fs::open(path, flags, Mode::empty())
                .map_err(|cause| StorageError::io(path, "open the directory", cause))
        };
        let directory = Arc::new(open()?);
        let fence = Fence::raise(open()?.into(), path)?;
        let eventfd = eventfd(0, EventfdFlags::CLOEXEC).map_err(|e| ring_error(e.into()))?;
        let ring = Ring::new().map_err(ring_error)?;
        ring.register(eventfd.as_fd(), fence.0.as_fd())
            .map_err(ring_error)?;
        Ok(Self {
            ring,
            _fence: fence,
            path: path.into(),
            directory,
            eventfd,
            direct,
            open_files: Vec::new(),
            backlog: VecDeque::new(),
        })
    }

    /// A blocking eventfd that is signalled whenever [`Disk::poll`] has work to do. After each
    /// signal, poll until there is nothing more.
    pub fn eventfd(&self) -> BorrowedFd<'_> {
        self.eventfd.as_fd()
    }

    /// Enters the kernel once for everything submitted, and not at all if nothing was.
    pub fn flush(&mut self) {
        self.enter(0);
    }

    fn enter(&mut self, completions: usize) {
        while !self.ring.is_full()
            && let Some(request) = self.backlog.pop_front()
        {
            let call = self.call_for(request);
            self.ring.push(call);
        }
        if let Err(error) = self.ring.enter(completions) {
            panic!(
                "{:?}: the kernel refused a working ring: {error}",
                self.path
            );
        }
    }

    fn call_for(&mut self, request: IoRequest) -> Call {
        let file = match request.action {
            Action::Read(file, _)
            | Action::Write(file, _)
            | Action::Create(file)
            | Action::Allocate(file, _)
            | Action::Sync(file)
            | Action::Evict(file) => Some(file),
            Action::Rename(from, to) => {
                self.open_files
                    .retain(|(file, _)| ![from, to].contains(file));
                None
            }
            Action::Remove(removed) => {
                self.open_files.retain(|(file, _)| *file != removed);
                None
            }
            Action::SyncDirectory | Action::List => None,
        };
        let open = self
            .open_files
            .iter()
            .position(|(name, _)| Some(*name) == file);
        let (descriptor, opens) = match open {
            Some(place) => {
                let descriptor = self.open_files[place].1.clone();
                self.open_files[place..].rotate_left(1);
                (descriptor, None)
            }
            None => (self.directory.clone(), file),
        };
        Call {
            request,
            descriptor,
            opens,
            direct: self.direct,
        }
    }

    /// Completes the call's request, or queues it for its next call.
    fn returned(&mut self, call: Call, result: io::Result<Returned>) -> Option<IoCompletion> {
        let mut request = call.request;
        let errno = result.as_ref().err().and_then(io::Error::raw_os_error);
        // A file system may refuse direct I/O when the file is opened, or only when it is used.
        let transfers = matches!(request.action, Action::Read(..) | Action::Write(..));
        if errno == Some(libc::EINVAL) && call.direct && (transfers || call.opens.is_some()) {
            self.stop_direct_io();
            self.backlog.push_front(request);
            return None;
        }
        let result = match (request.action, result) {
            (_, Ok(Returned::Opened(file, descriptor))) => {
                if call.direct == self.direct {
                    self.keep_open(file, descriptor);
                }
                self.backlog.push_front(request);
                // At once, before other files can push this one out.
                self.flush();
                return None;
            }
            (Action::List, Ok(_)) => self.list(&mut request.listing).map(|()| 0),
            // No space is reserved then, but recovery still finds the length that it expects.
            (Action::Allocate(file, bytes), _) if errno == Some(libc::EOPNOTSUPP) => {
                self.lengthen(file, bytes).map(|()| 0)
            }
            (_, Ok(Returned::Count(count))) => Ok(count),
            (_, Err(error)) => Err(error),
        };
        Some(IoCompletion { request, result })
    }

    fn lengthen(&self, file: FileName, bytes: u64) -> io::Result<()> {
        let path = self.path.join(file.to_string());
        let file = std::fs::OpenOptions::new().write(true).open(path)?;
        file.set_len(bytes.max(file.metadata()?.len()))
    }

    fn stop_direct_io(&mut self) {
        if self.direct {
            tracing::info!(directory = ?self.path, "no direct I/O here; syncing buffered writes");
            self.direct = false;
            self.open_files.clear();
        }
    }

    fn keep_open(&mut self, file: FileName, descriptor: OwnedFd) {
        self.open_files.retain(|(name, _)| *name != file);
        if self.open_files.len() == OPEN_FILES_MAX {
            self.open_files.remove(0);
        }
        self.open_files.push((file, Arc::new(descriptor)));
    }

    fn list(&self, listing: &mut Vec<FileName>) -> io::Result<()> {
        for entry in Dir::read_from(&self.directory)? {
            listing.extend(entry?.file_name().to_str().ok().and_then(FileName::parse));
        }
        Ok(())
    }
}

impl Disk for UringDisk {
    /// Nothing starts until [`UringDisk::flush`], [`Disk::wait`], or a [`Disk::poll`] that finds
    /// no completion.
    fn submit(&mut self, request: IoRequest) {
        self.backlog.push_back(request);
    }

    fn poll(&mut self) -> Option<IoCompletion> {
        while let Some((call, result)) = self.ring.pop() {
            if let Some(completion) = self.returned(call, result) {
                return Some(completion);
            }
        }
        // The caller does not know of requests that waited for room or need another call.
        self.flush();
        None
    }

    fn wait(&mut self) -> IoCompletion {
        loop {
            let idle = self.ring.is_idle() && self.backlog.is_empty();
            assert!(!idle, "waited for a disk that has no request");
            self.enter(1);
            if let Some(completion) = self.poll() {
                return completion;
            }
        }
    }
}

impl fmt::Debug for UringDisk {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("UringDisk")
            .field("path", &self.path)
            .field("direct", &self.direct)
            .finish_non_exhaustive()
    }
}

fn ring_error(cause: io::Error) -> StorageError {
    StorageError::Ring {
        cause: Arc::new(cause),
    }
}

/// A lock on the directory itself, which the ring also holds.
///
/// A killed process's direct writes can land after it is gone, on top of its successor's. The
/// kernel closes a ring's registered files only when its last request has ended, so whoever gets
/// this lock knows that no such write is left.
struct Fence(File);

impl Fence {
    fn raise(directory: File, path: &Path) -> Result<Self, StorageError> {
        let started = Instant::now();
        // A file system that cannot lock a directory goes without the fence.
        while let Err(TryLockError::WouldBlock) = directory.try_lock() {
            if started.elapsed() > FENCE_WAIT_MAX {
                return Err(StorageError::Locked {
                    directory: path.into(),
                    holder: None,
                });
            }
            thread::sleep(Duration::from_millis(2));
        }
        Ok(Self(directory))
    }
}

impl Drop for Fence {
    fn drop(&mut self) {
        // The kernel takes its time over closing a ring, even an idle one.
        let _ = self.0.unlock();
    }
}
