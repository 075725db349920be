//! Knowing when the local state is fresh enough to read.
//!
//! A write that was acknowledged, or that any read has seen, is accepted on a majority. So a node
//! asks a majority for their horizons, and may read once it has applied the highest. That needs no
//! leader and no clock, covers all lanes at once, and does not wait for a dead owner to answer.

use std::collections::{BTreeSet, VecDeque};

use rota_wire::NodeId;
use rota_wire::protocol::{PeerBody, Slot};

use super::links::Links;

/// Beyond this many, the newest confirmed barrier stands in for the one before it.
const CONFIRMED_MAX: usize = 64;

/// One asking of the majority. All reads that arrived before it began share it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Barrier(u64);

#[derive(Debug)]
struct Asking {
    answered: BTreeSet<NodeId>,
    horizon: Option<Slot>,
}

#[derive(Debug)]
pub(super) struct ReadIndex {
    majority: usize,
    /// Keeps an answer to an earlier life's question from counting in this one.
    first_nonce: u64,
    wanted: Barrier,
    begun: Barrier,
    asking: Option<Asking>,
    /// Barriers that wait only for their horizons to be applied.
    confirmed: VecDeque<(Barrier, Option<Slot>)>,
    passed: Barrier,
}

impl ReadIndex {
    pub fn new(majority: usize, first_nonce: u64) -> Self {
        let none = Barrier::default();
        let confirmed = VecDeque::new();
        Self {
            majority,
            first_nonce,
            wanted: none,
            begun: none,
            asking: None,
            confirmed,
            passed: none,
        }
    }

    /// The barrier for a read that arrives now. One that has begun is too old for it.
    pub fn barrier(&mut self) -> Barrier {
        self.wanted = Barrier(self.begun.0 + 1);
        self.wanted
    }

    pub fn has_passed(&self, barrier: Barrier) -> bool {
        barrier <= self.passed
    }

    pub fn handle_reply(&mut self, from: NodeId, nonce: u64, horizon: Option<Slot>) {
        let current = nonce == self.nonce();
        if let Some(asking) = self.asking.as_mut().filter(|_| current) {
            asking.answered.insert(from);
            asking.horizon = asking.horizon.max(horizon);
        }
    }

    pub fn ask_again(&self, links: &mut Links) {
        if self.asking.is_some() {
            links.broadcast(&PeerBody::ReadIndex {
                nonce: self.nonce(),
            });
        }
    }

    pub fn step(&mut self, links: &mut Links, horizon: Option<Slot>, frontier: Slot) {
        self.confirm();
        if self.asking.is_none() && self.wanted > self.begun {
            self.begun = self.wanted;
            self.asking = Some(Asking {
                answered: BTreeSet::new(),
                horizon,
            });
            self.ask_again(links);
            self.confirm();
        }
        let applied = |(_, horizon): &mut (Barrier, Option<Slot>)| *horizon < Some(frontier);
        while let Some((barrier, _)) = self.confirmed.pop_front_if(applied) {
            self.passed = barrier;
        }
    }

    fn confirm(&mut self) {
        // This node is one of the majority.
        if let Some(asking) = self
            .asking
            .take_if(|asking| asking.answered.len() + 1 >= self.majority)
        {
            self.confirmed.truncate(CONFIRMED_MAX - 1);
            self.confirmed.push_back((self.begun, asking.horizon));
        }
    }

    fn nonce(&self) -> u64 {
        self.first_nonce.wrapping_add(self.begun.0)
    }
}
