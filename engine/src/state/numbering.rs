//! Which Redis id each record has, and which records are deleted.
//!
//! Applying `XDEL`, `XTRIM MINID` or `XREADGROUP` turns ids into offsets and back, and may depend on
//! nothing but the log. So this is in memory, and is kept small: consecutive records have consecutive
//! ids unless an `XADD` says otherwise, and only such a jump is stored, in a few bytes.

use std::fmt;
use std::ops::Range;

use rota_wire::Offset;
use rota_wire::protocol::StreamId;

use super::field::{Name, fields};
use super::ledger::{Ledger, Part};
use super::stream::Stream;

const CHUNK_BYTES: usize = 256;

/// A record's Redis id: milliseconds in the upper half, and a sequence number in the lower.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct EntryId(pub u128);

fields!(EntryId: 0);

impl EntryId {
    pub const ZERO: Self = Self(0);
    pub const MAX: Self = Self(u128::MAX);

    pub fn new(ms: u64, sequence: u64) -> Self {
        Self(u128::from(ms) << 64 | u128::from(sequence))
    }

    pub fn ms(self) -> u64 {
        (self.0 >> 64) as u64
    }

    pub fn sequence(self) -> u64 {
        self.0 as u64
    }

    pub fn plus(self, count: u64) -> Option<Self> {
        self.0.checked_add(count.into()).map(Self)
    }
}

impl fmt::Display for EntryId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}-{}", self.ms(), self.sequence())
    }
}

/// From this offset until the next run, ids count up from this one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Run {
    pub offset: Offset,
    pub id: EntryId,
}

/// Every stream starts so.
impl Default for Run {
    fn default() -> Self {
        Self {
            offset: Offset(0),
            id: EntryId(1),
        }
    }
}

impl Run {
    pub fn id_at(self, offset: Offset) -> EntryId {
        EntryId(
            self.id
                .0
                .wrapping_add(offset.0.wrapping_sub(self.offset.0).into()),
        )
    }

    /// Where `id` would be if the run had no end.
    fn offset_of(self, id: EntryId) -> Offset {
        let count = u64::try_from(id.0.saturating_sub(self.id.0)).unwrap_or(u64::MAX);
        Offset(self.offset.0.saturating_add(count))
    }

    /// Three numbers of seven bits to the byte: the steps in offset and in time, and the sequence number.
    fn encode(self, previous: Self, out: &mut Vec<u8>) {
        let ms = self.id.ms().wrapping_sub(previous.id.ms());
        for mut number in [
            self.offset.0.wrapping_sub(previous.offset.0),
            ms,
            self.id.sequence(),
        ] {
            while number >= 0x80 {
                out.push(number as u8 | 0x80);
                number >>= 7;
            }
            out.push(number as u8);
        }
    }

    fn decode(mut chunk: &[u8]) -> impl Iterator<Item = Self> {
        let mut number = move || {
            let length = chunk.iter().position(|byte| *byte < 0x80)? + 1;
            let digits = chunk.split_off(..length)?.iter().rev();
            Some(digits.fold(0_u64, |sum, digit| sum << 7 | u64::from(digit & 0x7f)))
        };
        let mut run = Self::default();
        std::iter::from_fn(move || {
            run.offset.0 = run.offset.0.wrapping_add(number()?);
            run.id = EntryId::new(run.id.ms().wrapping_add(number()?), number()?);
            Some(run)
        })
    }
}

/// Consecutive records with consecutive ids.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Span {
    pub first: Run,
    pub end: Offset,
}

impl Span {
    pub fn len(self) -> u64 {
        self.end.0 - self.first.offset.0
    }

    pub fn records(self) -> impl DoubleEndedIterator<Item = Run> {
        (self.first.offset.0..self.end.0)
            .map(Offset)
            .map(move |offset| Run {
                offset,
                id: self.first.id_at(offset),
            })
    }
}

impl From<Run> for Span {
    /// The first record alone.
    fn from(first: Run) -> Self {
        let end = Offset(first.offset.0.saturating_add(1));
        Self { first, end }
    }
}

type Key = (StreamId, Offset);

fn keys(stream: &Stream, offsets: Range<Offset>) -> Range<Key> {
    (stream.id, offsets.start)..(stream.id, offsets.end.max(offsets.start))
}

const EVERY_OFFSET: Range<Offset> = Offset(0)..Offset(u64::MAX);

#[derive(Debug)]
pub(crate) struct Numbering {
    /// Encoded runs, by the offset of the first.
    chunks: Ledger<Key, Name>,
    /// Where each stretch of deleted records starts and ends. None touches another, or a stream's start.
    holes: Ledger<Key, Offset>,
}

impl Numbering {
    const CHUNK: u8 = 3;
    const HOLE: u8 = 4;

    pub(super) fn new() -> Self {
        Self {
            chunks: Ledger::new(Self::CHUNK),
            holes: Ledger::new(Self::HOLE),
        }
    }

    pub(super) fn parts(&self) -> [&dyn Part; 2] {
        [&self.chunks, &self.holes]
    }

    pub(super) fn parts_mut(&mut self) -> [&mut dyn Part; 2] {
        [&mut self.chunks, &mut self.holes]
    }

    pub(super) fn restore(&mut self, tag: u8, item: &[u8]) -> Option<()> {
        match tag {
            Self::CHUNK => self.chunks.restore(item).map(drop),
            Self::HOLE => {
                let key = self.holes.restore(item)?;
                (Some(&key.1) < self.holes.get(&key)).then_some(())
            }
            _ => None,
        }
    }

    /// The next record is to have this id.
    pub(super) fn jump(&mut self, stream: &mut Stream, id: EntryId) {
        if stream.run.id_at(stream.end) == id {
            return;
        }
        let run = Run {
            offset: stream.end,
            id,
        };
        let last = self.chunks.range(keys(stream, EVERY_OFFSET)).next_back();
        let (key, mut chunk, previous) = match last.filter(|(_, chunk)| chunk.len() < CHUNK_BYTES) {
            Some((key, chunk)) => (*key, chunk.to_vec(), stream.run),
            None => ((stream.id, run.offset), Vec::new(), Run::default()),
        };
        run.encode(previous, &mut chunk);
        self.chunks.insert(key, chunk.into());
        stream.run = run;
    }

    /// The id of a record from the stream's start on, deleted or not.
    pub fn id_of(&self, stream: &Stream, offset: Offset) -> EntryId {
        let run = self.runs(stream, offset).next();
        run.map_or(EntryId::ZERO, |span| span.first.id)
    }

    /// The first offset from the stream's start on that has this id or a later one, or else its end.
    pub fn offset_of(&self, stream: &Stream, id: EntryId) -> Offset {
        let (mut low, mut high) = (stream.start, stream.end);
        if id >= stream.run.id && stream.run.offset <= high {
            return stream
                .run
                .offset_of(id)
                .clamp(low.max(stream.run.offset), high);
        }
        // The last chunk that starts at or before the id has the answer, or ends just before it.
        while low.0 + 1 < high.0 {
            let middle = Offset(low.0.midpoint(high.0));
            match self.chunks.range(keys(stream, middle..high)).next() {
                Some((&(_, offset), chunk))
                    if Run::decode(chunk).next().is_some_and(|run| run.id <= id) =>
                {
                    low = offset
                }
                _ => high = middle,
            }
        }
        let mut places = self
            .runs(stream, low)
            .map(|span| (span.first.offset_of(id), span.end));
        let found = places.find(|(offset, end)| offset < end);
        found.map_or(stream.end, |(offset, _)| offset)
    }

    /// The offset after every record with this id or an earlier one.
    pub fn offset_after(&self, stream: &Stream, id: EntryId) -> Offset {
        id.plus(1)
            .map_or(stream.end, |next| self.offset_of(stream, next))
    }

    /// Where the record with this id is, unless it is trimmed, deleted or never was.
    pub fn find(&self, stream: &Stream, id: EntryId) -> Option<Run> {
        let offset = self.offset_of(stream, id);
        let found = self.spans(stream, offset..Offset(offset.0 + 1)).next();
        found.map(|span| span.first).filter(|first| first.id == id)
    }

    /// The stretches of `offsets` that hold records.
    pub fn live(
        &self,
        stream: &Stream,
        offsets: Range<Offset>,
    ) -> impl Iterator<Item = Range<Offset>> + use<'_> {
        let end = offsets.end.min(stream.end);
        let mut from = self.past_hole(stream, offsets.start.max(stream.start));
        let holes = self.holes.range(keys(stream, from..end));
        let holes = holes.map(|(&(_, start), &end)| start..end);
        (holes.chain(std::iter::once(end..end)))
            .map(move |hole| std::mem::replace(&mut from, hole.end)..hole.start)
            .filter(|stretch| !stretch.is_empty())
    }

    /// The records in `offsets`.
    pub fn spans<'a>(
        &'a self,
        stream: &'a Stream,
        offsets: Range<Offset>,
    ) -> impl Iterator<Item = Span> + use<'a> {
        self.live(stream, offsets).flat_map(move |stretch| {
            let within = self.runs(stream, stretch.start);
            (within.take_while(move |span| span.first.offset < stretch.end)).map(move |span| Span {
                end: span.end.min(stretch.end),
                ..span
            })
        })
    }

    /// How many records there are in `offsets`.
    pub fn count(&self, stream: &Stream, offsets: Range<Offset>) -> u64 {
        (self.live(stream, offsets)).fold(0, |sum, stretch| {
            sum.saturating_add(stretch.end.0 - stretch.start.0)
        })
    }

    /// The part of `offsets` that has its first `count` records.
    pub fn first(&self, stream: &Stream, offsets: Range<Offset>, mut count: u64) -> Range<Offset> {
        for stretch in self.live(stream, offsets.clone()) {
            match count.checked_sub(stretch.end.0 - stretch.start.0) {
                Some(left) if left > 0 => count = left,
                _ => return offsets.start..Offset(stretch.start.0 + count),
            }
        }
        offsets
    }

    /// The part of `offsets` that has its last `count` records.
    pub fn last(&self, stream: &Stream, offsets: Range<Offset>, mut count: u64) -> Range<Offset> {
        let (start, mut to) = (offsets.start.max(stream.start), offsets.end.min(stream.end));
        let holes = self.holes.range(keys(stream, start..to)).rev();
        for (&(_, hole_start), &hole_end) in holes {
            match count.checked_sub(to.0.saturating_sub(hole_end.0)) {
                Some(left) if left > 0 => (count, to) = (left, hole_start),
                _ => break,
            }
        }
        Offset(to.0.saturating_sub(count)).max(start)..offsets.end
    }

    /// `offset`, or the end of the hole that it is in.
    pub fn past_hole(&self, stream: &Stream, offset: Offset) -> Offset {
        if stream.deleted == 0 {
            return offset;
        }
        let hole = self
            .holes
            .range((stream.id, Offset(0))..=(stream.id, offset))
            .next_back();
        hole.map_or(offset, |(_, end)| offset.max(*end.min(&stream.end)))
    }

    /// Drops the records before an offset that is not beyond the end.
    pub(super) fn trim(&mut self, stream: &mut Stream, before: Offset) {
        let dropped = stream.start..self.past_hole(stream, before.max(stream.start));
        if stream.deleted > 0 {
            let deleted = (dropped.end.0 - dropped.start.0)
                .saturating_sub(self.count(stream, dropped.clone()));
            self.holes.remove_range(keys(stream, dropped.clone()));
            stream.deleted = stream.deleted.saturating_sub(deleted);
        }
        stream.start = dropped.end;
        stream.deleted = stream.deleted.min(stream.end.0 - stream.start.0);
        let first = self.chunk_at(stream, stream.start);
        (self.chunks).remove_range(keys(stream, Offset(0)..first.unwrap_or_default()));
    }

    /// Deletes a record that is there.
    pub(super) fn delete(&mut self, stream: &mut Stream, offset: Offset) {
        let next = Offset(offset.0 + 1);
        if offset == stream.start {
            return self.trim(stream, next);
        }
        let before = self
            .holes
            .range(keys(stream, Offset(0)..offset))
            .next_back();
        let start = before
            .filter(|(_, end)| **end == offset)
            .map_or(offset, |(key, _)| key.1);
        let end = self.holes.remove(&(stream.id, next)).unwrap_or(next);
        self.holes.insert((stream.id, start), end);
        stream.deleted = (stream.deleted + 1).min(stream.end.0 - stream.start.0);
    }

    pub(super) fn forget(&mut self, stream: &Stream) {
        self.chunks.remove_range(keys(stream, EVERY_OFFSET));
        self.holes.remove_range(keys(stream, EVERY_OFFSET));
    }

    fn chunk_at(&self, stream: &Stream, offset: Offset) -> Option<Offset> {
        let mut earlier = self
            .chunks
            .range((stream.id, Offset(0))..=(stream.id, offset));
        earlier.next_back().map(|(key, _)| key.1)
    }

    /// All from `from` to the stream's end, deleted or not.
    fn runs<'a>(
        &'a self,
        stream: &'a Stream,
        from: Offset,
    ) -> impl Iterator<Item = Span> + use<'a> {
        let (mut run, first_chunk) = match from >= stream.run.offset {
            true => (stream.run, EVERY_OFFSET.end),
            false => (
                Run::default(),
                self.chunk_at(stream, from).unwrap_or_default(),
            ),
        };
        let chunks = self
            .chunks
            .range(keys(stream, first_chunk..EVERY_OFFSET.end));
        let end = Run {
            offset: stream.end,
            id: EntryId::ZERO,
        };
        (chunks
            .flat_map(|(_, chunk)| Run::decode(chunk))
            .chain([end]))
        .filter_map(move |next| {
            let this = std::mem::replace(&mut run, next);
            let (offset, end) = (this.offset.max(from), next.offset.min(stream.end));
            let id = this.id_at(offset);
            (offset < end).then_some(Span {
                first: Run { offset, id },
                end,
            })
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_agrees_with_a_list_of_records() {
        let mut rng = fastrand::Rng::with_seed(1);
        let (mut numbering, mut stream) = (Numbering::new(), Stream::new(StreamId(7)));
        let (mut records, mut id) = (Vec::<Run>::new(), EntryId::ZERO);
        for _ in 0..4000 {
            match rng.u32(..200) {
                0 => {
                    let before = Offset(rng.u64(..=stream.end.0));
                    numbering.trim(&mut stream, before);
                    records.retain(|record| record.offset >= before);
                }
                1..50 if !records.is_empty() => {
                    let record = records.remove(rng.usize(..records.len()));
                    assert_eq!(numbering.find(&stream, record.id), Some(record));
                    numbering.delete(&mut stream, record.offset);
                    assert_eq!(numbering.find(&stream, record.id), None);
                }
                _ => {
                    id.0 += rng.choice([1, 1, 300, 5 << 64, 1 << 100]).unwrap();
                    numbering.jump(&mut stream, id);
                    let offset = stream.end;
                    records.push(Run { offset, id });
                    stream.end.0 += 1;
                }
            }
            assert_eq!(stream.len(), records.len() as u64);
            let near = |rng: &mut fastrand::Rng| {
                let near = rng.choice(&records).map_or(1, |record| record.id.0);
                EntryId(near + rng.u128(..3) - 1)
            };
            let (ids, count) = (near(&mut rng)..=near(&mut rng), rng.usize(1..9));
            let offsets = numbering.offset_of(&stream, *ids.start())
                ..numbering.offset_after(&stream, *ids.end());
            let within = Vec::from_iter(
                records
                    .iter()
                    .copied()
                    .filter(|record| ids.contains(&record.id)),
            );
            let found =
                |offsets| Vec::from_iter(numbering.spans(&stream, offsets).flat_map(Span::records));
            let first = found(numbering.first(&stream, offsets.clone(), count as u64));
            assert_eq!(first, within[..count.min(within.len())]);
            let last = found(numbering.last(&stream, offsets, count as u64));
            assert_eq!(last, within[within.len().saturating_sub(count)..]);
        }
    }

    #[test]
    fn a_millisecond_costs_under_five_bytes_and_a_trim_gives_them_back() {
        let (mut numbering, mut stream) = (Numbering::new(), Stream::new(StreamId(0)));
        for ms in 0..10_000 {
            numbering.jump(&mut stream, EntryId::new(1_700_000_000_000 + ms, 0));
            stream.end.0 += 100;
        }
        assert!(numbering.chunks.memory_bytes() < 50_000);
        numbering.trim(&mut stream, Offset(1_000_000));
        assert!(numbering.chunks.memory_bytes() < 500);
    }
}
