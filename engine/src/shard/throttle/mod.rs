//! How much an owner has on its way to the others, and how fast it leaves.
//!
//! Its skips and its word of what is chosen travel behind its values, and every node's writes wait for
//! them. So a queue on one owner's links delays the other owners' clients twice over, and leaves their
//! links idle. The owner keeps that queue short, and the rest waits unproposed, where it delays only
//! the owner's own clients.
//!
//! A limit alone is not enough. The log is applied in order, so replies leave in bursts, and the next
//! writes come in bursts. Sent at once, a burst is acknowledged at once, and the link idles meanwhile.

mod detour;
#[cfg(test)]
mod tests;

use std::collections::VecDeque;
use std::time::Duration;

use rota_wire::protocol::Round;

use self::detour::Detour;
use crate::consensus::Tuning;

/// The limit goes no lower than this share of the window.
const FLOOR_SHARE: usize = 192;

/// So many slots fit in the limit, so that a link has the next while the first is acknowledged.
const SLOTS_MIN: usize = 8;

/// The pace, in limits for each round trip. It is above one, or the limit would never be reached.
const PACE: f64 = 1.25;

#[derive(Debug)]
pub(super) struct Throttle {
    queue_max: Duration,
    floor_bytes: usize,
    /// There is none until a queue has been too long.
    limit_bytes: Option<usize>,
    flights: VecDeque<Flight>,
    flying_bytes: usize,
    /// A moving mean of the time to choose a value.
    round_trip: Duration,
    /// When all that is proposed would have left, at the pace.
    paced_until: Duration,
    detour: Detour,
}

/// A value that is proposed and not yet chosen.
#[derive(Debug)]
struct Flight {
    round: Round,
    bytes: usize,
    left: Duration,
    /// All that was on its way then, itself included, and the limit that it passed.
    load_bytes: usize,
    limit_bytes: usize,
}

impl Throttle {
    pub fn new(tuning: &Tuning) -> Self {
        let queue_max = tuning.heartbeat;
        Self {
            queue_max,
            floor_bytes: (tuning.window_bytes / FLOOR_SHARE).max(1),
            limit_bytes: None,
            flights: VecDeque::new(),
            flying_bytes: 0,
            round_trip: Duration::ZERO,
            paced_until: Duration::ZERO,
            detour: Detour::new(queue_max / 2, tuning.election_timeout * 2),
        }
    }

    /// When the next slot may start, unless a value is chosen first.
    pub fn opens(&self) -> Duration {
        match self.limit_bytes {
            Some(limit_bytes) if self.flying_bytes >= limit_bytes => Duration::MAX,
            // Running a little ahead of the pace makes up for a late wake-up.
            _ => self.paced_until.saturating_sub(self.queue_max / 2),
        }
    }

    /// The size to which a slot may be filled.
    pub fn slot_bytes(&self) -> usize {
        self.limit_bytes
            .map_or(usize::MAX, |limit_bytes| limit_bytes / SLOTS_MIN)
    }

    pub fn proposed(&mut self, now: Duration, round: Round, bytes: usize) {
        self.flying_bytes += bytes;
        self.flights.push_back(Flight {
            round,
            bytes,
            left: now,
            load_bytes: self.flying_bytes,
            limit_bytes: self.limit_bytes.unwrap_or(usize::MAX),
        });
        if let Some(limit_bytes) = self.limit_bytes {
            let trips = bytes as f64 / limit_bytes as f64 / PACE;
            self.paced_until = self.paced_until.max(now) + self.round_trip.mul_f64(trips);
        }
    }

    /// The lane is chosen below `commit`. `queue` gives how long messages now wait on the way to a majority.
    pub fn chosen(&mut self, now: Duration, commit: Round, queue: impl Fn() -> Option<Duration>) {
        while let Some(flight) = self.flights.pop_front_if(|flight| flight.round < commit) {
            self.flying_bytes -= flight.bytes;
            let took = now.saturating_sub(flight.left);
            self.round_trip = (self.round_trip * 7 + took) / 8;
            // What was ahead of it fitted in the least limit, so the owner could not have sent less.
            let was_least = flight.load_bytes - flight.bytes < self.floor_bytes;
            if let Some(wait) = queue() {
                let queue = self.detour.deduct(now, wait, was_least);
                self.adjust(&flight, took, queue.min(took));
            }
        }
        if self.flights.is_empty() {
            self.paced_until = Duration::ZERO;
        }
    }

    /// Moves the limit to the load that would make the queue as long as allowed, at the rate that one
    /// value saw. News of a queue comes late, so that is at most twice the load.
    fn adjust(&mut self, flight: &Flight, took: Duration, queue: Duration) {
        let fitting = |load_bytes: usize| {
            let fits = load_bytes as u128 * (took - queue + self.queue_max).as_nanos();
            let fits = fits.checked_div(took.as_nanos()).unwrap_or(u128::MAX);
            (fits.min(2 * load_bytes as u128) as usize).max(self.floor_bytes)
        };
        if queue > self.queue_max {
            // The last slot overruns the limit. Counting that would hold the limit above the floor.
            if flight.load_bytes > self.floor_bytes {
                self.limit_bytes = Some(fitting(flight.load_bytes.min(flight.limit_bytes)));
            }
        } else if let Some(limit_bytes) = self.limit_bytes {
            // Only a queue under a load near the limit shows that no more would fit.
            let is_full = queue > self.queue_max / 2 && flight.load_bytes >= limit_bytes / 2;
            let kept_bytes = limit_bytes - if is_full { limit_bytes / 8 } else { 0 };
            self.limit_bytes = Some(fitting(flight.load_bytes).max(kept_bytes));
        }
    }
}
