//! The built-in state: streams and keys, in one namespace.

use std::collections::HashMap;

use foldhash::fast::FixedState;
use rota_wire::Offset;
use rota_wire::protocol::{Batch, Command, Failure, Found, Outcome};

use super::stream::Stream;
use super::{Lookup, Position, StateMachine};

#[derive(Debug)]
enum Item {
    Key(Vec<u8>),
    Stream(Box<Stream>),
}

/// Keys with their values, and streams with the places of their records in the log.
#[derive(Debug)]
pub struct Store {
    items: HashMap<Box<[u8]>, Item, FixedState>,
}

impl Store {
    /// An empty store. The seed only keeps clients from choosing names that collide.
    pub fn new(seed: u64) -> Self {
        Self {
            items: HashMap::with_hasher(FixedState::with_seed(seed)),
        }
    }

    fn stream(&self, name: &[u8]) -> Result<Option<&Stream>, Failure> {
        match self.items.get(name) {
            Some(Item::Key(_)) => Err(Failure::IsKey),
            Some(Item::Stream(stream)) => Ok(Some(stream)),
            None => Ok(None),
        }
    }

    fn key(&self, name: &[u8]) -> Result<Option<&[u8]>, Failure> {
        match self.items.get(name) {
            Some(Item::Stream(_)) => Err(Failure::IsStream),
            Some(Item::Key(value)) => Ok(Some(value)),
            None => Ok(None),
        }
    }

    /// What a write comes to. Applying and predicting both ask here, so they cannot disagree.
    fn decide(&self, command: &Command<'_>) -> Result<Outcome, Failure> {
        Ok(match *command {
            Command::Append {
                stream, expected, ..
            } => {
                let next = self.stream(stream)?.map_or(Offset(0), Stream::end);
                if expected.is_some_and(|expected| expected != next) {
                    return Err(Failure::NextOffsetIs(next));
                }
                Outcome::Appended(next)
            }
            Command::Put { key, .. } => self.key(key).map(|_| Outcome::Stored)?,
            Command::Delete { key } => Outcome::Deleted(self.key(key)?.is_some()),
            Command::CompareAndSet { key, expected, .. } => {
                Outcome::Swapped(self.key(key)? == expected)
            }
            Command::Get { .. } | Command::Read { .. } | Command::Seek { .. } => {
                unreachable!("validation keeps reads out of the log")
            }
        })
    }

    fn append(&mut self, name: &[u8], add: impl FnOnce(&mut Stream)) {
        if let Some(Item::Stream(stream)) = self.items.get_mut(name) {
            return add(stream);
        }
        let mut stream = Box::<Stream>::default();
        add(&mut stream);
        self.items.insert(name.into(), Item::Stream(stream));
    }

    fn set(&mut self, key: &[u8], value: Option<&[u8]>) {
        match (self.items.get_mut(key), value) {
            (Some(Item::Key(old)), Some(value)) if old.len() == value.len() => {
                old.copy_from_slice(value)
            }
            (Some(old), Some(value)) => *old = Item::Key(value.to_vec()),
            (None, Some(value)) => drop(self.items.insert(key.into(), Item::Key(value.to_vec()))),
            (_, None) => drop(self.items.remove(key)),
        }
    }

    fn with_stream<'a>(&self, name: &[u8], read: impl FnOnce(&Stream) -> Lookup<'a>) -> Lookup<'a> {
        match self.stream(name) {
            Ok(Some(stream)) => read(stream),
            Ok(None) => Lookup::Found(Found::Nothing),
            Err(failure) => Lookup::Found(Found::Failed(failure)),
        }
    }
}

impl StateMachine for Store {
    fn apply(&mut self, position: Position, time_ms: u64, batch: &Batch) -> Vec<Outcome> {
        let apply = |(place, command): (usize, Command<'_>)| {
            let outcome = self.decide(&command).unwrap_or_else(Outcome::Failed);
            match (command, outcome) {
                (
                    Command::Append {
                        stream, records, ..
                    },
                    Outcome::Appended(_),
                ) if records.len() > 0 => {
                    let count = records.len() as u32;
                    self.append(stream, |stream| {
                        stream.append(position, place as u16, time_ms, count)
                    });
                }
                (Command::Put { key, value }, Outcome::Stored) => self.set(key, Some(value)),
                (Command::Delete { key }, Outcome::Deleted(true)) => self.set(key, None),
                (Command::CompareAndSet { key, value, .. }, Outcome::Swapped(true)) => {
                    self.set(key, value)
                }
                _ => {}
            }
            outcome
        };
        batch.commands().enumerate().map(apply).collect()
    }

    fn predict(&self, command: &Command<'_>) -> Option<Outcome> {
        Some(self.decide(command).unwrap_or_else(Outcome::Failed))
    }

    fn query(&self, command: &Command<'_>) -> Lookup<'_> {
        match *command {
            Command::Get { key } => match self.key(key) {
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
                let (first, runs) = stream.runs(from, limit);
                Lookup::Records {
                    first,
                    runs,
                    end: stream.end(),
                }
            }),
            Command::Seek { stream, time_ms } => self.with_stream(stream, |stream| {
                Lookup::Found(Found::Offset(stream.seek(time_ms)))
            }),
            Command::Append { .. }
            | Command::Put { .. }
            | Command::Delete { .. }
            | Command::CompareAndSet { .. } => {
                unreachable!("validation keeps writes out of queries")
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use rota_wire::protocol::{BatchBuilder, Origin, RecordKind, Round, SessionId, Slot};

    use super::*;
    use crate::state::RecordRun;

    type Write<'a> = Command<'a, Vec<&'a str>>;

    fn at(round: u64) -> Position {
        Position {
            slot: Slot {
                round: Round(round),
                ..Slot::default()
            },
            batch: 0,
        }
    }

    fn apply(store: &mut Store, round: u64, commands: Vec<Write<'_>>) -> Vec<Outcome> {
        let mut builder = BatchBuilder::default();
        commands
            .into_iter()
            .for_each(|command| builder.push_with(command));
        let origin = Origin::Session {
            session: SessionId(1),
            sequence: 0,
            answered: 0,
        };
        store.apply(at(round), round * 10, &builder.finish(origin))
    }

    fn append(expected: Option<u64>, count: usize) -> Write<'static> {
        let (kind, expected) = (RecordKind::Bytes, expected.map(Offset));
        Command::Append {
            stream: b"s",
            kind,
            expected,
            records: vec!["r"; count],
        }
    }

    fn read(store: &Store, from: u64, limit: u32) -> Lookup<'_> {
        store.query(&Command::Read {
            stream: b"s",
            from: Offset(from),
            limit,
            wait: false,
        })
    }

    #[test]
    fn offsets_are_dense_and_lead_back_to_the_log() {
        let mut store = Store::new(0);
        apply(&mut store, 1, vec![append(None, 3)]);
        assert_eq!(
            apply(&mut store, 2, vec![append(Some(2), 1), append(Some(3), 4)]),
            [
                Outcome::Failed(Failure::NextOffsetIs(Offset(3))),
                Outcome::Appended(Offset(3))
            ]
        );
        let runs = vec![
            RecordRun {
                position: at(1),
                command: 0,
                skipped: 2,
                count: 1,
            },
            RecordRun {
                position: at(2),
                command: 1,
                skipped: 0,
                count: 2,
            },
        ];
        assert_eq!(
            read(&store, 2, 3),
            Lookup::Records {
                first: Offset(2),
                runs,
                end: Offset(7)
            }
        );
        let beyond = Lookup::Records {
            first: Offset(9),
            runs: vec![],
            end: Offset(7),
        };
        assert_eq!(read(&store, 9, 3), beyond);
        for (time_ms, offset) in [(0, 0), (10, 0), (11, 3), (21, 7)] {
            let found = store.query(&Command::Seek {
                stream: b"s",
                time_ms,
            });
            assert_eq!(found, Lookup::Found(Found::Offset(Offset(offset))));
        }
    }

    #[test]
    fn an_append_that_adds_nothing_makes_no_stream() {
        let mut store = Store::new(0);
        apply(&mut store, 1, vec![append(Some(1), 1), append(None, 0)]);
        assert_eq!(read(&store, 0, 1), Lookup::Found(Found::Nothing));
    }

    #[test]
    fn no_key_command_harms_a_stream() {
        let mut store = Store::new(0);
        apply(&mut store, 1, vec![append(None, 1)]);
        let commands = vec![
            Command::Put {
                key: b"s",
                value: b"v",
            },
            Command::Delete { key: b"s" },
            Command::CompareAndSet {
                key: b"s",
                expected: None,
                value: None,
            },
        ];
        assert_eq!(
            apply(&mut store, 2, commands),
            [Outcome::Failed(Failure::IsStream); 3]
        );
        assert_eq!(
            apply(&mut store, 3, vec![append(None, 1)]),
            [Outcome::Appended(Offset(1))]
        );
    }

    #[test]
    fn compare_and_set_tells_an_empty_value_from_none() {
        let mut store = Store::new(0);
        let swap = |expected, value| Command::CompareAndSet {
            key: b"k",
            expected,
            value,
        };
        let (empty, one) = (Some(&b""[..]), Some(&b"1"[..]));
        let commands = vec![
            swap(empty, one),
            swap(None, empty),
            swap(None, one),
            swap(empty, None),
        ];
        assert_eq!(
            apply(&mut store, 1, commands),
            [false, true, false, true].map(Outcome::Swapped)
        );
        assert_eq!(
            store.query(&Command::Get { key: b"k" }),
            Lookup::Found(Found::Nothing)
        );
    }
}
