//! Power cuts, and syncs that hang or fail.

use std::cell::Cell;

use rota_tests::world::Failure;
use rota_wire::{Comparison, NodeId};

use crate::support::{EVERY_MODE, SMALL, on_each, without_ending};

#[test]
fn a_lone_node_does_not_reply_while_its_sync_is_held() {
    on_each(&format!("nodes=1 {EVERY_MODE}"), |cluster| {
        assert_eq!(
            cluster.run("hold-disk node=1; put node=1 k v; wait 3000"),
            ""
        );
        cluster.run("crash node=1");
    });
}

#[test]
fn a_power_cut_of_every_node_keeps_a_thousand_appends() {
    on_each(EVERY_MODE, |cluster| {
        let ten: String = (0..10).map(|place| format!(" r{place}")).collect();
        for round in 0..100 {
            cluster.run(&format!("append node={} s{ten}; await 5000", 1 + round % 3));
        }
        cluster.run("crash; restart");
        assert_eq!(cluster.read_all(2, "s").len(), 1000);
    });
}

#[test]
fn a_write_on_a_bare_majority_outlives_a_power_cut_of_one_and_the_loss_of_the_other() {
    on_each(EVERY_MODE, |cluster| {
        cluster.run("pause node=3; cut to=3; put node=1 k x; await 5000 client=1; crash node=2");
        cluster.run("heal; partition 1 2,3; restart node=2; resume node=3");
        assert!(
            cluster
                .run("get node=3 k; await 10000 client=3")
                .contains("\"x\"")
        );
    });
}

/// The simulated disk completes requests in any order, and cuts some of them short.
#[test]
fn a_power_cut_straight_after_the_first_reply_keeps_that_write() {
    for seed in 0..4 {
        on_each(&format!("nodes=1 seed={seed} chunk=1"), |cluster| {
            cluster.run("hold-disk node=1");
            for record in 0..6 {
                cluster.run(&format!("append node=1 s {record} size=65000"));
            }
            while !cluster.run("step-disk node=1").contains("offset") {}
            cluster.run("crash node=1; restart node=1");
            assert!(!cluster.read_all(1, "s").is_empty());
        });
    }
}

#[test]
fn a_node_stops_at_a_failed_sync_and_does_not_trust_what_it_left() {
    on_each(EVERY_MODE, |cluster| {
        cluster.world().failing_disk(NodeId(2)).fail_next_write();
        cluster.append(1, "s", 3, 10);
        let why = cluster.stopped(2).expect("node 2 has stopped");
        assert!(
            why.contains("node-2/") && why.contains("Input/output error"),
            "{why}"
        );
        cluster.run("restart node=2; partition 1,2 3");
        cluster.append(1, "s", 3, 10);
        cluster.run("crash node=2; kill node=1; heal; restart node=2");
        assert_eq!(cluster.read_all(3, "s").len(), 6);
    });
}

#[test]
fn a_cluster_whose_logs_are_all_torn_starts_twice_with_no_operator() {
    let most_torn = Cell::new(0);
    for seed in 0..4 {
        on_each(&format!("seed={seed}"), |cluster| {
            cluster.append(1, "s", 2, 10);
            cluster.run("hold-disk; append node=1 s torn size=20000; settle; disconnect client=1");
            (1..=3).for_each(|node| cluster.world().fail(NodeId(node), Failure::PowerCut));
            cluster.run("release-disk; partition 1 2 3; restart");
            let torn = (1..=3).filter(|&node| cluster.status(node).repairing.is_some());
            most_torn.set(torn.count().max(most_torn.get()));
            cluster.run("heal");
            cluster.append(2, "s", 10, 10);
            cluster.run("crash; restart");
        });
    }
    assert!(
        most_torn.get() >= 2,
        "no run needed a vote of all the nodes"
    );
}

#[test]
fn fifty_crashes_among_snapshots_leave_equal_states() {
    on_each(SMALL, |cluster| {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..50 {
            let (node, victim) = (rng.u16(1..=3), rng.u16(1..=3));
            cluster.append(node, "s", 2, 500);
            cluster.run(&format!(
                "hold-disk node={victim}; put node={node} k {victim}; wait 25"
            ));
            cluster.run(&format!("kill node={victim}; restart node={victim}"));
        }
        assert_eq!(cluster.read_all(1, "s").len(), 100);
        assert!(!cluster.files(1, ".snapshot").is_empty());
    });
}

#[test]
fn a_state_that_differs_is_reported_and_a_silent_peer_is_not_called_equal() {
    without_ending("", |cluster| {
        cluster.world().alter_state(NodeId(3));
        cluster.append(1, "s", 1, 10);
        cluster.run("wait 200");
        let [(_, second), (_, third)] = cluster.status(1).comparisons[..] else {
            panic!("node 1 has two peers");
        };
        assert!(matches!(
            (second, third),
            (Comparison::Same, Comparison::Different(_))
        ));
        cluster.run("crash node=2; wait 2500");
        assert_eq!(
            cluster.status(1).comparisons,
            [(NodeId(2), Comparison::Unknown), (NodeId(3), third)]
        );
    });
}

#[test]
fn writes_go_on_past_a_leader_whose_disk_hangs() {
    on_each(EVERY_MODE, |cluster| {
        cluster.run("hold-disk node=1");
        for round in 0..20 {
            cluster.run(&format!(
                "put node=2 k {round}; await 5000 client=2; wait 500"
            ));
        }
        assert!(cluster.status(1).disk_stalled);
        cluster.run("release-disk node=1");
    });
}

/// The completion of the old entries' write arrives after a new leader has replaced them.
#[test]
fn a_stale_completion_acknowledges_nothing_of_the_new_leaders() {
    on_each("nodes=5 protocol=raft,raft-star,multi-paxos", |cluster| {
        cluster.run("partition 1,2 3,4,5; hold-disk node=2; append node=1 s old; settle");
        cluster.run("disconnect client=1; crash node=1; wait 1500; partition 1 2,3,4 5; wait 100");
        let before = cluster.status(2).applied_slots;
        assert_eq!(
            cluster.run("append node=3 s new; settle; step-disk node=2; settle"),
            ""
        );
        assert_eq!(cluster.status(2).applied_slots, before);
        assert!(
            cluster
                .run("release-disk node=2; await 3000 client=3")
                .contains("offset 0")
        );
    });
}
