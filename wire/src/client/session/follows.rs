//! Reads that wait for a record. A node holds one only briefly, so the client keeps asking, and
//! each empty answer shows that the cluster is alive.

use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant};

use super::reads::{MISFIT, READ_QUERIES_MAX, read_answer};
use crate::client::Page;
use crate::client::group::{Calls, Sweep, Tail};
use crate::client::reply::Reply;
use crate::limits::{CONNECTION_QUERIES_MAX, READ_WAIT_MAX};
use crate::protocol::{Answer, Batch, BatchBuilder, Command, Origin, WireError};

/// A cluster that is answering answers a waiting read within this time.
const ANSWER_INTERVAL_MAX: Duration = READ_WAIT_MAX.saturating_mul(3);

#[derive(Debug, Default)]
pub(super) struct Follows {
    /// Those that wait for earlier writes, in the order of their calls.
    held: VecDeque<Follow>,
    due: VecDeque<Follow>,
    sent: BTreeMap<u64, (Batch, Follow)>,
    /// The last answer, or the query that ended a time with none owed.
    heard_at: Option<Instant>,
}

#[derive(Debug)]
struct Follow {
    tail: Tail,
    calls: Calls,
    /// The latest empty answer, and when it came.
    empty: Option<(Page, Instant)>,
}

impl Follow {
    fn is_spared(&mut self, sweep: &mut Sweep) -> bool {
        let now = sweep.now;
        if self.calls.deadline <= now
            && let Some((page, at)) = self.empty.take()
            && now <= at + ANSWER_INTERVAL_MAX
        {
            self.calls.succeed(now, vec![Reply::Page(page)]);
        }
        sweep.spares(&mut self.calls)
    }
}

impl Follows {
    pub(super) fn push(&mut self, tail: Tail, calls: Calls) {
        let empty = None;
        self.held.push_back(Follow { tail, calls, empty });
    }

    /// Lets go of the follows that came before the first unfinished write, if there is one.
    pub(super) fn release_before(&mut self, serial: Option<u64>) {
        let is_free = |follow: &mut Follow| serial.is_none_or(|s| follow.calls.serial < s);
        while let Some(follow) = self.held.pop_front_if(is_free) {
            self.due.push_back(follow);
        }
    }

    pub(super) fn poll_batch(&mut self, now: Instant, last_id: &mut u64) -> Option<Batch> {
        if self.sent.len() >= CONNECTION_QUERIES_MAX - READ_QUERIES_MAX {
            return None;
        }
        let follow = self.due.pop_front()?;
        let mut builder = BatchBuilder::default();
        builder.push(Command::Read {
            stream: &follow.tail.stream,
            from: follow.tail.from,
            limit: follow.tail.limit,
            // With a near deadline, an empty page must be in hand before the node is asked to wait.
            wait: follow.empty.is_some() || follow.calls.deadline > now + ANSWER_INTERVAL_MAX,
        });
        *last_id += 1;
        let batch = builder.finish(Origin::Query { id: *last_id });
        self.heard_at = self.unanswered_since().or(Some(now));
        self.sent.insert(*last_id, (batch.clone(), follow));
        Some(batch)
    }

    pub(super) fn awaits(&self, id: u64) -> bool {
        self.sent.contains_key(&id)
    }

    /// Takes an answer that [`awaits`](Self::awaits) has claimed.
    pub(super) fn handle(&mut self, now: Instant, answer: Answer) -> Result<(), WireError> {
        let id = answer.id;
        let mut replies = read_answer(&self.sent[&id].0, 0, answer)?;
        let reply = replies.pop().ok_or(MISFIT)?;
        let (_, mut follow) = self.sent.remove(&id).expect("it was just found");
        match reply {
            Reply::Page(page) if page.is_empty() && follow.calls.is_waiting() => {
                follow.empty = Some((page, now));
                self.due.push_back(follow);
            }
            reply => follow.calls.succeed(now, vec![reply]),
        }
        self.heard_at = Some(now);
        Ok(())
    }

    pub(super) fn handle_disconnected(&mut self) {
        let sent = std::mem::take(&mut self.sent).into_values();
        let follows = sent.map(|(_, follow)| follow);
        self.due.extend(follows.filter(|f| f.calls.is_waiting()));
    }

    /// A query that was sent counts against the connection's limit until it is answered.
    pub(super) fn sweep(&mut self, sweep: &mut Sweep) {
        self.held.retain_mut(|follow| follow.is_spared(sweep));
        self.due.retain_mut(|follow| follow.is_spared(sweep));
        for (_, follow) in self.sent.values_mut() {
            follow.is_spared(sweep);
        }
    }

    pub(super) fn unanswered_since(&self) -> Option<Instant> {
        self.heard_at.filter(|_| !self.sent.is_empty())
    }

    pub(super) fn is_empty(&self) -> bool {
        self.held.is_empty() && self.due.is_empty() && self.sent.is_empty()
    }

    pub(super) fn calls(&self) -> impl Iterator<Item = &Calls> {
        let sent = self.sent.values().map(|(_, follow)| follow);
        let follows = self.held.iter().chain(&self.due).chain(sent);
        follows.map(|follow| &follow.calls)
    }
}
