//! What a core is given for one step, and what it can ask for.

use std::time::Duration;

use rota_wire::NodeId;
use rota_wire::protocol::{LaneId, LaneMessage, Round, Term};

use super::paxos::Optimisation;
use super::{Change, Group, Tuning};

/// A lane's message to one node.
#[derive(Clone, Debug)]
pub(crate) struct Outgoing {
    pub to: NodeId,
    pub lane: LaneId,
    pub term: Term,
    pub message: LaneMessage,
}

/// What consensus needs done, in order.
#[derive(Clone, Debug)]
pub(crate) enum Effect {
    /// Send at once, whatever the disk is doing.
    Send(Outgoing),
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
pub(crate) enum Deferred {
    /// A promise or an acknowledgement. A node's own reach it this way too, so it counts itself in a
    /// majority only after its own sync.
    Send(Outgoing),
    /// A ceiling is durable.
    Reserved(Round),
}

/// How this node's disk is keeping up.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Health {
    /// Too much waits to be written: take no more values.
    pub backlogged: bool,
    /// Nothing has become durable for an election timeout.
    pub stalled: bool,
}

/// A core's surroundings.
pub(super) struct Context<'a> {
    pub now: Duration,
    pub lane: LaneId,
    pub group: &'a Group,
    pub tuning: &'a Tuning,
    /// This lane's share of the window.
    pub window_bytes: usize,
    /// Whether this node has no room for more of the lane's entries.
    pub congested: bool,
    pub disk: Health,
    /// The peers to which there is a connection.
    pub connected: &'a [NodeId],
    pub rng: &'a mut fastrand::Rng,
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

    /// When to give up on a leader that was just heard: one election timeout, and up to a quarter more.
    pub fn election_deadline(&mut self) -> Duration {
        let timeout = self.tuning.election_timeout;
        self.now + timeout + timeout * self.rng.u32(0..=250) / 1000
    }

    /// When to act on the known failure of `node`.
    pub fn turn_after(&self, node: NodeId) -> Duration {
        self.now + self.tuning.heartbeat / 2 * self.group.places_after(node)
    }
}
