//! Wrong data, dead nodes, signals and bad flags.

use std::fs;
use std::os::unix::process::ExitStatusExt;

use rota_wire::Client;
use rustix::process::{Signal, kill_process, kill_process_group};
use serde_json::Value;

use crate::support::{Bench, PATIENCE, PROGRAM};

#[test]
fn a_record_that_no_client_of_the_run_wrote_fails_it() {
    let mut bench = Bench::start("run --in-flight 3 --duration 2 --json");
    bench.await_nodes();
    // The run is held still, so that it cannot end before the stray record is in its stream.
    kill_process(bench.pid(), Signal::STOP).unwrap();
    let words = fs::read_to_string(format!("/proc/{}/cmdline", bench.nodes()[0])).unwrap();
    let mut address = words.split('\0').skip_while(|&word| word != "--listen");
    let client = Client::builder(address.nth(1).unwrap()).timeout(PATIENCE);
    let stray = client
        .connect()
        .unwrap()
        .append("b1.0", "stray")
        .wait()
        .unwrap();
    kill_process(bench.pid(), Signal::CONT).unwrap();

    let output = bench.finish();
    assert_eq!(output.status.code(), Some(1), "{output:?}");
    let report: Value = serde_json::from_slice(&output.stdout).unwrap();
    assert_eq!(report["verified"], false);
    let expected = format!("verification failed: stream \"b1.0\": call {stray} was acknowledged");
    assert!(
        String::from_utf8_lossy(&output.stderr).contains(&expected),
        "{output:?}"
    );
}

const ENDLESS: &str = "run --duration 1h --in-flight 3";

#[test]
fn ctrl_c_under_load_leaves_nothing() {
    let mut bench = Bench::start(ENDLESS);
    bench.await_load();
    assert_eq!(bench.nodes().len(), 3);
    // A terminal signals the whole process group.
    kill_process_group(bench.pid(), Signal::INT).unwrap();
    let output = bench.finish();
    assert_eq!(
        output.status.signal(),
        Some(Signal::INT.as_raw()),
        "{output:?}"
    );
    assert!(
        output.stdout.is_empty() && output.stderr.is_empty(),
        "{output:?}"
    );
}

#[test]
fn sigterm_while_the_nodes_start_leaves_nothing() {
    let mut bench = Bench::start(ENDLESS);
    bench.await_nodes();
    kill_process(bench.pid(), Signal::TERM).unwrap();
    assert_eq!(bench.finish().status.signal(), Some(Signal::TERM.as_raw()));
}

#[test]
fn a_node_that_dies_ends_the_run() {
    let mut bench = Bench::start(ENDLESS);
    bench.await_load();
    kill_process(bench.nodes()[0], Signal::KILL).unwrap();
    let error = bench.error();
    assert!(
        error.contains("node") && error.contains("SIGKILL"),
        "{error}"
    );
}

#[test]
fn bad_flags_are_refused_with_the_reason() {
    for (flags, reason) in [
        ("--protocol zab", "mencius, raft-star"),
        ("--reads stale", "read-index"),
        ("--protocol raft --reads quorum-lease", "use raft-star"),
        ("--workload scan", "append, put"),
        ("--nodes 4", "1, 3, 5 or 7"),
        ("--rate 5 --in-flight 5", "one of them"),
        ("--rate 0", "from 1 to"),
        ("--bandwidth 100", "100mbit"),
        ("--cpu-limit 4=0.5", "they are 1, 2, 3"),
        ("--delay 200", "in seconds"),
        ("--wan /no/such.csv", "No such file"),
        ("--wan paper --nodes 7", "5 regions"),
        ("--wan paper --leader Mars", "Oregon, Ohio"),
        ("--read-share 50%", "--workload ycsb"),
        ("--workload ycsb --size 4", "8 or more"),
        ("--workload put --retain 1G", "append"),
        ("--start-at @1", "--addr"),
        ("--html /no/such/report.html", "exists and is writable"),
        ("--shards 0", "1..=256"),
        ("--size 0", "1 B to 4 MiB"),
        ("--size 5MiB", "1 B to 4 MiB"),
        ("--size lots", "a size such as"),
        ("--duration 0", "10 ms to 24 hours"),
        ("--in-flight 0", "from 1 to"),
        ("--size 4MiB --in-flight 1000", "--in-flight 64 or less"),
        ("--clients 0", "1..=256"),
        ("--kill 4", "they are 1, 2, 3"),
        ("--nodes 1 --kill 1", "--nodes 3"),
        (
            "--data-dir /no/such/directory",
            "existing, writable directory",
        ),
    ] {
        let error = Bench::start(&format!("run {flags}")).error();
        assert!(error.contains(reason), "{flags}: {error}");
    }
}

#[test]
fn flags_that_would_have_no_effect_are_refused() {
    // Any program will do for a peer that is never started.
    let peers = format!("compare --systems etcd,nats --etcd {PROGRAM} --nats {PROGRAM}");
    for (command, flags) in [
        (
            "merge a.json",
            "--duration 1, --warm-up 1, --repeats 2, --data-dir ., --cores none",
        ),
        (
            "completions bash",
            "--json, --html a, --hlog a, --charts a, --duration 1",
        ),
        (
            "run",
            "--tls-ca a, --token-file a, --link-speed 1gbit, --kill-after 1",
        ),
        (
            "saturate",
            "--keys 9, --read-share 1, --conflict-rate 1, --leader Ohio",
        ),
        ("run --nodes 1", "--delay 1ms, --wan paper"),
        (
            &peers,
            "--retain 1G, --protocol raft, --reads log, --shards 2, --writers 1",
        ),
        (&peers, "--election-timeout 1, --cores all"),
        (
            "compare --systems relay --workload put",
            "--keys 9, --clients 2, --etcd a, --nats a",
        ),
        ("paper --figures 9a", "--cpu-limit 1, --bandwidth 1gbit"),
        ("paper --ratios-only", "--region-clients 1"),
    ] {
        for flag in flags.split(", ") {
            let error = Bench::start(&format!("{command} {flag}")).error();
            let reason = format!("{} would have no effect", flag.split(' ').next().unwrap());
            assert!(error.contains(&reason), "{command} {flag}: {error}");
        }
    }
    let error = Bench::start("--duration 1 merge a.json").error();
    assert!(error.contains("--duration would have no effect"), "{error}");
}

#[test]
fn variables_that_have_no_effect_are_passed_over() {
    let environment = [
        ("ROTA_DURATION", "50ms"),
        ("ROTA_JSON", "1"),
        ("ROTA_KILL_AFTER", "1"),
        ("ROTA_LEADER", "Ohio"),
        ("ROTA_LINK_SPEED", "1gbit"),
        ("ROTA_READ_SHARE", "1"),
        ("ROTA_RETAIN", "1G"),
    ];
    let flags = "run --nodes 1 --workload put --keys 9 --in-flight 1";
    let report = Bench::start_with(flags, &environment).verified_report();
    let link = &report["per_node"][0]["link_bytes_per_sec"];
    assert!(
        link.is_null() && report["retain_bytes"].is_null(),
        "{report:#}"
    );
    Bench::start_with("completions bash", &environment).text();
}
