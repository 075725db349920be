//! Noticing a lane that holds up the log.
//!
//! The core replaces a silent leader by itself. This catches the one that still sends heartbeats but
//! decides nothing: its disk hangs, it cannot hear, or it is hopelessly slow.

use std::time::Duration;

use rota_wire::protocol::{LaneId, Slot};

use crate::consensus::Situation;

#[derive(Debug, Default)]
pub(super) struct Suspicion {
    /// The undecided slot that a client value waits behind, and since when.
    waiting: Option<(Slot, Duration)>,
    looked: Duration,
}

impl Suspicion {
    /// Whether the log has waited at one slot for `patience`. If so, the wait starts afresh.
    pub fn is_stuck(&mut self, situation: &Situation<'_>, patience: Duration) -> bool {
        let Situation {
            now,
            frontier,
            horizon,
            ..
        } = *situation;
        // Time in which this node did not run, or was still receiving, is nobody else's fault.
        let slept = now > std::mem::replace(&mut self.looked, now) + patience / 2;
        self.waiting
            .take_if(|(slot, _)| slept || situation.lagging || *slot != frontier);
        // Silence may be this node's own isolation. It is left to the core's pre-vote, which fails
        // while others hear the leader; a revocation would overrule them once the links are back.
        if horizon < Some(frontier) || !situation.hears_leader(frontier.lane) {
            self.waiting = None;
            return false;
        }
        let (_, since) = *self.waiting.get_or_insert((frontier, now));
        self.waiting.take_if(|_| now >= since + patience).is_some()
    }

    /// A new leader of `lane` gets its full time.
    pub fn forgive(&mut self, lane: LaneId) {
        self.waiting.take_if(|(slot, _)| slot.lane == lane);
    }
}
