//! Granting quorum leases.

use std::time::Duration;

use rota_wire::protocol::Slot;

use crate::consensus::{Group, Situation, Tuning};

#[derive(Clone, Copy, Debug)]
struct Grant {
    until: Duration,
    /// The life of the member that was last granted one, and until when any other of its lives may hold one.
    life: Option<u64>,
    others_until: Duration,
    /// How far the log reached when the member last asked.
    mark: Option<Slot>,
}

/// One grant for each member, this node included.
#[derive(Debug)]
pub(super) struct Grantor {
    lease: Duration,
    grants: Vec<Grant>,
}

impl Grantor {
    /// Grants are not written down, so a node that starts takes everyone for a holder for one lease.
    pub fn new(now: Duration, group: &Group, tuning: &Tuning) -> Self {
        let forgotten = Grant {
            until: now + tuning.lease,
            life: None,
            others_until: Duration::ZERO,
            mark: None,
        };
        Self {
            lease: tuning.lease,
            grants: vec![forgotten; group.members.len()],
        }
    }

    /// The places of the members whose leases may still run.
    pub fn holders(&self, now: Duration) -> impl Iterator<Item = usize> {
        (0..self.grants.len()).filter(move |&place| now < self.grants[place].until)
    }

    /// Grants a lease, or not, to a member whose frontier is `applied`. A grant comes with its index:
    /// the frontier at which the holder has all that this node accepted without naming it.
    ///
    /// Every write waits for every holder. So a lease goes only to a member that has applied what
    /// there was when it last asked, and one that cannot acknowledge soon has none.
    pub fn consider(
        &mut self,
        place: usize,
        life: u64,
        applied: Slot,
        situation: &Situation<'_>,
    ) -> Option<Slot> {
        let (grant, index) = (&mut self.grants[place], Slot::after(situation.horizon));
        if applied < grant.mark.replace(index).unwrap_or(index) || !situation.is_sound() {
            return None;
        }
        if grant.life.replace(life) != Some(life) {
            grant.others_until = grant.until;
        }
        grant.until = situation.now + self.lease;
        Some(index)
    }

    /// One life of a member has given up its leases. The message may be late, and another life's still run.
    pub fn release(&mut self, place: usize, life: u64) {
        let grant = &mut self.grants[place];
        if grant.life == Some(life) {
            grant.until = grant.others_until;
        }
    }
}
