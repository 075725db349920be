//! The reads in flight.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Instant;

use crate::Offset;
use crate::client::Page;
use crate::client::group::{Calls, Sweep};
use crate::client::page::item_range;
use crate::client::reply::Reply;
use crate::protocol::{
    Answer, Batch, BatchBuilder, Command, Found, Origin, WireError, decode_head,
};

/// How many of a connection's queries may be batches of reads. The rest are for follows.
pub(super) const READ_QUERIES_MAX: usize = 64;

/// Once this much has arrived for calls that have ended, a new connection is quicker than waiting
/// for the rest.
const WASTED_BYTES_MAX: usize = 16 << 20;

pub(super) const MISFIT: WireError = WireError::Malformed("an answer does not fit its query");

#[derive(Debug, Default)]
pub(super) struct Reads {
    queries: VecDeque<Query>,
    /// The last answer, or the query that ended a time with none owed.
    heard_at: Option<Instant>,
    /// What has arrived since the last answer that a call was waiting for.
    wasted_bytes: usize,
}

#[derive(Debug)]
struct Query {
    batch: Batch,
    /// Those with a command that has no reply yet.
    groups: VecDeque<Calls>,
    sent: bool,
    /// How many of the batch's commands have had their replies.
    answered: usize,
}

impl Query {
    /// Leaves only the commands whose replies are still awaited.
    fn trim(&mut self) {
        if self.answered == 0 && self.groups.iter().all(Calls::is_waiting) {
            return;
        }
        let mut builder = BatchBuilder::default();
        let mut commands = self.batch.commands().skip(self.answered);
        self.groups.retain(|calls| {
            let own = commands.by_ref().take(calls.commands);
            own.filter(|_| calls.is_waiting())
                .for_each(|command| builder.push_with(command));
            calls.is_waiting()
        });
        drop(commands);
        self.batch = builder.finish(self.batch.origin());
        self.answered = 0;
    }
}

impl Reads {
    pub(super) fn push(&mut self, batch: Batch, groups: Vec<Calls>) {
        self.queries.push_back(Query {
            batch,
            groups: groups.into(),
            sent: false,
            answered: 0,
        });
    }

    pub(super) fn poll_batch(&mut self, now: Instant) -> Option<Batch> {
        self.heard_at = self.unanswered_since().or(Some(now));
        let query = self.queries.iter_mut().find(|query| !query.sent)?;
        query.trim();
        query.sent = true;
        Some(query.batch.clone())
    }

    pub(super) fn handle(&mut self, now: Instant, answer: Answer) -> Result<bool, WireError> {
        let origin = Origin::Query { id: answer.id };
        let asked = |query: &Query| query.sent && query.batch.origin() == origin;
        let Some(index) = self.queries.iter().position(asked) else {
            return Ok(false);
        };
        let query = &mut self.queries[index];
        let bytes = answer.bytes.bytes().len();
        let mut replies = read_answer(&query.batch, query.answered, answer)?.into_iter();
        query.answered += replies.len();
        self.wasted_bytes += bytes;
        while replies.len() > 0 {
            let calls = query.groups.front_mut().expect("each command has a group");
            if calls.is_waiting() {
                self.wasted_bytes = 0;
            }
            calls.share(now, &mut replies);
            query.groups.pop_front_if(|calls| calls.commands == 0);
        }
        if query.groups.is_empty() {
            self.queries.remove(index);
        }
        self.heard_at = Some(now);
        Ok(true)
    }

    /// Whether the connection is taken up with answers that nobody waits for.
    pub(super) fn is_clogged(&self) -> bool {
        self.wasted_bytes > WASTED_BYTES_MAX && !self.is_empty()
    }

    pub(super) fn handle_disconnected(&mut self) {
        self.wasted_bytes = 0;
        self.queries.retain_mut(|query| {
            query.sent = false;
            query.groups.iter().any(Calls::is_waiting)
        });
    }

    /// A query that was sent counts against the connection's limit until it is answered.
    pub(super) fn sweep(&mut self, sweep: &mut Sweep) {
        (self.queries).retain_mut(|query| sweep.spares_any(&mut query.groups) || query.sent);
    }

    pub(super) fn unanswered_since(&self) -> Option<Instant> {
        let owed = self.queries.iter().any(|query| query.sent);
        self.heard_at.filter(|_| owed)
    }

    pub(super) fn has_room(&self) -> bool {
        self.queries.len() < READ_QUERIES_MAX
    }

    pub(super) fn has_due(&self) -> bool {
        self.queries.iter().any(|query| !query.sent)
    }

    pub(super) fn is_empty(&self) -> bool {
        self.queries.is_empty()
    }

    pub(super) fn batches(&self) -> impl Iterator<Item = &Batch> {
        self.queries.iter().map(|query| &query.batch)
    }

    pub(super) fn calls(&self) -> impl Iterator<Item = &Calls> {
        self.queries.iter().flat_map(|query| &query.groups)
    }
}

/// Checks an answer against the query's commands after the first `answered`, and makes their replies.
pub(super) fn read_answer(
    query: &Batch,
    answered: usize,
    answer: Answer,
) -> Result<Vec<Reply>, WireError> {
    let mut replies = Vec::with_capacity(answer.found.len());
    let answer = Arc::new(answer);
    let mut commands = query.commands().skip(answered);
    let mut items = 0..0;
    for &found in &answer.found {
        items = items.end..items.end + found.items();
        let page = |first, end| {
            Reply::Page(Page {
                first,
                end,
                answer: answer.clone(),
                items: items.clone(),
            })
        };
        replies.push(match (commands.next().ok_or(MISFIT)?, found) {
            (_, Found::Failed(failure)) => Reply::ReadFailed(failure),
            (Command::Get { .. }, Found::Nothing) => Reply::Value(None),
            (
                Command::Get { .. } | Command::Query { .. } | Command::Streams { .. },
                Found::Value,
            ) => {
                let range = item_range(&answer, items.start);
                Reply::Value(Some(answer.bytes.bytes().slice(range)))
            }
            (Command::Groups { .. }, Found::Nothing) => Reply::Groups(None),
            (Command::Groups { .. }, Found::Value) => {
                let list = &answer.bytes.bytes()[item_range(&answer, items.start)];
                Reply::Groups(Some(decode_head(list)?))
            }
            (Command::Describe { .. }, Found::Nothing) => Reply::Stream(None),
            (Command::Describe { .. }, Found::Stream(info)) if info.start <= info.end => {
                Reply::Stream(Some(info))
            }
            (Command::Seek { .. }, Found::Nothing) => Reply::Offset(Offset(0)),
            (Command::Seek { .. }, Found::Offset(offset)) => Reply::Offset(offset),
            (Command::Read { from, .. }, Found::Nothing) => page(from, None),
            (Command::Read { from, .. }, Found::Offset(end)) => page(from, Some(end)),
            // Only deleted records are passed over. A trim is a failure.
            (Command::Read { from, limit, .. }, Found::Records { first, count, end })
                if (from..=end.max(from)).contains(&first)
                    && count <= limit
                    && first.0.checked_add(count.into()).is_some() =>
            {
                page(first, Some(end))
            }
            _ => return Err(MISFIT),
        });
    }
    Ok(replies)
}
