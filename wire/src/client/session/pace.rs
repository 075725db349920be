//! How much to keep in flight, so that writes which are sent are answered before their deadlines.
//!
//! A write that was sent cannot be called off. If an overloaded cluster's clients kept their windows
//! full and sent their oldest calls first, it would do all its work for calls that had timed out. So
//! the queue is kept here, where a call can still fail as not applied.

use std::time::{Duration, Instant};

use crate::client::group::{BATCH_BYTES_TARGET, Calls};

/// The least window is small, so that a crowd of clients can still keep a slow cluster's queue short.
const WINDOW_BYTES_MIN: usize = 8 << 10;
/// Light use alone takes the window no lower than this.
const WINDOW_BYTES_IDLE: usize = 64 << 10;
const WINDOW_BYTES_MAX: usize = 8 << 20;

/// A batch may queue in the cluster for this share of its timeout, and never needs more than
/// [`QUEUEING_MAX`] to keep the cluster busy.
const QUEUEING_SHARE: u32 = 4;
const QUEUEING_MAX: Duration = Duration::from_secs(1);

#[derive(Debug)]
pub(super) struct Pace {
    window_bytes: usize,
    /// The least time that a batch has taken, which stands for the time with no queue.
    least_latency: Duration,
    last_latency: Duration,
    /// What two round trips in a row have taken. One slow reply, as at a failover, proves nothing.
    lasting_latency: Duration,
}

/// How things stood when a batch was sent.
#[derive(Clone, Copy, Debug)]
pub(super) struct Departure {
    at: Instant,
    /// What was in flight, this batch included.
    bytes: usize,
    timeout: Duration,
    last_latency: Duration,
}

impl Default for Pace {
    fn default() -> Self {
        Self {
            window_bytes: WINDOW_BYTES_MAX,
            least_latency: Duration::MAX,
            last_latency: Duration::ZERO,
            lasting_latency: Duration::ZERO,
        }
    }
}

impl Pace {
    /// No batch starts while this much is unanswered.
    pub(super) fn window_bytes(&self) -> usize {
        self.window_bytes
    }

    pub(super) fn depart(&self, at: Instant, bytes: usize, timeout: Duration) -> Departure {
        Departure {
            at,
            bytes,
            timeout,
            last_latency: self.last_latency,
        }
    }

    /// The next node may be further away, which is no queue.
    pub(super) fn forget_path(&mut self) {
        self.least_latency = Duration::MAX;
        self.window_bytes = self.window_bytes.max(WINDOW_BYTES_IDLE);
    }

    /// The size beyond which a batch takes no more calls: several must fit in the window.
    pub(super) fn batch_bytes(&self) -> usize {
        BATCH_BYTES_TARGET.min(self.window_bytes / 2)
    }

    /// Sets the window to what would pass in the time allowed, at the rate that this batch saw.
    /// News of a queue comes a round trip late, so the window is at most twice what is in use.
    pub(super) fn arrive(&mut self, now: Instant, departure: Departure, in_flight_bytes: usize) {
        let latency = now.saturating_duration_since(departure.at);
        self.least_latency = self.least_latency.min(latency);
        self.last_latency = latency;
        self.lasting_latency = latency.min(departure.last_latency);
        let allowed = self.least_latency + QUEUEING_MAX.min(departure.timeout / QUEUEING_SHARE);
        let bytes = departure.bytes as u128 * allowed.as_nanos();
        let bytes = bytes.checked_div(latency.as_nanos()).unwrap_or(u128::MAX);
        let most = WINDOW_BYTES_MAX.min(2 * in_flight_bytes.max(departure.bytes));
        let least = if self.lasting_latency > allowed {
            WINDOW_BYTES_MIN
        } else {
            WINDOW_BYTES_IDLE.min(self.window_bytes + WINDOW_BYTES_MIN / 8)
        };
        self.window_bytes = least.max(bytes.min(most as u128) as usize);
    }

    /// Whether calls that have waited until `now` would probably time out if they were sent.
    pub(super) fn is_too_late(&self, now: Instant, calls: &Calls) -> bool {
        let needed = (3 * self.lasting_latency).min(calls.timeout / 4 * 3);
        calls.deadline.saturating_duration_since(now) < needed
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_lasting_queue_shrinks_the_window_and_a_further_node_does_not() {
        let window_after = |reconnects: bool| {
            let (mut pace, mut now) = (Pace::default(), Instant::now());
            for (trip, ms) in (0..30).map(|trip| (trip, if trip == 0 { 1 } else { 400 })) {
                if reconnects && trip == 1 {
                    pace.forget_path();
                }
                let departure = pace.depart(now, pace.window_bytes(), Duration::from_secs(1));
                now += Duration::from_millis(ms);
                pace.arrive(now, departure, departure.bytes);
            }
            pace.window_bytes()
        };
        assert_eq!(
            [false, true].map(window_after),
            [WINDOW_BYTES_MIN, WINDOW_BYTES_MAX]
        );
    }
}
