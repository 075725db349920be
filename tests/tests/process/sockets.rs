//! Bytes that break the protocol, at both of a node's ports.

use std::io::{ErrorKind, Read, Write};
use std::net::Shutdown;

use rota_wire::limits::RECORD_BYTES_MAX;
use rota_wire::protocol::{
    BatchBuilder, ClusterId, Command, Frame, Greeting, Message, Origin, PeerHello, Preamble,
    Request, Role, SessionId,
};
use rota_wire::{NodeId, ShardId};

use crate::support::{Mode, Sandbox, client_of, dial, random_bytes, read_all};

under_every_mode_in_the_long_run!(malformed_bytes_close_their_own_connection_and_no_more);

/// Sends the bytes, and returns all that the node says until it closes the connection.
fn exchange(address: &str, parts: &[&[u8]]) -> String {
    let mut socket = dial(address).unwrap();
    socket.write_all(&parts.concat()).unwrap();
    let mut said = Vec::new();
    if let Err(error) = socket.read_to_end(&mut said) {
        assert_eq!(error.kind(), ErrorKind::ConnectionReset);
    }
    String::from_utf8_lossy(&said).into_owned()
}

#[track_caller]
fn assert_refused(address: &str, parts: &[&[u8]], reason: &str) {
    let said = exchange(address, parts);
    assert!(said.contains(reason), "{said:?} lacks {reason:?}");
}

/// Frames that are wrong whoever reads them, each with words from its refusal.
fn broken_frames() -> [(Vec<u8>, &'static str); 5] {
    let changed = |at: usize, bytes: &[u8]| {
        let mut frame = Request::Status.to_frame().encode().to_vec();
        frame[at..at + bytes.len()].copy_from_slice(bytes);
        frame
    };
    let unknown = Frame {
        head: vec![0xff; 512].into(),
        blobs: Vec::new(),
    };
    [
        (changed(0, b"oops"), "checksum"),
        (changed(4, &u32::MAX.to_le_bytes()), "over the limit"),
        (changed(4, &0u32.to_le_bytes()), "shorter than its header"),
        (changed(12, &9u16.to_le_bytes()), "version 9"),
        (unknown.encode().to_vec(), "not a known message"),
    ]
}

/// A write that the client would have refused to send.
fn unchecked_put(key: &[u8], value: &[u8]) -> Vec<u8> {
    let mut batch = BatchBuilder::default();
    batch.push(Command::Put { key, value });
    let batch = batch.finish(Origin::Session {
        session: SessionId(1),
        sequence: 0,
        answered: 0,
    });
    Request::Batch(batch).to_frame().encode().to_vec()
}

fn malformed_bytes_close_their_own_connection_and_no_more(mode: Mode) {
    let sandbox = Sandbox::new();
    let mut cluster = sandbox.cluster(mode, 3, 1);
    let (target, settings) = (NodeId(3), cluster.settings().clone());
    let client = client_of(&cluster, target);
    client.append("stream", "before").wait().unwrap();
    // This leaves a peer's place open for the test, and makes the target necessary for a quorum.
    cluster.kill(NodeId(1));

    let client_port = &cluster.client_address(target);
    let peer_port = &settings.members[2].peer_address;
    let preamble = |role, name: &str, shard| {
        let (cluster, shard) = (ClusterId::of(name), ShardId(shard));
        Preamble {
            guards: Default::default(),
            role,
            cluster,
            shard,
        }
        .encode()
    };
    for (port, role, other_role) in [
        (client_port, Role::Client, Role::Peer),
        (peer_port, Role::Peer, Role::Client),
    ] {
        let good = preamble(role, &settings.name, 0);
        // On the client port, what is not the native protocol is taken for Redis's.
        if role == Role::Peer {
            assert_refused(port, &[b"GET / HTTP/1.1\r\n\r\n"], "not Rota's protocol");
            assert_refused(port, &[&random_bytes(10_000)], "not Rota's protocol");
        }
        assert_refused(port, &[&good[..20], b"oops"], "checksum");
        assert_refused(port, &[&preamble(role, "other", 0)], "another cluster");
        assert_refused(port, &[&preamble(role, &settings.name, 1)], "no shard 1");
        assert_refused(port, &[&preamble(other_role, &settings.name, 0)], " port; ");
        for (frame, reason) in broken_frames() {
            let said = exchange(port, &[&good, &frame]);
            assert!(role == Role::Peer || said.contains(reason), "{said:?}");
        }
        let whole = [&good[..], &unchecked_put(b"key", b"value")].concat();
        for length in [0, 10, 30, whole.len() - 1] {
            let mut socket = dial(port).unwrap();
            socket.write_all(&whole[..length]).unwrap();
            socket.shutdown(Shutdown::Both).unwrap();
        }
    }

    let as_client = preamble(Role::Client, &settings.name, 0);
    for (put, reason) in [
        (unchecked_put(b"", b""), "a name is empty"),
        (unchecked_put(&[b'n'; 1025], b""), "limit of 1024"),
        (
            unchecked_put(b"key", &vec![0; RECORD_BYTES_MAX + 1]),
            "limit of 4194304",
        ),
    ] {
        assert_refused(client_port, &[&as_client, &put], reason);
    }

    let as_peer = preamble(Role::Peer, &settings.name, 0);
    let hello = Greeting::Hello(PeerHello {
        node: NodeId(1),
        settings: settings.clone(),
        client_address: cluster.client_address(NodeId(1)),
    });
    for (frame, _) in broken_frames() {
        // The node's own hello has the cluster's name.
        let parts = [&as_peer[..], &hello.to_frame().encode(), &frame];
        assert_refused(peer_port, &parts, &settings.name);
    }
    let misdirected = sandbox.rota(&["get", "key", "--addr", peer_port]);
    misdirected.fails(&["peer port"]);

    client.append("stream", "after").wait().unwrap();
    assert_eq!(read_all(&client, "stream").join(&b' '), b"before after");
    assert_eq!(client.get("key").wait().unwrap(), None);
    cluster.stop().unwrap();
}
