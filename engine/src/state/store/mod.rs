//! The built-in state: streams and keys, in one namespace.
//!
//! This file has the changes that both protocols are made of. `native.rs` carries out the native
//! commands with them, and [`crate::redis`] those of the Redis protocol.

mod consumers;
mod machine;
mod native;
mod snapshot;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;

use rota_wire::protocol::{Appended, RecordKind, Records, StreamId};
use rota_wire::{Offset, Retention};

use super::field::fields;
use super::groups::Groups;
use super::ledger::Part;
use super::numbering::{EntryId, Numbering};
use super::stream::Stream;
use super::table::{Object, Row, Table};

/// Keys with their values, and streams with the offsets that they hold.
#[derive(Debug)]
pub struct Store {
    table: Table,
    pub(crate) numbering: Numbering,
    pub(crate) groups: Groups,
    counters: Counters,
    snapshot: snapshot::Progress,
    names: BTreeMap<StreamId, Box<[u8]>>,
    /// The streams that have retention.
    retained: BTreeSet<StreamId>,
    seed: u64,
    memory_bytes_max: u64,
}

#[derive(Clone, Copy, Debug, Default)]
struct Counters {
    /// How many of each have ever been made.
    streams: u64,
    groups: u64,
    /// The log's time.
    time_ms: u64,
}

fields!(Counters: streams, groups, time_ms);

/// The batch that is being applied, as far as an append needs it.
pub(crate) struct Source<'a> {
    pub time_ms: u64,
    pub checksum: u32,
    pub keep: &'a mut dyn FnMut(Appended, &Records<'_>),
}

impl Store {
    /// An empty store. The seed only keeps clients from choosing names that collide.
    pub fn new(seed: u64, memory_bytes_max: u64) -> Self {
        Self {
            table: Table::new(seed),
            numbering: Numbering::new(),
            groups: Groups::new(),
            counters: Counters::default(),
            snapshot: snapshot::Progress::default(),
            names: BTreeMap::new(),
            retained: BTreeSet::new(),
            seed,
            memory_bytes_max,
        }
    }

    pub(crate) fn time_ms(&self) -> u64 {
        self.counters.time_ms
    }

    /// Whether it is at its limit in memory.
    pub(crate) fn is_full(&self) -> bool {
        self.used_bytes() >= self.memory_bytes_max
    }

    /// What a name holds, unless that has expired.
    pub(crate) fn get(&self, name: &[u8]) -> Option<&Row> {
        let row = self.table.at(self.table.find(name)?).1;
        (!row.is_expired(self.time_ms())).then_some(row)
    }

    /// Where a name is, for a change. The place is good until the next removal.
    pub(crate) fn place_of(&mut self, name: &[u8]) -> Option<usize> {
        let place = self.table.find(name)?;
        if self.at(place).1.is_expired(self.time_ms()) {
            self.remove(place);
            return None;
        }
        Some(place)
    }

    pub(crate) fn at(&self, place: usize) -> (&[u8], &Row) {
        self.table.at(place)
    }

    /// How many places there are. Some may have expired and not yet been removed.
    pub(crate) fn places(&self) -> usize {
        self.table.len()
    }

    /// A number that differs between any two stores in which the places may differ.
    pub(crate) fn arrangement(&self) -> u64 {
        self.seed
    }

    pub(crate) fn count_deadlines(&self) -> usize {
        self.table.count_deadlines()
    }

    /// The deadlines within `times_ms`, in order.
    pub(crate) fn deadlines(&self, times_ms: Range<u64>) -> impl Iterator<Item = u64> {
        self.table.deadlines(times_ms).map(|(ms, _)| ms)
    }

    pub(crate) fn set_deadline(&mut self, place: usize, deadline_ms: Option<u64>) {
        self.table.set_deadline(place, deadline_ms);
    }

    /// Makes the name a key, whatever it was, with this deadline.
    pub(crate) fn set(
        &mut self,
        name: &[u8],
        place: Option<usize>,
        value: &[u8],
        deadline_ms: Option<u64>,
    ) {
        let Some(place) = place else {
            let place = self.table.insert(name, Object::Key(value.into()));
            return self.table.set_deadline(place, deadline_ms);
        };
        let replaced = self.table.change(place, |object| {
            if let Object::Key(old) = object
                && old.len() == value.len()
                && let Some(old) = Arc::get_mut(old)
            {
                old.copy_from_slice(value);
                return None;
            }
            Some(std::mem::replace(object, Object::Key(value.into())))
        });
        replaced.into_iter().for_each(|object| self.forget(object));
        self.table.set_deadline(place, deadline_ms);
    }

    pub(crate) fn remove(&mut self, place: usize) {
        let object = self.table.remove(place);
        self.forget(object);
    }

    /// Makes an empty stream, and returns its place and a copy of it.
    pub(crate) fn make_stream(&mut self, name: &[u8]) -> (usize, Stream) {
        let stream = Stream::new(StreamId(self.counters.streams));
        self.counters.streams += 1;
        self.names.insert(stream.id, name.into());
        let place = self.table.insert(name, Object::Stream(Box::new(stream)));
        (place, stream)
    }

    /// Changes the stream at `place`.
    pub(crate) fn change_stream<T>(
        &mut self,
        place: usize,
        change: impl FnOnce(&mut Stream, &mut Numbering) -> T,
    ) -> T {
        self.table.change(place, |object| match object {
            Object::Stream(stream) => change(stream, &mut self.numbering),
            Object::Key(_) => unreachable!("a stream command does not succeed on a key"),
        })
    }

    /// Adds at least one record. Their ids count from `first_id`, and must not run out.
    pub(crate) fn append(
        &mut self,
        place: usize,
        (records, kind): (&Records<'_>, RecordKind),
        first_id: EntryId,
        source: &mut Source<'_>,
    ) {
        let appended = self.change_stream(place, |stream, numbering| {
            numbering.jump(stream, first_id);
            stream.append(records, kind, source.time_ms, source.checksum)
        });
        (source.keep)(appended, records);
    }

    /// Drops the records before an offset that is not beyond the end.
    pub(crate) fn trim(&mut self, place: usize, before: Offset) {
        self.change_stream(place, |stream, numbering| numbering.trim(stream, before));
    }

    /// Says whether the stream had a record with this id.
    pub(crate) fn delete_record(&mut self, place: usize, id: EntryId) -> bool {
        self.change_stream(place, |stream, numbering| {
            let record = numbering.find(stream, id)?;
            numbering.delete(stream, record.offset);
            stream.deleted_id = stream.deleted_id.max(id);
            Some(())
        })
        .is_some()
    }

    /// Makes a group that is not there, and says whether the stream had room for it.
    pub(crate) fn make_group(
        &mut self,
        stream: &Stream,
        name: &[u8],
        last_id: EntryId,
        entries_read: i64,
    ) -> bool {
        self.counters.groups += 1;
        (self.groups).create(stream, name, self.counters.groups, last_id, entries_read)
    }

    fn forget(&mut self, object: Object) {
        if let Object::Stream(stream) = object {
            self.names.remove(&stream.id);
            self.retained.remove(&stream.id);
            self.numbering.forget(&stream);
            self.groups.forget(&stream);
        }
    }

    fn note_retention(&mut self, id: StreamId, retention: Retention) {
        if retention == Retention::default() {
            self.retained.remove(&id);
        } else {
            self.retained.insert(id);
        }
    }

    fn parts(&self) -> [&dyn Part; 6] {
        let ([chunks, holes], [groups, consumers, pending]) =
            (self.numbering.parts(), self.groups.parts());
        [&self.table, chunks, holes, groups, consumers, pending]
    }

    fn parts_mut(&mut self) -> [&mut dyn Part; 6] {
        let [chunks, holes] = self.numbering.parts_mut();
        let [groups, consumers, pending] = self.groups.parts_mut();
        [&mut self.table, chunks, holes, groups, consumers, pending]
    }

    #[inline]
    fn used_bytes(&self) -> u64 {
        self.parts().iter().map(|part| part.memory_bytes()).sum()
    }
}
