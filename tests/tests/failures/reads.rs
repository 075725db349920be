//! Reads at the worst moments, and time that moves with leadership.

use std::time::Duration;

use rota_wire::NodeId;

use crate::support::{Cluster, EVERY_MODE, on_each};

const LEASES: &str = "reads=leader-lease,quorum-lease";

fn set_old(cluster: &mut Cluster) {
    cluster.run("put node=1 k old; await 5000; wait 2500");
}

#[test]
fn a_read_straight_after_an_election_or_a_restart_is_fresh() {
    on_each(EVERY_MODE, |cluster| {
        set_old(cluster);
        let mut replies = cluster.run(
            "hold from=1; put node=1 k new; deliver from=1; settle; kill node=1; drop from=1; heal",
        );
        assert!(replies.contains("done"), "{replies}");
        replies = cluster.run(
            "get node=2 k; get node=3 k; await 10000; restart node=1; get node=1 k; await 10000",
        );
        assert_eq!(replies.matches("\"new\"").count(), 3, "{replies}");
    });
}

#[test]
fn a_node_that_wakes_up_to_old_replies_does_not_read_the_old_value() {
    for (sleeper, writer) in [(1, 2), (3, 1)] {
        on_each(EVERY_MODE, |cluster| {
            set_old(cluster);
            cluster.run(&format!(
                "hold to={sleeper}; get node={sleeper} k; wait 400; pause node={sleeper}"
            ));
            cluster.run(&format!(
                "put node={writer} k new; await 10000 client={writer}; wait 2000"
            ));
            let lines = format!(
                "resume node={sleeper}; get node={sleeper} k; deliver to={sleeper} count=5; heal; \
                 await 10000"
            );
            assert!(cluster.run(&lines).ends_with("get k: \"new\"\n"));
        });
    }
}

#[test]
fn restarted_grantors_and_a_new_leader_wait_out_the_old_lease() {
    for change in ["kill node=2,3; restart node=2,3", "campaign node=2"] {
        on_each(LEASES, |cluster| {
            set_old(cluster);
            cluster.run(&format!(
                "partition 1 2,3; {change}; put node=2 k new; await 10000 client=2"
            ));
            assert_eq!(cluster.run("get node=1 k; wait 100"), "");
        });
    }
}

#[test]
fn a_dead_holder_holds_up_writes_for_one_lease_once() {
    on_each("reads=quorum-lease", |cluster| {
        set_old(cluster);
        cluster.run("kill node=3; put node=1 k first; await 2500");
        for round in 0..5 {
            cluster.run(&format!("wait 700; put node=1 k {round}; await 0"));
        }
    });
}

#[test]
fn records_expire_by_the_logs_time_whoever_leads_and_whatever_its_clock() {
    const HOUR: Duration = Duration::from_secs(3600);
    for skewed in [Duration::ZERO, 2 * HOUR] {
        on_each("", |cluster| {
            for (node, clock) in [(1, HOUR), (2, skewed), (3, HOUR)] {
                cluster.world().set_wall_clock(NodeId(node), clock);
            }
            cluster.run("wait 100; retain node=1 s age=3000; await 1000");
            cluster.append(1, "s", 1, 10);
            for leader in [2, 3] {
                cluster.run(&format!(
                    "campaign node={leader}; wait 1000; put node=2 k v; await 2000"
                ));
                assert_eq!(cluster.read_all(leader, "s").len(), 1, "it is not 3 s old");
            }
            cluster.run("campaign node=1; wait 1500");
            assert_eq!(cluster.read_all(2, "s").len(), 0);
            cluster.run("crash; restart");
            assert_eq!(cluster.read_all(3, "s").len(), 0);
            assert!(cluster.try_append(1, "s", 10).contains("offset 1"));
        });
    }
}
