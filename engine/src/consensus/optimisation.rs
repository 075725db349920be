//! The paper's non-mutating optimisation (section 4.2), as a trait.
//!
//! An optimisation has state of its own, extra conditions and message fields at Paxos's steps, and
//! actions of its own. It gets only shared references to [`PaxosView`]s, so the compiler enforces
//! "non-mutating". To change anything it returns a [`Request`], which a core performs as an ordinary
//! step. A core calls the hook of every Paxos step that one of its own steps implies (section 4.3), so
//! an optimisation is written once.

use std::fmt::Debug;
use std::time::Duration;

use rota_wire::NodeId;
use rota_wire::protocol::{Aside, Batch, Entry, LaneId, Note, Round, Slot, Standing};

use super::PaxosView;
use super::participant::Participant;

/// What an optimisation may look at when it acts.
#[derive(Clone, Copy, Debug)]
pub struct Situation<'a> {
    /// This node's monotonic clock.
    pub now: Duration,
    /// The latest slot known to have been given a client value. No-ops never move it: revoked turns
    /// lie far ahead, and would be used up at once if others skipped to them.
    pub horizon: Option<Slot>,
    /// The first slot that is not applied.
    pub frontier: Slot,
    /// The highest ceiling that [`Request::Reserve`] has made durable.
    pub reserved: Round,
    /// Whether this node's disk has stopped completing writes.
    pub disk_stalled: bool,
    /// Whether this node is about to stop.
    pub leaving: bool,
    /// Whether the frontier's slot may be decided already, and on its way to this node.
    pub lagging: bool,
    pub(super) participants: &'a [Participant],
}

impl<'a> Situation<'a> {
    /// The shard's lanes.
    pub fn lanes(&self) -> impl Iterator<Item = LaneId> + use<> {
        (0..self.participants.len() as u8).map(LaneId)
    }

    /// One lane, as Paxos sees it.
    pub fn paxos(&self, lane: LaneId) -> &'a dyn PaxosView {
        self.participants[lane.index()].acceptor()
    }

    /// Whether `lane` has a leader that is this node or has been heard from lately.
    pub fn hears_leader(&self, lane: LaneId) -> bool {
        self.participants[lane.index()].leader(self.now).is_some()
    }

    /// Whether this node is sure to have all that it ever accepted, and so its horizon to cover that.
    pub fn is_sound(&self) -> bool {
        self.participants
            .iter()
            .all(|lane| lane.standing() == Standing::Sound)
    }

    /// How far `lane` must be filled before the horizon can be applied.
    pub fn needed(&self, lane: LaneId) -> Round {
        self.horizon
            .map_or(Round(0), |slot| slot.rounds_through(lane))
    }
}

/// Something that an optimisation wants done.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Request {
    /// Phase 2a of the next instances of a lane in which phase 1 has succeeded.
    Propose(LaneId, Entry),
    /// Phase 1a.
    Campaign {
        /// The lane.
        lane: LaneId,
        /// Whether voters should give up a leader that they still hear from.
        forced: bool,
    },
    /// Remember this ceiling through a crash.
    Reserve(Round),
    /// Send a message of the optimisation's own to a node, which may be this one.
    Send(NodeId, Aside),
}

/// How far one member's acceptances reach, from the first instance that is not yet chosen.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Acceptance {
    /// Every instance up to here is accepted under the leader's ballot.
    pub end: Round,
    /// What the member attached when it said so.
    pub note: Note,
}

/// An addition to Paxos. Every hook has a default that adds nothing.
#[allow(unused_variables)]
pub trait Optimisation: Debug {
    /// After phase 1a or 1b, or anything else that raises the lane's ballot.
    fn ballot_raised(&mut self, now: Duration, lane: LaneId, paxos: &dyn PaxosView) {}

    /// After phase 1 succeeds, and before anything new is proposed.
    fn became_leader(&mut self, now: Duration, lane: LaneId, paxos: &dyn PaxosView) {}

    /// The only node that may put client values in `lane`, if not every leader may. An optimisation
    /// that names owners also keeps their lanes filled up to the horizon.
    fn owner(&self, lane: LaneId) -> Option<NodeId> {
        None
    }

    /// Whether this node leaves a lane that it owns to others on purpose.
    fn stands_aside(&self, now: Duration) -> bool {
        false
    }

    /// An extra condition on phase 2a of a client value.
    fn may_propose(&self, lane: LaneId, situation: &Situation<'_>) -> bool {
        true
    }

    /// After phase 2b, the leader's own included, and after recovery for all that is not applied.
    fn accepted(&mut self, slot: Slot, entry: &Entry) {}

    /// An extra field for phase 2b's reply. Optimisations that are used together must use different bits.
    fn note(&self, now: Duration) -> Note {
        Note::default()
    }

    /// An extra condition on learning: how far one acceptance counts towards a majority, given every
    /// member's, in order of id.
    fn counts_through(&self, acceptance: &Acceptance, all: &[Acceptance]) -> Round {
        acceptance.end
    }

    /// Whether an accepted entry may be applied before it is chosen.
    fn is_executable(&self, entry: &Entry) -> bool {
        false
    }

    /// If a query that arrives now may be served without a message: the frontier that it must wait for.
    fn local_read(&self, now: Duration, query: &Batch) -> Option<Slot> {
        None
    }

    /// A message from [`Request::Send`] has arrived.
    fn receive(&mut self, from: NodeId, aside: &Aside, situation: &Situation<'_>) {}

    /// The optimisation's own next action. It is asked until it has none, after every event and at
    /// every heartbeat.
    fn next_request(&mut self, situation: &Situation<'_>) -> Option<Request> {
        None
    }
}

/// Several optimisations are one: all hear of each step, and all their conditions hold.
impl Optimisation for Vec<Box<dyn Optimisation>> {
    fn ballot_raised(&mut self, now: Duration, lane: LaneId, paxos: &dyn PaxosView) {
        self.iter_mut()
            .for_each(|each| each.ballot_raised(now, lane, paxos));
    }

    fn became_leader(&mut self, now: Duration, lane: LaneId, paxos: &dyn PaxosView) {
        self.iter_mut()
            .for_each(|each| each.became_leader(now, lane, paxos));
    }

    fn owner(&self, lane: LaneId) -> Option<NodeId> {
        self.iter().find_map(|each| each.owner(lane))
    }

    fn stands_aside(&self, now: Duration) -> bool {
        self.iter().any(|each| each.stands_aside(now))
    }

    fn may_propose(&self, lane: LaneId, situation: &Situation<'_>) -> bool {
        self.iter().all(|each| each.may_propose(lane, situation))
    }

    fn accepted(&mut self, slot: Slot, entry: &Entry) {
        self.iter_mut().for_each(|each| each.accepted(slot, entry));
    }

    fn note(&self, now: Duration) -> Note {
        Note(self.iter().fold(0, |bits, each| bits | each.note(now).0))
    }

    fn counts_through(&self, acceptance: &Acceptance, all: &[Acceptance]) -> Round {
        self.iter()
            .map(|each| each.counts_through(acceptance, all))
            .fold(acceptance.end, Round::min)
    }

    fn is_executable(&self, entry: &Entry) -> bool {
        self.iter().any(|each| each.is_executable(entry))
    }

    fn local_read(&self, now: Duration, query: &Batch) -> Option<Slot> {
        self.iter().find_map(|each| each.local_read(now, query))
    }

    fn receive(&mut self, from: NodeId, aside: &Aside, situation: &Situation<'_>) {
        self.iter_mut()
            .for_each(|each| each.receive(from, aside, situation));
    }

    fn next_request(&mut self, situation: &Situation<'_>) -> Option<Request> {
        self.iter_mut()
            .find_map(|each| each.next_request(situation))
    }
}
