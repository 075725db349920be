//! The writes in flight, which take effect once and in order however often they are sent.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use super::pace::{Departure, Pace};
use crate::client::error::Effect;
use crate::client::group::{Calls, Group, Kind, Sweep, deal};
use crate::client::reply::Reply;
use crate::client::{Error, ErrorKind};
use crate::limits::{SESSION_IDLE_MAX, SESSION_WINDOW};
use crate::protocol::{Batch, BatchBuilder, Origin, SessionId, Verdict, WireError};

/// A session that has been idle for this long is not used again. Its connection has likely gone
/// stale too, and a write that is retried into an expired session has an unknown outcome.
const IDLE_MAX: Duration = Duration::from_secs(SESSION_IDLE_MAX.as_secs() / 2);

#[derive(Debug, Default)]
pub(super) struct Writes {
    state: State,
    /// The unanswered batches, in order of sequence.
    flights: VecDeque<Flight>,
    next_sequence: u64,
    /// How many tries have been sent.
    tries: u64,
    /// The last reply, or the request that ended a time with none owed.
    heard_at: Option<Instant>,
    /// When the session was asked for, or its latest batch was made. The log saw that no earlier.
    used_at: Option<Instant>,
    pub(super) pace: Pace,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum State {
    #[default]
    Closed,
    Opening {
        nonce: u64,
        sent: bool,
    },
    Open(SessionId),
    /// The shard has forgotten the session. Replies come in any order and an earlier batch may
    /// have applied in time, so each batch waits for a verdict of its own.
    Expiring(SessionId),
}

#[derive(Debug)]
struct Flight {
    sequence: u64,
    batch: Batch,
    groups: Vec<Calls>,
    stage: Stage,
    /// The number of its latest try.
    last_try: u64,
    /// Whether an earlier try may have applied.
    doubtful: bool,
    departure: Departure,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Stage {
    Due,
    Sent,
    /// It did not apply, and its session has expired, so it never will.
    Unapplied,
}

impl Flight {
    fn send_again(&mut self) {
        if self.stage == Stage::Sent {
            self.stage = Stage::Due;
            self.doubtful = true;
        }
    }
}

impl Writes {
    /// Asks for a session, unless there is one that is far from expiring or has batches in flight.
    pub(super) fn open(&mut self, now: Instant, nonces: &mut fastrand::Rng) {
        let is_stale = self.is_empty() && self.used_at.is_some_and(|at| at + IDLE_MAX <= now);
        if self.state == State::Closed || is_stale {
            self.used_at = Some(now);
            let nonce = nonces.u64(..);
            self.state = State::Opening { nonce, sent: false };
        }
    }

    /// The next batch's origin, if one may start.
    pub(super) fn next_origin(&self) -> Option<Origin> {
        match self.state {
            State::Open(session) if self.has_room() => Some(Origin::Session {
                session,
                sequence: self.next_sequence,
                answered: self.answered(),
            }),
            _ => None,
        }
    }

    pub(super) fn push(&mut self, now: Instant, batch: Batch, mut groups: Vec<Calls>) {
        self.used_at = Some(now);
        let bytes = self.bytes() + batch.weight();
        let timeout = groups.iter().map(|calls| calls.timeout).min();
        let departure = self.pace.depart(now, bytes, timeout.unwrap_or_default());
        for calls in &mut groups {
            calls.effect = Effect::Unknown;
        }
        self.flights.push_back(Flight {
            sequence: self.next_sequence,
            batch,
            groups,
            stage: Stage::Due,
            last_try: 0,
            doubtful: false,
            departure,
        });
        self.next_sequence += 1;
    }

    pub(super) fn poll_batch(&mut self, now: Instant) -> Option<Batch> {
        self.heard_at = self.unanswered_since().or(Some(now));
        if let State::Opening { nonce, sent: false } = self.state {
            self.state = State::Opening { nonce, sent: true };
            return Some(BatchBuilder::default().finish(Origin::Open { nonce }));
        }
        let flight = self.flights.iter_mut().find(|f| f.stage == Stage::Due)?;
        self.tries += 1;
        flight.stage = Stage::Sent;
        flight.last_try = self.tries;
        Some(flight.batch.clone())
    }

    pub(super) fn handle_opened(&mut self, nonce: u64, verdict: &Verdict) -> bool {
        match *verdict {
            Verdict::Opened(session) if self.state == (State::Opening { nonce, sent: true }) => {
                self.state = State::Open(session);
                self.next_sequence = 0;
                true
            }
            _ => false,
        }
    }

    pub(super) fn handle(
        &mut self,
        now: Instant,
        session: SessionId,
        sequence: u64,
        verdict: Verdict,
    ) -> Result<bool, WireError> {
        let ours = matches!(self.state, State::Open(id) | State::Expiring(id) if id == session);
        let index = self.flights.iter().position(|f| f.sequence == sequence);
        let Some(index) = index.filter(|_| ours) else {
            return Ok(false);
        };
        let in_flight_bytes = self.bytes();
        let flight = &mut self.flights[index];
        match verdict {
            Verdict::Applied(outcomes) => {
                if outcomes.len() != flight.batch.commands().len() {
                    return Err(WireError::Malformed("a reply does not fit its batch"));
                }
                // The time of a batch that was sent twice says nothing of the cluster's queue.
                if !flight.doubtful {
                    self.pace.arrive(now, flight.departure, in_flight_bytes);
                }
                let groups = std::mem::take(&mut flight.groups);
                self.flights.remove(index);
                deal(now, groups, outcomes.into_iter().map(Reply::Written));
            }
            Verdict::OutOfOrder { expected } if flight.stage == Stage::Sent => {
                // The verdict is on one copy. The node may have put another in the log behind it.
                flight.send_again();
                // Only the tries that went before this one are shown to be missing. So a run of
                // these verdicts sends each batch again once, not once for each verdict.
                let refused_try = flight.last_try;
                (self.flights.range_mut(..index))
                    .filter(|f| f.sequence >= expected && f.last_try < refused_try)
                    .for_each(Flight::send_again);
            }
            Verdict::SessionExpired => {
                self.state = State::Expiring(session);
                flight.stage = Stage::Unapplied;
                if flight.doubtful {
                    let message = "the session expired while the write was being retried: \
                                   read to see whether it took effect";
                    for calls in &mut flight.groups {
                        calls.fail(now, Error::new(ErrorKind::SessionExpired, message));
                    }
                    self.flights.remove(index);
                }
            }
            Verdict::OutOfOrder { .. } | Verdict::Forgotten => return Ok(false),
            Verdict::Opened(_) => return Err(WireError::Malformed("a batch opened a session")),
        }
        self.heard_at = Some(now);
        Ok(true)
    }

    pub(super) fn handle_working(&mut self, now: Instant) {
        self.heard_at = Some(now);
    }

    /// Once an expired session has nothing in doubt, closes it and returns, in order, the groups to
    /// send in the next. Nothing of the old session can apply any more, so the order holds.
    pub(super) fn take_unapplied(&mut self) -> Vec<Group> {
        let mut groups = Vec::new();
        if !matches!(self.state, State::Expiring(_))
            || self.flights.iter().any(|f| f.stage != Stage::Unapplied)
        {
            return groups;
        }
        self.state = State::Closed;
        for flight in self.flights.drain(..) {
            let mut commands = flight.batch.commands();
            for mut calls in flight.groups {
                let mut builder = BatchBuilder::default();
                let own = commands.by_ref().take(calls.commands);
                own.for_each(|command| builder.push_with(command));
                calls.effect = Effect::NotApplied;
                if calls.is_waiting() {
                    groups.push(Group {
                        kind: Kind::Write,
                        builder,
                        calls,
                    });
                }
            }
        }
        groups
    }

    pub(super) fn handle_disconnected(&mut self) {
        if let State::Opening { .. } = self.state {
            self.state = State::Closed;
        }
        self.flights.iter_mut().for_each(Flight::send_again);
        self.pace.forget_path();
    }

    pub(super) fn sweep(&mut self, sweep: &mut Sweep) {
        for flight in &mut self.flights {
            sweep.spares_any(&mut flight.groups);
        }
    }

    pub(super) fn unanswered_since(&self) -> Option<Instant> {
        let opening = matches!(self.state, State::Opening { sent: true, .. });
        let owed = opening || self.flights.iter().any(|f| f.stage == Stage::Sent);
        self.heard_at.filter(|_| owed)
    }

    pub(super) fn has_room(&self) -> bool {
        self.flights.is_empty()
            || (self.next_sequence - self.answered() < SESSION_WINDOW
                && self.bytes() < self.pace.window_bytes())
    }

    pub(super) fn has_due(&self) -> bool {
        self.flights.iter().any(|f| f.stage == Stage::Due)
    }

    pub(super) fn is_empty(&self) -> bool {
        self.flights.is_empty()
    }

    pub(super) fn first_serial(&self) -> Option<u64> {
        self.calls().next().map(|calls| calls.serial)
    }

    pub(super) fn batches(&self) -> impl Iterator<Item = &Batch> {
        self.flights.iter().map(|flight| &flight.batch)
    }

    pub(super) fn calls(&self) -> impl Iterator<Item = &Calls> {
        self.flights.iter().flat_map(|flight| &flight.groups)
    }

    fn bytes(&self) -> usize {
        self.batches().map(Batch::weight).sum()
    }

    fn answered(&self) -> u64 {
        let first = self.flights.front();
        first.map_or(self.next_sequence, |flight| flight.sequence)
    }
}
