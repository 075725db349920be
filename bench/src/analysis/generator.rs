//! What the load itself cost.

use std::process;
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

use super::ThreadShares;
use crate::clock;
use crate::procfs::{self, Threads, Ticks};

/// What this process has used so far.
pub struct GeneratorReading {
    at: Instant,
    cpu: Duration,
    threads: Threads,
    host: Ticks,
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
        Self {
            at: Instant::now(),
            cpu: clock::process_cpu(),
            threads: procfs::threads(process::id()),
            host: procfs::host_ticks(),
        }
    }
}

impl GeneratorReport {
    pub fn between(before: &GeneratorReading, after: &GeneratorReading) -> Self {
        let seconds = (after.at - before.at).as_secs_f64();
        Self {
            used_cores: (after.cpu - before.cpu).as_secs_f64() / seconds,
            busiest_thread: ThreadShares::busiest(&before.threads, &after.threads, seconds),
            host_busy: super::busy_share(before.host, after.host),
        }
    }
}
