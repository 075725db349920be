//! Nodes that are killed, suspended and stopped under load.

use std::time::{Duration, Instant};

use rota_wire::{ErrorKind, NodeId, Offset};
use rustix::process::Signal;

use crate::history::Writers;
use crate::support::{Mode, Sandbox, client_of, read_all, signal};

under_every_mode!(killing_each_node_and_then_all_loses_and_repeats_nothing);
under_every_mode_in_the_long_run!(
    a_suspended_node_is_passed_over_and_catches_up,
    every_size_of_cluster_outlives_a_minority,
    data_survives_sigterm,
    without_a_quorum_a_request_ends_at_its_deadline,
);

fn killing_each_node_and_then_all_loses_and_repeats_nothing(mode: Mode) {
    let sandbox = Sandbox::new();
    let mut cluster = sandbox.cluster(mode, 3, 2);
    let nodes = cluster.running();
    let writers = Writers::start(&cluster);
    writers.make_progress();
    for &node in &nodes {
        cluster.kill(node);
        writers.make_progress();
        cluster.restart(node).unwrap();
        cluster.wait_ready().unwrap();
        writers.make_progress();
    }
    for &node in &nodes {
        signal(cluster.pid(node).unwrap(), Signal::KILL);
    }
    for &node in &nodes {
        cluster.restart(node).unwrap();
    }
    cluster.wait_ready().unwrap();
    writers.make_progress();
    writers.verify(&cluster);
    cluster.stop().unwrap();
}

fn a_suspended_node_is_passed_over_and_catches_up(mode: Mode) {
    let sandbox = Sandbox::new();
    let mut cluster = sandbox.cluster(mode, 3, 1);
    let writers = Writers::start(&cluster);
    for node in cluster.running() {
        writers.make_progress();
        cluster.suspend(node);
        writers.make_progress();
        cluster.resume(node);
        cluster.wait_ready().unwrap();
    }
    writers.verify(&cluster);
    cluster.stop().unwrap();
}

fn every_size_of_cluster_outlives_a_minority(mode: Mode) {
    for (nodes, shards) in [(1, 4), (5, 2), (7, 1)] {
        let sandbox = Sandbox::new();
        let mut cluster = sandbox.cluster(mode, nodes, shards);
        let writers = Writers::start(&cluster);
        writers.make_progress();
        for node in 1..=nodes / 2 {
            cluster.kill(NodeId(node));
        }
        writers.make_progress();
        writers.verify(&cluster);
        cluster.stop().unwrap();
    }
}

fn data_survives_sigterm(mode: Mode) {
    let sandbox = Sandbox::alone();
    let cluster = sandbox.cluster(mode, 3, 2);
    let client = client_of(&cluster, NodeId(1));
    client.append_batch("stream", ["a", "b"]).wait().unwrap();
    client.put("kept", "value").wait().unwrap();
    client.put("deleted", "value").wait().unwrap();
    assert!(client.delete("deleted").wait().unwrap());
    // This fails unless every node exits with 0.
    cluster.stop().unwrap();

    let cluster = sandbox.cluster(mode, 3, 2);
    let client = client_of(&cluster, NodeId(2));
    assert_eq!(client.get("kept").wait().unwrap().unwrap(), "value");
    assert_eq!(client.get("deleted").wait().unwrap(), None);
    assert_eq!(client.append("stream", "c").wait().unwrap(), Offset(2));
    assert_eq!(read_all(&client, "stream"), [b"a", b"b", b"c"]);
    cluster.stop().unwrap();
}

fn without_a_quorum_a_request_ends_at_its_deadline(mode: Mode) {
    const DEADLINE: Duration = Duration::from_millis(500);
    let sandbox = Sandbox::new();
    let mut cluster = sandbox.cluster(mode, 3, 1);
    let client = client_of(&cluster, NodeId(1));
    client.append("stream", "before").wait().unwrap();
    cluster.kill(NodeId(2));
    cluster.kill(NodeId(3));

    let (hasty, start) = (client.with_timeout(DEADLINE), Instant::now());
    let (write, read) = (hasty.append("stream", "sent"), hasty.get("key"));
    let sent = write.wait().unwrap_err();
    assert!(start.elapsed() >= DEADLINE);
    assert_eq!(sent.kind(), ErrorKind::Timeout);
    assert_eq!(read.wait().unwrap_err().kind(), ErrorKind::Timeout);
    let words = if sent.outcome_unknown() {
        "unknown"
    } else {
        "not applied"
    };
    assert!(sent.to_string().contains(words), "{sent}");

    // A new client cannot even open a session, so its write never leaves.
    let rota = |args| sandbox.rota(args).at(&cluster).env("ROTA_TIMEOUT", "500ms");
    rota(&["put", "key", "value"]).fails(&["not applied"]);
    rota(&["status"]).fails(&[]);

    cluster.restart(NodeId(2)).unwrap();
    cluster.wait_ready().unwrap();
    client.append("stream", "after").wait().unwrap();
    assert_eq!(client.get("key").wait().unwrap(), None);
    let records = read_all(&client, "stream").join(&b' ');
    let applied = sent.outcome_unknown() && records == b"before sent after";
    assert!(applied || records == b"before after", "{records:?}");
    cluster.stop().unwrap();
}
