//! Writes and removes files of pages. Each has one request in flight at a time.

use std::collections::{BTreeMap, BTreeSet};

use super::Log;
use crate::disk::{Action, Buffer, Purpose};
use crate::layout::{BLOCK, FileName, PAGE_PAYLOAD_BYTES, page, pages_header};
use crate::{FileId, FileKind, IoRequest, LogConfig, StoredFile};

/// A writer waits for this much before it writes, and takes no more once it has four times as much.
const WRITE_BYTES_MIN: usize = 256 << 10;

/// The next step of a file's life.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    Create,
    Write,
    /// Write what is left, and make the name durable.
    Finish,
    Whole,
    Remove,
    Removed,
}

struct Job {
    stage: Stage,
    /// Whether no more pages will come.
    closed: bool,
    in_flight: bool,
    pages: u32,
    /// The blocks from `offset` on.
    unwritten: Vec<u8>,
    offset: u64,
}

impl Job {
    fn at(stage: Stage) -> Self {
        Self {
            stage,
            closed: false,
            in_flight: false,
            pages: 0,
            unwritten: Vec::new(),
            offset: 0,
        }
    }

    fn poll(&mut self, id: FileId) -> Option<IoRequest> {
        let (file, purpose) = (FileName::Pages(id), Purpose::File(id));
        if self.stage == Stage::Write && self.closed {
            self.stage = Stage::Finish;
        }
        let (action, next) = match self.stage {
            Stage::Create => (Action::Create(file), Stage::Write),
            Stage::Write if self.unwritten.len() < WRITE_BYTES_MIN => return None,
            Stage::Finish if self.unwritten.is_empty() => (Action::SyncDirectory, Stage::Whole),
            Stage::Write | Stage::Finish => {
                let mut buffer = Buffer::new(self.unwritten.len());
                buffer.copy_from_slice(&self.unwritten);
                let action = Action::Write(file, self.offset);
                self.offset += buffer.len() as u64;
                self.unwritten.clear();
                return Some(IoRequest::with_buffer(purpose, action, buffer));
            }
            // If a power cut brings it back, it is removed again.
            Stage::Remove => (Action::Remove(file), Stage::Removed),
            Stage::Whole | Stage::Removed => return None,
        };
        self.stage = next;
        Some(IoRequest::new(purpose, action))
    }
}

pub(super) struct Files {
    /// Those that are there or being written, and are not given up.
    pub present: BTreeSet<FileId>,
    jobs: BTreeMap<FileId, Job>,
    last_number: u64,
}

impl Files {
    pub(super) fn new(generation: u64, present: BTreeSet<FileId>) -> Self {
        Self {
            present,
            jobs: BTreeMap::new(),
            last_number: generation << u32::BITS,
        }
    }

    pub(super) fn start(&mut self, config: &LogConfig, kind: FileKind) -> FileId {
        self.last_number += 1;
        let number = self.last_number;
        let (id, mut job) = (FileId { kind, number }, Job::at(Stage::Create));
        job.unwritten.extend_from_slice(&pages_header(config, id));
        debug_assert_eq!(job.unwritten.len() as u64, BLOCK);
        self.jobs.insert(id, job);
        self.present.insert(id);
        id
    }

    pub(super) fn has_room(&self, id: FileId) -> bool {
        self.jobs[&id].unwritten.len() < 4 * WRITE_BYTES_MIN
    }

    pub(super) fn write(&mut self, config: &LogConfig, id: FileId, bytes: &[u8]) {
        let job = self.jobs.get_mut(&id).filter(|job| !job.closed);
        let job = job.expect("the file is being written");
        for payload in bytes.chunks(PAGE_PAYLOAD_BYTES) {
            page::encode(config, id, job.pages, payload, &mut job.unwritten);
            job.pages += 1;
        }
    }

    pub(super) fn finish(&mut self, id: FileId) -> Option<StoredFile> {
        let job = self.jobs.get_mut(&id).expect("the file is being written");
        job.closed = true;
        let pages = (job.stage == Stage::Whole && !job.in_flight).then_some(job.pages)?;
        self.jobs.remove(&id);
        Some(StoredFile { id, pages })
    }

    pub(super) fn remove(&mut self, id: FileId) {
        if self.present.remove(&id) {
            let in_flight = self.jobs.get(&id).is_some_and(|job| job.in_flight);
            let job = Job::at(Stage::Remove);
            self.jobs.insert(id, Job { in_flight, ..job });
        }
    }

    /// A removal waits for the file's reads. One of them could open it too late to be closed, and
    /// so keep its space.
    pub(super) fn poll(&mut self, being_read: impl Fn(FileName) -> bool) -> Option<IoRequest> {
        let mut idle = self.jobs.iter_mut().filter(|(id, job)| {
            !(job.in_flight || job.stage == Stage::Remove && being_read(FileName::Pages(**id)))
        });
        idle.find_map(|(&id, job)| job.poll(id).inspect(|_| job.in_flight = true))
    }

    pub(super) fn step_done(&mut self, id: FileId) {
        let job = self.jobs.get_mut(&id);
        let job = job.expect("the completion is of this log's file");
        job.in_flight = false;
        if job.stage == Stage::Removed {
            self.jobs.remove(&id);
        }
    }
}

impl Log {
    /// Starts a file of pages. Until somebody saves its name, a crash leaves it for them to remove.
    pub fn start_file(&mut self, kind: FileKind) -> FileId {
        self.files.start(&self.config, kind)
    }

    /// Whether the disk is keeping up with this file.
    pub fn file_has_room(&self, id: FileId) -> bool {
        self.files.has_room(id)
    }

    /// Adds the bytes as new pages, all but the last of them full.
    pub fn write_file(&mut self, id: FileId, bytes: &[u8]) {
        self.files.write(&self.config, id, bytes);
    }

    /// Ends the file. Ask until it is returned, which is when it and its name are durable.
    pub fn finish_file(&mut self, id: FileId) -> Option<StoredFile> {
        self.files.finish(id)
    }

    /// Removes a file of pages, whole or not, once all earlier reads of it are answered.
    pub fn remove_file(&mut self, id: FileId) {
        if self.space.cancel(Purpose::File(id)) {
            self.files.step_done(id);
        }
        self.files.remove(id);
    }

    /// The files of pages, whole or not.
    pub fn files(&self) -> impl Iterator<Item = FileId> {
        self.files.present.iter().copied()
    }
}
