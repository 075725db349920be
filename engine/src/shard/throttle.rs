//! How much an owner has on its way to the others.
//!
//! Its skips and its word of what is chosen travel behind its values, and every node's writes wait for
//! them. So a queue on one owner's links delays the other owners' clients twice over, and leaves their
//! links idle. The owner keeps that queue short, and the rest waits unproposed, where it delays only
//! the owner's own clients.

use std::collections::VecDeque;
use std::time::Duration;

use rota_wire::protocol::Round;

use crate::consensus::Tuning;

/// The limit goes no lower than this share of the window.
const FLOOR_SHARE: usize = 192;

/// So many slots fit in the limit, so that a link has the next while the first is acknowledged.
const SLOTS_MIN: usize = 4;

/// The longest time between tests of a slow path, in multiples of the time taken to learn it.
const TEST_GAP_MAX: u32 = 16;

#[derive(Debug)]
pub(super) struct Throttle {
    queueing_max: Duration,
    floor_bytes: usize,
    limit_bytes: usize,
    /// The least that a value has taken to be chosen.
    quickest: Option<Duration>,
    /// What one takes now with nothing of this owner's before it, if that has proved to be longer.
    unqueued: Duration,
    delay: Option<Delay>,
    /// When `unqueued` was learned, and when it is next put to the test of a value that goes alone. A
    /// queue of this owner's own would hide that the path has recovered.
    learned: Duration,
    next_test: Duration,
    testing: bool,
    patience: Duration,
    flights: VecDeque<Flight>,
    flying_bytes: usize,
}

/// A time in which even the least load has mostly taken too long.
#[derive(Debug)]
struct Delay {
    since: Duration,
    least: Duration,
    /// The values that were slow, less two for each that was not.
    lead: i32,
}

/// A value that is proposed and not yet chosen.
#[derive(Debug)]
struct Flight {
    round: Round,
    bytes: usize,
    left: Duration,
    /// All that was on its way then, itself included.
    load_bytes: usize,
    /// Whether the owner could not have sent less.
    is_least: bool,
    is_test: bool,
}

impl Throttle {
    pub fn new(tuning: &Tuning) -> Self {
        Self {
            queueing_max: tuning.heartbeat * 2,
            floor_bytes: (tuning.window_bytes / FLOOR_SHARE).max(1),
            limit_bytes: usize::MAX,
            quickest: None,
            unqueued: Duration::ZERO,
            delay: None,
            learned: Duration::ZERO,
            next_test: Duration::MAX,
            testing: false,
            patience: tuning.election_timeout * 2,
            flights: VecDeque::new(),
            flying_bytes: 0,
        }
    }

    /// The size to which the next slot may be filled, if one may start.
    pub fn room(&self) -> Option<usize> {
        if self.testing {
            return self
                .flights
                .is_empty()
                .then_some(self.floor_bytes / SLOTS_MIN);
        }
        (self.flying_bytes < self.limit_bytes).then_some(self.limit_bytes / SLOTS_MIN)
    }

    pub fn proposed(&mut self, now: Duration, round: Round, bytes: usize) {
        self.flying_bytes += bytes;
        let is_least = self.flying_bytes <= self.floor_bytes
            || self.limit_bytes == self.floor_bytes
            || self.flights.is_empty();
        let is_test = self.flights.is_empty() && std::mem::take(&mut self.testing);
        self.flights.push_back(Flight {
            round,
            bytes,
            left: now,
            load_bytes: self.flying_bytes,
            is_least,
            is_test,
        });
    }

    /// The lane is chosen below `commit`. The limit becomes what would pass in the time allowed, at the
    /// rate that those values saw, and grows to no more than twice what is in use.
    pub fn chosen(&mut self, now: Duration, commit: Round) {
        while let Some(flight) = self.flights.pop_front_if(|flight| flight.round < commit) {
            self.flying_bytes -= flight.bytes;
            let took = now.saturating_sub(flight.left);
            if flight.is_test {
                self.unqueued = self.unqueued.min(took);
            }
            self.time_the_path(now, took, flight.is_least);
            let fits = flight.load_bytes as u128 * self.allowed().as_nanos();
            let fits = fits.checked_div(took.as_nanos()).unwrap_or(u128::MAX);
            let fits = fits.min(2 * flight.load_bytes as u128) as usize;
            if took <= self.allowed() {
                self.limit_bytes = self.limit_bytes.max(fits);
            } else if flight.load_bytes > self.floor_bytes {
                self.limit_bytes = self.floor_bytes.max(fits);
            }
        }
        // A test idles the links for a round trip, so each waits as long as the lesson is old.
        if now >= self.next_test {
            self.testing = self.allowed() > self.usual();
            self.next_test = now
                + now
                    .saturating_sub(self.learned)
                    .min(self.patience * TEST_GAP_MAX);
        }
    }

    /// A wait that sending less cannot shorten is the path's own, as when a near peer has gone. But it
    /// must last: acknowledgements queue behind their senders' values, until those are throttled too.
    /// And on an uneven disk, one quick sync says little.
    fn time_the_path(&mut self, now: Duration, took: Duration, is_least: bool) {
        self.quickest = Some(self.quickest.map_or(took, |quickest| quickest.min(took)));
        self.unqueued -= self.unqueued.saturating_sub(took) / 8;
        if took <= self.allowed() {
            self.delay.iter_mut().for_each(|delay| delay.lead -= 2);
            self.delay.take_if(|delay| delay.lead <= 0);
        } else if is_least {
            let delay = self.delay.get_or_insert(Delay {
                since: now,
                least: took,
                lead: 0,
            });
            (delay.least, delay.lead) = (delay.least.min(took), delay.lead + 1);
            if now >= delay.since + self.patience {
                (self.unqueued, self.delay) = (delay.least, None);
                (self.learned, self.next_test) = (now, now + self.patience);
            }
        }
    }

    /// A slower path gets no margin for queueing, since it may yet be no more than a peer's queue.
    fn allowed(&self) -> Duration {
        self.usual().max(self.unqueued * 3 / 2)
    }

    fn usual(&self) -> Duration {
        self.quickest.unwrap_or_default() * 3 / 2 + self.queueing_max
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MS: Duration = Duration::from_millis(1);

    /// An owner with no end of writes, behind one link.
    struct Path {
        throttle: Throttle,
        now: Duration,
        next: Round,
        link_free: Duration,
        /// The size of a client's batch, which is never split.
        batch_bytes: usize,
        /// Whether one value each second skips the delay.
        uneven: bool,
        acknowledgements: VecDeque<(Duration, Round, usize)>,
    }

    impl Path {
        fn new(delay_ms: u32) -> Self {
            let mut throttle = Throttle::new(&Tuning::default());
            throttle.proposed(Duration::ZERO, Round(0), 100);
            throttle.chosen(MS * delay_ms, Round(1));
            Self {
                throttle,
                now: MS * delay_ms,
                next: Round(1),
                link_free: Duration::ZERO,
                batch_bytes: 1,
                uneven: false,
                acknowledgements: VecDeque::new(),
            }
        }

        /// Runs for twenty seconds. Of the last ten: the share of the link used, and its longest queue.
        fn run(&mut self, bytes_per_ms: usize, delay_ms: u32) -> (f64, Duration) {
            let tuning = Tuning::default();
            let (mut carried, mut queue) = (0, Duration::ZERO);
            let mut lucky_at = 0;
            for ms in 0..20_000 {
                if ms == 10_000 {
                    (carried, queue) = (0, Duration::ZERO);
                }
                self.now += MS;
                let (now, due) = (self.now, &mut self.acknowledgements);
                while let Some((_, round, bytes)) = due.pop_front_if(|(at, ..)| *at <= now) {
                    self.throttle.chosen(now, round + 1);
                    carried += bytes;
                }
                while let Some(room) = self.throttle.room()
                    && self.throttle.flying_bytes < tuning.window_bytes / 3
                {
                    let bytes = room.clamp(self.batch_bytes, tuning.chunk_bytes);
                    self.throttle.proposed(now, self.next, bytes);
                    self.link_free = self.link_free.max(now);
                    self.link_free += MS.mul_f64(bytes as f64 / bytes_per_ms as f64);
                    let lucky = self.uneven && due.is_empty() && ms >= lucky_at;
                    if lucky {
                        lucky_at = ms + 1000;
                    }
                    let delay = if lucky { MS } else { MS * delay_ms };
                    due.push_back((self.link_free + delay, self.next, bytes));
                    self.next = self.next + 1;
                }
                queue = queue.max(self.link_free.saturating_sub(now));
            }
            (carried as f64 / (10_000 * bytes_per_ms) as f64, queue)
        }
    }

    #[test]
    fn a_link_stays_full_and_its_queue_short() {
        for bytes_per_ms in [1000, 2000, 10_000] {
            for delay_ms in [1, 30, 200] {
                let (used, queue) = Path::new(delay_ms).run(bytes_per_ms, delay_ms);
                let case = format!("{bytes_per_ms} B/ms, {delay_ms} ms: {used}, {queue:?}");
                assert!(used > 0.95 && queue < MS * (150 + delay_ms), "{case}");
            }
        }
    }

    #[test]
    fn a_path_that_has_grown_longer_or_wider_is_filled_again() {
        let mut path = Path::new(1);
        for (bytes_per_ms, delay_ms) in [(2000, 1), (2000, 300), (500_000, 1), (5000, 250)] {
            let (used, _) = path.run(bytes_per_ms, delay_ms);
            assert!(used > 0.9, "{bytes_per_ms} B/ms, {delay_ms} ms: {used}");
        }
    }

    #[test]
    fn a_longer_path_is_learned_through_large_batches_and_lucky_syncs() {
        for (batch_bytes, uneven) in [(256 << 10, false), (1, true), (256 << 10, true)] {
            let mut path = Path::new(1);
            (path.batch_bytes, path.uneven) = (batch_bytes, uneven);
            let (used, _) = path.run(10_000, 300);
            assert!(used > 0.9, "{batch_bytes} B, uneven {uneven}: {used}");
        }
    }

    #[test]
    fn a_path_that_has_recovered_loses_its_queue() {
        let mut path = Path::new(1);
        path.run(2000, 300);
        path.run(2000, 1);
        let (used, queue) = path.run(2000, 1);
        assert!(used > 0.95 && queue < MS * 150, "{used}, {queue:?}");
    }

    #[test]
    fn a_stall_under_light_load_limits_nothing() {
        let mut throttle = Path::new(1).throttle;
        let room = throttle.room();
        throttle.proposed(MS, Round(1), 100);
        throttle.chosen(MS * 2000, Round(2));
        assert_eq!(throttle.room(), room);
    }
}
