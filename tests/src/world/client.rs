//! The least that a client must do: one session, a batch for each call, and resending on failover.

use std::collections::{BTreeMap, VecDeque};

use anyhow::{Result, bail};
use rota_engine::shard::ClientId;
use rota_wire::protocol::{
    Answer, Batch, BatchBuilder, Command, Failure, Found, Origin, Outcome, RecordKind, Response,
    SessionId, Verdict, WriteId,
};
use rota_wire::{NodeId, Offset};

use super::history::{Action, Call, History, Reply, Text};

/// A simulated client. It knows its calls by their places in the history.
#[derive(Debug)]
pub struct Client {
    /// Its node and its connection.
    pub connection: Option<(NodeId, ClientId)>,
    nonce: u64,
    session: Option<SessionId>,
    next_sequence: u64,
    /// Writes that wait for the session.
    early: VecDeque<usize>,
    writes: BTreeMap<u64, (usize, Batch)>,
    queries: BTreeMap<usize, Batch>,
}

impl Client {
    pub(super) fn new(nonce: u64) -> Self {
        let (early, writes, queries) = Default::default();
        Self {
            connection: None,
            nonce,
            session: None,
            next_sequence: 0,
            early,
            writes,
            queries,
        }
    }

    /// How many of its calls have no reply.
    pub fn outstanding(&self) -> usize {
        self.early.len() + self.writes.len() + self.queries.len()
    }

    /// What a new connection must be sent.
    pub(super) fn unanswered(&self) -> Vec<Batch> {
        let nonce = self.nonce;
        let open = self
            .session
            .is_none()
            .then(|| BatchBuilder::default().finish(Origin::Open { nonce }));
        let writes = self.writes.values().map(|(_, batch)| batch);
        open.into_iter()
            .chain(writes.chain(self.queries.values()).cloned())
            .collect()
    }

    /// The batch to send for a new call, unless it must wait for the session.
    pub(super) fn start(&mut self, place: usize, call: &Call) -> Option<Batch> {
        if !call.action.is_write() {
            let batch = encode(call, Origin::Query { id: place as u64 });
            self.queries.insert(place, batch.clone());
            return Some(batch);
        }
        let Some(session) = self.session else {
            self.early.push_back(place);
            return None;
        };
        let sequence = self.next_sequence;
        let answered = self.writes.keys().next().copied().unwrap_or(sequence);
        let batch = encode(
            call,
            Origin::Session {
                session,
                sequence,
                answered,
            },
        );
        self.next_sequence += 1;
        self.writes.insert(sequence, (place, batch.clone()));
        Some(batch)
    }

    /// Takes a response, and returns what to send because of it.
    pub(super) fn receive(
        &mut self,
        response: Response,
        history: &mut History,
    ) -> Result<Vec<Batch>> {
        match response {
            Response::Written(_, Verdict::Opened(session)) => {
                self.session.get_or_insert(session);
                let early = std::mem::take(&mut self.early).into_iter();
                return Ok(early
                    .filter_map(|place| self.start(place, &history.calls()[place]))
                    .collect());
            }
            Response::Written(WriteId::Session(_, sequence), _)
                if !self.writes.contains_key(&sequence) => {}
            Response::Written(WriteId::Session(_, sequence), Verdict::Applied(outcomes)) => {
                let reply = match outcomes[..] {
                    [Outcome::Appended(offset)] => Reply::Offset(offset.0),
                    [Outcome::Stored] => Reply::Stored,
                    [Outcome::Deleted(changed) | Outcome::Swapped(changed)] => {
                        Reply::Changed(changed)
                    }
                    [Outcome::Trimmed(start)] => Reply::TrimmedTo(start.0),
                    [Outcome::Failed(Failure::BeyondEnd(end))] => Reply::BeyondEnd(end.0),
                    [Outcome::Failed(Failure::NoStream)] => {
                        match history.calls()[self.writes[&sequence].0].action {
                            Action::Trim(0) => Reply::TrimmedTo(0),
                            _ => Reply::BeyondEnd(0),
                        }
                    }
                    [Outcome::Failed(Failure::DiskFull)] => Reply::DiskFull,
                    _ => bail!("a write ended in {outcomes:?}"),
                };
                if let Some((place, _)) = self.writes.remove(&sequence) {
                    history.reply(place, reply);
                }
            }
            Response::Written(WriteId::Session(_, sequence), Verdict::OutOfOrder { expected }) => {
                let lost = self.writes.range(expected.min(sequence)..=sequence);
                return Ok(lost.map(|(_, (_, batch))| batch.clone()).collect());
            }
            Response::Written(WriteId::Session(_, sequence), Verdict::SessionExpired) => {
                if let Some((place, _)) = self.writes.remove(&sequence) {
                    history.reply(place, Reply::SessionExpired);
                }
            }
            Response::Working => {}
            Response::Busy(_) => self.connection = None,
            Response::Answer(answer) => {
                let place = answer.id as usize;
                if self.queries.remove(&place).is_some() {
                    history.reply(place, decode(&history.calls()[place].action, &answer)?);
                }
            }

            unexpected => bail!("a client got {unexpected:?}"),
        }
        Ok(Vec::new())
    }
}

fn encode(call: &Call, origin: Origin) -> Batch {
    let name = call.name.as_bytes();
    let mut builder = BatchBuilder::default();
    builder.push_with(match &call.action {
        Action::Append(records) => Command::Append {
            stream: name,
            kind: RecordKind::Bytes,
            expected: None,
            records: records.iter().map(|record| record.as_bytes()),
        },
        &Action::Read { from, wait } => Command::Read {
            stream: name,
            from: Offset(from),
            limit: u32::MAX,
            wait,
        },
        &Action::Trim(before) => Command::Trim {
            stream: name,
            before: Offset(before),
        },
        &Action::Retain(retention) => Command::Retain {
            stream: name,
            retention,
        },
        Action::Put(value) => Command::Put {
            key: name,
            value: value.as_bytes(),
        },
        Action::Get => Command::Get { key: name },
        Action::Delete => Command::Delete { key: name },
        Action::Swap(old, new) => Command::CompareAndSet {
            key: name,
            expected: old.as_deref().map(str::as_bytes),
            value: Some(new.as_bytes()),
        },
    });
    builder.finish(origin)
}

fn decode(action: &Action, answer: &Answer) -> Result<Reply> {
    let starts = std::iter::once(&0).chain(&answer.ends);
    let item = |(&start, &end): (&u32, &u32)| {
        Text::from(String::from_utf8_lossy(
            &answer.bytes.bytes()[start as usize..end as usize],
        ))
    };
    let mut items = starts.zip(&answer.ends).map(item);
    Ok(match (action, &answer.found[..]) {
        (Action::Get, [Found::Value | Found::Nothing]) => Reply::Value(items.next()),
        (Action::Read { .. }, [Found::Nothing]) => Reply::Records(Vec::new(), 0),
        (Action::Read { from, .. }, [Found::Records { first, end, .. }]) if first.0 == *from => {
            Reply::Records(items.collect(), end.0)
        }
        (Action::Read { .. }, [Found::Failed(Failure::TrimmedTo(start))]) => {
            Reply::TrimmedTo(start.0)
        }
        _ => bail!("{action:?} found {:?}", answer.found),
    })
}
