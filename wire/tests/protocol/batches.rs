//! Building and validating batches.

use proptest::collection::vec;
use proptest::prelude::*;
use rota_wire::Offset;
use rota_wire::limits::{BATCH_COMMANDS_MAX, NAME_BYTES_MAX, RECORD_BYTES_MAX, SESSION_WINDOW};
use rota_wire::protocol::{Batch, BatchBuilder, Command, Grounds, Origin, SessionId};

use crate::config;
use crate::generate::{self, Owned, build};

fn session(sequence: u64, answered: u64) -> Origin {
    Origin::Session {
        session: SessionId(1),
        sequence,
        answered,
    }
}

/// Finishes a batch, checks what the builder foretold, and reads it back as a node would.
fn read_back(builder: BatchBuilder, origin: Origin) -> Vec<Owned> {
    let (length, commands) = (builder.encoded_len(), builder.commands());
    let batch = Batch::validate(builder.finish(origin).blob().clone()).unwrap();
    assert_eq!(batch.blob().bytes().len(), length);
    assert_eq!(batch.commands().len(), commands);
    assert_eq!(batch.origin(), origin);
    Owned::all(&batch)
}

proptest! {
    #![proptest_config(config(256))]

    #[test]
    fn commands_come_back_as_they_went_in((origin, commands) in generate::contents()) {
        prop_assert_eq!(read_back(build(&commands), origin), commands);
    }

    #[test]
    fn builders_join(
        first in vec(generate::write(), 0..4),
        second in vec(generate::write(), 0..4),
    ) {
        let mut builder = build(&first);
        builder.append(&build(&second));
        prop_assert_eq!(read_back(builder, session(0, 0)), [first, second].concat());
    }

    #[test]
    fn a_record_extends_only_an_unconditional_append_to_its_stream(
        steps in vec((generate::write(), vec((generate::name(), generate::item()), 0..6)), 0..5),
    ) {
        let (mut builder, mut model) = (BatchBuilder::default(), Vec::new());
        prop_assert_eq!(builder.extend_append(b"a", b""), None);
        for (command, singles) in steps {
            command.push_to(&mut builder);
            model.push(command);
            for (stream, record) in singles {
                let place = builder.extend_append(&stream, &record);
                match model.last_mut() {
                    Some(Owned::Append(last, None, records)) if *last == stream => {
                        prop_assert_eq!(place, Some(records.len() as u32));
                        records.push(record);
                    }
                    _ => prop_assert_eq!(place, None),
                }
            }
        }
        prop_assert_eq!(read_back(builder, session(0, 0)), model);
    }

    #[test]
    fn records_know_where_they_are(
        before in vec(generate::write(), 0..3),
        records in vec(generate::item(), 0..6),
    ) {
        let append = Owned::Append(b"s".into(), None, records.clone());
        let batch = build(&[before, vec![append]].concat()).finish(session(0, 0));
        let Some(Command::Append { records: read, .. }) = batch.commands().last() else {
            panic!("the append is missing");
        };
        let bytes = batch.blob().bytes();
        prop_assert_eq!(&bytes[read.byte_range()], records.concat());
        let mut end = read.byte_range().start as u32;
        let table = records.iter().flat_map(|record| {
            end += record.len() as u32;
            end.to_le_bytes()
        });
        prop_assert_eq!(&bytes[read.table_range()], Vec::from_iter(table));
    }

    #[test]
    fn records_can_be_skipped(records in vec(generate::item(), 0..6), skipped in 0..8usize) {
        let append = Owned::Append(b"s".into(), None, records.clone());
        let batch = build(&[append]).finish(session(0, 0));
        let Some(Command::Append { records: read, .. }) = batch.commands().next() else {
            panic!("the append is missing");
        };
        prop_assert!(read.skip(skipped).eq(records.iter().skip(skipped)));
    }
}

#[test]
fn a_batch_that_breaks_a_rule_is_refused_with_the_reason() {
    let put = |name, value| Owned::Put(vec![b'k'; name], vec![0; value]);
    let follow = Owned::Read(b"s".into(), Offset(0), 1, true);
    let (first, query) = (session(0, 0), Origin::Query { id: 0 });
    let expiry = Owned::Expire(b"s".into(), Offset(1), Grounds::Bytes(1));
    for (origin, commands, reason) in [
        (first, vec![expiry], "a node's own"),
        (Origin::Upkeep { nonce: 0 }, vec![put(1, 0)], "a node's own"),
        (first, vec![Owned::Describe(b"s".into())], "mixed"),
        (first, vec![put(0, 0)], "empty"),
        (first, vec![put(NAME_BYTES_MAX + 1, 0)], "a name of"),
        (first, vec![put(1, RECORD_BYTES_MAX + 1)], "a record of"),
        (first, vec![put(1, RECORD_BYTES_MAX); 3], "a batch of"),
        (first, vec![put(1, 0); BATCH_COMMANDS_MAX + 1], "too many"),
        (first, vec![follow.clone()], "mixed"),
        (query, vec![put(1, 0)], "mixed"),
        (query, vec![follow; 2], "not alone"),
        (query, vec![], "no commands"),
        (
            Origin::Open { nonce: 0 },
            vec![put(1, 0)],
            "outside a session",
        ),
        (session(SESSION_WINDOW, 0), vec![], "window"),
        (session(0, 1), vec![], "window"),
    ] {
        let blob = build(&commands).finish(origin).blob().clone();
        let error = Batch::validate(blob).unwrap_err().to_string();
        assert!(error.contains(reason), "{error}");
    }
}
