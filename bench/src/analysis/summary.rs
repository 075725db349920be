//! Repeats into medians, and loads into curves.

use serde::Serialize;

use super::ratio;
use crate::load::Load;
use crate::report::Report;

/// Some repeats' figures. The median of an even number is the lower of the middle two, so that it is
/// always a run's own.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub struct Spread {
    pub median: f64,
    pub lowest: f64,
    pub highest: f64,
}

impl Spread {
    pub fn of(values: impl Iterator<Item = f64>) -> Option<Self> {
        let mut values: Vec<_> = values.collect();
        values.sort_by(f64::total_cmp);
        Some(Self {
            lowest: *values.first()?,
            highest: *values.last()?,
            median: values[(values.len() - 1) / 2],
        })
    }
}

/// One system under one load.
#[derive(Debug, Serialize)]
pub struct Point<'a> {
    pub load: Load,
    pub ops_per_sec: Spread,
    pub p50_us: Spread,
    pub p99_us: Spread,
    pub p999_us: Spread,
    /// Its repeats, from the lowest throughput to the highest.
    #[serde(skip)]
    pub runs: Vec<&'a Report>,
}

impl<'a> Point<'a> {
    fn new(mut runs: Vec<&'a Report>) -> Self {
        runs.sort_by(|one, other| one.ops_per_sec.total_cmp(&other.ops_per_sec));
        let spread =
            |of: fn(&Report) -> f64| Spread::of(runs.iter().map(|run| of(run))).expect("a run");
        Self {
            load: runs[0].settings.load,
            ops_per_sec: spread(|run| run.ops_per_sec),
            p50_us: spread(|run| run.latency_us.p50),
            p99_us: spread(|run| run.latency_us.p99),
            p999_us: spread(|run| run.latency_us.p999),
            runs,
        }
    }

    /// The run that has the median throughput.
    pub fn run(&self) -> &'a Report {
        self.runs[(self.runs.len() - 1) / 2]
    }

    /// Its throughput over another's, taken within each repeat.
    pub fn over(&self, other: &Self) -> Option<Spread> {
        Spread::of(self.runs.iter().filter_map(|run| {
            let partner = other.runs.iter().find(|other| other.repeat == run.repeat)?;
            Some(ratio(run.ops_per_sec, partner.ops_per_sec))
        }))
    }
}

/// One system under each of its loads.
#[derive(Debug, Serialize)]
pub struct Curve<'a> {
    pub label: &'a str,
    pub experiment: Option<&'a str>,
    pub size_bytes: usize,
    /// The load up to the peak with the most throughput for its latency. Beyond it, latency grows
    /// the faster.
    pub knee: Load,
    /// The load with the most throughput.
    pub peak: Load,
    pub points: Vec<Point<'a>>,
}

impl<'a> Curve<'a> {
    fn new(runs: Vec<&'a Report>) -> Self {
        let settings = &runs[0].settings;
        let loads = grouped(runs, |run| run.settings.load);
        let mut points: Vec<_> = loads.into_iter().map(Point::new).collect();
        points.sort_by_key(|point| point.load);
        let best = |most: Option<Load>, merit: fn(&Point) -> f64| {
            let best = points
                .iter()
                .filter(|point| most.is_none_or(|most| point.load <= most))
                .max_by(|one, other| merit(one).total_cmp(&merit(other)));
            best.expect("a point").load
        };
        let peak = best(None, |point| point.ops_per_sec.median);
        Self {
            label: &settings.label,
            experiment: settings.experiment.as_deref(),
            size_bytes: settings.size_bytes,
            knee: best(Some(peak), |point| {
                ratio(point.ops_per_sec.median, point.p50_us.median)
            }),
            peak,
            points,
        }
    }

    pub fn at(&self, load: Load) -> Option<&Point<'a>> {
        self.points.iter().find(|point| point.load == load)
    }

    pub fn at_peak(&self) -> &Point<'a> {
        self.at(self.peak).expect("the peak is a point")
    }
}

/// The curves, with those that can be compared next to each other.
pub fn curves(reports: &[Report]) -> Vec<Curve<'_>> {
    let comparable = grouped(reports, |run| {
        (&run.settings.experiment, run.settings.size_bytes)
    });
    let series = comparable
        .into_iter()
        .flat_map(|runs| grouped(runs, |run| &run.settings.label));
    series.map(Curve::new).collect()
}

/// The runs that have each key, in order of the keys' first appearance.
fn grouped<'a, K: PartialEq>(
    runs: impl IntoIterator<Item = &'a Report>,
    key: impl Fn(&'a Report) -> K,
) -> Vec<Vec<&'a Report>> {
    let mut groups: Vec<Vec<&Report>> = Vec::new();
    for run in runs {
        match groups.iter_mut().find(|group| key(group[0]) == key(run)) {
            Some(group) => group.push(run),
            None => groups.push(vec![run]),
        }
    }
    groups
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::report::tests::report;

    #[test]
    fn knee_peak_and_ratio_go_by_the_medians() {
        let mut reports = Vec::new();
        for (label, calls, p50_us, each_repeat) in [
            ("a", 1, 1.0, [10.0, 10.0, 10.0]),
            ("a", 16, 2.0, [90.0, 500.0, 80.0]),
            ("a", 256, 30.0, [100.0, 120.0, 10.0]),
            ("a", 999, 0.1, [50.0, 50.0, 50.0]),
            ("b", 256, 30.0, [200.0, 360.0, 40.0]),
        ] {
            for (repeat, ops_per_sec) in (1..).zip(each_repeat) {
                let mut run = report("");
                (run.settings.label, run.settings.load) = (label.into(), Load::InFlight(calls));
                (run.repeat, run.ops_per_sec, run.latency_us.p50) = (repeat, ops_per_sec, p50_us);
                reports.push(run);
            }
        }
        let [a, b] = &curves(&reports)[..] else {
            panic!("two labels");
        };
        assert_eq!((a.knee, a.peak), (Load::InFlight(16), Load::InFlight(256)));
        assert_eq!(a.at_peak().run().repeat, 1);
        let Spread {
            median,
            lowest,
            highest,
        } = b.at_peak().over(a.at_peak()).unwrap();
        assert_eq!([lowest, median, highest], [2.0, 3.0, 4.0]);
    }
}
