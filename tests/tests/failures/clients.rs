//! Retries, slow followers, and nodes that differ.

use std::time::Duration;

use rota_storage::{Disk, Recovery};
use rota_wire::NodeId;
use rota_wire::protocol::Frame;

use crate::support::{EVERY_MODE, SMALL, on_each, without_ending};

#[test]
fn a_write_whose_replies_were_lost_gets_its_own_result() {
    for (fate, offset) in [("deliver from=1", 0), ("drop from=1", 1)] {
        on_each(EVERY_MODE, |cluster| {
            cluster.run(&format!(
                "append node=1 s mine; cut to=1; {fate}; partition 1 2,3"
            ));
            cluster.append(2, "s", 1, 10);
            let reply = cluster.run("heal; await 10000");
            assert!(
                reply.contains(&format!("\"mine\": offset {offset}")),
                "{reply}"
            );
        });
    }
}

#[test]
fn a_retry_through_another_node_after_a_snapshot_applies_once() {
    on_each(&format!("{SMALL} {EVERY_MODE}"), |cluster| {
        cluster.run("cut to=1");
        for record in 0..5 {
            cluster.run(&format!("append node=1 s {record}"));
        }
        cluster.run(
            "settle; kill node=1; heal; put node=2 k v; await 10000 client=2; stop node=2,3; \
             restart node=2,3",
        );
        let replies = cluster.run("connect client=1 node=2; await 10000");
        assert!(
            (0..5).all(|record| replies.contains(&format!("\"{record}\": offset {record}"))),
            "{replies}"
        );
        assert_eq!(cluster.read_all(3, "s").len(), 5);
    });
}

#[test]
fn a_retry_after_its_session_has_expired_is_told_so() {
    without_ending("", |cluster| {
        cluster.run("cut to=1; append node=1 s once; settle; kill node=1; heal");
        cluster.append(2, "s", 1, 10);
        for hours in [20, 40] {
            let clock = Duration::from_secs(hours * 3600);
            (2..=3).for_each(|node| cluster.world().set_wall_clock(NodeId(node), clock));
            cluster.run("wait 100; put node=2 k v; await 1000 client=2");
        }
        assert!(
            cluster
                .run("connect client=1 node=2; await 1000")
                .contains("session expired")
        );
        assert_eq!(cluster.read_all(2, "s"), ["once", "<0>"]);
    });
}

#[test]
fn a_follower_whose_disk_is_held_keeps_only_a_window_in_memory() {
    on_each("window=30000 chunk=10000 cache=0", |cluster| {
        cluster.run("hold-disk node=3");
        cluster.append(1, "s", 100, 5000);
        let lanes = cluster.world().shard(NodeId(3)).unwrap().lanes();
        let entries = lanes.flat_map(|lane| lane.log.within(lane.log.start()..lane.log.end()));
        let held_bytes: usize = entries.map(|entry| entry.weight()).sum();
        let taken_slots = cluster.status(3).applied_slots;
        assert!(
            held_bytes < 100_000 && taken_slots < 25,
            "{held_bytes}, {taken_slots}"
        );
        cluster.run("release-disk node=3");
    });
}

#[test]
fn nodes_with_different_limits_come_to_the_same_state() {
    on_each(SMALL, |cluster| {
        cluster.run("stop node=2");
        let tuning = cluster.world().tuning_mut(NodeId(2));
        (
            tuning.chunk_bytes,
            tuning.window_bytes,
            tuning.index_extents,
        ) = (1, 1000, 2);
        cluster.run("restart node=2; retain node=2 s bytes=9000; await 10000");
        (0..12).for_each(|round| cluster.append(1 + round % 3, "s", 1, 3000));
        cluster.run("wait 500");
        assert_eq!(cluster.read_all(2, "s").len(), 3);
    });
}

#[test]
fn an_unknown_record_stops_the_node_and_is_not_skipped() {
    without_ending("", |cluster| {
        cluster.run("kill node=2");
        let config = cluster.world().node(NodeId(2)).log.clone();
        let disk = cluster.world().disk_mut(NodeId(2));
        let mut log = Recovery::start(disk, config).unwrap().finish().unwrap();
        log.append(&Frame {
            head: "of a later release".into(),
            blobs: Vec::new(),
        });
        log.sync();
        while log.durable() < log.ticket() {
            std::iter::from_fn(|| log.poll_io()).for_each(|request| disk.submit(request));
            log.handle_io(disk.wait()).unwrap();
        }
        cluster.world().doom(NodeId(2));
        cluster.run("restart node=2");
        let why = cluster.stopped(2).unwrap();
        assert!(
            why.contains("not a known message") && why.contains("00000001.log"),
            "{why}"
        );
    });
}
