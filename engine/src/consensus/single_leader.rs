//! One lane, in which any leader proposes: the core as it is.

use rota_wire::protocol::{Entry, LaneId};

use super::Group;
use super::paxos::{Optimisation, Request, Situation};

const LANE: LaneId = LaneId(0);

#[derive(Debug)]
pub(super) struct SingleLeader {
    /// The first member campaigns as it starts, so a new cluster does not wait out a timeout.
    eager: bool,
}

impl SingleLeader {
    pub fn new(group: &Group) -> Self {
        Self {
            eager: group.place_of(group.me) == Some(0),
        }
    }
}

impl Optimisation for SingleLeader {
    fn next_request(&mut self, situation: &Situation<'_>) -> Option<Request> {
        if std::mem::take(&mut self.eager) {
            return Some(Request::Campaign {
                lane: LANE,
                forced: false,
            });
        }
        // A read may be waiting for a slot that only a deposed leader ever filled.
        let (paxos, needed) = (situation.lanes.view(LANE), situation.needed(LANE));
        (paxos.phase1_succeeded() && paxos.unused() < needed)
            .then(|| Request::Propose(LANE, Entry::Noop(needed - paxos.unused())))
    }
}
