//! Calls to a healthy cluster.

use std::collections::BTreeSet;
use std::pin::Pin;
use std::sync::{Arc, mpsc};
use std::task::{Context, Wake, Waker};
use std::time::{Duration, Instant, SystemTime};

use rota_wire::limits::{NAME_BYTES_MAX, RECORD_BYTES_MAX};
use rota_wire::{Client, ErrorKind, NodeId, Offset, Pending, ShardId};

use crate::assert_fails;
use crate::mock::{LONG, Mock, Mode, eventually};

/// A client whose I/O thread does not start until the sender is dropped.
fn held_client(builder: rota_wire::ClientBuilder) -> (Client, mpsc::Sender<()>) {
    let (release, held) = mpsc::channel();
    let builder = builder.on_io_thread_start(move || assert!(held.recv().is_err()));
    (builder.connect().unwrap(), release)
}

#[test]
fn streams_work() {
    let mock = Mock::start(3, 4);
    let client = mock.client();
    assert!(!client.read("s", Offset(0), 9).wait().unwrap().exists());
    let appends = [
        client.append("s", "a"),
        client.append_batch("s", ["b", ""]),
        client.append("s", "d"),
        client.append_at("s", Offset(4), ["e"]),
    ];
    let stale = client.append_at("s", Offset(4), ["x"]);
    let last = client.append("s", "f");
    let page = client.read("s", Offset(1), 3).wait().unwrap();

    assert_eq!(appends.map(|call| call.wait().unwrap().0), [0, 1, 3, 4]);
    let next = Offset(5);
    assert_fails(stale, ErrorKind::UnexpectedOffset { next }, false, "is 5");
    assert_eq!(last.wait(), Ok(next));
    let records = Vec::from_iter(page.iter().map(|(offset, record)| (offset.0, record)));
    assert_eq!(records, [(1, &b"b"[..]), (2, b""), (3, b"d")]);
    assert_eq!((page.next_offset().0, page.stream_end().0), (4, 6));
    let time = SystemTime::UNIX_EPOCH + Duration::from_secs(2);
    assert_eq!(client.seek("s", time).wait(), Ok(Offset(2000)));
    assert_fails(client.get("s"), ErrorKind::WrongKind, false, "a stream");
}

#[test]
fn keys_work() {
    let mock = Mock::start(3, 4);
    let client = mock.client();
    assert_eq!(client.put("k", "1").wait(), Ok(()));
    assert_fails(client.append("k", ""), ErrorKind::WrongKind, false, "a key");
    let swap = |expected| client.compare_and_set("k", expected, Some(b"2")).wait();
    assert_eq!((swap(None), swap(Some(b"1"))), (Ok(false), Ok(true)));
    assert_eq!(client.get("k").wait(), Ok(Some("2".into())));
    assert_eq!(client.delete("k").wait(), Ok(true));
    assert_eq!(client.delete("k").wait(), Ok(false));
    assert_eq!(client.get("k").wait(), Ok(None));
}

#[test]
fn the_cluster_can_be_asked_about_itself() {
    let mock = Mock::start(3, 2);
    let client = mock.client();
    let cluster = client.cluster().wait().unwrap();
    assert_eq!(cluster.settings, mock.settings);
    assert_eq!(cluster.client_addresses, mock.state().advertised);
    let status = client.status(NodeId(3), ShardId(1)).wait().unwrap();
    assert_eq!((status.node, status.shard), (NodeId(3), ShardId(1)));
    assert_eq!(client.probe(ShardId(1)).wait(), Ok(()));
    let (no_node, no_shard) = (
        client.status(NodeId(4), ShardId(0)),
        client.probe(ShardId(2)),
    );
    assert_fails(no_node, ErrorKind::Invalid, false, "1, 2, 3");
    assert_fails(no_shard, ErrorKind::Invalid, false, "no shard 2");
    let lost = mock.builder().prefer_node(NodeId(9)).connect().unwrap();
    assert_fails(lost.put("k", ""), ErrorKind::Invalid, false, "no node 9");
}

#[test]
fn a_burst_of_appends_makes_few_batches_of_one_command() {
    let mock = Mock::start(1, 4);
    let (client, release) = held_client(mock.builder());
    let records = Vec::from_iter((0..50_000u64).map(|n| n.to_le_bytes().to_vec()));
    let calls = Vec::from_iter(records.iter().map(|record| client.append("s", record)));
    drop(release);
    for (offset, call) in (0..).zip(calls) {
        assert_eq!(call.wait(), Ok(Offset(offset)));
    }
    let state = mock.state();
    assert!(state.streams[&b"s"[..]] == records);
    let ids = BTreeSet::from_iter(state.batches.iter().map(|(_, b)| b.origin().write_id()));
    assert_eq!(ids.len(), 3);
    for (_, batch) in &state.batches {
        assert_eq!(batch.commands().len(), 1);
        assert!(batch.blob().bytes().len() <= 256 << 10);
    }
}

#[test]
fn calls_made_before_the_topology_is_known_are_batched_by_shard() {
    let mock = Mock::start(1, 2);
    let (client, release) = held_client(mock.builder());
    let calls = Vec::from_iter((0..10_000).map(|n| client.put(format!("k{n}"), "v")));
    drop(release);
    calls.into_iter().for_each(|call| call.wait().unwrap());
    let state = mock.state();
    assert_eq!(state.keys.len(), 10_000);
    assert!(state.batches.len() < 20, "{}", state.batches.len());
}

#[test]
fn pipelined_reads_and_writes_keep_their_order_on_every_thread() {
    let mock = Mock::start(3, 2);
    let client = mock.client();
    std::thread::scope(|scope| {
        for key in ["a", "b", "c", "d"] {
            let client = &client;
            scope.spawn(move || {
                let pair = |n: u8| (n, client.put(key, [n]), client.get(key));
                for (n, put, get) in Vec::from_iter((0..100).map(pair)) {
                    assert_eq!((put.wait(), get.wait()), (Ok(()), Ok(Some(vec![n].into()))));
                }
            });
        }
    });
}

#[test]
fn a_clients_shards_spread_over_the_nodes() {
    let mock = Mock::start(3, 3);
    let client = mock.client();
    for key in 0..30 {
        client.put(key.to_string(), "").wait().unwrap();
    }
    let nodes = BTreeSet::from_iter(mock.state().batches.iter().map(|(node, _)| node.0));
    assert_eq!(nodes, [1, 2, 3].into());
}

#[test]
fn a_follow_returns_the_next_record_or_an_empty_page() {
    let mock = Mock::start(1, 1);
    let client = mock.client();
    client.append("s", "old").wait().unwrap();
    let (start, timeout) = (Instant::now(), Duration::from_secs(1));
    let waiting = client.follow("s", Offset(1), 9);
    let brief = client.with_timeout(timeout).follow("s", Offset(1), 9);
    let page = brief.wait().unwrap();
    assert!(page.is_empty() && page.exists() && start.elapsed() >= timeout);
    client.append("s", "new").wait().unwrap();
    let page = waiting.wait().unwrap();
    assert_eq!(Vec::from_iter(page.iter()), [(Offset(1), &b"new"[..])]);
}

#[test]
fn limits_are_checked_at_the_call() {
    let mock = Mock::start(1, 1);
    let client = mock.client();
    let bytes = vec![7; RECORD_BYTES_MAX + 1];
    let (largest, name) = (&bytes[1..], &bytes[..NAME_BYTES_MAX]);
    for (call, says) in [
        (client.append("", "r"), "empty"),
        (
            client.append(&bytes[..1025], "r"),
            "1025 bytes is over the limit of 1024",
        ),
        (
            client.append("s", &bytes),
            "4194305 bytes is over the limit of 4194304",
        ),
        (
            client.append_batch("s", [&b""[..], &bytes]),
            "4194305 bytes",
        ),
        (
            client.append_batch("s", std::iter::repeat(name)),
            "limit of 8388616",
        ),
        (client.seek("", SystemTime::now()), "empty"),
    ] {
        assert!(call.is_ready());
        assert_fails(call, ErrorKind::Invalid, false, says);
    }
    assert_fails(client.put("k", &bytes), ErrorKind::Invalid, false, "value");
    let swap = client.compare_and_set("k", Some(&bytes), None);
    assert_fails(swap, ErrorKind::Invalid, false, "value");
    assert!(mock.state().batches.is_empty());

    let _small = client.append(name, "");
    assert_eq!(
        client.append_batch(name, [largest; 2]).wait(),
        Ok(Offset(1))
    );
    let swap = client.compare_and_set("k", Some(largest), Some(largest));
    assert_eq!(swap.wait(), Ok(false));
}

#[test]
fn malformed_addresses_are_refused() {
    for addresses in ["", " , ", "host", "host:0", "a:1,b:x", ":1", "http://a:1"] {
        let error = Client::connect(addresses).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Invalid);
        assert!(error.to_string().contains("HOST:PORT"), "{error}");
    }
}

#[test]
fn a_full_queue_is_busy_until_calls_finish() {
    let mock = Mock::start(1, 1);
    let (client, release) = held_client(mock.builder().queue_bytes_max(25_000));
    let append = || client.append("s", [0; 10_000]);
    let queued = [append(), append()];
    assert_fails(append(), ErrorKind::Busy, false, "limit of 25000");
    drop(release);
    assert_eq!(queued.map(Pending::wait), [Ok(Offset(0)), Ok(Offset(1))]);
    assert_eq!(client.append("s", [0; 30_000]).wait(), Ok(Offset(2)));
}

#[test]
fn calls_can_be_awaited_on_any_runtime() {
    fn check<T: Send + Unpin + 'static>(call: T) -> T {
        call
    }
    let mock = Mock::start(1, 1);
    let client = mock.builder().timeout(Duration::MAX).connect().unwrap();
    let tokio = tokio::runtime::Builder::new_current_thread()
        .build()
        .unwrap();
    let task = tokio.spawn(check(client.append("s", "tokio")));
    assert_eq!(tokio.block_on(task).unwrap(), Ok(Offset(0)));
    let lite = futures_lite::future::block_on(client.append("s", "lite"));
    assert_eq!(lite, Ok(Offset(1)));
}

#[test]
fn a_waker_is_woken_by_reference_and_dropped_by_its_call() {
    struct Signal(mpsc::Sender<&'static str>);
    impl Wake for Signal {
        fn wake(self: Arc<Self>) {
            self.0.send("by value").unwrap();
        }
        fn wake_by_ref(self: &Arc<Self>) {
            self.0.send("by reference").unwrap();
        }
    }
    let mock = Mock::start(1, 1);
    let (client, release) = held_client(mock.builder());
    let (sender, woken) = mpsc::channel();
    let signal = Arc::new(Signal(sender));
    let mut calls = [client.append("s", "dropped"), client.append("s", "kept")];
    for call in &mut calls {
        let waker = Waker::from(signal.clone());
        let poll = Pin::new(call).poll(&mut Context::from_waker(&waker));
        assert!(poll.is_pending());
    }
    let [dropped, kept] = calls;
    drop(dropped);
    assert_eq!(Arc::strong_count(&signal), 2);
    drop(release);
    assert_eq!(woken.recv_timeout(LONG), Ok("by reference"));
    assert_eq!(Arc::strong_count(&signal), 2);
    assert_eq!(kept.wait(), Ok(Offset(1)));
    assert_eq!(Arc::strong_count(&signal), 1);
}

#[test]
fn a_dropped_client_finishes_its_calls_and_then_disconnects() {
    let mock = Mock::start(3, 1);
    mock.set(2, Mode::Down);
    let client = mock.builder().prefer_node(NodeId(2)).connect().unwrap();
    let call = client.append("s", "r");
    drop(client);
    assert_eq!(call.wait(), Ok(Offset(0)));
    eventually("it disconnected", || mock.state().open_connections == 0);
}

#[test]
fn calls_fail_if_the_io_thread_dies() {
    let mock = Mock::start(1, 1);
    let builder = mock.builder().on_io_thread_start(|| panic!("planted"));
    let client = builder.connect().unwrap();
    assert_fails(client.put("k", ""), ErrorKind::Closed, false, "stopped");
}
