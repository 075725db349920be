//! Reports, as people read them.

use comfy_table::presets::ASCII_FULL;
use comfy_table::{CellAlignment, Table};
use indicatif::{DecimalBytes, HumanBytes, HumanCount};

use crate::args::WorkloadKind;
use crate::report::{NodeReport, Report};
use crate::tally::PAUSE_MIN;

const HEADER: [&str; 12] = [
    "protocol", "size", "ops/s", "MB/s", "p50", "p99", "p99.9", "verified", "node", "CPU", "sent",
    "peak RSS",
];

/// The table, and under it what a reader needs in order to repeat it.
pub fn render(reports: &[Report]) -> String {
    let mut table = Table::new();
    table.load_style(ASCII_FULL).set_header(HEADER);
    table.add_rows(reports.iter().map(row));
    for (column, name) in table.column_iter_mut().zip(HEADER) {
        if !["protocol", "verified", "node"].contains(&name) {
            column.set_cell_alignment(CellAlignment::Right);
        }
    }
    let mut lines = vec![table.to_string()];
    lines.extend(reports.iter().filter_map(outage));
    lines.extend(setting(reports));
    lines.join("\n")
}

/// The reasons not to take the figures at face value.
pub fn warnings(reports: &[Report]) -> Vec<String> {
    let mut warnings = Vec::new();
    if reports.iter().any(|report| report.machine.debug_build) {
        warnings.push("this is a debug build; measure with `cargo run --release`".to_owned());
    }
    if let Some(report) = reports.iter().find(|report| report.machine.data_in_memory) {
        warnings.push(format!(
            "{:?} is in memory, so no write was durable; name a disk with --data-dir",
            report.machine.data_dir
        ));
    }
    for report in reports.iter().filter(|report| report.ended_early) {
        warnings.push(format!(
            "{}, {} ended after {:.1} s to stay within the free space of {:?}",
            report.settings.protocol,
            size(report.settings.size_bytes),
            report.duration_seconds,
            report.machine.data_dir
        ));
    }
    warnings
}

/// A size, exactly, in the largest unit that divides it.
pub fn size(bytes: usize) -> String {
    match bytes.trailing_zeros() {
        20.. => format!("{} MiB", bytes >> 20),
        10.. => format!("{} KiB", bytes >> 10),
        _ => format!("{bytes} B"),
    }
}

fn row(report: &Report) -> [String; HEADER.len()] {
    let per_node = |cell: fn(&NodeReport) -> String| {
        let cells: Vec<_> = report.per_node.iter().map(cell).collect();
        cells.join("\n")
    };
    [
        report.settings.protocol.clone(),
        size(report.settings.size_bytes),
        HumanCount(report.ops_per_sec.round() as u64).to_string(),
        three_digits(report.mb_per_sec),
        latency(report.latency_us.p50),
        latency(report.latency_us.p99),
        latency(report.latency_us.p999),
        if report.verified { "yes" } else { "NO" }.to_owned(),
        per_node(|node| match (node.killed, node.leader) {
            (true, true) => format!("{} leader, killed", node.id),
            (true, false) => format!("{} killed", node.id),
            (false, true) => format!("{} leader", node.id),
            (false, false) => node.id.to_string(),
        }),
        per_node(|node| format!("{:.2} s", node.cpu_seconds)),
        per_node(|node| DecimalBytes(node.sent_bytes).to_string()),
        per_node(|node| HumanBytes(node.rss_bytes).to_string()),
    ]
}

fn outage(report: &Report) -> Option<String> {
    let victim = report.per_node.iter().find(|node| node.killed)?;
    Some(format!(
        "outage:    node {} killed halfway; the longest pause was {}, and the worst client had {} over {} ms",
        victim.id,
        latency(report.pauses.longest_ms * 1e3),
        counted(report.pauses.over_100_ms as usize, "pause"),
        PAUSE_MIN.as_millis(),
    ))
}

/// The rows of one table differ only in protocol, size and what follows from the size.
fn setting(reports: &[Report]) -> Vec<String> {
    let Some(Report {
        machine, settings, ..
    }) = reports.first()
    else {
        return Vec::new();
    };
    let in_flight = |report: &Report| {
        let calls = HumanCount(report.settings.in_flight as u64);
        format!("{calls} of {}", size(report.settings.size_bytes))
    };
    let mut in_flight: Vec<_> = reports.iter().map(in_flight).collect();
    in_flight.dedup();
    let mut seconds: Vec<_> = reports
        .iter()
        .map(|report| format!("{:.1}", report.duration_seconds))
        .collect();
    if seconds.iter().all(|each| *each == seconds[0]) {
        seconds.truncate(1);
    }
    vec![
        format!(
            "machine:   {}, {}, {}; data in {:?}{}",
            machine.processor,
            counted(machine.parallelism, "core"),
            machine.kernel,
            machine.data_dir,
            if machine.data_in_memory {
                ", in memory"
            } else {
                ""
            },
        ),
        format!("placement: {}", settings.placement),
        format!(
            "settings:  {} on loopback, {}, {}; {} in flight: {}; measured for {} s",
            counted(settings.nodes.into(), "node"),
            counted(settings.shards.into(), "shard"),
            counted(settings.clients, "client"),
            match settings.workload {
                WorkloadKind::Append => "appends",
                WorkloadKind::Put => "puts",
            },
            in_flight.join(", "),
            seconds.join(", "),
        ),
    ]
}

fn counted(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

fn latency(us: f64) -> String {
    match us {
        ..999.5 => format!("{} us", three_digits(us)),
        999.5..999_500.0 => format!("{} ms", three_digits(us / 1e3)),
        _ => format!("{} s", three_digits(us / 1e6)),
    }
}

fn three_digits(value: f64) -> String {
    match value {
        ..9.995 => format!("{value:.2}"),
        9.995..99.95 => format!("{value:.1}"),
        _ => format!("{value:.0}"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn figures_take_the_unit_that_suits_them() {
        let latencies = [48.26, 999.7, 12_345.0, 2_500_000.0].map(latency);
        assert_eq!(latencies, ["48.3 us", "1.00 ms", "12.3 ms", "2.50 s"]);
        let sizes = [8, 4096, 4097, 4 << 20].map(size);
        assert_eq!(sizes, ["8 B", "4 KiB", "4097 B", "4 MiB"]);
    }
}
