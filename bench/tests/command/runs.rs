//! Single runs, and what they report.

use rota_wire::Protocol;
use serde_json::Value;

use crate::support::{Bench, list, number};

#[test]
fn every_protocol_and_read_mode_runs_and_verifies() {
    for (protocol, reads) in Protocol::combinations() {
        let flags = format!(
            "run --protocol {protocol} --reads {reads} --workload ycsb --keys 60 --read-share 50% \
             --in-flight 30 --duration 100ms --json"
        );
        let report = Bench::start(&flags).verified_report();
        assert_eq!(report["protocol"], protocol.to_string());
        assert_eq!(report["reads"], reads.to_string());
        // Every key, and the hot one through each client.
        assert_eq!(report["verified_records"], 63, "{report:#}");
    }
}

#[test]
fn the_json_of_both_protocols_adds_up() {
    for protocol in ["mencius", "raft-star"] {
        let flags =
            format!("run --protocol {protocol} --size 1k --in-flight 60 --duration 300ms --json");
        let report = Bench::start(&flags).verified_report();
        assert_eq!(report["protocol"], protocol);
        assert_eq!(report["size_bytes"], 1024);
        assert_eq!(report["format"], 1);
        let lengths = ["runs", "series", "paper"].map(|name| list(&report[name]).len());
        assert_eq!(lengths, [1, 1, 0]);
        assert_eq!(report["load"], report["series"][0]["peak"]);
        for (name, value) in report["runs"][0].as_object().unwrap() {
            assert_eq!(report.get(name), Some(value), "{name}");
        }

        let operations = number(&report["operations"]);
        let seconds = number(&report["duration_seconds"]);
        assert!(operations > 0.0 && seconds >= 0.3, "{report:#}");
        assert!((number(&report["ops_per_sec"]) * seconds - operations).abs() < 0.5);
        // The warm-up is verified but not measured.
        assert!(
            number(&report["verified_records"]) > operations,
            "{report:#}"
        );
        let latencies = ["p50", "p99", "p999"].map(|name| number(&report["latency_us"][name]));
        assert!(latencies[0] > 0.0 && latencies.is_sorted(), "{report:#}");

        let nodes = report["per_node"].as_array().unwrap();
        let each = |name| nodes.iter().map(move |node| number(&node[name]));
        assert!(each("id").eq([1.0, 2.0, 3.0]));
        assert!(each("cpu_seconds").sum::<f64>() > 0.0, "{report:#}");
        assert!(each("rss_bytes").all(|bytes| bytes > 1e6), "{report:#}");
        // A record that was both sent and acknowledged while measuring has gone to a peer.
        let least_bytes = (operations - 60.0) * 1024.0;
        assert!(each("sent_bytes").sum::<f64>() > least_bytes, "{report:#}");

        for node in nodes {
            let stages = list(&node["per_shard"])
                .iter()
                .flat_map(|shard| list(&shard["stages"]));
            let seconds =
                |stage: &Value| number(&stage["user_seconds"]) + number(&stage["kernel_seconds"]);
            let share = stages.map(seconds).sum::<f64>() / number(&node["cpu_seconds"]);
            assert!((0.9..1.1).contains(&share), "{node:#}");
            let counted = ["slots", "disk_requests", "disk_wait_us", "writes_per_slot"];
            assert!(
                counted
                    .iter()
                    .all(|name| number(&node["per_shard"][0][name]) > 0.0),
                "{node:#}"
            );
        }
    }
}

#[test]
fn the_bare_command_prints_four_verified_rows_and_their_setting() {
    let text = Bench::start("--duration 100ms").text();
    let row = |line: &str| {
        let cells: Vec<_> = line.split('|').map(str::trim).collect();
        match cells[..] {
            [_, system, .., "yes", _] => Some(system.to_owned()),
            _ => line.strip_prefix("== ").map(str::to_owned),
        }
    };
    let rows: Vec<_> = text.lines().filter_map(row).take(6).collect();
    let expected = [
        "8 B append",
        "raft-star",
        "mencius",
        "4 KiB append",
        "raft-star",
        "mencius",
    ];
    assert_eq!(rows, expected, "{text}");
    assert_eq!(text.matches("\nverdict:").count(), 4, "{text}");
    for line in ["machine:", "placement:", "settings:   3 nodes"] {
        assert!(text.contains(line), "{text}");
    }
}

#[test]
fn puts_on_several_shards_are_set_up_from_the_environment() {
    let environment = [
        ("ROTA_WORKLOAD", "Put"),
        ("ROTA_NODES", "1"),
        ("ROTA_SHARDS", "2"),
        ("ROTA_BENCH_SIZE", "256 KiB"),
        ("ROTA_BENCH_CORES", "none"),
        ("ROTA_JSON", "1"),
    ];
    let report =
        Bench::start_with("run --duration 0.2 --in-flight 8", &environment).verified_report();
    assert_eq!(report["workload"], "put");
    assert_eq!(report["size_bytes"], 256 << 10);
    assert_eq!(
        (&report["shards"], &report["clients"]),
        (&2.into(), &2.into())
    );
    assert_eq!(report["per_node"].as_array().unwrap().len(), 1);
}

#[test]
fn variables_that_were_set_for_rota_are_left_alone() {
    // Each would be an error if it were read.
    let environment = [
        ("ROTA_ADDR", "no address"),
        ("ROTA_CORES", "0-3"),
        ("ROTA_DATA_DIR", "/no/such/directory"),
        ("ROTA_FROM", "0"),
        ("ROTA_SIZE", "10G"),
        ("ROTA_TOKEN_FILE", "/no/such/token"),
        ("ROTA_BENCH_ADDR", ""),
    ];
    let flags = "saturate --nodes 1 --protocol raft --call-cost 200us --duration 20ms --json";
    let results = Bench::start_with(flags, &environment).json();
    for run in list(&results["runs"]) {
        assert!(
            run["verified"] == true && run["cluster"].is_null(),
            "{run:#}"
        );
    }
}

#[test]
fn one_call_at_a_time_passes_round_all_the_clients() {
    // The warm-up ends only when every client has been served.
    let report =
        Bench::start("run --in-flight 1 --clients 3 --duration 100ms --json").verified_report();
    // Calls that never overlap cannot take longer in all than the run. One began before it.
    let slower_half = ((number(&report["operations"]) - 1.0) / 2.0).floor() - 1.0;
    let busy_seconds = slower_half * number(&report["latency_us"]["p50"]) / 1e6;
    assert!(
        busy_seconds <= number(&report["duration_seconds"]),
        "{report:#}"
    );
}

#[test]
fn a_killed_node_loses_nothing_and_its_pause_is_reported() {
    for protocol in ["mencius", "raft-star"] {
        let flags =
            format!("run --protocol {protocol} --kill 2 --in-flight 30 --duration 1 --json");
        let report = Bench::start(&flags).verified_report();
        let killed = [0, 1, 2].map(|node| report["per_node"][node]["killed"] == true);
        assert_eq!(killed, [false, true, false]);
        assert!(
            number(&report["per_node"][1]["rss_bytes"]) > 0.0,
            "{report:#}"
        );
        let longest_ms = number(&report["pauses"]["longest_ms"]);
        let outage_ms = number(&report["outage"]["longest_ms"]);
        assert!(0.0 < outage_ms && outage_ms <= longest_ms, "{report:#}");
        assert_eq!(report["outage"]["node"], 2);
        assert_eq!(
            number(&report["pauses"]["over_100_ms"]) > 0.0,
            longest_ms > 100.0
        );
    }
}

#[test]
fn a_node_that_is_off_from_the_start_is_left_out() {
    let flags = "run --kill 3 --kill-after 0 --writers 1,2 --in-flight 8 --duration 100ms --json";
    let report = Bench::start(flags).verified_report();
    assert!(
        list(&report["per_node"])
            .iter()
            .map(|node| &node["id"])
            .eq([1, 2].iter())
    );
    assert!(report["outage"].is_null());
}

#[test]
fn a_subscriber_checks_each_record_before_retention_drops_it() {
    let flags = "run --retain 2M --size 4k --clients 1 --in-flight 4 --duration 1 --json";
    let report = Bench::start(flags).verified_report();
    let kinds = list(&report["latencies"]).iter().map(|part| &part["kind"]);
    assert!(kinds.eq(["write", "delivery"].iter()), "{report:#}");
    assert!(number(&report["delivery_latency_us"]["p50"]) > 0.0);
    assert!(number(&report["verified_records"]) > number(&report["operations"]));
}
