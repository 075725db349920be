//! Planned restarts.

use rota_wire::{NodeId, Reads};

use crate::support::{EVERY_MODE, on_each};

#[test]
fn a_rolling_restart_waits_for_no_timer_and_no_lease() {
    for nodes in [3, 5] {
        on_each(&format!("nodes={nodes} {EVERY_MODE}"), |cluster| {
            let leases = matches!(
                cluster.world().setup().reads,
                Reads::LeaderLease | Reads::QuorumLease
            );
            for node in 1..=3 {
                cluster.until(10_000, "all to be ready", |this| {
                    (1..=nodes).all(|node| this.status(node).unready.is_none())
                });
                cluster
                    .world()
                    .with_shard(NodeId(node), |shard, now| shard.leave(now));
                let write = format!("put node={} k {node}; await 25", node % 3 + 1);
                cluster.run(&write);
                cluster.until(100, "the handover", |this| {
                    let world = this.world();
                    world
                        .shard(NodeId(node))
                        .unwrap()
                        .has_handed_over(world.clock(NodeId(node)))
                });
                cluster.run(&format!(
                    "stop node={node}; {write}; restart node={node}; wait 1500; {write}"
                ));
                // It may have granted leases in its last life, which a second restart would have to wait out.
                assert!(!leases || cluster.status(node).unready.is_some());
            }
        });
    }
}

#[test]
fn a_lone_node_that_is_leaving_answers_what_it_has_taken() {
    on_each("nodes=1", |cluster| {
        cluster.run("hold-disk node=1; put node=1 k v; wait 10");
        cluster
            .world()
            .with_shard(NodeId(1), |shard, now| shard.leave(now));
        cluster.run("wait 10; release-disk node=1; wait 10");
        assert_eq!(cluster.status(1).applied_slots, 2);
        cluster.run("stop node=1; restart node=1");
    });
}
