//! Consecutive calls that share a buffer, a deadline and a completion.
//!
//! A group is the unit of all the client's bookkeeping, so that a call needs none of its own.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use super::completion::Completion;
use super::error::Effect;
use super::reply::Reply;
use super::{Error, ErrorKind};
use crate::Offset;
use crate::protocol::{BatchBuilder, ExportAsk, Motion, Right};

/// A batch takes no more calls once it would pass this size.
pub(super) const BATCH_BYTES_TARGET: usize = 256 << 10;

/// What a group's calls ask for. Only writes and reads come more than one to a group.
#[derive(Debug, PartialEq, Eq)]
pub(super) enum Kind {
    Write,
    Read,
    Follow(Box<Tail>),
    Probe,
    Status,
    Cluster,
    Members(Box<Motion>),
    Export(Box<ExportAsk>),
}

impl Kind {
    pub(super) fn right(&self) -> Right {
        match self {
            Self::Read | Self::Follow(_) | Self::Probe | Self::Status | Self::Cluster => {
                Right::Read
            }
            Self::Write => Right::Write,
            Self::Members(_) | Self::Export(_) => Right::Admin,
        }
    }
}

/// The records that a follow waits for.
#[derive(Debug, PartialEq, Eq)]
pub(super) struct Tail {
    pub(super) stream: Vec<u8>,
    pub(super) from: Offset,
    pub(super) limit: u32,
}

/// A share of the client's queue, given back when dropped.
#[derive(Debug, Default)]
pub(super) struct Charge {
    pub(super) bytes: u64,
    pub(super) released_bytes: Arc<AtomicU64>,
}

impl Drop for Charge {
    fn drop(&mut self) {
        self.released_bytes.fetch_add(self.bytes, Ordering::Relaxed);
    }
}

/// A group that callers may still add to.
#[derive(Debug)]
pub(super) struct Draft {
    pub(super) kind: Kind,
    pub(super) builder: BatchBuilder,
    pub(super) timeout: Duration,
    pub(super) completion: Arc<Completion>,
    pub(super) charge: Charge,
}

impl Draft {
    /// Starts the clock. `now` is after the last call joined, so none of them expires early.
    pub(super) fn seal(self, now: Instant, serial: u64) -> Group {
        let calls = Calls {
            serial,
            commands: self.builder.commands(),
            timeout: self.timeout,
            deadline: now + self.timeout,
            effect: match self.kind {
                Kind::Write => Effect::NotApplied,
                _ => Effect::Harmless,
            },
            completion: self.completion,
            charge: Some(self.charge),
        };
        Group {
            kind: self.kind,
            builder: self.builder,
            calls,
        }
    }
}

/// A group that is not in a batch yet.
#[derive(Debug)]
pub(super) struct Group {
    pub(super) kind: Kind,
    pub(super) builder: BatchBuilder,
    pub(super) calls: Calls,
}

/// A group's callers, to whom a result is owed.
#[derive(Debug)]
pub(super) struct Calls {
    /// Orders the groups of a shard.
    pub(super) serial: u64,
    /// How many of their commands have no reply yet.
    pub(super) commands: usize,
    pub(super) timeout: Duration,
    pub(super) deadline: Instant,
    /// What the calls may have done, should they fail now.
    pub(super) effect: Effect,
    completion: Arc<Completion>,
    charge: Option<Charge>,
}

impl Calls {
    pub(super) fn is_waiting(&self) -> bool {
        !self.completion.is_finished()
    }

    pub(super) fn succeed(&mut self, now: Instant, replies: Vec<Reply>) {
        // A caller that sees its result must find its room in the queue free again.
        self.charge = None;
        self.completion.finish(now, Ok(replies));
    }

    /// Takes replies for the next reads, as many as are owed and there. Calls that no longer wait
    /// take theirs too, and drop them.
    pub(super) fn share(
        &mut self,
        now: Instant,
        replies: &mut impl ExactSizeIterator<Item = Reply>,
    ) {
        let replies = replies.take(self.commands);
        self.commands -= replies.len();
        if !self.is_waiting() {
            return replies.for_each(drop);
        }
        if self.commands == 0 {
            self.charge = None;
        }
        self.completion.share(now, replies);
        if self.commands == 0 {
            self.succeed(now, Vec::new());
        }
    }

    pub(super) fn fail(&mut self, now: Instant, error: Error) {
        // A write that was sent keeps its room for as long as its batch is retried.
        if self.effect != Effect::Unknown {
            self.charge = None;
        }
        let error = error.with_effect(self.effect);
        self.completion.finish(now, Err(error));
    }
}

impl Drop for Calls {
    /// No caller is left waiting, even if the I/O thread unwinds.
    fn drop(&mut self) {
        if self.is_waiting() {
            self.fail(Instant::now(), Error::stopped());
        }
    }
}

/// Deals a batch's replies out to its groups.
pub(super) fn deal(now: Instant, groups: Vec<Calls>, mut replies: impl Iterator<Item = Reply>) {
    for mut calls in groups {
        let replies = replies.by_ref().take(calls.commands).collect();
        calls.succeed(now, replies);
    }
}

/// Which calls to give up on.
#[derive(Debug)]
pub(super) enum Cause {
    /// Those past their deadline, with what is known of the reason.
    Deadline(String),
    /// All of them.
    Hopeless(Error),
}

/// One pass over waiting calls.
#[derive(Debug)]
pub(super) struct Sweep {
    pub(super) now: Instant,
    cause: Cause,
    /// The earliest deadline among the calls that were spared.
    pub(super) next_deadline: Option<Instant>,
}

impl Sweep {
    pub(super) fn new(now: Instant, cause: Cause) -> Self {
        Self {
            now,
            cause,
            next_deadline: None,
        }
    }

    /// Fails the calls if their time has come, and says whether they still wait.
    pub(super) fn spares(&mut self, calls: &mut Calls) -> bool {
        if !calls.is_waiting() {
            return false;
        }
        let error = match &self.cause {
            Cause::Hopeless(error) => error.clone(),
            Cause::Deadline(reason) if calls.deadline <= self.now => {
                let message = format!("timed out after {:?}: {reason}", calls.timeout);
                Error::new(ErrorKind::Timeout, message)
            }
            Cause::Deadline(_) => {
                self.next_deadline = earliest([self.next_deadline, Some(calls.deadline)]);
                return true;
            }
        };
        calls.fail(self.now, error);
        false
    }

    /// The same for a batch's groups: whether any still waits.
    pub(super) fn spares_any<'c>(
        &mut self,
        groups: impl IntoIterator<Item = &'c mut Calls>,
    ) -> bool {
        let mut any = false;
        for calls in groups {
            any |= self.spares(calls);
        }
        any
    }
}

pub(super) fn earliest(times: impl IntoIterator<Item = Option<Instant>>) -> Option<Instant> {
    times.into_iter().flatten().min()
}
