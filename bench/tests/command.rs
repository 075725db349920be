//! Runs `rota-bench` as a user would, with real nodes. Nothing here depends on its speed.

use std::fs;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::{Child, Command, Output, Stdio};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::thread;
use std::time::{Duration, Instant};

use rota_wire::{Client, Protocol};
use rustix::process::{Pid, Signal, kill_process, kill_process_group};
use serde_json::Value;
use tempfile::TempDir;

/// Only a hang takes this long.
const PATIENCE: Duration = Duration::from_secs(120);

/// A `rota-bench` process with a data directory of its own.
struct Bench {
    child: Option<Child>,
    data_dir: TempDir,
    _turn: MutexGuard<'static, ()>,
}

impl Bench {
    fn start(flags: &str) -> Self {
        Self::start_with(flags, &[])
    }

    fn start_with(flags: &str, environment: &[(&str, &str)]) -> Self {
        // Each run takes all the cores that it can get, and hundreds of megabytes of disk.
        static TURN: Mutex<()> = Mutex::new(());
        let turn = TURN.lock().unwrap_or_else(PoisonError::into_inner);
        let data_dir = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
        let child = Command::new(env!("CARGO_BIN_EXE_rota-bench"))
            .args(flags.split_whitespace())
            .env_clear()
            .env("ROTA_DATA_DIR", data_dir.path())
            .envs(environment.iter().copied())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .process_group(0)
            .spawn();
        Self {
            child: Some(child.unwrap()),
            data_dir,
            _turn: turn,
        }
    }

    fn pid(&self) -> Pid {
        Pid::from_child(self.child.as_ref().unwrap())
    }

    /// The processes whose command line names the data directory.
    fn nodes(&self) -> Vec<Pid> {
        let node = |process: fs::DirEntry| {
            let pid = Pid::from_raw(process.file_name().to_str()?.parse().ok()?)?;
            let words = fs::read(process.path().join("cmdline")).ok()?;
            let words = String::from_utf8_lossy(&words);
            let ours = words.contains("serve") && words.contains(self.data_dir.path().to_str()?);
            ours.then_some(pid)
        };
        let processes = fs::read_dir("/proc").unwrap().flatten();
        processes.filter_map(node).collect()
    }

    fn await_nodes(&mut self) {
        self.await_that("the nodes start", |bench| bench.nodes().len() == 3);
    }

    fn await_load(&mut self) {
        self.await_that("the load starts", |bench| {
            let threads = fs::read_dir(format!("/proc/{}/task", bench.pid())).unwrap();
            let name = |thread: fs::DirEntry| fs::read_to_string(thread.path().join("comm")).ok();
            threads
                .flatten()
                .filter_map(name)
                .any(|name| name.starts_with("worker"))
        });
    }

    fn await_that(&mut self, what: &str, done: impl Fn(&mut Self) -> bool) {
        let start = Instant::now();
        while !done(self) {
            if self.has_exited() && !done(self) {
                let output = self.child.take().unwrap().wait_with_output();
                panic!("it ended before {what}: {output:?}");
            }
            assert!(start.elapsed() < PATIENCE, "gave up waiting until {what}");
            thread::sleep(Duration::from_millis(10));
        }
    }

    fn has_exited(&mut self) -> bool {
        self.child.as_mut().unwrap().try_wait().unwrap().is_some()
    }

    /// Waits for the end, and checks that nothing is left behind.
    fn finish(mut self) -> Output {
        self.await_that("it exits", Self::has_exited);
        let output = self.child.take().unwrap().wait_with_output().unwrap();
        assert_eq!(self.nodes(), [], "{output:?}");
        let files: Vec<_> = fs::read_dir(&self.data_dir).unwrap().collect();
        assert!(files.is_empty(), "{files:?} {output:?}");
        output
    }

    fn text(self) -> String {
        let output = self.finish();
        assert!(output.status.success(), "{output:?}");
        assert!(
            !output.stderr.contains(&b'\x1b'),
            "a progress bar in a pipe"
        );
        String::from_utf8(output.stdout).unwrap()
    }

    fn verified_report(self) -> Value {
        let report: Value = serde_json::from_str(&self.text()).unwrap();
        assert_eq!(report["verified"], true, "{report:#}");
        assert!(number(&report["verified_records"]) > 0.0, "{report:#}");
        report
    }

    fn error(self) -> String {
        let output = self.finish();
        assert!(matches!(output.status.code(), Some(1 | 2)), "{output:?}");
        assert!(output.stdout.is_empty(), "{output:?}");
        String::from_utf8(output.stderr).unwrap()
    }
}

impl Drop for Bench {
    fn drop(&mut self) {
        if let Some(mut child) = self.child.take() {
            let _ = child.kill();
            let _ = child.wait();
        }
    }
}

fn number(value: &Value) -> f64 {
    value.as_f64().expect("a number")
}

#[test]
fn every_protocol_and_read_mode_runs_and_verifies() {
    for (protocol, reads) in Protocol::combinations() {
        let flags = format!(
            "run --protocol {protocol} --reads {reads} --in-flight 30 --duration 100ms --json"
        );
        let report = Bench::start(&flags).verified_report();
        assert_eq!(report["protocol"], protocol.to_string());
        assert_eq!(report["reads"], reads.to_string());
        assert!(number(&report["verified_records"]) > 0.0, "{report:#}");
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
    }
}

#[test]
fn the_bare_command_prints_four_verified_rows_and_their_setting() {
    let text = Bench::start("--duration 100ms").text();
    let cells = |line: &str| {
        line.split('|')
            .map(|cell| cell.trim().to_owned())
            .collect::<Vec<_>>()
    };
    let rows = text
        .lines()
        .map(cells)
        .filter(|cells| cells.len() > 8 && !cells[1].is_empty());
    let rows: Vec<_> = rows
        .map(|row| format!("{} {} {}", row[1], row[2], row[8]))
        .collect();
    let expected = [
        "protocol size verified",
        "raft-star 8 B yes",
        "mencius 8 B yes",
        "raft-star 4 KiB yes",
        "mencius 4 KiB yes",
    ];
    assert_eq!(rows, expected, "{text}");
    for line in ["machine:", "placement:", "settings:  3 nodes"] {
        assert!(text.contains(line), "{text}");
    }
}

#[test]
fn puts_on_several_shards_are_set_up_from_the_environment() {
    let environment = [
        ("ROTA_WORKLOAD", "Put"),
        ("ROTA_NODES", "1"),
        ("ROTA_SHARDS", "2"),
        ("ROTA_SIZE", "256 KiB"),
        ("ROTA_CORES", "none"),
        ("ROTA_JSON", "1"),
    ];
    let report =
        Bench::start_with("run --duration 0.2 --in-flight 8", &environment).verified_report();
    assert_eq!(report["workload"], "put");
    assert_eq!(
        (&report["shards"], &report["clients"]),
        (&2.into(), &2.into())
    );
    assert_eq!(report["per_node"].as_array().unwrap().len(), 1);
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
        assert!(longest_ms > 0.0, "{report:#}");
        assert_eq!(
            number(&report["pauses"]["over_100_ms"]) > 0.0,
            longest_ms > 100.0
        );
    }
}

#[test]
fn a_record_that_no_client_of_the_run_wrote_fails_it() {
    let mut bench = Bench::start("run --shards 1 --in-flight 3 --duration 2 --json");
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
        ("--shards 0", "1..=256"),
        ("--size 0", "1 B to 4 MiB"),
        ("--size 5MiB", "1 B to 4 MiB"),
        ("--size lots", "--size"),
        ("--duration 0", "10 ms to 24 hours"),
        ("--in-flight 0", "--in-flight"),
        ("--size 4MiB --in-flight 1000", "--in-flight 64 or less"),
        ("--clients 0", "1..=256"),
        ("--kill 4", "numbered 1 to 3"),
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
