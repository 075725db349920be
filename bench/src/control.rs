//! What the main thread and its workers share during a run, and how they wait.

use std::panic::{self, AssertUnwindSafe};
use std::pin::Pin;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, OnceLock};
use std::task::{Context, Poll, Wake, Waker};
use std::thread::{self, Thread};
use std::time::{Duration, Instant};

use anyhow::{Error, Result, anyhow, ensure};

use crate::signals;

/// The longest that any thread sleeps before it looks again for a reason to stop.
pub const TICK: Duration = Duration::from_millis(20);

/// Nothing takes this long but a hang. A slow answer is a result, and a timeout ends the run.
pub const PATIENCE: Duration = Duration::from_secs(60);

/// The time that is measured, as far as it is known. Before it, calls only warm up. After it no more
/// are made, and those in flight are awaited.
#[derive(Clone, Copy, Debug)]
pub struct Window {
    pub opened: Option<Instant>,
    /// When a node was killed.
    pub killed: Option<Instant>,
    pub closed: Option<Instant>,
}

impl Window {
    /// How far into the window a moment is, if it is within it.
    pub fn place_of(self, moment: Instant) -> Option<Duration> {
        let is_over = self.closed.is_some_and(|closed| closed <= moment);
        moment.checked_duration_since(self.opened.filter(|_| !is_over)?)
    }
}

/// The main thread sets the window, and the workers count.
#[derive(Debug, Default)]
pub struct Control {
    opened: OnceLock<Instant>,
    killed: OnceLock<Instant>,
    closed: OnceLock<Instant>,
    /// How many clients have had an answer.
    pub clients_served: AtomicUsize,
    /// Calls answered, at any time.
    pub acknowledged: AtomicU64,
    /// Those of them that were due in the window.
    pub timed: AtomicU64,
    aborted: AtomicBool,
    /// The first failure, of which any others are consequences.
    failure: Mutex<Option<Error>>,
}

impl Control {
    /// Fails if it is time to stop.
    pub fn check(&self) -> Result<()> {
        signals::check()?;
        ensure!(!self.aborted.load(Ordering::Relaxed), "aborted");
        Ok(())
    }

    pub fn open(&self) -> Instant {
        *self.opened.get_or_init(Instant::now)
    }

    pub fn kill(&self) -> Instant {
        *self.killed.get_or_init(Instant::now)
    }

    pub fn close(&self) -> Instant {
        *self.closed.get_or_init(Instant::now)
    }

    pub fn window(&self) -> Window {
        Window {
            opened: self.opened.get().copied(),
            killed: self.killed.get().copied(),
            closed: self.closed.get().copied(),
        }
    }

    /// Counts one client's answers, which may be its first.
    pub fn count(&self, are_first: bool, calls: u64, timed: u64) {
        self.acknowledged.fetch_add(calls, Ordering::Relaxed);
        self.timed.fetch_add(timed, Ordering::Relaxed);
        if are_first {
            self.clients_served.fetch_add(1, Ordering::Relaxed);
        }
    }

    /// Does `work`. If it fails, every thread is told to stop.
    pub fn attempt<T>(&self, work: impl FnOnce() -> Result<T>) -> Option<T> {
        let outcome = panic::catch_unwind(AssertUnwindSafe(work));
        let outcome = outcome.unwrap_or_else(|_| Err(anyhow!("a thread panicked")));
        let abort = |error| {
            self.failure.lock().unwrap().get_or_insert(error);
            self.aborted.store(true, Ordering::Relaxed);
        };
        outcome.map_err(abort).ok()
    }

    /// Why an [`attempt`](Self::attempt) failed.
    pub fn take_failure(&self) -> Error {
        let failure = self.failure.lock().unwrap().take();
        failure.expect("an attempt has failed")
    }

    /// Blocks until `future` is ready, or until it is time to stop.
    pub fn wait<F: Future + Unpin>(&self, mut future: F) -> Result<F::Output> {
        loop {
            self.check()?;
            match poll(&mut future) {
                Poll::Ready(output) => return Ok(output),
                Poll::Pending => thread::park_timeout(TICK),
            }
        }
    }
}

/// Polls `future`. If it is not ready, this thread is unparked when it is.
fn poll<F: Future + Unpin>(future: &mut F) -> Poll<F::Output> {
    thread_local! {
        static WAKER: Waker = Arc::new(Unpark(thread::current())).into();
    }
    WAKER.with(|waker| Pin::new(future).poll(&mut Context::from_waker(waker)))
}

struct Unpark(Thread);

impl Wake for Unpark {
    fn wake(self: Arc<Self>) {
        self.0.unpark();
    }
}
