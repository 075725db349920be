//! Changing the members.

use std::time::Duration;

use rota_tests::world::member;
use rota_wire::NodeId;
use rota_wire::protocol::{MemberChange, Motion};

use crate::support::{Cluster, EVERY_MODE, SMALL, on_each, without_ending};

fn propose(cluster: &mut Cluster, through: u16, change: MemberChange) {
    let after_changes = Some(cluster.status(through).membership.changes);
    cluster.world().propose(
        NodeId(through),
        &Motion {
            change,
            after_changes,
        },
    );
}

fn addition(id: u16) -> MemberChange {
    MemberChange::Add(member(NodeId(id)))
}

fn voters(cluster: &mut Cluster, node: u16) -> Vec<u16> {
    cluster
        .status(node)
        .membership
        .voters
        .iter()
        .map(|voter| voter.id.0)
        .collect()
}

fn add(cluster: &mut Cluster, through: u16) {
    let id = cluster.world().next_id();
    propose(cluster, through, addition(id.0));
    cluster.until(5000, "the addition", |this| {
        this.status(through).membership.is_joining(id)
    });
    cluster.world().add_node().unwrap();
    cluster.world().add_client();
    cluster.until(10_000, "the promotion", |this| {
        this.status(id.0).voting && this.status(through).membership.is_voter(id)
    });
}

fn remove(cluster: &mut Cluster, through: u16, id: u16) {
    propose(cluster, through, MemberChange::Remove(NodeId(id)));
    cluster.until(10_000, "the removal", |this| {
        !voters(this, through).contains(&id)
    });
    cluster.run("wait 300");
    cluster.world().scrap(NodeId(id));
}

#[test]
fn every_node_is_replaced_and_the_records_stay() {
    on_each(&format!("{SMALL} {EVERY_MODE}"), |cluster| {
        for (old, new) in [(1, 4), (2, 5), (3, 6)] {
            cluster.append(old, "s", 2, 3000);
            add(cluster, old);
            remove(cluster, new, old);
        }
        assert_eq!(
            (voters(cluster, 6), cluster.read_all(6, "s").len()),
            (vec![4, 5, 6], 6)
        );
    });
}

#[test]
fn a_node_that_is_cut_off_removes_nobody_and_an_id_is_never_used_again() {
    on_each(&format!("nodes=5 {EVERY_MODE}"), |cluster| {
        cluster.run("partition 1 2,3,4,5");
        for id in 2..=5 {
            propose(cluster, 1, MemberChange::Remove(NodeId(id)));
            cluster.run(&format!(
                "put node=1 k lone; put node=2 k {id}; await 6000 client=2"
            ));
        }
        assert_eq!(
            (
                voters(cluster, 1).len(),
                cluster.status(1).membership.changes
            ),
            (5, 0)
        );
        // All four were proposed against the same membership, so at most one can take effect.
        cluster.run("heal; await 10000; wait 1000");
        assert!(voters(cluster, 1).len() >= 4);
        for id in cluster.status(1).membership.removed {
            cluster.world().scrap(id);
        }
        let last = *voters(cluster, 1).last().unwrap();
        remove(cluster, 1, last);
        propose(cluster, 1, addition(last));
        cluster.run("put node=1 k v; await 10000");
        assert_eq!(cluster.status(1).membership.joining, None);
    });
}

#[test]
fn a_write_that_is_chosen_after_the_change_is_void_and_applies_once() {
    on_each(
        "protocol=mencius,paxos-mencius reads=read-index,quorum-lease",
        |cluster| {
            propose(cluster, 1, MemberChange::Remove(NodeId(3)));
            // Its slot is the later, and is chosen by nodes 2 and 3 while the change is not.
            let early = cluster.run(r#"hold from=2,3 to=1; append node=2 s "a"; settle"#);
            assert_eq!(early.trim(), "");
            cluster.run("heal; await 5000");
            assert_eq!(
                (voters(cluster, 2), cluster.read_all(1, "s")),
                (vec![1, 2], vec!["a".to_owned()])
            );
            cluster.world().scrap(NodeId(3));
        },
    );
}

#[test]
fn a_lease_is_of_no_use_once_its_holder_is_removed() {
    on_each("reads=quorum-lease", |cluster| {
        cluster.run("put node=1 k old; await 5000; wait 1500");
        assert!(cluster.status(3).holds_lease);
        // It accepts the change, and never hears what becomes of it.
        propose(cluster, 1, MemberChange::Remove(NodeId(3)));
        cluster.run(
            "leaders node=1; deliver from=1; cut to=3; wait 400; put node=1 k new; \
             await 500 client=1",
        );
        assert!(cluster.status(3).holds_lease && voters(cluster, 1) == [1, 2]);
        assert_eq!(cluster.run("get node=3 k; wait 100").trim(), "");
        cluster.run("disconnect client=3");
        cluster.world().scrap(NodeId(3));
    });
}

#[test]
fn a_node_that_was_down_for_two_changes_catches_up_from_nodes_that_it_never_knew() {
    on_each(&format!("{SMALL} {EVERY_MODE}"), |cluster| {
        cluster.append(1, "s", 3, 100);
        cluster.run("kill node=3");
        add(cluster, 1);
        add(cluster, 1);
        remove(cluster, 4, 1);
        remove(cluster, 4, 2);
        cluster.run("restart node=3");
        cluster.until(10_000, "node 3 to vote", |this| {
            voters(this, 3) == [3, 4, 5]
        });
        cluster.run("kill node=4");
        assert_eq!(cluster.read_all(3, "s").len(), 3);
    });
}

#[test]
fn a_wrong_clock_is_overruled_from_the_first_slot_of_an_epoch() {
    on_each("protocol=mencius,raft-star", |cluster| {
        cluster
            .world()
            .set_wall_clock(NodeId(1), Duration::from_secs(365 * 24 * 3600));
        cluster.run("wait 200; retain node=2 s age=3600000; await 1000");
        cluster.append(2, "s", 1, 10);
        cluster.run("cut to=1 kind=progress");
        remove(cluster, 2, 3);
        cluster.append(1, "t", 1, 10);
        cluster.run("heal; wait 3000");
        assert_eq!(cluster.read_all(2, "s"), ["<0>"]);
    });
}

#[test]
fn the_last_voter_stops_at_damage_that_would_throw_it_back_an_epoch() {
    without_ending("protocol=mencius,raft-star", |cluster| {
        cluster.run("append node=1 s before; await 1000");
        [2, 3].into_iter().for_each(|node| remove(cluster, 1, node));
        cluster.run("append node=1 s after; await 1000; stop node=1");
        let file = cluster.files(1, ".snapshot").pop().unwrap();
        cluster.damage_at(1, &file, 4096 + 50);
        cluster.world().doom(NodeId(1));
        cluster.run("restart node=1");
        let reason = cluster.stopped(1).expect("it has stopped");
        assert!(reason.contains(&file), "{reason}");
    });
}

#[test]
fn a_slow_joiner_that_the_majority_needs_is_waited_for_in_the_old_epoch() {
    on_each("nodes=1 protocol=mencius,raft-star", |cluster| {
        propose(cluster, 1, addition(2));
        cluster.run("wait 100");
        cluster.world().add_node().unwrap();
        cluster.world().add_client();
        cluster.run(
            "hold from=2 kind=forward; wait 1500; hold from=2 kind=fetch; \
             heal from=2 kind=forward; wait 900; heal",
        );
        cluster.until(5000, "the promotion", |this| this.status(2).voting);
        assert_eq!(cluster.status(2).snapshots_installed, 0);
    });
}
