//! When the calls of a fixed rate are due. It reads no clock.

use std::time::{Duration, Instant};

/// Calls that are due within this time share the first one's stamp, which can only add latency.
const GRAIN: Duration = Duration::from_micros(20);

#[derive(Debug)]
pub struct Schedule {
    start: Instant,
    per_sec: f64,
    taken: u64,
}

impl Schedule {
    pub fn new(start: Instant, per_sec: f64) -> Self {
        Self {
            start,
            per_sec,
            taken: 0,
        }
    }

    pub fn next_due(&self) -> Instant {
        self.start + Duration::from_secs_f64(self.taken as f64 / self.per_sec)
    }

    /// Takes up to `most` of the calls that are due by `now`, however late they are.
    pub fn take(&mut self, now: Instant, most: usize) -> Option<(Instant, usize)> {
        let together = (GRAIN.as_secs_f64() * self.per_sec) as usize;
        self.take_any(now, most.min(together.max(1)))
    }

    /// Gives up every call that is due by `end`, in a bounded number of parts.
    pub fn abandon(&mut self, end: Instant) -> impl Iterator<Item = (Instant, usize)> {
        let part = self.overdue(end).div_ceil(1000);
        std::iter::from_fn(move || self.take_any(end, part))
    }

    fn take_any(&mut self, now: Instant, most: usize) -> Option<(Instant, usize)> {
        let (due, count) = (self.next_due(), most.min(self.overdue(now)));
        self.taken += count as u64;
        (count > 0).then_some((due, count))
    }

    fn overdue(&self, now: Instant) -> usize {
        let Some(elapsed) = now.checked_duration_since(self.start) else {
            return 0;
        };
        let due = (elapsed.as_secs_f64() * self.per_sec) as u64 + 1;
        due.saturating_sub(self.taken) as usize
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn calls_that_are_made_late_keep_the_times_at_which_they_were_due() {
        let start = Instant::now();
        let at = |ms| start + Duration::from_millis(ms);
        let mut schedule = Schedule::new(start, 4.0);
        let taken: Vec<_> = std::iter::from_fn(|| schedule.take(at(600), 100)).collect();
        assert_eq!(taken, [(at(0), 1), (at(250), 1), (at(500), 1)]);
        assert_eq!(schedule.next_due(), at(750));
        let abandoned: Vec<_> = schedule.abandon(at(1_000_100)).collect();
        assert_eq!(abandoned[..2], [(at(750), 4), (at(1750), 4)]);
        assert_eq!(abandoned.iter().map(|part| part.1).sum::<usize>(), 3998);
    }
}
