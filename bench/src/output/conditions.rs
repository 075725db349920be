//! What a reader needs in order to repeat a run, and the reasons not to take it at face value.

use super::{Block, words};
use crate::analysis::Curve;
use crate::args::WorkloadKind;
use crate::load::Load;
use crate::report::Report;
use crate::shape::NodeShape;
use crate::system::SystemKind;

pub fn warnings(reports: &[Report]) -> Vec<String> {
    let mut warnings = Vec::new();
    for report in reports {
        let (machine, is_local) = (&report.machine, report.settings.cluster.is_none());
        let title = format!(
            "{}, {}",
            report.settings.label,
            words::size(report.settings.size_bytes)
        );
        if machine.debug_build {
            warnings.push("this is a debug build; measure with `cargo run --release`".to_owned());
        }
        if machine.data_in_memory && is_local {
            let dir = &machine.data_dir;
            warnings.push(format!(
                "{dir:?} is in memory, so no write was durable; name a disk with --data-dir"
            ));
        }
        if report.ended_early {
            let space = match is_local {
                true => format!("the free space of {:?}", machine.data_dir),
                false => "what a run may add to a cluster's disks without --retain".to_owned(),
            };
            warnings.push(format!(
                "{title} ended after {:.1} s to stay within {space}",
                report.duration_seconds
            ));
        }
        if report.latency_us.p50 / 1e6 > report.duration_seconds / 2.0 {
            warnings.push(format!(
                "{title}, with {}: a call takes over half of the measured time, so the throughput \
                 is rough; raise --duration",
                report.settings.load
            ));
        }
        // By Little's law.
        let in_flight = report.ops_per_sec * report.calls().histogram().mean() / 1e9;
        if let Load::InFlight(calls @ 2..) = report.settings.load
            && in_flight < calls as f64 / 4.0
        {
            warnings.push(format!(
                "{title}: the generator could not keep {}",
                report.settings.load
            ));
        }
        if report.unsent > 0 {
            warnings.push(format!(
                "{title} fell behind its rate: {} calls were never made, and its latencies are \
                 lower bounds",
                words::whole(report.unsent as f64)
            ));
        }
    }
    distinct(warnings)
}

/// A line for each way in which the curves were set up.
pub fn of_section(curves: &[Curve]) -> Vec<Block> {
    let mut blocks = Vec::new();
    type Describe = fn(&Curve) -> String;
    let parts: [(&str, Describe); _] = [
        ("settings", settings),
        ("shaping", shaping),
        ("placement", |curve| {
            curve.at_peak().run().settings.placement.to_string()
        }),
    ];
    for (name, describe) in parts {
        let ways = distinct(curves.iter().map(describe).collect());
        for way in ways.iter().filter(|way| !way.is_empty()) {
            let labels = curves.iter().filter(|curve| describe(curve) == *way);
            let labels: Vec<_> = labels.map(|curve| curve.label).collect();
            let text = match ways.len() {
                1 => way.clone(),
                _ => format!("{}: {way}", labels.join(", ")),
            };
            blocks.push(Block::Note(name.into(), text));
        }
    }
    blocks
}

pub fn machine(reports: &[Report]) -> Vec<Block> {
    let describe = |report: &Report| {
        let machine = &report.machine;
        let data = match (&report.settings.cluster, machine.data_in_memory) {
            (Some(_), _) => "it ran the load only".to_owned(),
            (None, false) => format!("data in {:?}", machine.data_dir),
            (None, true) => format!("data in {:?}, in memory", machine.data_dir),
        };
        let cores = words::counted(machine.parallelism, "core");
        format!("{}, {cores}, {}; {data}", machine.processor, machine.kernel)
    };
    let notes = |name: &'static str, texts: Vec<String>| {
        (distinct(texts).into_iter()).map(move |text| Block::Note(name.into(), text))
    };
    let durabilities = reports
        .iter()
        .map(|report| report.settings.durability.clone());
    let heading = [Block::Heading("Machine and durability".into())].into_iter();
    (heading.chain(notes("machine", reports.iter().map(describe).collect())))
        .chain(notes("durability", durabilities.collect()))
        .collect()
}

fn settings(curve: &Curve) -> String {
    let (point, run) = (curve.at_peak(), curve.at_peak().run());
    let settings = &run.settings;
    let nodes = words::counted(settings.nodes, "node");
    let mut parts = vec![match &settings.cluster {
        Some(name) => format!("cluster {name:?} of {nodes}"),
        None => format!("{nodes} on loopback"),
    }];
    if settings.system == SystemKind::Rota {
        parts.push(words::counted(settings.shards.into(), "shard"));
    }
    parts
        .extend((settings.election_timeout_ms).map(|ms| format!("an election timeout of {ms} ms")));
    let mut clients = words::counted(settings.clients, "client");
    if run.sources.len() > 1 {
        clients += &format!(" on {} hosts", run.sources.len());
    }
    if settings.system != SystemKind::Rota {
        clients += " at the leader";
    } else if settings.writers.len() < settings.nodes {
        clients += &format!(" at nodes {:?}", settings.writers);
    }
    parts.push(clients);
    parts.extend(
        settings
            .keys
            .map(|keys| format!("{} keys", words::whole(keys as f64))),
    );
    if settings.workload == WorkloadKind::Ycsb {
        let [reads, hot] = [settings.read_share, settings.conflict_rate].map(words::percent);
        parts.push(format!("{reads} reads, {hot} on the hot key"));
    }
    let retained = |bytes| format!("{} of each stream retained", words::size(bytes as usize));
    parts.extend(settings.retain_bytes.map(retained));
    if settings.call_cost_us > 0.0 {
        parts.push(format!(
            "{} of work before each call",
            words::latency(settings.call_cost_us)
        ));
    }
    format!(
        "{}; {} of {:.1} s, after {:.1} s of warm-up",
        parts.join(", "),
        words::counted(point.runs.len(), "measurement"),
        run.duration_seconds,
        settings.warm_up_seconds
    )
}

fn shaping(curve: &Curve) -> String {
    let nodes = &curve.at_peak().run().settings.shape.0;
    let each = |what: &str, of: fn(&NodeShape) -> Option<String>| {
        let values: Vec<_> = nodes.iter().map(of).collect();
        values.iter().flatten().next()?;
        let values: Vec<_> = values
            .into_iter()
            .map(|it| it.unwrap_or("none".into()))
            .collect();
        Some(match &distinct(values.clone())[..] {
            [only] => format!("{what} {only} each"),
            _ => format!("{what} {}", values.join(" | ")),
        })
    };
    let parts = [
        each("regions", |node| node.region.clone()),
        each("longest delay", |node| {
            let longest_ms = node.delays_ms.iter().copied().reduce(f64::max)?;
            Some(words::latency(longest_ms * 1e3))
        }),
        each("cores", |node| {
            node.cpu_limit_cores.map(|cores| cores.to_string())
        }),
        each("links", |node| {
            node.bandwidth_bytes_per_sec.map(words::bits_per_sec)
        }),
    ];
    Vec::from_iter(parts.into_iter().flatten()).join("; ")
}

/// In order of first appearance.
fn distinct(texts: Vec<String>) -> Vec<String> {
    let mut seen = std::collections::HashSet::new();
    texts
        .into_iter()
        .filter(|text| seen.insert(text.clone()))
        .collect()
}
