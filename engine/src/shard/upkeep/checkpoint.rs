//! A checkpoint: a snapshot, and a record in the log from which recovery can go on.
//!
//! The record is appended when the snapshot starts, and holds what the lanes have beyond it. When the
//! snapshot's file is whole and the index covers as much, one write of the manifest makes recovery
//! start at that record. A crash at any earlier moment leaves the last checkpoint in force.

use rota_storage::{FileId, FileKind, Location, StoredFile};
use rota_wire::limits::FRAME_BYTES_MAX;
use rota_wire::protocol::{Entry, Epoch, LaneId, Message, Round};

use super::{Milestone, Segments};
use crate::consensus::placed;
use crate::shard::parts::Parts;
use crate::shard::record::{Bookmark, Held, Indexed, Record, Tail};
use crate::shard::snapshot;
use crate::state::Snapshot;

/// How much of the state one step writes out, which takes a fraction of a millisecond.
const STEP_BYTES_MAX: usize = 128 << 10;

#[derive(Debug)]
enum Stage {
    State,
    /// Waiting for the file and the index.
    Files(Option<StoredFile>),
    /// Waiting for the manifest.
    Manifest(StoredFile),
}

#[derive(Debug)]
pub(super) struct Checkpoint {
    pub epoch: Epoch,
    stage: Stage,
    file: FileId,
    record: Location,
    chosen: Vec<Round>,
    later: Segments,
    coverage: Indexed,
    /// The segments that were empty before it began.
    empty: Vec<u64>,
}

impl Checkpoint {
    /// None while so many slots wait to be applied that one record cannot list them.
    pub fn start(
        parts: &mut Parts<'_>,
        scrubbed: Bookmark,
        take_empty: impl FnOnce() -> Vec<u64>,
    ) -> Option<Self> {
        let chosen: Vec<_> = parts.lanes.marks().iter().map(|mark| mark.chosen).collect();
        let tails = parts
            .lanes
            .ids()
            .zip(&chosen)
            .map(|(lane, &from)| tail(parts, lane, from));
        let tails: Vec<_> = tails.collect();
        let frame = Record::Checkpoint {
            tails: tails.clone(),
            scrubbed,
        }
        .to_frame();
        if frame.encoded_len() > FRAME_BYTES_MAX {
            return None;
        }
        let log = &mut parts.journal.log;
        let (record, file) = (log.append_start(&frame), log.start_file(FileKind::Snapshot));
        parts.archive.record_trims(log);
        log.write_file(file, snapshot::header(parts.applier, parts.lanes).bytes());
        let mut checkpoint = Self {
            epoch: parts.applier.epoch(),
            stage: Stage::State,
            file,
            record,
            chosen,
            later: Segments::after_checkpoint(record, &tails),
            coverage: parts.archive.coverage(parts.applier.slots),
            empty: take_empty(),
        };
        checkpoint.write_state(parts, true);
        Some(checkpoint)
    }

    fn write_state(&mut self, parts: &mut Parts<'_>, start: bool) {
        let bytes = STEP_BYTES_MAX.min(parts.tuning.chunk_bytes);
        let (items, last) = Snapshot::take(parts.applier.machine.as_mut(), start, bytes);
        if last {
            self.stage = Stage::Files(None);
        }
        parts.journal.log.write_file(self.file, items.bytes());
        parts.unfinished = true;
    }

    pub fn file(&self) -> FileId {
        self.file
    }

    /// Leaves it to somebody else to release the segments that were empty.
    pub fn take_empty(&mut self) -> Vec<u64> {
        std::mem::take(&mut self.empty)
    }

    /// Whether its snapshot is not yet whole.
    pub fn is_writing(&self) -> bool {
        matches!(self.stage, Stage::State | Stage::Files(None))
    }

    /// Returns its milestone once it is in force.
    pub fn step(&mut self, parts: &mut Parts<'_>) -> Option<Milestone> {
        let indexed = parts
            .archive
            .flush_through(self.coverage, parts.applier.slots);
        let log = &mut parts.journal.log;
        match &mut self.stage {
            Stage::State if log.file_has_room(self.file) => self.write_state(parts, false),
            Stage::State => {}
            Stage::Files(stored) => {
                *stored = stored.or_else(|| log.finish_file(self.file));
                let stored = stored.filter(|_| indexed)?;
                (parts.journal).save_checkpoint(parts.lanes, parts.archive, self.record, stored);
                self.stage = Stage::Manifest(stored);
            }
            &mut Stage::Manifest(file) => {
                parts.journal.has_saved_checkpoint().then_some(())?;
                parts.archive.releases += self.empty.len() as u64;
                (self.empty.drain(..)).for_each(|segment| parts.journal.log.release(segment));
                return Some(Milestone {
                    file: Some(file),
                    record: Some(self.record),
                    chosen: std::mem::take(&mut self.chosen),
                    later: std::mem::take(&mut self.later),
                });
            }
        }
        None
    }
}

fn tail(parts: &Parts<'_>, lane: LaneId, from: Round) -> Tail {
    let log = parts.lanes.log(lane);
    let entries: Vec<_> = log.within(from..log.end()).collect();
    let held = |(round, entry): (Round, &Entry)| match *entry {
        Entry::Value(_) => Held::Value(parts.journal.index.location(lane, round)),
        Entry::Noop(rounds) => Held::Noop(rounds),
        Entry::Skip(rounds) => Held::Skip(rounds),
    };
    Tail {
        outline: log.outline(from),
        entries: placed(from, &entries).map(held).collect(),
    }
}
