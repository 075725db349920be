//! Which loads to measure, one after another.

use super::Load;
use crate::plan::Plan;

/// More than this in flight only lengthens a queue.
const RISING_CALLS_MAX: usize = 1 << 20;
const RISING_BYTES_MAX: usize = 64 << 20;

/// A step counts as growth if it beats every earlier one by this factor.
const GROWTH_MIN: f64 = 1.1;

/// One step without growth may be noise. It is not if this much is queued for this long.
const QUEUED_CALLS_MIN: usize = 256;
const QUEUED_P50_US_MIN: f64 = 50_000.0;

/// A step must last several times as long as its calls, or it counts one burst of answers or none.
/// So it is the last once its median is this much of its time, and mostly spent in a queue.
const P50_SHARE_MAX: f64 = 0.2;
const QUEUED_P50_GROWTH: f64 = 2.5;

#[derive(Clone, Debug)]
pub enum Ladder {
    Given(Vec<Load>),
    /// A closed loop, with `factor` times the calls in flight at each step, until throughput stops
    /// growing.
    Rising {
        first: usize,
        factor: usize,
        most: usize,
        p50_us_max: f64,
    },
}

/// What one load came to.
#[derive(Clone, Copy, Debug)]
pub struct Step {
    pub ops_per_sec: f64,
    pub p50_us: f64,
}

impl Ladder {
    pub fn only(load: Load) -> Self {
        Self::Given(vec![load])
    }

    pub fn rising(first: usize, plan: &Plan) -> Self {
        Self::rising_by(4, first, plan)
    }

    pub fn rising_by(factor: usize, first: usize, plan: &Plan) -> Self {
        // A reader that follows needs the calls in flight to be a small part of what is retained.
        let retained =
            (plan.retain_bytes).map(|bytes| plan.clients.saturating_mul((bytes / 4) as usize));
        let bytes = RISING_BYTES_MAX.min(retained.unwrap_or(usize::MAX));
        let most = RISING_CALLS_MAX.min(bytes / plan.size_bytes);
        Self::Rising {
            first,
            factor,
            most: most.min(plan.system.in_flight_max(plan)).max(first),
            p50_us_max: P50_SHARE_MAX * plan.duration.as_secs_f64().clamp(1.0, 15.0) * 1e6,
        }
    }

    /// The load after these steps, if there is to be one.
    pub fn next(&self, steps: &[Step]) -> Option<Load> {
        let (first, factor, most, p50_us_max) = match *self {
            Self::Given(ref loads) => return loads.get(steps.len()).copied(),
            Self::Rising {
                first,
                factor,
                most,
                p50_us_max,
            } => (first, factor, most, p50_us_max),
        };
        let calls_at = |step: usize| first.saturating_mul(factor.pow(step as u32)).min(most);
        let is_flat = |step: usize| {
            let mut earlier = steps[..step].iter();
            earlier.any(|other| steps[step].ops_per_sec < other.ops_per_sec * GROWTH_MIN)
        };
        if let Some(last) = steps.len().checked_sub(1) {
            let (calls, p50_us) = (calls_at(last), steps[last].p50_us);
            let is_queued = calls >= QUEUED_CALLS_MIN && p50_us >= QUEUED_P50_US_MIN;
            let has_peaked = is_flat(last) && (is_queued || is_flat(last - 1));
            let is_slow = p50_us > p50_us_max.max(QUEUED_P50_GROWTH * steps[0].p50_us);
            if has_peaked || is_slow || calls == most {
                return None;
            }
        }
        Some(Load::InFlight(calls_at(steps.len())))
    }

    /// The most calls that may be in flight, if the loop is closed.
    pub fn in_flight_max(&self) -> Option<usize> {
        let calls = |load: &Load| match *load {
            Load::InFlight(calls) => Some(calls),
            Load::Rate(_) => None,
        };
        match self {
            Self::Given(loads) => loads.iter().filter_map(calls).max(),
            Self::Rising { most, .. } => Some(*most),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::plan::tests::plan;

    /// The loads put on a system whose throughput follows from the calls in flight.
    fn climb(flags: &str, ops_per_sec: impl Fn(usize) -> f64) -> Vec<usize> {
        let (ladder, mut steps, mut loads) = (Ladder::rising(1, &plan(2, flags)), vec![], vec![]);
        while let Some(Load::InFlight(calls)) = ladder.next(&steps) {
            steps.push(Step {
                ops_per_sec: ops_per_sec(calls),
                p50_us: calls as f64 / ops_per_sec(calls) * 1e6,
            });
            loads.push(calls);
        }
        loads
    }

    #[test]
    fn it_stops_once_throughput_has() {
        let capped = |peak: f64| move |calls| peak.min(calls as f64 * 1000.0);
        assert_eq!(climb("", capped(10e3)), [1, 4, 16, 64, 256]);
        assert_eq!(climb("", capped(200e3)), [1, 4, 16, 64, 256, 1024, 4096]);
        assert_eq!(climb("--size 2MiB", capped(1e9)), [1, 4, 16, 32]);
        let crawling = |calls| 100.0 * (calls as f64).powf(0.25);
        assert_eq!(climb("--duration 1", crawling), [1, 4, 16, 64]);
    }

    #[test]
    fn one_bad_step_does_not_stop_it() {
        let noisy = |calls| {
            if calls == 16 {
                900.0
            } else {
                1e6f64.min(calls as f64 * 1e3)
            }
        };
        assert_eq!(climb("", noisy).last(), Some(&16384));
    }
}
