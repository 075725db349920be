//! Space that must come back, and disks that fill.

use rota_wire::NodeId;

use crate::support::{Cluster, EVERY_MODE, SMALL, on_each};

const SEGMENT_BYTES: u64 = 32 << 10;
/// What a real node derives from the size of its segments, so that its reserve is enough.
const IN_PROPORTION: &str = "chunk=8192 window=24576";

fn limit(cluster: &mut Cluster, node: u16, segments: Option<u64>) {
    let bytes = segments.map(|segments| segments * SEGMENT_BYTES);
    cluster.world().disk_mut(NodeId(node)).set_capacity(bytes);
}

#[test]
fn disk_use_levels_off_although_a_quiet_stream_is_in_every_segment() {
    on_each(SMALL, |cluster| {
        cluster.run("retain node=1 busy bytes=100000; await 1000");
        let mut most_bytes = 0;
        for _ in 0..60 {
            cluster.append(1, "quiet", 1, 10);
            cluster.append(2, "busy", 3, 7000);
            cluster.run("wait 150");
            most_bytes = most_bytes.max(cluster.disk_bytes(3));
        }
        assert!(
            most_bytes < 2 * 100_000 + 18 * SEGMENT_BYTES,
            "{most_bytes}"
        );
        cluster.run("crash; restart");
        assert_eq!(cluster.read_all(3, "quiet").len(), 60);
        assert_eq!(cluster.read_all(3, "busy").len(), 15);
    });
}

#[test]
fn full_disks_refuse_writes_serve_reads_and_recover_after_a_trim() {
    for nodes in [1, 3] {
        on_each(
            &format!("{SMALL} {IN_PROPORTION} {EVERY_MODE} nodes={nodes}"),
            |cluster| {
                (1..=nodes).for_each(|node| limit(cluster, node, Some(24)));
                // Reclaiming the log's own garbage makes room for a few more, now and then.
                let (mut refused, mut tries, mut causes) = (0, 0..400, String::new());
                while refused < 30 {
                    tries.next().expect("the disks fill");
                    let reply = cluster.try_append(1, "s", 7000);
                    let full = cluster.wherever_it_is_taken(1, reply).contains("disk full");
                    causes.extend(cluster.status(1).disk_full);
                    refused = if full { refused + 1 } else { 0 };
                    cluster.run(if full { "wait 200" } else { "wait 25" });
                }
                assert!(causes.contains("No space left"));
                cluster.run("crash; restart; wait 100");
                // The history's check holds these against the replies.
                let kept = cluster.read_all(nodes, "s").len();
                assert!(kept > 40, "{kept}");
                let reply =
                    cluster.run(&format!("trim node=1 s {}; await 10000 client=1", kept - 2));
                cluster.wherever_it_is_taken(1, reply);
                cluster.until(10_000, "room", |cluster| {
                    (1..=nodes).all(|node| {
                        cluster.status(node).disk_full.is_none()
                            && cluster.disk_bytes(node) < 16 * SEGMENT_BYTES
                    })
                });
                cluster.run("wait 100");
                let reply = cluster.try_append(1, "s", 7000);
                assert!(reply.contains(&format!("offset {kept}")), "{reply}");
            },
        );
    }
}

/// The limits differ by a block, so that the space runs out in each kind of request in turn.
#[test]
fn a_full_minority_sits_out_and_rejoins_when_there_is_room() {
    for blocks in 0..8 {
        on_each(
            &format!(
                "{SMALL} {IN_PROPORTION} protocol={}",
                ["mencius", "raft", "multi-paxos", "raft-star"][blocks % 4]
            ),
            |cluster| {
                let capacity = 14 * SEGMENT_BYTES + blocks as u64 * 4096;
                cluster
                    .world()
                    .disk_mut(NodeId(2))
                    .set_capacity(Some(capacity));
                for _ in 0..70 {
                    cluster.append(1, "s", 1, 7000);
                    cluster.run("wait 25");
                }
                assert!(
                    cluster
                        .status(2)
                        .disk_full
                        .unwrap()
                        .contains("No space left")
                );
                assert!(!cluster.files(2, ".snapshot").is_empty());
                cluster.run("crash node=2; restart node=2; wait 500");
                assert!(cluster.status(2).disk_full.is_some());
                if blocks < 4 {
                    limit(cluster, 2, None);
                } else {
                    cluster.run("trim node=1 s 68; await 5000 client=1");
                }
            },
        );
    }
}
