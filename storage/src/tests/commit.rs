//! When the log writes, and when it calls something durable.

use super::*;
use crate::{IoCompletion, SEGMENT_BYTES_DEFAULT};

/// A log in which no segment fills.
fn start() -> (Log, MemoryDisk) {
    let mut disk = memory_disk(1);
    let config = LogConfig {
        segment_bytes: SEGMENT_BYTES_DEFAULT,
        ..config()
    };
    (recover_with(&mut disk, config).unwrap().log, disk)
}

#[track_caller]
fn only_request(log: &mut Log) -> IoRequest {
    let [request] = requests(log).try_into().unwrap();
    request
}

/// Says that the write moved this many bytes, or all that it had left.
fn complete(log: &mut Log, request: IoRequest, bytes: Option<usize>) {
    let result = Ok(bytes.unwrap_or(request.buffer.len() - request.done));
    log.handle_io(IoCompletion { request, result }).unwrap();
}

#[test]
fn small_appends_gather_while_a_write_is_in_flight() {
    let (mut log, _) = start();
    log.append(&frame(0, 10));
    assert!(log.poll_io().is_none(), "only a sync starts a write");
    log.sync();
    let (first_ticket, first) = (log.ticket(), only_request(&mut log));

    let mut tickets = BTreeSet::new();
    for id in 1..=20 {
        log.append(&frame(id, 10));
        log.sync();
        tickets.insert(log.ticket());
        assert!(log.poll_io().is_none());
    }
    assert_eq!(tickets.len(), 1);
    assert!(log.durable() < first_ticket);

    complete(&mut log, first, None);
    assert_eq!(log.durable(), first_ticket);
    assert_eq!(log.pending_bytes(), 20 * frame(0, 10).encoded_len());
    let second = only_request(&mut log);
    complete(&mut log, second, None);
    assert_eq!(log.durable(), log.ticket());
}

#[test]
fn only_a_whole_prefix_is_durable() {
    let (mut log, _) = start();
    let before = log.durable();
    let [first, second] = [0, 1].map(|id| {
        log.append(&frame(id, 300_000));
        log.sync();
        only_request(&mut log)
    });
    complete(&mut log, second, None);
    complete(&mut log, first, Some(BLOCK_BYTES));
    assert_eq!(log.durable(), before);

    let rest = only_request(&mut log);
    assert_eq!(rest.done, BLOCK_BYTES);
    complete(&mut log, rest, None);
    assert_eq!(log.durable(), log.ticket());
}

#[test]
fn promises_follow_earlier_appends_one_copy_at_a_time() {
    let (mut log, _) = start();
    log.append(&frame(0, 10));
    log.save_promises("replaced".into());
    log.save_promises("kept".into());
    log.sync();
    for file in [
        FileName::Segment(1),
        FileName::Promises(0),
        FileName::Promises(1),
    ] {
        assert!(log.durable() < log.ticket());
        let request = only_request(&mut log);
        assert!(
            matches!(request.action, Action::Write(to, _) if to == file),
            "{request:?}"
        );
        complete(&mut log, request, None);
    }
    assert_eq!(log.durable(), log.ticket());
    assert!(log.poll_io().is_none());
}

#[test]
fn steady_saves_do_not_starve_the_first() {
    let (mut log, mut disk) = start();
    log.save_promises("first".into());
    let first = log.ticket();
    for id in 0..50 {
        log.append(&frame(id, 10));
        log.save_promises("later".into());
        log.sync();
        requests(&mut log)
            .into_iter()
            .for_each(|request| disk.submit(request));
        log.handle_io(disk.wait()).unwrap();
    }
    assert!(log.durable() > first);
}

#[test]
fn a_failed_write_stops_the_log_and_its_bytes_are_not_replayed() {
    let (mut log, mut disk) = start();
    let appended = commit_each(&mut log, &mut disk, 0..2);
    let durable = log.durable();
    let [first, second] = [2, 3].map(|id| {
        log.append(&frame(id, 300_000));
        log.sync();
        only_request(&mut log)
    });
    disk.fail_next_write();
    disk.submit(first);
    let error = log.handle_io(disk.wait()).unwrap_err().to_string();
    assert!(
        error.starts_with("\"data/00000001.log\": cannot write at byte 12288"),
        "{error}"
    );

    disk.submit(second);
    assert_eq!(log.handle_io(disk.wait()).unwrap_err().to_string(), error);
    log.seal();
    assert!(log.poll_io().is_none());
    assert_eq!(log.durable(), durable);

    disk.kill();
    assert_eq!(recover(&mut disk).frames, appended);
}

#[test]
fn a_write_that_moves_nothing_is_an_error() {
    let (mut log, _) = start();
    log.append(&frame(0, 10));
    log.sync();
    let (request, result) = (only_request(&mut log), Ok(0));
    assert!(log.handle_io(IoCompletion { request, result }).is_err());
}
