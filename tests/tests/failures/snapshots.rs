//! Taking and installing snapshots.

use rota_wire::NodeId;

use crate::support::{Cluster, EVERY_MODE, SMALL, on_each};

/// Leaves node 3 down, and behind the others' logs.
fn leave_behind(cluster: &mut Cluster) {
    cluster.append(1, "s", 2, 100);
    cluster.run("kill node=3");
    cluster.append(1, "s", 6, 3000);
    cluster.run("put node=1 k v; await 5000; stop node=1,2; restart node=1,2");
}

/// Makes the snapshot longer by about a page for each.
fn put_large_keys(cluster: &mut Cluster, count: usize) {
    let value = "v".repeat(4000);
    for key in 0..count {
        cluster.run(&format!("put node=1 key{key} {value}; await 5000"));
    }
}

/// Lets a node's held disk complete so many requests, and says whether it had as many.
fn complete(cluster: &mut Cluster, node: u16, requests: usize) -> bool {
    for _ in 0..requests {
        let mut ticks = 0..20;
        while cluster.world().node(NodeId(node)).disk.in_flight() == 0 {
            if ticks.next().is_none() {
                return false;
            }
            cluster.run("wait 25");
        }
        cluster.run(&format!("step-disk node={node}"));
    }
    true
}

#[test]
fn a_node_that_is_behind_gets_the_snapshot_and_the_retained_records() {
    on_each(&format!("{SMALL} {EVERY_MODE}"), |cluster| {
        leave_behind(cluster);
        cluster.run("trim node=1 s 4; await 10000; stop node=1,2; restart");
        assert_eq!(cluster.read_all(3, "s"), ["<4>", "<5>", "<6>", "<7>"]);
        assert_eq!(cluster.status(3).snapshots_installed, 1);
    });
}

#[test]
fn a_power_cut_after_any_request_of_an_install_or_the_checkpoint_after_it_loses_nothing() {
    for protocol in ["mencius", "raft", "multi-paxos"] {
        let (mut requests, more) = (0, std::cell::Cell::new(true));
        while more.get() {
            requests += 1;
            on_each(
                &format!("{SMALL} protocol={protocol} seed={requests}"),
                |cluster| {
                    leave_behind(cluster);
                    cluster.run("wait 600; restart node=3; hold-disk node=3");
                    more.set(complete(cluster, 3, requests));
                    cluster.run("crash node=3");
                },
            );
        }
        assert!(
            requests > 20,
            "an install and a checkpoint took {requests} requests"
        );
    }
}

#[test]
fn a_transfer_goes_on_where_a_broken_link_stopped_it() {
    on_each(&format!("{SMALL} chunk=1"), |cluster| {
        put_large_keys(cluster, 8);
        leave_behind(cluster);
        cluster.run("hold to=3 kind=transfer; restart node=3; wait 400");
        for _ in 0..3 {
            cluster.run("deliver to=3 kind=transfer; settle");
        }
        cluster.run("drop to=3 kind=transfer");
        (1..=2).for_each(|peer| cluster.world().reconnect(NodeId(3), NodeId(peer)));
        let answers = cluster.run("settle; messages to=3 kind=transfer");
        assert!(answers.contains("snapshot part 3\n"), "{answers}");
    });
}

#[test]
fn a_long_uncommitted_tail_does_not_cause_a_snapshot_loop() {
    on_each(&format!("{SMALL} chunk=1"), |cluster| {
        cluster.run("partition 1 2,3");
        for record in 0..50 {
            cluster.run(&format!("append node=1 lost {record}"));
        }
        cluster.run("disconnect client=1");
        cluster.append(2, "s", 25, 3000);
        cluster.run("stop node=2,3; restart node=2,3; heal");
        cluster.append(1, "s", 5, 10);
        assert!((1..=2).contains(&cluster.status(1).snapshots_installed));
    });
}

#[test]
fn a_transfer_that_outlasts_three_snapshots_ends_in_the_log() {
    on_each(&format!("{SMALL} chunk=1 reserve=1000000"), |cluster| {
        put_large_keys(cluster, 4);
        leave_behind(cluster);
        cluster.append(1, "s", 1, 10);
        cluster.until(5000, "the first lane's owner", |cluster| {
            let lane = &cluster.status(1).lanes[0];
            lane.owner.is_none_or(|owner| lane.leader == Some(owner))
        });
        cluster.run("hold to=3 kind=transfer; restart node=3; wait 400");
        let (elections, mut snapshots) = (cluster.status(1).lanes[0].elections, Vec::new());
        while cluster.status(3).snapshots_installed == 0 {
            cluster.append(1, "s", 6, 2000);
            cluster.run("wait 100");
            if !cluster.run("messages to=3 kind=transfer").is_empty() {
                cluster.run("deliver to=3 kind=transfer");
            }
            snapshots.extend(cluster.files(1, ".snapshot"));
            assert!(cluster.files(1, ".snapshot").len() <= 3 && snapshots.len() < 200);
        }
        snapshots.sort();
        snapshots.dedup();
        assert!(snapshots.len() > 3, "{snapshots:?}");
        cluster.append(3, "s", 1, 10);
        assert_eq!(cluster.status(3).snapshots_installed, 1);
        assert_eq!(cluster.status(1).lanes[0].elections, elections);
    });
}

#[test]
fn a_node_stops_cleanly_and_undamaged_while_it_fetches_many_trimmed_streams() {
    on_each(&format!("{SMALL} protocol=raft"), |cluster| {
        cluster.run("kill node=3");
        for stream in 0..300 {
            cluster.run(&format!(
                "append node=1 t{stream} a b; trim node=1 t{stream} 1; settle"
            ));
        }
        cluster.run("await 5000; stop node=1,2; restart node=1,2");
        cluster.run("hold to=3 kind=transfer; restart node=3; wait 400");
        cluster.run("deliver to=3 kind=transfer; settle; stop node=3; restart node=3; wait 100");
        assert_eq!(cluster.status(3).damage_found, 0);
    });
}
