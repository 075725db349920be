//! Many connections at once, and a node's bounds on memory and descriptors.

use std::collections::VecDeque;
use std::io::ErrorKind::ConnectionReset;
use std::time::Duration;

use rota_engine::local::{Launcher, LocalCluster};
use rota_tests::rig::{self, Direct, Memory};
use rota_wire::limits::NAME_BYTES_MAX;
use rota_wire::protocol::{Command, Response};
use rota_wire::{ErrorKind, NodeId, Offset, ShardId};

use crate::support::{Mode, PATIENCE, Sandbox, client_of, eventually, log_of, random_bytes};

const NODE: NodeId = NodeId(1);

fn connect(cluster: &LocalCluster, count: usize) -> Vec<Direct> {
    rig::allow_descriptors(count as u64 + 200).unwrap();
    let open = |_| Direct::open(cluster, NODE, ShardId(0), PATIENCE).unwrap();
    (0..count).map(open).collect()
}

#[track_caller]
fn assert_peak_below(cluster: &LocalCluster, mebibytes: u64) {
    let peak = Memory::of(cluster.pid(NODE).unwrap()).unwrap().peak_bytes >> 20;
    assert!(peak < mebibytes, "the node grew to {peak} MiB");
}

#[test]
fn readers_that_take_nothing_are_closed_and_others_are_served() {
    let sandbox = Sandbox::new();
    let cluster = sandbox.cluster(Mode::DEFAULT, 1, 1);
    let (client, value) = (client_of(&cluster, NODE), random_bytes(2 << 20));
    client.put("key", &value).wait().unwrap();
    let mut known = connect(&cluster, 1).remove(0);
    assert_eq!(known.get("other").unwrap(), None);

    // Their first answers alone come to 2 GiB.
    let mut crowd = connect(&cluster, 1000);
    for one in &mut crowd {
        one.ask((0..64).map(|_| Command::Get { key: b"key" }))
            .unwrap();
    }
    let mut closed = 0;
    eventually("the node has closed many of them", || {
        assert_eq!(known.get("other").unwrap(), None);
        let errors = crowd
            .iter()
            .filter_map(|one| one.socket.take_error().unwrap());
        closed += errors
            .filter(|error| error.kind() == ConnectionReset)
            .count();
        closed >= 50
    });
    assert!(client.get("key").wait().unwrap().unwrap() == value);
    client.put("other", "value").wait().unwrap();
    assert_peak_below(&cluster, 160);
    let log = log_of(&cluster, NODE);
    assert!(log.contains("does not read what is sent to it"), "{log}");
    cluster.stop().unwrap();
}

#[test]
fn a_reader_that_pauses_alone_keeps_its_connection() {
    let sandbox = Sandbox::new();
    let cluster = sandbox.cluster(Mode::DEFAULT, 1, 1);
    let value = random_bytes(1 << 20);
    client_of(&cluster, NODE).put("key", &value).wait().unwrap();
    let mut reader = connect(&cluster, 1).remove(0);
    reader
        .ask((0..100).map(|_| Command::Get { key: b"key" }))
        .unwrap();
    std::thread::sleep(Duration::from_secs(1));
    assert_peak_below(&cluster, 80);
    for _ in 0..100 {
        assert!(reader.answer().unwrap().bytes.bytes() == &value);
    }
    cluster.stop().unwrap();
}

#[test]
fn without_a_quorum_queries_wait_unread_and_are_answered_later() {
    const READERS: usize = 150;
    let sandbox = Sandbox::new();
    let mut cluster = sandbox.cluster(Mode::DEFAULT, 3, 1);
    cluster.kill(NodeId(2));
    cluster.kill(NodeId(3));
    let readers = Vec::from_iter(connect(&cluster, READERS).into_iter().map(|mut reader| {
        std::thread::spawn(move || {
            let key = &[b'k'; NAME_BYTES_MAX];
            reader.ask((0..1000).map(|_| Command::Get { key })).unwrap();
            assert_eq!(reader.answer().unwrap().found.len(), 1000);
        })
    }));
    let resident = || {
        Memory::of(cluster.pid(NODE).unwrap())
            .unwrap()
            .resident_bytes
    };
    eventually("the queries' room fills", || resident() > 48 << 20);
    std::thread::sleep(Duration::from_secs(1));
    assert_peak_below(&cluster, 110);
    cluster.restart(NodeId(2)).unwrap();
    readers
        .into_iter()
        .for_each(|reader| reader.join().unwrap());
    cluster.stop().unwrap();
}

#[test]
fn with_both_followers_suspended_large_writes_are_pushed_back_and_later_flow() {
    let sandbox = Sandbox::new();
    let cluster = sandbox.cluster(Mode::DEFAULT, 3, 1);
    let (client, record) = (client_of(&cluster, NODE), random_bytes(1 << 20));
    client.append("stream", &record).wait().unwrap();
    let followers = [NodeId(2), NodeId(3)];
    followers.iter().for_each(|&node| cluster.suspend(node));

    let hasty = client.with_timeout(Duration::from_millis(500));
    let (mut appends, mut busy, mut unsent, mut unknown) = (VecDeque::new(), 0, 0, 0);
    let mut judge = |append: rota_wire::Pending<Offset>| {
        let error = append.wait().unwrap_err();
        *match (error.kind(), error.outcome_unknown()) {
            (ErrorKind::Busy, false) => &mut busy,
            (ErrorKind::Timeout, false) => &mut unsent,
            (ErrorKind::Timeout, true) => &mut unknown,
            _ => panic!("{error}"),
        } += 1;
    };
    for _ in 0..4 {
        appends.extend((0..100).map(|_| hasty.append("stream", &record)));
        appends.drain(..).for_each(&mut judge);
    }
    assert!(
        busy + unsent > 350,
        "{busy} busy, {unsent} unsent, {unknown} unknown"
    );
    assert_peak_below(&cluster, 128);

    followers.iter().for_each(|&node| cluster.resume(node));
    let appends = Vec::from_iter((0..16).map(|_| client.append("stream", &record)));
    let offsets = Vec::from_iter(appends.into_iter().map(|append| append.wait().unwrap()));
    assert!(offsets[0] <= Offset(1 + unknown), "{offsets:?}");
    cluster.stop().unwrap();
}

#[test]
fn clients_at_their_limit_leave_the_log_and_the_peers_their_descriptors() {
    const LIMIT: usize = 193;
    /// The files that a disk keeps open, and those that its requests in flight may hold.
    const LOG_FILES_MAX: usize = 24 + 32;
    let sandbox = Sandbox::new();
    let mut options = sandbox.options(Mode::DEFAULT, 3, 1);
    let script = format!(r#"ulimit -n {LIMIT} && exec "$0" "$@""#);
    let rota = std::mem::replace(&mut options.launcher, Launcher::new("sh")).program;
    options.launcher.leading_args = vec!["-c".into(), script.into(), rota.into()];
    let mut cluster = LocalCluster::start(options).unwrap();
    // The highest id is the one that accepts its peers' connections.
    let node = NodeId(3);
    let address = cluster.client_address(node);
    let dial = || Direct::dial(&address, ShardId(0), PATIENCE).unwrap();
    let taken = |(direct, first)| matches!(first, Response::Topology(_)).then_some(direct);
    let mut crowd = Vec::from_iter((0..LIMIT).map_while(|_| taken(dial())));
    assert!(matches!(crowd.len(), 32..LIMIT), "{}", crowd.len());
    // These say nothing, and so stay with the acceptors.
    let ports = [&address, &cluster.settings().members[2].peer_address];
    let silent = (0..LIMIT / 2).map(|index| std::net::TcpStream::connect(ports[index % 2]));
    let silent = Vec::from_iter(silent.map(Result::unwrap));
    crowd[0].probe().unwrap();

    let open = std::fs::read_dir(format!("/proc/{}/fd", cluster.pid(node).unwrap())).unwrap();
    let targets = open.filter_map(|entry| std::fs::read_link(entry.ok()?.path()).ok());
    let is_log = |target: &std::path::PathBuf| {
        target.is_file() && target.starts_with(cluster.node_dir(node))
    };
    let others = targets.filter(|target| !is_log(target)).count();
    assert!(others + LOG_FILES_MAX <= LIMIT, "{others} are open");

    drop(silent);
    cluster.kill(NodeId(2));
    cluster.restart(NodeId(1)).unwrap();
    crowd[0].probe().unwrap();
    cluster.stop().unwrap();
}
