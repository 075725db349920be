//! The native protocol's commands on keys and streams.

use rota_wire::Offset;
use rota_wire::protocol::{Command, Failure, Found, Outcome};

use super::{Source, Store};
use crate::state::Lookup;
use crate::state::stream::Stream;
use crate::state::table::{GROWTH_FACTOR_MAX, Object};

pub(super) fn as_stream(object: Option<&Object>) -> Result<Option<&Stream>, Failure> {
    match object {
        Some(Object::Key(_)) => Err(Failure::IsKey),
        Some(Object::Stream(stream)) => Ok(Some(stream)),
        None => Ok(None),
    }
}

fn as_key(object: Option<&Object>) -> Result<Option<&[u8]>, Failure> {
    match object {
        Some(Object::Stream(_)) => Err(Failure::IsStream),
        Some(Object::Key(value)) => Ok(Some(value)),
        None => Ok(None),
    }
}

impl Store {
    pub(super) fn write(&mut self, command: Command<'_>, source: &mut Source<'_>) -> Outcome {
        let name = command.name();
        let place = self.place_of(name);
        let object = place.map(|place| &self.at(place).1.object);
        let outcome =
            (self.decide(&command, object, source.time_ms)).unwrap_or_else(Outcome::Failed);
        let last_id = as_stream(object)
            .ok()
            .flatten()
            .map(|stream| stream.last_id);
        match (command, &outcome, place) {
            (Command::Append { kind, records, .. }, Outcome::Appended(_), _)
                if records.len() > 0 =>
            {
                let place = place.unwrap_or_else(|| self.make_stream(name).0);
                let first_id = last_id
                    .unwrap_or_default()
                    .plus(1)
                    .expect("the ids have not run out");
                self.append(place, (&records, kind), first_id, source);
            }
            (_, &Outcome::Trimmed(start), Some(place)) => self.trim(place, start),
            (Command::Retain { retention, .. }, Outcome::Stored, _) => {
                let place = place.unwrap_or_else(|| self.make_stream(name).0);
                let id = self.change_stream(place, |stream, _| {
                    stream.retention = retention;
                    stream.id
                });
                self.note_retention(id, retention);
            }
            (Command::Put { value, .. }, Outcome::Stored, _)
            | (
                Command::CompareAndSet {
                    value: Some(value), ..
                },
                Outcome::Swapped(true),
                _,
            ) => self.set(name, place, value, None),
            (_, Outcome::Deleted(true) | Outcome::Swapped(true), Some(place)) => self.remove(place),
            _ => {}
        }
        outcome
    }

    /// The outcome that a write would have after any `earlier_bytes` of commands with other names,
    /// if that is known. It lets a node reply before the slots of those are decided.
    ///
    /// Near the limit on memory, any write may change any other's outcome. So may any slot's time,
    /// for a name with a deadline.
    pub fn predict(&self, command: &Command<'_>, earlier_bytes: usize) -> Option<Outcome> {
        let row = self.get(command.name());
        let most_bytes = self.used_bytes() + GROWTH_FACTOR_MAX * earlier_bytes as u64;
        let known = most_bytes <= self.memory_bytes_max
            && row.is_none_or(|row| row.deadline_ms().is_none())
            && !matches!(
                command,
                Command::Expire { .. }
                    | Command::Refused { .. }
                    | Command::Group { .. }
                    | Command::Redis { .. }
                    | Command::Execute { .. }
                    | Command::Members { .. }
            );
        let decide = || self.decide(command, row.map(|row| &row.object), 0);
        known.then(|| decide().unwrap_or_else(Outcome::Failed))
    }

    /// What a write to `object` comes to. Applying and predicting both ask here, so they cannot disagree.
    fn decide(
        &self,
        command: &Command<'_>,
        object: Option<&Object>,
        time_ms: u64,
    ) -> Result<Outcome, Failure> {
        let name = command.name();
        let fits = |bytes: u64| {
            let more = bytes.saturating_sub(object.map_or(0, |object| object.memory_bytes(name)));
            let fits = more == 0 || self.used_bytes() + more <= self.memory_bytes_max;
            fits.then_some(()).ok_or(Failure::MemoryFull)
        };
        Ok(match *command {
            Command::Append {
                expected,
                ref records,
                ..
            } => {
                let (next, last_id) = (as_stream(object)?)
                    .map_or_else(Default::default, |stream| (stream.end, stream.last_id));
                if expected.is_some_and(|expected| expected != next) {
                    return Err(Failure::NextOffsetIs(next));
                }
                last_id
                    .plus(records.len() as u64)
                    .ok_or(Failure::IdsExhausted)?;
                fits(Object::stream_bytes(name))?;
                Outcome::Appended(next)
            }
            Command::Trim { before, .. } | Command::Expire { before, .. } => {
                let stream = as_stream(object)?.ok_or(Failure::NoStream)?;
                if before > stream.end {
                    return Err(Failure::BeyondEnd(stream.end));
                }
                Outcome::Trimmed(match *command {
                    Command::Expire { id, grounds, .. }
                        if id != stream.id || !stream.expires(grounds, time_ms) =>
                    {
                        stream.start
                    }
                    _ => self.numbering.past_hole(stream, stream.start.max(before)),
                })
            }
            Command::Retain { .. } => {
                as_stream(object)?;
                fits(Object::stream_bytes(name))?;
                Outcome::Stored
            }
            Command::Put { value, .. } => {
                as_key(object)?;
                fits(Object::key_bytes(name, value))?;
                Outcome::Stored
            }
            Command::Delete { .. } => Outcome::Deleted(as_key(object)?.is_some()),
            Command::CompareAndSet {
                expected, value, ..
            } => {
                let matches = as_key(object)? == expected;
                if let Some(value) = value.filter(|_| matches) {
                    fits(Object::key_bytes(name, value))?;
                }
                Outcome::Swapped(matches)
            }
            _ => unreachable!("{command:?} is no write to a key or a stream"),
        })
    }

    pub(super) fn read(&self, command: &Command<'_>) -> Result<Lookup<'_>, Failure> {
        let object = self.get(command.name()).map(|row| &row.object);
        match *command {
            Command::Get { .. } => {
                return Ok(as_key(object)?.map_or(Lookup::Found(Found::Nothing), Lookup::Value));
            }
            Command::Streams { from, .. } => return Ok(Lookup::Encoded(self.list_streams(from))),
            Command::Query { .. } => return Err(Failure::Unsupported),
            _ => {}
        }
        let Some(stream) = as_stream(object)? else {
            return Ok(Lookup::Found(Found::Nothing));
        };
        let view = stream.view(&self.names[&stream.id]);
        Ok(match *command {
            Command::Read { from, limit: 0, .. } => Lookup::Records(view, from..from),
            Command::Read { from, .. } if from < stream.start => {
                return Err(Failure::TrimmedTo(stream.start));
            }
            Command::Read { from, limit, .. } => {
                let nothing = from.max(stream.end)..stream.end;
                let live = self
                    .numbering
                    .live(stream, from..stream.end)
                    .next()
                    .unwrap_or(nothing);
                let to = Offset(live.start.0.saturating_add(limit.into()));
                Lookup::Records(view, live.start..to.min(live.end))
            }
            Command::Describe { .. } => Lookup::Found(Found::Stream(view.info())),
            Command::Seek { time_ms, .. } => Lookup::Seek(view, time_ms),
            Command::Groups { .. } => Lookup::Encoded(self.list_groups(stream)),
            _ => unreachable!("validation keeps writes out of queries"),
        })
    }
}
