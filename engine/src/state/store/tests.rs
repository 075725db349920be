use std::time::Duration;

use rota_wire::protocol::{
    Batch, BatchBuilder, Command, Failure, Found, Grounds, Origin, Outcome, SessionId,
};

use super::*;
use crate::state::table::GROWTH_FACTOR_MAX;
use crate::state::{ItemReader, Items, Lookup, StateMachine};

type Write<'a> = Command<'a, Vec<&'a str>>;

fn store() -> Store {
    Store::new(0, 1 << 20)
}

fn batch(commands: Vec<Write<'_>>) -> Batch {
    let mut builder = BatchBuilder::default();
    for command in commands {
        builder.push_with(command);
    }
    builder.finish(Origin::Session {
        session: SessionId(1),
        sequence: 0,
        answered: 0,
    })
}

fn apply_at(store: &mut Store, time_ms: u64, commands: Vec<Write<'_>>) -> Vec<Outcome> {
    store.apply_batch(time_ms, &batch(commands), &mut |_, _| {}, &mut [])
}

fn apply(store: &mut Store, commands: Vec<Write<'_>>) -> Vec<Outcome> {
    apply_at(store, 0, commands)
}

fn append(expected: Option<u64>, count: usize) -> Write<'static> {
    Command::Append {
        stream: b"s",
        kind: RecordKind::Bytes,
        expected: expected.map(Offset),
        records: vec!["r"; count],
    }
}

fn trim(before: u64) -> Write<'static> {
    Command::Trim {
        stream: b"s",
        before: Offset(before),
    }
}

fn put<'a>(key: &'a [u8], value: &'a [u8]) -> Write<'a> {
    Command::Put { key, value }
}

fn read(store: &Store, from: u64, limit: u32) -> Result<std::ops::Range<u64>, Found> {
    let (from, wait) = (Offset(from), false);
    match store.look_up(&Command::Read {
        stream: b"s",
        from,
        limit,
        wait,
    }) {
        Lookup::Records(_, offsets) => Ok(offsets.start.0..offsets.end.0),
        Lookup::Found(found) => Err(found),
        other => panic!("{other:?}"),
    }
}

#[test]
fn offsets_are_dense_and_never_restart() {
    let mut store = store();
    assert_eq!(
        apply(
            &mut store,
            vec![
                trim(0),
                append(None, 3),
                append(Some(2), 1),
                append(Some(3), 4)
            ]
        ),
        [
            Outcome::Failed(Failure::NoStream),
            Outcome::Appended(Offset(0)),
            Outcome::Failed(Failure::NextOffsetIs(Offset(3))),
            Outcome::Appended(Offset(3))
        ]
    );
    assert_eq!(read(&store, 2, 3), Ok(2..5));
    assert_eq!(
        apply(&mut store, vec![trim(8), trim(7), trim(2), append(None, 1)]),
        [
            Outcome::Failed(Failure::BeyondEnd(Offset(7))),
            Outcome::Trimmed(Offset(7)),
            Outcome::Trimmed(Offset(7)),
            Outcome::Appended(Offset(7))
        ]
    );
    assert_eq!(
        read(&store, 6, 3),
        Err(Found::Failed(Failure::TrimmedTo(Offset(7))))
    );
    assert_eq!(read(&store, 7, 3), Ok(7..8));
}

#[test]
fn an_expiry_needs_the_retention_that_the_log_has_by_then() {
    let retain = |retention| Command::Retain {
        stream: b"s",
        retention,
    };
    let mut store = store();
    apply_at(&mut store, 100, vec![append(None, 10)]);
    let mut expire = |time_ms, retention, before, grounds| {
        let expire = Command::Expire {
            stream: b"s",
            id: StreamId(0),
            before: Offset(before),
            grounds,
        };
        apply_at(&mut store, time_ms, vec![retain(retention), expire]).remove(1)
    };
    let (none, start) = (Retention::default(), |offset| {
        Outcome::Trimmed(Offset(offset))
    });
    let second = none.with_age(Duration::from_secs(1));
    assert_eq!(expire(9000, none, 3, Grounds::Bytes(6)), start(0));
    assert_eq!(expire(9000, none, 3, Grounds::TimeMs(100)), start(0));
    assert_eq!(
        expire(100, none.with_bytes(15), 3, Grounds::Bytes(6)),
        start(0)
    );
    assert_eq!(
        expire(100, none.with_bytes(14), 3, Grounds::Bytes(6)),
        start(3)
    );
    assert_eq!(expire(1099, second, 10, Grounds::TimeMs(100)), start(3));
    assert_eq!(expire(1100, second, 10, Grounds::TimeMs(100)), start(10));
}

#[test]
fn an_append_that_adds_nothing_makes_no_stream() {
    let mut store = store();
    apply(&mut store, vec![append(Some(1), 1), append(None, 0)]);
    assert_eq!(read(&store, 0, 1), Err(Found::Nothing));
}

#[test]
fn no_key_command_harms_a_stream() {
    let mut store = store();
    apply(&mut store, vec![append(None, 1)]);
    let swap = Command::CompareAndSet {
        key: b"s",
        expected: None,
        value: None,
    };
    let commands = vec![put(b"s", b"v"), Command::Delete { key: b"s" }, swap];
    assert_eq!(
        apply(&mut store, commands),
        vec![Outcome::Failed(Failure::IsStream); 3]
    );
    assert_eq!(
        apply(&mut store, vec![append(None, 1)]),
        [Outcome::Appended(Offset(1))]
    );
}

#[test]
fn compare_and_set_tells_an_empty_value_from_none() {
    let mut store = store();
    let swap = |expected, value| Command::CompareAndSet {
        key: b"k",
        expected,
        value,
    };
    let (empty, one) = (Some(&b""[..]), Some(&b"1"[..]));
    let commands = vec![
        swap(empty, one),
        swap(None, empty),
        swap(None, one),
        swap(empty, None),
    ];
    assert_eq!(
        apply(&mut store, commands),
        [false, true, false, true].map(Outcome::Swapped)
    );
    assert_eq!(
        store.look_up(&Command::Get { key: b"k" }),
        Lookup::Found(Found::Nothing)
    );
}

#[test]
fn a_full_store_refuses_only_what_would_grow_it() {
    let mut store = Store::new(
        0,
        Object::stream_bytes(b"s") + Object::key_bytes(b"k", b"12"),
    );
    let full = Outcome::Failed(Failure::MemoryFull);
    apply(&mut store, vec![append(None, 1), put(b"k", b"12")]);
    let commands = vec![
        put(b"l", b""),
        put(b"k", b"123"),
        put(b"k", b"21"),
        append(None, 1),
    ];
    assert_eq!(
        apply(&mut store, commands),
        [
            full.clone(),
            full,
            Outcome::Stored,
            Outcome::Appended(Offset(1))
        ]
    );
    let other = batch(vec![put(b"l", b"")]);
    let predicted = store.predict(&other.commands().next().unwrap(), other.weight());
    assert_eq!(predicted, None, "an undecided delete would change it");
    let commands = vec![Command::Delete { key: b"k" }, put(b"l", b"")];
    assert_eq!(apply(&mut store, commands)[1], Outcome::Stored);
}

#[test]
fn no_byte_of_the_log_adds_more_than_predictions_allow_for() {
    let mut store = store();
    let names: Vec<[u8; 1]> = (0..=u8::MAX).map(|byte| [byte]).collect();
    let retention = Retention::default();
    let commands = || {
        names
            .iter()
            .map(|stream| Command::Retain { stream, retention })
            .collect()
    };
    apply(&mut store, commands());
    assert!(store.memory_bytes() <= GROWTH_FACTOR_MAX * batch(commands()).weight() as u64);
}

#[test]
fn a_snapshot_is_of_its_start_whatever_is_written_meanwhile() {
    let mut rng = fastrand::Rng::with_seed(1);
    let mut store = store();
    let mut churn = |store: &mut Store, writes| {
        for _ in 0..writes {
            let (key, value) = ([rng.u8(..60)], vec![rng.u8(..); rng.usize(..3)]);
            let commands = [
                put(&key, &value),
                Command::Delete { key: &key },
                append(None, 1),
            ];
            apply(store, vec![rng.choice(commands).unwrap()]);
        }
    };
    for round in 0..200 {
        churn(&mut store, 30);
        let expected = (store.hash(), store.memory_bytes());
        store.start_snapshot();
        if round % 7 == 0 {
            store.continue_snapshot(&mut Items::default(), 20);
            store.start_snapshot();
        }
        let mut out = Items::default();
        while !store.continue_snapshot(&mut out, 20) {
            churn(&mut store, round % 9);
        }
        let mut copy = store.empty();
        ItemReader::default()
            .feed(out.bytes(), |item| copy.restore(item))
            .unwrap();
        assert_eq!((copy.hash(), copy.memory_bytes()), expected);
    }
}

#[test]
fn the_hash_is_of_the_state_and_not_of_its_history() {
    let hash = |commands| {
        let mut store = store();
        apply(&mut store, commands);
        store.hash()
    };
    let plain = hash(vec![put(b"a", b"1"), put(b"b", b"2")]);
    assert_eq!(
        plain,
        hash(vec![put(b"b", b"3"), put(b"a", b"1"), put(b"b", b"2")])
    );
    assert_ne!(plain, hash(vec![put(b"a", b"2"), put(b"b", b"1")]));
}
