//! A fixed set of simulator seeds, and every scenario.

use std::fs;
use std::path::Path;

use rota_tests::script;
use rota_tests::simulation::{self, Plan, Report};
use rota_wire::{Protocol, Reads};

fn run_seeds(seeds: std::ops::Range<u64>) {
    let mut sum = Report::default();
    for seed in seeds.clone() {
        sum += simulation::run(seed, false).unwrap_or_else(|error| panic!("{error:?}"));
    }
    // A simulator that does nothing would pass as well.
    let runs = seeds.count();
    assert!(sum.paxos_steps > 100 * runs as u64, "{sum:?}");
    assert!(sum.snapshots_installed > runs as u64 / 5, "{sum:?}");
    assert!(sum.damage_found > runs as u64 / 2, "{sum:?}");
    assert!(sum.member_changes > runs / 4, "{sum:?}");
    assert!(sum.calls > 80 * runs, "{sum:?}");
    assert!(sum.faults > 20 * runs, "{sum:?}");
    assert!(sum.elections > 8 * runs as u64, "{sum:?}");
}

#[test]
fn the_first_seeds_lose_nothing() {
    run_seeds(0..255);
}

#[test]
fn the_next_seeds_lose_nothing() {
    run_seeds(255..510);
}

/// Two sound nodes each lack a lane, and the furthest has lost the records that its snapshot needs.
#[test]
fn a_transfer_leaves_a_source_whose_records_nobody_has() {
    simulation::run(2105, false).unwrap();
}

#[test]
fn the_refinement_check_rejects_plain_raft() {
    let rejections = (0..40).filter_map(|seed| {
        let mut plan = Plan::new(seed).with_refinement();
        let setup = &mut plan.setup;
        (setup.protocol, setup.reads) = (Protocol::Raft, Reads::ReadIndex);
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
fn a_seed_replays_exactly_with_and_without_encoding() {
    for seed in 0..17 {
        let run = |encodes| {
            let plan = Plan::new(seed);
            simulation::run_plan(Plan { encodes, ..plan }, false).unwrap()
        };
        assert_eq!(run(true), run(false), "seed {seed}");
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
