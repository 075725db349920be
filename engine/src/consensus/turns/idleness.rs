//! An idle owner gives up its turns ahead of time, so that nobody waits to hear from it.
//!
//! Its own next value then lies beyond those turns, and the others skip to it. That costs a word from
//! every owner, as each write would otherwise. The longer an owner has been idle the further it goes, so
//! two that write by turns seldom get past a third.

use std::time::Duration;

use rota_wire::protocol::{LaneId, Round, Slot};

use crate::consensus::{Situation, Tuning};

/// An owner gives up one such share of its reservation, and one more for each election timeout that it
/// has been idle, up to [`SHARES_MAX`].
const SHARES: u64 = 256;
const SHARES_MAX: u64 = 32;

#[derive(Debug)]
pub(super) struct Idleness {
    after: Duration,
    timeout: Duration,
    reserve_rounds: u64,
    last_value: Option<Slot>,
    /// Since when all its values have been applied.
    since: Option<Duration>,
}

impl Idleness {
    pub fn new(tuning: &Tuning) -> Option<Self> {
        Some(Self {
            after: tuning.idle_after?,
            timeout: tuning.election_timeout,
            reserve_rounds: tuning.reserve_rounds,
            last_value: None,
            since: None,
        })
    }

    pub fn wrote(&mut self, slot: Slot) {
        (self.last_value, self.since) = (self.last_value.max(Some(slot)), None);
    }

    /// How far to skip now, if that is further than the horizon asks.
    pub fn skip_to(&mut self, own: LaneId, situation: &Situation<'_>) -> Option<Round> {
        if self.last_value >= Some(situation.frontier) {
            return None;
        }
        let idle = situation
            .now
            .saturating_sub(*self.since.get_or_insert(situation.now));
        // The last to write is the likeliest to write next, so it keeps its turns.
        if idle < self.after || situation.horizon <= self.last_value {
            return None;
        }
        let shares = SHARES_MAX.min(1 + idle.div_duration_f64(self.timeout) as u64);
        let ahead = (self.reserve_rounds * shares / SHARES).max(2);
        let needed = situation.needed(own);
        (situation.paxos(own).unused() < needed + ahead / 2).then_some(needed + ahead)
    }
}
