//! The store in a snapshot: its counters, and then the items of each of its parts.
//!
//! An item's first byte says what it is: 0 and 1 are the table's, 2 is the counters, 3 and 4 are the
//! numbering's, and 5 to 7 are the groups'.

use super::{Counters, Store};
use crate::state::Items;
use crate::state::field::Field;
use crate::state::table::Object;

const COUNTERS: u8 = 2;

/// A Redis command is refused only once the limit is reached, so the last one passes it.
const OVERSHOOT_BYTES_MAX: u64 = 512 << 20;

/// How far a snapshot has got.
#[derive(Debug, Default)]
pub(super) struct Progress {
    /// As they were at its start, until they are written.
    counters: Option<Counters>,
    finished_parts: usize,
}

impl Store {
    /// Starts a snapshot of the state as it is, in place of any that is unfinished.
    pub fn start_snapshot(&mut self) {
        self.snapshot = Progress {
            counters: Some(self.counters),
            finished_parts: 0,
        };
        for part in self.parts_mut() {
            part.start_snapshot();
        }
    }

    /// Adds about `bytes` more of it, whatever has been applied since, and says whether that was
    /// the last.
    pub fn continue_snapshot(&mut self, out: &mut Items, bytes: usize) -> bool {
        let end = out.bytes().len() + bytes;
        if let Some(counters) = self.snapshot.counters.take() {
            let mut item = vec![COUNTERS];
            counters.put(&mut item);
            out.push(&[&item]);
        }
        for part in self.snapshot.finished_parts..self.parts().len() {
            if !self.parts_mut()[part].continue_snapshot(out, end) {
                return false;
            }
            self.snapshot.finished_parts += 1;
        }
        true
    }

    pub(super) fn restore_item(&mut self, item: &[u8]) -> Result<(), &'static str> {
        const UNKNOWN: &str = "an item is nothing that a store holds";
        let (&tag, mut rest) = item.split_first().ok_or(UNKNOWN)?;
        let limit_bytes =
            (self.memory_bytes_max.saturating_mul(2)).saturating_add(OVERSHOOT_BYTES_MAX);
        if self.used_bytes() > limit_bytes {
            return Err("it is over the cluster's limit on memory");
        }
        if tag == COUNTERS {
            let fits = |counters: &Counters| (counters.streams | counters.groups) < 1 << 61;
            self.counters = Counters::take(&mut rest).filter(fits).ok_or(UNKNOWN)?;
            return self
                .names
                .is_empty()
                .then_some(())
                .ok_or("its counters come late");
        }
        let Some((name, object, deadline_ms)) = Object::read(tag, rest) else {
            return (self
                .numbering
                .restore(tag, rest)
                .or_else(|| self.groups.restore(tag, rest)))
            .ok_or(UNKNOWN);
        };
        if self.table.find(name).is_some() {
            return Err("a name is there twice");
        }
        if let Object::Stream(stream) = &object {
            if stream.id.0 >= self.counters.streams
                || self.names.insert(stream.id, name.into()).is_some()
            {
                return Err("a stream's id is not its own");
            }
            self.note_retention(stream.id, stream.retention);
        }
        let place = self.table.insert(name, object);
        self.table.set_deadline(place, deadline_ms);
        Ok(())
    }
}
