//! Clients' queries, from their arrival to their answers.
//!
//! Each connection's queries run in order, once their read barrier has passed, and only as fast as
//! the client takes the answers.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::Duration;

use rota_wire::Offset;
use rota_wire::limits::{CONNECTION_QUERIES_MAX, READ_WAIT_MAX};
use rota_wire::protocol::{Batch, Command, Found, Value};

use super::ClientId;
use super::answer::AnswerBuilder;
use super::barrier::{Barrier, Barriers};
use super::journal::Journal;
use super::links::Links;
use super::loader::{LoadId, Loader};
use crate::consensus::{Lanes, Tuning};
use crate::state::{Lookup, RecordRun, StateMachine};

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

/// A read whose records are on their way from the log.
#[derive(Debug)]
struct Loading {
    query: Query,
    load: LoadId,
    first: Offset,
    end: Offset,
    runs: Vec<RecordRun>,
}

#[derive(Debug, Default)]
struct Connection {
    queue: VecDeque<Query>,
    loading: Option<Loading>,
    /// These count its waiting reads too.
    queries: usize,
    bytes: usize,
}

/// What serving a query draws on.
pub(super) struct Sources<'a> {
    pub now: Duration,
    pub machine: &'a dyn StateMachine,
    pub barriers: &'a Barriers,
    pub lanes: &'a Lanes,
    pub journal: &'a mut Journal,
    pub loader: &'a mut Loader,
    pub links: &'a mut Links,
}

/// How far a query got.
enum Served {
    /// It has an answer of this weight, and is finished or can go on.
    Answered(usize),
    /// It needs these records.
    Load {
        first: Offset,
        end: Offset,
        runs: Vec<RecordRun>,
    },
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
    /// Whether a connection stopped only to give others a turn.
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
            unfinished: false,
        }
    }

    pub fn has_room(&self, client: ClientId) -> bool {
        self.connections.get(&client).is_none_or(|connection| {
            connection.queries < CONNECTION_QUERIES_MAX && connection.bytes < self.chunk_bytes
        })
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

    pub fn client_closed(&mut self, client: ClientId, loader: &mut Loader) {
        self.blocked.remove(&client);
        let Some(connection) = self.connections.remove(&client) else {
            return;
        };
        if let Some(loading) = connection.loading {
            loader.abandon(loading.load);
        }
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
            let woken = self.waiting.remove(command.name());
            woken
                .into_iter()
                .flatten()
                .for_each(|(client, query)| self.wake(client, query));
        }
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

    pub fn serve(&mut self, sources: &mut Sources<'_>) {
        self.unfinished = false;
        let mut active = std::mem::take(&mut self.active);
        active.retain(|&client| {
            let Some(mut connection) = self.connections.remove(&client) else {
                return false;
            };
            self.serve_connection(client, &mut connection, sources);
            let runnable = !connection.queue.is_empty() && !self.blocked.contains(&client);
            let still_active = runnable || connection.loading.is_some();
            if connection.queries > 0 {
                self.connections.insert(client, connection);
            }
            still_active
        });
        self.active = active;
    }

    fn wake(&mut self, client: ClientId, query: Query) {
        if let Some(connection) = self.connections.get_mut(&client) {
            connection.queue.push_front(query);
            self.active.insert(client);
        }
    }

    fn serve_connection(
        &mut self,
        client: ClientId,
        connection: &mut Connection,
        sources: &mut Sources<'_>,
    ) {
        let mut spent_bytes = 0;
        loop {
            if let Some(loading) = &connection.loading {
                let Some(loaded) = sources.loader.take(loading.load) else {
                    return;
                };
                let Loading {
                    mut query,
                    first,
                    end,
                    runs,
                    ..
                } = connection.loading.take().expect("it was just seen");
                let mut answer = AnswerBuilder::default();
                answer.push_records(first, end, &runs, &loaded);
                // What a read costs is the slots that it goes through, however little it finds there.
                spent_bytes += loaded
                    .values()
                    .flat_map(Value::batches)
                    .map(Batch::weight)
                    .sum::<usize>();
                sources.links.respond(client, answer.finish(query.id));
                query.done += 1;
                connection.put_back(query);
            }
            let ready = |query: &mut Query| {
                !self.blocked.contains(&client)
                    && sources
                        .barriers
                        .has_passed(query.barrier, sources.lanes.frontier())
            };
            let Some(mut query) = connection.queue.pop_front_if(ready) else {
                return;
            };
            if spent_bytes >= self.chunk_bytes {
                self.unfinished = true;
                return connection.put_back(query);
            }
            match self.run(client, &mut query, sources) {
                Served::Answered(bytes) => {
                    spent_bytes += bytes;
                    connection.put_back(query);
                }
                Served::Load { .. } if !sources.loader.admits() => {
                    return connection.put_back(query);
                }
                Served::Load { first, end, runs } => {
                    let slots = runs.iter().map(|run| run.position.slot);
                    let load = sources.loader.start(sources.lanes, sources.journal, slots);
                    connection.loading = Some(Loading {
                        query,
                        load,
                        first,
                        end,
                        runs,
                    });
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
    fn run(&self, client: ClientId, query: &mut Query, sources: &mut Sources<'_>) -> Served {
        let mut answer = AnswerBuilder::default();
        for command in query.batch.commands().skip(query.done) {
            let waits = matches!(command, Command::Read { wait: true, .. })
                && sources.now < query.wait_until;
            match sources.machine.query(&command) {
                Lookup::Found(Found::Nothing) if waits => return Served::Wait,
                Lookup::Found(found) => answer.push(found),
                Lookup::Value(value) => answer.push_value(value),
                Lookup::Records { runs, .. } if runs.is_empty() && waits => return Served::Wait,
                Lookup::Records { first, runs, end } if runs.is_empty() => {
                    answer.push(Found::Records {
                        first,
                        count: 0,
                        end,
                    });
                }
                Lookup::Records { first, runs, end } if answer.is_empty() => {
                    return Served::Load { first, end, runs };
                }
                Lookup::Records { .. } => break,
            }
            query.done += 1;
            if answer.weight() >= self.chunk_bytes {
                break;
            }
        }
        let weight = answer.weight();
        sources.links.respond(client, answer.finish(query.id));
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
