//! Tests of the log as a whole, and what they share.

mod after_damage;
mod commit;
mod crashes;
mod damage;
mod disks;
mod everyday;
mod faults;
mod index;
mod index_faults;
mod pages;
mod records;
mod space;

use std::collections::BTreeSet;
use std::task::Poll;

use bytes::Bytes;
use rota_wire::protocol::{Blob, ClusterId, Frame};
use rota_wire::{NodeId, ShardId};

use self::faults::{Cutting, Failing};
use crate::disk::{Action, Buffer, Purpose};
use crate::layout::{BLOCK, BLOCK_BYTES, FileName};
use crate::{
    Damage, Disk, IoRequest, Location, Log, LogConfig, MemoryDisk, Recovery, StorageError, format,
};

/// Runs each function, which takes a formatted disk, on every kind of disk.
macro_rules! on_every_disk {
    ($($test:ident),+ $(,)?) => {
        $(mod $test {
            fn run(disk: &mut dyn $crate::Disk) {
                $crate::format(disk, &$crate::tests::config()).unwrap();
                super::$test(disk);
            }

            fn run_on_uring(direct: bool) {
                let directory = tempfile::tempdir().unwrap();
                run(&mut $crate::UringDisk::open_as(directory.path(), direct).unwrap());
            }

            #[test]
            fn memory() {
                run(&mut $crate::MemoryDisk::new(1));
            }

            #[test]
            fn direct() {
                run_on_uring(true);
            }

            #[test]
            fn buffered() {
                run_on_uring(false);
            }
        })+
    };
}
use on_every_disk;

type Appended = Vec<(Location, Frame)>;

/// Segments of a header and seven blocks. The seed never changes, which must do no harm.
fn config() -> LogConfig {
    LogConfig {
        cluster: ClusterId(77),
        node: NodeId(2),
        shard: ShardId(3),
        segment_bytes: 8 * BLOCK,
        seed: 5,
        label: "data".into(),
    }
}

fn memory_disk(seed: u64) -> MemoryDisk {
    let mut disk = MemoryDisk::new(seed);
    format(&mut disk, &config()).unwrap();
    disk
}

/// A frame with a blob of this length, which differs from that of any other id.
fn frame(id: u64, bytes: usize) -> Frame {
    let mut pattern = [0; 251];
    fastrand::Rng::with_seed(id).fill(&mut pattern);
    let mut blob = pattern.repeat(bytes / pattern.len() + 1);
    blob.truncate(bytes);
    Frame {
        head: Bytes::copy_from_slice(&id.to_le_bytes()),
        blobs: vec![Blob::new(blob)],
    }
}

struct Recovered {
    log: Log,
    frames: Appended,
    promises: Bytes,
    torn: bool,
}

fn recover_with(disk: &mut dyn Disk, config: LogConfig) -> Result<Recovered, StorageError> {
    let mut recovery = Recovery::start(disk, config)?;
    let promises = Bytes::copy_from_slice(recovery.promises());
    let frames =
        std::iter::from_fn(|| recovery.next_frame().transpose()).collect::<Result<_, _>>()?;
    let torn = recovery.torn_tail().is_some();
    let log = recovery.finish()?;
    Ok(Recovered {
        log,
        frames,
        promises,
        torn,
    })
}

#[track_caller]
fn recover(disk: &mut dyn Disk) -> Recovered {
    recover_with(disk, config()).unwrap()
}

#[track_caller]
fn assert_refused(disk: &mut dyn Disk, expected: &str) {
    let Err(error) = recover_with(disk, config()) else {
        panic!("recovered, where it should have said {expected:?}");
    };
    assert!(
        error.to_string().contains(expected),
        "expected {expected:?} in: {error}"
    );
}

fn requests(log: &mut Log) -> Vec<IoRequest> {
    std::iter::from_fn(|| log.poll_io()).collect()
}

/// Drives the disk until the log has nothing more for it.
fn run(log: &mut Log, disk: &mut dyn Disk) {
    let mut in_flight = 0;
    for _ in 0..100_000 {
        for request in requests(log) {
            disk.submit(request);
            in_flight += 1;
        }
        if in_flight == 0 {
            return;
        }
        log.handle_io(disk.wait()).unwrap();
        in_flight -= 1;
    }
    panic!("the log never comes to rest");
}

fn commit(log: &mut Log, disk: &mut dyn Disk) {
    log.sync();
    run(log, disk);
    assert_eq!((log.durable(), log.pending_bytes()), (log.ticket(), 0));
}

/// Commits a group of one block for each id.
fn commit_each(log: &mut Log, disk: &mut dyn Disk, ids: std::ops::Range<u64>) -> Appended {
    ids.map(|id| {
        let frame = frame(id, 1000);
        let location = log.append(&frame);
        commit(log, disk);
        (location, frame)
    })
    .collect()
}

/// Commits a frame, has recovery start at it, and releases every segment before it.
fn start_afresh(log: &mut Log, disk: &mut dyn Disk, id: u64) -> Appended {
    let frame = frame(id, 1000);
    let location = log.append_start(&frame);
    log.start_at(location, Bytes::new());
    commit(log, disk);
    for segment in Vec::from_iter(log.old_segments()) {
        log.release(segment);
    }
    vec![(location, frame)]
}

#[track_caller]
fn ready<T>(poll: Poll<T>) -> T {
    match poll {
        Poll::Ready(answer) => answer,
        Poll::Pending => panic!("the disk is idle, and there is no answer"),
    }
}

fn read(log: &mut Log, disk: &mut dyn Disk, location: Location) -> Result<Frame, Damage> {
    let reading = log.read(location);
    run(log, disk);
    ready(reading.poll(log))
}

fn act(disk: &mut dyn Disk, action: Action, buffer: Buffer) -> IoRequest {
    let request = IoRequest::with_buffer(Purpose::Recovery, action, buffer);
    request.run(disk, &config()).unwrap()
}

fn files(disk: &mut dyn Disk) -> BTreeSet<FileName> {
    act(disk, Action::List, Buffer::default())
        .listing
        .into_iter()
        .collect()
}

fn segments(disk: &mut dyn Disk) -> Vec<u64> {
    let number = |file| match file {
        FileName::Segment(number) => Some(number),
        _ => None,
    };
    files(disk).into_iter().filter_map(number).collect()
}

fn remove(disk: &mut dyn Disk, file: FileName) {
    act(disk, Action::Remove(file), Buffer::default());
}

/// The block that holds this byte.
fn block(disk: &mut dyn Disk, file: FileName, offset: u64) -> Buffer {
    act(
        disk,
        Action::Read(file, offset / BLOCK * BLOCK),
        Buffer::new(BLOCK_BYTES),
    )
    .buffer
}

fn edit_block(disk: &mut dyn Disk, file: FileName, offset: u64, edit: impl FnOnce(&mut [u8])) {
    let mut block = block(disk, file, offset);
    edit(&mut block);
    act(disk, Action::Write(file, offset / BLOCK * BLOCK), block);
}

fn flip_bit(disk: &mut dyn Disk, file: FileName, offset: u64) {
    edit_block(disk, file, offset, |block| {
        block[(offset % BLOCK) as usize] ^= 4
    });
}
