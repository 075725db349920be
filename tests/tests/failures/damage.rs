//! Bytes that were durable, and have changed.

use rota_wire::NodeId;

use crate::support::{Cluster, EVERY_MODE, SMALL, on_each, without_ending};

/// Only nodes 1 and 2 have the records, and node 2's copy is damaged. With node 3 it is a majority.
fn with_a_damaged_majority(options: &str, end: &str, harm: impl Fn(&mut Cluster) -> String) {
    on_each(options, |cluster| {
        cluster.run("kill node=3");
        cluster.append(1, "s", 100, 10);
        cluster.run(&format!("{end} node=1,2"));
        let file = harm(cluster);
        cluster.run("restart node=2,3");
        let replies = cluster.run("read node=3 s; read node=2 s from=50; wait 3000");
        assert_eq!(replies, "");
        let cause = cluster
            .status(2)
            .repairing
            .expect("node 2 knows of the damage");
        assert!(
            cause.contains(&file) && cause.contains("at byte"),
            "{cause}"
        );
        cluster.run("restart node=1; await 10000");
        for node in 1..=3 {
            assert_eq!(cluster.read_all(node, "s").len(), 100);
        }
    });
}

#[test]
fn damage_in_the_middle_is_not_taken_for_a_torn_tail() {
    with_a_damaged_majority(EVERY_MODE, "kill", |cluster| cluster.damage(2, "<50>"));
}

#[test]
fn damage_to_the_last_write_is_settled_with_the_peers() {
    with_a_damaged_majority(EVERY_MODE, "kill", |cluster| cluster.damage(2, "<99>"));
}

#[test]
fn a_damaged_record_behind_a_snapshot_is_fetched_from_a_peer() {
    with_a_damaged_majority("", "stop", |cluster| cluster.damage(2, "<50>"));
}

#[test]
fn a_missing_segment_is_noticed() {
    with_a_damaged_majority("", "kill", |cluster| {
        let file = cluster.files(2, ".log").remove(0);
        cluster.world().damaged_disk(NodeId(2)).lose_file(&file);
        file
    });
}

#[test]
fn a_damaged_snapshot_is_not_taken_for_no_snapshot() {
    with_a_damaged_majority(SMALL, "stop", |cluster| {
        let file = cluster.files(2, ".snapshot").pop().unwrap();
        cluster.damage_at(2, &file, 4096 + 50);
        file
    });
}

#[test]
fn a_node_deletes_nothing_until_it_is_repaired_however_often_it_restarts() {
    on_each(SMALL, |cluster| {
        cluster.append(1, "s", 60, 500);
        cluster.run("stop node=2; partition 1,3 2");
        let (files, snapshot) = (
            cluster.files(2, ""),
            cluster.files(2, ".snapshot").pop().unwrap(),
        );
        cluster.damage_at(2, &snapshot, 4096);
        for _ in 0..3 {
            cluster.run("restart node=2; campaign node=2; wait 1000");
            assert!(cluster.status(2).repairing.unwrap().contains(&snapshot));
            cluster.run("crash node=2");
        }
        let left = cluster.files(2, "");
        assert!(files.iter().all(|file| left.contains(file)), "{left:?}");
    });
}

#[test]
fn one_damaged_copy_of_the_votes_costs_nothing() {
    on_each("", |cluster| {
        cluster.run("kill node=3");
        cluster.append(1, "s", 5, 10);
        cluster.run("kill node=1,2");
        cluster
            .world()
            .disk_mut(NodeId(2))
            .flip_byte("promises.0", 60);
        cluster.run("restart node=2,3");
        assert_eq!(cluster.read_all(3, "s").len(), 5);
    });
}

#[test]
fn the_scrub_repairs_every_node_with_nobody_reading() {
    on_each(SMALL, |cluster| {
        cluster.append(1, "s", 30, 3000);
        cluster.run("stop");
        for node in 1..=3 {
            cluster.damage(node, &format!("<{}>", 5 * node));
        }
        let run = cluster.files(1, ".index").remove(0);
        cluster.run("restart");
        cluster.until(5000, "the repairs", |cluster| {
            (1..=3)
                .map(|node| cluster.status(node))
                .all(|status| status.damage_found > 0 && status.repairing.is_none())
        });
        cluster.run("stop node=1");
        if cluster.files(1, ".index").contains(&run) {
            cluster.damage_at(1, &run, 4096 + 20);
        }
        cluster.run("restart node=1; wait 1000; kill node=3");
        assert_eq!(cluster.read_all(1, "s").len(), 30);
    });
}

#[test]
fn with_no_good_copy_a_node_stops_and_names_the_place() {
    for (nodes, end) in [(1, "kill"), (1, "stop"), (3, "kill"), (3, "stop")] {
        without_ending(&format!("nodes={nodes}"), |cluster| {
            cluster.append(1, "s", 5, 10);
            cluster.run(&format!("wait 100; {end}"));
            for node in 1..=nodes {
                cluster.damage(node, "<2>");
                cluster.world().doom(NodeId(node));
            }
            cluster.run("restart");
            let mut why = None;
            cluster.until(15_000, "a node to stop", |cluster| {
                why = (1..=nodes).find_map(|node| cluster.stopped(node));
                why.is_some()
            });
            let why = why.unwrap();
            assert!(why.contains("00000001.log\" is damaged at byte"), "{why}");
        });
    }
}

/// Node 2 has the only good copy, in an entry that it does not know to be chosen.
#[test]
fn a_leader_makes_way_for_a_peer_that_has_its_lost_record() {
    // Beside an unsure node, that peer cannot be elected without the old leader's vote.
    for third_is_unsure in [false, true] {
        on_each("", |cluster| {
            cluster.run("put node=1 k last-write; await 1000; kill node=3");
            if third_is_unsure {
                cluster.damage(3, "last-write");
            }
            cluster
                .run("wait 1000; append node=1 s needle; deliver from=1 to=2; deliver from=2 to=1");
            cluster.run("kill node=2; stop node=1");
            cluster.damage(1, "needle");
            cluster.run("restart");
            assert_eq!(cluster.status(3).repairing.is_some(), third_is_unsure);
            assert_eq!(cluster.read_all(1, "s"), ["needle"]);
        });
    }
}

/// Two nodes are damaged, so something must give. It must not be the write that only the leader
/// still has.
#[test]
fn a_leader_does_not_make_way_for_peers_that_have_lost_a_write() {
    without_ending("", |cluster| {
        cluster.run("kill node=3; wait 1000; append node=1 s needle; put node=1 k last-write");
        cluster.run("deliver from=1 to=2 count=1; deliver from=1 to=2; deliver from=2 to=1");
        cluster.run("kill node=2; stop node=1");
        cluster.damage(1, "needle");
        cluster.damage(2, "last-write");
        (1..=3).for_each(|node| cluster.world().doom(NodeId(node)));
        cluster.run("restart; read node=1 s; get node=2 k; get node=3 k");
        cluster.until(15_000, "node 1 to stop", |cluster| {
            cluster.stopped(1).is_some()
        });
    });
}

/// A power cut keeps a new term's entries and loses its promise. The node then acknowledges under
/// that term.
#[test]
fn a_term_that_was_recovered_from_the_log_outlives_damage_to_the_log() {
    for seed in 0..12 {
        on_each(
            &format!("protocol=raft,multi-paxos seed={seed}"),
            |cluster| {
                cluster.run("append node=1 s first; await 1000; wait 100; hold-disk node=3");
                cluster.run("campaign node=2 lane=0; settle; append node=2 s second; settle");
                cluster.run(&format!("step-disk node=3 count={}", 1 + seed % 3));
                cluster.run("crash node=3; restart node=3; wait 200; kill node=3");
                cluster.damage(3, "first");
            },
        );
    }
}
