//! What the load itself cost.

use std::collections::BTreeMap;
use std::process;
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

use super::{ThreadShares, ratio};
use crate::clock;
use crate::procfs::{self, Threads, Ticks};

/// A thread that sleeps less often than this does not wait for work.
const SLEEPS_PER_SECOND_MAX: f64 = 10.0;

/// What this process has used so far.
pub struct GeneratorReading {
    at: Instant,
    cpu: Duration,
    threads: Threads,
    sleeps: BTreeMap<u32, u64>,
    host: Ticks,
    stolen_ticks: u64,
}

/// What the generators and their clients used during a measurement.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct GeneratorReport {
    pub used_cores: f64,
    pub busiest_thread: ThreadShares,
    /// How busy all the cores of its machine were.
    pub host_busy: f64,
}

impl GeneratorReading {
    pub fn now() -> Self {
        let threads = procfs::threads(process::id());
        Self {
            at: Instant::now(),
            cpu: clock::process_cpu(),
            sleeps: procfs::sleeps(&threads),
            threads,
            host: procfs::host_ticks(),
            stolen_ticks: procfs::stolen_ticks(),
        }
    }

    /// The kernel counts stolen time as neither running nor waiting, which would pass for sleep. So a
    /// thread that does not sleep is taken to have waited for its share of it.
    fn threads_since(&self, before: &Self) -> Threads {
        let seconds = (self.at - before.at).as_secs_f64();
        let stolen = self.stolen_ticks.saturating_sub(before.stolen_ticks) as f64;
        let used = self.host.busy.saturating_sub(before.host.busy) as f64 - stolen;
        let mut threads = self.threads.clone();
        for (thread, times) in &mut threads {
            let [then, now] = [before, self].map(|it| it.sleeps.get(thread).copied().unwrap_or(0));
            if (now.saturating_sub(then) as f64) < SLEEPS_PER_SECOND_MAX * seconds {
                let earlier = before.threads.get(thread).copied().unwrap_or_default();
                times.waited += times
                    .ran
                    .saturating_sub(earlier.ran)
                    .mul_f64(ratio(stolen, used));
            }
        }
        threads
    }
}

impl GeneratorReport {
    pub fn between(before: &GeneratorReading, after: &GeneratorReading) -> Self {
        let seconds = (after.at - before.at).as_secs_f64();
        Self {
            used_cores: (after.cpu - before.cpu).as_secs_f64() / seconds,
            busiest_thread: ThreadShares::busiest(
                &before.threads,
                &after.threads_since(before),
                seconds,
            ),
            host_busy: super::busy_share(before.host, after.host),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::procfs::ThreadTimes;

    #[test]
    fn stolen_time_is_not_taken_for_sleep() {
        let start = Instant::now();
        let reading = |seconds: u64, sleeps| {
            let ran = Duration::from_millis(750 * seconds);
            GeneratorReading {
                at: start + Duration::from_secs(seconds),
                cpu: ran,
                threads: [(
                    1,
                    ThreadTimes {
                        ran,
                        waited: Duration::ZERO,
                    },
                )]
                .into(),
                sleeps: [(1, sleeps)].into(),
                host: Ticks {
                    busy: 100 * seconds,
                    idle: 100 * seconds,
                },
                stolen_ticks: 25 * seconds,
            }
        };
        let awake_percent = |sleeps| {
            let report = GeneratorReport::between(&reading(0, 0), &reading(1, sleeps));
            (report.busiest_thread.awake() * 100.0).round()
        };
        assert_eq!([2, 5000].map(awake_percent), [100.0, 75.0]);
    }
}
