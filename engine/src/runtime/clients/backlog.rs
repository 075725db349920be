//! The bound on a shard's unsent replies, and who gives way when it is near.
//!
//! | unsent, over all clients | what happens |
//! | --- | --- |
//! | under [`CROWDED_BYTES`] | a client is blocked only while it has `BEHIND_BYTES` of its own |
//! | from there | any unsent byte blocks its client, newcomers wait, and the slowest are closed |
//! | `UNSENT_BYTES_MAX` | no answer is made |
//!
//! A newcomer is a client that has not yet been answered. So the room between the two levels goes
//! only to clients that have taken all their answers, however many others ask and never do.

use std::collections::{BTreeMap, BTreeSet};

use super::{Client, ClientMap};
use crate::runtime::connection::Ended;
use crate::runtime::outbox::Unsent;
use crate::shard::{ClientId, Shard};

const BEHIND_BYTES: usize = 1 << 20;
const CROWDED_BYTES: usize = 32 << 20;
const UNSENT_BYTES_MAX: usize = 48 << 20;

/// How many newcomers are let in at a turn.
const TURN_NEWCOMERS_MAX: usize = 4;

/// A client that takes this much from one sweep to the next is never closed as slow.
const SWEEP_BYTES_MIN: u64 = 16 << 10;

/// What is known of a client as a reader.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Standing {
    /// It has made no query.
    Silent,
    /// It is blocked until there is room for newcomers.
    Waiting,
    /// It may be answered, unless the shard becomes crowded first.
    Invited,
    /// It has been answered, so whether it is blocked depends only on what it takes.
    Answered,
}

#[derive(Default)]
pub(super) struct Backlog {
    crowded: bool,
    /// The clients with unsent bytes, and how much each had taken by the last sweep.
    backlogged: BTreeMap<ClientId, Option<u64>>,
    waiting: BTreeSet<ClientId>,
    invited: BTreeSet<ClientId>,
    /// Whether the newest of those waiting is next, or the oldest.
    newest_is_next: bool,
}

impl Backlog {
    pub fn asked(&mut self, shard: &mut Shard, id: ClientId, client: &mut Client) {
        if client.standing == Standing::Silent {
            self.waiting.insert(id);
            set_standing(shard, id, client, Standing::Waiting);
        }
    }

    pub fn answered(&mut self, id: ClientId, client: &mut Client) {
        if client.standing == Standing::Invited {
            client.standing = Standing::Answered;
            self.invited.remove(&id);
        }
    }

    pub fn remove(&mut self, id: ClientId) {
        self.backlogged.remove(&id);
        self.waiting.remove(&id);
        self.invited.remove(&id);
    }

    pub fn is_unfinished(&self) -> bool {
        !self.crowded && !self.waiting.is_empty()
    }

    /// Blocks or unblocks a client, by what it has unsent.
    pub fn review(&mut self, shard: &mut Shard, id: ClientId, client: &mut Client) {
        let unsent_bytes = client.connection.queued_bytes();
        if unsent_bytes == 0 {
            self.backlogged.remove(&id);
        } else {
            self.backlogged.entry(id).or_default();
        }
        let behind = unsent_bytes > if self.crowded { 0 } else { BEHIND_BYTES };
        if std::mem::replace(&mut client.behind, behind) != behind {
            client.pause_or_resume();
            set_standing(shard, id, client, client.standing);
        }
    }

    pub fn ration(&mut self, shard: &mut Shard, clients: &mut ClientMap, unsent: &Unsent) {
        let crowded = unsent.bytes() >= CROWDED_BYTES;
        let changed = std::mem::replace(&mut self.crowded, crowded) != crowded;
        if unsent.take_drained() || changed {
            for id in Vec::from_iter(self.backlogged.keys().copied()) {
                self.review(shard, id, listed(clients, id));
            }
        }
        if !crowded {
            (0..TURN_NEWCOMERS_MAX).for_each(|_| self.invite(shard, clients));
        } else if changed {
            for &id in &self.invited {
                set_standing(shard, id, listed(clients, id), Standing::Waiting);
            }
            self.waiting.append(&mut self.invited);
        }
        shard.limit_answers(UNSENT_BYTES_MAX.saturating_sub(unsent.bytes()));
    }

    /// Under pressure, closes the clients that have taken nothing since the last sweep, and as many
    /// of those that have taken little as it takes to end the crowding.
    pub fn sweep(
        &mut self,
        shard: &mut Shard,
        clients: &mut ClientMap,
        unsent: &Unsent,
        queries_wait: bool,
    ) {
        let mut slow = Vec::new();
        for (&id, mark) in &mut self.backlogged {
            let taken = listed(clients, id).connection.taken_bytes();
            let lately = mark
                .replace(taken)
                .map(|before| taken.saturating_sub(before));
            slow.extend(
                lately
                    .filter(|&bytes| bytes < SWEEP_BYTES_MIN)
                    .map(|bytes| (bytes, id)),
            );
        }
        let mut left_bytes = unsent.bytes();
        if left_bytes < CROWDED_BYTES && !queries_wait {
            return;
        }
        slow.sort_unstable();
        for (taken_bytes, id) in slow {
            if taken_bytes == 0 || left_bytes >= CROWDED_BYTES {
                let connection = &listed(clients, id).connection;
                left_bytes -= connection.queued_bytes();
                connection.close(Ended::Backlog);
            }
        }
        // Clients that do read may keep the shard crowded for good.
        self.invite(shard, clients);
    }

    /// Takes from both ends in turn: the oldest has waited longest, and the newest should not have
    /// to wait out a burst that came before it.
    fn invite(&mut self, shard: &mut Shard, clients: &mut ClientMap) {
        let next = match self.newest_is_next {
            true => self.waiting.pop_last(),
            false => self.waiting.pop_first(),
        };
        if let Some(id) = next {
            self.newest_is_next ^= true;
            self.invited.insert(id);
            set_standing(shard, id, listed(clients, id), Standing::Invited);
        }
    }
}

fn listed(clients: &mut ClientMap, id: ClientId) -> &mut Client {
    let client = clients.get_mut(&id);
    client.expect("a client that goes is taken off these lists")
}

fn set_standing(shard: &mut Shard, id: ClientId, client: &mut Client, standing: Standing) {
    client.standing = standing;
    shard.set_client_blocked(id, client.behind || standing == Standing::Waiting);
}
