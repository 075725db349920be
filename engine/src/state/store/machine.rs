//! The store as a shard sees it.

use std::error::Error;

use rota_wire::protocol::{
    Appended, Batch, Command, Failure, Found, Outcome, Records, StreamId, encode_head,
};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::native::as_stream;
use super::{Source, Store};
use crate::redis::{self, Audience, Replies};
use crate::state::table::WARMED_NAMES;
use crate::state::{
    Answer, Applied, Blank, Lookup, Query, Snapshot, StateMachine, StreamView, Writes,
};

const LISTED_STREAMS_MAX: usize = 1000;

/// How many expired names one slot removes. The rest count as absent until their turn.
const SLOT_EXPIRIES_MAX: usize = 4096;

impl Store {
    /// Applies a batch of writes. See [`Writes`] for `keep` and `replies`.
    pub fn apply_batch(
        &mut self,
        time_ms: u64,
        batch: &Batch,
        keep: &mut dyn FnMut(Appended, &Records<'_>),
        replies: &mut [Replies],
    ) -> Vec<Outcome> {
        let checksum = batch.blob().checksum();
        let source = &mut Source {
            time_ms,
            checksum,
            keep,
        };
        let (mut audience, mut scratch) = (Audience::new(replies), Vec::new());
        let mut outcomes = Vec::with_capacity(batch.commands().len());
        let mut names = batch.names();
        for (place, command) in batch.commands().enumerate() {
            self.look_ahead(place, &mut names);
            match command {
                Command::Refused { count, .. } => {
                    for _ in 0..count {
                        audience.next().end_piece();
                        outcomes.push(Outcome::Failed(Failure::DiskFull));
                    }
                }
                Command::Redis { words, .. } => {
                    redis::apply(self, source, words, &mut scratch, audience.next());
                    outcomes.push(Outcome::Stored);
                }
                Command::Group {
                    stream,
                    group,
                    consumer,
                    action,
                } => {
                    let outcome = self.write_group([stream, group, consumer], action);
                    outcomes.push(outcome.unwrap_or_else(Outcome::Failed));
                }
                Command::Execute { .. } => outcomes.push(Outcome::Failed(Failure::Unsupported)),
                command => outcomes.push(self.write(command, source)),
            }
        }
        outcomes
    }

    /// Call it before each command of a batch, with its `place` from 0 and the batch's names. It only saves time.
    #[inline]
    pub(crate) fn look_ahead<'a>(
        &self,
        place: usize,
        names: &mut impl ExactSizeIterator<Item = &'a [u8]>,
    ) {
        if place.is_multiple_of(WARMED_NAMES) {
            self.table.warm(names.take(WARMED_NAMES));
        }
    }

    /// Carries out a read command.
    pub fn look_up(&self, command: &Command<'_>) -> Lookup<'_> {
        (self.read(command)).unwrap_or_else(|failure| Lookup::Found(Found::Failed(failure)))
    }

    pub(crate) fn stream_from(&self, id: StreamId, retained: bool) -> Option<StreamView<'_>> {
        let id = if retained {
            *self.retained.range(id..).next()?
        } else {
            id
        };
        let (_, name) = self.names.range(id..).next()?;
        let (_, row) = self.at(self.table.find(name)?);
        Some(as_stream(Some(&row.object)).ok()??.view(name))
    }

    pub(crate) fn is_removed(&self, id: StreamId) -> bool {
        id.0 < self.counters.streams && !self.names.contains_key(&id)
    }

    /// Makes empty stores.
    pub fn blank(seed: u64, memory_bytes_max: u64) -> Blank {
        std::rc::Rc::new(move || Box::new(Self::new(seed, memory_bytes_max)))
    }

    /// A store with the same limit, and nothing in it.
    pub fn empty(&self) -> Self {
        Self::new(self.seed, self.memory_bytes_max)
    }

    /// Some of the streams from an id on, encoded.
    pub(super) fn list_streams(&self, from: StreamId) -> bytes::Bytes {
        let next = |view: &StreamView<'_>| self.stream_from(StreamId(view.id.0 + 1), false);
        let streams =
            std::iter::successors(self.stream_from(from, false), next).take(LISTED_STREAMS_MAX);
        encode_head(&Vec::from_iter(
            streams.map(|view| (view.id, view.name.to_vec(), view.info())),
        ))
    }
}

impl StateMachine for Store {
    fn apply(&mut self, writes: Writes<'_>) -> Applied {
        Applied(self.apply_batch(writes.time_ms, writes.batch, writes.keep, writes.replies))
    }

    fn query(&self, query: Query<'_>) -> Answer<'_> {
        Answer(self.look_up(query.0))
    }

    fn snapshot(&mut self, out: &mut Snapshot) {
        if out.is_start() {
            self.start_snapshot();
        }
        if !self.continue_snapshot(&mut out.items, out.wanted_bytes) {
            out.continue_later();
        }
    }

    /// Any slot's time may pass a deadline.
    fn conflicts_by_key(&self) -> bool {
        self.count_deadlines() == 0
    }

    fn advance(&mut self, time_ms: u64) {
        self.counters.time_ms = self.counters.time_ms.max(time_ms);
        for _ in 0..SLOT_EXPIRIES_MAX {
            let due = self.table.deadlines(0..self.time_ms()).next();
            match due.and_then(|(_, name)| self.table.find(name)) {
                Some(place) => self.remove(place),
                None => break,
            }
        }
    }

    fn built_in(&self) -> Option<&Store> {
        Some(self)
    }

    fn hash(&self) -> u64 {
        let parts = self
            .parts()
            .iter()
            .fold(0_u64, |sum, part| sum.wrapping_add(part.hash()));
        let made = u128::from(self.counters.streams) << 64 | u128::from(self.counters.groups);
        xxh3_64_with_seed(&made.to_le_bytes(), parts)
    }

    fn memory_bytes(&self) -> u64 {
        self.used_bytes()
    }

    fn restore(&mut self, item: &[u8]) -> Result<(), Box<dyn Error + Send + Sync>> {
        Ok(self.restore_item(item)?)
    }
}
