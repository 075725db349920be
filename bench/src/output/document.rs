//! What a report says, and in which order.

use super::{Block, Sheet, conditions, nodes, plots, words};
use crate::analysis::{Curve, Point};
use crate::load::PAUSE_MIN;
use crate::paper::{self, Ratio};
use crate::report::Report;

pub fn blocks(reports: &[Report], curves: &[Curve], ratios: &[Ratio]) -> Vec<Block> {
    let comparable = |one: &Curve, other: &Curve| {
        (one.experiment, one.size_bytes) == (other.experiment, other.size_bytes)
    };
    let mut blocks: Vec<_> = curves.chunk_by(comparable).flat_map(section).collect();
    blocks.extend(paper::ratio_blocks(ratios));
    blocks.extend(conditions::machine(reports));
    blocks
}

/// Curves that can be compared.
fn section(curves: &[Curve]) -> Vec<Block> {
    let settings = &curves[0].at_peak().run().settings;
    let calls = format!(
        "{} {}",
        words::size(settings.size_bytes),
        words::name(&settings.workload)
    );
    let title = match &settings.experiment {
        Some(experiment) => format!("Figure {experiment}: {calls}"),
        None => calls,
    };
    let mut blocks = vec![Block::Heading(title.clone()), Block::Table(loads(curves))];
    if curves.len() > 1 && curves.iter().any(|curve| curve.points.len() > 1) {
        blocks.push(Block::Table(peaks(curves)));
    }
    let per_node = curves.iter().flat_map(nodes::blocks);
    let charts = plots::charts(&title, curves).into_iter().map(Block::Chart);
    let findings = curves.iter().flat_map(findings);
    match &settings.experiment {
        Some(experiment) => {
            blocks.extend(
                paper::blocks(experiment, curves)
                    .into_iter()
                    .chain(findings),
            );
            blocks.extend(charts);
            blocks.push(Block::Details(
                "Each node, at the peak".into(),
                per_node.collect(),
            ));
        }
        None => blocks.extend(findings.chain(charts).chain(per_node)),
    }
    blocks.extend(conditions::of_section(curves));
    blocks
}

fn loads(curves: &[Curve]) -> Sheet {
    let header = [
        "system",
        "load",
        "limit",
        "ops/s",
        "lowest-highest",
        "over first",
        "MB/s",
        "p50",
        "p99",
        "p99.9",
        "verified",
    ];
    let mut sheet = Sheet::new(3, header);
    for (place, curve) in curves.iter().enumerate() {
        for point in &curve.points {
            let marks = [(curve.knee, ", knee"), (curve.peak, ", peak")].into_iter();
            let marks = marks.filter(|(load, _)| *load == point.load && curve.points.len() > 1);
            let baseline = curves[0].at(point.load).filter(|_| place > 0);
            let limit = serde_json::to_value(point.run().verdict.limit).unwrap_or_default();
            sheet.push([
                curve.label.to_owned(),
                marks.fold(point.load.to_string(), |text, (_, mark)| text + mark),
                limit.as_str().unwrap_or_default().to_owned(),
                words::whole(point.ops_per_sec.median),
                range(point),
                (baseline.and_then(|baseline| point.over(baseline)))
                    .map_or_else(String::new, words::times),
                words::three_digits(point.run().mb_per_sec),
                words::latency(point.p50_us.median),
                words::latency(point.p99_us.median),
                words::latency(point.p999_us.median),
                if point.runs.iter().all(|run| run.verified) {
                    "yes"
                } else {
                    "NO"
                }
                .to_owned(),
            ]);
        }
    }
    sheet.trimmed()
}

fn peaks(curves: &[Curve]) -> Sheet {
    let header = [
        "system",
        "knee",
        "ops/s there",
        "p50 there",
        "peak ops/s",
        "lowest-highest",
        "over first",
    ];
    let mut sheet = Sheet::new(2, header);
    for (place, curve) in curves.iter().enumerate() {
        let (knee, peak) = (
            curve.at(curve.knee).expect("the knee is a point"),
            curve.at_peak(),
        );
        sheet.push([
            curve.label.to_owned(),
            curve.knee.to_string(),
            words::whole(knee.ops_per_sec.median),
            words::latency(knee.p50_us.median),
            words::whole(peak.ops_per_sec.median),
            range(peak),
            (peak.over(curves[0].at_peak()).filter(|_| place > 0))
                .map_or_else(String::new, words::times),
        ]);
    }
    sheet.trimmed()
}

fn range(point: &Point) -> String {
    let [lowest, highest] = [point.ops_per_sec.lowest, point.ops_per_sec.highest].map(words::whole);
    match point.runs.len() {
        1 => String::new(),
        _ => format!("{lowest}-{highest}"),
    }
}

/// The verdict at a curve's peak, and whatever else happened there.
fn findings(curve: &Curve) -> Vec<Block> {
    let (point, label) = (curve.at_peak(), curve.label);
    let run = point.run();
    let mut notes = vec![("verdict", run.verdict.sentence.clone())];
    if let Some(latency) = run.delivery_latency_us {
        let [p50, p99, p999] = [latency.p50, latency.p99, latency.p999].map(words::latency);
        let text = format!("from append to subscriber, p50 {p50}, p99 {p99}, p99.9 {p999}");
        notes.push(("delivery", text));
    }
    if let Some(outage) = &run.outage {
        let each = point.runs.iter().filter_map(|run| run.outage.as_ref());
        let each: Vec<_> = each
            .map(|outage| words::latency(outage.longest_ms * 1e3))
            .collect();
        let text = format!(
            "node {} was killed after {:.1} s; the longest pause from then on was {}, and the \
             worst client had {} over {PAUSE_MIN:?}",
            outage.node,
            outage.at_seconds,
            each.join(", "),
            words::counted(run.pauses.over_100_ms as usize, "pause"),
        );
        notes.push(("outage", text));
    }
    let elections = |run: &&Report| {
        let nodes = run.per_node.iter();
        nodes
            .map(|node| {
                node.per_shard
                    .iter()
                    .map(|shard| shard.elections)
                    .fold(0, u64::saturating_add)
            })
            .max()
    };
    if let Some(count @ 1..) = point.runs.iter().filter_map(elections).max() {
        notes.push(("elections", format!("up to {count} in one measurement")));
    }
    let note = |(name, text): (&str, String)| Block::Note(name.into(), format!("{label}: {text}"));
    notes.into_iter().map(note).collect()
}
