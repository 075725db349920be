//! The kernel's ring, and the memory that it borrows while a request is in flight.

use std::ffi::CString;
use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd, OwnedFd};
use std::sync::Arc;
use std::time::Duration;
use std::{io, mem, thread};

use io_uring::types::{Fd, FsyncFlags};
use io_uring::{IoUring, Probe, opcode, squeue};

use super::{Action, IoRequest};
use crate::layout::FileName;

/// A ring counts as locked memory, which all the shards of all a user's nodes share.
const ENTRIES: u32 = 32;

/// One system call's worth of a request.
pub(super) struct Call {
    pub request: IoRequest,
    /// The request's file if it has one and that is open; otherwise the directory.
    pub descriptor: Arc<OwnedFd>,
    /// The call only opens this file, which the request needs.
    pub opens: Option<FileName>,
    pub direct: bool,
}

pub(super) enum Returned {
    Count(usize),
    Opened(FileName, OwnedFd),
}

struct Flight {
    call: Call,
    /// The kernel holds pointers to these.
    _names: Vec<CString>,
}

pub(super) struct Ring {
    ring: IoUring,
    /// Indexed by each entry's user data. There are no more than the ring has room for.
    flights: Vec<Option<Flight>>,
    free: Vec<usize>,
}

impl Ring {
    pub(super) fn new() -> io::Result<Self> {
        let ring = IoUring::new(ENTRIES)?;
        let mut probe = Probe::new();
        ring.submitter().register_probe(&mut probe)?;
        // Renaming and removing are the youngest of the operations used here.
        if !probe.is_supported(opcode::RenameAt::CODE) {
            return Err(io::Error::from_raw_os_error(libc::ENOSYS));
        }
        Ok(Self {
            ring,
            flights: (0..ENTRIES).map(|_| None).collect(),
            free: (0..ENTRIES as usize).collect(),
        })
    }

    /// Signals `eventfd` at each completion, and keeps `held` open for as long as the kernel is
    /// working for this ring, which can be longer than the process lives.
    pub(super) fn register(&self, eventfd: BorrowedFd, held: BorrowedFd) -> io::Result<()> {
        let submitter = self.ring.submitter();
        submitter.register_eventfd(eventfd.as_raw_fd())?;
        submitter.register_files(&[held.as_raw_fd()])
    }

    pub(super) fn is_full(&self) -> bool {
        self.free.is_empty()
    }

    pub(super) fn is_idle(&self) -> bool {
        self.free.len() == self.flights.len()
    }

    /// Queues a call for the next [`Self::enter`]. The ring must not be full.
    pub(super) fn push(&mut self, mut call: Call) {
        let slot = self.free.pop().expect("the ring has room");
        let mut names = Vec::new();
        let entry = entry_for(&mut call, &mut names).user_data(slot as u64);
        self.flights[slot] = Some(Flight {
            call,
            _names: names,
        });
        // SAFETY: The entry points to a descriptor, and to the heap memory of a buffer and of
        // names. The flight owns them all, and is neither touched nor dropped until `pop` has seen
        // its completion; `drop` waits for that too.
        let pushed = unsafe { self.ring.submission().push(&entry) };
        pushed.expect("the queue has an entry for each slot");
    }

    /// Hands the kernel what is queued, and waits until it has this many completions.
    pub(super) fn enter(&mut self, completions: usize) -> io::Result<()> {
        while !self.ring.submission().is_empty() || self.ring.completion().len() < completions {
            if let Err(error) = self.ring.submit_and_wait(completions) {
                match error.raw_os_error() {
                    Some(libc::EINTR) => {}
                    Some(libc::EAGAIN | libc::ENOMEM) => thread::sleep(Duration::from_millis(1)),
                    _ => return Err(error),
                }
            }
        }
        Ok(())
    }

    pub(super) fn pop(&mut self) -> Option<(Call, io::Result<Returned>)> {
        let completion = self.ring.completion().next()?;
        let slot = completion.user_data() as usize;
        let Flight { call, .. } = self.flights[slot]
            .take()
            .expect("one completion for each entry");
        self.free.push(slot);
        let result = match (completion.result(), call.opens) {
            (errno @ ..0, _) => Err(io::Error::from_raw_os_error(-errno)),
            // SAFETY: A successful `openat` returns a new descriptor, which nothing else owns.
            (fd, Some(file)) => Ok(Returned::Opened(file, unsafe { OwnedFd::from_raw_fd(fd) })),
            (count, None) => Ok(Returned::Count(count as usize)),
        };
        Some((call, result))
    }
}

impl Drop for Ring {
    fn drop(&mut self) {
        while !self.is_idle() {
            if self.enter(1).is_err() {
                // The kernel may still use the memory.
                return mem::forget(mem::take(&mut self.flights));
            }
            self.pop();
        }
    }
}

fn entry_for(call: &mut Call, names: &mut Vec<CString>) -> squeue::Entry {
    let fd = Fd(call.descriptor.as_raw_fd());
    let mut name = |file: FileName| {
        names.push(CString::new(file.to_string()).expect("a file's name has no NUL"));
        names[names.len() - 1].as_ptr()
    };
    let request = &mut call.request;
    if let Some(file) = call.opens {
        let mut flags = libc::O_RDWR | libc::O_CLOEXEC;
        if call.direct {
            flags |= libc::O_DIRECT;
        }
        if let Action::Create(_) = request.action {
            flags |= libc::O_CREAT;
        }
        return opcode::OpenAt::new(fd, name(file))
            .flags(flags)
            .mode(0o666)
            .build();
    }
    let (done, rest) = (request.done as u64, &mut request.buffer[request.done..]);
    match request.action {
        Action::Read(_, at) => opcode::Read::new(fd, rest.as_mut_ptr(), rest.len() as u32)
            .offset(at + done)
            .build(),
        Action::Write(_, at) => {
            let write = opcode::Write::new(fd, rest.as_ptr(), rest.len() as u32)
                .offset(at + done)
                .rw_flags(libc::RWF_DSYNC)
                .build();
            // Some file systems would otherwise copy and sync on the caller's thread.
            if call.direct {
                write
            } else {
                write.flags(squeue::Flags::ASYNC)
            }
        }
        Action::Allocate(_, bytes) => opcode::Fallocate::new(fd, bytes).build(),
        Action::Sync(_) => opcode::Fsync::new(fd).flags(FsyncFlags::DATASYNC).build(),
        Action::SyncDirectory => opcode::Fsync::new(fd).build(),
        Action::Evict(_) => opcode::Fadvise::new(fd, 0, libc::POSIX_FADV_DONTNEED).build(),
        Action::Rename(from, to) => opcode::RenameAt::new(fd, name(from), fd, name(to)).build(),
        Action::Remove(file) => opcode::UnlinkAt::new(fd, name(file)).build(),
        // Opening does all of the one, and the other has no operation.
        Action::Create(_) | Action::List => opcode::Nop::new().build(),
    }
}
