//! Trims, retention, and nodes that run out of memory or disk.

use std::time::{Duration, Instant};

use rota_wire::limits::RECORD_BYTES_MAX;
use rota_wire::protocol::Failure;
use rota_wire::{ErrorKind, NodeId, Offset, Retention};

use crate::assert_fails;
use crate::mock::{Mock, Mode, eventually};

#[test]
fn a_trim_gives_the_oldest_offset_and_a_late_reader_is_told_it() {
    let mock = Mock::start(3, 4);
    let client = mock.client();
    let trim = |before| client.trim("s", Offset(before));
    assert_fails(trim(0), ErrorKind::NoStream, false, "no such stream");
    let _records = client.append_batch("s", ["a", "b", "c"]);
    let (oldest, next) = (Offset(2), Offset(3));
    assert_fails(
        trim(4),
        ErrorKind::BeyondEnd { next },
        false,
        "is 3; the write was not applied",
    );
    assert_eq!([trim(2).wait(), trim(1).wait()], [Ok(oldest), Ok(oldest)]);

    for late in [
        client.read("s", Offset(1), 9),
        client.follow("s", Offset(0), 9),
    ] {
        assert_fails(
            late,
            ErrorKind::Trimmed { oldest },
            false,
            "oldest offset is 2",
        );
    }
    let page = client.read("s", oldest, 9).wait().unwrap();
    assert!(page.iter().eq([(oldest, &b"c"[..])]));
}

#[test]
fn a_waiting_follow_is_told_when_it_is_overtaken() {
    let mock = Mock::start(1, 1);
    let client = mock.client();
    let follow = client.follow("s", Offset(0), 9);
    assert_eq!(client.describe("s").wait(), Ok(None));
    let (mut state, oldest) = (mock.state(), Offset(2));
    state.streams.insert(b"s".into(), vec![Vec::new(); 3]);
    state.starts.insert(b"s".into(), oldest);
    drop(state);
    assert_fails(follow, ErrorKind::Trimmed { oldest }, false, "trimmed");
}

#[test]
fn a_description_shows_earlier_calls() {
    let mock = Mock::start(3, 4);
    let client = mock.client();
    let retention = Retention::default()
        .with_bytes(9)
        .with_age(Duration::from_secs(7));
    let retained = client.retain("s", retention);
    let _calls = (
        client.append_batch("s", ["a", "b"]),
        client.trim("s", Offset(1)),
    );
    let info = client.describe("s").wait().unwrap().unwrap();
    assert_eq!(
        (info.start, info.end, info.retention),
        (Offset(1), Offset(2), retention)
    );
    assert_eq!(retained.wait(), Ok(()));

    let _key = client.put("k", "");
    assert_fails(client.describe("k"), ErrorKind::WrongKind, false, "a key");
    assert_fails(client.describe(""), ErrorKind::Invalid, false, "empty");
    assert_fails(
        client.trim("", Offset(0)),
        ErrorKind::Invalid,
        false,
        "empty",
    );
    assert_fails(
        client.retain("", retention),
        ErrorKind::Invalid,
        false,
        "empty",
    );
}

#[test]
fn a_write_that_finds_no_room_is_certainly_not_applied() {
    let mock = Mock::start(1, 1);
    let client = mock.client();
    for (failure, kind, says) in [
        (Failure::MemoryFull, ErrorKind::MemoryFull, "--shard-memory"),
        (Failure::DiskFull, ErrorKind::DiskFull, "disk space"),
    ] {
        mock.state().refusal = Some(failure);
        assert_fails(client.put("k", "v"), kind, false, says);
        assert_fails(client.append("s", "r"), kind, false, "was not applied");
    }
    mock.state().refusal = None;
    assert_eq!(client.append("s", "r").wait(), Ok(Offset(0)));
}

#[test]
fn a_node_that_turns_writes_away_is_left_even_if_it_is_preferred() {
    let mock = Mock::start(3, 1);
    mock.set(2, Mode::Full);
    let client = mock.builder().prefer_node(NodeId(2)).connect().unwrap();
    let start = Instant::now();
    let mut offsets = (0..).map(Offset);
    // This outlasts the probes, which the full node passes.
    while start.elapsed() < Duration::from_millis(2500) {
        assert_eq!(client.append("s", "r").wait().ok(), offsets.next());
        std::thread::sleep(Duration::from_millis(10));
    }
    let tries = mock
        .state()
        .batches
        .iter()
        .filter(|(node, _)| node.0 == 2)
        .count() as u64;
    assert!(
        (1..=1 + start.elapsed().as_secs() / 5).contains(&tries),
        "{tries}"
    );
}

#[test]
fn nodes_that_all_turn_writes_away_get_a_rest_and_are_quoted() {
    let mock = Mock::start(3, 1);
    (1..=3).for_each(|node| mock.set(node, Mode::Full));
    let (client, start) = (mock.client(), Instant::now());
    let brief = client.with_timeout(Duration::from_millis(500));
    let put = client.put("k", "v");
    eventually("a timeout quoted every node", || {
        // These keep the sockets full, so that sending fails before the reason is read.
        let large = [(); 2].map(|()| brief.put("large", vec![0; RECORD_BYTES_MAX]));
        let [_, error] = large.map(|call| call.wait().unwrap_err());
        assert_eq!(error.kind(), ErrorKind::Timeout, "{error}");
        error
            .to_string()
            .matches(r#"is busy: "its disk is full""#)
            .count()
            == 3
    });
    let tries = mock.state().batches.len() as u128;
    assert!(
        tries <= 3 * (1 + start.elapsed().as_millis() / 200),
        "{tries}"
    );
    mock.set(3, Mode::Serve);
    assert_eq!(put.wait(), Ok(()));
}
