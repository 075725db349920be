//! What the clients asked and were told, and whether one order of events explains it all.

use std::collections::BTreeMap;
use std::sync::Arc;

use anyhow::{Result, bail, ensure};
use porcupine_rs::Operation;
use rota_wire::Retention;

use super::object::Object;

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
