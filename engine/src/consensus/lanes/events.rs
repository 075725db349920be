//! What happens to running lanes, and what they do about it.

use std::time::Duration;

use rota_wire::NodeId;
use rota_wire::protocol::{Aside, Entry, LaneId, LaneMessage, Round, Slot, Term, Value};

use super::{LaneState, Lanes};
use crate::consensus::participant::Participant;
use crate::consensus::{Deferred, Effect, Health, LaneMark, Optimisation, Request};

impl Lanes {
    /// Says how this node and its disk are keeping up.
    pub(crate) fn set_health(&mut self, health: Health) {
        self.health = health;
    }

    /// Says whether what this node waits for may be on its way to it, so that the wait is nobody
    /// else's fault.
    pub(crate) fn set_lagging(&mut self, lagging: bool) {
        self.lagging = lagging;
    }

    /// A connection to `peer` has opened or closed.
    pub fn set_connected(&mut self, now: Duration, peer: NodeId, connected: bool) {
        if self.group.place_of(peer).is_none() {
            return;
        }
        self.connected.retain(|&node| node != peer);
        if connected {
            self.connected.push(peer);
            self.connected.sort_unstable();
            return self.heartbeat(now, peer);
        }
        for lane in self.ids() {
            self.with(now, lane, |participant, cx| participant.peer_lost(cx, peer));
        }
    }

    /// A long message is on its way in from `peer`.
    pub(crate) fn peer_sending(&mut self, now: Duration, peer: NodeId) {
        for lane in self.active() {
            self.with(now, lane, |participant, cx| {
                participant.peer_sending(cx, peer)
            });
        }
    }

    /// It is time for `peer` to hear from this node.
    pub fn heartbeat(&mut self, now: Duration, peer: NodeId) {
        for lane in self.active() {
            self.with(now, lane, |participant, cx| participant.heartbeat(cx, peer));
        }
    }

    /// Takes note of a peer's horizon.
    pub fn observe(&mut self, horizon: Option<Slot>) {
        self.horizon = self.horizon.max(horizon);
    }

    /// A lane's message has arrived, from a peer or from this node's own disk.
    pub fn handle(
        &mut self,
        now: Duration,
        from: NodeId,
        lane: LaneId,
        term: Term,
        message: LaneMessage,
    ) {
        if self.passive && !matches!(message, LaneMessage::Chosen { .. }) {
            return;
        }
        self.with(now, lane, |participant, cx| {
            participant.handle(cx, from, term, message)
        });
    }

    /// An optimisation's message has arrived.
    pub fn handle_aside(&mut self, now: Duration, from: NodeId, aside: &Aside) {
        if self.passive {
            return;
        }
        let situation = self.situation(now, &self.participants);
        self.optimisations.receive(from, aside, &situation);
    }

    /// A ceiling is durable.
    pub fn handle_reserved(&mut self, ceiling: Round) {
        self.reserved = self.reserved.max(ceiling);
    }

    /// Gives way to a peer's snapshot.
    pub(crate) fn install(&mut self, now: Duration, marks: &[LaneMark]) {
        for (lane, mark) in self.ids().zip(marks) {
            self.with(now, lane, |participant, cx| participant.install(cx, mark));
            self.order.pass(lane, mark.applied);
        }
    }

    /// Nothing more is applied or proposed. The lanes go on, so that the others can get as far.
    pub(crate) fn end(&mut self) {
        self.ended = true;
    }

    /// Stands for election. If `forced`, even against a leader that the others still hear.
    pub fn campaign(&mut self, now: Duration, lane: LaneId, forced: bool) {
        if self.passive {
            return;
        }
        self.with(now, lane, |participant, cx| {
            participant.campaign(cx, forced)
        });
    }

    /// Puts a client value in the lane's next slot.
    ///
    /// # Panics
    ///
    /// Unless [`Self::may_propose`].
    pub fn propose(&mut self, now: Duration, lane: LaneId, value: Value) {
        assert!(
            self.may_propose(now, lane),
            "lane {lane} takes no value now"
        );
        self.with(now, lane, |participant, cx| {
            participant.propose(cx, Entry::Value(value))
        });
    }

    /// Carries out the optimisations' requests: skips, revocations, lease renewals.
    pub fn act(&mut self, now: Duration) {
        if self.passive {
            return;
        }
        if std::mem::take(&mut self.eager) {
            self.campaign(now, LaneId(0), false);
        }
        loop {
            let situation = self.situation(now, &self.participants);
            match self
                .optimisations
                .next_request(&situation)
                .or_else(|| self.padding())
            {
                None => return,
                Some(Request::Propose(lane, entry)) => {
                    self.with(now, lane, |participant, cx| participant.propose(cx, entry));
                }
                Some(Request::Campaign { lane, forced }) => self.campaign(now, lane, forced),
                Some(Request::Reserve(ceiling)) => {
                    self.ceiling = ceiling;
                    self.effects.push(Effect::SavePromises);
                    self.effects
                        .push(Effect::Defer(Deferred::Reserved(ceiling)));
                }
                Some(Request::Send(to, aside)) if to == self.group.me => {
                    self.handle_aside(now, to, &aside)
                }
                Some(Request::Send(to, aside)) => self.effects.push(Effect::SendAside(to, aside)),
            }
        }
    }

    /// Runs the timers, and sends what was proposed.
    pub fn step(&mut self, now: Duration) {
        for lane in self.active() {
            self.with(now, lane, Participant::step);
        }
    }

    /// The next time at which [`Self::step`] has something to do, other than at a heartbeat.
    pub(crate) fn next_wake(&self) -> Duration {
        self.active()
            .map(|lane| self.participants[lane.index()].next_wake())
            .min()
            .unwrap_or(Duration::MAX)
    }

    /// A read or a lease may be waiting for a slot that only a deposed leader ever filled.
    fn padding(&self) -> Option<Request> {
        let Slot { round, lane, .. } = self.horizon?;
        let LaneState { leads, log, .. } = self.state(lane);
        (leads && self.owner(lane).is_none() && log.end() <= round)
            .then(|| Request::Propose(lane, Entry::Noop(round + 1 - log.end())))
    }

    /// The lanes in which this node acts.
    fn active(&self) -> impl Iterator<Item = LaneId> + use<> {
        let passive = self.passive;
        self.ids().filter(move |_| !passive)
    }
}
