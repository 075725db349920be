//! How much an owner has on its way to the others.
//!
//! Its skips and its word of what is chosen travel behind its values, and every node's writes wait for
//! them. So a queue on one owner's links delays the other owners' clients twice over, and leaves their
//! links idle. The owner keeps that queue short, and the rest waits unproposed, where it delays only
//! the owner's own clients.

mod path;
#[cfg(test)]
mod tests;

use std::collections::VecDeque;
use std::time::Duration;

use rota_wire::protocol::Round;

use self::path::{Load, Path};
use crate::consensus::Tuning;

/// The limit goes no lower than this share of the window.
const FLOOR_SHARE: usize = 192;

/// So many slots fit in the limit, so that a link has the next while the first is acknowledged.
const SLOTS_MIN: usize = 4;

#[derive(Debug)]
pub(super) struct Throttle {
    floor_bytes: usize,
    limit_bytes: usize,
    path: Path,
    flights: VecDeque<Flight>,
    flying_bytes: usize,
}

/// A value that is proposed and not yet chosen.
#[derive(Debug)]
struct Flight {
    round: Round,
    bytes: usize,
    left: Duration,
    /// All that was on its way then, itself included.
    load_bytes: usize,
    load: Load,
}

impl Throttle {
    pub fn new(tuning: &Tuning) -> Self {
        Self {
            floor_bytes: (tuning.window_bytes / FLOOR_SHARE).max(1),
            limit_bytes: usize::MAX,
            path: Path::new(tuning),
            flights: VecDeque::new(),
            flying_bytes: 0,
        }
    }

    /// The size to which the next slot may be filled, if one may start.
    pub fn room(&self) -> Option<usize> {
        let (is_open, bytes) = match self.path.wants_test() {
            true => (self.flights.is_empty(), self.floor_bytes),
            false => (self.flying_bytes < self.limit_bytes, self.limit_bytes),
        };
        is_open.then_some(bytes / SLOTS_MIN)
    }

    pub fn proposed(&mut self, now: Duration, round: Round, bytes: usize) {
        self.flying_bytes += bytes;
        let load = if self.flights.is_empty() {
            self.path.send_alone()
        } else if self.flying_bytes.min(self.limit_bytes) <= self.floor_bytes {
            Load::Least
        } else {
            Load::More
        };
        self.flights.push_back(Flight {
            round,
            bytes,
            left: now,
            load_bytes: self.flying_bytes,
            load,
        });
    }

    /// The lane is chosen below `commit`. The limit becomes what would pass in the time allowed, at the
    /// rate that those values saw, and grows to no more than twice what is in use.
    pub fn chosen(&mut self, now: Duration, commit: Round) {
        while let Some(flight) = self.flights.pop_front_if(|flight| flight.round < commit) {
            self.flying_bytes -= flight.bytes;
            let took = now.saturating_sub(flight.left);
            self.path.timed(now, took, flight.load);
            let allowed = self.path.allowed();
            let fits = flight.load_bytes as u128 * allowed.as_nanos();
            let fits = fits.checked_div(took.as_nanos()).unwrap_or(u128::MAX);
            let fits = fits.min(2 * flight.load_bytes as u128) as usize;
            if took <= allowed {
                self.limit_bytes = self.limit_bytes.max(fits);
            } else if flight.load_bytes > self.floor_bytes {
                self.limit_bytes = self.floor_bytes.max(fits);
            }
        }
    }
}
