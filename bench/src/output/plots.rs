//! The charts that every report has.

use super::chart::{Axis, Bar, Chart};
use super::{nodes, words};
use crate::analysis::{Curve, STAGES};
use crate::report::Report;

/// The percentile curves end here, or where the calls run out.
const NINES_MAX: f64 = 5.0;

pub fn charts(title: &str, curves: &[Curve]) -> Vec<Chart> {
    let lines = |points: fn(&Curve) -> Vec<(f64, f64)>| {
        Vec::from_iter(
            curves
                .iter()
                .map(|curve| (curve.label.to_owned(), points(curve))),
        )
    };
    let throughput = "operations a second";
    let mut charts = vec![
        Chart::lines(
            format!("{title}: latency against throughput"),
            Axis::log(throughput, words::short),
            Axis::log("median latency", words::latency),
            lines(|curve| {
                Vec::from_iter(
                    curve
                        .points
                        .iter()
                        .map(|it| (it.ops_per_sec.median, it.p50_us.median)),
                )
            }),
        ),
        Chart::lines(
            format!("{title}: percentiles at the peak"),
            Axis::log("percentile", |one_in| {
                format!("{}%", (1e7 - 1e7 / one_in).round() / 1e5)
            }),
            Axis::log("latency", words::latency),
            lines(|curve| percentiles(curve.at_peak().run())),
        ),
        Chart::lines(
            format!("{title}: throughput over time"),
            Axis::linear("seconds", words::three_digits),
            Axis::linear(throughput, words::short),
            lines(|curve| timeline(curve.at_peak().run())),
        ),
    ];
    if curves.len() > 1 {
        let peak = |curve: &Curve| Bar {
            label: curve.label.to_owned(),
            parts: vec![curve.at_peak().ops_per_sec.median],
            note: words::whole(curve.at_peak().ops_per_sec.median),
        };
        let (axis, bars) = (
            Axis::linear(throughput, words::short),
            curves.iter().map(peak).collect(),
        );
        charts.push(Chart::bars(
            format!("{title}: peak throughput"),
            axis,
            &[],
            bars,
        ));
    }
    let bars: Vec<_> = curves.iter().flat_map(stage_bars).collect();
    if !bars.is_empty() {
        let axis = Axis::linear("CPU for each operation", words::nanoseconds);
        let legend = STAGES.map(|(_, name)| name);
        charts.push(Chart::bars(
            format!("{title}: CPU by node and stage"),
            axis,
            &legend,
            bars,
        ));
    }
    charts
}

/// The latency that one call in so many exceeds.
fn percentiles(run: &Report) -> Vec<(f64, f64)> {
    let calls = run.calls();
    let nines = (calls.count() as f64).log10().min(NINES_MAX);
    let one_in = (1..=(nines * 16.0) as u32).map(|step| 10f64.powf(f64::from(step) / 16.0));
    one_in
        .map(|one_in| (one_in, calls.microseconds_at(1.0 - 1.0 / one_in)))
        .collect()
}

fn timeline(run: &Report) -> Vec<(f64, f64)> {
    let (step, counts) = (
        run.timeline.step_seconds,
        run.timeline.operations_per_step.iter(),
    );
    let point = |(place, count): (usize, &u64)| ((place as f64 + 0.5) * step, *count as f64 / step);
    counts.enumerate().map(point).collect()
}

/// Only Rota's nodes tell their stages apart.
fn stage_bars(curve: &Curve) -> Vec<Bar> {
    let run = curve.at_peak().run();
    let nodes = run
        .per_node
        .iter()
        .filter(|node| !node.per_shard.is_empty());
    let bars = nodes.map(|node| Bar {
        label: format!("{}: {}", curve.label, nodes::name(run, node)),
        parts: (0..STAGES.len())
            .map(|place| node.stage_ns_per_op(place))
            .collect(),
        note: words::nanoseconds(node.cpu_ns_per_op),
    });
    bars.collect()
}
