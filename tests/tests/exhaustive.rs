//! The exhaustive searches that are small enough for every test run. `rota-check` has deeper ones.

use rota_tests::model::{Bounds, Budgets, DEEP, Failure, Milestone, QUICK, Stale, search};
use rota_wire::Protocol;

const STATES_MAX: usize = 1_000_000;

fn passes(protocol: Protocol) {
    let searches = QUICK.iter().filter(|bounds| bounds.protocol == protocol);
    assert_ne!(searches.clone().count(), 0, "{protocol} has no search");
    for bounds in searches {
        match search(bounds, STATES_MAX) {
            Ok(report) => println!("{}: {bounds}\n    {report}", bounds.name),
            Err(failure) => panic!("rota-check {} fails:\n{failure}", bounds.name),
        }
    }
}

#[test]
fn raft_is_safe() {
    passes(Protocol::Raft);
}

#[test]
fn raft_star_is_safe_and_refines_paxos() {
    passes(Protocol::RaftStar);
}

#[test]
fn multi_paxos_is_safe_and_refines_paxos() {
    passes(Protocol::MultiPaxos);
}

#[test]
fn mencius_is_safe_and_refines_paxos() {
    passes(Protocol::Mencius);
}

#[test]
fn paxos_mencius_is_safe_and_refines_paxos() {
    passes(Protocol::PaxosMencius);
}

fn one_change_of_leader(protocol: Protocol) -> Bounds {
    Bounds {
        budgets: Budgets {
            values: 1,
            elections: 1,
            ..Budgets::NONE
        },
        stale: Stale::Kept,
        refinement: true,
        ..Bounds::of(protocol)
    }
}

#[test]
fn plain_raft_does_not_refine_paxos() {
    let [star, plain] = [Protocol::RaftStar, Protocol::Raft]
        .map(|protocol| search(&one_change_of_leader(protocol), STATES_MAX));
    star.expect("Raft* passes within the same bounds");
    let failure = plain.expect_err("Raft passes on entries with their old terms");
    println!("{failure}");
    assert_eq!(
        failure.to_string(),
        "  \
  1. node 1 proposes v1 in lane 0
       lane 0: leads in term 1.1, with [no-op v1] from round 0 and commit 1
  2. node 2 gets node 1's append of [v1] at round 1 with commit 1 (lane 0, term 1.1)
       lane 0: is in term 1.1, with [no-op v1] from round 0 and commit 1
  3. node 2 campaigns for lane 0
       lane 0: is in term 2.2, with [no-op v1] from round 0 and commit 1
  4. node 3 gets node 2's request for a vote (lane 0, term 2.2)
       lane 0: is in term 2.2, with [no-op] from round 0 and commit 1
  5. node 2 gets node 3's vote with [] at round 2 (lane 0, term 2.2)
       lane 0: leads in term 2.2, with [no-op v1 no-op] from round 0 and commit 1
  6. node 3 gets node 2's append of [v1] at round 1 with commit 1 (lane 0, term 2.2)
       lane 0: is in term 2.2, with [no-op v1] from round 0 and commit 1
node 3's step is not Paxos's: Phase2b: instance 1 was accepted in ballot 1.1 after a promise of 2.2"
    );
}

#[test]
fn clocks_that_drift_beyond_the_limit_give_a_stale_read() {
    let within = QUICK
        .iter()
        .find(|it| it.name == "raft-star-lease-ends")
        .unwrap();
    let beyond = Bounds {
        drift_percent: 2 * within.drift_percent,
        ..*within
    };
    let failure = search(&beyond, STATES_MAX).unwrap_err().to_string();
    assert!(
        failure.contains("a read at node 3 would miss v1"),
        "{failure}"
    );
}

#[test]
fn a_search_that_reaches_nothing_or_does_not_end_fails() {
    let idle = search(&Bounds::of(Protocol::RaftStar), STATES_MAX);
    assert!(matches!(
        idle,
        Err(Failure::Vacuous(Milestone::ValueApplied))
    ));
    let cut_short = search(&one_change_of_leader(Protocol::RaftStar), 10);
    assert!(matches!(cut_short, Err(Failure::TooLarge(10))));
}

#[test]
fn every_search_has_a_name_of_its_own() {
    let all = || QUICK.iter().chain(DEEP);
    for bounds in all() {
        assert_eq!(all().filter(|it| it.name == bounds.name).count(), 1);
    }
}
