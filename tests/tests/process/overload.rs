//! More connections, requests and results than there is room for.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::thread;
use std::time::Duration;

use rota_engine::local::ReservedPort;
use rota_tests::rig::{Direct, read_frame};
use rota_wire::limits::RECORD_BYTES_MAX;
use rota_wire::protocol::{
    BatchBuilder, Command, Frame, Message, Origin, Request, Response, SessionId,
};
use rota_wire::{Client, ErrorKind, NodeId, ShardId};
use rustix::process::Resource;

use crate::support::{
    Mode, PATIENCE, Sandbox, client_of, eventually, log_of, random_bytes, status_of,
};

/// A client's connection to shard 0, and the node's first response.
fn connect(address: &str) -> (TcpStream, Response) {
    let (direct, first) = Direct::dial(address, ShardId(0), PATIENCE).unwrap();
    (direct.socket, first)
}

fn receive(socket: &TcpStream) -> Response {
    Response::from_frame(read_frame(socket).unwrap()).unwrap()
}

/// A put of the largest value, in a session that the shard does not know.
fn large_put(sequence: u64) -> Frame {
    let (key, value) = (b"key", &vec![0; RECORD_BYTES_MAX]);
    let mut batch = BatchBuilder::default();
    batch.push(Command::Put { key, value });
    let batch = batch.finish(Origin::Session {
        session: SessionId(u64::MAX),
        sequence,
        answered: sequence,
    });
    Request::Batch(batch).to_frame()
}

#[test]
fn without_a_quorum_many_writers_fill_only_the_intake_and_are_served_later() {
    const WRITERS: u64 = 32;
    let sandbox = Sandbox::new();
    let mut cluster = sandbox.cluster(Mode::DEFAULT, 3, 1);
    cluster.kill(NodeId(2));
    cluster.kill(NodeId(3));
    let client = client_of(&cluster, NodeId(1));
    let peak_bytes = || {
        let status = status_of(&client, NodeId(1));
        status.process_peak_rss_bytes
    };
    let before = peak_bytes();
    let writers = Vec::from_iter((0..WRITERS).map(|sequence| {
        let (mut socket, _) = connect(&cluster.client_address(NodeId(1)));
        let put = large_put(sequence).encode();
        thread::spawn(move || {
            socket.write_all(&put).unwrap();
            while !matches!(receive(&socket), Response::Written(..)) {}
        })
    }));
    eventually("the intake fills", || peak_bytes() - before > 24 << 20);
    // This is longer than a client may stall, which is not what these are doing.
    thread::sleep(Duration::from_secs(6));
    let grown = peak_bytes() - before;
    assert!(grown < 80 << 20, "the node grew by {grown} bytes");

    cluster.restart(NodeId(2)).unwrap();
    for writer in writers {
        writer.join().unwrap();
    }
    cluster.stop().unwrap();
}

#[test]
fn clients_that_stop_in_a_frame_lose_their_room_and_an_idle_one_stays() {
    let sandbox = Sandbox::new();
    let cluster = sandbox.cluster(Mode::DEFAULT, 1, 1);
    let (mut idle, _) = connect(&cluster.addresses());
    let put = large_put(0).encode();
    // Seven fill the intake. The last has not even sent a header.
    let stopped = [100, 100, 100, 100, 100, 100, 100, 3].map(|bytes| {
        let (mut socket, _) = connect(&cluster.addresses());
        socket.write_all(&put[..bytes]).unwrap();
        socket
    });
    let client = client_of(&cluster, NodeId(1));
    client.put("key", vec![0; RECORD_BYTES_MAX]).wait().unwrap();
    for mut socket in stopped {
        assert_eq!(socket.read(&mut [0]).unwrap(), 0);
    }
    idle.write_all(&Request::Status.to_frame().encode())
        .unwrap();
    assert!(matches!(receive(&idle), Response::Status(_)));
    let log = log_of(&cluster, NodeId(1));
    assert!(log.contains("stopped in the middle of a request"), "{log}");
    cluster.stop().unwrap();
}

#[test]
fn a_call_waits_out_the_limit_on_connections() {
    let sandbox = Sandbox::new();
    let ports = [(); 2].map(|()| ReservedPort::any().unwrap());
    let (address, peers) = (ports[0].address(), format!("1={}", ports[1].address()));
    let rota = |args: &[&str]| {
        sandbox
            .rota(args)
            .env("ROTA_DATA_DIR", &sandbox.path("node"))
    };
    rota(&[
        "init",
        "--cluster=c",
        "--id=1",
        "--shards=1",
        "--peers",
        &peers,
    ])
    .ok();
    let serve = rota(&["serve", "--cores=none", "--listen", &address]);
    let mut node = serve.limit(Resource::Nofile, 193).spawn();
    node.says("is serving");

    let taken = |(socket, first)| matches!(first, Response::Topology(_)).then_some(socket);
    let crowd = Vec::from_iter((0..128).map_while(|_| taken(connect(&address))));
    let client = Client::builder(&address)
        .timeout(PATIENCE)
        .connect()
        .unwrap();
    let patient = client.put("key", "value");
    eventually("a timeout names the limit", || {
        let brief = client.with_timeout(Duration::from_millis(200));
        let error = brief.get("key").wait().unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Timeout, "{error}");
        let limit = format!("limit of {} connections", crowd.len());
        error.to_string().contains(&limit)
    });
    drop(crowd);
    patient.wait().unwrap();
}

#[test]
fn gets_of_more_than_a_deadline_allows_end_one_by_one_and_hold_up_nothing() {
    const GETS: u64 = 4096;
    let sandbox = Sandbox::new();
    let cluster = sandbox.cluster(Mode::DEFAULT, 1, 1);
    let (client, value) = (
        client_of(&cluster, NodeId(1)),
        random_bytes(RECORD_BYTES_MAX),
    );
    client.put("key", &value).wait().unwrap();
    eventually("one of the gets is answered in time", || {
        let brief = client.with_timeout(Duration::from_millis(300));
        let gets = Vec::from_iter((0..GETS).map(|_| brief.get("key")));
        let results = gets.into_iter().map(|get| get.wait());
        let right = results.flatten().map(|got| assert!(got.unwrap() == value));
        right.count() > 0
    });
    assert_eq!(client.get("other").wait(), Ok(None));
    let status = status_of(&client, NodeId(1));
    assert!(status.sent_bytes < GETS * value.len() as u64 / 2);
    cluster.stop().unwrap();
}
