//! What may happen next, and which messages can no longer matter.

use rota_wire::NodeId;
use rota_wire::protocol::{Aside, LaneId, LaneMessage, Term};

use super::Stale;
use super::cluster::{Cluster, FIRST_LANE, State};
use super::intern::Id;
use super::node::{Event, Step};
use super::packet::Body;

/// One edge of the search.
#[derive(Clone, Copy, Debug)]
pub(super) enum Move {
    /// Time passes, and no node has noticed yet.
    Tick,
    At {
        node: NodeId,
        event: Event,
        stalls: bool,
    },
}

impl Cluster {
    /// Every move from `state` that could change it.
    pub fn moves(&mut self, state: &State) -> Vec<Move> {
        let mut events = Vec::with_capacity(32);
        for &packet in &state.network {
            events.push((self.atlas.packets[packet].to(), Event::Receive(packet)));
        }
        for node in self.bounds.members() {
            let mut offer = |event| events.push((node, event));
            self.own_events(state, node, &mut offer);
            self.campaigns(state, node, &mut offer);
            self.news_from_peers(state, node, &mut offer);
        }

        let mut moves = Vec::with_capacity(events.len() + 1);
        for (node, event) in events {
            let (local, at) = (state.key.local(node), |stalls| Move::At {
                node,
                event,
                stalls,
            });
            // A step that panics is left for whoever makes the move to report.
            let Ok(outcome) = self.atlas.step(local, prompt_step(state, event)) else {
                moves.push(at(false));
                continue;
            };
            let mut sent = outcome.sent.iter();
            if outcome.to != local
                || sent.any(|&it| !state.network.contains(&it) && !self.is_dead(state, it))
            {
                moves.push(at(false));
            }
            if outcome.wrote && state.left.stalls > 0 && allows(self.bounds.faulty, node) {
                moves.push(at(true));
            }
        }
        if state.key.tick + 1 < self.bounds.ticks() {
            moves.push(Move::Tick);
        }
        moves
    }

    fn own_events(&self, state: &State, node: NodeId, offer: &mut impl FnMut(Event)) {
        let (view, left) = (self.view(state, node), state.left);
        for (it, lane) in view.lanes.iter().zip((0..).map(LaneId)) {
            if it.may_propose && left.values > 0 && allows(self.bounds.writers, node) {
                let number = self.bounds.budgets.values - left.values + 1;
                offer(Event::Propose(lane, number));
            }
        }
        if left.heartbeats > 0 && view.lanes.iter().any(|lane| lane.leads) {
            offer(Event::Heartbeat);
        }
        if view.crash_outcomes.len() > 1 {
            offer(Event::Sync);
        }
        if left.crashes > 0 && allows(self.bounds.faulty, node) {
            let crashes = view.crash_outcomes.iter().copied().map(Event::Crash);
            crashes.for_each(&mut *offer);
        }
        if self.bounds.holders.contains(&node.0) {
            offer(Event::Wake);
        }
    }

    /// A pre-vote may report the term of any node.
    fn campaigns(&self, state: &State, node: NodeId, offer: &mut impl FnMut(Event)) {
        let lane = self.lane(state, node, FIRST_LANE);
        let listed = self
            .bounds
            .candidates
            .get(usize::from(state.key.candidates));
        if state.left.elections == 0 || lane.leads || listed.is_some_and(|&it| it != node.0) {
            return;
        }
        let lowest = match self.bounds.stale {
            Stale::Sorted => self.highest_term(state, FIRST_LANE).number,
            Stale::Kept | Stale::Dropped => lane.term.number,
        };
        for number in lowest..=self.highest_term(state, FIRST_LANE).number {
            offer(Event::Campaign(FIRST_LANE, Term { number, node }));
        }
    }

    /// Horizons, and answers to fetches. Each arrives as soon as it is sent, or not at all.
    fn news_from_peers(&mut self, state: &State, node: NodeId, offer: &mut impl FnMut(Event)) {
        for peer in self.bounds.members().filter(|&peer| peer != node) {
            let source = state.key.local(peer);
            let horizon = |node| self.view(state, node).horizon;
            if state.left.heartbeats > 0 && horizon(peer) > horizon(node) {
                offer(Event::Receive(self.atlas.progress(source, node)));
            }
            for lane in (0..self.view(state, node).lanes.len() as u8).map(LaneId) {
                let commit = |node| self.lane(state, node, lane).log.commit();
                if state.left.fetches > 0 && commit(peer) > commit(node) {
                    let from = commit(node);
                    offer(Event::Receive(self.atlas.answer(source, node, lane, from)));
                }
            }
        }
    }

    /// Whether to lose a packet. Any packet may be lost, so a mistake here could hide a violation
    /// and never make one up.
    pub fn is_dead(&mut self, state: &State, packet: Id) -> bool {
        let from = self.atlas.packets[packet].from;
        let outgoing = match &self.atlas.packets[packet].body {
            Body::Lane(outgoing) => outgoing,
            // These only decide whether to ask for a lease at a later time.
            Body::Aside(_, Aside::LeaseAsk { applied: None, .. })
            | Body::Aside(_, Aside::LeaseReply { index: None, .. })
                if state.key.tick + 1 == self.bounds.ticks() =>
            {
                return true;
            }
            // A holder takes one answer to each question.
            Body::Aside(_, Aside::LeaseReply { .. }) => return self.is_ignored(state, packet),
            Body::Aside(..) | Body::Progress(_) => return false,
        };
        let (to, lane, term) = (outgoing.to, outgoing.lane, outgoing.term);
        let receiver = self.lane(state, to, lane);
        let has_won = |node| {
            let it = self.lane(state, node, lane);
            it.leads && it.term == term
        };
        let spent = match outgoing.message {
            LaneMessage::RequestVote { .. } => has_won(from) && receiver.durable_term >= term,
            LaneMessage::Vote(_) => has_won(to),
            // All that it can still do is to open a window, and no window fills here.
            LaneMessage::AppendOk { end, .. } => has_won(to) && end <= receiver.log.commit(),
            LaneMessage::AppendRefused { .. } => state.left.retries == 0,
            _ => false,
        };
        match self.bounds.stale {
            _ if spent => true,
            Stale::Kept => false,
            Stale::Sorted => term < self.highest_term(state, lane),
            Stale::Dropped => term < receiver.durable_term && self.is_ignored(state, packet),
        }
    }

    fn is_ignored(&mut self, state: &State, packet: Id) -> bool {
        let local = state.key.local(self.atlas.packets[packet].to());
        let step = prompt_step(state, Event::Receive(packet));
        let outcome = self.atlas.step(local, step);
        outcome.is_ok_and(|outcome| outcome.to == local)
    }
}

fn allows(nodes: &[u16], node: NodeId) -> bool {
    nodes.is_empty() || nodes.contains(&node.0)
}

fn prompt_step(state: &State, event: Event) -> Step {
    Step {
        event,
        tick: state.key.tick,
        stalls: false,
    }
}
