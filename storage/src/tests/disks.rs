//! What is particular to each disk.

use std::fs;

use super::*;
use crate::UringDisk;

fn write(file: FileName, bytes: &[u8]) -> IoRequest {
    let mut buffer = Buffer::new(bytes.len());
    buffer.copy_from_slice(bytes);
    IoRequest::with_buffer(Purpose::Recovery, Action::Write(file, 0), buffer)
}

#[test]
fn a_power_cut_loses_any_part_of_what_was_not_durable() {
    let (kept, unsynced) = (FileName::Segment(1), FileName::Segment(2));
    let (mut names, mut sectors) = (BTreeSet::new(), BTreeSet::new());
    for seed in 0..200 {
        let disk = &mut MemoryDisk::new(seed);
        for action in [
            Action::Create(kept),
            Action::SyncDirectory,
            Action::Create(unsynced),
        ] {
            act(disk, action, Buffer::default());
        }
        disk.submit(write(kept, &[7; 1024]));
        if seed % 2 == 0 {
            disk.kill();
        }
        disk.power_cut();
        assert_eq!(disk.in_flight(), 0);
        names.insert(files(disk));
        let block = block(disk, kept, 0);
        sectors.insert([0, 512].map(|start| block[start..][..512] == [7; 512]));
    }
    assert_eq!(names, [[kept].into(), [kept, unsynced].into()].into());
    assert_eq!(sectors.len(), 4);
}

#[test]
fn a_flipped_byte_is_on_the_medium_of_one_clone_only() {
    let mut disk = memory_disk(1);
    let appended = commit_each(&mut recover(&mut disk).log, &mut disk, 0..3);
    let mut damaged = disk.clone();
    damaged.flip_byte(&appended[0].0.file_name(), appended[0].0.file_offset());
    damaged.power_cut();
    assert_refused(&mut damaged, "is damaged at byte 4096");
    assert_eq!(recover(&mut disk).frames, appended);
}

#[test]
fn a_refused_direct_write_is_made_again_buffered() {
    let directory = tempfile::tempdir().unwrap();
    let disk = &mut UringDisk::open(directory.path()).unwrap();
    let file = FileName::Segment(1);
    act(disk, Action::Create(file), Buffer::default());
    // Direct I/O refuses this length with the same error as a file system that has none.
    write(file, b"odd").run(disk, &config()).unwrap();
    assert_eq!(
        fs::read(directory.path().join("00000001.log")).unwrap(),
        b"odd"
    );
}

#[test]
fn the_eventfd_alone_is_enough_to_drive_the_disk() {
    let directory = tempfile::tempdir().unwrap();
    let disk = &mut UringDisk::open(directory.path()).unwrap();
    // More than the ring holds, and more files than stay open.
    for number in 0..100 {
        disk.submit(IoRequest::new(
            Purpose::Recovery,
            Action::Create(FileName::Segment(number)),
        ));
    }
    disk.flush();
    let mut completed = 0;
    while completed < 100 {
        rustix::io::read(disk.eventfd(), &mut [0; 8]).unwrap();
        while let Some(completion) = disk.poll() {
            completion.result.unwrap();
            completed += 1;
        }
    }
    assert_eq!(files(disk).len(), 100);

    let inside = fs::canonicalize(directory.path()).unwrap();
    let descriptors = fs::read_dir("/proc/self/fd").unwrap().flatten();
    let targets = descriptors.filter_map(|descriptor| fs::read_link(descriptor.path()).ok());
    assert_eq!(
        targets
            .filter(|target| target.parent() == Some(&inside))
            .count(),
        24
    );
}

#[test]
fn a_truncated_segment_is_refused_and_stray_files_are_ignored() {
    let directory = tempfile::tempdir().unwrap();
    let open = || UringDisk::open(directory.path()).unwrap();
    for stray in ["9.log", "+0000009.log", "00000009.log.bak", "promises.2"] {
        fs::write(directory.path().join(stray), "stray").unwrap();
    }
    format(&mut open(), &config()).unwrap();
    let mut disk = open();
    let mut log = recover(&mut disk).log;
    let appended = commit_each(&mut log, &mut disk, 0..3);
    log.seal();
    commit(&mut log, &mut disk);
    drop(disk);
    assert_eq!(recover(&mut open()).frames, appended);

    let segment = fs::File::options()
        .write(true)
        .open(directory.path().join("00000001.log"))
        .unwrap();
    for (length, offset) in [
        (3 * BLOCK + 100, 3 * BLOCK),
        (2 * BLOCK, 2 * BLOCK),
        (100, 0),
        (0, 0),
    ] {
        segment.set_len(length).unwrap();
        assert_refused(
            &mut open(),
            &format!("00000001.log\" is damaged at byte {offset}:"),
        );
    }
}

#[test]
fn a_missing_directory_is_named() {
    UringDisk::probe().unwrap();
    let directory = tempfile::tempdir().unwrap();
    let error = UringDisk::open(&directory.path().join("absent"))
        .err()
        .unwrap()
        .to_string();
    assert!(
        error.contains("absent\": cannot open the directory"),
        "{error}"
    );
}

#[test]
fn a_directory_opens_only_after_its_last_ring_is_gone() {
    let directory = tempfile::tempdir().unwrap();
    let first = UringDisk::open(directory.path()).unwrap();
    std::thread::scope(|scope| {
        let second = scope.spawn(|| UringDisk::open(directory.path()));
        std::thread::sleep(std::time::Duration::from_millis(50));
        assert!(!second.is_finished());
        drop(first);
        second.join().unwrap().unwrap();
    });
}
