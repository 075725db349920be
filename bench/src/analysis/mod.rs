//! From counters to conclusions: where the time went, what the limit was, and how runs compare.

mod generator;
mod node;
mod stages;
mod summary;
mod verdict;

use serde::{Deserialize, Serialize};

pub use self::generator::{GeneratorReading, GeneratorReport};
pub use self::node::{NodeReport, Reading};
pub use self::stages::{STAGES, ShardReport};
pub use self::summary::{Curve, Point, Spread, curves};
pub use self::verdict::{Balance, Verdict};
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
        let shares = after.iter().map(|(thread, (ran, waited))| {
            let (ran_before, waited_before) = before.get(thread).copied().unwrap_or_default();
            Self {
                running: ran.saturating_sub(ran_before).as_secs_f64() / seconds,
                waiting: waited.saturating_sub(waited_before).as_secs_f64() / seconds,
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
    let (busy, idle) = (
        after.0.saturating_sub(before.0),
        after.1.saturating_sub(before.1),
    );
    ratio(busy as f64, busy as f64 + idle as f64)
}

/// A quotient that is zero where there is none, since JSON has no infinity.
pub fn ratio(part: f64, whole: f64) -> f64 {
    if whole > 0.0 { part / whole } else { 0.0 }
}
