//! How a connection, or a Redis connection's letter, gets to a shard's core.

use std::io;
use std::net::{SocketAddr, TcpStream};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use crossbeam::queue::{ArrayQueue, SegQueue};
use rota_wire::protocol::Guards;
use rustix::event::{EventfdFlags, eventfd};

use super::dialler::Redial;
use super::redis::Letter;

const INBOX_CONNECTIONS_MAX: usize = 1024;

/// A socket whose preamble has been read or written.
pub(super) struct Arrival {
    pub socket: TcpStream,
    pub remote: SocketAddr,
    pub kind: ArrivalKind,
}

pub(super) enum ArrivalKind {
    Client(Permit, Guards),
    /// With the bytes that showed it to be one.
    Redis(Permit, Vec<u8>),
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
    /// A connection has one letter for each shard at a time, so the limit on connections bounds these.
    letters: SegQueue<Letter>,
    /// Whether the doorbell has been rung for letters since the shard last looked.
    announced: AtomicBool,
    pub doorbell: Doorbell,
}

impl Inbox {
    pub fn new() -> io::Result<Self> {
        Ok(Self {
            arrivals: ArrayQueue::new(INBOX_CONNECTIONS_MAX),
            letters: SegQueue::new(),
            announced: AtomicBool::new(false),
            doorbell: Doorbell::new()?,
        })
    }

    /// Hands a connection over, or gives it back if the inbox is full.
    pub fn deliver(&self, arrival: Arrival) -> Result<(), Arrival> {
        self.arrivals.push(arrival)?;
        self.doorbell.ring();
        Ok(())
    }

    pub fn post(&self, letter: Letter) {
        self.letters.push(letter);
        if !self.announced.swap(true, Ordering::SeqCst) {
            self.doorbell.ring();
        }
    }

    pub fn take_letters(&self) -> impl Iterator<Item = Letter> {
        self.announced.swap(false, Ordering::SeqCst);
        std::iter::from_fn(|| self.letters.pop())
    }

    pub fn take(&self) -> Option<Arrival> {
        self.arrivals.pop()
    }
}
