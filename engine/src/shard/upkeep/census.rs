//! Finding the old segments that hold nothing, and emptying those that hold little.
//!
//! A census walks the index through all that is retained and adds up each segment's share. It starts
//! from nothing every time, so no crash and no slip can leave a wrong count behind. On the way it moves
//! the records of the segments that the last census found sparse, and notices whatever is missing.
//! Records that a transfer has fetched ahead of the state count like any.

use std::collections::{BTreeMap, BTreeSet};
use std::task::{Poll, ready};
use std::time::Duration;

use rota_storage::{Extent, Ticket};
use rota_wire::Offset;
use rota_wire::protocol::{StreamId, Stretch};

use super::{History, Segments};
use crate::shard::archive::{Haul, Next, Walk};
use crate::shard::parts::Parts;

/// How many extents one step looks at, which takes a fraction of a millisecond.
const STEP_EXTENTS_MAX: usize = 2048;

/// The rest after a census, for each extent that it met: about fifty times what that took.
const REST_PER_EXTENT: Duration = Duration::from_micros(20);

/// What a census saw when it began. Until one of these changes, another would find the same.
#[derive(Debug, PartialEq, Eq)]
struct Occasion {
    slots: u64,
    needed: Segments,
    surprises: u64,
}

#[derive(Debug)]
struct Pass {
    walk: Walk,
    /// Where the state had the walk's stream end when the walk came to it.
    stream_end: Option<Offset>,
    /// What each of the old segments holds.
    live_bytes: BTreeMap<u64, u64>,
    victims: BTreeSet<u64>,
    moving: Option<Haul>,
    moved_bytes: u64,
    total_bytes: u64,
    extents: u64,
    /// Whether something was missing. It may be in any segment, so none may go.
    gaps: bool,
}

#[derive(Debug, Default)]
pub(super) struct Census {
    pass: Option<Pass>,
    last: Option<Occasion>,
    /// When the next may start, or at which length of the log if that comes first.
    rest_until: Duration,
    rest_until_bytes: u64,
    began: Duration,
    /// What the last one found.
    sparse: BTreeMap<u64, u64>,
    victims: BTreeSet<u64>,
    empty: BTreeSet<u64>,
    /// The segments whose records' new copies are not yet durable.
    leaving: BTreeMap<u64, Ticket>,
    /// For a full disk: when a restart would know why each empty segment is empty.
    explained: BTreeMap<u64, Ticket>,
}

impl Census {
    pub fn empty_count(&self) -> usize {
        self.empty.len()
    }

    /// The segments that may go after the next checkpoint.
    pub fn take_empty(&mut self) -> Vec<u64> {
        std::mem::take(&mut self.empty).into_iter().collect()
    }

    /// Forgets what it has found, and starts again.
    pub fn abandon(&mut self) {
        let leaving = std::mem::take(&mut self.leaving);
        *self = Self {
            leaving,
            ..Self::default()
        };
    }

    /// Takes back segments from [`Self::take_empty`].
    pub fn return_empty(&mut self, segments: Vec<u64>) {
        self.empty.extend(segments);
    }

    /// Releases what it can without a checkpoint, for which a full disk may have no room. The trims are
    /// made durable first, unless even that needs the space. If a crash then undoes one here, its records
    /// seem lost until it is learned again.
    pub fn release_at_once(&mut self, parts: &mut Parts<'_>) {
        self.explained
            .retain(|segment, _| self.empty.contains(segment));
        if self.explained.len() < self.empty.len() {
            parts.archive.record_trims(&mut parts.journal.log);
            let ticket = parts.journal.sync_now(parts.lanes);
            self.explained = self
                .empty
                .iter()
                .map(|&segment| (segment, ticket))
                .collect();
        }
        let log = &parts.journal.log;
        let (durable, stuck) = (log.durable(), log.is_out_of_space());
        let may_go = |segment: &u64| {
            !self.leaving.contains_key(segment) && (stuck || self.explained[segment] <= durable)
        };
        for segment in self.empty.extract_if(.., may_go) {
            parts.archive.releases += 1;
            parts.journal.log.release(segment);
        }
    }

    /// The segments that the history needs are not judged.
    pub fn step(&mut self, parts: &mut Parts<'_>, history: &History) {
        if parts.journal.log.is_out_of_space() {
            // Nothing can be moved, and a pass that waited would not find what is empty already.
            self.victims.clear();
            if (self.pass.take_if(|pass| !pass.victims.is_empty())).is_some() {
                self.last = None;
            }
        }
        if self.pass.is_none() {
            self.start(parts, history);
        }
        if let Some(pass) = &mut self.pass {
            let before = parts.journal.log.pending_bytes();
            let ended = pass.poll(parts).is_ready();
            if parts.journal.log.pending_bytes() > before {
                let ticket = parts.journal.log.ticket();
                (self.leaving).extend(pass.victims.iter().map(|&segment| (segment, ticket)));
            }
            if let Some(pass) = self.pass.take_if(|_| ended) {
                self.conclude(parts, pass);
            }
        }
        let durable = parts.journal.log.durable();
        self.leaving.retain(|_, ticket| *ticket > durable);
    }

    fn start(&mut self, parts: &Parts<'_>, history: &History) {
        let (now, log) = (parts.now.monotonic, &parts.journal.log);
        let surprises = parts.archive.surprises;
        let due = self.last.as_ref().is_none_or(|last| {
            let briefly = self.rest_until.saturating_sub(self.began) / 10;
            let hurry = now >= self.rest_until
                || log.bytes_after(None) >= self.rest_until_bytes
                || parts.full
                || (last.surprises != surprises && now >= self.began + briefly);
            hurry && now >= self.began + parts.tuning.election_timeout / 2
        });
        let waits_for_space = parts.full && !self.empty.is_empty() && !log.is_out_of_space();
        if !due || waits_for_space {
            return;
        }
        let occasion = Occasion {
            slots: parts.applier.slots,
            needed: history.needed_segments(),
            surprises,
        };
        if self.last.as_ref() == Some(&occasion) && self.sparse.is_empty() {
            return;
        }
        self.began = now;
        let needed = &self.last.insert(occasion).needed;
        let old = log
            .old_segments()
            .filter(|segment| !needed.contains(*segment));
        self.pass = Some(Pass {
            walk: Walk::new(StreamId(0), Offset(0)),
            stream_end: None,
            live_bytes: old.map(|segment| (segment, 0)).collect(),
            victims: std::mem::take(&mut self.victims),
            moving: None,
            moved_bytes: 0,
            total_bytes: 0,
            extents: 0,
            gaps: false,
        });
    }

    fn conclude(&mut self, parts: &mut Parts<'_>, pass: Pass) {
        let log = &parts.journal.log;
        let (segment_bytes, full) = (log.segment_bytes(), parts.full);
        self.rest_until =
            parts.now.monotonic + REST_PER_EXTENT * pass.extents.try_into().unwrap_or(u32::MAX);
        self.rest_until_bytes = log.bytes_after(None) + segment_bytes.max(pass.total_bytes / 16);
        parts.archive.index.count_live(pass.extents);
        if pass.gaps {
            self.last.iter_mut().for_each(|last| last.slots = u64::MAX);
            return;
        }
        let earlier = std::mem::take(&mut self.sparse);
        for (segment, bytes) in pass.live_bytes {
            if bytes == 0 {
                self.empty
                    .extend(Some(segment).filter(|&segment| log.missing(segment).is_none()));
            } else if 3 * bytes < 2 * segment_bytes {
                self.sparse.insert(segment, bytes);
            }
        }
        // A segment that retention is still eating into will soon be empty without any moving.
        let garbage_bytes: u64 = self
            .sparse
            .values()
            .map(|bytes| segment_bytes - bytes)
            .sum();
        let pressed = full || garbage_bytes > pass.total_bytes / 8 + 2 * segment_bytes;
        let mut victims: Vec<_> = (self.sparse.iter())
            .filter(|(segment, bytes)| pressed || earlier.get(segment) == Some(bytes))
            .map(|(&segment, &bytes)| (bytes, segment))
            .collect();
        victims.sort_unstable();
        let mut room_bytes = if full {
            segment_bytes * 2 / 3
        } else {
            pass.total_bytes / 8 + 2 * segment_bytes
        };
        let fits = |(bytes, segment)| {
            room_bytes = room_bytes.checked_sub(bytes)?;
            Some(segment)
        };
        self.victims = victims.into_iter().map_while(fits).collect();
    }
}

impl Pass {
    fn poll(&mut self, parts: &mut Parts<'_>) -> Poll<()> {
        let mut known = None;
        for _ in 0..STEP_EXTENTS_MAX {
            if self.moving.as_ref().is_some_and(Haul::is_reading) {
                ready!(self.finish_moving(parts));
            }
            let Some(end) = ready!(self.enter_stream(parts)) else {
                return self.finish_moving(parts);
            };
            let stream = self.walk.stream;
            let (start, applied) = *known.get_or_insert_with(|| {
                let applied = parts.machine().stream(stream).map(|own| own.end);
                (parts.start_of(stream), applied.unwrap_or_default())
            });
            self.walk.skip_to(stream, start);
            if self.walk.offset >= end {
                // What has been applied since is in new segments.
                self.walk.skip_to(stream, applied);
            }
            match ready!(self.walk.peek(parts)) {
                Next::Extent(extent) => ready!(self.count(parts, extent)),
                Next::Gap(gap) => {
                    if gap.from < end {
                        parts.archive.note_gap(parts.applier.machine(), gap);
                        self.gaps = true;
                    }
                    self.walk.offset = gap.to;
                    if gap.to == Offset(u64::MAX) {
                        self.walk.leave_stream();
                        (self.stream_end, known) = (None, None);
                    }
                }
            }
        }
        parts.unfinished = true;
        Poll::Pending
    }

    /// Goes on to the next stream unless it is within one, and says where the state has that end.
    fn enter_stream(&mut self, parts: &mut Parts<'_>) -> Poll<Option<Offset>> {
        if self.stream_end.is_none() {
            let own = parts.machine().stream_from(self.walk.stream, false);
            let next = match own.map(|own| (own.id, own.end)) {
                None => ready!(self.walk.peek_stream(parts)).map(|id| (id, Offset(0))),
                own => own,
            };
            if let Some((id, end)) = next {
                parts.archive.streams = parts.archive.streams.max(id.0 + 1);
                self.walk.skip_to(id, Offset(0));
                self.stream_end = Some(end);
            }
        }
        Poll::Ready(self.stream_end)
    }

    /// Moves past the extent, unless it must wait for the next haul.
    fn count(&mut self, parts: &mut Parts<'_>, extent: Extent) -> Poll<()> {
        let (log, appended) = (&parts.journal.log, extent.appended);
        if let Some(damage) = log.missing(extent.segment()) {
            let stretch = Stretch {
                stream: appended.stream,
                from: appended.first(),
                to: appended.end,
            };
            parts
                .archive
                .note_loss(parts.applier.machine(), stretch, &damage);
            self.gaps |= Some(appended.end) <= self.stream_end;
        } else if self.victims.contains(&extent.segment()) && self.may_move(parts, &extent) {
            let haul =
                (self.moving).get_or_insert_with(|| Haul::new(parts, parts.tuning.chunk_bytes));
            if !haul.take(extent) {
                return self.finish_moving(parts);
            }
            self.moved_bytes += extent.moved_bytes();
        } else if let Some(live_bytes) = self.live_bytes.get_mut(&extent.segment()) {
            // So large an append would leave much of any segment unused, wherever it was moved to.
            let large = extent.moved_bytes() > log.segment_bytes() / 4;
            *live_bytes += extent.moved_bytes() * if large { 4 } else { 3 } / 3;
        }
        self.walk.offset = appended.end;
        self.total_bytes += extent.moved_bytes();
        self.extents += 1;
        Poll::Ready(())
    }

    /// What is moved is there twice until the next checkpoint, which a full disk has little room for.
    fn may_move(&self, parts: &Parts<'_>, extent: &Extent) -> bool {
        let log = &parts.journal.log;
        !parts.full || 3 * (self.moved_bytes + extent.moved_bytes()) <= 2 * log.segment_bytes()
    }

    fn finish_moving(&mut self, parts: &mut Parts<'_>) -> Poll<()> {
        let Some(haul) = &mut self.moving else {
            return Poll::Ready(());
        };
        if parts.archive.is_behind() || !parts.journal.has_room_for_upkeep() {
            return Poll::Pending;
        }
        let results = ready!(haul.poll(parts));
        self.moving = None;
        self.gaps |= results.iter().any(Result::is_err);
        let parcels = results
            .iter()
            .flatten()
            .map(|recalled| recalled.to_parcel());
        parts
            .archive
            .store(&mut parts.journal.log, parcels.collect());
        Poll::Ready(())
    }
}
