//! Prepares segments ahead of the writer, from released ones where it can.
//!
//! A released segment keeps its name until it is needed again. Writing over blocks that were
//! written before is faster than filling new ones, as the file system has nothing to record.

use std::collections::{BTreeMap, VecDeque};

use crate::disk::{Action, Purpose};
use crate::layout::{FileName, Manifest, SegmentHeader};
use crate::{IoRequest, LogConfig};

/// Released segments beyond these are removed.
const SPARES_MAX: usize = 2;

/// The steps, in order, that make a segment ready. A crash among them leaves a file that the
/// manifest does not name, and whose contents therefore do not matter.
pub(crate) fn preparation(
    config: &LogConfig,
    header: SegmentHeader,
    spare: Option<u64>,
) -> [IoRequest; 5] {
    let file = FileName::Segment(header.number);
    let step = |action| IoRequest::new(Purpose::Segments, action);
    [
        step(match spare {
            Some(spare) => Action::Rename(FileName::Segment(spare), file),
            None => Action::Create(file),
        }),
        step(Action::Allocate(file, config.segment_end())),
        IoRequest::with_buffer(
            Purpose::Segments,
            Action::Write(file, 0),
            header.encode(config),
        ),
        step(Action::Sync(file)),
        step(Action::SyncDirectory),
    ]
}

pub(super) struct Segments {
    /// The newest segment that is wholly prepared.
    last_ready: u64,
    /// Of the segments that may still be written to.
    salts: BTreeMap<u64, u64>,
    spares: VecDeque<u64>,
    /// The oldest segment that has not been counted as a spare.
    first_kept: u64,
    /// What is left of the present job, which is done one step at a time.
    steps: VecDeque<IoRequest>,
    in_flight: bool,
    /// What `last_ready` will be after that job.
    preparing: u64,
}

impl Segments {
    pub(super) fn new(
        manifest: &Manifest,
        salts: BTreeMap<u64, u64>,
        spares: VecDeque<u64>,
    ) -> Self {
        Self {
            last_ready: manifest.last_segment,
            salts,
            spares,
            first_kept: manifest.first_segment,
            steps: VecDeque::new(),
            in_flight: false,
            preparing: manifest.last_segment,
        }
    }

    pub(super) fn last_ready(&self) -> u64 {
        self.last_ready
    }

    pub(super) fn salt(&self, segment: u64) -> u64 {
        self.salts[&segment]
    }

    pub(super) fn poll(
        &mut self,
        config: &LogConfig,
        stored: &Manifest,
        wanted: u64,
        being_read: impl Fn(u64) -> bool,
    ) -> Option<IoRequest> {
        if self.in_flight {
            return None;
        }
        if self.steps.is_empty() {
            while self.first_kept < stored.first_segment && !being_read(self.first_kept) {
                self.spares.push_back(self.first_kept);
                self.first_kept += 1;
            }
            self.plan(config, stored, wanted);
        }
        let step = self.steps.pop_front()?;
        self.in_flight = true;
        Some(step)
    }

    fn plan(&mut self, config: &LogConfig, stored: &Manifest, wanted: u64) {
        // Recovery relies on the files being at most one segment ahead of the manifest.
        if wanted > self.last_ready && self.last_ready == stored.last_segment && !stored.sealed {
            self.preparing += 1;
            let header = SegmentHeader::new(config, stored.generation, self.preparing);
            self.salts
                .retain(|segment, _| *segment >= stored.durable.segment);
            self.salts.insert(header.number, header.salt);
            self.steps
                .extend(preparation(config, header, self.spares.pop_front()));
        } else if self.spares.len() > SPARES_MAX
            && let Some(spare) = self.spares.pop_front()
        {
            // If a power cut brings it back, it is a spare again.
            let action = Action::Remove(FileName::Segment(spare));
            self.steps
                .push_back(IoRequest::new(Purpose::Segments, action));
        }
    }

    pub(super) fn step_done(&mut self) {
        self.in_flight = false;
        if self.steps.is_empty() {
            self.last_ready = self.preparing;
        }
    }
}
