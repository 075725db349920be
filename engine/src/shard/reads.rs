//! Clients' queries, from their arrival to their answers.
//!
//! Each connection's queries run in order, once their read barrier has passed, and only as fast as
//! the client takes the answers.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::task::Poll;
use std::time::Duration;

use rota_wire::limits::{CONNECTION_QUERIES_MAX, READ_WAIT_MAX};
use rota_wire::protocol::{Batch, Command, Found};

use super::ClientId;
use super::answer::AnswerBuilder;
use super::archive::Seek;
use super::barrier::{Barrier, Barriers};
use super::errand::Errand;
use super::parts::Parts;
use crate::consensus::Tuning;
use crate::state::{self, Lookup};

/// How many connections may wait for the disk at once. Each holds up to a chunk.
const ERRANDS_MAX: usize = 16;

/// How many chunks of answers one step makes, so that readers do not hold up writes.
const STEP_CHUNKS_MAX: usize = 4;

#[derive(Debug)]
struct Query {
    id: u64,
    batch: Batch,
    barrier: Barrier,
    /// How many of its commands have their results.
    done: usize,
    /// When a read that waits for records is answered without any.
    wait_until: Duration,
}

#[derive(Debug, Default)]
struct Connection {
    queue: VecDeque<Query>,
    errand: Option<(Query, Box<Errand>)>,
    /// When to try again for records that were not to be had.
    retry_at: Duration,
    /// These count its waiting reads too.
    queries: usize,
    bytes: usize,
}

/// How far a query got.
enum Served {
    /// It has an answer of this weight, and is finished or can go on.
    Answered(usize),
    Errand(Box<Errand>),
    /// Its stream has nothing yet.
    Wait,
}

#[derive(Debug)]
pub(super) struct Reads {
    chunk_bytes: usize,
    /// Only those with unanswered queries.
    connections: BTreeMap<ClientId, Connection>,
    /// Those that may have a query to run.
    active: BTreeSet<ClientId>,
    blocked: BTreeSet<ClientId>,
    /// Reads that wait for records, by stream.
    waiting: BTreeMap<Vec<u8>, Vec<(ClientId, Query)>>,
    errands: usize,
    /// What a step's answers may come to, by the caller's limit.
    limit_bytes: usize,
    /// The first connection that found no room in the last step, and so goes first in the next.
    first: Option<ClientId>,
    /// Whether a connection has become ready since then.
    unfinished: bool,
}

impl Reads {
    pub fn new(tuning: &Tuning) -> Self {
        Self {
            chunk_bytes: tuning.chunk_bytes,
            connections: BTreeMap::new(),
            active: BTreeSet::new(),
            blocked: BTreeSet::new(),
            waiting: BTreeMap::new(),
            errands: 0,
            limit_bytes: usize::MAX,
            first: None,
            unfinished: false,
        }
    }

    pub fn limit(&mut self, bytes: usize) {
        self.limit_bytes = bytes;
    }

    pub fn has_room(&self, client: ClientId) -> bool {
        self.connections.get(&client).is_none_or(|connection| {
            connection.queries < CONNECTION_QUERIES_MAX && connection.bytes < self.chunk_bytes
        })
    }

    /// The clients that wait for an answer.
    pub fn clients(&self) -> impl Iterator<Item = ClientId> {
        self.connections.keys().copied()
    }

    pub fn is_unfinished(&self) -> bool {
        self.unfinished
    }

    pub fn accept(
        &mut self,
        now: Duration,
        client: ClientId,
        id: u64,
        batch: Batch,
        barrier: Barrier,
    ) {
        let connection = self.connections.entry(client).or_default();
        connection.queries += 1;
        connection.bytes += batch.weight();
        let wait_until = now + READ_WAIT_MAX;
        connection.queue.push_back(Query {
            id,
            batch,
            barrier,
            done: 0,
            wait_until,
        });
        self.active.insert(client);
    }

    pub fn set_blocked(&mut self, client: ClientId, blocked: bool) {
        if blocked {
            self.blocked.insert(client);
        } else if self.blocked.remove(&client) {
            self.active.insert(client);
            self.unfinished = true;
        }
    }

    pub fn client_closed(&mut self, client: ClientId) {
        self.blocked.remove(&client);
        let Some(connection) = self.connections.remove(&client) else {
            return;
        };
        self.errands -= usize::from(connection.errand.is_some());
        self.unfinished |= connection.errand.is_some();
        self.waiting.retain(|_, reads| {
            reads.retain(|(reader, _)| *reader != client);
            !reads.is_empty()
        });
    }

    /// Wakes the reads that wait on what `batch` wrote to.
    pub fn written(&mut self, batch: &Batch) {
        if self.waiting.is_empty() {
            return;
        }
        for command in batch.commands() {
            if command.name().is_empty() {
                return self.wake_all();
            }
            let woken = self.waiting.remove(command.name());
            woken
                .into_iter()
                .flatten()
                .for_each(|(client, query)| self.wake(client, query));
        }
    }

    /// Wakes every read that waits, as any stream may have grown.
    pub fn wake_all(&mut self) {
        self.expire(Duration::MAX);
    }

    /// Wakes the reads that have waited long enough.
    pub fn expire(&mut self, now: Duration) {
        let mut woken = Vec::new();
        self.waiting.retain(|_, reads| {
            woken.extend(reads.extract_if(.., |(_, query)| now >= query.wait_until));
            !reads.is_empty()
        });
        woken
            .into_iter()
            .for_each(|(client, query)| self.wake(client, query));
    }

    pub fn serve(&mut self, parts: &mut Parts<'_>, barriers: &Barriers) {
        self.unfinished = false;
        let mut earlier = std::mem::take(&mut self.active);
        let later = earlier.split_off(&self.first.take().unwrap_or(ClientId(0)));
        let mut left_bytes = self.limit_bytes.min(STEP_CHUNKS_MAX * self.chunk_bytes);
        for client in later.into_iter().chain(earlier) {
            let Some(mut connection) = self.connections.remove(&client) else {
                continue;
            };
            let spent_bytes =
                self.serve_connection(client, &mut connection, parts, barriers, left_bytes);
            left_bytes = left_bytes.saturating_sub(spent_bytes);
            let runnable = !connection.queue.is_empty() && !self.blocked.contains(&client);
            if runnable || connection.errand.is_some() {
                self.active.insert(client);
            }
            if connection.queries > 0 {
                self.connections.insert(client, connection);
            }
        }
        parts.unfinished |=
            self.first.is_some() && self.errands < ERRANDS_MAX && self.limit_bytes > 0;
    }

    fn wake(&mut self, client: ClientId, query: Query) {
        if let Some(connection) = self.connections.get_mut(&client) {
            connection.queue.push_front(query);
            self.active.insert(client);
        }
    }

    /// Says how much it has gone through: up to a chunk, unless the step has less left.
    fn serve_connection(
        &mut self,
        client: ClientId,
        connection: &mut Connection,
        parts: &mut Parts<'_>,
        barriers: &Barriers,
        left_bytes: usize,
    ) -> usize {
        let (mut spent_bytes, now) = (0, parts.now.monotonic);
        loop {
            if let Some(mut pending) = connection.errand.take() {
                let Poll::Ready(outcome) = pending.1.poll(parts) else {
                    connection.errand = Some(pending);
                    return spent_bytes;
                };
                self.errands -= 1;
                let (mut query, _) = pending;
                match outcome {
                    Some((answer, bytes)) => {
                        parts.links.respond(client, answer.finish(query.id));
                        (spent_bytes, query.done) = (spent_bytes + bytes, query.done + 1);
                    }
                    None => connection.retry_at = now + parts.tuning.heartbeat / 2,
                }
                connection.put_back(query);
            }
            let ready = |query: &mut Query| {
                !self.blocked.contains(&client)
                    && now >= connection.retry_at
                    && barriers.has_passed(query.barrier, parts.lanes)
            };
            let Some(mut query) = connection.queue.pop_front_if(ready) else {
                return spent_bytes;
            };
            if spent_bytes >= self.chunk_bytes.min(left_bytes) {
                parts.unfinished |= self.limit_bytes > 0;
                self.first = self.first.or(Some(client).filter(|_| spent_bytes == 0));
                connection.put_back(query);
                return spent_bytes;
            }
            match self.run(client, &mut query, parts) {
                Served::Answered(bytes) => {
                    spent_bytes += bytes;
                    connection.put_back(query);
                }
                Served::Errand(errand) if self.errands < ERRANDS_MAX && self.first.is_none() => {
                    self.errands += 1;
                    connection.errand = Some((query, errand));
                }
                Served::Errand(_) => {
                    self.first.get_or_insert(client);
                    connection.put_back(query);
                    return spent_bytes;
                }
                Served::Wait => {
                    let stream = query
                        .batch
                        .commands()
                        .map(|command| command.name().to_vec())
                        .next();
                    self.waiting
                        .entry(stream.unwrap_or_default())
                        .or_default()
                        .push((client, query));
                }
            }
        }
    }

    /// Runs a query's next commands. Records go in an answer of their own, which keeps any answer
    /// within one frame.
    fn run(&self, client: ClientId, query: &mut Query, parts: &mut Parts<'_>) -> Served {
        let mut answer = AnswerBuilder::default();
        let (mut names, store) = (
            query.batch.names().skip(query.done),
            parts.applier.machine().built_in(),
        );
        for (place, command) in query.batch.commands().skip(query.done).enumerate() {
            store.inspect(|store| store.look_ahead(place, &mut names));
            let waits = matches!(command, Command::Read { wait: true, .. })
                && parts.now.monotonic < query.wait_until;
            match parts.machine().query(state::Query(&command)).0 {
                Lookup::Found(Found::Nothing) if waits => return Served::Wait,
                Lookup::Found(found) => answer.push(found),
                Lookup::Value(value) => answer.push_value(value),
                Lookup::Encoded(value) => answer.push_value(&value),
                Lookup::Records(_, offsets) if offsets.is_empty() && waits => return Served::Wait,
                Lookup::Records(stream, offsets) if offsets.is_empty() => {
                    answer.push_records(offsets, stream.end, &[])
                }
                Lookup::Records(..) | Lookup::Seek(..) if !answer.is_empty() => break,
                Lookup::Records(stream, offsets) => {
                    return Served::Errand(Box::new(Errand::records(
                        parts, stream.id, offsets, stream.end,
                    )));
                }
                Lookup::Seek(stream, time_ms) => {
                    let seek = Seek::new(stream.id, stream.start..stream.end, time_ms);
                    return Served::Errand(Box::new(Errand::Seek(seek)));
                }
            }
            query.done += 1;
            if answer.weight() >= self.chunk_bytes {
                break;
            }
        }
        let weight = answer.weight();
        parts.links.respond(client, answer.finish(query.id));
        Served::Answered(weight)
    }
}

impl Connection {
    /// Returns a query to the head of the queue, unless it is finished.
    fn put_back(&mut self, query: Query) {
        if query.done < query.batch.commands().len() {
            return self.queue.push_front(query);
        }
        self.queries -= 1;
        self.bytes -= query.batch.weight();
    }
}
