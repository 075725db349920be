//! The stream index, against an ordinary map.

use std::collections::BTreeMap;

use fastrand::Rng;
use rota_wire::Offset;
use rota_wire::protocol::{self, RecordKind, StreamId};

use super::*;
use crate::index::INDEX_RUNS_MAX;
use crate::records::Span;
use crate::{Bound, Cursor, Extent, Index};

on_every_disk!(runs_outlast_a_restart);

const STREAMS: usize = 5;

pub const START: Bound = Bound::Offset(StreamId(0), Offset(0));

/// An index, its log, and what it should hold.
pub struct Rig<'a> {
    pub log: Log,
    pub disk: &'a mut dyn Disk,
    pub index: Index,
    /// The extents that are not trimmed.
    pub model: BTreeMap<(StreamId, Offset), Extent>,
    starts: [u64; STREAMS],
    ends: [u64; STREAMS],
    in_flight: usize,
    pub reads: usize,
    written_bytes: usize,
}

fn key(extent: &Extent) -> (StreamId, Offset) {
    (extent.appended.stream, extent.appended.end)
}

/// The bounds' meaning, as their documentation gives it.
fn reaches(bound: Bound, Extent { appended, .. }: &Extent) -> bool {
    let (stream, within) = match bound {
        Bound::Offset(stream, offset) => (stream, offset < appended.end),
        Bound::TimeMs(stream, time_ms) => (stream, time_ms <= appended.time_ms),
        Bound::TotalBytes(stream, bytes) => (stream, bytes < appended.total_bytes),
    };
    appended.stream > stream || appended.stream == stream && within
}

/// A bound of this kind, near that offset.
fn bound(kind: usize, stream: usize, offset: u64) -> Bound {
    let stream = StreamId(stream as u64);
    match kind % 3 {
        0 => Bound::Offset(stream, Offset(offset)),
        1 => Bound::TimeMs(stream, offset / 200),
        _ => Bound::TotalBytes(stream, offset * 4),
    }
}

impl<'a> Rig<'a> {
    pub fn new(disk: &'a mut dyn Disk) -> Self {
        Self {
            log: recover(disk).log,
            disk,
            index: Index::new(Vec::new(), |_| true),
            model: BTreeMap::new(),
            starts: [0; STREAMS],
            ends: [0; STREAMS],
            in_flight: 0,
            reads: 0,
            written_bytes: 0,
        }
    }

    /// Many extents share a time, across pages too.
    pub fn append(&mut self, stream: usize, extents: usize) {
        for count in [1, 3, 2].into_iter().cycle().take(extents) {
            self.ends[stream] += u64::from(count);
            let end = self.ends[stream];
            self.insert(Extent {
                appended: protocol::Appended {
                    stream: StreamId(stream as u64),
                    end: Offset(end),
                    count,
                    bytes: 3 * count,
                    kind: RecordKind::Bytes,
                    time_ms: end / 200,
                    total_bytes: 4 * end,
                },
                segment: 1,
                spans: [0, 50].map(|offset| Span { offset, bytes: 20 }),
                lead: 0,
                checksum: end as u32,
            });
        }
    }

    fn insert(&mut self, extent: Extent) {
        self.index.insert(extent);
        self.model.insert(key(&extent), extent);
    }

    fn trim(&mut self, stream: usize, before: u64) {
        let start = before.max(self.starts[stream]);
        self.starts[stream] = start;
        self.model
            .retain(|(id, end), _| id.0 != stream as u64 || end.0 > start);
    }

    /// Steps the index and removes its old files, as a shard does.
    fn step(&mut self) -> bool {
        let is_trimmed = |its: &protocol::Appended| its.end.0 <= self.starts[its.stream.0 as usize];
        let busy = self.index.step(&mut self.log, &is_trimmed);
        for id in Vec::from_iter(self.log.files().filter(|id| !self.index.uses(*id))) {
            self.log.remove_file(id);
        }
        assert!(self.index.runs().len() <= INDEX_RUNS_MAX);
        busy
    }

    /// Completes one request, if there is any.
    fn complete(&mut self) -> bool {
        for request in requests(&mut self.log) {
            match request.action {
                Action::Read(..) if request.done == 0 => self.reads += 1,
                Action::Write(..) if request.done == 0 => {
                    self.written_bytes += request.buffer.len()
                }
                _ => {}
            }
            self.disk.submit(request);
            self.in_flight += 1;
        }
        let any = self.in_flight > 0;
        if any {
            self.log.handle_io(self.disk.wait()).unwrap();
            self.in_flight -= 1;
        }
        any
    }

    pub fn settle(&mut self) {
        let rests = (0..100_000).any(|_| !(self.step() | self.complete()));
        assert!(rests, "the index never comes to rest");
    }

    pub fn flush(&mut self) {
        assert!(self.index.freeze());
        self.settle();
        assert!(!self.index.is_flushing());
    }

    pub fn peek(&mut self, cursor: &mut Cursor) -> Option<Extent> {
        loop {
            match self.index.peek(cursor, &mut self.log) {
                Poll::Ready(found) => return found,
                Poll::Pending => assert!(self.complete(), "a cursor waits for nothing"),
            }
        }
    }

    pub fn walk(&mut self) -> Vec<Extent> {
        let mut cursor = Cursor::new(START);
        let next =
            || (self.peek(&mut cursor)).inspect(|its| cursor.seek(Bound::after(&its.appended)));
        std::iter::from_fn(next).collect()
    }

    pub fn assert_holds_the_model(&mut self) {
        assert!(self.walk().iter().eq(self.model.values()));
    }

    /// A trimmed extent may or may not be there.
    pub fn check(&self, bound: Bound, found: Option<Extent>) {
        let expected = self.model.values().find(|extent| reaches(bound, extent));
        match found {
            Some(found)
                if found.appended.end.0 <= self.starts[found.appended.stream.0 as usize] =>
            {
                assert!(
                    reaches(bound, &found) && expected.is_none_or(|live| key(&found) < key(live))
                );
            }
            _ => assert_eq!(found.as_ref(), expected, "at {bound:?}"),
        }
    }
}

/// Returns the most runs that were being written at once, and how many answers outlasted a change of runs.
fn live(seed: u64) -> (usize, usize) {
    let (disk, mut rng) = (&mut memory_disk(seed), Rng::with_seed(seed));
    let mut rig = Rig::new(disk);
    let mut walkers = [0, 1, 2].map(|kind| (Cursor::new(bound(kind, 0, 0)), 0, 0, Vec::new()));
    let (mut writing_max, mut outlasted) = (0, 0);
    for tick in 0..2500 {
        let stream = rng.usize(..STREAMS);
        let (id, offset) = (StreamId(stream as u64), rng.u64(..=rig.ends[stream]));
        match rng.u8(..100) {
            0..12 => rig.append(stream, rng.usize(..60)),
            12..18 => {
                let moved = rig.model.range((id, Offset(offset))..).take(20);
                let moved = moved.map(|(_, extent)| Extent {
                    segment: tick,
                    ..*extent
                });
                Vec::from_iter(moved)
                    .into_iter()
                    .for_each(|extent| rig.insert(extent));
            }
            18 => rig.trim(stream, offset / 2),
            19 => rig.index.count_live(rig.model.len() as u64 / rng.u64(1..4)),
            20..40 => _ = rig.index.freeze(),
            40..44 => {
                let bound = bound(rng.usize(..), stream, offset);
                let found = rig.peek(&mut Cursor::new(bound));
                rig.check(bound, found);
            }
            44..48 => {
                if let Some(found) = rig.index.peek_memory(id, Offset(offset)) {
                    assert!(found.appended.stream == id && found.appended.first().0 <= offset);
                    rig.check(bound(0, stream, offset), Some(found));
                }
            }
            _ => {}
        }
        let kind = rng.usize(..walkers.len());
        let (cursor, stream, offset, runs) = &mut walkers[kind];
        let answer = rig.index.peek(cursor, &mut rig.log);
        if let Poll::Ready(found) = answer {
            rig.check(bound(kind, *stream, *offset), found);
            outlasted += usize::from(runs != rig.index.runs());
            *runs = rig.index.runs().to_vec();
        }
        // A cursor may move on while it is reading.
        if answer.is_ready() || rng.u8(..8) == 0 {
            *offset += [0, 2, 30, 700][rng.usize(..4)];
            if *offset > rig.ends[*stream] + 5 {
                (*stream, *offset) = ((*stream + 1) % STREAMS, 0);
                if *stream == 0 {
                    *cursor = Cursor::new(bound(kind, 0, 0));
                }
            }
            cursor.seek(bound(kind, *stream, *offset));
        }
        rig.step();
        rig.complete();
        writing_max = writing_max.max(rig.log.files().count() - rig.index.runs().len());
    }
    rig.settle();
    rig.flush();
    rig.index.count_live(0);
    rig.settle();
    assert_eq!((rig.index.runs().len(), rig.log.files().count()), (1, 1));
    rig.assert_holds_the_model();
    (writing_max, outlasted)
}

#[test]
fn agrees_with_a_map_while_runs_are_written_and_merged() {
    let lives = (0..6).inspect(|seed| println!("seed {seed}")).map(live);
    let (writing, outlasted): (Vec<_>, Vec<_>) = lives.unzip();
    assert!(
        writing.iter().any(|files| *files >= 3),
        "no merges overlapped"
    );
    assert!(
        outlasted.iter().all(|answers| *answers > 50),
        "{outlasted:?}"
    );
}

fn runs_outlast_a_restart(disk: &mut dyn Disk) {
    let mut rig = Rig::new(disk);
    for stream in (0..STREAMS).chain(0..2) {
        rig.append(stream, 1000);
        rig.flush();
    }
    let (runs, model) = (rig.index.runs().to_vec(), rig.model);
    let mut rig = Rig::new(disk);
    (rig.index, rig.model) = (Index::new(runs, |_| true), model);
    rig.assert_holds_the_model();
}

#[test]
fn runs_and_rewrites_grow_with_the_logarithm() {
    let disk = &mut memory_disk(1);
    let mut rig = Rig::new(disk);
    for flushes in 1..=128_usize {
        rig.append(flushes % STREAMS, 4 * 56);
        rig.flush();
        assert!(rig.index.runs().len() <= 4 + flushes.ilog2() as usize);
    }
    assert!(rig.written_bytes <= 8 * 128 * 4 * BLOCK_BYTES);
}

#[test]
fn a_lookup_bisects_and_a_walk_reads_ahead() {
    let disk = &mut memory_disk(1);
    let mut rig = Rig::new(disk);
    rig.append(0, 700 * 56);
    rig.flush();
    rig.assert_holds_the_model();
    assert!(rig.reads <= 700 / 64 + 20, "{} reads", rig.reads);

    let mut rng = Rng::with_seed(1);
    let mut repeated_reads = 0;
    for kind in 0..900 {
        let bound = bound(kind, 0, rng.u64(..rig.ends[0]));
        let [first, again] = [(); 2].map(|()| {
            rig.reads = 0;
            assert!(reaches(bound, &rig.peek(&mut Cursor::new(bound)).unwrap()));
            rig.reads
        });
        assert!(first <= 11, "{first} reads");
        repeated_reads += again;
    }
    // The run is larger than the cache, so a lookup can push out a page of its own.
    assert!(repeated_reads < 45, "{repeated_reads} reads");
}

#[test]
fn only_runs_that_are_mostly_trimmed_are_purged() {
    let disk = &mut memory_disk(1);
    let mut rig = Rig::new(disk);
    rig.append(0, 60 * 56);
    rig.flush();
    for (trimmed_pages, pages) in [(20, 60), (40, 20), (60, 0)] {
        rig.trim(0, trimmed_pages * 112);
        rig.index.count_live(rig.model.len() as u64);
        rig.settle();
        let found: u32 = rig.index.runs().iter().map(|run| run.pages).sum();
        assert!((pages..=pages + 1).contains(&found), "{found} pages");
    }
}
