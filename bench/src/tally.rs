//! What a generator measures: throughput, latency and pauses. It reads no clock of its own.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use hdrhistogram::Histogram;

use crate::control::Phase;

/// A client that waits longer than this between two acknowledgements has paused.
pub const PAUSE_MIN: Duration = Duration::from_millis(100);

const LATENCY_MAX: Duration = Duration::from_secs(3600);

/// The figures of some clients.
#[derive(Debug)]
pub struct Tally {
    /// Calls acknowledged while measuring.
    pub operations: u64,
    /// The latency of each call made while measuring, however late it was acknowledged.
    pub latency_ns: Histogram<u64>,
    /// The longest that any one client waited between two acknowledgements.
    pub longest_gap: Duration,
    /// The most pauses that any one client had.
    pub pauses: u64,
}

impl Tally {
    pub fn new() -> Self {
        let latency_ns = Histogram::new_with_max(LATENCY_MAX.as_nanos() as u64, 3);
        Self {
            operations: 0,
            latency_ns: latency_ns.expect("the bounds are valid"),
            longest_gap: Duration::ZERO,
            pauses: 0,
        }
    }

    pub fn merge(&mut self, other: &Self) {
        self.operations += other.operations;
        self.latency_ns += &other.latency_ns;
        self.longest_gap = self.longest_gap.max(other.longest_gap);
        self.pauses = self.pauses.max(other.pauses);
    }
}

/// Times one client's calls, which are acknowledged in order.
///
/// Reading the clock costs about as much as a small call, so one reading serves a burst of calls
/// that follow it, and one a run of acknowledgements that precede it. Both can only add latency.
#[derive(Debug, Default)]
pub struct Stopwatch {
    bursts: VecDeque<Burst>,
    last_acknowledged: Option<Instant>,
    pauses: u64,
}

#[derive(Debug)]
struct Burst {
    began: Instant,
    phase: Phase,
    unanswered: usize,
}

impl Stopwatch {
    /// Notes that `count` calls are about to be made.
    pub fn calling(&mut self, now: Instant, phase: Phase, count: usize) {
        self.bursts.push_back(Burst {
            began: now,
            phase,
            unanswered: count,
        });
    }

    /// Notes that the oldest `count` calls have been acknowledged, and returns how many were timed.
    pub fn answered(&mut self, now: Instant, phase: Phase, count: usize, tally: &mut Tally) -> u64 {
        if phase == Phase::Measure {
            tally.operations += count as u64;
        }
        // A gap counts if it ends after the warm-up, even one that began during it.
        let previous = self.last_acknowledged.replace(now);
        if let Some(previous) = previous.filter(|_| phase != Phase::WarmUp) {
            self.pauses += u64::from(now - previous > PAUSE_MIN);
            tally.pauses = tally.pauses.max(self.pauses);
            tally.longest_gap = tally.longest_gap.max(now - previous);
        }

        let (mut left, mut timed) = (count, 0);
        while left > 0 {
            let burst = self.bursts.front_mut().expect("only calls are answered");
            let taken = left.min(burst.unanswered);
            if burst.phase == Phase::Measure {
                let latency_ns = (now - burst.began).as_nanos() as u64;
                tally
                    .latency_ns
                    .saturating_record_n(latency_ns, taken as u64);
                timed += taken as u64;
            }
            left -= taken;
            burst.unanswered -= taken;
            if burst.unanswered == 0 {
                self.bursts.pop_front();
            }
        }
        timed
    }
}

#[cfg(test)]
mod tests {
    use super::Phase::{Finish, Measure, WarmUp};
    use super::*;

    fn clock() -> impl Fn(u64) -> Instant {
        let start = Instant::now();
        move |ms| start + Duration::from_millis(ms)
    }

    #[test]
    fn each_call_is_timed_from_its_own_burst_and_the_warm_up_is_left_out() {
        let (at, mut watch, mut tally) = (clock(), Stopwatch::default(), Tally::new());
        watch.calling(at(0), WarmUp, 4);
        assert_eq!(watch.answered(at(1), WarmUp, 3, &mut tally), 0);
        watch.calling(at(10), Measure, 2);
        watch.calling(at(15), Measure, 3);
        assert_eq!(watch.answered(at(20), Measure, 4, &mut tally), 3);
        assert_eq!(watch.answered(at(95), Finish, 2, &mut tally), 2);

        assert_eq!(tally.operations, 4);
        let recorded = tally.latency_ns.iter_recorded();
        let latencies_ms: Vec<_> = recorded
            .map(|step| (step.value_iterated_to() / 1_000_000, step.count_at_value()))
            .collect();
        assert_eq!(latencies_ms, [(5, 1), (10, 2), (80, 2)]);
    }

    #[test]
    fn pauses_are_those_of_the_worst_client() {
        let client = |answers: &[(u64, Phase)]| {
            let (at, mut watch, mut tally) = (clock(), Stopwatch::default(), Tally::new());
            watch.calling(at(0), WarmUp, answers.len());
            for &(ms, phase) in answers {
                watch.answered(at(ms), phase, 1, &mut tally);
            }
            tally
        };
        let mut tally = client(&[(1, WarmUp), (900, WarmUp), (1000, Measure), (1400, Finish)]);
        assert_eq!((tally.longest_gap.as_millis(), tally.pauses), (400, 1));
        tally.merge(&client(&[(1, WarmUp), (150, Measure), (300, Measure)]));
        assert_eq!((tally.longest_gap.as_millis(), tally.pauses), (400, 2));
    }
}
