//! Redis connections while nodes come and go.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::thread;

use rota_wire::NodeId;

use super::Redis;
use crate::support::{Mode, Sandbox, client_of, eventually, status_of};

under_every_mode_in_the_long_run!(
    pipelined_commands_apply_once_and_in_order_while_the_other_nodes_fail,
    a_consumer_group_carries_on_after_a_snapshot_and_a_failover,
);

fn pipelined_commands_apply_once_and_in_order_while_the_other_nodes_fail(mode: Mode) {
    const DEPTH: usize = 20;
    let sandbox = Sandbox::new();
    let mut cluster = sandbox.cluster(mode, 3, 2);
    let (mut redis, done, stop) = (
        Redis::at(&cluster, 3),
        AtomicUsize::new(0),
        AtomicBool::new(false),
    );
    thread::scope(|scope| {
        let writer = scope.spawn(|| {
            // The bound ends the thread even if the test has failed.
            for round in (0..100_000).take_while(|_| !stop.load(Relaxed)) {
                let numbers = round * DEPTH + 1..=(round + 1) * DEPTH;
                let commands = numbers
                    .clone()
                    .map(|n| format!("INCR n; GET n; XADD log 0-* n {n}; XLEN log"));
                let replies = numbers.map(|n| format!(":{n}; {n}; 0-{n}; :{n}"));
                assert_eq!(
                    redis.run(&Vec::from_iter(commands).join(";")),
                    Vec::from_iter(replies).join("; ")
                );
                done.fetch_add(DEPTH, Relaxed);
            }
        });
        let progress = || {
            let goal = done.load(Relaxed) + 3 * DEPTH;
            eventually("commands are answered", || {
                done.load(Relaxed) >= goal || writer.is_finished()
            });
        };
        for node in [1, 2].map(NodeId) {
            progress();
            cluster.kill(node);
            progress();
            cluster.restart(node).unwrap();
            cluster.wait_ready().unwrap();
        }
        // The connection's own node loses its lane, or its place as a follower.
        for node in [1, 3].map(NodeId) {
            cluster.suspend(node);
            thread::sleep(std::time::Duration::from_millis(900));
            cluster.resume(node);
            progress();
        }
        stop.store(true, Relaxed);
    });
    let total = done.into_inner();
    assert_eq!(
        Redis::at(&cluster, 1).run("GET n; XLEN log"),
        format!("{total}; :{total}")
    );
    cluster.stop().unwrap();
}

fn a_consumer_group_carries_on_after_a_snapshot_and_a_failover(mode: Mode) {
    let sandbox = Sandbox::new();
    let mut cluster = sandbox.cluster(mode, 3, 1);
    cluster.kill(NodeId(3));
    let [mut redis, mut other] = [1, 1].map(|node| Redis::at(&cluster, node));
    let blocked = "XREADGROUP GROUP g ann BLOCK 0 STREAMS s >";
    assert!(redis.run(blocked).starts_with("-NOGROUP No such key 's'"));
    redis.run("XGROUP CREATE s g $ MKSTREAM; XADD t 1-1 f t; XGROUP CREATE t g 0");
    redis.send(blocked);
    other.await_blocked(1);
    other.run("MULTI; XADD s 1-1 f a; XADD s 1-2 f b; XADD s 1-3 f c; EXEC");
    assert_eq!(
        redis.reply().to_string(),
        "[[s [[1-1 [f a]] [1-2 [f b]] [1-3 [f c]]]]]"
    );
    assert_eq!(
        redis.run(
            "XACK s g 1-1 1-3; XREADGROUP GROUP g ann STREAMS t s > 0; \
             XREADGROUP GROUP g bob STREAMS s >"
        ),
        ":2; [[t [[1-1 [f t]]]] [s [[1-2 [f b]]]]]; *-1"
    );

    // After a clean stop a node has no log from before its checkpoint, so the third needs a snapshot.
    for node in [1, 2].map(NodeId) {
        cluster.terminate(node).unwrap();
    }
    (1..=3).for_each(|node| cluster.restart(NodeId(node)).unwrap());
    cluster.wait_ready().unwrap();
    assert_eq!(Redis::at(&cluster, 3).run("XLEN s"), ":3");
    let status = status_of(&client_of(&cluster, NodeId(3)), NodeId(3));
    assert_eq!(status.snapshots_installed, 1);
    cluster.kill(NodeId(1));
    let mut redis = Redis::at(&cluster, 3);
    assert_eq!(
        redis.run(
            "XREADGROUP GROUP g bob STREAMS s >; XPENDING s g; XAUTOCLAIM s g bob 0 -; XLEN s"
        ),
        "*-1; [:1 1-2 1-2 [[ann 1]]]; [0-0 [[1-2 [f b]]] []]; :3"
    );
    let consumers = redis.call("XINFO CONSUMERS s g");
    assert_eq!(
        Vec::from_iter(
            consumers
                .list()
                .iter()
                .map(|consumer| consumer.list()[1].text())
        ),
        ["ann", "bob"]
    );
}
