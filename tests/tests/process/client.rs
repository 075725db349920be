//! The Rust client against a healthy cluster.

use rota_wire::limits::RECORD_BYTES_MAX;
use rota_wire::{Client, ErrorKind, NodeId, Offset};

use crate::support::{Mode, Sandbox, client_of, name_on_each_shard, random_bytes, read_all};

under_every_mode!(a_write_is_seen_at_once_through_every_other_node);
under_every_mode_in_the_long_run!(
    conditional_writes_have_one_winner,
    the_largest_record_passes_and_bad_requests_change_nothing,
);

fn a_write_is_seen_at_once_through_every_other_node(mode: Mode) {
    let sandbox = Sandbox::new();
    let cluster = sandbox.cluster(mode, 3, 2);
    let clients = [1, 2, 3].map(|node| client_of(&cluster, NodeId(node)));
    let keys = name_on_each_shard(&cluster, "key");
    for round in 0..24 {
        let (writer, reader) = (&clients[round % 3], &clients[(round + 1 + round % 2) % 3]);
        let (key, value) = (&keys[round / 6 % 2], round.to_string());
        writer.put(key, &value).wait().unwrap();
        assert_eq!(reader.get(key).wait().unwrap().unwrap(), value);

        let offset = Offset(round as u64);
        let followed = reader.follow("stream", offset, 10);
        assert_eq!(writer.append("stream", &value).wait().unwrap(), offset);
        let read = reader.read("stream", offset, 10);
        for page in [read.wait().unwrap(), followed.wait().unwrap()] {
            assert!(page.iter().eq([(offset, value.as_bytes())]));
        }
    }
    cluster.stop().unwrap();
}

fn conditional_writes_have_one_winner(mode: Mode) {
    let sandbox = Sandbox::new();
    let cluster = sandbox.cluster(mode, 3, 1);
    let clients = [1, 2, 3].map(|node| client_of(&cluster, NodeId(node)));
    let mut held: Option<Vec<u8>> = None;
    let mut appended = Vec::new();
    for round in 0..20 {
        let bid = |bidder: usize| format!("{round} by {bidder}").into_bytes();
        let bids = [0, 1, 2].map(|bidder| {
            let (client, bid): (&Client, _) = (&clients[bidder], bid(bidder));
            let swap = client.compare_and_set("key", held.as_deref(), Some(&bid));
            (swap, client.append_at("stream", Offset(round), [&bid]))
        });
        let (mut swaps, mut appends) = (Vec::new(), Vec::new());
        for (bidder, (swap, append)) in bids.into_iter().enumerate() {
            swaps.extend(swap.wait().unwrap().then(|| bid(bidder)));
            match append.wait() {
                Ok(offset) => appends.push((offset, bid(bidder))),
                Err(error) => {
                    let next = Offset(round + 1);
                    assert_eq!(error.kind(), ErrorKind::UnexpectedOffset { next });
                    assert!(!error.outcome_unknown());
                }
            }
        }
        assert_eq!((swaps.len(), appends.len()), (1, 1));
        let (offset, record) = appends.remove(0);
        assert_eq!(offset, Offset(round));
        appended.push(record);
        held = swaps.pop();
    }
    let value = clients[0].get("key").wait().unwrap();
    assert_eq!(value.as_deref(), held.as_deref());
    assert_eq!(read_all(&clients[1], "stream"), appended);
    cluster.stop().unwrap();
}

fn the_largest_record_passes_and_bad_requests_change_nothing(mode: Mode) {
    let sandbox = Sandbox::new();
    let mut cluster = sandbox.cluster(mode, 3, 1);
    let client = client_of(&cluster, NodeId(2));
    let (largest, oversized) = (
        random_bytes(RECORD_BYTES_MAX),
        vec![0; RECORD_BYTES_MAX + 1],
    );
    cluster.kill(NodeId(3));
    client.append("stream", &largest).wait().unwrap();
    client.put("key", &largest).wait().unwrap();
    for (refused, kind) in [
        (client.append("stream", &oversized), ErrorKind::Invalid),
        (client.append("", "record"), ErrorKind::Invalid),
        (
            client.append("n".repeat(1025), "record"),
            ErrorKind::Invalid,
        ),
        (client.append("key", "record"), ErrorKind::WrongKind),
    ] {
        let error = refused.wait().unwrap_err();
        assert_eq!((error.kind(), error.outcome_unknown()), (kind, false));
    }
    client.append("stream", "").wait().unwrap();

    // The node that missed them must fetch them.
    cluster.restart(NodeId(3)).unwrap();
    cluster.wait_ready().unwrap();
    for node in cluster.running() {
        let client = client_of(&cluster, node);
        assert!(read_all(&client, "stream") == [&largest[..], b""]);
        assert!(client.get("key").wait().unwrap().unwrap() == largest);
    }
    cluster.stop().unwrap();
}
