//! A call's result, before and after it arrives.

use std::fmt;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker};
use std::thread::{self, Thread};
use std::time::Instant;

use super::completion::Completion;
use super::reply::Decode;
use super::{Error, lock};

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
/// Dropping it does not cancel the call. Its result is the caller's memory from when it arrives, and
/// counts against no limit: holding answers back until earlier ones are taken would starve a caller
/// who waits for a later call first.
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
        // A result that is there already costs no waker.
        self.result().unwrap_or_else(|| block_on(self))
    }

    /// Whether the result is there, so that [`wait`](Self::wait) would not block.
    pub fn is_ready(&self) -> bool {
        self.claim.completion.has_result(self.command())
    }

    /// When the result arrived, if it has.
    pub fn finished_at(&self) -> Option<Instant> {
        self.claim.completion.inspect(self.command(), |at, _| at)
    }

    fn command(&self) -> usize {
        self.claim.command as usize
    }

    fn result(&self) -> Option<Result<T, Error>> {
        self.claim.completion.inspect(self.command(), |_, reply| {
            let reply = reply.map_err(Error::clone)?;
            reply.decode(self.decode, self.claim.place)
        })
    }

    fn register(&mut self, waker: &Waker) {
        let command = self.command();
        let mut wakers = lock(&self.claim.completion.wakers);
        let index = *self.waker.get_or_insert_with(|| {
            wakers.push(None);
            wakers.len() as u32 - 1
        });
        let held = &mut wakers[index as usize];
        if !held.as_ref().is_some_and(|(_, held)| held.will_wake(waker)) {
            let replaced = held.replace((command, waker.clone()));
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

/// A thread that is blocked in [`block_on`].
struct Sleeper(Thread);

impl Wake for Sleeper {
    fn wake(self: Arc<Self>) {
        self.0.unpark();
    }
}

/// Runs a future that awaits only calls.
pub(super) fn block_on<T>(future: impl Future<Output = T>) -> T {
    let waker = Waker::from(Arc::new(Sleeper(thread::current())));
    let mut future = std::pin::pin!(future);
    loop {
        match future.as_mut().poll(&mut Context::from_waker(&waker)) {
            Poll::Ready(result) => return result,
            Poll::Pending => thread::park(),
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
        let Some(result) = self.result() else {
            return Poll::Pending;
        };
        self.unregister();
        Poll::Ready(result)
    }
}

impl<T> Drop for Pending<T> {
    fn drop(&mut self) {
        self.unregister();
        self.claim.completion.forget(self.command());
    }
}

impl<T> fmt::Debug for Pending<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let ready = self.is_ready();
        f.debug_struct("Pending").field("ready", &ready).finish()
    }
}
