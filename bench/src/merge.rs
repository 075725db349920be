//! Reading saved results, and adding up those of client hosts that loaded one cluster together.
//!
//! Calls and latencies add up. The nodes' counts do not: each host has seen all of them.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use encoding_rs::UTF_8;
use serde_json::Value;

use crate::load::Load;
use crate::report::{FORMAT, Report, Settings};

/// Two hosts ran together if they share this much of their time.
const OVERLAP_MIN: f64 = 0.9;

pub fn load(files: &[PathBuf]) -> Result<Vec<Report>> {
    let mut merged: Vec<Report> = Vec::new();
    for file in files {
        let earlier = merged.len();
        let reports = read(file).with_context(|| format!("cannot read {file:?}"))?;
        for report in reports {
            let same = merged[..earlier]
                .iter_mut()
                .find(|other| place(other) == place(&report));
            match same {
                Some(other) => {
                    add(other, report).with_context(|| format!("cannot merge {file:?}"))?
                }
                None => merged.push(report),
            }
        }
    }
    merged.iter_mut().for_each(Report::derive);
    Ok(merged)
}

fn read(file: &Path) -> Result<Vec<Report>> {
    // Some shells redirect output as UTF-16.
    let mut results: Value = serde_json::from_str(&UTF_8.decode(&fs::read(file)?).0)
        .context("it is not what --json printed")?;
    let format = results.get("format").and_then(Value::as_u64);
    let format = format.context("it has no \"format\" number, so it is not what --json printed")?;
    ensure!(
        format == u64::from(FORMAT),
        "it is in format {format}, and this rota-bench reads format {FORMAT}; merge it with the \
         version that wrote it"
    );
    let reports: Vec<Report> =
        serde_json::from_value(results["runs"].take()).context("its \"runs\" are damaged")?;
    let is_sane = |report: &Report| {
        let times = [
            report.started_unix_seconds,
            report.duration_seconds,
            report.timeline.step_seconds,
        ];
        times.iter().all(|seconds| (1e-6..1e11).contains(seconds)) && report.operations < 1 << 52
    };
    ensure!(!reports.is_empty(), "it holds no run");
    ensure!(
        reports.iter().all(is_sane),
        "a run's times or counts are impossible"
    );
    Ok(reports)
}

/// Runs in the same place would share a row of the report, so they must be added up.
fn place(report: &Report) -> (&Option<String>, &str, usize, u16) {
    let settings = &report.settings;
    (
        &settings.experiment,
        &settings.label,
        settings.size_bytes,
        report.repeat,
    )
}

fn add(sum: &mut Report, other: Report) -> Result<()> {
    ensure!(
        !other
            .sources
            .iter()
            .any(|source| sum.sources.contains(source)),
        "it holds a run that an earlier file has too"
    );
    ensure!(
        sum.settings.cluster.is_some() && sum.settings.cluster == other.settings.cluster,
        "its run of {:?} and an earlier file's did not load the same cluster with --addr",
        other.settings.label
    );
    let calls = |it: &Settings| {
        (
            it.workload,
            it.read_share,
            it.conflict_rate,
            it.retain_bytes,
        )
    };
    ensure!(
        calls(&sum.settings) == calls(&other.settings),
        "its workload is not that of an earlier file"
    );
    let late_seconds = other.started_unix_seconds - sum.started_unix_seconds;
    let shared_seconds = sum
        .duration_seconds
        .min(late_seconds + other.duration_seconds)
        - late_seconds.max(0.0);
    ensure!(
        shared_seconds >= OVERLAP_MIN * sum.duration_seconds.max(other.duration_seconds),
        "it shares only {:.1} s with an earlier file's {:.1} s; give all hosts the same --start-at \
         and --duration, and set their clocks",
        shared_seconds.max(0.0),
        sum.duration_seconds
    );
    sum.settings.load = match (sum.settings.load, other.settings.load) {
        (Load::InFlight(one), Load::InFlight(other)) => {
            Some(Load::InFlight(one.saturating_add(other)))
        }
        (Load::Rate(one), Load::Rate(other)) => Some(Load::Rate(one.saturating_add(other))),
        _ => None,
    }
    .context("one host had --rate, and another a closed loop")?;

    // It is the hosts' rates that add up, and their times differ a little.
    let scale = sum.duration_seconds / other.duration_seconds;
    sum.operations += (other.operations as f64 * scale).round() as u64;
    sum.writes = sum
        .writes
        .saturating_add((other.writes as f64 * scale).round() as u64);
    sum.unsent = sum.unsent.saturating_add(other.unsent);
    sum.verified_records = sum.verified_records.saturating_add(other.verified_records);
    sum.verified &= other.verified;
    sum.ended_early |= other.ended_early;
    sum.mismatch = sum.mismatch.take().or(other.mismatch);
    sum.pauses.longest_ms = sum.pauses.longest_ms.max(other.pauses.longest_ms);
    sum.pauses.over_100_ms = sum.pauses.over_100_ms.max(other.pauses.over_100_ms);
    sum.sources.extend(other.sources);

    let settings = &mut sum.settings;
    settings.clients = settings.clients.saturating_add(other.settings.clients);
    settings.keys =
        (settings.keys.zip(other.settings.keys)).map(|(one, other)| one.saturating_add(other));
    settings.writers.extend(other.settings.writers);
    settings.writers.sort_unstable();
    settings.writers.dedup();
    // One generator that cannot keep up is enough to hold the load back.
    let awake = |it: &crate::analysis::GeneratorReport| it.busiest_thread.awake().max(it.host_busy);
    if awake(&other.generator) > awake(&sum.generator) {
        (sum.generator, sum.machine) = (other.generator, other.machine);
    }
    for part in other.latencies {
        match (sum.latencies.iter_mut()).find(|it| (it.kind, it.node) == (part.kind, part.node)) {
            Some(same) => same.histogram.add(&part.histogram),
            None => sum.latencies.push(part),
        }
    }
    for (step, count) in other.timeline.operations_per_step.into_iter().enumerate() {
        let middle = late_seconds + (step as f64 + 0.5) * other.timeline.step_seconds;
        let same = (sum.timeline.operations_per_step)
            .get_mut((middle / sum.timeline.step_seconds) as usize);
        if let Some(same) = same.filter(|_| middle >= 0.0) {
            *same = same.saturating_add(count);
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use serde_json::json;

    use super::*;
    use crate::report::tests::report;

    fn merged(change: impl FnOnce(&mut Report, &Report)) -> Result<Vec<Report>, String> {
        let (dir, mut hosts) = (tempfile::tempdir().unwrap(), [report(""), report("")]);
        hosts
            .iter_mut()
            .for_each(|host| host.settings.cluster = Some("blue".into()));
        let [first, second] = &mut hosts;
        change(second, first);
        let files = [0, 1].map(|host| {
            let file = dir.path().join(host.to_string());
            let results = json!({ "format": FORMAT, "runs": [hosts[host]] });
            fs::write(&file, results.to_string()).unwrap();
            file
        });
        load(&files).map_err(|error| format!("{error:#}"))
    }

    #[test]
    fn calls_add_up_and_the_nodes_are_counted_once() {
        let slow = |second: &mut Report, _: &Report| {
            second.started_unix_seconds += 0.05;
            second.latencies[0]
                .histogram
                .record(Duration::from_secs(1), 100);
        };
        let [sum] = &merged(slow).unwrap()[..] else {
            panic!("one run");
        };
        assert_eq!(
            (sum.ops_per_sec, sum.settings.load),
            (2000.0, Load::InFlight(20))
        );
        assert_eq!(sum.per_node[0].cpu_ns_per_op, 50_000.0);
        assert_eq!(
            [sum.latency_us.p90, sum.latency_us.p99].map(|us| (us / 1e3).round()),
            [10.0, 1000.0]
        );
        assert_eq!(sum.timeline.operations_per_step[..3], [50, 100, 100]);
    }

    #[test]
    fn only_this_format_is_read() {
        let file = tempfile::NamedTempFile::new().unwrap();
        for (text, reason) in [
            (
                r#"{"format": 2}"#,
                "in format 2, and this rota-bench reads format 1",
            ),
            (r#"{"runs": []}"#, "no \"format\""),
            ("[1]", "no \"format\""),
            ("ops/s", "not what --json printed"),
            (r#"{"format": 1}"#, "damaged"),
            (r#"{"format": 1, "runs": []}"#, "no run"),
        ] {
            fs::write(&file, text).unwrap();
            let error = format!("{:#}", read(file.path()).unwrap_err());
            assert!(error.contains(reason), "{text}: {error}");
        }
    }

    #[test]
    fn runs_that_were_not_together_are_refused() {
        type Change = fn(&mut Report, &Report);
        let cases: [(Change, &str); _] = [
            (|it, _| it.started_unix_seconds += 0.5, "shares only 0.5 s"),
            (
                |it, _| it.settings.cluster = Some("green".into()),
                "same cluster",
            ),
            (|it, _| it.settings.read_share = 0.5, "workload"),
            (|it, _| it.settings.load = Load::Rate(5), "--rate"),
            (|it, first| *it = first.clone(), "an earlier file has too"),
            (|it, _| it.duration_seconds = -1.0, "impossible"),
        ];
        for (change, reason) in cases {
            let error = merged(change).unwrap_err();
            assert!(error.contains(reason), "{error}");
        }
    }
}
