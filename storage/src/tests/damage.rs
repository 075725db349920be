//! Torn tails, damage, and files that do not belong.

use proptest::prelude::*;

use super::*;
use crate::layout::{FORMAT_VERSION, FramesChecksum, GroupHeader, Position};

on_every_disk!(
    damage_before_a_later_group_is_refused,
    damage_to_the_last_group_is_refused_only_if_vouched_for,
    a_missing_segment_is_refused,
    one_bad_copy_of_the_promises_is_repaired,
    promises_from_an_older_backup_are_refused,
    a_read_finds_damage,
    a_file_that_belongs_elsewhere_is_refused,
    a_newer_format_is_refused,
);

const FIRST: FileName = FileName::Segment(1);

fn damaged_at(file: FileName, offset: u64) -> String {
    format!("\"data/{file}\" is damaged at byte {offset}:")
}

fn damage_before_a_later_group_is_refused(disk: &mut dyn Disk) {
    let appended = commit_each(&mut recover(disk).log, disk, 0..19);
    for (location, _) in &appended[..18] {
        let (file, frame) = (location.position().file(), location.file_offset());
        let group = frame - GroupHeader::BYTES as u64;
        // The salt, the rest of the header, the frame's header and its blob.
        for offset in [group, group + 45, frame + 5, frame + 900] {
            flip_bit(disk, file, offset);
            assert_refused(disk, &damaged_at(file, group));
            flip_bit(disk, file, offset);
        }
    }
    flip_bit(disk, FileName::Segment(2), 4000);
    assert_refused(disk, &damaged_at(FileName::Segment(2), 0));
    flip_bit(disk, FileName::Segment(2), 4000);

    let (third, run_of_blocks) = (FileName::Segment(3), [3 * BLOCK, 4 * BLOCK]);
    let saved = run_of_blocks.map(|offset| (offset, block(disk, third, offset)));
    for offset in run_of_blocks {
        edit_block(disk, third, offset, |block| block.fill(0));
    }
    assert_refused(disk, &damaged_at(third, 3 * BLOCK));
    assert_refused(disk, "a later group");
    for (offset, block) in saved {
        act(disk, Action::Write(third, offset), block);
    }
    assert_eq!(recover(disk).frames, appended, "refusing changed nothing");
}

fn damage_to_the_last_group_is_refused_only_if_vouched_for(disk: &mut dyn Disk) {
    let mut log = recover(disk).log;
    let mut appended = commit_each(&mut log, disk, 0..3);
    flip_bit(disk, FIRST, appended.pop().unwrap().0.file_offset());
    for warns in [true, false] {
        let recovered = recover(disk);
        assert_eq!((&recovered.frames, recovered.torn), (&appended, warns));
    }

    type Vouch = fn(&mut Log);
    let witnesses: [(&str, Vouch); 2] = [
        ("the seal", Log::seal),
        ("the promises", |log| log.save_promises("term".into())),
    ];
    for (witness, vouch) in witnesses {
        let mut log = recover(disk).log;
        let offset = commit_each(&mut log, disk, 7..8)[0].0.file_offset();
        vouch(&mut log);
        commit(&mut log, disk);
        flip_bit(disk, FIRST, offset);
        assert_refused(disk, witness);
        flip_bit(disk, FIRST, offset);
    }

    // What a recovery has replayed may have been acknowledged since.
    let offset = commit_each(&mut recover(disk).log, disk, 8..9)[0]
        .0
        .file_offset();
    recover(disk);
    edit_block(disk, FIRST, offset, |block| block.fill(0));
    assert_refused(disk, &damaged_at(FIRST, offset / BLOCK * BLOCK));
}

fn a_missing_segment_is_refused(disk: &mut dyn Disk) {
    let appended = commit_each(&mut recover(disk).log, disk, 0..15);
    assert_eq!(appended[14].0.file_name(), "00000003.log");
    assert!(!files(disk).contains(&FileName::Segment(4)));
    for file in [1, 2, 3].map(FileName::Segment) {
        let aside = FileName::Segment(0);
        act(disk, Action::Rename(file, aside), Buffer::default());
        assert_refused(disk, &format!("{} it is missing", damaged_at(file, 0)));
        act(disk, Action::Rename(aside, file), Buffer::default());
    }
}

fn one_bad_copy_of_the_promises_is_repaired(disk: &mut dyn Disk) {
    let mut log = recover(disk).log;
    log.save_promises("term 9".into());
    commit(&mut log, disk);
    for file in FileName::PROMISES {
        flip_bit(disk, file, 80);
        assert_eq!(recover(disk).promises, "term 9");
    }
    for file in FileName::PROMISES {
        remove(disk, file);
        assert_eq!(recover(disk).promises, "term 9");
    }
    for file in FileName::PROMISES {
        flip_bit(disk, file, 80);
    }
    assert_refused(disk, "both missing or damaged");
    for file in FileName::PROMISES {
        remove(disk, file);
    }
    assert_refused(disk, "both missing or damaged");
}

fn promises_from_an_older_backup_are_refused(disk: &mut dyn Disk) {
    let mut log = recover(disk).log;
    let backup = block(disk, FileName::Promises(0), 0);
    commit_each(&mut log, disk, 0..15);
    for file in FileName::PROMISES {
        act(disk, Action::Write(file, 0), backup.clone());
    }
    assert_refused(disk, "older than the segments");
}

fn a_read_finds_damage(disk: &mut dyn Disk) {
    let mut log = recover(disk).log;
    let appended = commit_each(&mut log, disk, 0..2);
    let offset = appended[0].0.file_offset();
    flip_bit(disk, FIRST, offset + 500);
    let error = read(&mut log, disk, appended[0].0).unwrap_err().to_string();
    assert!(error.starts_with(&damaged_at(FIRST, offset)), "{error}");
    assert_eq!(read(&mut log, disk, appended[1].0).unwrap(), appended[1].1);
}

/// Changes a file's first block as if a sound writer had made it so.
fn rewrite_header(disk: &mut dyn Disk, file: FileName, at: usize, bytes: &[u8]) {
    edit_block(disk, file, 0, |block| {
        block[at..][..bytes.len()].copy_from_slice(bytes);
        let checksum = crc_fast::crc32_iscsi(&block[12..]);
        block[8..12].copy_from_slice(&checksum.to_le_bytes());
    });
}

fn a_file_that_belongs_elsewhere_is_refused(disk: &mut dyn Disk) {
    for file in [FIRST, FileName::Promises(0), FileName::Promises(1)] {
        for (what, at, own) in [("cluster", 14, 77), ("node", 22, 2), ("shard", 24, 3)] {
            rewrite_header(disk, file, at, &[9]);
            assert_refused(
                disk,
                &format!("\"data/{file}\" belongs to {what} 9, not {what} {own}"),
            );
            rewrite_header(disk, file, at, &[own]);
        }
    }
    rewrite_header(disk, FIRST, 26, &[9]);
    assert_refused(disk, "belongs to segment 9, not segment 1");
}

fn a_newer_format_is_refused(disk: &mut dyn Disk) {
    let newer = FORMAT_VERSION + 1;
    for file in [FIRST, FileName::Promises(1)] {
        rewrite_header(disk, file, 12, &newer.to_le_bytes());
        assert_refused(disk, &format!("\"data/{file}\" has format version {newer}"));
    }
}

/// No test fills a quarter of these segments, so the manifest does not come to vouch for a group.
fn roomy() -> LogConfig {
    LogConfig {
        segment_bytes: 4 << 20,
        ..config()
    }
}

/// Commits one group. Then writes two at once, as a busy log does, and loses a sector of the first.
fn tear_before_a_whole_group(disk: &mut MemoryDisk, sector: usize) -> (Recovered, Frame) {
    let mut log = recover_with(disk, roomy()).unwrap().log;
    let appended = commit_each(&mut log, disk, 0..1);
    let frames = [frame(1, 2000), frame(2, 300_000)];
    let [mut torn, whole] = frames.each_ref().map(|frame| {
        log.append(frame);
        log.sync();
        log.poll_io().unwrap()
    });
    torn.buffer[sector * 512..][..512].fill(0);
    torn.run(disk, &config()).unwrap();
    whole.run(disk, &config()).unwrap();
    let recovered = recover_with(disk, roomy()).unwrap();
    assert!(recovered.torn && recovered.frames == appended);
    (recovered, frames[0].clone())
}

#[test]
fn a_whole_group_behind_a_torn_one_never_comes_back() {
    for sector in 0..5 {
        let disk = &mut memory_disk(1);
        let (
            Recovered {
                mut log,
                mut frames,
                ..
            },
            _,
        ) = tear_before_a_whole_group(disk, sector);
        // The new group ends exactly where the leftover starts.
        frames.extend(commit_each(&mut log, disk, 3..4));
        for _ in 0..2 {
            assert!(recover(disk).frames == frames);
        }
    }
}

#[test]
fn two_torn_writes_do_not_make_a_whole_group() {
    let disk = &mut memory_disk(1);
    let (Recovered { mut log, .. }, dropped) = tear_before_a_whole_group(disk, 2);
    log.append(&dropped);
    log.sync();
    let again = log.poll_io().unwrap().buffer;
    edit_block(disk, FIRST, 2 * BLOCK, |block| {
        block[1024..1536].copy_from_slice(&again[1024..1536])
    });
    let mut recovered = recover(disk);
    assert_eq!(recovered.frames.len(), 1);
    assert_eq!(
        recovered.log.append(&frame(3, 40_000)).file_name(),
        "00000002.log"
    );

    // The log goes on in the next segment, so the dropped group is never written over.
    commit(&mut recovered.log, disk);
    for _ in 0..2 {
        let frames = recover(disk).frames.into_iter().map(|(_, frame)| frame);
        assert!(frames.eq([frame(0, 1000), frame(3, 40_000)]));
    }
}

#[test]
fn a_new_header_does_not_adopt_old_frames() {
    let disk = &mut memory_disk(1);
    commit_each(&mut recover(disk).log, disk, 0..1);
    flip_bit(disk, FIRST, BLOCK);
    let Recovered { mut log, torn, .. } = recover(disk);
    assert!(torn, "a broken header is worth a warning");
    log.append(&frame(1, 1000));
    log.sync();
    let header = &log.poll_io().unwrap().buffer[..GroupHeader::BYTES];
    edit_block(disk, FIRST, BLOCK, |block| {
        block[..header.len()].copy_from_slice(header)
    });
    assert!(recover(disk).frames.is_empty());
}

#[test]
fn a_record_that_looks_like_a_group_is_not_one() {
    let disk = &mut memory_disk(1);
    let mut log = recover_with(disk, roomy()).unwrap().log;
    let mut appended = commit_each(&mut log, disk, 0..1);

    // The record fills blocks 3 and 4 with a real group's copy, and with a group that is right in
    // all but its salt and claims that much more was durable.
    let lead = BLOCK_BYTES - GroupHeader::BYTES - frame(0, 0).encoded_len();
    let mut record = [
        &vec![0; lead],
        &block(disk, FIRST, BLOCK)[..],
        &[0; BLOCK_BYTES],
    ]
    .concat();
    let at = Position::start_of(1).plus(3 * BLOCK_BYTES);
    let forged = GroupHeader {
        at,
        follows: at,
        durable: at,
        generation: 1,
        frames_bytes: 0,
        frames_checksum: FramesChecksum::default(),
    };
    forged.encode(0, &mut record[lead + BLOCK_BYTES..]);
    log.append(&Frame {
        blobs: vec![Blob::new(record)],
        ..frame(0, 0)
    });
    commit(&mut log, disk);
    edit_block(disk, FIRST, 2 * BLOCK, |block| block.fill(0));

    for id in 1..3 {
        let mut recovered = recover(disk);
        assert_eq!(recovered.frames, appended);
        appended.extend(commit_each(&mut recovered.log, disk, id..id + 1));
    }
    assert_eq!(recover(disk).frames, appended);
}

fn any_file() -> impl Strategy<Value = FileName> {
    prop_oneof![
        (1..3u64).prop_map(FileName::Segment),
        (0..2u8).prop_map(FileName::Promises)
    ]
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: proptest::test_runner::RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn any_bytes_in_a_sealed_log_are_harmless_or_refused(
        file in any_file(),
        block in 0..8u64,
        at in prop_oneof![0..120usize, 0..BLOCK_BYTES - 40],
        bytes in proptest::collection::vec(any::<u8>(), 1..40),
    ) {
        let disk = &mut memory_disk(1);
        let mut log = recover(disk).log;
        let appended = commit_each(&mut log, disk, 0..10);
        log.seal();
        commit(&mut log, disk);
        edit_block(disk, file, block * BLOCK, |block| {
            block[at..][..bytes.len()].copy_from_slice(&bytes);
        });
        match recover_with(disk, config()) {
            Ok(recovered) => prop_assert_eq!(recovered.frames, appended),
            Err(error) => {
                let expected = damaged_at(file, block * BLOCK);
                prop_assert!(error.to_string().starts_with(&expected), "{}", error);
            }
        }
    }

    /// Checksums stop nearly all nonsense, so this makes them right.
    #[test]
    fn well_summed_nonsense_never_panics(
        in_group: bool,
        at in 24..72usize,
        bytes in proptest::collection::vec(prop_oneof![Just(0), Just(255), any::<u8>()], 1..10),
    ) {
        let disk = &mut memory_disk(1);
        let appended = commit_each(&mut recover(disk).log, disk, 0..3);
        if in_group {
            edit_block(disk, FIRST, 2 * BLOCK, |block| {
                block[at..][..bytes.len()].copy_from_slice(&bytes);
                let checksum = crc_fast::crc32_iscsi(&block[..72]);
                block[72..76].copy_from_slice(&checksum.to_le_bytes());
            });
        } else {
            rewrite_header(disk, FileName::Promises(1), at + 2, &bytes);
        }
        if let Ok(mut recovered) = recover_with(disk, config()) {
            prop_assert!(appended.starts_with(&recovered.frames));
            commit_each(&mut recovered.log, disk, 3..4);
        }
    }
}
