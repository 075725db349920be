//! Quorum leases: any node that holds leases from a majority reads without a message.
//!
//! This is the paper's PQL (Figure 11). It names no core, so on Raft* it is Figure 13, and beside
//! turns it is Mencius with local reads.
//!
//! A node that accepts a write names the holders of the leases that it has granted, and its acceptance
//! counts only once they have all accepted too. Any majority of acceptances includes a grantor of every
//! quorum lease. So a holder has every write that anyone can have seen, and a read waits only for those
//! of them that are on its own key or stream and not yet applied.
//!
//! The paper leaves out what `grantor.rs` and `holder.rs` add: what a new holder has missed, what a
//! restarted grantor has forgotten, and how a holder that cannot acknowledge loses its lease.

mod grantor;
mod holder;
mod pending;

use std::collections::VecDeque;
use std::time::Duration;

use rota_wire::NodeId;
use rota_wire::protocol::{Aside, Batch, Entry, Note, Round, Slot};

use self::grantor::Grantor;
use self::holder::Holder;
use self::pending::PendingWrites;
use super::{Acceptance, Group, Optimisation, Request, Situation, Tuning};

#[derive(Debug)]
pub(super) struct QuorumLeases {
    group: Group,
    grantor: Grantor,
    holder: Holder,
    pending: PendingWrites,
    outbox: VecDeque<(NodeId, Aside)>,
}

impl QuorumLeases {
    /// `life` differs at every start.
    pub fn new(now: Duration, group: &Group, tuning: &Tuning, life: u64) -> Self {
        Self {
            group: group.clone(),
            grantor: Grantor::new(now, group, tuning),
            holder: Holder::new(group, tuning, life),
            pending: PendingWrites::new(life),
            outbox: VecDeque::new(),
        }
    }
}

impl Optimisation for QuorumLeases {
    fn accepted(&mut self, slot: Slot, entry: &Entry) {
        entry
            .batches()
            .iter()
            .for_each(|batch| self.pending.add(slot, batch));
    }

    /// One bit for each holder, by its place among the members.
    fn note(&self, now: Duration) -> Note {
        Note(
            self.grantor
                .holders(now)
                .fold(0, |bits, place| bits | 1 << place),
        )
    }

    fn counts_through(&self, acceptance: &Acceptance, all: &[Acceptance]) -> Round {
        let holders = all
            .iter()
            .enumerate()
            .filter(|(place, _)| acceptance.note.0 & 1 << place != 0);
        holders
            .map(|(_, holder)| holder.end)
            .fold(acceptance.end, Round::min)
    }

    /// The paper's LocalRead. The query has already arrived, so whatever was acknowledged before it
    /// was sent was acknowledged under this lease.
    fn local_read(&self, now: Duration, query: &Batch) -> Option<Slot> {
        self.holder
            .holds_quorum(now)
            .then(|| Slot::after(self.pending.latest(query)))
    }

    fn receive(&mut self, from: NodeId, aside: &Aside, situation: &Situation<'_>) {
        let Some(place) = self.group.place_of(from) else {
            return;
        };
        match *aside {
            Aside::LeaseAsk { ask, applied } => {
                let index = applied
                    .and_then(|applied| self.grantor.consider(place, ask.life, applied, situation));
                self.outbox
                    .push_back((from, Aside::LeaseReply { ask, index }));
            }
            Aside::LeaseRelease { life } => self.grantor.release(place, life),
            Aside::LeaseReply { ask, index } => {
                self.holder.answered(situation.now, place, ask, index)
            }
            Aside::Call { .. } | Aside::Present { .. } => {}
        }
    }

    fn next_request(&mut self, situation: &Situation<'_>) -> Option<Request> {
        self.pending.sweep(situation.frontier);
        self.holder.step(&self.group, situation, &mut self.outbox);
        self.outbox
            .pop_front()
            .map(|(to, aside)| Request::Send(to, aside))
    }
}
