//! Descriptors that a task can wait for. The kernel reports only changes, so what it said is remembered here.

use std::cell::Cell;
use std::collections::HashMap;
use std::future::poll_fn;
use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::rc::Rc;
use std::task::{Context, Poll, ready};

use foldhash::fast::FixedState;
use rustix::event::epoll::{self, Event, EventData, EventFlags};

use super::{Wakeup, with};

#[derive(Default)]
struct Readiness {
    readable: Cell<bool>,
    /// The end of the input, or an error, is waiting. No further event will say so.
    ended: Cell<bool>,
    reader: Wakeup,
    writer: Wakeup,
}

/// By descriptor.
#[derive(Default)]
pub(super) struct Sources(HashMap<u64, Rc<Readiness>, FixedState>);

impl Sources {
    pub fn notify(&self, &Event { flags, data, .. }: &Event) {
        let Some(source) = self.0.get(&data.u64()) else {
            return;
        };
        let failed = EventFlags::ERR | EventFlags::HUP;
        // Urgent data cuts a read short too.
        if flags.intersects(EventFlags::RDHUP | EventFlags::PRI | failed) {
            source.ended.set(true);
        }
        if flags.intersects(EventFlags::IN | EventFlags::RDHUP | failed) {
            source.readable.set(true);
            source.reader.wake();
        }
        if flags.intersects(EventFlags::OUT | failed) {
            source.writer.wake();
        }
    }
}

/// A descriptor in the reactor's care.
pub(in crate::runtime) struct Source {
    descriptor: OwnedFd,
    readiness: Rc<Readiness>,
}

impl Source {
    pub fn socket(socket: OwnedFd) -> io::Result<Self> {
        Self::new(
            socket,
            EventFlags::OUT | EventFlags::RDHUP | EventFlags::PRI,
        )
    }

    fn new(descriptor: OwnedFd, also: EventFlags) -> io::Result<Self> {
        let (key, readiness) = (descriptor.as_raw_fd() as u64, Rc::default());
        with(|reactor| {
            let flags = EventFlags::IN | EventFlags::ET | also;
            epoll::add(&reactor.epoll, &descriptor, EventData::new_u64(key), flags)?;
            reactor
                .sources
                .borrow_mut()
                .0
                .insert(key, Rc::clone(&readiness));
            Ok(Self {
                descriptor,
                readiness,
            })
        })
    }

    /// Whether there may be something to read.
    pub fn poll_readable(&self, cx: &Context<'_>) -> Poll<()> {
        if self.readiness.readable.get() {
            return Poll::Ready(());
        }
        self.readiness.reader.register(cx);
        Poll::Pending
    }

    /// A read has found less than it had room for, so another would be wasted.
    pub fn note_short_read(&self) {
        self.readiness.readable.set(self.readiness.ended.get());
    }

    /// A read has found nothing.
    pub fn wait_for_input(&self, cx: &Context<'_>) {
        self.readiness.readable.set(false);
        self.readiness.reader.register(cx);
    }

    /// A write has found no room.
    pub fn wait_for_room(&self, cx: &Context<'_>) {
        self.readiness.writer.register(cx);
    }
}

impl AsFd for Source {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.descriptor.as_fd()
    }
}

impl Drop for Source {
    fn drop(&mut self) {
        with(|reactor| {
            // Closing is not enough while a copy of the descriptor is open.
            let _ = epoll::delete(&reactor.epoll, &self.descriptor);
            let key = self.descriptor.as_raw_fd() as u64;
            reactor.sources.borrow_mut().0.remove(&key)
        });
    }
}

/// An eventfd that a task can await. Each signal is an event, so it is never read.
pub(in crate::runtime) struct Events(Source);

impl Events {
    pub fn new(eventfd: BorrowedFd<'_>) -> io::Result<Self> {
        Source::new(eventfd.try_clone_to_owned()?, EventFlags::empty()).map(Self)
    }

    /// Waits until the eventfd has been signalled since the last wait.
    pub async fn wait(&self) {
        poll_fn(|cx| {
            ready!(self.0.poll_readable(cx));
            self.0.note_short_read();
            Poll::Ready(())
        })
        .await;
    }
}
