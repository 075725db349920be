//! Granting quorum leases.

use std::time::Duration;

use rota_wire::protocol::Slot;

use crate::consensus::{Group, Situation, Tuning};

#[derive(Clone, Copy, Debug)]
struct Grant {
    until: Duration,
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
        applied: Slot,
        situation: &Situation<'_>,
    ) -> Option<Slot> {
        let (grant, index) = (&mut self.grants[place], Slot::after(situation.horizon));
        if applied < grant.mark.replace(index).unwrap_or(index) || !situation.is_sound() {
            return None;
        }
        grant.until = situation.now + self.lease;
        Some(index)
    }
}
