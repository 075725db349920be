//! Calls to nodes that die, stall or are not what they should be.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use rota_wire::protocol::{Greeting, Message, Response, Topology};
use rota_wire::{Client, ErrorKind, NodeId, Offset, ShardId};

use crate::assert_fails;
use crate::mock::{LONG, Mock, Mode, closed_port, eventually};

const BRIEF: Duration = Duration::from_millis(300);

fn connect(addresses: &[&str]) -> Client {
    let builder = Client::builder(&addresses.join(", "));
    builder.timeout(LONG).connect().unwrap()
}

#[test]
fn lost_replies_are_retried_with_the_same_bytes_and_take_effect_once() {
    let mock = Mock::start(3, 1);
    (1..=3).for_each(|node| mock.set(node, Mode::Flaky(5)));
    let client = mock.client();
    let records = Vec::from_iter((0..4000u32).map(|n| n.to_le_bytes().repeat(256)));
    let calls = Vec::from_iter(records.iter().map(|record| client.append("s", record)));
    for (offset, call) in (0..).zip(calls) {
        assert_eq!(call.wait(), Ok(Offset(offset)));
    }
    let state = mock.state();
    assert!(state.streams[&b"s"[..]] == records);
    let (mut first_tries, mut moved) = (HashMap::new(), 0);
    for (node, batch) in &state.batches {
        let id = batch.origin().write_id();
        let (first_node, first) = *first_tries.entry(id).or_insert((node, batch));
        assert_eq!(batch, first);
        moved += usize::from(node != first_node);
    }
    assert!(moved > 0);
}

#[test]
fn a_silent_node_is_left_for_the_next() {
    let mock = Mock::start(3, 1);
    mock.set(2, Mode::Silent);
    let client = mock.builder().prefer_node(NodeId(2)).connect().unwrap();
    assert_eq!(client.append("s", "r").wait(), Ok(Offset(0)));
    assert_eq!(mock.state().batches[0].0, NodeId(2));
    assert_ne!(mock.last_node(), 2);
}

#[test]
fn the_client_returns_to_its_preferred_node() {
    let mock = Mock::start(3, 1);
    let client = mock.builder().prefer_node(NodeId(2)).connect().unwrap();
    let node_used = || client.put("k", "").wait().map(|()| mock.last_node());
    assert_eq!(node_used(), Ok(2));
    mock.set(2, Mode::Down);
    assert_ne!(node_used().unwrap(), 2);
    mock.set(2, Mode::Serve);
    eventually("it returned", || node_used() == Ok(2));
}

#[test]
fn a_write_that_was_sent_is_unknown_and_still_applies_in_order() {
    let mock = Mock::start(1, 1);
    mock.set(1, Mode::Silent);
    let client = mock.client();
    let _first = client.append("s", "first");
    eventually("the session opened", || !mock.state().batches.is_empty());
    let (start, brief) = (Instant::now(), client.with_timeout(BRIEF));
    let sent = brief.append("s", "sent");
    let (read, unsent) = (client.get("k"), brief.append("s", "unsent"));
    let brief_read = brief.get("k");
    assert_fails(sent, ErrorKind::Timeout, true, "no quorum answered");
    assert!(start.elapsed() >= BRIEF);
    assert_fails(unsent, ErrorKind::Timeout, false, "was not applied");
    assert_fails(brief_read, ErrorKind::Timeout, false, "after 300ms");

    mock.set(1, Mode::Serve);
    assert_eq!(read.wait(), Ok(None));
    assert_eq!(client.append("s", "last").wait(), Ok(Offset(2)));
    let expected = ["first", "sent", "last"].map(str::as_bytes);
    assert_eq!(mock.state().streams[&b"s"[..]], expected);
}

#[test]
fn a_write_that_reached_no_node_is_never_sent() {
    let mock = Mock::start(1, 1);
    let client = mock.client();
    // Once before the topology is known, and once after.
    for offset in 0..2 {
        mock.set(1, Mode::Down);
        eventually("it noticed", || {
            client.with_timeout(BRIEF).probe(ShardId(0)).wait().is_err()
        });
        let lost = client.with_timeout(BRIEF).append("s", "lost");
        assert_fails(lost, ErrorKind::Timeout, false, &mock.addresses[0]);
        mock.set(1, Mode::Serve);
        assert_eq!(client.append("s", "kept").wait(), Ok(Offset(offset)));
    }
}

#[test]
fn a_timeout_names_the_address_that_refuses_connections() {
    let (address, _guard) = closed_port();
    let call = connect(&[&address]).with_timeout(3 * BRIEF).put("k", "");
    let says = format!("{address} cannot be connected to: Connection refused");
    assert_fails(call, ErrorKind::Timeout, false, &says);
}

#[test]
fn one_good_address_is_enough_and_may_be_a_host_name() {
    let (mock, (dead, _guard)) = (Mock::start(1, 1), closed_port());
    let named = mock.addresses[0].replace("127.0.0.1", "localhost");
    assert_eq!(connect(&[&dead, &named]).put("k", "").wait(), Ok(()));
}

#[test]
fn a_given_address_beats_the_advertised_one() {
    let (mock, (dead, _guard)) = (Mock::start(1, 1), closed_port());
    mock.state().advertised[0].1 = dead;
    let client = mock.client();
    assert!(client.status(NodeId(1), ShardId(0)).wait().is_ok());
    let addresses = client.cluster().wait().unwrap().client_addresses;
    assert_eq!(addresses, [(NodeId(1), mock.addresses[0].clone())]);
}

#[test]
fn the_status_of_a_missing_node_fails_before_its_deadline() {
    let mock = Mock::start(3, 1);
    mock.set(2, Mode::Down);
    let unmet = mock.state().advertised.pop().unwrap();
    let client = mock.client();
    let status = |node| client.status(NodeId(node), ShardId(0));
    assert_fails(status(2), ErrorKind::Unreachable, false, &mock.addresses[1]);
    assert_fails(status(3), ErrorKind::Unreachable, false, "its address");
    mock.state().advertised.push(unmet);
    assert_eq!(status(3).wait().unwrap().node, NodeId(3));
}

#[test]
fn what_is_not_a_client_port_fails_before_the_deadline() {
    let mock = Mock::start(1, 1);
    let topology = |shards| {
        let mut settings = mock.settings.clone();
        settings.shards = shards;
        let topology = Response::Topology(Box::new(Topology {
            node: NodeId(1),
            membership: rota_wire::Membership::founding(&settings),
            right: rota_wire::protocol::Right::Admin,
            settings,
            client_addresses: Vec::new(),
        }));
        topology.to_frame().encode().to_vec()
    };
    let refusal = Response::Refused("go\naway".into()).to_frame().encode();
    let peer_refusal = Greeting::Refused("peer port".into()).to_frame().encode();
    let client = mock.client();
    for (bytes, says) in [
        (
            b"HTTP/1.1 400 Bad Request\r\n\r\n".to_vec(),
            "not the client port",
        ),
        (b"-ERR\r\n".to_vec(), "not the client port"),
        (refusal.to_vec(), r#""go\naway""#),
        (peer_refusal.to_vec(), "peer port"),
        (topology(0), "impossible"),
    ] {
        mock.set(1, Mode::Say(bytes));
        eventually(says, || {
            let error = client.put("k", "").wait().unwrap_err();
            assert_eq!(error.kind(), ErrorKind::Refused, "{error}");
            error.to_string().contains(says)
        });
    }

    mock.set(1, Mode::Serve);
    assert_eq!(client.put("k", "").wait(), Ok(()));
    mock.set(1, Mode::Say(topology(2)));
    assert_fails(
        client.get("k"),
        ErrorKind::Refused,
        false,
        "another cluster",
    );
}

#[test]
fn a_busy_node_is_tried_until_the_deadline() {
    let mock = Mock::start(1, 1);
    let busy = Response::Busy("too\nmany".into()).to_frame().encode();
    let client = mock.client();
    // Once before the topology is known, and once after.
    for _ in 0..2 {
        mock.set(1, Mode::Say(busy.to_vec()));
        let status = client.status(NodeId(1), ShardId(0));
        eventually("a timeout named the cause", || {
            let error = client.with_timeout(BRIEF).get("k").wait().unwrap_err();
            assert_eq!(error.kind(), ErrorKind::Timeout, "{error}");
            error.to_string().contains(r#"is busy: "too\nmany""#)
        });
        let put = client.put("k", "");
        mock.set(1, Mode::Serve);
        assert_eq!(put.wait(), Ok(()));
        assert_eq!(status.wait().unwrap().node, NodeId(1));
    }
}

#[test]
fn a_node_of_another_cluster_is_no_failover_target() {
    let (ours, theirs) = (Mock::start(3, 1), Mock::named("other", 1, 1));
    ours.state().advertised[1].1 = theirs.addresses[0].clone();
    let client = ours.builder().prefer_node(NodeId(2)).connect().unwrap();
    assert_eq!(client.put("k", "").wait(), Ok(()));
    assert!(theirs.state().batches.is_empty());
}

#[test]
fn addresses_of_two_clusters_are_refused() {
    let (one, other) = (Mock::start(1, 1), Mock::named("other", 1, 1));
    // On a loaded machine one address may answer too late to be compared.
    eventually("the mix-up was seen", || {
        let client = connect(&[&one.addresses[0], &other.addresses[0]]);
        let result = client.get("k").wait();
        result.is_err_and(|error| error.to_string().contains("not of one cluster"))
    });
}
