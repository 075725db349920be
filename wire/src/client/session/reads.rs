//! The reads in flight.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Instant;

use crate::Offset;
use crate::client::Page;
use crate::client::group::{Calls, Sweep, deal};
use crate::client::page::item_range;
use crate::client::reply::Reply;
use crate::protocol::{Answer, Batch, Command, Found, Origin, WireError};

/// How many of a connection's queries may be batches of reads. The rest are for follows.
pub(super) const READ_QUERIES_MAX: usize = 64;

pub(super) const MISFIT: WireError = WireError::Malformed("an answer does not fit its query");

#[derive(Debug, Default)]
pub(super) struct Reads {
    queries: VecDeque<Query>,
    /// The last answer, or the query that ended a time with none owed.
    heard_at: Option<Instant>,
}

#[derive(Debug)]
struct Query {
    batch: Batch,
    groups: Vec<Calls>,
    sent: bool,
    /// The results so far.
    replies: Vec<Reply>,
}

impl Reads {
    pub(super) fn push(&mut self, batch: Batch, groups: Vec<Calls>) {
        self.queries.push_back(Query {
            batch,
            groups,
            sent: false,
            replies: Vec::new(),
        });
    }

    pub(super) fn poll_batch(&mut self, now: Instant) -> Option<Batch> {
        self.heard_at = self.unanswered_since().or(Some(now));
        let query = self.queries.iter_mut().find(|query| !query.sent)?;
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
        read_answer(&query.batch, answer, &mut query.replies)?;
        if query.replies.len() == query.batch.commands().len() {
            let query = self.queries.remove(index).expect("it was just found");
            deal(now, query.groups, query.replies.into_iter());
        }
        self.heard_at = Some(now);
        Ok(true)
    }

    pub(super) fn handle_disconnected(&mut self) {
        self.queries.retain_mut(|query| {
            query.sent = false;
            query.replies.clear();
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

/// Checks an answer against the query's commands that have no reply yet, and adds their replies.
pub(super) fn read_answer(
    query: &Batch,
    answer: Answer,
    replies: &mut Vec<Reply>,
) -> Result<(), WireError> {
    let answer = Arc::new(answer);
    let mut commands = query.commands().skip(replies.len());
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
            (Command::Get { .. }, Found::Value) => {
                let range = item_range(&answer, items.start);
                Reply::Value(Some(answer.bytes.bytes().slice(range)))
            }
            (Command::Seek { .. }, Found::Nothing) => Reply::Offset(Offset(0)),
            (Command::Seek { .. }, Found::Offset(offset)) => Reply::Offset(offset),
            (Command::Read { from, .. }, Found::Nothing) => page(from, None),
            (Command::Read { from, .. }, Found::Offset(end))
            | (Command::Read { from, .. }, Found::Records { count: 0, end, .. }) => {
                page(from, Some(end))
            }
            (Command::Read { from, limit, .. }, Found::Records { first, count, end })
                if first >= from
                    && count <= limit
                    && first.0.checked_add(count.into()).is_some() =>
            {
                page(first, Some(end))
            }
            _ => return Err(MISFIT),
        });
    }
    Ok(())
}
