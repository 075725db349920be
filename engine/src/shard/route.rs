//! Where this node's writes go.

use std::time::Duration;

use rota_wire::NodeId;
use rota_wire::protocol::{LaneId, Term};

use super::links::Links;
use crate::consensus::Lanes;

/// A way into the log. Within one route, batches keep their order unless a message is lost.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Route {
    /// This node proposes them.
    Local(LaneId, Term),
    /// The lane's leader does: this node is a follower, or a revoked owner.
    Forward(LaneId, Term),
    /// This node hears no proposer, but this peer does.
    Relay(NodeId),
}

impl Route {
    /// The best route. Changing costs a resend, so `current` stays while it is as good as any.
    pub fn choose(
        now: Duration,
        me: NodeId,
        lanes: &Lanes,
        links: &Links,
        current: Option<Self>,
    ) -> Option<Self> {
        let direct = lanes
            .ids()
            .filter_map(|lane| match lanes.proposer(now, lane)? {
                term if term.node == me => Some(Self::Local(lane, term)),
                term => Some(Self::Forward(lane, term)),
            });
        let relays = links
            .voters_reports(now)
            .filter(|(_, progress)| progress.takes_writes);
        direct
            .chain(relays.map(|(peer, _)| Self::Relay(peer)))
            .min_by_key(|route| {
                let (hops, node) = match *route {
                    Self::Local(..) => (0, me),
                    Self::Forward(_, term) => (1, term.node),
                    Self::Relay(peer) => (2, peer),
                };
                // Each node prefers the one after it, so that revoked owners do not all pick the same.
                (hops, Some(*route) != current, node < me, node)
            })
    }

    /// The peer that gets the batches, unless they stay here.
    pub fn peer(self) -> Option<NodeId> {
        match self {
            Self::Local(..) => None,
            Self::Forward(_, term) => Some(term.node),
            Self::Relay(peer) => Some(peer),
        }
    }
}
