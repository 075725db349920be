//! Which batches go to the shard, and which wait at their connections.
//!
//! The shard bounds all its writes together, and each client's queries. This adds the bound on all
//! the queries together.

use std::collections::VecDeque;
use std::collections::hash_map::Entry;

use foldhash::HashMap;
use rota_wire::protocol::{Answer, Batch, Origin};

use super::{Client, ClientMap};
use crate::runtime::intake::SMALL_FRAME_BYTES_MAX;
use crate::shard::{ClientId, Now, Shard};

/// With this much in unanswered queries, a client may add only a small one, and only if it has no
/// other.
const QUERIES_BYTES_MAX: usize = 16 << 20;

/// What the shard and this module keep for a query, beyond its batch.
const QUERY_OVERHEAD_BYTES: usize = 256;

/// How many sweeps a waiting writer goes without a word: well within a client's patience.
const REASSURE_SWEEPS: u8 = 2;

/// One client's queries in the shard, by id.
#[derive(Default)]
pub(super) struct Queries(HashMap<u64, Query>);

#[derive(Default)]
struct Query {
    unanswered_commands: usize,
    bytes: usize,
}

#[derive(Default)]
pub(super) struct Admission {
    /// The clients that hold a batch of writes, longest waiting first.
    writers: VecDeque<ClientId>,
    /// The same for queries.
    readers: Vec<ClientId>,
    queries_bytes: usize,
    /// Whether a query has left the shard since the readers were last gone through.
    query_ended: bool,
    /// Whether a write has gone in since the last sweep.
    writers_moved: bool,
}

impl Admission {
    pub fn offer(
        &mut self,
        shard: &mut Shard,
        now: Now,
        id: ClientId,
        client: &mut Client,
        batch: Batch,
    ) {
        let is_query = matches!(batch.origin(), Origin::Query { .. });
        client.held = Some(batch);
        if (is_query || self.writers.is_empty()) && self.admit(shard, now, id, client) {
            return;
        }
        client.pause_or_resume();
        match is_query {
            true => self.readers.push(id),
            false => self.writers.push_back(id),
        }
    }

    pub fn admit_held(&mut self, shard: &mut Shard, now: Now, clients: &mut ClientMap) -> bool {
        let mut admitted = false;
        let mut still_holds = |this: &mut Self, id| {
            clients.get_mut(&id).is_some_and(|client| {
                admitted |= this.admit(shard, now, id, client);
                client.held.is_some()
            })
        };
        // All writes wait for the same room, so the first that finds none speaks for the rest.
        while let Some(&first) = self.writers.front()
            && !still_holds(self, first)
        {
            self.writers.pop_front();
        }
        if std::mem::take(&mut self.query_ended) {
            let mut readers = std::mem::take(&mut self.readers);
            readers.retain(|&id| still_holds(self, id));
            self.readers = readers;
        }
        admitted
    }

    pub fn answered(&mut self, client: &mut Client, answer: &Answer) {
        if let Entry::Occupied(mut query) = client.queries.0.entry(answer.id) {
            let unanswered = &mut query.get_mut().unanswered_commands;
            *unanswered = unanswered.saturating_sub(answer.found.len());
            if *unanswered == 0 {
                self.queries_bytes -= query.remove().bytes;
            }
        }
        if client.queries.0.is_empty() {
            client.queries.0.shrink_to(4);
        }
        self.query_ended = true;
    }

    pub fn remove(&mut self, client: &Client) {
        self.queries_bytes -= (client.queries.0.values())
            .map(|query| query.bytes)
            .sum::<usize>();
        self.query_ended = true;
    }

    pub fn is_unfinished(&self) -> bool {
        self.query_ended && !self.readers.is_empty()
    }

    pub fn is_full_of_queries(&self) -> bool {
        self.queries_bytes >= QUERIES_BYTES_MAX
    }

    /// The clients that are due a word that their writes wait in a queue which moves. The shard has
    /// not seen those writes, and a client that heard nothing would send them all again elsewhere.
    pub fn sweep(&mut self, clients: &mut ClientMap) -> Vec<ClientId> {
        let mut due = Vec::new();
        if std::mem::take(&mut self.writers_moved) {
            for (&id, client) in clients {
                let queued = client.held.is_some() || client.connection.waits_for_room();
                client.queued_sweeps = if queued { client.queued_sweeps + 1 } else { 0 };
                if client.queued_sweeps == REASSURE_SWEEPS {
                    client.queued_sweeps = 0;
                    due.extend((!client.behind).then_some(id));
                }
            }
        }
        due
    }

    /// Gives the shard the client's held batch, if there is room.
    fn admit(&mut self, shard: &mut Shard, now: Now, id: ClientId, client: &mut Client) -> bool {
        let queries = &mut client.queries.0;
        let fits = |batch: &mut Batch| {
            let passes = batch.origin().write_id().is_some()
                || !self.is_full_of_queries()
                || (queries.is_empty() && batch.weight() <= SMALL_FRAME_BYTES_MAX);
            passes && shard.has_room_for(id, batch)
        };
        let Some(batch) = client.held.take_if(fits) else {
            return false;
        };
        if let Origin::Query { id } = batch.origin() {
            // A client that repeats an id gets the sum of both.
            let (query, bytes) = (
                queries.entry(id).or_default(),
                batch.weight() + QUERY_OVERHEAD_BYTES,
            );
            query.unanswered_commands += batch.commands().len();
            query.bytes += bytes;
            self.queries_bytes += bytes;
        } else {
            self.writers_moved = true;
        }
        shard.handle_batch(now, id, batch);
        client.pause_or_resume();
        true
    }
}
