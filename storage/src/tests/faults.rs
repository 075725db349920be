//! Disks that go wrong at chosen requests.

use std::io;

use super::*;
use crate::IoCompletion;

/// Hands a check what a power cut would leave, during each request that changes something.
pub struct Cutting<'a>(pub &'a mut MemoryDisk, pub &'a dyn Fn(MemoryDisk));

impl Disk for Cutting<'_> {
    fn submit(&mut self, request: IoRequest) {
        let changes_something = !matches!(request.action, Action::Read(..));
        self.0.submit(request);
        if changes_something {
            let mut cut = self.0.clone();
            cut.power_cut();
            self.1(cut);
        }
    }

    fn poll(&mut self) -> Option<IoCompletion> {
        self.0.poll()
    }

    fn wait(&mut self) -> IoCompletion {
        self.0.wait()
    }
}

type ErrnoFor<'a> = Box<dyn FnMut(&IoRequest) -> Option<i32> + 'a>;

/// Fails the requests for which a function gives an error number.
pub struct Failing<'a> {
    disk: &'a mut dyn Disk,
    errno_for: ErrnoFor<'a>,
    failed: Vec<IoCompletion>,
    pub submitted: usize,
}

impl<'a> Failing<'a> {
    pub fn new(
        disk: &'a mut dyn Disk,
        errno_for: impl FnMut(&IoRequest) -> Option<i32> + 'a,
    ) -> Self {
        Self {
            disk,
            errno_for: Box::new(errno_for),
            failed: Vec::new(),
            submitted: 0,
        }
    }
}

impl Disk for Failing<'_> {
    fn submit(&mut self, request: IoRequest) {
        self.submitted += 1;
        match (self.errno_for)(&request) {
            Some(errno) => {
                let result = Err(io::Error::from_raw_os_error(errno));
                self.failed.push(IoCompletion { request, result });
            }
            None => self.disk.submit(request),
        }
    }

    fn poll(&mut self) -> Option<IoCompletion> {
        self.failed.pop().or_else(|| self.disk.poll())
    }

    fn wait(&mut self) -> IoCompletion {
        self.failed.pop().unwrap_or_else(|| self.disk.wait())
    }
}

/// Who asks for what, such as `Segments Rename`.
pub fn kind_of(request: &IoRequest) -> String {
    let names = [
        format!("{:?}", request.purpose),
        format!("{:?}", request.action),
    ];
    let bare = names.each_ref().map(|name| name.split('(').next().unwrap());
    bare.join(" ")
}

/// Has the disk count as full until the next retry, while it takes all that it is given.
pub fn declare_full(log: &mut Log, disk: &mut dyn Disk) {
    let mut errno = Some(libc::ENOSPC);
    let id = log.start_file(crate::FileKind::Snapshot);
    let own = |request: &IoRequest| errno.take_if(|_| request.purpose == Purpose::File(id));
    run(log, &mut Failing::new(disk, own));
    log.remove_file(id);
    run(log, disk);
    assert!(log.full().is_some());
}

#[test]
fn a_failed_sync_stops_the_log_whatever_its_cause() {
    let kinds = [
        "Segments Sync",
        "Segments SyncDirectory",
        "File SyncDirectory",
    ];
    for (kind, errno) in kinds
        .iter()
        .flat_map(|kind| [(kind, libc::EIO), (kind, libc::ENOSPC)])
    {
        let disk = &mut memory_disk(1);
        let mut log = recover(disk).log;
        let appended = commit_each(&mut log, disk, 0..8);
        let id = log.start_file(crate::FileKind::Snapshot);
        log.finish_file(id);
        log.append(&frame(8, 9000));
        log.sync();

        let mut failing =
            Failing::new(disk, |request| (kind_of(request) == *kind).then_some(errno));
        let error = loop {
            requests(&mut log)
                .into_iter()
                .for_each(|request| failing.submit(request));
            if let Err(error) = log.handle_io(failing.wait()) {
                break error.to_string();
            }
        };
        drop(failing);
        assert!(error.contains("cannot sync it"), "{error}");
        assert!(log.poll_io().is_none());
        assert!(!kind.starts_with("File") || log.finish_file(id).is_none());
        disk.power_cut();
        assert!(recover(disk).frames.starts_with(&appended));
    }
}

#[test]
fn a_sync_that_fails_in_recovery_refuses_the_start() {
    let disk = &mut memory_disk(1);
    let appended = commit_each(&mut recover(disk).log, disk, 0..3);
    // The directory, both copies of the manifest and both segments.
    for failing in 0..5 {
        let mut syncs = 0..;
        let errno_for = |request: &IoRequest| {
            let is_sync = matches!(request.action, Action::Sync(_) | Action::SyncDirectory);
            (is_sync && syncs.next() == Some(failing)).then_some(libc::EIO)
        };
        assert_refused(&mut Failing::new(disk, errno_for), "cannot sync it");
    }
    assert_eq!(recover(disk).frames, appended);
}
