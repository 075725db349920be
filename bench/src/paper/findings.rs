//! What was measured, beside what the paper reports.

use serde::Serialize;

use super::{MENCIUS, QUORUM_LEASES, RAFT_STAR, SINGLE_LEADER};
use crate::analysis::{Curve, Point, Spread};
use crate::load::{Kind, Load};
use crate::output::chart::{Axis, Bar, Chart};
use crate::output::{Block, Sheet, words};

/// An experiment, the line that gains, its baseline, and the gain that the paper reports.
const RATIOS: [(&str, &str, &str, f64); 4] = [
    ("10a", MENCIUS, SINGLE_LEADER, 1.34),
    ("10b", MENCIUS, SINGLE_LEADER, 1.7),
    ("9c, 90% reads", QUORUM_LEASES, RAFT_STAR, 1.6),
    ("9c, 99% reads", QUORUM_LEASES, RAFT_STAR, 1.9),
];

/// One of the paper's four ratios of peak throughput.
#[derive(Debug, Serialize)]
pub struct Ratio {
    figure: &'static str,
    of: &'static str,
    over: &'static str,
    paper: f64,
    rota: Spread,
    /// The same at the lightest load, where latency decides.
    rota_at_lightest_load: Option<RatioAtLoad>,
    explanation: String,
}

#[derive(Clone, Copy, Debug, Serialize)]
struct RatioAtLoad {
    load: Load,
    ratio: Spread,
}

pub(super) fn has_ratio(experiment: &str, label: &str) -> bool {
    (RATIOS.iter())
        .any(|&(figure, of, over, _)| figure == experiment && [of, over].contains(&label))
}

pub fn ratios(curves: &[Curve]) -> Vec<Ratio> {
    let ratio = |(figure, of, over, paper)| {
        let find =
            |label| (curves.iter()).find(|it| it.experiment == Some(figure) && it.label == label);
        let (gainer, baseline) = (find(of)?, find(over)?);
        let lightest = &gainer.points[0];
        Some(Ratio {
            figure,
            of,
            over,
            paper,
            rota: gainer.at_peak().over(baseline.at_peak())?,
            rota_at_lightest_load: (baseline.at(lightest.load)).and_then(|other| {
                Some(RatioAtLoad {
                    load: lightest.load,
                    ratio: lightest.over(other)?,
                })
            }),
            explanation: format!(
                "{} {}",
                cost(over, baseline.at_peak()),
                cost(of, gainer.at_peak())
            ),
        })
    };
    RATIOS.into_iter().filter_map(ratio).collect()
}

/// What an operation costs the busiest node, and what limited the run.
fn cost(label: &str, point: &Point) -> String {
    let run = point.run();
    let cpu_ns = (run.per_node.iter()).fold(0.0, |most, node| node.cpu_ns_per_op.max(most));
    let sent = run
        .per_node
        .iter()
        .filter_map(|node| node.sent_bytes_per_sec());
    format!(
        "Under {label} an operation costs the busiest node {} of CPU and {} sent: {}.",
        words::nanoseconds(cpu_ns),
        words::bytes(sent.fold(0.0, f64::max) / run.ops_per_sec),
        run.verdict.sentence
    )
}

pub fn ratio_blocks(ratios: &[Ratio]) -> Vec<Block> {
    if ratios.is_empty() {
        return Vec::new();
    }
    let mut sheet = Sheet::new(
        2,
        [
            "figure",
            "peak throughput of",
            "paper",
            "Rota",
            "Rota, lightest load",
        ],
    );
    for ratio in ratios {
        let lightest = ratio.rota_at_lightest_load;
        sheet.push([
            ratio.figure.to_owned(),
            format!("{} over {}", ratio.of, ratio.over),
            format!("{}x", ratio.paper),
            words::times(ratio.rota),
            lightest.map_or_else(String::new, |it| {
                format!("{}, {}", words::times(it.ratio), it.load)
            }),
        ]);
    }
    let notes = ratios
        .iter()
        .map(|it| Block::Note(it.figure.into(), it.explanation.clone()));
    let head = [
        Block::Heading("Beside the paper".into()),
        Block::Table(sheet),
    ];
    head.into_iter().chain(notes).collect()
}

/// One experiment's own charts and tables, and what the paper found in it.
pub fn blocks(experiment: &str, curves: &[Curve]) -> Vec<Block> {
    let (mut blocks, found) = match experiment.split(',').next().unwrap_or_default() {
        "9a and 9b" => (
            [
                latencies("9a", Kind::Read, curves),
                latencies("9b", Kind::Write, curves),
            ]
            .concat(),
            "Under PQL 90% of reads take 1 ms, and 1% of the followers' about 137 ms. Under LL \
             only the leader's are fast, at 1.6 ms. Raft and Raft* take a round trip. PQL's writes \
             are a little slower than the others'.",
        ),
        "9c" => (
            Vec::new(),
            "Raft, Raft* and LL peak alike, at the leader's CPU. PQL has 1.6 times their \
             throughput at 90% reads, and 1.9 times at 99%.",
        ),
        "9d" => (Vec::new(), "PQL's gain grows as the conflict rate falls."),
        "10a" => (
            vec![by_users(experiment, curves)],
            "Mencius peaks at 55,000 operations a second, and the others at 41,000, at the \
             leader's CPU.",
        ),
        "10b" => (
            vec![by_users(experiment, curves)],
            "Mencius has 70% more throughput than Raft-Oregon, which fills its leader's link. \
             Raft-Oregon has 30% more than Raft-Seoul, whose link is slower; \
             here all links are alike.",
        ),
        "10c" | "10d" => (
            latencies(experiment, Kind::Write, curves),
            "Raft-Oregon is fastest, with 79 ms at its leader. Mencius waits for Seoul, and its \
             90th percentile is much higher at 100% conflicts than at 0%.",
        ),
        _ => return Vec::new(),
    };
    blocks.push(Block::Note("the paper".into(), found.into()));
    blocks
}

fn by_users(figure: &str, curves: &[Curve]) -> Block {
    let line = |curve: &Curve| {
        let point = |point: &Point| match point.load {
            Load::InFlight(calls) => Some((calls as f64, point.ops_per_sec.median)),
            Load::Rate(_) => None,
        };
        (
            curve.label.to_owned(),
            curve.points.iter().filter_map(point).collect(),
        )
    };
    Block::Chart(Chart::lines(
        format!("Figure {figure}: throughput against users"),
        Axis::log("users, each with one call in flight", words::short),
        Axis::linear("operations a second", words::short),
        curves.iter().map(line).collect(),
    ))
}

/// In node 1's region, which has the leader if there is one, and in all the others.
fn latencies(figure: &str, kind: Kind, curves: &[Curve]) -> Vec<Block> {
    let calls = if kind == Kind::Read {
        "reads"
    } else {
        "writes"
    };
    let mut sheet = Sheet::new(
        2,
        [
            &format!("{figure}: {calls}"),
            "clients in",
            "p50",
            "p90",
            "p99",
        ],
    );
    let mut bars = Vec::new();
    for curve in curves {
        let point = curve.at_peak();
        let first = point
            .run()
            .settings
            .shape
            .0
            .first()
            .and_then(|node| node.region.as_deref());
        for (at_first, place) in [(true, first.unwrap_or_default()), (false, "the others")] {
            let wanted = |its_kind, node| its_kind == kind && (node == 1) == at_first;
            let runs: Vec<_> = point
                .runs
                .iter()
                .map(|run| run.latencies_where(wanted))
                .collect();
            let [p50, p90, p99] = [0.5, 0.9, 0.99].map(|quantile| {
                let repeats = Spread::of(runs.iter().map(|run| run.microseconds_at(quantile)));
                repeats.map_or(0.0, |spread| spread.median)
            });
            let [median, most, tail] = [p50, p90, p99].map(words::latency);
            bars.push(Bar {
                label: format!("{}, {place}", curve.label),
                parts: vec![p50, p90 - p50, p99 - p90],
                note: median.clone(),
            });
            sheet.push([curve.label.to_owned(), place.to_owned(), median, most, tail]);
        }
    }
    let title = format!("Figure {figure}: latency of {calls}");
    let axis = Axis::linear("latency; the figure is the median", words::latency);
    vec![
        Block::Table(sheet),
        Block::Chart(Chart::bars(
            title,
            axis,
            &["to p50", "to p90", "to p99"],
            bars,
        )),
    ]
}

#[cfg(test)]
mod tests {
    use clap::Parser;

    use super::*;
    use crate::args::Args;
    use crate::machine::Machine;
    use crate::report::tests::report;
    use crate::{analysis, suite};

    #[test]
    fn the_runs_of_ratios_only_give_all_four_from_their_peaks() {
        let args = Args::try_parse_from(["rota-bench", "paper", "--ratios-only"]);
        let series = suite::series(&args.unwrap(), &Machine::inspect(None).unwrap()).unwrap();
        assert_eq!(series.len(), 2 * RATIOS.len());
        let mut reports = Vec::new();
        for (place, series) in (1..).zip(series) {
            assert_eq!((series.plan.shards, series.plan.writers.len()), (1, 5));
            for (calls, ops_per_sec) in [(10, 1.0), (40, f64::from(place))] {
                let mut run = report("");
                (run.settings.load, run.ops_per_sec) = (Load::InFlight(calls), ops_per_sec);
                run.settings.label = series.label.clone();
                run.settings.experiment = series.experiment.clone();
                reports.push(run);
            }
        }
        let ratios = ratios(&analysis::curves(&reports));
        let found: Vec<_> = ratios.iter().map(|it| (it.paper, it.rota.median)).collect();
        assert_eq!(
            found,
            [(1.34, 1.2), (1.7, 8.0 / 7.0), (1.6, 2.0), (1.9, 4.0 / 3.0)]
        );
        assert!(
            ratios
                .iter()
                .all(|it| it.rota_at_lightest_load.unwrap().ratio.median == 1.0)
        );
    }
}
