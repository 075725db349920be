//! A client's exchange with a new node. The node of any release must give the same answers.
//!
//! Each line has a connection's number, `>` for the client or `<` for the node, and a preamble or a
//! frame in hexadecimal.

use std::collections::HashMap;
use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::path::Path;
use std::sync::mpsc::{self, Sender};
use std::thread;
use std::time::{Duration, SystemTime};

use rota_tests::rig::read_frame;
use rota_wire::protocol::{Frame, Message, Preamble, Response};
use rota_wire::{Client, NodeId, Offset, Retention, ShardId};

use super::fixture;
use crate::support::{Fleet, Sandbox, dial};

/// Every kind of call, one at a time, with some that fail.
fn converse(client: &Client) {
    client.probe(ShardId(0)).wait().unwrap();
    client.append("s", "a").wait().unwrap();
    client.append_batch("s", ["b", "", "d"]).wait().unwrap();
    client.append_at("s", Offset(4), ["e"]).wait().unwrap();
    client.append_at("s", Offset(4), ["f"]).wait().unwrap_err();
    client.read("s", Offset(1), 3).wait().unwrap();
    client.read("none", Offset(0), 1).wait().unwrap();
    client.follow("s", Offset(4), 9).wait().unwrap();
    client.seek("s", SystemTime::UNIX_EPOCH).wait().unwrap();
    client.trim("s", Offset(1)).wait().unwrap();
    client.trim("s", Offset(9)).wait().unwrap_err();
    client.read("s", Offset(0), 1).wait().unwrap_err();
    let retention = Retention::default().with_bytes(1 << 20);
    client.retain("s", retention).wait().unwrap();
    client.describe("s").wait().unwrap();
    client.streams_blocking().unwrap();
    client
        .create_group("s", "g", Some(Offset(1)))
        .wait()
        .unwrap();
    let mut consumer = client.consumer("s", "g", "c");
    let page = consumer.receive_blocking(2, Duration::ZERO).unwrap();
    consumer.acknowledge(&page.unwrap()).wait().unwrap();
    client.groups("s").wait().unwrap();
    client.delete_group("s", "g").wait().unwrap();
    client.put("k", "v").wait().unwrap();
    client
        .compare_and_set("k", Some(b"v"), Some(b"w"))
        .wait()
        .unwrap();
    client.get("k").wait().unwrap();
    client.append("k", "a").wait().unwrap_err();
    client.get("s").wait().unwrap_err();
    client.delete("k").wait().unwrap();
    client.execute("k", "x").wait().unwrap_err();
    client.ask("k", "x").wait().unwrap_err();
    client.status(NodeId(1), ShardId(0)).wait().unwrap();
}

/// Passes one direction of a connection on, and makes a line of each part.
fn relay(mut from: &TcpStream, mut to: &TcpStream, label: &str, lines: &Sender<String>) {
    let mut pass = |bytes: &[u8]| {
        let digits = String::from_iter(bytes.iter().map(|byte| format!("{byte:02x}")));
        let _ = lines.send(format!("{label} {digits}\n"));
        let _ = to.write_all(bytes);
    };
    if label.ends_with('>') {
        let mut preamble = [0; Preamble::BYTES];
        from.read_exact(&mut preamble).unwrap();
        pass(&preamble);
    }
    while let Ok(frame) = read_frame(from) {
        pass(&frame.encode());
    }
}

fn record(sandbox: &Sandbox, path: &Path) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let proxy = listener.local_addr().unwrap().to_string();
    let mut fleet = Fleet::new(sandbox, "exchange");
    fleet.init(1, 1, "--shards 1").ok();
    fleet.serve_args.push(format!("--advertise {proxy}"));
    fleet.start(1);
    let (node, (lines, recorded)) = (fleet.addresses(), mpsc::channel());
    thread::spawn(move || {
        for (number, client) in listener.incoming().enumerate() {
            let (client, node, lines) = (client.unwrap(), dial(&node).unwrap(), lines.clone());
            thread::spawn(move || {
                thread::scope(|scope| {
                    scope.spawn(|| relay(&node, &client, &format!("{number} <"), &lines));
                    relay(&client, &node, &format!("{number} >"), &lines);
                });
            });
        }
    });
    converse(&Client::connect(&proxy).unwrap());
    std::fs::write(path, String::from_iter(recorded.try_iter())).unwrap();
    fleet.kill(1);
    std::fs::remove_dir_all(fleet.dir(1)).unwrap();
}

/// The node may say these at any time.
fn is_unasked(response: &Response) -> bool {
    matches!(response, Response::Topology(_) | Response::Working)
}

/// Ports and measurements differ from run to run. All else is the same to the byte.
#[track_caller]
fn assert_alike(now: Frame, then: Frame, line: usize) {
    match [&now, &then].map(|frame| Response::from_frame(frame.clone()).unwrap()) {
        [Response::Topology(now), Response::Topology(then)] => {
            let facts = [now, then].map(|it| {
                let settings = it.settings;
                (
                    it.node,
                    it.right,
                    settings.name,
                    settings.shards,
                    settings.protocol,
                )
            });
            assert_eq!(facts[0], facts[1]);
        }
        [Response::Status(now), Response::Status(then)] => {
            let facts = [now, then].map(|it| (it.node, it.voting, it.lanes[0].leader));
            assert_eq!(facts[0], facts[1]);
        }
        responses => assert!(now == then, "line {line}, now and then: {responses:#?}"),
    }
}

#[test]
fn a_recorded_client_gets_the_same_answers() {
    let sandbox = Sandbox::new();
    let path = fixture("exchange.txt", |path| record(&sandbox, path));
    let mut fleet = Fleet::new(&sandbox, "exchange");
    fleet.found(1, "--shards 1");

    let (mut sockets, mut answers) = (HashMap::new(), 0);
    for (line, text) in (1..).zip(std::fs::read_to_string(path).unwrap().lines()) {
        let [connection, way, digits] = Vec::from_iter(text.split(' '))[..] else {
            panic!("line {line} does not have three parts");
        };
        let byte = |at| u8::from_str_radix(&digits[at..at + 2], 16).unwrap();
        let bytes = Vec::from_iter((0..digits.len()).step_by(2).map(byte));
        let (socket, greeted) = (sockets.entry(connection.to_owned()))
            .or_insert_with(|| (dial(&fleet.addresses()).unwrap(), false));
        if way == ">" {
            socket.write_all(&bytes).unwrap();
            continue;
        }
        let counts =
            |frame: &Frame| !*greeted || !is_unasked(&Response::from_frame(frame.clone()).unwrap());
        let then = Frame::decode(bytes.into()).unwrap();
        if counts(&then) {
            let mut frames = std::iter::repeat_with(|| read_frame(socket).unwrap());
            assert_alike(frames.find(counts).unwrap(), then, line);
            (*greeted, answers) = (true, answers + 1);
        }
    }
    assert!(answers > 30, "only {answers} answers were compared");
}
