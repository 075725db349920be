//! Damaged bytes are refused, and none cause a panic, not even with their checksums put right.

use bytes::Bytes;
use fastrand::Rng;
use proptest::collection::vec;
use proptest::prelude::*;
use rota_wire::Offset;
use rota_wire::limits::FRAME_BYTES_MAX;
use rota_wire::protocol::*;

use crate::config;
use crate::generate::{self, Owned};

const MUTANTS_PER_CASE: usize = 48;

/// Changes a few bytes, often to the values that offsets and lengths go wrong at.
fn mutate(bytes: &[u8], random: &mut Rng) -> Vec<u8> {
    let mut bytes = bytes.to_vec();
    for _ in 0..random.usize(1..=3) {
        let at = random.usize(0..=bytes.len());
        let rest = &mut bytes[at..];
        match (random.u8(0..8), rest.first().copied()) {
            (0, _) | (_, None) => bytes.insert(at, random.u8(..)),
            (1, _) => drop(bytes.remove(at)),
            (2, _) => rest.iter_mut().take(8).for_each(|byte| *byte = 0xff),
            (3, _) => rest.iter_mut().take(4).for_each(|byte| *byte = 0),
            (4, Some(byte)) => rest[0] = byte.wrapping_add(1),
            (5, Some(byte)) => rest[0] = byte.wrapping_sub(1),
            (6, _) => rest[0] = random.u8(0..8),
            _ => rest[0] = random.u8(..),
        }
    }
    bytes
}

/// Uses all of an accepted batch, and checks what a node relies on.
fn use_batch(batch: &Batch) {
    let is_write = batch.origin().write_id().is_some();
    for command in Owned::all(batch) {
        let is_read = matches!(
            command,
            Owned::Get(..)
                | Owned::Groups(..)
                | Owned::Describe(..)
                | Owned::Read(..)
                | Owned::Seek(..)
                | Owned::Query(..)
                | Owned::Streams(..)
        );
        assert_ne!(is_read, is_write);
        let is_upkeep = matches!(batch.origin(), Origin::Upkeep { .. });
        assert_eq!(matches!(command, Owned::Expire(..)), is_upkeep);
    }
    let nameless =
        |command: &Command<'_>| matches!(command, Command::Redis { .. } | Command::Refused { .. });
    assert!(
        batch
            .commands()
            .all(|command| nameless(&command) || !command.name().is_empty())
    );
}

/// Cuts an accepted parcel into its records.
fn use_parcel(Parcel { appended, blob }: &Parcel) {
    assert!(appended.first() < appended.end);
    assert!(appended.retention_bytes() <= appended.total_bytes);
    let (records, table) = blob.bytes().split_at(appended.bytes as usize);
    let mut ends = Vec::from_iter(
        table
            .chunks(4)
            .map(|end| u32::from_le_bytes(end.try_into().unwrap())),
    );
    ends.extend(table.is_empty().then_some(appended.bytes));
    assert_eq!(ends.len(), appended.count as usize);
    let mut start = 0;
    for end in ends {
        start += records[start..end as usize].len();
    }
    assert_eq!(start, records.len());
}

/// Changes a frame's head or its blobs, and gives it the right checksums.
fn mutate_message(frame: &Frame, random: &mut Rng) -> Frame {
    let mut mutant = frame.clone();
    let blob = random.usize(0..mutant.blobs.len().max(1));
    match (random.u8(0..8), mutant.blobs.get(blob)) {
        (0, Some(_)) => drop(mutant.blobs.remove(blob)),
        (1, Some(extra)) => mutant.blobs.push(extra.clone()),
        (2 | 3, Some(old)) => mutant.blobs[blob] = Blob::new(mutate(old.bytes(), random)),
        _ => mutant.head = mutate(&frame.head, random).into(),
    }
    Frame::decode(mutant.encode()).unwrap()
}

fn frame_of(body: PeerBody) -> Frame {
    let (epoch, horizon) = (Epoch(0), None);
    PeerMessage {
        epoch,
        horizon,
        body,
    }
    .to_frame()
}

/// Decodes a frame as every kind of message, and uses whatever is accepted.
fn use_frame(frame: &Frame) {
    let _ = Greeting::from_frame(frame.clone());
    if let Ok(Request::Batch(batch)) = Request::from_frame(frame.clone()) {
        use_batch(&batch);
    }
    if let Ok(Response::Answer(answer)) = Response::from_frame(frame.clone()) {
        let mut start = 0;
        for item in 0..answer.found.iter().map(|found| found.items()).sum() {
            let end = answer.ends[item] as usize;
            assert!(answer.bytes.bytes().get(start..end).is_some());
            start = end;
        }
    }
    match PeerMessage::from_frame(frame.clone()).map(|message| message.body) {
        Ok(PeerBody::Forward { batches, .. }) => batches.iter().for_each(use_batch),
        Ok(PeerBody::Lane { message, .. }) => {
            if let LaneMessage::Reach { end, .. } = message {
                assert!(end <= Round::MAX);
            }
            let entries = message.entries().iter();
            assert!(entries.clone().map(Entry::rounds).sum::<u64>() <= Round::MAX.0);
            entries.flat_map(Entry::batches).for_each(use_batch);
        }
        Ok(PeerBody::Fetch { from, .. }) => assert!(from <= Round::MAX),
        Ok(PeerBody::Progress(progress)) => {
            let mut rounds = progress.chosen.iter().chain(&progress.oldest);
            assert!(rounds.all(|round| *round <= Round::MAX));
        }
        Ok(PeerBody::Transfer(Transfer::Records { parcels, .. })) => {
            parcels.iter().for_each(use_parcel)
        }
        _ => {}
    }
}

/// Gives a frame the length and the checksum that its header would need.
fn reseal(mut bytes: Vec<u8>) -> Bytes {
    if bytes.len() >= Frame::HEADER_BYTES {
        let length = bytes.len() as u32;
        bytes[4..8].copy_from_slice(&length.to_le_bytes());
        bytes[12..14].copy_from_slice(&WIRE_VERSION.to_le_bytes());
        let head = u32::from_le_bytes(bytes[8..12].try_into().unwrap()) as usize;
        let blobs = usize::from(u16::from_le_bytes([bytes[14], bytes[15]]));
        let end = bytes.len().min(Frame::HEADER_BYTES + 8 * blobs + head);
        let checksum = crc_fast::crc32_iscsi(&bytes[4..end]);
        bytes[..4].copy_from_slice(&checksum.to_le_bytes());
    }
    bytes.into()
}

proptest! {
    #![proptest_config(config(256))]

    #[test]
    fn every_flipped_byte_and_truncation_is_refused(frame in generate::frame(), flip in 1..=255u8) {
        let bytes = frame.encode();
        for at in 0..bytes.len() {
            prop_assert!(Frame::decode(bytes.slice(..at)).is_err());
            let mut damaged = bytes.to_vec();
            damaged[at] ^= flip;
            prop_assert!(Frame::decode(damaged.into()).is_err());
        }
    }

    #[test]
    fn arbitrary_bytes(bytes in vec(prop_oneof![Just(0), 0..8u8, any::<u8>()], 0..120)) {
        let _ = Preamble::decode(&bytes);
        let blob = Blob::new(bytes.clone());
        Batch::validate(blob.clone()).iter().for_each(use_batch);
        use_frame(&Frame { head: blob.bytes().clone(), blobs: Vec::new() });
        Frame::decode(reseal(bytes)).iter().for_each(use_frame);
    }

    #[test]
    fn mutated_framing(frame in generate::frame(), seed: u64) {
        let (bytes, mut random) = (frame.encode(), Rng::with_seed(seed));
        prop_assert_eq!(reseal(bytes.to_vec()), &bytes);
        for _ in 0..MUTANTS_PER_CASE {
            Frame::decode(reseal(mutate(&bytes, &mut random))).iter().for_each(use_frame);
        }
    }

    #[test]
    fn mutated_messages(frame in generate::frame(), seed: u64) {
        let mut random = Rng::with_seed(seed);
        for _ in 0..MUTANTS_PER_CASE {
            use_frame(&mutate_message(&frame, &mut random));
        }
    }

    #[test]
    fn mutated_transfers(transfer in generate::transfer(), seed: u64) {
        let (frame, mut random) = (frame_of(PeerBody::Transfer(transfer)), Rng::with_seed(seed));
        for _ in 0..MUTANTS_PER_CASE {
            use_frame(&mutate_message(&frame, &mut random));
        }
    }

    #[test]
    fn a_parcel_of_the_wrong_length_is_refused(parcel in generate::parcel()) {
        use_parcel(&parcel);
        let longer = Blob::new([parcel.blob.bytes(), &[0][..]].concat());
        for blobs in [vec![], vec![longer], vec![parcel.blob.clone(); 2]] {
            prop_assert!(Parcel::attach(&mut [parcel.clone()], blobs).is_err());
        }
    }

    #[test]
    fn mutated_batches(batch in generate::batch(), seed: u64) {
        let mut random = Rng::with_seed(seed);
        for _ in 0..MUTANTS_PER_CASE {
            let mutant = Blob::new(mutate(batch.blob().bytes(), &mut random));
            Batch::validate(mutant).iter().for_each(use_batch);
        }
    }
}

#[test]
fn numbers_beyond_their_limits_are_refused() {
    let ask = |count| {
        let (stream, from, to) = (StreamId(0), Offset(0), Offset(1));
        let stretches = vec![Stretch { stream, from, to }; count];
        PeerBody::Transfer(Transfer::AskRecords {
            nonce: 0,
            stretches,
        })
    };
    let oldest = |round| {
        PeerBody::Progress(Progress {
            oldest: vec![round],
            ..Progress::default()
        })
    };
    let is_accepted = |body| PeerMessage::from_frame(frame_of(body)).is_ok();
    assert!(is_accepted(ask(Transfer::STRETCHES_MAX)));
    assert!(!is_accepted(ask(Transfer::STRETCHES_MAX + 1)));
    assert!(is_accepted(oldest(Round::MAX)));
    assert!(!is_accepted(oldest(Round(Round::MAX.0 + 1))));
}

#[test]
fn an_oversized_frame_is_refused_from_its_header_alone() {
    let mut header = Request::Status.to_frame().encode()[..Frame::HEADER_BYTES].to_vec();
    header[4..8].copy_from_slice(&u32::MAX.to_le_bytes());
    let mut reader = FrameReader::new(FRAME_BYTES_MAX);
    reader.space()[..header.len()].copy_from_slice(&header);
    reader.advance(header.len());
    let refusal = reader.next_frame();
    assert!(matches!(refusal, Err(WireError::TooLarge { .. })));
}
