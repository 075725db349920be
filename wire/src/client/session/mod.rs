//! What one client sends to one shard, and when. There is no I/O and no clock here.
//!
//! Groups wait in the order of their calls. Writes pipeline behind writes and reads behind reads,
//! but each kind waits for the other's replies: writes go through the log and reads do not, so
//! nothing else would keep them in order.

mod errands;
mod follows;
mod pace;
mod reads;
#[cfg(test)]
mod tests;
mod writes;

use std::collections::VecDeque;
use std::time::Instant;

use errands::Errands;
use follows::Follows;
use reads::Reads;
use writes::Writes;

use super::group::{BATCH_BYTES_TARGET, Calls, Cause, Group, Kind, Sweep, earliest};
use super::{ClusterInfo, Error, ErrorKind};
use crate::limits::BATCH_COMMANDS_MAX;
use crate::protocol::{BatchBuilder, Origin, Request, Response, WireError, WriteId};

/// A batch below this size would gain from waiting for more calls.
const SMALL_BATCH_BYTES: usize = 64 << 10;

/// How many small batches may be in flight. Further calls gather behind them, so batches grow with
/// the load and no timer is needed.
const SMALL_BATCHES_MAX: usize = 4;

#[derive(Debug)]
pub(super) struct Session {
    /// Reads and writes that have never been sent, or that certainly changed nothing.
    waiting: VecDeque<Group>,
    waiting_bytes: usize,
    writes: Writes,
    reads: Reads,
    follows: Follows,
    errands: Errands,
    /// No call's deadline is earlier.
    next_deadline: Option<Instant>,
    last_query_id: u64,
    nonces: fastrand::Rng,
}

impl Session {
    pub(super) fn new(seed: u64) -> Self {
        Self {
            waiting: VecDeque::new(),
            waiting_bytes: 0,
            writes: Writes::default(),
            reads: Reads::default(),
            follows: Follows::default(),
            errands: Errands::default(),
            next_deadline: None,
            last_query_id: 0,
            nonces: fastrand::Rng::with_seed(seed),
        }
    }

    pub(super) fn push(&mut self, group: Group) {
        self.next_deadline = earliest([self.next_deadline, Some(group.calls.deadline)]);
        match group.kind {
            Kind::Write | Kind::Read => {
                self.waiting_bytes += group.builder.encoded_len();
                self.waiting.push_back(group);
            }
            Kind::Follow(tail) => self.follows.push(*tail, group.calls),
            Kind::Probe => {
                let probe = group.builder.finish(Origin::Probe {
                    nonce: self.nonces.u64(..),
                });
                self.errands.push(Request::Batch(probe), group.calls);
            }
            Kind::Members(motion) => {
                let batch = motion.to_batch(self.nonces.u64(..));
                self.errands.push(Request::Batch(batch), group.calls);
            }
            Kind::Status => self.errands.push(Request::Status, group.calls),
            Kind::Export(ask) => self.errands.push(Request::Export(*ask), group.calls),
            Kind::Cluster => self.errands.push_cluster(group.calls),
        }
    }

    /// The next request for the current connection. Its calls count as sent from here on.
    pub(super) fn poll_request(&mut self, now: Instant) -> Option<Request> {
        let first_waiting = self.waiting.front().map(|group| group.calls.serial);
        self.follows
            .release_before(self.writes.first_serial().or(first_waiting));
        if let Some(request) = self.errands.poll_request(now) {
            return Some(request);
        }
        self.start_batch(now);
        let batch = (self.writes.poll_batch(now))
            .or_else(|| self.reads.poll_batch(now))
            .or_else(|| self.follows.poll_batch(now, &mut self.last_query_id));
        batch.map(Request::Batch)
    }

    /// Returns whether the response was one that a request was waiting for. After an error the
    /// connection is of no more use, but the session is intact.
    pub(super) fn handle(&mut self, now: Instant, response: Response) -> Result<bool, WireError> {
        match response {
            Response::Written(WriteId::Nonce(nonce), verdict) => {
                Ok(self.writes.handle_opened(nonce, &verdict)
                    || self.errands.handle_probed(now, nonce, &verdict))
            }
            Response::Written(WriteId::Session(session, sequence), verdict) => {
                let awaited = self.writes.handle(now, session, sequence, verdict)?;
                for group in self.writes.take_unapplied().into_iter().rev() {
                    self.waiting_bytes += group.builder.encoded_len();
                    self.waiting.push_front(group);
                }
                Ok(awaited)
            }
            Response::Answer(answer) if self.follows.awaits(answer.id) => {
                self.follows.handle(now, answer).map(|()| true)
            }
            Response::Answer(answer) => self.reads.handle(now, answer),
            Response::Status(status) => Ok(self.errands.handle_status(now, status)),
            Response::Exported(exported) => Ok(self.errands.handle_exported(now, exported)),
            Response::Working => {
                self.writes.handle_working(now);
                Ok(false)
            }
            Response::Topology(_) | Response::Refused(_) | Response::Busy(_) => Ok(false),
        }
    }

    /// Answers the calls that only ask about the cluster, and says whether there were any.
    pub(super) fn handle_cluster(&mut self, now: Instant, info: impl Fn() -> ClusterInfo) -> bool {
        self.errands.handle_cluster(now, info)
    }

    /// Everything unanswered is to be sent again on the next connection.
    pub(super) fn handle_disconnected(&mut self) {
        self.writes.handle_disconnected();
        self.reads.handle_disconnected();
        self.follows.handle_disconnected();
        self.errands.handle_disconnected();
    }

    /// Gives up on calls. Those never sent are dropped; a write that was sent stays to be retried,
    /// because the session's later batches cannot apply without it.
    pub(super) fn sweep(&mut self, now: Instant, cause: Cause) {
        let mut sweep = Sweep::new(now, cause);
        self.writes.sweep(&mut sweep);
        self.reads.sweep(&mut sweep);
        self.waiting.retain_mut(|g| sweep.spares(&mut g.calls));
        self.waiting_bytes = self.waiting.iter().map(|g| g.builder.encoded_len()).sum();
        self.follows.sweep(&mut sweep);
        self.errands.sweep(&mut sweep);
        self.next_deadline = sweep.next_deadline;
    }

    /// When to [`sweep`](Self::sweep) next.
    pub(super) fn next_deadline(&self) -> Option<Instant> {
        self.next_deadline
    }

    /// Since when the node has owed a reply and given none. Each kind of request keeps its own
    /// time, so that a node which answers reads cannot hide that it commits no writes.
    pub(super) fn unanswered_since(&self) -> Option<Instant> {
        earliest([
            self.writes.unanswered_since(),
            self.reads.unanswered_since(),
            self.follows.unanswered_since(),
            self.errands.unanswered_since(),
        ])
    }

    /// Whether even a small group could go out, were it pushed.
    pub(super) fn is_hungry(&self) -> bool {
        self.waiting.is_empty()
            && self.small_batches() < SMALL_BATCHES_MAX
            && self.writes.has_room()
            && self.reads.has_room()
    }

    /// Whether to start on a new connection, which is the only way to call off a query.
    pub(super) fn is_clogged(&self) -> bool {
        self.reads.is_clogged()
    }

    /// Whether changing nodes would repeat nothing but follows.
    pub(super) fn is_at_rest(&self) -> bool {
        self.writes.is_empty() && self.reads.is_empty() && self.errands.is_empty()
    }

    /// Whether there is anything to connect for.
    pub(super) fn has_work(&self) -> bool {
        !(self.is_at_rest() && self.waiting.is_empty() && self.follows.is_empty())
    }

    /// Whether any caller still waits for a result.
    pub(super) fn has_callers(&self) -> bool {
        let mut sent = (self.writes.calls().chain(self.reads.calls()))
            .chain(self.follows.calls().chain(self.errands.calls()));
        !self.waiting.is_empty() || sent.any(Calls::is_waiting)
    }

    fn small_batches(&self) -> usize {
        let batches = self.writes.batches().chain(self.reads.batches());
        batches
            .filter(|batch| batch.blob().bytes().len() < SMALL_BATCH_BYTES)
            .count()
    }

    /// Fails the writes that are too late to be worth sending, if later calls can use their place.
    fn shed(&mut self, now: Instant) {
        let is_late = |group: &Group| {
            group.kind == Kind::Write && self.writes.pace.is_too_late(now, &group.calls)
        };
        let all_fit = self.waiting_bytes <= self.writes.pace.window_bytes();
        if all_fit || self.waiting.back().is_none_or(is_late) {
            return;
        }
        while let Some(mut late) = self.waiting.pop_front_if(|group| is_late(group)) {
            self.waiting_bytes -= late.builder.encoded_len();
            let message = "the cluster is too loaded to answer before the deadline: \
                           make fewer calls at once, or give them longer";
            late.calls.fail(now, Error::new(ErrorKind::Busy, message));
        }
    }

    /// Makes the next batch, if it could be sent straight away.
    fn start_batch(&mut self, now: Instant) {
        self.shed(now);
        let Some(first) = self.waiting.front() else {
            return;
        };
        if self.writes.has_due() || self.reads.has_due() {
            return;
        }
        if self.waiting_bytes < SMALL_BATCH_BYTES && self.small_batches() >= SMALL_BATCHES_MAX {
            return;
        }
        if first.kind == Kind::Write {
            self.writes.open(now, &mut self.nonces);
            if let Some(origin) = self.writes.next_origin().filter(|_| self.reads.is_empty()) {
                let (builder, groups) = self.gather(self.writes.pace.batch_bytes());
                self.writes.push(now, builder.finish(origin), groups);
            }
        } else if self.writes.is_empty() && self.reads.has_room() {
            self.last_query_id += 1;
            let id = self.last_query_id;
            let (builder, groups) = self.gather(BATCH_BYTES_TARGET);
            let batch = builder.finish(Origin::Query { id });
            self.reads.push(batch, groups);
        }
    }

    /// Takes the first waiting group, whose bytes stay where they are, and copies in behind it as
    /// many more of its kind as fit.
    fn gather(&mut self, bytes_max: usize) -> (BatchBuilder, Vec<Calls>) {
        let first = self.waiting.pop_front().expect("a group is waiting");
        let (mut builder, mut groups) = (first.builder, vec![first.calls]);
        self.waiting_bytes -= builder.encoded_len();
        while let Some(next) = self.waiting.pop_front_if(|next| {
            next.kind == first.kind
                && builder.encoded_len() + next.builder.encoded_len() <= bytes_max
                && builder.commands() + next.builder.commands() <= BATCH_COMMANDS_MAX
        }) {
            self.waiting_bytes -= next.builder.encoded_len();
            builder.append(&next.builder);
            groups.push(next.calls);
        }
        (builder, groups)
    }
}
