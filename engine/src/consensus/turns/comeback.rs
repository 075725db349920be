//! When an owner campaigns for its own lane.
//!
//! Every owner can hold up the log, so one that was revoked returns only once it keeps up, and waits
//! twice as long each time that it loses its lane again soon after.

use std::time::Duration;

use rota_wire::protocol::Slot;

use crate::consensus::Situation;

/// The longest back-off, in election timeouts. Holding the lane for as long clears it.
const BACK_OFF_MAX: u32 = 64;

#[derive(Debug)]
pub(super) struct Comeback {
    timeout: Duration,
    back_off: Duration,
    /// The earliest time for the next campaign; none before the first.
    next_attempt: Option<Duration>,
    held_since: Option<Duration>,
    /// A horizon, and the time by which applying it shows that this node keeps up.
    trial: Option<(Option<Slot>, Duration)>,
}

impl Comeback {
    pub fn new(timeout: Duration) -> Self {
        let back_off = Duration::ZERO;
        Self {
            timeout,
            back_off,
            next_attempt: None,
            held_since: None,
            trial: None,
        }
    }

    pub fn won(&mut self, now: Duration) {
        self.held_since = Some(now);
    }

    pub fn lost(&mut self, now: Duration) {
        self.trial = None;
        let Some(since) = self.held_since.take() else {
            return;
        };
        let longest = self.timeout * BACK_OFF_MAX;
        self.back_off = match now >= since + longest {
            true => self.timeout,
            false => (self.back_off * 2).clamp(self.timeout, longest),
        };
        self.next_attempt = Some(now + self.back_off);
    }

    /// Cuts a back-off short.
    pub fn hurry(&mut self, now: Duration) {
        self.next_attempt = self.next_attempt.min(Some(now + self.timeout));
    }

    /// Whether to campaign now and, if so, whether against a live recovery leader.
    pub fn attempt(&mut self, situation: &Situation<'_>) -> Option<bool> {
        let now = situation.now;
        // A node that has just started takes its lane if nobody else leads it.
        let forced = self.next_attempt.is_some();
        if self
            .next_attempt
            .is_some_and(|due| now < due || !self.keeps_up(situation))
        {
            return None;
        }
        self.next_attempt = Some(now + self.timeout);
        Some(forced)
    }

    fn keeps_up(&mut self, situation: &Situation<'_>) -> bool {
        self.trial
            .take_if(|(_, deadline)| situation.now > *deadline);
        self.trial
            .get_or_insert((situation.horizon, situation.now + self.timeout));
        self.trial
            .take_if(|(horizon, _)| *horizon < Some(situation.frontier))
            .is_some()
    }
}
