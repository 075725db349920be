//! Client sessions: each batch takes effect once, and in its client's order.
//!
//! Retries and failovers put a batch in the log more than once, and a revocation can drop one batch
//! while the next commits. Both are sorted out here, where every replica decides alike.

use std::collections::{BTreeMap, VecDeque};

use rkyv::{Archive, Deserialize, Serialize};
use rota_wire::limits::SESSION_IDLE_MAX;
use rota_wire::protocol::{Outcome, SessionId, Verdict};

/// What sessions and their unclaimed outcomes may weigh before the least recently used one is
/// dropped. Replicas must drop the same one, so this is part of the log's format and not a setting.
const WEIGHT_MAX: usize = 16 << 20;
const SESSION_WEIGHT: usize = 256;
const BATCH_WEIGHT: usize = 32;
const OUTCOME_WEIGHT: usize = 16;

#[derive(Clone, Debug, Default, Archive, Serialize, Deserialize)]
struct Session {
    /// The sequence number that comes next.
    next: u64,
    /// The outcomes of the batches just before `next`, which the client may not have.
    unclaimed: VecDeque<Vec<Outcome>>,
    used: u64,
    /// The log's time then.
    used_ms: u64,
}

impl Session {
    fn weight(&self) -> usize {
        SESSION_WEIGHT
            + self
                .unclaimed
                .iter()
                .map(|outcomes| weight_of(outcomes))
                .sum::<usize>()
    }

    fn is_expired(&self, time_ms: u64) -> bool {
        u128::from(time_ms.saturating_sub(self.used_ms)) >= SESSION_IDLE_MAX.as_millis()
    }
}

/// The sessions, as a snapshot has them.
#[derive(Debug, Archive, Serialize, Deserialize)]
pub(crate) struct SavedSessions {
    sessions: Vec<(SessionId, Session)>,
    clock: u64,
    time_ms: u64,
}

fn weight_of(outcomes: &[Outcome]) -> usize {
    let weight = |outcome: &Outcome| match outcome {
        Outcome::Replied(Some(reply)) => 3 * OUTCOME_WEIGHT + reply.len(),
        _ => OUTCOME_WEIGHT,
    };
    BATCH_WEIGHT + outcomes.iter().map(weight).sum::<usize>()
}

/// A shard's open sessions.
#[derive(Debug, Default)]
pub(crate) struct Sessions {
    sessions: BTreeMap<SessionId, Session>,
    by_use: BTreeMap<u64, SessionId>,
    /// Counts uses, and so orders them.
    clock: u64,
    weight: usize,
    /// The log's time: the latest that any applied slot carried.
    time_ms: u64,
}

impl Sessions {
    pub fn save(&self) -> SavedSessions {
        let sessions = self
            .sessions
            .iter()
            .map(|(id, session)| (*id, session.clone()));
        SavedSessions {
            sessions: sessions.collect(),
            clock: self.clock,
            time_ms: self.time_ms,
        }
    }

    /// None unless [`Self::save`] can have given this.
    pub fn restore(
        SavedSessions {
            sessions,
            clock,
            time_ms,
        }: SavedSessions,
    ) -> Option<Self> {
        const COUNTER_MAX: u64 = 1 << 62;
        let mut restored = Self {
            clock,
            time_ms,
            ..Self::default()
        };
        for (id, session) in sessions {
            restored.weight += session.weight();
            let sound = session.used <= clock
                && (session.unclaimed.len() as u64..COUNTER_MAX).contains(&session.next)
                && restored.by_use.insert(session.used, id).is_none()
                && restored.sessions.insert(id, session).is_none();
            sound.then_some(())?;
        }
        (clock < COUNTER_MAX && restored.weight <= WEIGHT_MAX).then_some(restored)
    }

    /// Numbers that differ if replicas have admitted different batches.
    pub fn fingerprint(&self) -> [u64; 3] {
        [self.clock, self.weight as u64, self.time_ms]
    }

    pub fn time_ms(&self) -> u64 {
        self.time_ms
    }

    /// Takes a slot's time, and drops the sessions that have been idle too long by then.
    pub fn advance(&mut self, time_ms: u64) {
        self.time_ms = self.time_ms.max(time_ms);
        while let Some((_, id)) = self.by_use.first_key_value()
            && self.sessions[id].is_expired(self.time_ms)
        {
            self.drop_oldest();
        }
    }

    /// The clock makes even a repeat's id new, so a late copy of an opening cannot revive a dropped
    /// session. The nonce keeps ids apart from those of any other cluster.
    pub fn open(&mut self, nonce: u64) -> Verdict {
        let id = loop {
            self.clock += 1;
            let id = SessionId(nonce ^ self.clock.wrapping_mul(0x9E37_79B9_7F4A_7C15));
            if !self.sessions.contains_key(&id) {
                break id;
            }
        };
        self.sessions.insert(
            id,
            Session {
                used: self.clock,
                used_ms: self.time_ms,
                ..Session::default()
            },
        );
        self.by_use.insert(self.clock, id);
        self.weight += SESSION_WEIGHT;
        self.evict();
        Verdict::Opened(id)
    }

    /// Calls `apply` if this batch is the session's next.
    pub fn admit(
        &mut self,
        id: SessionId,
        sequence: u64,
        answered: u64,
        apply: impl FnOnce() -> Vec<Outcome>,
    ) -> Verdict {
        let Some(session) = self.sessions.get_mut(&id) else {
            return Verdict::SessionExpired;
        };
        if sequence > session.next {
            return Verdict::OutOfOrder {
                expected: session.next,
            };
        }
        if sequence < session.next {
            let place = (session.unclaimed.len() as u64).checked_sub(session.next - sequence);
            let outcomes = place.map(|place| session.unclaimed[place as usize].clone());
            return outcomes.map_or(Verdict::Forgotten, Verdict::Applied);
        }

        let claimed = session
            .unclaimed
            .len()
            .saturating_sub((sequence - answered) as usize);
        for outcomes in session.unclaimed.drain(..claimed) {
            self.weight -= weight_of(&outcomes);
        }
        let outcomes = apply();
        self.weight += weight_of(&outcomes);
        session.unclaimed.push_back(outcomes.clone());
        session.next += 1;
        session.used_ms = self.time_ms;

        self.clock += 1;
        self.by_use
            .remove(&std::mem::replace(&mut session.used, self.clock));
        self.by_use.insert(self.clock, id);
        self.evict();
        Verdict::Applied(outcomes)
    }

    /// The sequence number that a session's next batch must have.
    pub fn next_sequence(&self, id: SessionId) -> Option<u64> {
        self.sessions.get(&id).map(|session| session.next)
    }

    /// Whether a session is sure to be there after any batches that weigh `log_bytes` in the log,
    /// and carry no later time than `time_ms`.
    pub fn outlasts(&self, id: SessionId, log_bytes: usize, time_ms: u64) -> bool {
        // A batch weighs at least half a session in the log, and adds here at most twice its weight
        // there, unless it is a refusal. Besides, it may move one older session out of harm's way.
        let added = 2 * log_bytes;
        let older_needed = 2 * added.div_ceil(SESSION_WEIGHT);
        let session = self.sessions.get(&id);
        session
            .filter(|session| !session.is_expired(time_ms))
            .is_some_and(|session| {
                self.weight + added <= WEIGHT_MAX
                    || self
                        .by_use
                        .range(..session.used)
                        .nth(older_needed)
                        .is_some()
            })
    }

    fn evict(&mut self) {
        while self.weight > WEIGHT_MAX {
            self.drop_oldest();
        }
    }

    fn drop_oldest(&mut self) {
        let oldest = self
            .by_use
            .pop_first()
            .and_then(|(_, id)| self.sessions.remove(&id));
        self.weight -= oldest.expect("the weight is of the sessions").weight();
    }
}

#[cfg(test)]
mod tests {
    use rota_wire::Offset;

    use super::*;

    fn open(sessions: &mut Sessions) -> SessionId {
        match sessions.open(7) {
            Verdict::Opened(id) => id,
            other => panic!("{other:?}"),
        }
    }

    fn outcome(offset: u64) -> Vec<Outcome> {
        vec![Outcome::Appended(Offset(offset))]
    }

    fn never() -> Vec<Outcome> {
        panic!("applied a batch that is not the session's next")
    }

    #[test]
    fn a_retry_gets_the_first_result_until_the_client_has_claimed_it() {
        let mut sessions = Sessions::default();
        let id = open(&mut sessions);
        sessions.admit(id, 0, 0, || outcome(10));
        sessions.admit(id, 1, 0, || outcome(11));
        assert_eq!(
            sessions.admit(id, 0, 0, never),
            Verdict::Applied(outcome(10))
        );
        sessions.admit(id, 2, 1, || outcome(12));
        assert_eq!(sessions.admit(id, 0, 0, never), Verdict::Forgotten);
        assert_eq!(
            sessions.admit(id, 1, 0, never),
            Verdict::Applied(outcome(11))
        );
    }

    #[test]
    fn an_idle_session_expires_by_the_logs_time_across_a_snapshot() {
        let day_ms = SESSION_IDLE_MAX.as_millis() as u64;
        let mut sessions = Sessions::default();
        let (busy, idle) = (open(&mut sessions), open(&mut sessions));
        sessions.advance(day_ms - 1);
        sessions.admit(busy, 0, 0, || outcome(0));
        assert!(sessions.outlasts(idle, 0, day_ms - 1) && !sessions.outlasts(idle, 0, day_ms));
        let mut sessions = Sessions::restore(sessions.save()).unwrap();
        sessions.advance(day_ms);
        assert_eq!(sessions.admit(idle, 0, 0, never), Verdict::SessionExpired);
        assert_eq!(
            sessions.admit(busy, 0, 0, never),
            Verdict::Applied(outcome(0))
        );
    }

    #[test]
    fn a_gap_changes_nothing() {
        let mut sessions = Sessions::default();
        let id = open(&mut sessions);
        assert_eq!(
            sessions.admit(id, 1, 0, never),
            Verdict::OutOfOrder { expected: 0 }
        );
        assert_eq!(
            sessions.admit(id, 0, 0, || outcome(0)),
            Verdict::Applied(outcome(0))
        );
    }

    #[test]
    fn the_least_recently_used_session_makes_room() {
        let mut sessions = Sessions::default();
        let (busy, idle) = (open(&mut sessions), open(&mut sessions));
        sessions.admit(busy, 0, 0, || outcome(0));
        for _ in 2..WEIGHT_MAX / SESSION_WEIGHT {
            open(&mut sessions);
        }
        assert_eq!(sessions.admit(idle, 0, 0, never), Verdict::SessionExpired);
        assert!(!sessions.outlasts(busy, 128, 0), "it is the next to go");
        assert_eq!(
            sessions.admit(busy, 1, 1, || outcome(1)),
            Verdict::Applied(outcome(1))
        );
        assert!(sessions.outlasts(busy, 1 << 20, 0));
    }
}
