//! What the clients asked and were told, and whether one order of events explains it all.

use std::collections::BTreeMap;
use std::hash::{Hash, Hasher};
use std::sync::Arc;

use anyhow::{Result, bail, ensure};
use porcupine_rs::{Model, Operation};
use rota_wire::Retention;

/// A name, a record or a value.
pub type Text = Arc<str>;

/// What a client asks of one stream or key.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Action {
    /// Appends these records.
    Append(Vec<Text>),
    /// Reads records from an offset, perhaps waiting for one.
    Read {
        /// The first offset.
        from: u64,
        /// Whether to wait.
        wait: bool,
    },
    /// Drops the records before this offset.
    Trim(u64),
    /// Sets the stream's retention. All calls on one stream must say the same.
    Retain(Retention),
    /// Sets the key.
    Put(Text),
    /// Reads the key.
    Get,
    /// Removes the key.
    Delete,
    /// Sets the key to the second value if it holds the first.
    Swap(Option<Text>, Text),
}

impl Action {
    /// Whether it goes through the log.
    pub fn is_write(&self) -> bool {
        !matches!(self, Self::Read { .. } | Self::Get)
    }
}

/// What it is told.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Reply {
    /// An append's first offset.
    Offset(u64),
    /// Records, and the offset at which the stream ends.
    Records(Vec<Text>, u64),
    /// The stream's oldest offset, after a trim or instead of a read.
    TrimmedTo(u64),
    /// A trim went beyond this, the stream's end.
    BeyondEnd(u64),
    /// A write was refused for lack of disk space.
    DiskFull,
    /// A write's session is gone, and with it the knowledge of whether an earlier try took effect.
    SessionExpired,
    /// A put is done, or the retention set.
    Stored,
    /// A key's value.
    Value(Option<Text>),
    /// Whether a delete or a swap changed the key.
    Changed(bool),
}

/// One call.
#[derive(Clone, Debug)]
pub struct Call {
    /// Who made it.
    pub client: usize,
    /// The stream or key.
    pub name: Text,
    /// What it asked.
    pub action: Action,
    /// What it was told, if anything yet.
    pub reply: Option<Reply>,
    called: i64,
    returned: i64,
}

/// Every call, in the order made.
#[derive(Debug, Default)]
pub struct History {
    calls: Vec<Call>,
    /// Counts calls and replies, which orders them more finely than the simulated clock does.
    events: i64,
    last_write: Option<usize>,
}

impl History {
    /// The calls.
    pub fn calls(&self) -> &[Call] {
        &self.calls
    }

    /// The place of the write that was answered last.
    pub fn last_write(&self) -> Option<usize> {
        self.last_write
    }

    /// Records a call, and returns its place.
    pub fn call(&mut self, client: usize, name: Text, action: Action) -> usize {
        self.events += 1;
        let (called, returned) = (self.events, i64::MAX);
        self.calls.push(Call {
            client,
            name,
            action,
            reply: None,
            called,
            returned,
        });
        self.calls.len() - 1
    }

    /// Records the reply to a call.
    pub fn reply(&mut self, call: usize, reply: Reply) {
        self.events += 1;
        if self.calls[call].action.is_write() {
            self.last_write = Some(call);
        }
        let call = &mut self.calls[call];
        (call.reply, call.returned) = (Some(reply), self.events);
    }

    /// Each stream and key is linearizable, and each client's appends are in the order made. A write
    /// with no reply may have taken effect or not.
    pub fn check(&self) -> Result<()> {
        let mut objects: BTreeMap<&Text, Vec<Operation<Object>>> = BTreeMap::new();
        let mut last_offsets = BTreeMap::new();
        for call in self
            .calls
            .iter()
            .filter(|call| call.reply.is_some() || call.action.is_write())
        {
            if let Some(Reply::Offset(offset)) = call.reply {
                let earlier = last_offsets.insert((call.client, &call.name), offset);
                ensure!(
                    earlier < Some(offset),
                    "an append overtook its client's earlier one: {call:?}"
                );
            }
            let reply = call
                .reply
                .clone()
                .filter(|reply| *reply != Reply::SessionExpired);
            objects.entry(&call.name).or_default().push(Operation {
                client_id: None,
                call_time: call.called,
                return_time: if reply.is_some() {
                    call.returned
                } else {
                    i64::MAX
                },
                op: (call.action.clone(), reply),
                metadata: None,
            });
        }
        for (name, operations) in objects {
            if !porcupine_rs::check_operations(&operations) {
                let line = |op: &Operation<Object>| {
                    format!("  {}..{} {:?}", op.call_time, op.return_time, op.op)
                };
                let lines: Vec<_> = operations.iter().map(line).collect();
                bail!("{name:?} is not linearizable:\n{}", lines.join("\n"));
            }
        }
        Ok(())
    }
}

/// A stream or a key on one machine. A key holds no more than one text.
#[derive(Clone, Debug)]
struct Object;

/// An object's state. The search copies and hashes it at every step, so both take constant time.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
struct Contents {
    texts: Arc<[Text]>,
    /// The oldest offset. Retention moves it unseen, so here it moves when a reply shows that it has.
    start: u64,
    retention: Retention,
}

impl Hash for Contents {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        (self.texts.last(), self.start).hash(hasher);
    }
}

impl Contents {
    fn with_texts(&self, texts: Arc<[Text]>) -> Self {
        Self { texts, ..*self }
    }

    /// The stream starts at `told`, which must be `start` unless retention allows more to go.
    fn starting_at(&self, start: u64, told: u64) -> (bool, Self) {
        let rest = self.texts.get(told as usize..).unwrap_or_default();
        let rest_bytes = rest.iter().map(|text| text.len() as u64 + 1).sum();
        // A history has no times, so an age limit allows anything.
        let by_size = self
            .retention
            .bytes()
            .is_some_and(|kept| kept <= rest_bytes);
        let expired = told > start && (by_size || self.retention.age().is_some());
        (
            told == start || expired,
            Self {
                start: told,
                ..self.clone()
            },
        )
    }
}

impl Model for Object {
    type State = Contents;
    type Op = (Action, Option<Reply>);
    type Metadata = ();

    fn init() -> Self::State {
        Contents::default()
    }

    fn step(state: &Self::State, (action, reply): &Self::Op) -> (bool, Self::State) {
        let (texts, end) = (&state.texts, state.texts.len() as u64);
        let is = |expected| reply.as_ref().is_none_or(|reply| *reply == expected);
        let only = |text: &Text| state.with_texts([text.clone()].into());
        match (action, reply) {
            (_, Some(Reply::DiskFull)) => (true, state.clone()),
            (Action::Append(records), _) if is(Reply::Offset(end)) => (
                true,
                state.with_texts(texts.iter().chain(records).cloned().collect()),
            ),
            (Action::Read { from, .. }, &Some(Reply::TrimmedTo(told))) if *from < told => {
                state.starting_at(state.start, told)
            }
            (Action::Read { from, .. }, Some(Reply::Records(records, told_end))) => {
                let rest = texts.get(*from as usize..).unwrap_or_default();
                // An answer may stop early, but not before its first record.
                let fits = rest.starts_with(records) && records.is_empty() == rest.is_empty();
                (
                    fits && *told_end == end && *from >= state.start,
                    state.clone(),
                )
            }
            (&Action::Trim(before), _) if before > end => {
                (is(Reply::BeyondEnd(end)), state.clone())
            }
            (&Action::Trim(before), None) => {
                state.starting_at(state.start.max(before), state.start.max(before))
            }
            (&Action::Trim(before), &Some(Reply::TrimmedTo(told))) => {
                state.starting_at(state.start.max(before), told)
            }
            (Action::Append(_) | Action::Read { .. } | Action::Trim(_), _) => {
                (false, state.clone())
            }
            (&Action::Retain(retention), _) => (
                is(Reply::Stored),
                Contents {
                    retention,
                    ..state.clone()
                },
            ),
            (Action::Put(value), _) => (is(Reply::Stored), only(value)),
            (Action::Get, _) => (is(Reply::Value(texts.first().cloned())), state.clone()),
            (Action::Delete, _) => (is(Reply::Changed(end > 0)), Contents::default()),
            (Action::Swap(old, new), _) if old.as_ref() == texts.first() => {
                (is(Reply::Changed(true)), only(new))
            }
            (Action::Swap(..), _) => (is(Reply::Changed(false)), state.clone()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn one_after_another(steps: Vec<(Action, Reply)>) -> Result<()> {
        let mut history = History::default();
        for (action, reply) in steps {
            let call = history.call(0, "x".into(), action);
            history.reply(call, reply);
        }
        history.check()
    }

    #[test]
    fn a_stale_read_is_caught() {
        let put = |value: &str| (Action::Put(value.into()), Reply::Stored);
        let get = |value: &str| (Action::Get, Reply::Value(Some(value.into())));
        one_after_another(vec![put("1"), put("2"), get("2")]).unwrap();
        assert!(one_after_another(vec![put("1"), put("2"), get("1")]).is_err());
    }

    #[test]
    fn a_lost_or_repeated_record_is_caught() {
        let history = |read: &[&str]| {
            let records = read.iter().map(|&record| record.into()).collect();
            one_after_another(vec![
                (Action::Append(vec!["a".into()]), Reply::Offset(0)),
                (
                    Action::Read {
                        from: 0,
                        wait: false,
                    },
                    Reply::Records(records, read.len() as u64),
                ),
            ])
        };
        history(&["a"]).unwrap();
        assert!(history(&[]).is_err());
        assert!(history(&["a", "a"]).is_err());
    }

    #[test]
    fn a_record_that_goes_too_soon_or_comes_back_is_caught() {
        let history = |first: (Action, Reply), reply| {
            let append = (
                Action::Append(vec!["a".into(), "b".into()]),
                Reply::Offset(0),
            );
            one_after_another(vec![
                append,
                first,
                (
                    Action::Read {
                        from: 0,
                        wait: false,
                    },
                    reply,
                ),
            ])
        };
        let (trim, retain) = (
            || (Action::Trim(1), Reply::TrimmedTo(1)),
            |bytes| {
                (
                    Action::Retain(Retention::default().with_bytes(bytes)),
                    Reply::Stored,
                )
            },
        );
        history(trim(), Reply::TrimmedTo(1)).unwrap();
        history(retain(2), Reply::TrimmedTo(1)).unwrap();
        assert!(history(retain(3), Reply::TrimmedTo(1)).is_err());
        assert!(history(trim(), Reply::TrimmedTo(2)).is_err());
        assert!(history(trim(), Reply::Records(vec!["a".into()], 2)).is_err());
    }

    #[test]
    fn pipelined_appends_out_of_order_are_caught() {
        let mut history = History::default();
        let calls =
            ["a", "b"].map(|text| history.call(0, "s".into(), Action::Append(vec![text.into()])));
        history.reply(calls[0], Reply::Offset(1));
        history.reply(calls[1], Reply::Offset(0));
        assert!(history.check().is_err());
    }
}
