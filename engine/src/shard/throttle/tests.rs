//! An owner behind a modelled link.

use super::*;

const MS: Duration = Duration::from_millis(1);

/// An owner with no end of writes, behind one link.
struct Owner {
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

impl Owner {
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
            let (used, queue) = Owner::new(delay_ms).run(bytes_per_ms, delay_ms);
            let case = format!("{bytes_per_ms} B/ms, {delay_ms} ms: {used}, {queue:?}");
            assert!(used > 0.95 && queue < MS * (150 + delay_ms), "{case}");
        }
    }
}

#[test]
fn a_path_that_has_grown_longer_or_wider_is_filled_again() {
    let mut owner = Owner::new(1);
    for (bytes_per_ms, delay_ms) in [(2000, 1), (2000, 300), (500_000, 1), (5000, 250)] {
        let (used, _) = owner.run(bytes_per_ms, delay_ms);
        assert!(used > 0.9, "{bytes_per_ms} B/ms, {delay_ms} ms: {used}");
    }
}

#[test]
fn a_longer_path_is_learned_through_large_batches_and_lucky_syncs() {
    for (batch_bytes, uneven) in [(256 << 10, false), (1, true), (256 << 10, true)] {
        let mut owner = Owner::new(1);
        (owner.batch_bytes, owner.uneven) = (batch_bytes, uneven);
        let (used, _) = owner.run(10_000, 300);
        assert!(used > 0.9, "{batch_bytes} B, uneven {uneven}: {used}");
    }
}

#[test]
fn a_path_that_has_recovered_loses_its_queue() {
    let mut owner = Owner::new(1);
    owner.run(2000, 300);
    owner.run(2000, 1);
    let (used, queue) = owner.run(2000, 1);
    assert!(used > 0.95 && queue < MS * 150, "{used}, {queue:?}");
}

#[test]
fn a_stall_under_light_load_limits_nothing() {
    let mut throttle = Owner::new(1).throttle;
    let room = throttle.room();
    throttle.proposed(MS, Round(1), 100);
    throttle.chosen(MS * 2000, Round(2));
    assert_eq!(throttle.room(), room);
}
