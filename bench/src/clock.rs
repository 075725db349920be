//! The clocks that the standard library does not give.

use std::time::Duration;

use rustix::time::{ClockId, clock_gettime};

/// The time since some fixed moment.
pub fn monotonic() -> Duration {
    read(ClockId::Monotonic)
}

/// The processor time of all this process's threads.
pub fn process_cpu() -> Duration {
    read(ClockId::ProcessCPUTime)
}

/// Spends this much of the calling thread's processor time.
pub fn spin(cost: Duration) {
    if !cost.is_zero() {
        let until = read(ClockId::ThreadCPUTime) + cost;
        while read(ClockId::ThreadCPUTime) < until {}
    }
}

fn read(id: ClockId) -> Duration {
    Duration::try_from(clock_gettime(id)).unwrap_or_default()
}
