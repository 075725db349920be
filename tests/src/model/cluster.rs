//! The state of the whole cluster, and what one move does to it.

use std::collections::{BTreeSet, VecDeque};

use foldhash::HashMap;
use rota_wire::NodeId;
use rota_wire::protocol::{Aside, Entry, LaneId, LaneMessage, Slot, Term};

use super::atlas::{Atlas, LaneView, View};
use super::disk::Kept;
use super::facts::Facts;
use super::intern::{Id, Interner};
use super::moves::Move;
use super::node::{Event, Step};
use super::packet::{Body, Packet};
use super::shadow::{News, Shadows};
use super::trace::describe;
use super::{Bounds, Budgets, Milestone, Stale};

pub(super) const NODES_MAX: usize = 5;

/// The lane whose elections are searched.
pub(super) const FIRST_LANE: LaneId = LaneId(0);

/// The part of a state that has to be equal for one state to stand in for another.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct Key {
    nodes: [Id; NODES_MAX],
    facts: Id,
    shadow: Id,
    pub tick: u8,
    /// How far the list of candidates is used up.
    pub candidates: u8,
}

impl Key {
    pub fn local(&self, node: NodeId) -> Id {
        self.nodes[usize::from(node.0) - 1]
    }
}

#[derive(Clone, Debug, Default)]
pub(super) struct State {
    pub key: Key,
    pub left: Budgets,
    /// The packets that may still arrive, in order of id.
    pub network: Vec<Id>,
}

/// Takes states to their successors, and checks them.
pub(super) struct Cluster {
    pub bounds: Bounds,
    pub atlas: Atlas,
    pub reached: BTreeSet<Milestone>,
    /// If set, every step of a node adds a line.
    pub trace: Option<Vec<String>>,
    facts: Interner<Facts>,
    /// The facts after a node with a view has had its say.
    merges: HashMap<(Id, Id), Id>,
    shadows: Shadows,
    opening: bool,
    /// Packets that arrive within the present move.
    prompt: VecDeque<Id>,
}

impl Cluster {
    pub fn new(bounds: &Bounds) -> Self {
        assert!(usize::from(bounds.nodes) <= NODES_MAX);
        Self {
            bounds: *bounds,
            atlas: Atlas::new(bounds),
            reached: BTreeSet::new(),
            trace: None,
            facts: Interner::default(),
            merges: HashMap::default(),
            shadows: Shadows::default(),
            opening: false,
            prompt: VecDeque::new(),
        }
    }

    /// Starts the nodes, elects the first leaders and lets the opening's times pass.
    pub fn open(&mut self) -> Result<State, String> {
        let (bounds, mut state) = (self.bounds, State::default());
        self.opening = true;
        state.left = bounds.budgets;
        state.key.facts = self.facts.intern(Facts::default());
        for (node, local) in bounds.members().zip(&mut state.key.nodes) {
            *local = self.atlas.blank(node);
        }
        let lanes = self.view(&state, NodeId(1)).lanes.len();
        state.key.shadow = self.shadows.start(bounds.nodes, lanes);
        for node in bounds.members() {
            let start = Event::Crash(Kept::default());
            self.take(&mut state, node, start, false)?;
        }
        for (node, lane) in bounds.members().zip((0..lanes as u8).map(LaneId)) {
            let campaign = Event::Campaign(lane, Term::default());
            self.take(&mut state, node, campaign, false)?;
        }
        self.deliver_prompt(&mut state)?;
        for _ in bounds.opening_ms {
            state.key.tick += 1;
            for node in bounds.members() {
                self.take(&mut state, node, Event::Wake, false)?;
            }
            self.deliver_prompt(&mut state)?;
        }
        self.opening = false;
        Ok(state)
    }

    pub fn view(&self, state: &State, node: NodeId) -> &View {
        self.atlas.view(state.key.local(node))
    }

    pub fn lane(&self, state: &State, node: NodeId, lane: LaneId) -> &LaneView {
        &self.view(state, node).lanes[lane.index()]
    }

    pub fn highest_term(&self, state: &State, lane: LaneId) -> Term {
        let term = |node| self.lane(state, node, lane).term;
        self.bounds.members().map(term).max().unwrap_or_default()
    }

    /// Makes a move, or says which invariant it breaks.
    pub fn perform(&mut self, state: &mut State, chosen: Move) -> Result<(), String> {
        match chosen {
            Move::Tick => {
                state.key.tick += 1;
                if let Some(trace) = &mut self.trace {
                    let time = self.bounds.time(state.key.tick);
                    trace.push(format!("the time moves on to {time:?}"));
                }
            }
            Move::At {
                node,
                event,
                stalls,
            } => {
                self.spend(state, event, stalls);
                self.take(state, node, event, stalls)?;
                if matches!(event, Event::Campaign(..)) && self.bounds.stale == Stale::Sorted {
                    let term = self.lane(state, node, FIRST_LANE).term;
                    for peer in self.bounds.members().filter(|&peer| peer != node) {
                        self.take(state, peer, Event::Raise(FIRST_LANE, term), false)?;
                    }
                }
                self.deliver_prompt(state)?;
                let mut network = std::mem::take(&mut state.network);
                network.retain(|&packet| !self.is_dead(state, packet));
                state.network = network;
            }
        }
        Ok(())
    }

    /// Checks the invariants that relate a node to what the others know.
    pub fn check(&mut self, state: &State) -> Result<(), String> {
        let facts = &self.facts[state.key.facts];
        for node in self.bounds.members() {
            let view = self.atlas.view(state.key.local(node));
            for (it, lane) in view.lanes.iter().zip((0..).map(LaneId)) {
                if it.leads && it.term == self.highest_term(state, lane) {
                    facts.check_leader(node, lane, &it.log)?;
                }
            }
            if let Some(barrier) = view.barriers[usize::from(state.key.tick)] {
                facts.check_read(node, barrier.max(view.frontier))?;
                if facts.chosen_values().next().is_some() {
                    self.reached.insert(Milestone::LeaseReadAfterChoice);
                }
            }
        }
        Ok(())
    }

    fn spend(&self, state: &mut State, event: Event, stalls: bool) {
        let left = &mut state.left;
        left.stalls -= u8::from(stalls);
        match event {
            Event::Propose(..) => left.values -= 1,
            Event::Campaign(..) => {
                left.elections -= 1;
                let listed = usize::from(state.key.candidates) < self.bounds.candidates.len();
                state.key.candidates += u8::from(listed);
            }
            Event::Crash(_) => left.crashes -= 1,
            Event::Heartbeat => left.heartbeats -= 1,
            Event::Receive(packet) => match &self.atlas.packets[packet].body {
                Body::Progress(_) => left.heartbeats -= 1,
                Body::Lane(outgoing) => match outgoing.message {
                    LaneMessage::Chosen { .. } => left.fetches -= 1,
                    LaneMessage::AppendRefused { .. } => left.retries -= 1,
                    _ => {}
                },
                Body::Aside(_, Aside::LeaseAsk { .. }) => state.network.retain(|&it| it != packet),
                Body::Aside(..) => {}
            },
            Event::Raise(..) | Event::Sync | Event::Wake => {}
        }
    }

    fn deliver_prompt(&mut self, state: &mut State) -> Result<(), String> {
        while let Some(packet) = self.prompt.pop_front() {
            let to = self.atlas.packets[packet].to();
            self.take(state, to, Event::Receive(packet), false)?;
        }
        Ok(())
    }

    /// One step of one node.
    fn take(
        &mut self,
        state: &mut State,
        node: NodeId,
        event: Event,
        stalls: bool,
    ) -> Result<(), String> {
        let (before, tick) = (state.key.local(node), state.key.tick);
        let step = Step {
            event,
            tick,
            stalls,
        };
        let outcome = self.atlas.step(before, step);
        if let Some(trace) = &mut self.trace {
            let after = outcome.as_ref().ok().map(|outcome| outcome.to);
            trace.push(describe(&self.atlas, step, before, after));
        }
        let outcome = outcome?;
        state.key.nodes[usize::from(node.0) - 1] = outcome.to;
        outcome.sent.iter().for_each(|&it| self.post(state, it));
        self.note_milestones(state, event, before, outcome.to);

        let (facts, view) = (state.key.facts, self.atlas.view_id(outcome.to));
        if self.bounds.refinement {
            let stepped = match event {
                Event::Crash(_) => News::Recovered(view),
                _ => News::Stepped(view),
            };
            let sent = outcome.sent.iter().copied().map(News::Sent);
            for news in [stepped].into_iter().chain(sent) {
                state.key.shadow = self.shadows.follow(state.key.shadow, news, &self.atlas)?;
            }
        }
        state.key.facts = match self.merges.get(&(facts, view)) {
            Some(&merged) => merged,
            None => {
                let merged = self.facts[facts].with(&self.atlas.views[view].facts)?;
                let merged = self.facts.intern(merged);
                self.merges.insert((facts, view), merged);
                merged
            }
        };
        Ok(())
    }

    fn post(&mut self, state: &mut State, id: Id) {
        let Packet { from, body, .. } = &self.atlas.packets[id];
        let prompt = match body {
            Body::Aside(_, Aside::LeaseAsk { .. }) if !self.bounds.holders.contains(&from.0) => {
                return;
            }
            Body::Lane(outgoing) => self.bounds.one_lane && outgoing.lane != FIRST_LANE,
            _ => false,
        };
        if prompt || self.opening {
            self.prompt.push_back(id);
        } else if let Err(place) = state.network.binary_search(&id) {
            state.network.insert(place, id);
        }
    }

    fn note_milestones(&mut self, state: &State, event: Event, before: Id, after: Id) {
        let (before, after) = (self.atlas.view(before), self.atlas.view(after));
        let (old, new) = (&before.lanes[0], &after.lanes[0]);
        let mut note = |milestone, seen: &dyn Fn() -> bool| {
            if !self.reached.contains(&milestone) && seen() {
                self.reached.insert(milestone);
            }
        };
        if after.has_applied_value && !before.has_applied_value {
            note(Milestone::ValueApplied, &|| true);
        }
        if new.leads && !old.leads {
            note(Milestone::LeaderAfterChoice, &|| {
                let mut values = self.facts[state.key.facts].chosen_values();
                values.any(|(slot, _)| slot.lane == FIRST_LANE)
            });
        }
        if Slot::new(new.log.commit(), FIRST_LANE) < after.frontier {
            note(Milestone::SkipApplied, &|| {
                matches!(new.log.get(new.log.commit()), Some((Entry::Skip(_), _)))
            });
        }
        match event {
            Event::Crash(_) => {
                note(Milestone::Recovered, &|| after.has_applied_value);
                note(Milestone::WriteLost, &|| new.log.end() < old.log.end());
            }
            Event::Receive(packet) if new.log.commit() > old.log.commit() => {
                let message = self.atlas.packets[packet].outgoing().map(|it| &it.message);
                if matches!(message, Some(LaneMessage::Chosen { .. })) {
                    note(Milestone::Fetched, &|| true);
                }
            }
            _ => {}
        }
    }
}
