//! What a core is given for one step, and what it can ask for.

use std::time::Duration;

use rota_wire::NodeId;
use rota_wire::protocol::{Aside, LaneId, LaneMessage, Round, Term};

use super::participant::Slack;
use super::{Change, Group, Optimisation, Tuning};

/// A lane's message to one node.
#[derive(Clone, Debug)]
pub struct Outgoing {
    /// The receiver, which may be the sender itself.
    pub to: NodeId,
    /// The lane.
    pub lane: LaneId,
    /// The sender's term.
    pub term: Term,
    /// The message.
    pub message: LaneMessage,
}

/// What consensus needs done, in order.
#[derive(Clone, Debug)]
pub enum Effect {
    /// Send at once, whatever the disk is doing.
    Send(Outgoing),
    /// Send an optimisation's message to a peer, at once.
    SendAside(NodeId, Aside),
    /// Add this to the write-ahead log.
    Write(LaneId, Change),
    /// Save the terms, the log ballots and the ceiling.
    SavePromises,
    /// Do this once every earlier effect is durable.
    Defer(Deferred),
}

/// What waits for the disk. Each says what it vouches for, so a late completion cannot be taken for
/// that of a newer write.
#[derive(Clone, Debug)]
pub enum Deferred {
    /// A promise or an acknowledgement. A node's own reach it this way too, so it counts itself in a
    /// majority only after its own sync.
    Send(Outgoing),
    /// A ceiling is durable.
    Reserved(Round),
}

/// How this node and its disk are keeping up.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Health {
    /// Too much waits to be written: take no more values.
    pub backlogged: bool,
    /// Nothing has become durable for an election timeout.
    pub stalled: bool,
    /// Applied records are damaged, and a peer has yet to supply them.
    pub mending: bool,
    /// No peer can supply them as things stand, so this node lets another lead, whatever its log.
    pub yields: bool,
    /// The node is about to stop, so it takes on nothing and gives up what it has.
    pub leaving: bool,
}

/// A core's surroundings.
pub(super) struct Context<'a> {
    pub now: Duration,
    pub lane: LaneId,
    pub group: &'a Group,
    pub tuning: &'a Tuning,
    /// This lane's share of the window.
    pub window_bytes: usize,
    pub slack: Slack,
    /// Whether this node has no room for more of the lane's entries.
    pub congested: bool,
    pub health: Health,
    /// Whether leaders read under a lease.
    pub leader_lease: bool,
    /// The peers to which there is a connection.
    pub connected: &'a [NodeId],
    pub optimisation: &'a mut dyn Optimisation,
    pub effects: &'a mut Vec<Effect>,
}

impl Context<'_> {
    pub fn send(&mut self, to: NodeId, term: Term, message: LaneMessage) {
        let lane = self.lane;
        self.effects.push(Effect::Send(Outgoing {
            to,
            lane,
            term,
            message,
        }));
    }

    pub fn send_when_durable(&mut self, to: NodeId, term: Term, message: LaneMessage) {
        let outgoing = Outgoing {
            to,
            lane: self.lane,
            term,
            message,
        };
        self.effects.push(Effect::Defer(Deferred::Send(outgoing)));
    }

    /// When to act on the known failure of `node`. Members take turns, so they seldom campaign at
    /// once; and since no two stand in the same term, a tie splits no vote and needs no random wait.
    pub fn turn_after(&self, node: NodeId) -> Duration {
        self.now + self.tuning.heartbeat / 2 * self.group.places_after(node)
    }

    /// When to give up on `node`, which was just heard.
    pub fn election_deadline(&self, node: NodeId) -> Duration {
        self.turn_after(node) + self.tuning.election_timeout
    }
}
