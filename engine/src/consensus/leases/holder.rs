//! Asking for quorum leases, and knowing when they count.

use std::collections::VecDeque;
use std::time::Duration;

use rota_wire::NodeId;
use rota_wire::protocol::{Aside, Ask, Slot};

use crate::consensus::{Group, Situation, Tuning};

/// What this node has from one grantor.
#[derive(Clone, Copy, Debug, Default)]
struct Lease {
    until: Duration,
    /// A grant that counts once the frontier reaches its index, and until when it then runs.
    waiting: Option<(Slot, Duration)>,
    /// When the latest question that it answered was asked.
    answered: Option<Duration>,
}

#[derive(Debug)]
pub(super) struct Holder {
    tuning: Tuning,
    life: u64,
    majority: usize,
    /// One for each member, this node included.
    leases: Vec<Lease>,
    next_ask: Duration,
}

impl Holder {
    pub fn new(group: &Group, tuning: &Tuning, life: u64) -> Self {
        let leases = vec![Lease::default(); group.members.len()];
        Self {
            tuning: *tuning,
            life,
            majority: group.majority(),
            leases,
            next_ask: Duration::ZERO,
        }
    }

    pub fn holds_quorum(&self, now: Duration) -> bool {
        self.leases.iter().filter(|lease| now < lease.until).count() >= self.majority
    }

    /// A lease runs from before its request was sent, however late the grant arrives.
    pub fn answered(&mut self, now: Duration, place: usize, ask: Ask, index: Option<Slot>) {
        let lease = &mut self.leases[place];
        if ask.life == self.life && ask.at <= now && lease.answered < Some(ask.at) {
            lease.answered = Some(ask.at);
            let granted = index.map(|index| (index, ask.at + self.tuning.lease_held()));
            lease.waiting = granted.or(lease.waiting);
        }
    }

    pub fn step(
        &mut self,
        group: &Group,
        situation: &Situation<'_>,
        outbox: &mut VecDeque<(NodeId, Aside)>,
    ) {
        if situation.leaving {
            return self.release(group, outbox);
        }
        for lease in &mut self.leases {
            if let Some((_, until)) = lease
                .waiting
                .take_if(|(index, _)| situation.frontier >= *index)
            {
                lease.until = until;
            }
        }
        if situation.now < self.next_ask {
            return;
        }
        // A holder that cannot acknowledge to a proposer would stop that lane for every lease that it got.
        // It only keeps calling, to find out when that is over. One that may have lost a write could be
        // taken to have it, on the strength of its old acknowledgement.
        let wanted = self.reaches_proposers(group, situation)
            && !situation.disk_stalled
            && situation.is_sound();
        self.next_ask = situation.now
            + if wanted {
                self.tuning.lease_renewal()
            } else {
                self.tuning.heartbeat
            };
        let ask = Ask {
            life: self.life,
            at: situation.now,
        };
        let applied = wanted.then_some(situation.frontier);
        outbox.extend(
            group
                .members
                .iter()
                .map(|&member| (member, Aside::LeaseAsk { ask, applied })),
        );
    }

    /// It counts on no lease from here on, so no write need wait for it once it has stopped.
    fn release(&mut self, group: &Group, outbox: &mut VecDeque<(NodeId, Aside)>) {
        self.leases.fill(Lease::default());
        if std::mem::replace(&mut self.next_ask, Duration::MAX) != Duration::MAX {
            let release = Aside::LeaseRelease { life: self.life };
            outbox.extend(group.members.iter().map(|&member| (member, release)));
        }
    }

    fn reaches_proposers(&self, group: &Group, situation: &Situation<'_>) -> bool {
        let recent = |asked: Duration| situation.now < asked + self.tuning.lease_renewal() * 3 / 2;
        situation.lanes().all(|lane| {
            let proposer = group.place_of(situation.paxos(lane).ballot().node);
            proposer
                .and_then(|place| self.leases[place].answered)
                .is_some_and(recent)
        })
    }
}
