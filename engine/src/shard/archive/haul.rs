//! Bringing a chunk of records into memory. Whatever turns out to be lost becomes wanted.

use std::task::{Poll, ready};

use rota_storage::{Extent, Gather, GatherLimit, Recalled};
use rota_wire::Offset;
use rota_wire::protocol::{Appended, Stretch};

use super::{Next, Walk};
use crate::shard::parts::Parts;

/// Why a haul takes no more of a stream.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::shard) enum Filled {
    Done,
    NoRoom,
    /// The index has nothing up to here.
    Gap(Offset),
}

#[derive(Debug)]
enum Stage {
    Choosing(GatherLimit),
    Reading(Gather),
}

/// Extents are chosen first, and then read together.
#[derive(Debug)]
pub(in crate::shard) struct Haul {
    stage: Stage,
    /// Whether what is still in memory may stand for what is on the disk.
    trusts_memory: bool,
    releases: u64,
}

impl Haul {
    pub fn new(parts: &Parts<'_>, bytes: usize) -> Self {
        Self {
            stage: Stage::Choosing(GatherLimit::new(bytes)),
            trusts_memory: true,
            releases: parts.archive.releases,
        }
    }

    pub fn from_disk(parts: &Parts<'_>, bytes: usize) -> Self {
        Self {
            trusts_memory: false,
            ..Self::new(parts, bytes)
        }
    }

    /// Whether [`Self::poll`] has been called.
    pub fn is_reading(&self) -> bool {
        matches!(self.stage, Stage::Reading(_))
    }

    pub fn take(&mut self, extent: Extent) -> bool {
        match &mut self.stage {
            Stage::Choosing(limit) => limit.take(extent),
            Stage::Reading(_) => false,
        }
    }

    /// Takes the extents from the walk's place to `to`. One that goes beyond is taken if `overlapping`.
    pub fn fill(
        &mut self,
        parts: &mut Parts<'_>,
        walk: &mut Walk,
        to: Offset,
        overlapping: bool,
    ) -> Poll<Filled> {
        while walk.offset < to {
            match ready!(walk.peek(parts)) {
                Next::Extent(extent) if extent.appended.end > to && !overlapping => {
                    walk.offset = to
                }
                Next::Extent(extent) if self.take(extent) => walk.offset = extent.appended.end,
                Next::Extent(_) => return Poll::Ready(Filled::NoRoom),
                Next::Gap(stretch) => {
                    parts.archive.note_gap(parts.applier.machine(), stretch);
                    return Poll::Ready(Filled::Gap(stretch.to));
                }
            }
        }
        Poll::Ready(Filled::Done)
    }

    /// The appends from the walk's place towards `to`, as far as there is room and none is lost.
    pub fn read(
        &mut self,
        parts: &mut Parts<'_>,
        walk: &mut Walk,
        to: Offset,
    ) -> Poll<Vec<Recalled>> {
        if !self.is_reading() {
            ready!(self.fill(parts, walk, to, true));
        }
        self.poll(parts)
            .map(|read| read.into_iter().map_while(Result::ok).collect())
    }

    /// Each extent's records, once and in order, or which they would have been.
    pub fn poll(&mut self, parts: &mut Parts<'_>) -> Poll<Vec<Result<Recalled, Appended>>> {
        let (archive, log) = (&mut *parts.archive, &mut parts.journal.log);
        let gather = loop {
            match &mut self.stage {
                Stage::Reading(gather) => break gather,
                Stage::Choosing(limit) => {
                    let limit = std::mem::replace(limit, GatherLimit::new(0));
                    let recent = Some(&archive.recent).filter(|_| self.trusts_memory);
                    self.stage = Stage::Reading(limit.start(log, recent));
                }
            }
        };
        let mut note = |(extent, damage): (Extent, _)| {
            let Appended { stream, end, .. } = extent.appended;
            // The records may have moved, and their segment gone, since they were looked up.
            if self.releases == archive.releases || log.missing(extent.segment()).is_none() {
                let stretch = Stretch {
                    stream,
                    from: extent.appended.first(),
                    to: end,
                };
                archive.note_loss(parts.applier.machine(), stretch, &damage);
            }
            extent.appended
        };
        let results = ready!(gather.poll(log)).into_iter();
        Poll::Ready(results.map(|result| result.map_err(&mut note)).collect())
    }
}
