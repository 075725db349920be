//! Limits that are planted, and what the benchmark makes of them.
//!
//! Each is so tight that it is the limit even on a machine that is busy with other work.

use std::time::{Duration, Instant};
use std::{fs, thread};

use hdrhistogram::serialization::interval_log::{IntervalLogIterator, LogEntry};
use rustix::process::{Signal, kill_process};
use serde_json::{Value, json};

use crate::support::{Bench, PATIENCE, list, number, scratch, skip};

#[track_caller]
fn assert_verdict(report: &Value, limit: &str, node: Value, start: &str) {
    let verdict = &report["verdict"];
    assert_eq!(
        (&verdict["limit"], &verdict["node"]),
        (&json!(limit), &node),
        "{report:#}"
    );
    assert!(
        verdict["sentence"].as_str().unwrap().starts_with(start),
        "{verdict}"
    );
}

#[test]
fn a_leaders_thin_link_is_found() {
    // The followers have no clients, so they send only acknowledgements.
    let flags = "run --protocol raft-star --bandwidth 2mbit --writers 1 --clients 4 --size 1k \
                 --in-flight 64 --election-timeout 5 --duration 2 --json";
    let report = Bench::start(flags).verified_report();
    assert_verdict(&report, "link", json!(1), "node 1's link is");
    let leader = &report["per_node"][0];
    let bytes_per_sec = number(&leader["sent_bytes"]) / number(&leader["seconds"]);
    assert!(bytes_per_sec < 1.2 * 250_000.0, "{leader:#}");
    assert!(
        number(&report["balance"]["sent_bytes_ratio"]) > 4.0,
        "{report:#}"
    );
}

#[test]
fn a_leaders_small_quota_is_found_or_else_refused() {
    let flags = "run --protocol raft-star --cpu-limit 1=0.03 --workload put --clients 12 \
                 --in-flight 2400 --election-timeout 5 --duration 2 --json";
    let output = Bench::start(flags).finish();
    if !output.status.success() {
        let error = String::from_utf8_lossy(&output.stderr);
        assert!(
            error.contains("cannot impose --cpu-limit; run as root"),
            "{error}"
        );
        assert!(output.stdout.is_empty(), "{output:?}");
        return skip("the planted CPU limit, since this user can make no cgroup");
    }
    let report: Value = serde_json::from_slice(&output.stdout).unwrap();
    assert_verdict(&report, "node-cpu", json!(1), "node 1's CPU quota is");
    let leader = &report["per_node"][0];
    assert_eq!(leader["leader"], true);
    assert!(
        number(&leader["cpu_seconds"]) / number(&leader["seconds"]) < 0.045,
        "{leader:#}"
    );
}

#[test]
fn a_slow_generator_is_found() {
    let flags = "run --call-cost 20ms --in-flight 30 --duration 1 --json";
    let report = Bench::start(flags).verified_report();
    assert_verdict(
        &report,
        "generator",
        Value::Null,
        "the load generator is the limit",
    );
}

#[test]
fn at_a_fixed_rate_a_stall_shows_in_every_call_that_was_due() {
    let mut bench = Bench::start("run --rate 500 --duration 1.5 --json");
    bench.await_load();
    // Three calls in four fall due while the process stands still, and are made when it goes on.
    let start = Instant::now();
    while !bench.has_exited() {
        assert!(start.elapsed() < PATIENCE, "the run does not end");
        for (signal, ms) in [(Signal::STOP, 300), (Signal::CONT, 100)] {
            kill_process(bench.pid(), signal).unwrap();
            thread::sleep(Duration::from_millis(ms));
        }
    }
    let report = bench.verified_report();
    assert_eq!(report["load"]["rate"], 500);
    assert!(
        number(&report["latency_us"]["p50"]) > 50_000.0,
        "{report:#}"
    );
}

#[test]
fn a_users_regions_delay_the_writes_and_stay_text_in_every_report() {
    let dir = scratch();
    let table = "\u{feff}ms;B;C\r\n<script>\x1b[31m&;60;200\r\nB;;200\r\n";
    fs::write(dir.path().join("wan.csv"), table).unwrap();
    let at = dir.path().display();
    let flags = format!(
        "run --wan {at}/wan.csv --protocol raft-star --writers 1,C --in-flight 2 --duration 1.5 \
         --election-timeout 5 --json --hlog {at}/log"
    );
    let report = Bench::start(&flags).verified_report();
    // The leader waits for B. C's client goes to the leader and back as well.
    let least_us = [(1, 59_000.0), (3, 200_000.0)];
    assert_eq!(list(&report["latencies"]).len(), least_us.len());
    for (part, (node, least_us)) in list(&report["latencies"]).iter().zip(least_us) {
        assert!(
            part["node"] == node && number(&part["latency_us"]["p50"]) > least_us,
            "{part:#}"
        );
    }

    let log = fs::read(dir.path().join("log")).unwrap();
    let longest_ms = |entry| match entry {
        LogEntry::Interval(interval) => {
            assert_eq!(
                interval.tag().unwrap().as_str(),
                "raft-star-8-b-2-in-flight-write"
            );
            interval.max()
        }
        _ => 0.0,
    };
    let intervals = IntervalLogIterator::new(&log).map(|entry| longest_ms(entry.unwrap()));
    let expected_ms = number(&report["latency_us"]["max"]) / 1e3;
    assert!((intervals.fold(0.0, f64::max) - expected_ms).abs() < 0.01);

    fs::write(dir.path().join("json"), report.to_string()).unwrap();
    let text = Bench::start(&format!(
        "merge {at}/json --html {at}/html --charts {at}/charts"
    ))
    .text();
    assert!(
        text.contains("<script>\\u{1b}[31m&") && !text.contains('\x1b'),
        "{text}"
    );
    let page = fs::read_to_string(dir.path().join("html")).unwrap();
    assert!(page.contains("&lt;script&gt;\\u{1b}[31m&amp;"), "{page}");
    assert!(
        ["<script", "src=", "NaN", "inf,"]
            .iter()
            .all(|it| !page.contains(it)),
        "{page}"
    );
    assert_eq!(page.matches("<svg").count(), 4);
    assert_eq!(fs::read_dir(dir.path().join("charts")).unwrap().count(), 4);
}
