//! What comes from a socket: frames, messages and batches.

use std::fmt::Debug;

use rota_engine::state::{Items, StateMachine, Store};
use rota_wire::limits::FRAME_BYTES_MAX;
use rota_wire::protocol::*;
use rota_wire::{ClusterSettings, Member, Membership, NodeId, Offset};

use super::forgery::seal_frame;
use super::replica::{reads, writes};
use super::specimens::SPECIMENS;

pub fn frame_seeds() -> Vec<Vec<u8>> {
    let frames = SPECIMENS.frames.values();
    frames.map(|frame| frame.encode().into()).collect()
}

/// Reads one frame, as every kind of message.
pub fn frame(input: &[u8]) -> bool {
    let _ = Preamble::decode(input);
    let mut bytes = input.to_vec();
    if let Some(length) = bytes.get_mut(4..8) {
        length.copy_from_slice(&(input.len() as u32).to_le_bytes());
    }
    seal_frame(&mut bytes);
    let (mut reader, mut rest) = (FrameReader::new(FRAME_BYTES_MAX), &bytes[..]);
    let frame = loop {
        match reader.next_frame() {
            Ok(Some(frame)) => break frame,
            Ok(None) if !rest.is_empty() => {}
            _ => return false,
        }
        let space = reader.space();
        let count = space.len().min(rest.len()).min(100);
        space[..count].copy_from_slice(&rest[..count]);
        reader.advance(count);
        rest = &rest[count..];
    };
    assert_eq!(frame.encode(), bytes);
    is_message::<Greeting>(&frame)
        | is_message::<Request>(&frame)
        | is_message::<Response>(&frame)
        | is_message::<PeerMessage>(&frame)
}

/// What is accepted can be passed on, and means the same there.
fn is_message<M: Message + PartialEq + Debug>(frame: &Frame) -> bool {
    let passed_on = |message: &M| assert_eq!(&M::from_frame(message.to_frame()).unwrap(), message);
    M::from_frame(frame.clone()).inspect(passed_on).is_ok()
}

pub fn batch_seeds() -> Vec<Vec<u8>> {
    let mut expiry = BatchBuilder::default();
    expiry.push(Command::Expire {
        stream: b"a",
        id: StreamId(0),
        before: Offset(2),
        grounds: Grounds::Bytes(9),
    });
    let mut refusals = BatchBuilder::default();
    for count in [0, 3] {
        refusals.push(Command::Refused { name: b"a", count });
    }
    let origin = Origin::Session {
        session: SessionId(1),
        sequence: 0,
        answered: 0,
    };
    let others = [
        reads(3),
        refusals.finish(origin),
        expiry.finish(Origin::Upkeep { nonce: 1 }),
    ];
    let batches = (0..10).map(|turn| writes(SessionId(1), turn)).chain(others);
    batches.map(|batch| batch.blob().bytes().to_vec()).collect()
}

/// Validates a batch, and has a store that is nearly full carry it out.
pub fn batch(input: &[u8]) -> bool {
    let Ok(batch) = Batch::validate(Blob::new(input.to_vec())) else {
        return false;
    };
    let mut store = Store::new(1, 2000);
    for turn in 0..4 {
        apply(&mut store, &writes(SessionId(1), turn));
    }
    if batch.origin().write_id().is_none() {
        batch
            .commands()
            .for_each(|command| _ = store.look_up(&command));
        return true;
    }
    if let Origin::Members { .. } = batch.origin() {
        let founders = (1..=3).map(|id| Member::new(NodeId(id), format!("node:{id}")));
        let membership =
            Membership::founding(&ClusterSettings::new("fuzzed", founders.collect(), 1).unwrap());
        let changed = Motion::of(&batch).and_then(|motion| membership.changed(&motion.change).ok());
        assert!(changed.is_none_or(|changed| changed.is_possible()));
        return true;
    }
    let predicted = batch
        .commands()
        .next()
        .and_then(|first| store.predict(&first, 0));
    let outcomes = apply(&mut store, &batch);
    let results = |command| match command {
        Command::Refused { count, .. } => usize::from(count),
        _ => 1,
    };
    assert_eq!(outcomes.len(), batch.commands().map(results).sum::<usize>());
    assert!(predicted.is_none_or(|outcome| outcome == outcomes[0]));
    assert_eq!(restored(&mut store).hash(), store.hash());
    true
}

fn apply(store: &mut Store, batch: &Batch) -> Vec<Outcome> {
    store.apply_batch(
        5000,
        batch,
        &mut |appended, records| {
            assert!(appended.is_possible());
            assert!(records.table_range().end <= batch.blob().bytes().len());
        },
        &mut [],
    )
}

/// Another store, made from this one's snapshot.
pub fn restored(store: &mut Store) -> Store {
    let (mut items, mut copy) = (Items::default(), store.empty());
    store.start_snapshot();
    while !store.continue_snapshot(&mut items, 1000) {}
    let mut rest = items.bytes();
    while let Some((length, after)) = rest.split_first_chunk() {
        let (item, after) = after.split_at(u32::from_le_bytes(*length) as usize);
        copy.restore(item).unwrap();
        rest = after;
    }
    copy
}
