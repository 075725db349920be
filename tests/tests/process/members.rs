//! Replacing and restarting nodes under load.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use rota_wire::protocol::{MemberChange, Motion};
use rota_wire::{Client, Member, NodeId, Offset};
use serde_json::{Value, json};

use crate::support::{Fleet, Mode, Sandbox, eventually, read_all};

under_every_mode_in_the_long_run!(
    every_node_is_replaced_under_load,
    a_rolling_restart_fails_no_request
);

/// They are on different shards of two.
const STREAMS: [&str; 2] = ["a", "b"];

fn found(sandbox: &Sandbox, Mode { protocol, reads }: Mode) -> Fleet<'_> {
    let mut fleet = Fleet::new(sandbox, "fleet");
    fleet.found(
        3,
        &format!("--shards 2 --protocol {protocol} --reads {reads}"),
    );
    fleet
}

/// Each record is its own offset, and another client must see it as soon as it is acknowledged.
/// With one writer to a stream, that is all that linearizability asks.
fn write_and_read(stream: &str, [writer, reader]: [Client; 2], stop: &AtomicBool) -> u64 {
    let mut end = 0;
    while !stop.load(Relaxed) {
        let appends = Vec::from_iter(
            (end..end + 8).map(|number| (number, writer.append(stream, number.to_string()))),
        );
        for (number, append) in appends {
            assert_eq!(append.wait().unwrap(), Offset(number));
        }
        end += 8;
        assert_eq!(
            reader.describe(stream).wait().unwrap().unwrap().end,
            Offset(end)
        );
        std::thread::sleep(Duration::from_millis(5));
    }
    end
}

fn under_load(fleet: &mut Fleet<'_>, operate: impl FnOnce(&mut Fleet<'_>)) {
    struct Stop<'a>(&'a AtomicBool);
    impl Drop for Stop<'_> {
        fn drop(&mut self) {
            self.0.store(true, Relaxed);
        }
    }
    let stop = &AtomicBool::new(false);
    let ends = std::thread::scope(|scope| {
        let threads = STREAMS.map(|stream| {
            let clients = [fleet.client(), fleet.client()];
            scope.spawn(move || write_and_read(stream, clients, stop))
        });
        let stopper = Stop(stop);
        operate(fleet);
        drop(stopper);
        threads.map(|thread| thread.join().unwrap())
    });
    for (stream, end) in STREAMS.into_iter().zip(ends) {
        let expected = Vec::from_iter((0..end).map(|number| number.to_string().into_bytes()));
        assert!(
            end > 0 && read_all(&fleet.client(), stream) == expected,
            "{stream}"
        );
    }
}

fn members(fleet: &Fleet<'_>) -> Value {
    let list = fleet.rota("member list").json();
    let voters = list["members"]
        .as_array()
        .unwrap()
        .iter()
        .filter(|member| member["role"] == "voter");
    json!([
        Value::from_iter(voters.map(|voter| voter["id"].clone())),
        list["removed"]
    ])
}

fn every_node_is_replaced_under_load(mode: Mode) {
    let sandbox = Sandbox::alone();
    let mut fleet = found(&sandbox, mode);
    under_load(&mut fleet, |fleet| {
        for node in [4, 5] {
            fleet.add(node);
            fleet.rota("status --ready").ok();
        }
        assert_eq!(members(fleet), json!([[1, 2, 3, 4, 5], []]));
        for node in [1, 2] {
            fleet.rota(&format!("member remove {node}")).ok();
            fleet.stop(node);
        }

        // The last of the founders loses its disk.
        fleet.kill(3);
        std::fs::remove_dir_all(fleet.dir(3)).unwrap();
        fleet.serve(3).fails(&["not a prepared data directory"]);
        fleet
            .rota(&format!("join --data-dir {} --id 3", fleet.dir(3)))
            .fails(&["knows nothing of its votes"]);
        fleet
            .rota("member remove 4")
            .fails(&["no majority would be left"]);
        fleet.rota("member remove 3").ok();
        fleet
            .rota("member add --id 3 --peer 127.0.0.1:1")
            .fails(&["never used again"]);
        fleet.add(6);
        fleet.rota("status --ready").ok();
    });
    assert_eq!(members(&fleet), json!([[4, 5, 6], [1, 2, 3]]));
}

fn a_rolling_restart_fails_no_request(mode: Mode) {
    let sandbox = Sandbox::new();
    under_load(&mut found(&sandbox, mode), |fleet| {
        for node in 1..=3 {
            fleet.stop(node);
            fleet.start(node);
            fleet.rota("status --ready").ok();
        }
    });
}

#[test]
fn a_change_outlasts_a_crash_of_every_node_and_holds_off_the_next() {
    let sandbox = Sandbox::new();
    let mut fleet = found(&sandbox, Mode::DEFAULT);
    fleet.rota("put k v").ok();
    fleet
        .rota("member remove 9")
        .fails(&["no node 9; its nodes are 1, 2, 3"]);
    fleet
        .rota(&format!("join --data-dir {} --id 4", fleet.dir(4)))
        .fails(&["has not been added"]);

    // Only the first shard has it when they die.
    let member = Member::new(NodeId(4), fleet.ports(4)[1].clone());
    let change = MemberChange::Add(member);
    fleet
        .client()
        .move_members(Motion {
            change,
            after_changes: None,
        })
        .wait()
        .unwrap();
    (1..=3).for_each(|node| fleet.kill(node));
    (1..=3).for_each(|node| fleet.start(node));

    fleet
        .rota("member add --id 5 --peer 127.0.0.1:1")
        .fails(&["node 4 is still joining"]);
    fleet
        .rota("member remove 1")
        .fails(&["one change at a time"]);
    fleet.add(4);
    eventually("node 4 votes", || {
        members(&fleet) == json!([[1, 2, 3, 4], []])
    });

    // One that never starts is no voter, and can be taken back.
    fleet.rota("member add --id 5 --peer 127.0.0.1:1").ok();
    fleet.rota("member remove 5").ok();
    assert_eq!(
        (members(&fleet), fleet.rota("get k").text()),
        (json!([[1, 2, 3, 4], [5]]), "v\n".into())
    );
}

#[test]
fn a_node_of_an_earlier_cluster_with_the_same_name_replaces_nothing() {
    let sandbox = Sandbox::new();
    let mut fleet = Fleet::new(&sandbox, "fleet");
    fleet.found(3, "--shards 1");
    fleet.add(4);
    fleet.rota("status --ready").ok();
    let client = fleet.client();
    (0..50).for_each(|_| client.put("k", "old").wait().unwrap());
    drop(client);
    (1..=4).for_each(|node| fleet.kill(node));
    (1..=3).for_each(|node| std::fs::remove_dir_all(fleet.dir(node)).unwrap());

    fleet.found(3, "--shards 1");
    let client = fleet.client();
    client.put("k", "new").wait().unwrap();
    fleet.start(4);
    fleet.says(4, "is connected to node 1");
    std::thread::sleep(Duration::from_secs(1));
    assert_eq!(
        client.get("k").wait().unwrap().as_deref(),
        Some(&b"new"[..])
    );
}
