//! What the main thread and its workers share during a run, and how they wait.

use std::panic::{self, AssertUnwindSafe};
use std::pin::Pin;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, Wake, Waker};
use std::thread::{self, Thread};
use std::time::Duration;

use anyhow::{Error, Result, anyhow, ensure};
use crossbeam::atomic::AtomicCell;

use crate::signals;

/// The longest that any thread sleeps before it looks again for a reason to stop.
pub const TICK: Duration = Duration::from_millis(20);

/// The stages of a run, in order.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Phase {
    /// Calls are made and checked, but not measured.
    #[default]
    WarmUp,
    /// Calls are made and measured.
    Measure,
    /// No more calls are made. Those in flight are awaited, and then all are read back.
    Finish,
}

/// The main thread sets the phase, and the workers count.
#[derive(Debug, Default)]
pub struct Control {
    pub phase: AtomicCell<Phase>,
    /// How many clients have had an acknowledgement.
    pub clients_served: AtomicUsize,
    /// Calls acknowledged, in any phase.
    pub acknowledged: AtomicU64,
    /// Calls that were both made while measuring and acknowledged.
    pub timed: AtomicU64,
    /// Records or values read back and found right.
    pub verified: AtomicU64,
    aborted: AtomicBool,
    /// The first failure, of which any others are consequences.
    failure: Mutex<Option<Error>>,
}

impl Control {
    /// The phase, unless it is time to stop.
    pub fn check(&self) -> Result<Phase> {
        signals::check()?;
        ensure!(!self.aborted.load(Ordering::Relaxed), "aborted");
        Ok(self.phase.load())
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
pub fn poll<F: Future + Unpin>(future: &mut F) -> Poll<F::Output> {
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
