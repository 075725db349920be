//! A call's result, before and after it arrives.

use std::fmt;
use std::pin::Pin;
use std::sync::{Arc, Mutex, OnceLock};
use std::task::{Context, Poll, Waker};
use std::time::Instant;

use super::reply::{Decode, Reply};
use super::{Error, lock};

/// What the calls of one group share.
#[derive(Debug, Default)]
pub(super) struct Completion {
    finished: OnceLock<Finished>,
    /// Each waker is put here and taken away by its own [`Pending`]. The I/O thread must never
    /// own one: glommio's crash the process when they are dropped on another thread.
    wakers: Mutex<Vec<Option<Waker>>>,
}

#[derive(Debug)]
struct Finished {
    at: Instant,
    /// One reply for each command.
    result: Result<Vec<Reply>, Error>,
}

impl Completion {
    /// Only the first result counts.
    pub(super) fn finish(&self, at: Instant, result: Result<Vec<Reply>, Error>) {
        if self.finished.set(Finished { at, result }).is_ok() {
            let wakers = lock(&self.wakers);
            wakers.iter().flatten().for_each(Waker::wake_by_ref);
        }
    }

    #[inline]
    pub(super) fn is_finished(&self) -> bool {
        self.finished.get().is_some()
    }

    pub(super) fn has_succeeded(&self) -> bool {
        (self.finished.get()).is_some_and(|finished| finished.result.is_ok())
    }
}

/// Where a call's result will be.
#[derive(Debug)]
pub(super) struct Claim {
    pub(super) completion: Arc<Completion>,
    pub(super) command: u32,
    /// The place of the call's record within an append that several calls share.
    pub(super) place: u32,
}

/// A call that has been queued. Await it on any runtime, or [`wait`](Self::wait) for it.
///
/// Dropping it does not cancel the call.
#[must_use = "the call goes ahead anyway, but only its result says whether it succeeded"]
pub struct Pending<T> {
    claim: Claim,
    decode: Decode<T>,
    /// Which of the completion's wakers is this call's.
    waker: Option<u32>,
}

impl<T> Pending<T> {
    #[inline]
    pub(super) fn new(claim: Result<Claim, Error>, decode: Decode<T>) -> Self {
        Self {
            claim: claim.unwrap_or_else(failed),
            decode,
            waker: None,
        }
    }

    /// Blocks this thread until the call has a result, which is by its deadline.
    pub fn wait(self) -> Result<T, Error> {
        self.result(self.claim.completion.finished.wait())
    }

    /// Whether the result is there, so that [`wait`](Self::wait) would not block.
    pub fn is_ready(&self) -> bool {
        self.claim.completion.is_finished()
    }

    /// When the result arrived, if it has.
    pub fn finished_at(&self) -> Option<Instant> {
        let finished = self.claim.completion.finished.get();
        finished.map(|finished| finished.at)
    }

    fn result(&self, finished: &Finished) -> Result<T, Error> {
        let replies = finished.result.as_ref().map_err(Error::clone)?;
        replies[self.claim.command as usize].decode(self.decode, self.claim.place)
    }

    fn register(&mut self, waker: &Waker) {
        let mut wakers = lock(&self.claim.completion.wakers);
        let index = *self.waker.get_or_insert_with(|| {
            wakers.push(None);
            wakers.len() as u32 - 1
        });
        let held = &mut wakers[index as usize];
        if !held.as_ref().is_some_and(|held| held.will_wake(waker)) {
            let replaced = held.replace(waker.clone());
            // Dropping a waker may drop a task, and with it other calls of this completion.
            drop(wakers);
            drop(replaced);
        }
    }

    fn unregister(&mut self) {
        if let Some(index) = self.waker.take() {
            let waker = lock(&self.claim.completion.wakers)[index as usize].take();
            drop(waker);
        }
    }
}

#[cold]
fn failed(error: Error) -> Claim {
    let completion = Arc::new(Completion::default());
    completion.finish(Instant::now(), Err(error));
    Claim {
        completion,
        command: 0,
        place: 0,
    }
}

impl<T> Future for Pending<T> {
    type Output = Result<T, Error>;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Self::Output> {
        if !self.is_ready() {
            self.register(context.waker());
        }
        // Looking again after registering catches a result that arrived in between.
        let Some(finished) = self.claim.completion.finished.get() else {
            return Poll::Pending;
        };
        let result = self.result(finished);
        self.unregister();
        Poll::Ready(result)
    }
}

impl<T> Drop for Pending<T> {
    fn drop(&mut self) {
        self.unregister();
    }
}

impl<T> fmt::Debug for Pending<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let ready = self.is_ready();
        f.debug_struct("Pending").field("ready", &ready).finish()
    }
}
