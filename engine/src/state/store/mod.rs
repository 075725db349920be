//! The built-in state: streams and keys, in one namespace.

#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};

use rota_wire::protocol::{Appended, Batch, Command, Failure, Found, Outcome, Records, StreamId};
use rota_wire::{Offset, Retention, StreamInfo};

use super::stream::Stream;
use super::table::{GROWTH_FACTOR_MAX, Item, Table};
use super::{Items, Lookup, Position, StateMachine, StreamView};

/// Keys with their values, and streams with the offsets that they hold.
#[derive(Debug)]
pub struct Store {
    table: Table,
    names: BTreeMap<StreamId, Box<[u8]>>,
    /// The streams that have retention.
    retained: BTreeSet<StreamId>,
    seed: u64,
    memory_bytes_max: u64,
}

fn as_stream(item: Option<&Item>) -> Result<Option<&Stream>, Failure> {
    match item {
        Some(Item::Key(_)) => Err(Failure::IsKey),
        Some(Item::Stream(stream)) => Ok(Some(stream)),
        None => Ok(None),
    }
}

fn as_key(item: Option<&Item>) -> Result<Option<&[u8]>, Failure> {
    match item {
        Some(Item::Stream(_)) => Err(Failure::IsStream),
        Some(Item::Key(value)) => Ok(Some(value)),
        None => Ok(None),
    }
}

impl Store {
    /// An empty store. The seed only keeps clients from choosing names that collide.
    pub fn new(seed: u64, memory_bytes_max: u64) -> Self {
        Self {
            table: Table::new(seed),
            names: BTreeMap::new(),
            retained: BTreeSet::new(),
            seed,
            memory_bytes_max,
        }
    }

    fn get(&self, name: &[u8]) -> Option<&Item> {
        self.table.find(name).map(|(_, item)| item)
    }

    /// What a write to `item` comes to. Applying and predicting both ask here, so they cannot disagree.
    fn decide(
        &self,
        command: &Command<'_>,
        item: Option<&Item>,
        time_ms: u64,
    ) -> Result<Outcome, Failure> {
        let name = command.name();
        let fits = |bytes: u64| {
            let others = self.table.memory_bytes() - item.map_or(0, |item| item.memory_bytes(name));
            (others + bytes <= self.memory_bytes_max)
                .then_some(())
                .ok_or(Failure::MemoryFull)
        };
        Ok(match *command {
            Command::Append { expected, .. } => {
                let next = as_stream(item)?.map_or(Offset(0), |stream| stream.end);
                if expected.is_some_and(|expected| expected != next) {
                    return Err(Failure::NextOffsetIs(next));
                }
                fits(Item::stream_bytes(name))?;
                Outcome::Appended(next)
            }
            Command::Trim { before, .. } | Command::Expire { before, .. } => {
                let stream = as_stream(item)?.ok_or(Failure::NoStream)?;
                if before > stream.end {
                    return Err(Failure::BeyondEnd(stream.end));
                }
                Outcome::Trimmed(match *command {
                    Command::Expire { grounds, .. } if !stream.expires(grounds, time_ms) => {
                        stream.start
                    }
                    _ => stream.start.max(before),
                })
            }
            Command::Retain { .. } => {
                as_stream(item)?;
                fits(Item::stream_bytes(name))?;
                Outcome::Stored
            }
            Command::Put { value, .. } => {
                as_key(item)?;
                fits(Item::key_bytes(name, value))?;
                Outcome::Stored
            }
            Command::Delete { .. } => Outcome::Deleted(as_key(item)?.is_some()),
            Command::CompareAndSet {
                expected, value, ..
            } => {
                let matches = as_key(item)? == expected;
                if let Some(value) = value.filter(|_| matches) {
                    fits(Item::key_bytes(name, value))?;
                }
                Outcome::Swapped(matches)
            }
            Command::Refused { .. } => return Err(Failure::DiskFull),
            Command::Get { .. }
            | Command::Read { .. }
            | Command::Describe { .. }
            | Command::Seek { .. } => {
                unreachable!("validation keeps reads out of the log")
            }
        })
    }

    /// Changes the stream at `place`, or a new one.
    fn change_stream<T>(
        &mut self,
        name: &[u8],
        place: Option<usize>,
        change: impl FnOnce(&mut Stream) -> T,
    ) -> T {
        let place = place.unwrap_or_else(|| {
            let last = self.names.last_key_value();
            let id = StreamId(last.map_or(0, |(id, _)| id.0 + 1));
            self.names.insert(id, name.into());
            self.table
                .insert(name, Item::Stream(Box::new(Stream::new(id))))
        });
        self.table.change(place, |item| match item {
            Item::Stream(stream) => change(stream),
            Item::Key(_) => unreachable!("a stream command does not succeed on a key"),
        })
    }

    fn note_retention(&mut self, id: StreamId, retention: Retention) {
        if retention == Retention::default() {
            self.retained.remove(&id);
        } else {
            self.retained.insert(id);
        }
    }

    fn set(&mut self, key: &[u8], place: Option<usize>, value: Option<&[u8]>) {
        match (place, value) {
            (Some(place), Some(value)) => self.table.change(place, |item| match item {
                Item::Key(old) if old.len() == value.len() => old.copy_from_slice(value),
                _ => *item = Item::Key(value.into()),
            }),
            (None, Some(value)) => drop(self.table.insert(key, Item::Key(value.into()))),
            (Some(place), None) => self.table.remove(place),
            (None, None) => {}
        }
    }

    fn with_stream<'a>(
        &'a self,
        name: &[u8],
        read: impl FnOnce(StreamView<'a>) -> Lookup<'a>,
    ) -> Lookup<'a> {
        match as_stream(self.get(name)) {
            Ok(Some(stream)) => read(stream.view(&self.names[&stream.id])),
            Ok(None) => Lookup::Found(Found::Nothing),
            Err(failure) => Lookup::Found(Found::Failed(failure)),
        }
    }
}

impl StateMachine for Store {
    fn apply(
        &mut self,
        _: Position,
        time_ms: u64,
        batch: &Batch,
        keep: &mut dyn FnMut(Appended, &Records<'_>),
    ) -> Vec<Outcome> {
        let checksum = batch.blob().checksum();
        let mut outcomes = Vec::with_capacity(batch.commands().len());
        for command in batch.commands() {
            let name = command.name();
            let (place, item) = self.table.find(name).unzip();
            let outcome = (self.decide(&command, item, time_ms)).unwrap_or_else(Outcome::Failed);
            match (command, outcome) {
                (Command::Append { kind, records, .. }, Outcome::Appended(_))
                    if records.len() > 0 =>
                {
                    let append =
                        |stream: &mut Stream| stream.append(&records, kind, time_ms, checksum);
                    keep(self.change_stream(name, place, append), &records);
                }
                (_, Outcome::Trimmed(start)) => {
                    self.change_stream(name, place, |stream| stream.start = start);
                }
                (Command::Retain { retention, .. }, Outcome::Stored) => {
                    let id = self.change_stream(name, place, |stream| {
                        stream.retention = retention;
                        stream.id
                    });
                    self.note_retention(id, retention);
                }
                (Command::Put { value, .. }, Outcome::Stored) => self.set(name, place, Some(value)),
                (Command::Delete { .. }, Outcome::Deleted(true)) => self.set(name, place, None),
                (Command::CompareAndSet { value, .. }, Outcome::Swapped(true)) => {
                    self.set(name, place, value);
                }
                (Command::Refused { count, .. }, _) => {
                    outcomes.extend(std::iter::repeat_n(outcome, count.into()));
                    continue;
                }
                _ => {}
            }
            outcomes.push(outcome);
        }
        outcomes
    }

    /// Near the limit on memory, any write may change any other's outcome.
    fn predict(&self, command: &Command<'_>, earlier_bytes: usize) -> Option<Outcome> {
        let most_bytes = self.table.memory_bytes() + GROWTH_FACTOR_MAX * earlier_bytes as u64;
        let known = most_bytes <= self.memory_bytes_max
            && !matches!(command, Command::Expire { .. } | Command::Refused { .. });
        let decide = || self.decide(command, self.get(command.name()), 0);
        known.then(|| decide().unwrap_or_else(Outcome::Failed))
    }

    fn query(&self, command: &Command<'_>) -> Lookup<'_> {
        match *command {
            Command::Get { key } => match as_key(self.get(key)) {
                Ok(Some(value)) => Lookup::Value(value),
                Ok(None) => Lookup::Found(Found::Nothing),
                Err(failure) => Lookup::Found(Found::Failed(failure)),
            },
            Command::Read {
                stream,
                from,
                limit,
                ..
            } => self.with_stream(stream, |stream| {
                if from < stream.start && limit > 0 {
                    return Lookup::Found(Found::Failed(Failure::TrimmedTo(stream.start)));
                }
                let to = Offset(from.0.saturating_add(limit.into()));
                Lookup::Records(stream, from..to.min(stream.end))
            }),
            Command::Describe { stream } => self.with_stream(stream, |stream| {
                let mut info = StreamInfo::default();
                (info.start, info.end, info.retention) =
                    (stream.start, stream.end, stream.retention);
                Lookup::Found(Found::Stream(info))
            }),
            Command::Seek { stream, time_ms } => {
                self.with_stream(stream, |stream| Lookup::Seek(stream, time_ms))
            }
            _ => unreachable!("validation keeps writes out of queries"),
        }
    }

    fn stream_from(&self, id: StreamId, retained: bool) -> Option<StreamView<'_>> {
        let id = if retained {
            *self.retained.range(id..).next()?
        } else {
            id
        };
        let (_, name) = self.names.range(id..).next()?;
        Some(as_stream(self.get(name)).ok()??.view(name))
    }

    fn hash(&self) -> u64 {
        self.table.hash()
    }

    fn memory_bytes(&self) -> u64 {
        self.table.memory_bytes()
    }

    fn start_snapshot(&mut self) {
        self.table.start_snapshot();
    }

    fn continue_snapshot(&mut self, out: &mut Items, bytes: usize) -> bool {
        self.table.continue_snapshot(out, bytes)
    }

    fn empty(&self) -> Box<dyn StateMachine> {
        Box::new(Self::new(self.seed, self.memory_bytes_max))
    }

    fn restore(&mut self, item: &[u8]) -> Result<(), &'static str> {
        let (name, item) = Item::read(item).ok_or("an item is neither a key nor a stream")?;
        if self.table.find(name).is_some() {
            return Err("a name is there twice");
        }
        if self.table.memory_bytes() + item.memory_bytes(name) > self.memory_bytes_max {
            return Err("it is over the cluster's limit on memory");
        }
        if let Item::Stream(stream) = &item {
            if self.names.insert(stream.id, name.into()).is_some() {
                return Err("two streams have one id");
            }
            self.note_retention(stream.id, stream.retention);
        }
        self.table.insert(name, item);
        Ok(())
    }
}
