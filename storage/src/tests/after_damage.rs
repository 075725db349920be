//! Opening a damaged log, so that peers can make it good.

use super::*;

on_every_disk!(a_damaged_log_goes_on_in_a_new_segment);

/// The frames that are replayed, and the damage that ends them.
fn replay(recovery: &mut Recovery<'_>) -> (Appended, Option<Damage>) {
    let mut frames = Appended::new();
    loop {
        match recovery.next_frame() {
            Ok(Some(frame)) => frames.push(frame),
            Ok(None) => return (frames, None),
            Err(StorageError::Damaged(damage)) => return (frames, Some(damage)),
            Err(error) => panic!("{error}"),
        }
    }
}

fn a_damaged_log_goes_on_in_a_new_segment(disk: &mut dyn Disk) {
    let appended = commit_each(&mut recover(disk).log, disk, 0..12);
    flip_bit(disk, FileName::Segment(1), appended[4].0.file_offset());
    for (segment, promises) in [(4, ""), (5, "doubt")] {
        let mut recovery = Recovery::start(disk, config()).unwrap();
        assert_eq!(recovery.promises(), promises.as_bytes());
        let (frames, damage) = replay(&mut recovery);
        assert_eq!(frames, appended[..4]);
        assert_eq!(damage.unwrap().offset, 5 * BLOCK);
        recovery.replace_promises("doubt".into());
        let mut log = recovery.finish_after_damage().unwrap();
        assert_eq!(commit_each(&mut log, disk, 20..21)[0].0.segment(), segment);
        for (location, frame) in &appended[5..] {
            assert_eq!(read(&mut log, disk, *location).as_ref(), Ok(frame));
        }
    }
    let recovery = Recovery::start(disk, config()).unwrap();
    let mut log = recovery.finish_after_damage().unwrap();
    let start = start_afresh(&mut log, disk, 30);
    let later = commit_each(&mut log, disk, 31..50);
    assert_eq!(recover(disk).frames, [start, later].concat());
}

#[test]
fn a_power_cut_at_any_step_leaves_the_damage_or_the_new_start() {
    type Harm = fn(&mut MemoryDisk);
    // With none, the damage is in a snapshot, of which the log knows nothing.
    let harms: [(Harm, usize); 5] = [
        (|disk| disk.flip_byte("00000001.log", 3 * BLOCK + 200), 2),
        (|disk| disk.flip_byte("00000002.log", 30), 7),
        (|disk| disk.lose_file("00000001.log"), 0),
        (|disk| disk.lose_file("00000003.log"), 12),
        (|_| (), 12),
    ];
    for (seed, (harm, whole)) in harms.iter().cycle().take(15).enumerate() {
        let disk = &mut memory_disk(seed as u64);
        let appended = commit_each(&mut recover(disk).log, disk, 0..12);
        harm(disk);
        let started = std::cell::Cell::new(false);
        let check = |mut cut: MemoryDisk| {
            let mut recovery = Recovery::start(&mut cut, config()).unwrap();
            let (frames, damage) = replay(&mut recovery);
            match recovery.promises() {
                b"start" => assert!(damage.is_none() && frames[0].1 == frame(21, 10)),
                promises => {
                    assert!(!started.get() && frames == appended[..*whole]);
                    assert!(damage.is_some() || promises.is_empty() && seed % 5 == 4);
                }
            }
            let mut log = recovery.finish_after_damage().unwrap();
            let start = start_afresh(&mut log, &mut cut, 99);
            assert_eq!(recover(&mut cut).frames, start);
        };
        let disk = &mut Cutting(disk, &check);
        let mut recovery = Recovery::start(disk, config()).unwrap();
        recovery.replace_promises("doubt".into());
        let mut log = recovery.finish_after_damage().unwrap();
        commit_each(&mut log, disk, 20..21);
        let start = log.append_start(&frame(21, 10));
        log.start_at(start, "start".into());
        commit(&mut log, disk);
        started.set(true);
        Vec::from_iter(log.old_segments())
            .into_iter()
            .for_each(|old| log.release(old));
        commit_each(&mut log, disk, 22..30);
    }
}

#[test]
fn a_segment_that_is_cut_between_two_groups_is_no_clean_end() {
    let (disk, file) = (&mut memory_disk(1), FileName::Segment(1));
    commit_each(&mut recover(disk).log, disk, 0..1);
    let header = block(disk, file, 0);
    remove(disk, file);
    act(disk, Action::Create(file), Buffer::default());
    act(disk, Action::Write(file, 0), header);
    let mut recovery = Recovery::start(disk, config()).unwrap();
    assert_eq!(replay(&mut recovery), (Vec::new(), None));
    assert_eq!(recovery.torn_tail().unwrap().offset, BLOCK);
}
