//! An owner behind a modelled link.

use super::*;

const MS: Duration = Duration::from_millis(1);

#[derive(Clone, Copy, Debug)]
struct Link {
    bytes_per_ms: usize,
    delay_ms: u32,
    /// The time until answers are back: the peer's disk, its own queue and the way back.
    return_ms: u32,
}

fn link(bytes_per_ms: usize, delay_ms: u32) -> Link {
    Link {
        bytes_per_ms,
        delay_ms,
        return_ms: delay_ms,
    }
}

/// An owner with no end of writes, behind one link.
struct Owner {
    throttle: Throttle,
    now: Duration,
    next: Round,
    link_free: Duration,
    /// The size of a client's batch, which is never split.
    batch_bytes: usize,
    acknowledgements: VecDeque<(Duration, Round, usize)>,
    /// The heartbeats' lags on their way back, the last to arrive, and the least.
    lags: VecDeque<(Duration, Duration)>,
    lag: Duration,
    least_lag: Duration,
}

impl Owner {
    fn new() -> Self {
        Self {
            throttle: Throttle::new(&Tuning::default()),
            now: Duration::ZERO,
            next: Round(0),
            link_free: Duration::ZERO,
            batch_bytes: 1,
            acknowledgements: VecDeque::new(),
            lags: VecDeque::new(),
            lag: Duration::MAX,
            least_lag: Duration::MAX,
        }
    }

    /// Runs for thirty seconds. Of the last ten: the share of the link used, and its longest queue.
    fn run(&mut self, link: Link) -> (f64, Duration) {
        let (mut carried, mut queue) = (0, Duration::ZERO);
        for ms in 0..30_000 {
            if ms == 20_000 {
                (carried, queue) = (0, Duration::ZERO);
            }
            self.now += MS;
            self.link_free = self.link_free.max(self.now);
            if ms % 50 == 0 {
                let lag = self.link_free - self.now + MS * link.delay_ms;
                self.lags
                    .push_back((self.now + lag + MS * link.return_ms, lag));
            }
            carried += self.receive();
            self.send(link);
            queue = queue.max(self.link_free - self.now);
        }
        (carried as f64 / (10_000 * link.bytes_per_ms) as f64, queue)
    }

    fn receive(&mut self) -> usize {
        let (now, mut carried) = (self.now, 0);
        while let Some((_, lag)) = self.lags.pop_front_if(|(at, _)| *at <= now) {
            (self.lag, self.least_lag) = (lag, self.least_lag.min(lag));
        }
        let due = &mut self.acknowledgements;
        while let Some((_, round, bytes)) = due.pop_front_if(|(at, ..)| *at <= now) {
            self.throttle
                .chosen(now, round + 1, || Some(self.lag - self.least_lag));
            carried += bytes;
        }
        carried
    }

    fn send(&mut self, link: Link) {
        let tuning = Tuning::default();
        while self.throttle.opens() <= self.now
            && self.throttle.flying_bytes < tuning.window_bytes / 3
        {
            let bytes = (self.throttle.slot_bytes()).clamp(self.batch_bytes, tuning.chunk_bytes);
            self.throttle.proposed(self.now, self.next, bytes);
            self.link_free += MS.mul_f64(bytes as f64 / link.bytes_per_ms as f64);
            let back = self.link_free + MS * (link.delay_ms + link.return_ms);
            self.acknowledgements.push_back((back, self.next, bytes));
            self.next = self.next + 1;
        }
    }

    #[track_caller]
    fn assert_fills(&mut self, link: Link, queue_ms_max: u32) {
        let (used, queue) = self.run(link);
        assert!(
            used > 0.9 && queue < MS * queue_ms_max,
            "{link:?}: {used}, {queue:?}"
        );
    }
}

#[test]
fn a_link_stays_full_and_its_queue_short() {
    for bytes_per_ms in [1000, 2000, 10_000] {
        for delay_ms in [1, 15, 100] {
            Owner::new().assert_fills(link(bytes_per_ms, delay_ms), 200);
        }
    }
}

#[test]
fn slow_answers_neither_idle_the_link_nor_excuse_a_queue() {
    let mut owner = Owner::new();
    for return_ms in [1, 400, 1, 150] {
        owner.assert_fills(
            Link {
                return_ms,
                ..link(2000, 1)
            },
            250,
        );
    }
}

#[test]
fn large_batches_do_not_pass_for_a_longer_path() {
    let mut owner = Owner::new();
    owner.batch_bytes = 256 << 10;
    for _ in 0..20 {
        // Three batches.
        owner.assert_fills(
            Link {
                return_ms: 50,
                ..link(2000, 1)
            },
            400,
        );
    }
}

#[test]
fn a_path_that_has_grown_longer_or_wider_is_filled_again() {
    for batch_bytes in [1, 256 << 10] {
        for delay_ms in [30, 60, 150] {
            let mut owner = Owner::new();
            owner.batch_bytes = batch_bytes;
            owner.run(link(2000, 1));
            owner.assert_fills(link(10_000, delay_ms), 200);
            owner.assert_fills(link(500_000, 1), 200);
        }
    }
}

#[test]
fn a_path_that_has_recovered_is_not_replaced_by_a_queue_as_long() {
    let mut owner = Owner::new();
    owner.run(link(2000, 1));
    owner.run(link(2000, 300));
    // What was queued at the change passes for the path until the load eases.
    owner.assert_fills(link(2000, 1), 250);
}

#[test]
fn a_burst_leaves_at_the_pace_of_the_link() {
    let mut owner = Owner::new();
    let slow = Link {
        return_ms: 300,
        ..link(2000, 1)
    };
    owner.run(slow);
    owner.now += MS * 1000;
    owner.receive();
    owner.link_free = owner.now;
    owner.send(slow);
    let queue = owner.link_free - owner.now;
    assert!((MS..MS * 100).contains(&queue), "{queue:?}");
}

#[test]
fn a_stall_under_light_load_limits_nothing() {
    let mut throttle = Owner::new().throttle;
    throttle.proposed(MS, Round(0), 100);
    throttle.chosen(MS * 2000, Round(1), || Some(MS * 1900));
    assert_eq!(throttle.slot_bytes(), usize::MAX);
}

#[test]
fn a_fast_path_that_has_grown_longer_is_filled_again() {
    for batch_bytes in [100, 16 << 10, 64 << 10, 256 << 10] {
        for delay_ms in [110, 140] {
            let mut owner = Owner::new();
            owner.batch_bytes = batch_bytes;
            owner.run(link(125_000, 40));
            let (used, _) = owner.run(link(125_000, delay_ms));
            // The window, and not the link, is the limit here.
            let window_bytes = Tuning::default().window_bytes / 3;
            let possible = window_bytes as f64 / f64::from(2 * delay_ms * 125_000);
            assert!(
                used > 0.9 * possible,
                "{batch_bytes} B, {delay_ms} ms: {used} of {possible}"
            );
        }
    }
}

#[test]
fn a_late_heartbeat_under_light_load_costs_none_of_the_limit() {
    let mut owner = Owner::new();
    owner.run(link(10_000, 50));
    let (mut now, mut round, mut throttle) = (owner.now + MS * 1000, owner.next, owner.throttle);
    throttle.chosen(now, round, || None);
    let slot_bytes = throttle.slot_bytes();
    for _ in 0..30 {
        throttle.proposed(now, round, 100);
        (now, round) = (now + MS * 100, round + 1);
        throttle.chosen(now, round, || Some(MS * 30));
    }
    assert_eq!(throttle.slot_bytes(), slot_bytes);
}
