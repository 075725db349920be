//! Prepares segments ahead of the writer, from released ones where it can.
//!
//! A released segment keeps its name until it is needed again. Writing over blocks that were
//! written before is faster than filling new ones, as the file system has nothing to record. So while
//! the groups are small, and the disk has time to spare, a new segment is first written with zeros.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::ops::Range;

use super::Log;
use crate::disk::{Action, Buffer, Purpose};
use crate::layout::{FileName, Manifest, SegmentHeader};
use crate::{Damage, IoRequest, LogConfig};

/// Released segments beyond these are removed.
const SPARES_MAX: usize = 2;

const ZEROS_BYTES: u64 = 1 << 20;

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
    /// What is left of a preparation, which is done one step at a time.
    steps: VecDeque<IoRequest>,
    /// What of the new segment is yet to be written with zeros, before its header.
    unwritten: Range<u64>,
    in_flight: bool,
    /// What `last_ready` will be after it.
    preparing: u64,
    /// Whether a spare is being removed.
    removing: bool,
}

impl Segments {
    pub(super) fn new(manifest: &Manifest, salts: BTreeMap<u64, u64>, held: BTreeSet<u64>) -> Self {
        Self {
            last_ready: manifest.last_segment,
            salts,
            held,
            spares: VecDeque::new(),
            steps: VecDeque::new(),
            unwritten: 0..0,
            in_flight: false,
            preparing: manifest.last_segment,
            removing: false,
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

    /// `at_leisure` is whether the groups are small, and none waits for the segment.
    pub(super) fn poll(
        &mut self,
        config: &LogConfig,
        stored: &Manifest,
        wanted: u64,
        at_leisure: bool,
        being_read: impl Fn(u64) -> bool,
    ) -> Option<IoRequest> {
        if self.in_flight {
            return None;
        }
        // Recovery relies on the files being at most one segment ahead of the manifest.
        let may_prepare = self.last_ready == stored.last_segment && !stored.sealed;
        if self.steps.is_empty() && wanted > self.last_ready && may_prepare {
            self.preparing += 1;
            let header = SegmentHeader::new(config, stored.generation, self.preparing);
            self.salts
                .retain(|segment, _| *segment >= stored.durable.segment);
            self.salts.insert(header.number, header.salt);
            let spare = self.spares.pop_front_if(|spare| !being_read(*spare));
            self.steps.extend(preparation(config, header, spare));
            self.unwritten = 0..if spare.is_none() {
                config.segment_end()
            } else {
                0
            };
        }
        let step = self.zeros(at_leisure).or_else(|| self.steps.pop_front())?;
        self.in_flight = true;
        Some(step)
    }

    fn zeros(&mut self, at_leisure: bool) -> Option<IoRequest> {
        let Action::Write(file, _) = self.steps.front()?.action else {
            return None;
        };
        let Range { start, end } = self.unwritten;
        self.unwritten.start = if at_leisure {
            end.min(start + ZEROS_BYTES)
        } else {
            end
        };
        (at_leisure && start < end).then(|| {
            let zeros = Buffer::new((self.unwritten.start - start) as usize);
            IoRequest::with_buffer(Purpose::Segments, Action::Write(file, start), zeros)
        })
    }

    /// Removals do not wait for a preparation, which may be waiting for the space that they free.
    /// If a power cut brings a file back, it is released again.
    pub(super) fn poll_removal(
        &mut self,
        full: bool,
        being_read: impl Fn(u64) -> bool,
    ) -> Option<IoRequest> {
        let due = !self.removing && self.spares.len() > if full { 0 } else { SPARES_MAX };
        let spare = self
            .spares
            .pop_front_if(|spare| due && !being_read(*spare))?;
        self.removing = true;
        let action = Action::Remove(FileName::Segment(spare));
        Some(IoRequest::new(Purpose::Spare, action))
    }

    pub(super) fn removed(&mut self) {
        self.removing = false;
    }

    /// The spare that was to be renamed is gone.
    pub(super) fn create_instead(&mut self) {
        let create = Action::Create(FileName::Segment(self.preparing));
        self.steps
            .push_front(IoRequest::new(Purpose::Segments, create));
        self.in_flight = false;
    }

    /// Gives up the preparation, none of whose steps is with the disk, and whatever space it has got.
    pub(super) fn abandon(&mut self) {
        let remove = Action::Remove(FileName::Segment(self.preparing));
        self.steps = [IoRequest::new(Purpose::Segments, remove)].into();
        (self.preparing, self.in_flight) = (self.last_ready, false);
    }

    pub(super) fn step_done(&mut self) {
        self.in_flight = false;
        if self.steps.is_empty() && self.last_ready < self.preparing {
            self.held.insert(self.preparing);
            self.last_ready = self.preparing;
        }
    }
}

impl Log {
    /// The damage, if an earlier segment was not there at the start, or has been released.
    pub fn missing(&self, segment: u64) -> Option<Damage> {
        let gone = segment <= self.segments.last_ready() && !self.segments.held.contains(&segment);
        gone.then(|| (self.config).damage(FileName::Segment(segment), 0, "it is missing"))
    }

    /// The segments that lie before the start of recovery, in order.
    pub fn old_segments(&self) -> impl Iterator<Item = u64> {
        let start = self.promises.stored().start.segment;
        self.segments.held.range(..start).copied()
    }

    /// Gives up one of the [old segments](Self::old_segments). It is recycled or removed once all
    /// earlier reads of it are answered.
    pub fn release(&mut self, segment: u64) {
        let start = self.promises.stored().start.segment;
        assert!(segment < start, "recovery needs segment {segment}");
        self.segments.release(segment);
    }
}
