//! Names and what they hold, with a running hash, and a snapshot that writes do not wait for.
//!
//! A snapshot goes through the table from its end. Whatever is about to change before the snapshot
//! has reached it is copied out first, so each row is copied once, as it was at the start.

use std::collections::BTreeSet;
use std::hash::BuildHasher;
use std::hint::black_box;
use std::ops::Range;
use std::sync::Arc;

use foldhash::fast::FixedState;
use indexmap::IndexMap;
use indexmap::map::RawEntryApiV1;
use rota_wire::limits::{NAME_BYTES_MAX, RECORD_BYTES_MAX};
use smallvec::SmallVec;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::Items;
use super::field::Field;
use super::items::Copied;
use super::ledger::Part;
use super::stream::Stream;

/// What a key, a stream or a deadline counts for beyond its bytes. Replicas must refuse the same
/// writes, so these are part of the log's format.
const KEY_OVERHEAD_BYTES: usize = 144;
const STREAM_OVERHEAD_BYTES: usize = 400;
const DEADLINE_OVERHEAD_BYTES: usize = 64;

/// The most that a byte of the log can add: a stream with a short name comes from a short command.
pub(super) const GROWTH_FACTOR_MAX: u64 = 20;

/// How many names [`Table::warm`] takes, and the size below which a table is in the cache anyway.
pub(crate) const WARMED_NAMES: usize = 64;
const CACHED_ROWS_MAX: usize = 2048;

/// What a name holds.
#[derive(Debug)]
pub(crate) enum Object {
    /// A reply may share the value, so that it need not copy it.
    Key(Arc<[u8]>),
    Stream(Box<Stream>),
}

impl Object {
    pub(super) fn key_bytes(name: &[u8], value: &[u8]) -> u64 {
        (KEY_OVERHEAD_BYTES + name.len() + value.len()) as u64
    }

    pub(super) fn stream_bytes(name: &[u8]) -> u64 {
        (STREAM_OVERHEAD_BYTES + 2 * name.len()) as u64
    }

    pub(super) fn memory_bytes(&self, name: &[u8]) -> u64 {
        match self {
            Self::Key(value) => Self::key_bytes(name, value),
            Self::Stream(_) => Self::stream_bytes(name),
        }
    }

    fn encoded<T>(&self, take: impl FnOnce(u8, &[u8]) -> T) -> T {
        match self {
            Self::Key(value) => take(0, value),
            Self::Stream(stream) => take(1, &stream.encode()),
        }
    }

    /// The name, the object and the deadline, from an item of a snapshot less its tag.
    pub(super) fn read(tag: u8, mut rest: &[u8]) -> Option<(&[u8], Self, Option<u64>)> {
        let (deadline_ms, length) = <(u64, u16)>::take(&mut rest)?;
        let (name, body) = rest.split_at_checked(length.into())?;
        let object = match tag {
            0 if body.len() <= RECORD_BYTES_MAX => Self::Key(body.into()),
            1 => Self::Stream(Box::new(Stream::decode(body)?)),
            _ => return None,
        };
        (name.len() <= NAME_BYTES_MAX).then_some((
            name,
            object,
            Some(deadline_ms).filter(|ms| *ms > 0),
        ))
    }
}

#[derive(Debug)]
pub(crate) struct Row {
    pub object: Object,
    /// Zero for none.
    deadline_ms: u64,
    hash: u64,
    /// The last snapshot that has it, or began before it was made.
    snapshot: u64,
}

impl Row {
    /// The last moment of the log's time at which it exists.
    pub fn deadline_ms(&self) -> Option<u64> {
        Some(self.deadline_ms).filter(|ms| *ms > 0)
    }

    pub fn is_expired(&self, time_ms: u64) -> bool {
        self.deadline_ms()
            .is_some_and(|deadline| deadline < time_ms)
    }

    fn memory_bytes(&self, name: &[u8]) -> u64 {
        let deadline = self
            .deadline_ms()
            .map_or(0, |_| DEADLINE_OVERHEAD_BYTES + name.len());
        self.object.memory_bytes(name) + deadline as u64
    }

    /// `tag: u8 | deadline: u64 | length of the name: u16 | name | value or stream`
    fn write(&self, name: &[u8], out: &mut Items) {
        let (deadline, length) = (
            self.deadline_ms.to_le_bytes(),
            (name.len() as u16).to_le_bytes(),
        );
        (self.object).encoded(|tag, body| out.push(&[&[tag], &deadline, &length, name, body]));
    }
}

#[derive(Debug, Default)]
struct Totals {
    hash: u64,
    memory_bytes: u64,
}

impl Totals {
    fn add(&mut self, name: &[u8], row: &mut Row) {
        let seed = |tag| xxh3_64_with_seed(name, row.deadline_ms << 1 | u64::from(tag));
        row.hash = row
            .object
            .encoded(|tag, body| xxh3_64_with_seed(body, seed(tag)));
        self.hash = self.hash.wrapping_add(row.hash);
        self.memory_bytes += row.memory_bytes(name);
    }

    fn subtract(&mut self, name: &[u8], row: &Row) {
        self.hash = self.hash.wrapping_sub(row.hash);
        self.memory_bytes -= row.memory_bytes(name);
    }
}

/// How far a snapshot has got.
#[derive(Debug, Default)]
struct Progress {
    number: u64,
    /// The rows that it may lack are those before this. A removal only moves a row towards the start.
    remaining: usize,
    copied: Copied,
}

impl Progress {
    fn copy(&mut self, name: &[u8], row: &mut Row) {
        if std::mem::replace(&mut row.snapshot, self.number) != self.number {
            row.write(name, self.copied.last());
        }
    }
}

#[derive(Debug)]
pub(super) struct Table {
    /// A short name lies in its row, which saves each lookup a miss in the cache.
    rows: IndexMap<SmallVec<[u8; 24]>, Row, FixedState>,
    deadlines: BTreeSet<(u64, Box<[u8]>)>,
    totals: Totals,
    snapshot: Progress,
}

impl Table {
    pub fn new(seed: u64) -> Self {
        Self {
            rows: IndexMap::with_hasher(FixedState::with_seed(seed)),
            deadlines: BTreeSet::new(),
            totals: Totals::default(),
            snapshot: Progress::default(),
        }
    }

    pub fn len(&self) -> usize {
        self.rows.len()
    }

    /// A place, which is good until the next removal.
    pub fn find(&self, name: &[u8]) -> Option<usize> {
        self.rows.get_index_of(name)
    }

    /// Brings the rows of the next names into the processor's cache. A lookup is a chain of misses, each
    /// waiting for the last. Taking one link of every chain in a tight loop lets them overlap.
    pub fn warm<'a>(&self, names: impl ExactSizeIterator<Item = &'a [u8]>) {
        if self.rows.len() <= CACHED_ROWS_MAX || names.len() == 1 {
            return;
        }
        let hashes: SmallVec<[u64; WARMED_NAMES]> = names
            .map(|name| self.rows.hasher().hash_one(name))
            .collect();
        // The first candidate is nearly always the one, and comparing would wait for its row.
        let candidate = |&hash| self.rows.raw_entry_v1().from_hash(hash, |_| true);
        let rows: SmallVec<[_; WARMED_NAMES]> = hashes.iter().filter_map(candidate).collect();
        black_box(rows.iter().fold(0, |sum, (name, row)| {
            sum ^ name.len() as u64 ^ row.hash ^ row.snapshot
        }));
        let bytes = |(name, row): &(&SmallVec<[u8; 24]>, &Row)| match &row.object {
            Object::Key(value) => {
                name.last().unwrap_or(&0)
                    ^ value.first().unwrap_or(&0)
                    ^ Arc::strong_count(value) as u8
            }
            Object::Stream(stream) => name.last().unwrap_or(&0) ^ stream.end.0 as u8,
        };
        black_box(rows.iter().map(bytes).fold(0, |sum, byte| sum ^ byte));
    }

    pub fn at(&self, place: usize) -> (&[u8], &Row) {
        let (name, row) = self.rows.get_index(place).expect("the place is good");
        (name, row)
    }

    pub fn count_deadlines(&self) -> usize {
        self.deadlines.len()
    }

    /// The deadlines within `times_ms` and whose they are, the earliest first.
    pub fn deadlines(&self, times_ms: Range<u64>) -> impl Iterator<Item = (u64, &[u8])> {
        let later = self.deadlines.range((times_ms.start, Box::default())..);
        later.map_while(move |(ms, name)| (*ms < times_ms.end).then_some((*ms, &**name)))
    }

    /// Adds a name that is not there, and returns its place.
    pub fn insert(&mut self, name: &[u8], object: Object) -> usize {
        let mut row = Row {
            object,
            deadline_ms: 0,
            hash: 0,
            snapshot: self.snapshot.number,
        };
        self.totals.add(name, &mut row);
        self.rows.insert_full(SmallVec::from_slice(name), row).0
    }

    pub fn change<T>(&mut self, place: usize, change: impl FnOnce(&mut Object) -> T) -> T {
        self.change_row(place, |row| change(&mut row.object))
    }

    pub fn set_deadline(&mut self, place: usize, deadline_ms: Option<u64>) {
        let (name, row) = self.rows.get_index(place).expect("the place is good");
        let (old, new) = (row.deadline_ms(), deadline_ms.map(|ms| ms.max(1)));
        if old != new {
            old.map(|ms| self.deadlines.remove(&(ms, name[..].into())));
            self.deadlines.extend(new.map(|ms| (ms, name[..].into())));
            self.change_row(place, |row| row.deadline_ms = new.unwrap_or(0));
        }
    }

    pub fn remove(&mut self, place: usize) -> Object {
        let (name, mut row) = (self.rows.swap_remove_index(place)).expect("the place is good");
        self.snapshot.copy(&name, &mut row);
        self.totals.subtract(&name, &row);
        if let Some(ms) = row.deadline_ms() {
            self.deadlines.remove(&(ms, name[..].into()));
        }
        row.object
    }

    fn change_row<T>(&mut self, place: usize, change: impl FnOnce(&mut Row) -> T) -> T {
        let (name, row) = self.rows.get_index_mut(place).expect("the place is good");
        self.snapshot.copy(name, row);
        self.totals.subtract(name, row);
        let result = change(row);
        self.totals.add(name, row);
        result
    }
}

impl Part for Table {
    fn hash(&self) -> u64 {
        self.totals.hash
    }

    fn memory_bytes(&self) -> u64 {
        self.totals.memory_bytes
    }

    fn start_snapshot(&mut self) {
        self.snapshot.number += 1;
        self.snapshot.remaining = self.rows.len();
        self.snapshot.copied = Copied::default();
    }

    /// Each row is summed afresh on its way out, so that one which memory has changed by itself comes
    /// to show in the hash.
    fn continue_snapshot(&mut self, out: &mut Items, end: usize) -> bool {
        let snapshot = &mut self.snapshot;
        snapshot.remaining = snapshot.remaining.min(self.rows.len());
        if !snapshot.copied.move_to(out, end) {
            return false;
        }
        while snapshot.remaining > 0 && out.bytes().len() < end {
            snapshot.remaining -= 1;
            let (name, row) =
                (self.rows.get_index_mut(snapshot.remaining)).expect("the place is good");
            if std::mem::replace(&mut row.snapshot, snapshot.number) != snapshot.number {
                row.write(name, out);
                self.totals.subtract(name, row);
                self.totals.add(name, row);
            }
        }
        snapshot.remaining == 0
    }
}
