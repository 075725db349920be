//! What a log does when nothing goes wrong.

use rota_wire::limits::FRAME_BYTES_MAX;

use super::*;
use crate::{PROMISES_BYTES_MAX, SEGMENT_BYTES_DEFAULT};

on_every_disk!(
    frames_and_promises_survive_restarts,
    restarting_wastes_no_space,
    the_largest_frame_fits_any_segment,
    large_groups_overlap_in_large_segments,
    reads_reach_every_frame_even_before_it_is_durable,
    released_segments_are_recycled,
    a_release_waits_for_earlier_reads,
    a_segment_goes_by_itself_and_its_neighbours_stay_readable,
    a_log_is_never_formatted_twice,
);

fn frames_and_promises_survive_restarts(disk: &mut dyn Disk) {
    let (mut appended, mut promises) = (Appended::new(), Bytes::new());
    for start in 0..4 {
        let mut recovered = recover(disk);
        assert_eq!(
            (&recovered.frames, &recovered.promises),
            (&appended, &promises)
        );
        let log = &mut recovered.log;
        for bytes in [0, 1, 3988, 3989, 9000, 100, 30_000] {
            let frame = frame(appended.len() as u64, bytes);
            appended.push((log.append(&frame), frame));
        }
        promises = vec![start; PROMISES_BYTES_MAX >> start].into();
        log.save_promises(promises.clone());
        if start % 2 == 1 {
            log.seal();
        }
        commit(log, disk);
    }
    assert!(appended.is_sorted_by_key(|(location, _)| *location));
    assert_eq!(recover(disk).frames, appended);
}

fn restarting_wastes_no_space(disk: &mut dyn Disk) {
    run(&mut recover(disk).log, disk);
    assert_eq!(files(disk).len(), 3, "an idle log has one segment");
    for id in 0..5 {
        let (location, _) = commit_each(&mut recover(disk).log, disk, id..id + 1)[0];
        assert_eq!(location.file_name(), "00000001.log");
        assert_eq!(location.file_offset() / BLOCK, id + 1);
    }
    assert_eq!(
        segments(disk),
        [1, 2],
        "the next segment is ready before it is needed"
    );
}

fn the_largest_frame_fits_any_segment(disk: &mut dyn Disk) {
    let mut log = recover(disk).log;
    let largest = FRAME_BYTES_MAX - frame(0, 0).encoded_len();
    let frames = [frame(1, 10), frame(2, largest), frame(3, 10)];
    let appended = frames.map(|frame| (log.append(&frame), frame));
    commit(&mut log, disk);
    assert_eq!(appended[1].0.bytes(), FRAME_BYTES_MAX);
    assert!(read(&mut log, disk, appended[1].0).unwrap() == appended[1].1);
    assert!(recover(disk).frames == appended);
}

fn large_groups_overlap_in_large_segments(disk: &mut dyn Disk) {
    let large = LogConfig {
        segment_bytes: 5_000_000,
        ..config()
    };
    let mut log = recover_with(disk, large.clone()).unwrap().log;
    let frames = (0..40).map(|id| frame(id, 300_001));
    let appended: Appended = frames.map(|frame| (log.append(&frame), frame)).collect();
    commit(&mut log, disk);
    assert!(recover_with(disk, large).unwrap().frames == appended);
    assert!(
        recover(disk).frames == appended,
        "the segment size may change"
    );
}

fn reads_reach_every_frame_even_before_it_is_durable(disk: &mut dyn Disk) {
    let mut log = recover(disk).log;
    // In more segments than the disk keeps open.
    let frames = (0..60).map(|id| frame(id, 7000));
    let appended: Appended = frames.map(|frame| (log.append(&frame), frame)).collect();
    for _ in ["pending", "durable"] {
        let shuffled = (0..60).map(|step| &appended[step * 7 % 60]);
        let reads = Vec::from_iter(shuffled.map(|(at, frame)| (log.read(*at), frame)));
        run(&mut log, disk);
        for (reading, frame) in reads {
            assert_eq!(ready(reading.poll(&log)).as_ref(), Ok(frame));
        }
    }
}

fn released_segments_are_recycled(disk: &mut dyn Disk) {
    let mut log = recover(disk).log;
    let old = commit_each(&mut log, disk, 0..44);
    let start = start_afresh(&mut log, disk, 44);
    run(&mut log, disk);
    assert_eq!(segments(disk), [5, 6, 7, 8], "two spares are kept");
    let damage = read(&mut log, disk, old[41].0).unwrap_err();
    assert_eq!(damage.problem, "it is missing");

    // The spares outlive a restart, and their old groups lie right behind the new ones.
    let mut log = recover(disk).log;
    assert!(log.old_segments().eq([5, 6]));
    log.release(5);
    log.release(6);
    let new = commit_each(&mut log, disk, 45..59);
    assert_eq!(segments(disk), [7, 8, 9, 10]);
    assert_eq!(recover(disk).frames, [start, new].concat());
}

fn a_release_waits_for_earlier_reads(disk: &mut dyn Disk) {
    let mut log = recover(disk).log;
    let appended = commit_each(&mut log, disk, 0..35);
    let reading = log.read(appended[0].0);
    let held = log.poll_io().unwrap();
    start_afresh(&mut log, disk, 35);
    commit_each(&mut log, disk, 36..50);

    disk.submit(held);
    log.handle_io(disk.wait()).unwrap();
    run(&mut log, disk);
    assert_eq!(ready(reading.poll(&log)).unwrap(), appended[0].1);
    assert!(!files(disk).contains(&FileName::Segment(1)));
}

fn a_segment_goes_by_itself_and_its_neighbours_stay_readable(disk: &mut dyn Disk) {
    let mut log = recover(disk).log;
    let old = commit_each(&mut log, disk, 0..21);
    let start = log.append_start(&frame(21, 10));
    log.start_at(start, "here".into());
    assert_eq!(log.old_segments().count(), 0, "the start is not durable");
    commit(&mut log, disk);
    log.release(2);
    commit_each(&mut log, disk, 22..30);
    assert_eq!(segments(disk), [1, 3, 4, 5, 6]);

    let mut recovery = Recovery::start(disk, config()).unwrap();
    assert_eq!(recovery.next_frame().unwrap().unwrap().0, start);
    let kept = |(at, frame): &(Location, Frame)| (at.segment() != 2).then(|| frame.clone());
    for entry in &old {
        assert_eq!(recovery.read_frame(entry.0).ok(), kept(entry));
    }
    let mut log = recovery.finish().unwrap();
    assert!(log.old_segments().eq([1, 3]));
    for entry in &old {
        assert_eq!(read(&mut log, disk, entry.0).ok(), kept(entry));
    }
}

fn a_log_is_never_formatted_twice(disk: &mut dyn Disk) {
    let appended = commit_each(&mut recover(disk).log, disk, 0..1);
    let error = format(disk, &config()).unwrap_err();
    assert!(
        matches!(error, StorageError::AlreadyFormatted(_)),
        "{error}"
    );
    assert_eq!(recover(disk).frames, appended);
}

#[test]
fn an_empty_directory_is_not_a_log() {
    assert_refused(&mut MemoryDisk::new(1), "\"data\" holds no log");
}

#[test]
fn a_segment_size_out_of_range_is_refused() {
    for segment_bytes in [0, BLOCK, u64::MAX] {
        let config = LogConfig {
            segment_bytes,
            ..config()
        };
        let error = format(&mut MemoryDisk::new(1), &config).unwrap_err();
        assert!(matches!(error, StorageError::SegmentSize(_)), "{error}");
    }
}

#[test]
fn finishing_early_still_appends_at_the_end() {
    let config = LogConfig {
        segment_bytes: SEGMENT_BYTES_DEFAULT,
        ..config()
    };
    let disk = &mut MemoryDisk::new(1);
    format(disk, &config).unwrap();
    let mut appended = Appended::new();
    for start in 0..2 {
        let mut log = Recovery::start(disk, config.clone())
            .unwrap()
            .finish()
            .unwrap();
        appended.extend(commit_each(&mut log, disk, 2 * start..2 * start + 2));
    }
    assert_eq!(recover_with(disk, config).unwrap().frames, appended);
}
