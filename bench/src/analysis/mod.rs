//! From counters to conclusions: where the time went, what the limit was, and how runs compare.

mod balance;
mod generator;
mod node;
mod stages;
mod summary;
mod verdict;

use serde::{Deserialize, Serialize};

pub use self::balance::Balance;
pub use self::generator::{GeneratorReading, GeneratorReport};
pub use self::node::{NodeReport, Reading};
pub use self::stages::{STAGES, ShardReport};
pub use self::summary::{Curve, Point, Spread, curves};
pub use self::verdict::Verdict;
use crate::procfs::{Threads, Ticks};

/// The parts of some time in which a thread ran, and in which it waited for a core.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct ThreadShares {
    pub running: f64,
    pub waiting: f64,
}

impl ThreadShares {
    /// Of the thread that slept least.
    fn busiest(before: &Threads, after: &Threads, seconds: f64) -> Self {
        let shares = after.iter().map(|(thread, now)| {
            let then = before.get(thread).copied().unwrap_or_default();
            Self {
                running: now.ran.saturating_sub(then.ran).as_secs_f64() / seconds,
                waiting: now.waited.saturating_sub(then.waited).as_secs_f64() / seconds,
            }
        });
        (shares.max_by(|one, other| one.awake().total_cmp(&other.awake()))).unwrap_or_default()
    }

    pub fn awake(self) -> f64 {
        self.running + self.waiting
    }
}

/// The part of a machine's processor time that was used.
fn busy_share(before: Ticks, after: Ticks) -> f64 {
    let busy = after.busy.saturating_sub(before.busy) as f64;
    let idle = after.idle.saturating_sub(before.idle) as f64;
    ratio(busy, busy + idle)
}

/// A quotient that is zero where there is none, since JSON has no infinity.
pub fn ratio(part: f64, whole: f64) -> f64 {
    if whole > 0.0 { part / whole } else { 0.0 }
}

/// The lowest and the highest.
fn range(values: &[f64]) -> (f64, f64) {
    let extreme = |pick: fn(f64, f64) -> f64| values.iter().copied().reduce(pick).unwrap_or(0.0);
    (extreme(f64::min), extreme(f64::max))
}
