//! Knowing when the local state is fresh enough to read: the four read modes.
//!
//! | mode | a query waits until this node has applied |
//! | --- | --- |
//! | `read-index` | the highest horizon of a majority |
//! | `log` | a marker that it put in the log after the query arrived |
//! | `leader-lease` | the commit index of a leader that holds a lease |
//! | `quorum-lease` | the writes that it has accepted to the query's own streams and keys |
//!
//! The first works because a write that was acknowledged, or that any read has seen, is accepted on a
//! majority. It needs no leader and no clock, covers all lanes at once, and does not wait for a dead
//! owner to answer. So both lease modes fall back on it whenever there is no lease.

use std::collections::{BTreeSet, VecDeque};
use std::time::Duration;

use rota_wire::protocol::{Batch, BatchBuilder, LaneId, Origin, PeerBody, Slot};
use rota_wire::{NodeId, Reads};

use super::links::Links;
use crate::consensus::{Group, Lanes};

/// The most rounds that wait for the log. Later queries share the next.
const ROUNDS_MAX: usize = 64;

/// What a query waits for.
#[derive(Clone, Copy, Debug)]
pub(super) enum Barrier {
    /// A round of asking, or a marker. All queries that arrived before it began share it.
    Round(u64),
    /// The frontier reaching this slot, under a lease, and how many rounds had begun. A lease is of no use beyond
    /// its epoch, and any later round is.
    Frontier(Slot, u64),
}

#[derive(Debug)]
struct Asking {
    answered: BTreeSet<NodeId>,
    frontier: Slot,
}

#[derive(Debug)]
pub(super) struct Barriers {
    mode: Reads,
    me: NodeId,
    majority: usize,
    /// Keeps an answer to an earlier life's question from counting in this one.
    first_nonce: u64,
    wanted: u64,
    begun: u64,
    passed: u64,
    /// How many had begun when this epoch did.
    epoch_begun: u64,
    asking: Option<Asking>,
    /// Rounds that wait only for the frontier.
    confirmed: VecDeque<(u64, Slot)>,
    everything: Batch,
}

impl Barriers {
    pub fn new(mode: Reads, group: &Group, first_nonce: u64) -> Self {
        Self {
            mode,
            me: group.me,
            majority: group.majority(),
            first_nonce,
            wanted: 0,
            begun: 0,
            passed: 0,
            epoch_begun: 0,
            asking: None,
            confirmed: VecDeque::new(),
            everything: BatchBuilder::default().finish(Origin::Query { id: 0 }),
        }
    }

    /// The barrier for a query that arrives now. A round that has begun is too old for it. With no `query`, it
    /// covers every name, and the passing of the log's time.
    pub fn barrier(&mut self, now: Duration, lanes: &Lanes, query: Option<&Batch>) -> Barrier {
        let query = query.unwrap_or(&self.everything);
        if let Some(frontier) = under_lease(now, lanes, query) {
            return Barrier::Frontier(frontier, self.begun);
        }
        self.wanted = self.begun + 1;
        Barrier::Round(self.wanted)
    }

    pub fn has_lease(&self, now: Duration, lanes: &Lanes) -> bool {
        under_lease(now, lanes, &self.everything).is_some()
    }

    pub fn has_passed(&self, barrier: Barrier, lanes: &Lanes) -> bool {
        match barrier {
            Barrier::Round(round) => round <= self.passed,
            Barrier::Frontier(needed, begun) => {
                begun < self.passed
                    || (begun >= self.epoch_begun
                        && !lanes.has_ended()
                        && lanes.frontier() >= needed)
            }
        }
    }

    /// Whatever the last epoch's voters said is void, and every waiting query takes the next round.
    pub fn enter_epoch(&mut self, group: &Group) {
        self.begun += 1;
        (self.majority, self.epoch_begun, self.wanted) =
            (group.majority(), self.begun, self.begun + 1);
        self.asking = None;
        self.confirmed.clear();
    }

    /// In `log` mode, the marker to write for the queries that have arrived.
    pub fn next_marker(&mut self) -> Option<Batch> {
        let due = self.wanted > self.begun
            && self.begun - self.passed.max(self.epoch_begun) < ROUNDS_MAX as u64;
        (self.mode == Reads::Log && due).then(|| {
            self.begun = self.wanted;
            BatchBuilder::default().finish(Origin::Probe {
                nonce: self.nonce(),
            })
        })
    }

    pub fn applied(&mut self, batch: &Batch) {
        if let (Reads::Log, Origin::Probe { nonce }) = (self.mode, batch.origin()) {
            let round = nonce.wrapping_sub(self.first_nonce);
            if round <= self.begun {
                self.passed = self.passed.max(round);
            }
        }
    }

    /// `leased` is a lease holder's answer, which is enough by itself.
    pub fn handle_reply(
        &mut self,
        from: NodeId,
        nonce: u64,
        horizon: Option<Slot>,
        leased: Option<Slot>,
    ) {
        let current = nonce == self.nonce();
        if let Some(asking) = self.asking.as_mut().filter(|_| current) {
            asking.answered.insert(from);
            asking.frontier = asking.frontier.max(Slot::after(horizon));
            self.confirm(leased);
        }
    }

    pub fn is_asking(&self) -> bool {
        self.asking.is_some()
    }

    pub fn ask_everyone(&self, links: &mut Links) {
        if self.asking.is_some() {
            links.broadcast(&PeerBody::ReadIndex {
                nonce: self.nonce(),
            });
        }
    }

    pub fn step(&mut self, now: Duration, lanes: &Lanes, links: &mut Links) {
        if self.mode != Reads::Log && self.asking.is_none() && self.wanted > self.begun {
            self.begun = self.wanted;
            self.asking = Some(Asking {
                answered: BTreeSet::new(),
                frontier: Slot::default(),
            });
            match lanes.leader(now, LaneId(0)) {
                // If its answer is not enough, everyone is asked at the next heartbeat.
                Some(leader) if self.mode == Reads::LeaderLease && leader != self.me => {
                    links.send(
                        leader,
                        PeerBody::ReadIndex {
                            nonce: self.nonce(),
                        },
                    );
                }
                _ => self.ask_everyone(links),
            }
        }
        // A node that may have lost what it accepted is no witness, to others or to itself.
        if let Some(asking) = self.asking.as_mut().filter(|_| lanes.is_witness())
            && asking.answered.insert(self.me)
        {
            asking.frontier = asking.frontier.max(Slot::after(lanes.horizon()));
            self.confirm(None);
        }
        while let Some((round, _)) = self
            .confirmed
            .pop_front_if(|(_, needed)| !lanes.has_ended() && lanes.frontier() >= *needed)
        {
            self.passed = round;
        }
    }

    fn confirm(&mut self, leased: Option<Slot>) {
        let enough =
            |asking: &mut Asking| leased.is_some() || asking.answered.len() >= self.majority;
        if let Some(asking) = self.asking.take_if(enough) {
            // A later round's frontier is good for the queries of an earlier one too.
            self.confirmed.truncate(ROUNDS_MAX - 1);
            self.confirmed
                .push_back((self.begun, leased.unwrap_or(asking.frontier)));
        }
    }

    fn nonce(&self) -> u64 {
        self.first_nonce.wrapping_add(self.begun)
    }
}

/// If a lease of either kind covers a query that arrives now: the frontier that it must wait for.
fn under_lease(now: Duration, lanes: &Lanes, query: &Batch) -> Option<Slot> {
    lanes
        .local_read(now, query)
        .or_else(|| lanes.leased_frontier(now))
}
