//! Where the I/O thread leaves a group's results for its callers.
//!
//! Most groups finish all at once. A group of reads may have gigabytes of results, so each of its
//! calls gets its reply as it arrives, and that reply is kept only as long as the call is.

use std::ops::RangeBounds;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Mutex, OnceLock};
use std::task::Waker;
use std::time::Instant;

use super::group::Kind;
use super::reply::Reply;
use super::{Error, lock};

/// What the calls of one group share.
#[derive(Debug, Default)]
pub(super) struct Completion {
    /// The result of the calls that have no share.
    finished: OnceLock<Finished>,
    /// Only a group of reads has these.
    shares: Option<Mutex<Vec<Share>>>,
    /// How many commands, from the first, have been given their shares.
    shared: AtomicUsize,
    /// Each waker, with its call's command, is put here and taken away by that call. The I/O thread
    /// must never own one: glommio's crash the process when they are dropped on another thread.
    pub(super) wakers: Mutex<Vec<Option<(usize, Waker)>>>,
}

#[derive(Debug)]
struct Finished {
    at: Instant,
    /// One reply for each command.
    result: Result<Vec<Reply>, Error>,
}

/// One read's own result.
#[derive(Debug)]
enum Share {
    Awaited,
    Ready(Instant, Reply),
    Unwanted,
}

impl Completion {
    pub(super) fn new(kind: &Kind) -> Self {
        Self {
            shares: (*kind == Kind::Read).then(Mutex::default),
            ..Self::default()
        }
    }

    /// Only the first result counts.
    pub(super) fn finish(&self, at: Instant, result: Result<Vec<Reply>, Error>) {
        if self.finished.set(Finished { at, result }).is_ok() {
            self.wake(self.shared.load(Ordering::Relaxed)..);
        }
    }

    /// Gives the next reads of an unfinished group their replies.
    pub(super) fn share(&self, at: Instant, replies: impl ExactSizeIterator<Item = Reply>) {
        let start = self.shared.load(Ordering::Relaxed);
        let end = start + replies.len();
        let mut shares = lock(self.shares.as_ref().expect("the calls are reads"));
        for (share, reply) in reach(&mut shares, end)[start..].iter_mut().zip(replies) {
            if let Share::Awaited = share {
                *share = Share::Ready(at, reply);
            }
        }
        drop(shares);
        self.shared.store(end, Ordering::Release);
        self.wake(start..end);
    }

    /// Lets go of a read's reply, or sees to it that none is kept.
    #[inline]
    pub(super) fn forget(&self, command: usize) {
        if let Some(shares) = &self.shares {
            reach(&mut lock(shares), command + 1)[command] = Share::Unwanted;
        }
    }

    #[inline]
    pub(super) fn is_finished(&self) -> bool {
        self.finished.get().is_some()
    }

    pub(super) fn has_succeeded(&self) -> bool {
        (self.finished.get()).is_some_and(|finished| finished.result.is_ok())
    }

    #[inline]
    pub(super) fn has_result(&self, command: usize) -> bool {
        self.is_finished() || command < self.shared.load(Ordering::Acquire)
    }

    /// Shows a command's result, if it has one, and when that arrived.
    #[inline]
    pub(super) fn inspect<T>(
        &self,
        command: usize,
        look: impl FnOnce(Instant, Result<&Reply, &Error>) -> T,
    ) -> Option<T> {
        // This is read first, because the count of shares is final once it is set.
        let finished = self.finished.get();
        if let Some(shares) = &self.shares
            && command < self.shared.load(Ordering::Acquire)
            && let Share::Ready(at, reply) = &lock(shares)[command]
        {
            return Some(look(*at, Ok(reply)));
        }
        let Finished { at, result } = finished?;
        Some(look(*at, result.as_ref().map(|replies| &replies[command])))
    }

    fn wake(&self, commands: impl RangeBounds<usize>) {
        for (command, waker) in lock(&self.wakers).iter().flatten() {
            if commands.contains(command) {
                waker.wake_by_ref();
            }
        }
    }
}

/// The first `count` shares. The group may still be growing, so they are made on demand.
fn reach(shares: &mut Vec<Share>, count: usize) -> &mut [Share] {
    if shares.len() < count {
        shares.resize_with(count, || Share::Awaited);
    }
    &mut shares[..count]
}
