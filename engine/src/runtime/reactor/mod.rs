//! How an executor's tasks wait, and how its thread sleeps.
//!
//! glommio runs the tasks. Left to park by itself, it makes about ten system calls and sets two kernel
//! timers for each wake-up, which is a third of a lone write's time. So one task never waits: when all
//! others do, it sleeps in a single `epoll_wait` for every socket, eventfd and deadline of the thread.

mod alarm;
mod source;

use std::cell::{Cell, OnceCell, RefCell};
use std::future::poll_fn;
use std::io;
use std::os::fd::OwnedFd;
use std::pin::pin;
use std::rc::Rc;
use std::task::{Context, Poll, Waker};
use std::time::Instant;

use glommio::Task;
use rustix::buffer::spare_capacity;
use rustix::event::Timespec;
use rustix::event::epoll::{self, CreateFlags, Event};
use rustix::io::Errno;

pub(super) use self::alarm::Alarm;
use self::alarm::Alarms;
use self::source::Sources;
pub(super) use self::source::{Events, Source};

const EVENTS_MAX: usize = 1024;

/// Tasks that keep each other busy get this many passes before the sockets are looked at.
const PASSES_MAX: usize = 8;

thread_local! {
    static REACTOR: OnceCell<Reactor> = const { OnceCell::new() };
    /// Whether a task has run since the last look, and so may have woken another.
    static RAN: Cell<bool> = const { Cell::new(false) };
}

struct Reactor {
    epoll: OwnedFd,
    sources: RefCell<Sources>,
    alarms: RefCell<Alarms>,
    /// The tasks in [`yield_now`].
    yielded: RefCell<Vec<Waker>>,
}

fn with<T>(act: impl FnOnce(&Reactor) -> T) -> T {
    REACTOR.with(|reactor| act(reactor.get().expect("this is an executor's thread")))
}

/// Gives the calling thread its reactor.
pub(super) fn install() -> io::Result<()> {
    let epoll = epoll::create(CreateFlags::CLOEXEC)?;
    let reactor = Reactor {
        alarms: RefCell::new(Alarms::new(&epoll)?),
        epoll,
        sources: RefCell::default(),
        yielded: RefCell::default(),
    };
    REACTOR.with(|cell| drop(cell.set(reactor)));
    Ok(())
}

/// Starts a task. Every task must start here, or the thread might sleep while it can run.
pub(super) fn spawn<T: 'static>(future: impl Future<Output = T> + 'static) -> Task<T> {
    glommio::spawn_local(async {
        let mut future = pin!(future);
        poll_fn(|cx| {
            RAN.set(true);
            future.as_mut().poll(cx)
        })
        .await
    })
}

/// The executor's first task, which serves the others until `main` has finished.
pub(super) async fn run<T: 'static>(main: impl Future<Output = T> + 'static) -> T {
    let finished = Rc::new(Cell::new(false));
    let flag = Rc::clone(&finished);
    let main = spawn(async move {
        let output = main.await;
        flag.set(true);
        output
    });
    let mut events = Vec::with_capacity(EVENTS_MAX);
    loop {
        // The run queue is first in, first out. If no task ran during a pass, it is empty.
        let mut passes = 0;
        while passes < PASSES_MAX && (RAN.take() || passes == 0) {
            suspend(|cx| cx.waker().wake_by_ref()).await;
            passes += 1;
        }
        if finished.get() {
            return main.await;
        }
        with(|reactor| reactor.wait(&mut events, passes == PASSES_MAX));
    }
}

impl Reactor {
    /// Sockets come before alarms, so that a late task first sees what has arrived.
    fn wait(&self, events: &mut Vec<Event>, busy: bool) {
        let hurried = busy || !self.yielded.borrow().is_empty() || self.alarms.borrow_mut().arm();
        let timeout = hurried.then(Timespec::default);
        events.clear();
        match epoll::wait(&self.epoll, spare_capacity(events), timeout.as_ref()) {
            Ok(_) | Err(Errno::INTR) => {}
            Err(error) => panic!("the kernel refused a working epoll: {error}"),
        }
        events
            .iter()
            .for_each(|event| self.sources.borrow().notify(event));
        self.alarms.borrow_mut().ring(Instant::now());
        self.yielded.borrow_mut().drain(..).for_each(Waker::wake);
    }
}

/// Wakes one task of this executor, if it is waiting.
#[derive(Default)]
pub(super) struct Wakeup(Cell<Option<Waker>>);

impl Wakeup {
    pub fn register(&self, cx: &Context<'_>) {
        self.0.set(Some(cx.waker().clone()));
    }

    pub fn wake(&self) {
        if let Some(waker) = self.0.take() {
            waker.wake();
        }
    }

    /// Waits for [`Self::wake`], or at most until `deadline`.
    pub async fn wait(&self, alarm: &mut Alarm, deadline: Instant) {
        suspend(|cx| {
            self.register(cx);
            alarm.set(cx, deadline);
        })
        .await;
        self.0.take();
    }
}

/// Lets every other task run, including those whose sockets are ready but not yet polled.
pub(super) async fn yield_now() {
    suspend(|cx| with(|reactor| reactor.yielded.borrow_mut().push(cx.waker().clone()))).await;
}

/// Suspends the task until its next wake-up, which `arrange` provides for.
async fn suspend(arrange: impl FnOnce(&mut Context<'_>)) {
    let mut arrange = Some(arrange);
    poll_fn(|cx| match arrange.take() {
        Some(arrange) => {
            arrange(cx);
            Poll::Pending
        }
        None => Poll::Ready(()),
    })
    .await;
}

#[cfg(test)]
mod tests {
    use std::io::Write;
    use std::net::{TcpListener, TcpStream};
    use std::time::Duration;

    use super::super::executor::make_executor;
    use super::super::socket::Socket;
    use super::*;

    fn block_on<T: 'static>(main: impl Future<Output = T> + 'static) -> T {
        make_executor().unwrap().run(run(main))
    }

    #[test]
    fn the_thread_does_not_sleep_in_the_middle_of_a_chain_of_wake_ups() {
        let hour = Instant::now() + Duration::from_secs(3600);
        let finished = block_on(async move {
            let links: Rc<[Wakeup]> = (0..=5 * PASSES_MAX).map(|_| Wakeup::default()).collect();
            let relay = |place: usize| {
                let links = Rc::clone(&links);
                spawn(async move {
                    links[place - 1].wait(&mut Alarm::new(), hour).await;
                    links[place].wake();
                })
            };
            let tasks = Vec::from_iter((1..links.len()).map(relay));
            let soon = Instant::now() + Duration::from_millis(2);
            Wakeup::default().wait(&mut Alarm::new(), soon).await;
            assert!(Instant::now() >= soon);
            links[0].wake();
            for task in tasks {
                task.await;
            }
            Instant::now()
        });
        assert!(finished < hour);
    }

    #[test]
    fn an_end_that_arrives_with_the_last_bytes_is_seen() {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        TcpStream::connect(listener.local_addr().unwrap())
            .unwrap()
            .write_all(b"last")
            .unwrap();
        let lengths = block_on(async move {
            let mut socket = Socket::adopt(listener.accept().unwrap().0).unwrap();
            yield_now().await;
            let mut lengths = [9; 2];
            for length in &mut lengths {
                *length = poll_fn(|cx| socket.poll_read(cx, &mut [0; 64]))
                    .await
                    .unwrap();
            }
            lengths
        });
        assert_eq!(lengths, [4, 0]);
    }
}
