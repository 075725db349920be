//! What can be asked of the lanes. Nothing here changes them.

use std::time::Duration;

use rota_wire::protocol::{Batch, Entry, LaneId, Round, Slot, Standing, Term};
use rota_wire::{NodeId, Reads};

use super::Lanes;
use crate::consensus::participant::Participant;
use crate::consensus::{LaneLog, LaneMark, Optimisation, Order};

/// One lane on one node, whatever its core.
#[derive(Clone, Copy, Debug)]
pub struct LaneState<'a> {
    /// The node's term.
    pub term: Term,
    /// Whether it leads in that term.
    pub leads: bool,
    /// Its recent entries.
    pub log: &'a LaneLog,
}

impl Lanes {
    /// The lanes.
    pub fn ids(&self) -> impl ExactSizeIterator<Item = LaneId> + use<> {
        (0..self.participants.len() as u8).map(LaneId)
    }

    /// Whether there is such a lane.
    pub(crate) fn has(&self, lane: LaneId) -> bool {
        lane.index() < self.participants.len()
    }

    /// A lane's term, role and log.
    pub fn state(&self, lane: LaneId) -> LaneState<'_> {
        let acceptor = self.participants[lane.index()].acceptor();
        LaneState {
            term: acceptor.term,
            leads: acceptor.leads,
            log: &acceptor.log,
        }
    }

    /// A lane's recent entries.
    pub fn log(&self, lane: LaneId) -> &LaneLog {
        self.state(lane).log
    }

    /// The lane's leader, if it is this node or has been heard from lately.
    pub(crate) fn leader(&self, now: Duration, lane: LaneId) -> Option<NodeId> {
        self.participants[lane.index()].leader(now)
    }

    /// The node whose turns the lane holds, if lanes have owners.
    pub fn owner(&self, lane: LaneId) -> Option<NodeId> {
        self.optimisations.owner(lane)
    }

    /// The term of the lane's leader, if it is live and takes client values.
    pub(crate) fn proposer(&self, now: Duration, lane: LaneId) -> Option<Term> {
        let leader = self.leader(now, lane)?;
        self.owner(lane)
            .is_none_or(|owner| owner == leader)
            .then(|| self.state(lane).term)
    }

    /// Whether this node owns a lane, and has yet to get it back although it wants to.
    pub(crate) fn awaits_turns(&self, now: Duration) -> bool {
        let lost = |lane| self.owner(lane) == Some(self.group.me) && !self.state(lane).leads;
        self.ids().any(lost) && !self.optimisations.stands_aside(now)
    }

    /// Whether this node takes part in choosing.
    pub(crate) fn is_voting(&self) -> bool {
        !self.passive
    }

    /// Whether it is the only one that does.
    pub(crate) fn is_alone(&self) -> bool {
        self.is_voting() && self.group.members.len() == 1
    }

    /// Whether they have [ended](Self::end).
    pub(crate) fn has_ended(&self) -> bool {
        self.ended
    }

    /// The worst of the lanes' standings.
    pub(crate) fn standing(&self) -> Standing {
        self.participants
            .iter()
            .map(Participant::standing)
            .max()
            .unwrap_or_default()
    }

    /// Whether this node's horizon counts towards a majority's: it votes, and is sure to have all that
    /// it has accepted.
    pub(crate) fn is_witness(&self) -> bool {
        self.is_voting() && self.standing() == Standing::Sound
    }

    /// The ceiling to save with the promises.
    pub fn ceiling(&self) -> Round {
        self.ceiling
    }

    /// The latest slot known to have been given a client value. It covers all that were ever
    /// accepted here.
    pub fn horizon(&self) -> Option<Slot> {
        self.horizon
    }

    /// The first slot that is not applied.
    pub fn frontier(&self) -> Slot {
        self.order.frontier()
    }

    /// Whether a slot that is known to have been given a client value has yet to be applied.
    pub(crate) fn has_unapplied(&self) -> bool {
        self.horizon >= Some(self.frontier())
    }

    pub(crate) fn order(&self) -> &Order {
        &self.order
    }

    /// Where a snapshot of what is applied stands in each lane.
    pub(crate) fn marks(&self) -> Vec<LaneMark> {
        let mark = |lane| {
            let (LaneState { term, log, .. }, applied) =
                (self.state(lane), self.order.applied(lane));
            let chosen = applied.min(log.commit());
            LaneMark {
                term,
                chosen,
                ballot: log.ballot_before(chosen),
                applied,
            }
        };
        self.ids().map(mark).collect()
    }

    /// Whether an entry counts before it is chosen, so that nothing waits for it to be durable.
    pub fn is_executable(&self, entry: &Entry) -> bool {
        self.optimisations.is_executable(entry)
    }

    /// If a quorum lease covers a query that arrives now: the frontier that it must wait for.
    pub fn local_read(&self, now: Duration, query: &Batch) -> Option<Slot> {
        self.optimisations.local_read(now, query)
    }

    /// If this node holds a leader lease: the frontier at which any node's state is fresh as of now.
    pub fn leased_frontier(&self, now: Duration) -> Option<Slot> {
        let participant = self
            .participants
            .first()
            .filter(|_| self.reads == Reads::LeaderLease)?;
        let commit = participant.leased_commit(now, self.group.majority())?;
        Some(Slot::new(commit, LaneId(0)))
    }

    /// Whether this node may put a client value in `lane` now. The window counts all that is not
    /// applied, so an owner does not run ahead of the slowest lane.
    pub fn may_propose(&self, now: Duration, lane: LaneId) -> bool {
        self.state(lane).leads
            && !self.ended
            && !self.health.backlogged
            && !self.participants[lane.index()].awaits_follower(now, &self.connected, self.slack())
            && self.log(lane).weight_from(self.order.applied(lane)) < self.window_bytes()
            && self
                .optimisations
                .may_propose(lane, &self.situation(now, &self.participants))
    }

    /// Whether there is no room for more of the lane: the disk is behind, or the lane has run far
    /// ahead of what can be applied. Only chosen entries count towards that, so the lane that the
    /// others wait for is never held back.
    pub(crate) fn is_congested(&self, lane: LaneId) -> bool {
        let log = self.log(lane);
        let unapplied = log.weight_from(self.order.applied(lane));
        let waiting = unapplied.saturating_sub(log.weight_from(log.commit()));
        self.health.backlogged || waiting > 2 * self.window_bytes()
    }
}
