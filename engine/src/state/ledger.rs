//! An ordered map with a running hash, and a snapshot that writes do not wait for.
//!
//! It holds the parts of a stream that can be large, a row at a time, so that no change costs more than
//! its own row. A row that is about to change before the snapshot has reached it is copied out first.

use std::collections::BTreeMap;
use std::ops::{Bound, RangeBounds};

use xxhash_rust::xxh3::xxh3_64;

use super::Items;
use super::field::Field;
use super::items::Copied;

/// What the store does with each of its parts alike.
pub(super) trait Part {
    fn hash(&self) -> u64;
    fn memory_bytes(&self) -> u64;
    fn start_snapshot(&mut self);
    /// Adds items until `out` has `end` bytes, and says whether there are no more.
    fn continue_snapshot(&mut self, out: &mut Items, end: usize) -> bool;
}

/// What a row counts for beyond its encoding. Replicas must refuse the same writes, so this is part of
/// the log's format.
const ROW_OVERHEAD_BYTES: u64 = 128;

#[derive(Debug)]
struct Row<V> {
    value: V,
    /// The last snapshot that has it, or began before it was made.
    snapshot: u64,
}

#[derive(Debug)]
pub(super) struct Ledger<K, V> {
    /// The first byte of its items.
    tag: u8,
    rows: BTreeMap<K, Row<V>>,
    hash: u64,
    memory_bytes: u64,
    snapshot: u64,
    /// Where the snapshot goes on.
    cursor: Bound<K>,
    copied: Copied,
    /// The row that was last encoded.
    encoded: Vec<u8>,
}

impl<K: Field + Ord + Clone, V: Field> Ledger<K, V> {
    pub fn new(tag: u8) -> Self {
        Self {
            tag,
            rows: BTreeMap::new(),
            hash: 0,
            memory_bytes: 0,
            snapshot: 0,
            cursor: Bound::Unbounded,
            copied: Copied::default(),
            encoded: Vec::new(),
        }
    }

    pub fn get(&self, key: &K) -> Option<&V> {
        self.rows.get(key).map(|row| &row.value)
    }

    pub fn range<R: RangeBounds<K>>(
        &self,
        keys: R,
    ) -> impl DoubleEndedIterator<Item = (&K, &V)> + use<'_, K, V, R> {
        self.rows.range(keys).map(|(key, row)| (key, &row.value))
    }

    /// Returns the value that it replaces.
    pub fn insert(&mut self, key: K, value: V) -> Option<V> {
        encode(self.tag, &key, &value, &mut self.encoded);
        self.hash = self.hash.wrapping_add(xxh3_64(&self.encoded));
        self.memory_bytes += ROW_OVERHEAD_BYTES + self.encoded.len() as u64;
        let snapshot = self.snapshot;
        let old = self.rows.insert(key.clone(), Row { value, snapshot })?;
        Some(self.retire(&key, old))
    }

    pub fn remove(&mut self, key: &K) -> Option<V> {
        let old = self.rows.remove(key)?;
        Some(self.retire(key, old))
    }

    pub fn remove_range(&mut self, keys: impl RangeBounds<K> + Clone) {
        while let Some((key, _)) = self.rows.range(keys.clone()).next() {
            self.remove(&key.clone());
        }
    }

    /// Takes an item of a snapshot, less its tag, and returns its key unless it makes no sense.
    pub fn restore(&mut self, mut item: &[u8]) -> Option<K> {
        let (key, value) = <(K, V)>::take(&mut item).filter(|_| item.is_empty())?;
        self.insert(key.clone(), value).is_none().then_some(key)
    }

    fn retire(&mut self, key: &K, row: Row<V>) -> V {
        encode(self.tag, key, &row.value, &mut self.encoded);
        self.hash = self.hash.wrapping_sub(xxh3_64(&self.encoded));
        self.memory_bytes -= ROW_OVERHEAD_BYTES + self.encoded.len() as u64;
        if row.snapshot != self.snapshot {
            self.copied.last().push(&[&self.encoded]);
        }
        row.value
    }
}

fn encode(tag: u8, key: &impl Field, value: &impl Field, out: &mut Vec<u8>) {
    out.clear();
    out.push(tag);
    key.put(out);
    value.put(out);
}

impl<K: Field + Ord + Clone, V: Field> Part for Ledger<K, V> {
    fn hash(&self) -> u64 {
        self.hash
    }

    fn memory_bytes(&self) -> u64 {
        self.memory_bytes
    }

    fn start_snapshot(&mut self) {
        (self.snapshot, self.cursor) = (self.snapshot + 1, Bound::Unbounded);
        self.copied = Copied::default();
    }

    fn continue_snapshot(&mut self, out: &mut Items, end: usize) -> bool {
        if !self.copied.move_to(out, end) {
            return false;
        }
        for (key, row) in self.rows.range_mut((self.cursor.clone(), Bound::Unbounded)) {
            if row.snapshot == self.snapshot {
                continue;
            }
            if out.bytes().len() >= end {
                self.cursor = Bound::Included(key.clone());
                return false;
            }
            row.snapshot = self.snapshot;
            encode(self.tag, key, &row.value, &mut self.encoded);
            out.push(&[&self.encoded]);
        }
        true
    }
}
