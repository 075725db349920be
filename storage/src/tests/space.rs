//! A full disk: nothing is lost, nothing spins, and the log goes on by itself once there is room.

use std::cell::Cell;

use super::faults::{declare_full, kind_of};
use super::*;
use crate::FileKind;

on_every_disk!(
    no_space_for_any_kind_of_request_only_delays_it,
    a_retry_during_a_retry_is_harmless,
);

const SEGMENT: u64 = 8 * BLOCK;

/// Every kind of request that can need space.
const GROWING: [&str; 10] = [
    "Group Write",
    "Manifest Write",
    "Segments Create",
    "Segments Rename",
    "Segments Allocate",
    "Segments Write",
    "File Create",
    "File Write",
    "Reserve Create",
    "Reserve Allocate",
];

fn no_space_for_any_kind_of_request_only_delays_it(disk: &mut dyn Disk) {
    let mut ids = 0..;
    let lives = GROWING
        .iter()
        .flat_map(|kind| [(kind, false), (kind, true)]);
    for (first_struck, restarts) in lives {
        println!("{first_struck}, restarting: {restarts}");
        let (struck, lifted) = (Cell::new(false), Cell::new(false));
        let disk = &mut Failing::new(disk, |request| {
            let kind = kind_of(request);
            struck.set(struck.get() || kind == *first_struck);
            (struck.get() && !lifted.get() && GROWING.contains(&&*kind)).then_some(libc::ENOSPC)
        });
        let mut work = |log: &mut Log| {
            Vec::from_iter(log.old_segments())
                .into_iter()
                .for_each(|old| log.release(old));
            let frames = ids.by_ref().take(4).map(|id| frame(id, 20_000));
            let appended: Appended = frames
                .map(|frame| (log.append_start(&frame), frame))
                .collect();
            log.start_at(appended[2].0, "saved".into());
            log.sync();
            let file = log.start_file(FileKind::Snapshot);
            log.write_file(file, b"state");
            log.finish_file(file);
            (appended, file)
        };
        let mut log = recover(disk).log;
        let (mut appended, mut file) = work(&mut log);
        run(&mut log, disk);
        assert!(log.full().unwrap().to_string().contains("free some space"));
        for _ in 0..3 {
            let before = disk.submitted;
            log.retry_space();
            run(&mut log, disk);
            assert!((1..10).contains(&(disk.submitted - before)));
            assert!(log.full().is_some());
        }
        if restarts {
            let durable = log.durable() == log.ticket();
            let recovered = recover(disk);
            assert!(!durable || recovered.frames == appended[2..]);
            log = recovered.log;
            (appended, file) = work(&mut log);
            run(&mut log, disk);
            assert!(log.is_out_of_space());
        }

        lifted.set(true);
        for _ in ["what waits", "the reserve"] {
            log.retry_space();
            run(&mut log, disk);
        }
        assert!(log.full().is_none() && !log.is_out_of_space());
        assert!(log.durable() == log.ticket() && log.finish_file(file).is_some());
        assert!(files(disk).contains(&FileName::Reserve));
        let mut recovery = Recovery::start(disk, config()).unwrap();
        assert_eq!(recovery.read_pages(file, 0..1).unwrap(), ["state"]);
        assert!(recover(disk).frames == appended[2..]);
    }
}

/// A log of one segment wants no reserve once it is not full, and none cannot be allocated.
fn a_retry_during_a_retry_is_harmless(disk: &mut dyn Disk) {
    let mut log = recover(disk).log;
    declare_full(&mut log, disk);
    log.retry_space();
    disk.submit(log.poll_io().unwrap());
    log.retry_space();
    log.handle_io(disk.wait()).unwrap();
    disk.submit(log.poll_io().unwrap());
    log.handle_io(disk.wait()).unwrap();
    assert!(log.full().is_none());
    assert!(log.poll_io().is_none());
}

#[test]
fn the_reserve_pays_for_freeing_space_also_after_a_restart() {
    for seed in 0..24 {
        let disk = &mut memory_disk(seed);
        disk.set_capacity(Some(12 * SEGMENT + seed % 8 * BLOCK));
        let mut log = recover(disk).log;
        let mut appended = Appended::new();
        while log.full().is_none() {
            let id = appended.len() as u64;
            appended.extend(commit_each(&mut log, disk, id..id + 1));
        }
        if seed % 3 > 0 {
            disk.power_cut();
            let recovered = recover(disk);
            assert_eq!(recovered.frames, appended);
            log = recovered.log;
            commit_each(&mut log, disk, 900..901);
        }
        log.retry_space();
        appended = commit_each(&mut log, disk, 1000..1007);
        assert!(log.full().is_some() && !log.is_out_of_space());
        assert_eq!(read(&mut log, disk, appended[0].0).unwrap(), appended[0].1);

        start_afresh(&mut log, disk, 2000);
        run(&mut log, disk);
        assert!(segments(disk).len() <= 2, "a full disk keeps no spares");
        log.retry_space();
        run(&mut log, disk);
        assert!(log.full().is_none());
        assert_eq!(log.disk_bytes(), disk.used_bytes() - 2 * BLOCK);
    }
}

#[test]
fn a_segment_that_nothing_waits_for_leaves_the_last_space_alone() {
    let disk = &mut memory_disk(1);
    let mut log = recover(disk).log;
    commit_each(&mut log, disk, 0..22);
    // Somebody else takes whatever the reserve gives up.
    disk.set_capacity(Some(disk.used_bytes() - 3 * SEGMENT));
    commit_each(&mut log, disk, 22..24);
    assert!(log.full().is_some() && !log.is_out_of_space());
    assert_eq!(segments(disk), [1, 2, 3, 4]);

    start_afresh(&mut log, disk, 24);
    commit_each(&mut log, disk, 25..30);
    assert_eq!(segments(disk), [4, 5]);
}

#[test]
fn a_file_that_is_given_up_goes_although_its_write_finds_no_space() {
    for given_up_in_flight in [false, true] {
        let disk = &mut memory_disk(1);
        let mut log = recover(disk).log;
        let id = log.start_file(FileKind::Index);
        run(&mut log, disk);
        disk.set_capacity(Some(disk.used_bytes() + SEGMENT));
        log.write_file(id, &[1; 300_000]);
        match given_up_in_flight {
            true => disk.submit(log.poll_io().unwrap()),
            false => run(&mut log, disk),
        }
        log.remove_file(id);
        if let Some(completion) = disk.poll() {
            log.handle_io(completion).unwrap();
        }
        run(&mut log, disk);
        assert!(!files(disk).contains(&FileName::Pages(id)) && !log.is_out_of_space());
    }
}

#[test]
fn the_reserve_grows_with_the_snapshot() {
    let disk = &mut memory_disk(1);
    let mut log = recover(disk).log;
    commit_each(&mut log, disk, 0..3);
    assert_eq!(disk.contents("reserve").len() as u64, 3 * SEGMENT);
    log.reserve_for_snapshot(2 * SEGMENT);
    run(&mut log, disk);
    assert_eq!(disk.contents("reserve").len() as u64, 5 * SEGMENT);
}

#[test]
fn recovery_may_use_the_reserve() {
    for after_damage in [false, true] {
        let disk = &mut memory_disk(1);
        commit_each(&mut recover(disk).log, disk, 0..3);
        disk.lose_file("promises.0");
        disk.set_capacity(Some(disk.used_bytes()));
        let recovery = Recovery::start(disk, config()).unwrap();
        let log = match after_damage {
            true => recovery.finish_after_damage(),
            false => recovery.finish(),
        };
        commit_each(&mut log.unwrap(), disk, 3..4);
    }
}
