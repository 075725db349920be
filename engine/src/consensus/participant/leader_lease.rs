//! The `leader-lease` read mode: while a majority has pledged to elect nobody else, the leader's
//! commit index is the cluster's.
//!
//! This constrains only elections, which all three cores hold alike, so it needs no Paxos view and
//! works with plain Raft. The leader needs no pledge of its own: it stops leading before it votes.

use std::time::Duration;

use rota_wire::NodeId;
use rota_wire::protocol::{LaneMessage, Round, Term};

use super::{Participant, Role};
use crate::consensus::context::Context;

/// A promise to vote for nobody, this node included, but the lease's holder.
#[derive(Debug, Default)]
pub(super) struct Pledge {
    holder: Option<NodeId>,
    until: Duration,
}

impl Pledge {
    /// A pledge is not written down, so a node that may have made one waits it out.
    pub fn after_restart(cx: &Context<'_>, term: Term) -> Self {
        if !cx.leader_lease || term == Term::default() || cx.group.members.len() == 1 {
            return Self::default();
        }
        Self {
            holder: None,
            until: cx.now + cx.tuning.lease,
        }
    }

    /// Until when, if a vote for `candidate` would break the pledge.
    pub fn forbids(&self, now: Duration, candidate: NodeId) -> Option<Duration> {
        (now < self.until && self.holder != Some(candidate)).then_some(self.until)
    }
}

impl Participant {
    /// The commit index, if this node leads under a lease and so knows that none is higher.
    pub fn leased_commit(&self, now: Duration, majority: usize) -> Option<Round> {
        let Role::Leader(leader) = &self.role else {
            return None;
        };
        let grants = leader
            .replicas
            .iter()
            .filter(|replica| now < replica.lease_until)
            .count();
        let commit = self.me.log.commit();
        (grants + 1 >= majority && commit >= leader.elected_end).then_some(commit)
    }

    pub(super) fn renew_lease(&mut self, cx: &mut Context<'_>) {
        if let Role::Leader(leader) = &mut self.role
            && cx.leader_lease
            && cx.now >= leader.lease_renewal_due
        {
            leader.lease_renewal_due = cx.now + cx.tuning.lease_renewal();
            for peer in cx.group.peers() {
                cx.send(
                    peer,
                    self.me.term,
                    LaneMessage::LeaseAsk { asked_at: cx.now },
                );
            }
        }
    }

    /// A leader exists in this term, so any earlier holder's lease is over. The grant waits for the
    /// term to be durable, which is how a restarted node knows that it may have pledged.
    pub(super) fn grant_lease(&mut self, cx: &mut Context<'_>, asked_at: Duration) {
        let Term { node, .. } = self.me.term;
        self.pledge = Pledge {
            holder: Some(node),
            until: cx.now + cx.tuning.lease,
        };
        cx.send_when_durable(node, self.me.term, LaneMessage::LeaseGrant { asked_at });
    }

    pub(super) fn count_grant(&mut self, cx: &mut Context<'_>, from: NodeId, asked_at: Duration) {
        if let Role::Leader(leader) = &mut self.role
            && let Some(replica) = leader.replica(from).filter(|_| asked_at <= cx.now)
        {
            replica.lease_until = replica.lease_until.max(asked_at + cx.tuning.lease_held());
        }
    }
}
