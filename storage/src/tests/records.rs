//! Reading records by their extents.

use fastrand::Rng;
use rota_wire::Offset;
use rota_wire::protocol::{self, BatchBuilder, Command, Origin, Parcel, RecordKind, StreamId};

use super::*;
use crate::{Extent, GatherLimit, Recalled, Recent};

on_every_disk!(
    records_come_back_from_batches_and_from_parcels,
    a_lost_write_is_not_taken_for_the_frame_that_it_left,
);

/// The records of one append.
type Append = Vec<Vec<u8>>;

fn append_of(rng: &mut Rng, lengths: &[usize]) -> Append {
    let record = |&length| std::iter::repeat_with(|| rng.u8(..)).take(length).collect();
    lengths.iter().map(record).collect()
}

/// Appends a frame whose second blob is a batch of these appends.
fn write(log: &mut Log, recent: &mut Recent, appends: &[Append]) -> Vec<Extent> {
    let (mut builder, kind) = (BatchBuilder::default(), RecordKind::Bytes);
    for records in appends {
        builder.push_with(Command::Append {
            stream: b"s",
            kind,
            expected: None,
            records,
        });
    }
    let batch = builder.finish(Origin::Probe { nonce: 0 });
    let mut frame = frame(0, 33);
    frame.blobs.push(batch.blob().clone());
    let place = log
        .append(&frame)
        .place_blobs(frame.blobs.iter())
        .last()
        .unwrap();
    recent.insert(place, batch.blob().bytes());
    let extent = |command: Command<'_>| {
        let Command::Append { records, .. } = command else {
            unreachable!("there are only appends");
        };
        let appended = protocol::Appended {
            stream: StreamId(0),
            end: Offset(1000),
            count: records.len() as u32,
            bytes: records.byte_range().len() as u32,
            kind,
            time_ms: 0,
            total_bytes: 1 << 30,
        };
        let (extent, mut bytes) = (
            Extent::in_batch(appended, place, batch.blob(), &records),
            Vec::new(),
        );
        extent.encode(&mut bytes);
        Extent::decode(&bytes.try_into().unwrap()).unwrap()
    };
    batch.commands().map(extent).collect()
}

/// What is found, and how many reads that takes.
fn gather(
    log: &mut Log,
    disk: &mut dyn Disk,
    recent: Option<&Recent>,
    extents: &[Extent],
) -> (Vec<Option<Recalled>>, usize) {
    let mut limit = GatherLimit::new(usize::MAX);
    assert!(extents.iter().all(|extent| limit.take(*extent)));
    let (mut gather, mut reads) = (limit.start(log, recent), 0);
    let count = |request: &IoRequest| {
        reads += usize::from(matches!(request.action, Action::Read(..)) && request.done == 0);
        None
    };
    run(log, &mut Failing::new(disk, count));
    let found = ready(gather.poll(log)).into_iter().map(Result::ok);
    (found.collect(), reads)
}

fn records_of(recalled: &Option<Recalled>) -> Option<Append> {
    let recalled = recalled.as_ref()?;
    let places = 0..recalled.appended.count;
    let records: Append = places
        .clone()
        .map(|place| recalled.bytes(place..place + 1).into())
        .collect();
    assert_eq!(recalled.bytes(places), records.concat());
    Some(records)
}

#[track_caller]
fn assert_found(found: &[Option<Recalled>], appends: &[Append]) {
    assert!(
        found
            .iter()
            .map(records_of)
            .eq(appends.iter().cloned().map(Some))
    );
}

fn records_come_back_from_batches_and_from_parcels(disk: &mut dyn Disk) {
    let (mut log, rng) = (recover(disk).log, &mut Rng::with_seed(1));
    let (mut recent, mut all) = (Recent::new(20_000), Vec::new());
    for _ in 0..40 {
        let appends = Vec::from_iter((0..rng.usize(1..5)).map(|_| {
            let count = [1, 1, 2, 9][rng.usize(..4)];
            let lengths = Vec::from_iter((0..count).map(|_| [0, 1, 40, 2500][rng.usize(..4)]));
            append_of(rng, &lengths)
        }));
        all.extend(
            write(&mut log, &mut recent, &appends)
                .into_iter()
                .zip(appends),
        );
    }
    rng.shuffle(&mut all);
    let (extents, appends): (Vec<_>, Vec<_>) = all.into_iter().unzip();
    let whole = extents.iter().filter(|extent| extent.lead > 0).count();
    assert!(
        (10..extents.len() - 10).contains(&whole),
        "both kinds of extent"
    );
    // The first is asked for before anything is durable.
    for recent in [None, Some(&recent)] {
        assert_found(&gather(&mut log, disk, recent, &extents).0, &appends);
    }

    let found = gather(&mut log, disk, None, &extents).0;
    let mut parcels = Vec::from_iter(found.iter().flatten().map(Recalled::to_parcel));
    let blobs = Vec::from_iter(parcels.iter().map(|parcel| parcel.blob.clone()));
    Parcel::attach(&mut parcels, blobs.clone()).unwrap();
    let location = log.append(&Frame {
        head: "parcels".into(),
        blobs: blobs.clone(),
    });
    let places = parcels.iter().zip(location.place_blobs(blobs.iter()));
    let moved = Vec::from_iter(places.map(|(parcel, place)| Extent::in_parcel(parcel, place)));
    let (found, reads) = gather(&mut log, disk, None, &moved);
    assert_found(&found, &appends);
    assert_eq!(reads, 1);
}

fn a_lost_write_is_not_taken_for_the_frame_that_it_left(disk: &mut dyn Disk) {
    let (rng, recent) = (&mut Rng::with_seed(1), &mut Recent::new(0));
    let mut batch = || [append_of(rng, &[900, 900]), append_of(rng, &[5])];
    let mut log = recover(disk).log;
    write(&mut log, recent, &batch());
    log.sync();
    let dropped = log.poll_io().unwrap();

    let mut log = recover(disk).log;
    let extents = write(&mut log, recent, &batch());
    let location = log.append(&frame(1, 10));
    commit(&mut log, disk);
    dropped.run(disk, &config()).unwrap();
    assert!(
        gather(&mut log, disk, None, &extents)
            .0
            .iter()
            .all(Option::is_none)
    );
    assert!(read(&mut log, disk, location).is_err());
}

#[test]
fn a_lost_write_does_not_pass_an_older_frame_off_as_its_own() {
    let disk = &mut memory_disk(1);
    let mut log = recover(disk).log;
    log.append(&frame(1, 1000));
    log.sync();
    let dropped = log.poll_io().unwrap();
    let mut log = recover(disk).log;
    let (location, _) = commit_each(&mut log, disk, 2..3)[0];
    dropped.run(disk, &config()).unwrap();
    let damage = read(&mut log, disk, location).unwrap_err();
    assert_eq!(damage.problem, "another frame is there");
}

#[test]
fn neighbours_share_a_read_and_recent_batches_need_none() {
    let (disk, rng) = (&mut memory_disk(1), &mut Rng::with_seed(1));
    let (mut log, mut recent) = (recover(disk).log, Recent::new(5000));
    let appends = Vec::from_iter((0..40).map(|_| append_of(rng, &[500, 500])));
    let batches = appends.chunks(1);
    let extents = Vec::from_iter(batches.flat_map(|batch| write(&mut log, &mut recent, batch)));
    commit(&mut log, disk);
    assert_eq!(extents[39].segment(), 2);
    let mut reads = |recent, places: &[usize]| {
        let chosen = Vec::from_iter(places.iter().map(|&place| extents[place]));
        let (found, reads) = gather(&mut log, disk, recent, &chosen);
        assert_found(
            &found,
            &Vec::from_iter(places.iter().map(|&place| appends[place].clone())),
        );
        reads
    };
    assert_eq!(
        reads(None, &Vec::from_iter(0..40)),
        2,
        "one for each segment"
    );
    assert_eq!(reads(None, &[2, 0, 0]), 1);
    assert_eq!(reads(None, &[0, 10]), 2);
    assert_eq!(reads(Some(&recent), &[37, 38, 39]), 0);
    assert_eq!(reads(Some(&recent), &[34]), 1, "the oldest have made room");

    let taken = |bytes, step| {
        let mut limit = GatherLimit::new(bytes);
        extents
            .iter()
            .step_by(step)
            .take_while(|extent| limit.take(**extent))
            .count()
    };
    assert_eq!([taken(0, 1), taken(16_000, 10)], [1, 3]);
    assert!((8..12).contains(&taken(16_000, 1)));
}

#[test]
fn a_flipped_byte_costs_the_extents_that_hold_it_and_no_others() {
    let (disk, rng) = (&mut memory_disk(1), &mut Rng::with_seed(1));
    let mut log = recover(disk).log;
    let appends = [&[300, 0, 200][..], &[7], &[3, 4, 5]].map(|lengths| append_of(rng, lengths));
    let extents = write(&mut log, &mut Recent::new(0), &appends);
    commit(&mut log, disk);
    assert!(extents[0].lead > 0 && extents[2].lead == 0);
    for offset in BLOCK..BLOCK + 1000 {
        disk.flip_byte("00000001.log", offset);
        let (found, _) = gather(&mut log, disk, None, &extents);
        for ((extent, found), append) in extents.iter().zip(found).zip(&appends) {
            let mut spans = extent
                .spans
                .iter()
                .map(|span| span.offset..span.offset + span.bytes);
            let hit = spans.any(|span| span.contains(&(offset as u32)));
            assert_eq!(records_of(&found).as_ref(), (!hit).then_some(append));
        }
        disk.flip_byte("00000001.log", offset);
    }
}

#[test]
fn an_extent_that_points_astray_is_damage_and_stops_nothing() {
    let (disk, rng) = (&mut memory_disk(1), &mut Rng::with_seed(1));
    let (mut log, mut recent) = (recover(disk).log, Recent::new(5000));
    let appends = [
        vec![vec![255; 40], vec![128; 40], vec![9; 40]],
        append_of(rng, &[400]),
    ];
    let sound = write(&mut log, &mut recent, &appends)[0];
    commit(&mut log, disk);
    let mut table_in_the_records = sound;
    table_in_the_records.spans[1].offset = sound.spans[0].offset + 36;
    let [gone, unwritten] = [0, 9].map(|segment| Extent { segment, ..sound });
    let extents = [table_in_the_records, gone, unwritten, sound];
    let (found, _) = gather(&mut log, disk, Some(&recent), &extents);
    assert!(
        found
            .iter()
            .map(Option::is_some)
            .eq([false, false, false, true])
    );

    disk.fail_next_read();
    assert!(gather(&mut log, disk, None, &[sound]).0[0].is_none());
    assert_found(&gather(&mut log, disk, None, &[sound]).0, &appends[..1]);
}
