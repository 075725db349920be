//! A fixed set of simulator seeds, and every scenario.

use std::fs;
use std::path::Path;

use rota_tests::script;
use rota_tests::simulation::{self, Plan};
use rota_wire::{Protocol, Reads};

fn run_seeds(seeds: std::ops::Range<u64>) {
    let (mut calls, mut elections, mut paxos_steps) = (0, 0, 0);
    for seed in seeds.clone() {
        let report = simulation::run(seed, false).unwrap_or_else(|error| panic!("{error:?}"));
        calls += report.calls;
        elections += report.elections;
        paxos_steps += report.paxos_steps;
    }
    let runs = seeds.count();
    assert!(
        paxos_steps > 10_000,
        "only {paxos_steps} steps were checked as Paxos"
    );
    assert!(calls > 50 * runs, "only {calls} calls in {runs} runs");
    assert!(
        elections > 5 * runs as u64,
        "only {elections} elections in {runs} runs"
    );
}

#[test]
fn the_first_seeds_lose_nothing() {
    run_seeds(0..102);
}

#[test]
fn the_next_seeds_lose_nothing() {
    run_seeds(102..204);
}

#[test]
fn the_refinement_check_rejects_plain_raft() {
    let rejections = (0..20).filter_map(|seed| {
        let mut plan = Plan::new(seed);
        let setup = &mut plan.setup;
        (setup.protocol, setup.reads) = (Protocol::Raft, Reads::ReadIndex);
        (setup.refinement, setup.tuning.cache_bytes) = (true, usize::MAX);
        simulation::run_plan(plan, false)
            .err()
            .map(|error| format!("{error:#}"))
    });
    let rejections: Vec<_> = rejections.collect();
    assert!(rejections.len() >= 3, "{rejections:?}");
    assert!(
        rejections.iter().all(|why| why.contains("is not Paxos's")),
        "{rejections:?}"
    );
}

#[test]
fn a_seed_replays_exactly() {
    for seed in 0..5 {
        assert_eq!(
            simulation::run(seed, false).unwrap(),
            simulation::run(seed, false).unwrap()
        );
    }
}

/// With `ROTA_BLESS=1` the outputs are stored instead: read the difference before you commit it.
#[test]
fn scenarios_give_their_stored_output() {
    let directory = Path::new(env!("CARGO_MANIFEST_DIR")).join("scenarios");
    let files = fs::read_dir(directory)
        .unwrap()
        .map(|entry| entry.unwrap().path());
    let scripts: Vec<_> = files
        .filter(|path| path.extension().unwrap() == "script")
        .collect();
    assert!(!scripts.is_empty());
    let mut failures = Vec::new();
    for path in scripts {
        let stored = path.with_extension("out");
        match script::run(&fs::read_to_string(&path).unwrap()) {
            Ok(output) if std::env::var_os("ROTA_BLESS").is_some() => {
                fs::write(stored, output).unwrap()
            }
            Ok(output) if fs::read_to_string(&stored).is_ok_and(|stored| stored == output) => {}
            Ok(output) => failures.push(format!("{} now gives:\n{output}", path.display())),
            Err(error) => failures.push(format!("{}: {error:#}", path.display())),
        }
    }
    assert!(failures.is_empty(), "{}", failures.join("\n\n"));
}
