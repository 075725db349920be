//! What a generator measures: throughput, latency and pauses. It reads no clock.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use super::{Answered, Kind};
use crate::control::Window;
use crate::latency::Latencies;

/// A client that has calls unanswered, and gets no answer for longer than this, has paused.
pub const PAUSE_MIN: Duration = Duration::from_millis(100);

/// The figures of some clients.
#[derive(Debug)]
pub struct Tally {
    /// Calls answered in the window, and how many of them were writes.
    pub operations: u64,
    pub writes: u64,
    /// Calls that were due in the window and never made, since too many were unanswered.
    pub unsent: u64,
    /// For each call that was due in the window, however late it was answered: by its client's node.
    pub latencies: BTreeMap<(Kind, u16), Latencies>,
    /// The same, by the interval in which it was due.
    pub intervals: BTreeMap<(u32, Kind), Latencies>,
    pub interval: Duration,
    /// The calls answered in each step of the window.
    pub timeline: Vec<u64>,
    pub step: Duration,
    /// The longest that any one client waited for an answer, and the longest since a node was killed.
    pub longest_gap: Duration,
    pub outage: Duration,
    /// How often each client paused.
    pauses: BTreeMap<usize, u64>,
}

impl Tally {
    /// A tally for a window of about this length.
    pub fn new(duration: Duration) -> Self {
        Self {
            operations: 0,
            writes: 0,
            unsent: 0,
            latencies: BTreeMap::new(),
            intervals: BTreeMap::new(),
            interval: (duration / 60).max(Duration::from_secs(1)),
            timeline: Vec::new(),
            step: (duration / 200).max(Duration::from_millis(50)),
            longest_gap: Duration::ZERO,
            outage: Duration::ZERO,
            pauses: BTreeMap::new(),
        }
    }

    /// Notes an answer to a client of `node`, and says how many calls it timed.
    pub fn answered(&mut self, now: Instant, window: Window, node: u16, answered: Answered) -> u64 {
        let count = answered.count as u64;
        if let Some(since) = window
            .place_of(now)
            .filter(|_| answered.kind != Kind::Delivery)
        {
            self.operations += count;
            self.writes += if answered.kind == Kind::Write {
                count
            } else {
                0
            };
            *self.step_mut(since.div_duration_f64(self.step) as usize) += count;
        }
        self.time(now, window, node, answered)
    }

    /// Notes calls that were never made. Each has waited until the window's end at least.
    pub fn abandoned(&mut self, end: Instant, window: Window, node: u16, calls: Answered) {
        self.unsent += self.time(end, window, node, calls);
    }

    /// Notes that a client got an answer after none since `since`.
    pub fn waited(&mut self, client: usize, since: Instant, now: Instant, window: Window) {
        // A gap counts if it ends after the warm-up, even one that began during it.
        if window.opened.is_some_and(|opened| opened <= now) {
            let gap = now - since;
            self.longest_gap = self.longest_gap.max(gap);
            if window.killed.is_some_and(|killed| killed <= now) {
                self.outage = self.outage.max(gap);
            }
            if gap > PAUSE_MIN {
                *self.pauses.entry(client).or_default() += 1;
            }
        }
    }

    /// The pauses of the client that had most.
    pub fn most_pauses(&self) -> u64 {
        self.pauses.values().copied().max().unwrap_or(0)
    }

    pub fn merge(&mut self, other: Self) {
        self.operations += other.operations;
        self.writes += other.writes;
        self.unsent += other.unsent;
        for (key, latencies) in &other.latencies {
            self.latencies.entry(*key).or_default().add(latencies);
        }
        for (key, latencies) in &other.intervals {
            self.intervals.entry(*key).or_default().add(latencies);
        }
        for (step, count) in other.timeline.into_iter().enumerate() {
            *self.step_mut(step) += count;
        }
        self.longest_gap = self.longest_gap.max(other.longest_gap);
        self.outage = self.outage.max(other.outage);
        self.pauses.extend(other.pauses);
    }

    fn step_mut(&mut self, step: usize) -> &mut u64 {
        self.timeline.resize(self.timeline.len().max(step + 1), 0);
        &mut self.timeline[step]
    }

    fn time(&mut self, now: Instant, window: Window, node: u16, answered: Answered) -> u64 {
        let Answered { kind, due, count } = answered;
        let Some(since) = window.place_of(due) else {
            return 0;
        };
        let interval = since.div_duration_f64(self.interval) as u32;
        let by_node = self.latencies.entry((kind, node)).or_default();
        let by_interval = self.intervals.entry((interval, kind)).or_default();
        for latencies in [by_node, by_interval] {
            latencies.record(now - due, count as u64);
        }
        count as u64
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A clock, and a window from 1 s to 2 s on it with a kill halfway.
    fn setting() -> (impl Fn(u64) -> Instant, Window, Tally) {
        let start = Instant::now();
        let at = move |ms| start + Duration::from_millis(ms);
        let window = Window {
            opened: Some(at(1000)),
            killed: Some(at(1500)),
            closed: Some(at(2000)),
        };
        (at, window, Tally::new(Duration::from_secs(1)))
    }

    #[test]
    fn throughput_goes_by_the_answer_and_latency_by_the_call() {
        let (at, window, mut tally) = setting();
        let mut answer = |kind, due, now, count| {
            let due = at(due);
            tally.answered(at(now), window, 1, Answered { kind, due, count })
        };
        assert_eq!(answer(Kind::Write, 0, 900, 1), 0);
        assert_eq!(answer(Kind::Write, 900, 1010, 2), 0);
        assert_eq!(answer(Kind::Read, 1100, 1120, 4), 4);
        assert_eq!(answer(Kind::Write, 1900, 2400, 8), 8);
        assert_eq!(answer(Kind::Delivery, 1100, 1130, 16), 16);

        assert_eq!((tally.operations, tally.writes), (6, 2));
        assert_eq!(tally.timeline, [2, 0, 4]);
        let timed = |it: &Latencies| (it.count(), (it.percentiles().p50 / 1e3).round());
        let timed: Vec<_> = tally.latencies.values().map(timed).collect();
        assert_eq!(timed, [(8, 500.0), (4, 20.0), (16, 30.0)]);
    }

    #[test]
    fn pauses_are_those_of_the_worst_client_and_the_outage_follows_the_kill() {
        let (at, window, mut tally) = setting();
        for (client, since, now) in [
            (0, 0, 900),
            (0, 900, 1300),
            (0, 1300, 1600),
            (1, 1450, 1700),
        ] {
            tally.waited(client, at(since), at(now), window);
        }
        let gaps = [tally.longest_gap, tally.outage].map(|gap| gap.as_millis());
        assert_eq!((gaps, tally.most_pauses()), ([400, 300], 2));
    }
}
