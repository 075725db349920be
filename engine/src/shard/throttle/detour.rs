//! Telling a path that has grown longer from a queue.

use std::time::Duration;

/// A wait that lasts, and that sending less cannot shorten, is the path's own until a shorter one is seen.
#[derive(Debug)]
pub(super) struct Detour {
    tolerance: Duration,
    patience: Duration,
    length: Duration,
    /// Since when even the least load has waited too long, and the shortest of those waits.
    suspected: Option<(Duration, Duration)>,
}

impl Detour {
    pub fn new(tolerance: Duration, patience: Duration) -> Self {
        Self {
            tolerance,
            patience,
            length: Duration::ZERO,
            suspected: None,
        }
    }

    /// The part of `wait` that is a queue.
    pub fn deduct(&mut self, now: Duration, wait: Duration, under_least_load: bool) -> Duration {
        self.length = self.length.min(wait);
        if under_least_load && wait - self.length > self.tolerance {
            let (since, shortest) = self.suspected.get_or_insert((now, wait));
            *shortest = wait.min(*shortest);
            if now >= *since + self.patience {
                (self.length, self.suspected) = (*shortest, None);
            }
        } else {
            self.suspected = None;
        }
        wait - self.length
    }
}
