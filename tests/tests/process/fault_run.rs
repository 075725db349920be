//! A few seconds of what `rota-faults` does for minutes.

use std::time::Duration;

use rota_tests::faults::{Plan, Run};
use rota_wire::{NodeId, Offset};

use crate::support::{Mode, PATIENCE, Sandbox, client_of, eventually};

fn start(sandbox: &Sandbox, nodes: u16) -> Run {
    let plan = Plan {
        seed: 1,
        resume_max: PATIENCE,
        absence: Duration::from_secs(1),
        bulk_bytes_per_sec: 2 << 20,
    };
    let run = Run::start(sandbox.options(Mode::DEFAULT, nodes, 2), plan).unwrap();
    let client = client_of(run.cluster(), NodeId(1));
    eventually("the loads are under way", || {
        let begun = |stream| client.read(stream, Offset(0), 0).wait().unwrap().exists();
        begun("bulk") && begun("stream-1")
    });
    run
}

#[test]
fn a_short_run_passes() {
    let sandbox = Sandbox::new();
    let mut run = start(&sandbox, 3);
    run.strike_for(Duration::from_secs(4)).unwrap();
    assert!(!run.finish().unwrap().faults.is_empty());
}

/// Repeats a stream's first record behind the workers' backs, and returns the run's complaint.
fn complaint_about_a_repeat_in(stream: &str) -> String {
    let sandbox = Sandbox::new();
    let run = start(&sandbox, 1);
    let client = client_of(run.cluster(), NodeId(1));
    let page = client.read(stream, Offset(0), 1).wait().unwrap();
    let (_, record) = page.iter().next().unwrap();
    client.append(stream, record).wait().unwrap();
    format!("{:#}", run.finish().unwrap_err())
}

#[test]
fn a_planted_record_fails_the_run() {
    let complaint = complaint_about_a_repeat_in("bulk");
    assert!(complaint.contains("is repeated"), "{complaint}");
    let complaint = complaint_about_a_repeat_in("stream-0");
    assert!(complaint.contains("not linearizable"), "{complaint}");
}
