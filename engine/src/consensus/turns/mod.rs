//! Mencius: every node owns a lane, and the log takes a slot from each lane in turn.
//!
//! This is the paper's coordinated Paxos (Figure 14). It names no core, so on Raft* it is Figure 15.
//!
//! Only a lane's **owner** puts client values in it. An owner with nothing to propose **skips** the
//! turns that come before others' values. Since nobody else could have put a value there, a skip
//! counts without waiting for a majority. Any other leader of the lane, a **recovery leader**, keeps
//! what it found and adds ordinary no-ops.
//!
//! Two rules go beyond the paper:
//!
//! - A skip is a kind of entry, made only on a slot's first use. The paper takes any no-op that the
//!   owner sends for one, but an owner that is elected again also passes on a recovery leader's no-ops,
//!   and a later ballot may still put the owner's own old value in their place.
//! - An owner uses each slot once in its life, even across a crash: see `reservation.rs`.
//!
//! `idleness.rs` says when to skip ahead of need. `suspicion.rs` and `roll_call.rs` say when to revoke a lane, and
//! `comeback.rs` when its owner takes it back.

mod comeback;
mod idleness;
mod reservation;
mod roll_call;
mod suspicion;

use std::time::Duration;

use rota_wire::NodeId;
use rota_wire::protocol::{Aside, Entry, LaneId, Round, Slot};

use self::comeback::Comeback;
use self::idleness::Idleness;
use self::reservation::Reservation;
use self::roll_call::RollCall;
use self::suspicion::Suspicion;
use super::{Group, Optimisation, PaxosView, Request, Situation, Tuning};

#[derive(Debug)]
pub(super) struct Turns {
    group: Group,
    tuning: Tuning,
    excused: Duration,
    /// None on a node that is no voter, and so never acts.
    own: Option<LaneId>,
    reservation: Reservation,
    suspicion: Suspicion,
    comeback: Comeback,
    idleness: Option<Idleness>,
    roll_call: Option<RollCall>,
}

impl Turns {
    /// `ceiling` is the last one that this node made durable, in any life. A lane may stall for
    /// `excused` longer than an election timeout before it is revoked.
    pub fn new(group: &Group, tuning: &Tuning, ceiling: Round, excused: Duration) -> Self {
        Self {
            group: group.clone(),
            tuning: *tuning,
            excused,
            own: group.place_of(group.me).map(|place| LaneId(place as u8)),
            reservation: Reservation::new(ceiling, tuning.reserve_rounds),
            suspicion: Suspicion::default(),
            comeback: Comeback::new(tuning.election_timeout),
            idleness: Idleness::new(tuning),
            roll_call: RollCall::new(group, tuning),
        }
    }

    /// What the owner does in its lane, apart from proposing values.
    fn as_owner(&mut self, own: LaneId, situation: &Situation<'_>) -> Option<Request> {
        let (unused, needed) = (situation.paxos(own).unused(), situation.needed(own));
        let fresh = self.reservation.fresh(situation.reserved);
        if unused < fresh.start {
            return Some(Request::Propose(own, Entry::Noop(fresh.start - unused)));
        }
        if let Some(ceiling) = self.reservation.renew(unused.max(needed)) {
            return Some(Request::Reserve(ceiling));
        }
        let ahead = (self.idleness.as_mut()).and_then(|idleness| idleness.skip_to(own, situation));
        let skip_to = ahead.unwrap_or(needed).min(fresh.end);
        (unused < skip_to).then(|| Request::Propose(own, Entry::Skip(skip_to - unused)))
    }

    /// Only an owner takes writes, so a slow or unsteady one is better than none.
    fn as_revoked_owner(&mut self, lane: LaneId, situation: &Situation<'_>) -> Option<Request> {
        let is_owned = |lane: LaneId| {
            situation.hears_leader(lane)
                && Some(situation.paxos(lane).ballot().node) == self.owner(lane)
        };
        if situation.hears_leader(lane) && !situation.lanes().any(is_owned) {
            self.comeback.hurry(situation.now);
        } else if self.stands_aside(situation.now) {
            return None;
        }
        let forced = self.comeback.attempt(situation)?;
        Some(Request::Campaign { lane, forced })
    }

    /// A recovery leader fills far ahead and tops up early, so that a dead owner costs one stall.
    fn as_recovery_leader(&self, lane: LaneId, situation: &Situation<'_>) -> Option<Request> {
        let (unused, needed) = (situation.paxos(lane).unused(), situation.needed(lane));
        let ahead = self.tuning.reserve_rounds;
        (unused < needed + ahead.div_ceil(2))
            .then(|| Request::Propose(lane, Entry::Noop(needed + ahead - unused)))
    }

    fn revoke(&mut self, situation: &Situation<'_>) -> Option<Request> {
        let lane = situation.frontier.lane;
        let paxos = situation.paxos(lane);
        let place = self.group.places_after(paxos.ballot().node);
        let patience = self.tuning.election_timeout + self.excused + self.tuning.heartbeat * place;
        (self.suspicion.is_stuck(situation, patience) && !paxos.phase1_succeeded())
            .then_some(Request::Campaign { lane, forced: true })
    }

    /// A late owner may keep a lane in which nothing of this node's waits for it.
    fn revoke_late(&mut self, situation: &Situation<'_>) -> Option<Request> {
        let (lane, now) = (situation.frontier.lane, situation.now);
        let owner = self.group.members[lane.index()];
        let turn = self.tuning.heartbeat * 2 * self.group.places_after(owner);
        let leads = situation.paxos(lane).ballot().node == owner && situation.hears_leader(lane);
        let roll_call = self.roll_call.as_mut()?;
        roll_call.watch(now, situation.frontier, leads.then_some(owner));
        let due = leads && roll_call.accuses(now, owner, turn, situation.frontier);
        due.then_some(Request::Campaign { lane, forced: true })
    }
}

impl Optimisation for Turns {
    fn ballot_raised(&mut self, now: Duration, lane: LaneId, _: &dyn PaxosView) {
        self.suspicion.forgive(lane);
        if Some(lane) == self.own {
            self.comeback.lost(now);
        }
    }

    fn became_leader(&mut self, now: Duration, lane: LaneId, _: &dyn PaxosView) {
        if Some(lane) == self.own {
            self.reservation.abandon();
            self.comeback.won(now);
        }
    }

    fn owner(&self, lane: LaneId) -> Option<NodeId> {
        Some(self.group.members[lane.index()])
    }

    fn may_propose(&self, lane: LaneId, situation: &Situation<'_>) -> bool {
        let unused = situation.paxos(lane).unused();
        Some(lane) == self.own && self.reservation.fresh(situation.reserved).contains(&unused)
    }

    fn accepted(&mut self, slot: Slot, entry: &Entry) {
        if !matches!(entry, Entry::Value(_)) {
            return;
        }
        if let Some(roll_call) = &mut self.roll_call {
            roll_call.carried(self.group.members[slot.lane.index()], entry.weight());
        }
        if Some(slot.lane) == self.own {
            self.idleness.iter_mut().for_each(|it| it.wrote(slot));
            self.roll_call.iter_mut().for_each(|it| it.wrote(slot));
        }
    }

    fn stands_aside(&self, now: Duration) -> bool {
        (self.roll_call.as_ref()).is_some_and(|roll_call| roll_call.is_told_late(now))
    }

    fn receive(&mut self, from: NodeId, aside: &Aside, situation: &Situation<'_>) {
        if let Some(roll_call) = &mut self.roll_call {
            roll_call.receive(situation.now, from, aside);
        }
    }

    fn is_executable(&self, entry: &Entry) -> bool {
        matches!(entry, Entry::Skip(_))
    }

    fn next_request(&mut self, situation: &Situation<'_>) -> Option<Request> {
        let in_lane = |lane| match (
            Some(lane) == self.own,
            situation.paxos(lane).phase1_succeeded(),
        ) {
            (true, true) => self.as_owner(lane, situation),
            (true, false) => self.as_revoked_owner(lane, situation),
            (false, true) => self.as_recovery_leader(lane, situation),
            (false, false) => None,
        };
        let request = situation.lanes().find_map(in_lane);
        request
            .or_else(|| self.revoke(situation))
            .or_else(|| self.revoke_late(situation))
            .or_else(|| {
                let chosen = situation.paxos(self.own?).chosen();
                let (to, aside) = self
                    .roll_call
                    .as_mut()?
                    .next_message(situation.now, chosen)?;
                Some(Request::Send(to, aside))
            })
    }
}
