//! How a connection gets to its shard's core.

use std::io;
use std::net::{SocketAddr, TcpStream};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::Arc;

use crossbeam::queue::ArrayQueue;
use rustix::event::{EventfdFlags, eventfd};

use super::dialler::Redial;

const INBOX_CONNECTIONS_MAX: usize = 256;

/// A socket whose preamble has been read or written.
pub(super) struct Arrival {
    pub socket: TcpStream,
    pub remote: SocketAddr,
    pub kind: ArrivalKind,
}

pub(super) enum ArrivalKind {
    Client(Permit),
    AcceptedPeer(Permit),
    DialledPeer(Redial),
}

/// Counts one connection against its port's limit, for as long as it lives.
#[derive(Default)]
pub(super) struct Permit(Arc<()>);

impl Permit {
    /// Another permit of the same port, unless `limit` are out.
    pub fn issue(&self, limit: usize) -> Option<Self> {
        (Arc::strong_count(&self.0) <= limit).then(|| Self(Arc::clone(&self.0)))
    }
}

/// Wakes another thread, with no waker involved.
pub(super) struct Doorbell(OwnedFd);

impl Doorbell {
    pub fn new() -> io::Result<Self> {
        Ok(Self(eventfd(0, EventfdFlags::CLOEXEC)?))
    }

    pub fn ring(&self) {
        ring(self.as_fd());
    }
}

/// Signals any eventfd.
pub(super) fn ring(eventfd: BorrowedFd<'_>) {
    rustix::io::write(eventfd, &1u64.to_ne_bytes()).expect("an eventfd refused a write");
}

impl AsFd for Doorbell {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

/// The connections that one shard has yet to take.
pub(super) struct Inbox {
    arrivals: ArrayQueue<Arrival>,
    pub doorbell: Doorbell,
}

impl Inbox {
    pub fn new() -> io::Result<Self> {
        Ok(Self {
            arrivals: ArrayQueue::new(INBOX_CONNECTIONS_MAX),
            doorbell: Doorbell::new()?,
        })
    }

    /// Hands a connection over, or gives it back if the inbox is full.
    pub fn deliver(&self, arrival: Arrival) -> Result<(), Arrival> {
        self.arrivals.push(arrival)?;
        self.doorbell.ring();
        Ok(())
    }

    pub fn take(&self) -> Option<Arrival> {
        self.arrivals.pop()
    }
}
