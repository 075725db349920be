//! Names and what they hold, with a running hash, and a snapshot that writes do not wait for.
//!
//! A snapshot goes through the table from its end. Whatever is about to change before the snapshot
//! has reached it is copied out first, so each item is copied once, as it was at the start.

use foldhash::fast::FixedState;
use indexmap::IndexMap;
use rota_wire::limits::{NAME_BYTES_MAX, RECORD_BYTES_MAX};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::Items;
use super::stream::Stream;

/// What a key or a stream counts for beyond its bytes. Replicas must refuse the same writes, so these
/// are part of the log's format.
const KEY_OVERHEAD_BYTES: usize = 128;
const STREAM_OVERHEAD_BYTES: usize = 320;

/// The most that a byte of the log can add: a stream with a short name comes from a short command.
pub(super) const GROWTH_FACTOR_MAX: u64 = 16;

#[derive(Debug)]
pub(super) enum Item {
    Key(Box<[u8]>),
    Stream(Box<Stream>),
}

impl Item {
    pub fn key_bytes(name: &[u8], value: &[u8]) -> u64 {
        (KEY_OVERHEAD_BYTES + name.len() + value.len()) as u64
    }

    pub fn stream_bytes(name: &[u8]) -> u64 {
        (STREAM_OVERHEAD_BYTES + 2 * name.len()) as u64
    }

    pub fn memory_bytes(&self, name: &[u8]) -> u64 {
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

    fn hash(&self, name: &[u8]) -> u64 {
        self.encoded(|tag, body| xxh3_64_with_seed(body, xxh3_64_with_seed(name, tag.into())))
    }

    /// `tag: u8 | length of the name: u16 | name | value or stream`
    fn write(&self, name: &[u8], out: &mut Items) {
        let length = (name.len() as u16).to_le_bytes();
        self.encoded(|tag, body| out.push(&[&[tag], &length, name, body]));
    }

    pub fn read(item: &[u8]) -> Option<(&[u8], Self)> {
        let (&[tag, low, high], rest) = item.split_first_chunk()?;
        let (name, body) = rest.split_at_checked(u16::from_le_bytes([low, high]).into())?;
        let item = match tag {
            0 if body.len() <= RECORD_BYTES_MAX => Self::Key(body.into()),
            1 => Self::Stream(Box::new(Stream::decode(body)?)),
            _ => return None,
        };
        ((1..=NAME_BYTES_MAX).contains(&name.len())).then_some((name, item))
    }
}

#[derive(Debug)]
struct Row {
    item: Item,
    hash: u64,
    /// The last snapshot that has it, or began before it was made.
    snapshot: u64,
}

#[derive(Debug, Default)]
struct Totals {
    hash: u64,
    memory_bytes: u64,
}

impl Totals {
    fn add(&mut self, name: &[u8], row: &mut Row) {
        row.hash = row.item.hash(name);
        self.hash = self.hash.wrapping_add(row.hash);
        self.memory_bytes += row.item.memory_bytes(name);
    }

    fn subtract(&mut self, name: &[u8], row: &Row) {
        self.hash = self.hash.wrapping_sub(row.hash);
        self.memory_bytes -= row.item.memory_bytes(name);
    }
}

#[derive(Debug, Default)]
struct Snapshot {
    number: u64,
    /// The rows that it may lack are those before this. A removal only moves a row towards the start.
    remaining: usize,
    copied: std::collections::VecDeque<Items>,
}

impl Snapshot {
    const PIECE_BYTES: usize = 64 << 10;

    fn copy(&mut self, name: &[u8], row: &mut Row) {
        if std::mem::replace(&mut row.snapshot, self.number) == self.number {
            return;
        }
        match self.copied.back_mut() {
            Some(piece) if piece.bytes().len() < Self::PIECE_BYTES => row.item.write(name, piece),
            _ => row
                .item
                .write(name, self.copied.push_back_mut(Items::default())),
        }
    }
}

#[derive(Debug)]
pub(super) struct Table {
    rows: IndexMap<Box<[u8]>, Row, FixedState>,
    totals: Totals,
    snapshot: Snapshot,
}

impl Table {
    pub fn new(seed: u64) -> Self {
        Self {
            rows: IndexMap::with_hasher(FixedState::with_seed(seed)),
            totals: Totals::default(),
            snapshot: Snapshot::default(),
        }
    }

    pub fn hash(&self) -> u64 {
        self.totals.hash
    }

    pub fn memory_bytes(&self) -> u64 {
        self.totals.memory_bytes
    }

    /// The item, and a place that is good until the next removal.
    pub fn find(&self, name: &[u8]) -> Option<(usize, &Item)> {
        let (place, _, row) = self.rows.get_full(name)?;
        Some((place, &row.item))
    }

    /// Adds a name that is not there, and returns its place.
    pub fn insert(&mut self, name: &[u8], item: Item) -> usize {
        let (hash, snapshot) = (0, self.snapshot.number);
        let mut row = Row {
            item,
            hash,
            snapshot,
        };
        self.totals.add(name, &mut row);
        self.rows.insert_full(name.into(), row).0
    }

    pub fn change<T>(&mut self, place: usize, change: impl FnOnce(&mut Item) -> T) -> T {
        let (name, row) = self.rows.get_index_mut(place).expect("the place is good");
        self.snapshot.copy(name, row);
        self.totals.subtract(name, row);
        let result = change(&mut row.item);
        self.totals.add(name, row);
        result
    }

    pub fn remove(&mut self, place: usize) {
        let (name, mut row) = (self.rows.swap_remove_index(place)).expect("the place is good");
        self.snapshot.copy(&name, &mut row);
        self.totals.subtract(&name, &row);
    }

    pub fn start_snapshot(&mut self) {
        self.snapshot.number += 1;
        self.snapshot.remaining = self.rows.len();
        self.snapshot.copied.clear();
    }

    /// Each row is summed afresh on its way out, so that one which memory has changed by itself comes
    /// to show in the hash.
    pub fn continue_snapshot(&mut self, out: &mut Items, bytes: usize) -> bool {
        let (snapshot, end) = (&mut self.snapshot, out.bytes().len() + bytes);
        snapshot.remaining = snapshot.remaining.min(self.rows.len());
        while out.bytes().len() < end {
            if let Some(piece) = snapshot.copied.pop_front() {
                out.append(piece);
                continue;
            }
            let Some(place) = snapshot.remaining.checked_sub(1) else {
                return true;
            };
            snapshot.remaining = place;
            let (name, row) = self.rows.get_index_mut(place).expect("the place is good");
            if std::mem::replace(&mut row.snapshot, snapshot.number) != snapshot.number {
                row.item.write(name, out);
                self.totals.subtract(name, row);
                self.totals.add(name, row);
            }
        }
        false
    }
}
