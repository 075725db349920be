//! Prepares segments ahead of the writer, from released ones where it can.
//!
//! A released segment keeps its name until it is needed again. Writing over blocks that were
//! written before is faster than filling new ones, as the file system has nothing to record.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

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
    /// Those that are there, and are not released.
    pub held: BTreeSet<u64>,
    spares: VecDeque<u64>,
    /// What is left of the present job, which is done one step at a time.
    steps: VecDeque<IoRequest>,
    in_flight: bool,
    /// What `last_ready` will be after that job.
    preparing: u64,
}

impl Segments {
    pub(super) fn new(manifest: &Manifest, salts: BTreeMap<u64, u64>, held: BTreeSet<u64>) -> Self {
        Self {
            last_ready: manifest.last_segment,
            salts,
            held,
            spares: VecDeque::new(),
            steps: VecDeque::new(),
            in_flight: false,
            preparing: manifest.last_segment,
        }
    }

    pub(super) fn last_ready(&self) -> u64 {
        self.last_ready
    }

    /// How many files there are.
    pub(super) fn count(&self) -> usize {
        self.held.len() + self.spares.len()
    }

    pub(super) fn release(&mut self, segment: u64) {
        self.spares.extend(self.held.take(&segment));
    }

    pub(super) fn salt(&self, segment: u64) -> u64 {
        self.salts[&segment]
    }

    pub(super) fn poll(
        &mut self,
        config: &LogConfig,
        stored: &Manifest,
        wanted: u64,
        full: bool,
        being_read: impl Fn(u64) -> bool,
    ) -> Option<IoRequest> {
        if self.in_flight {
            return None;
        }
        if self.steps.is_empty() {
            self.plan(config, stored, wanted, full, being_read);
        }
        let step = self.steps.pop_front()?;
        self.in_flight = true;
        Some(step)
    }

    fn plan(
        &mut self,
        config: &LogConfig,
        stored: &Manifest,
        wanted: u64,
        full: bool,
        being_read: impl Fn(u64) -> bool,
    ) {
        let surplus = self.spares.len() > if full { 0 } else { SPARES_MAX };
        let mut take_spare = || self.spares.pop_front_if(|spare| !being_read(*spare));
        // Recovery relies on the files being at most one segment ahead of the manifest.
        if wanted > self.last_ready && self.last_ready == stored.last_segment && !stored.sealed {
            self.preparing += 1;
            let header = SegmentHeader::new(config, stored.generation, self.preparing);
            self.salts
                .retain(|segment, _| *segment >= stored.durable.segment);
            self.salts.insert(header.number, header.salt);
            self.steps.extend(preparation(config, header, take_spare()));
        } else if surplus && let Some(spare) = take_spare() {
            // If a power cut brings it back, it is released again.
            let action = Action::Remove(FileName::Segment(spare));
            self.steps
                .push_back(IoRequest::new(Purpose::Segments, action));
        }
    }

    /// The spare that was to be renamed is gone.
    pub(super) fn create_instead(&mut self) {
        let create = Action::Create(FileName::Segment(self.preparing));
        self.steps
            .push_front(IoRequest::new(Purpose::Segments, create));
        self.in_flight = false;
    }

    pub(super) fn step_done(&mut self) {
        self.in_flight = false;
        if self.steps.is_empty() && self.last_ready < self.preparing {
            self.held.insert(self.preparing);
            self.last_ready = self.preparing;
        }
    }
}
