//! The seam between a core and an optimisation.
//!
//! Raft* refines MultiPaxos, so whatever only reads Paxos's variables works on both. An optimisation
//! gets shared references and nothing else: the compiler enforces that it is non-mutating.

use std::time::Duration;

use rota_wire::NodeId;
use rota_wire::protocol::{Entry, LaneId, Round, Slot, Term};

/// A core's state under Paxos's names: the paper's Figure 3.
pub trait PaxosView {
    /// The highest ballot that this node has promised.
    fn ballot(&self) -> Term;

    /// Whether this node may propose under that ballot.
    fn phase1_succeeded(&self) -> bool;

    /// The value accepted for an instance, and its ballot. Applied instances may be forgotten.
    fn instance(&self, round: Round) -> Option<(Term, &Entry)>;

    /// The first instance after all that are accepted here: the next that a leader would use.
    fn unused(&self) -> Round;

    /// Every instance below this is known to be chosen.
    fn chosen(&self) -> Round;
}

/// The views of all of a shard's lanes.
pub(super) trait Views {
    fn count(&self) -> u8;
    fn view(&self, lane: LaneId) -> &dyn PaxosView;
}

impl<C: PaxosView> Views for Vec<C> {
    fn count(&self) -> u8 {
        self.len() as u8
    }

    fn view(&self, lane: LaneId) -> &dyn PaxosView {
        &self[lane.index()]
    }
}

/// What an optimisation may look at when it acts.
pub(super) struct Situation<'a> {
    pub now: Duration,
    pub lanes: &'a dyn Views,
    /// The latest slot known to have been given a client value. No-ops never move it: revoked turns
    /// lie far ahead, and would be used up at once if others skipped to them.
    pub horizon: Option<Slot>,
    /// The first slot that is not applied.
    pub frontier: Slot,
    /// The highest ceiling that [`Request::Reserve`] has made durable.
    pub reserved: Round,
}

impl Situation<'_> {
    /// How far `lane` must be filled before the horizon can be applied.
    pub fn needed(&self, lane: LaneId) -> Round {
        self.horizon
            .map_or(Round(0), |slot| slot.rounds_through(lane))
    }
}

/// An ordinary step that an optimisation asks of a core.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Request {
    /// Phase 2a of the lane's next instances.
    Propose(LaneId, Entry),
    /// Phase 1a. If `forced`, voters give up a leader that they still hear from.
    Campaign { lane: LaneId, forced: bool },
    /// Remember this ceiling through a crash.
    Reserve(Round),
}

/// State, conditions and actions added to Paxos. A core calls the hook of every Paxos step that one
/// of its own steps implies.
pub(super) trait Optimisation: std::fmt::Debug {
    /// After phase 1a or 1b, or anything else that raises the lane's ballot.
    fn ballot_raised(&mut self, _now: Duration, _lane: LaneId, _paxos: &dyn PaxosView) {}

    /// After phase 1 succeeds, and before anything new is proposed.
    fn became_leader(&mut self, _now: Duration, _lane: LaneId, _paxos: &dyn PaxosView) {}

    /// The only node that may put client values in `lane`, if not every leader may.
    fn owner(&self, _lane: LaneId) -> Option<NodeId> {
        None
    }

    /// An extra condition on phase 2a of a client value.
    fn may_propose(&self, _lane: LaneId, _situation: &Situation<'_>) -> bool {
        true
    }

    /// Whether an accepted entry may be applied before it is chosen.
    fn is_executable(&self, _entry: &Entry) -> bool {
        false
    }

    /// The optimisation's own next action. It is asked until it has none.
    fn next_request(&mut self, situation: &Situation<'_>) -> Option<Request>;
}
