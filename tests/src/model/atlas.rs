//! Every state that a single node has been in, and the steps between them.
//!
//! `Lanes` cannot be cloned, but it is deterministic. So a state is known by its fingerprint, and is
//! made again, when a new step is to be taken from it, by repeating the steps that first led there.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::rc::Rc;

use foldhash::HashMap;
use rota_engine::consensus::{LaneLog, LaneState, Outgoing};
use rota_wire::NodeId;
use rota_wire::protocol::{Entry, LaneId, LaneMessage, Round, Slot, Term};

use super::Bounds;
use super::disk::Kept;
use super::facts::{Content, Facts};
use super::intern::{Fingerprint, Id, Interner, fingerprint, fingerprint_text};
use super::node::{Memory, Node, Step, value};
use super::packet::{Body, Packet};

/// How many nodes are kept ready to take a step.
const LIVE_MAX: usize = 20_000;

#[derive(Debug)]
pub(super) struct LaneView {
    pub term: Term,
    /// The term that a crash would leave at least.
    pub durable_term: Term,
    pub leads: bool,
    pub may_propose: bool,
    pub log: LaneLog,
    chosen: Vec<Content>,
}

impl LaneView {
    pub fn state(&self) -> LaneState<'_> {
        LaneState {
            term: self.term,
            leads: self.leads,
            log: &self.log,
        }
    }
}

/// What the search needs to know of a node's state. Many states share one.
#[derive(Debug)]
pub(super) struct View {
    pub node: NodeId,
    pub lanes: Vec<LaneView>,
    pub horizon: Option<Slot>,
    pub frontier: Slot,
    /// For each tick, what a query would wait for under a lease.
    pub barriers: Vec<Option<Slot>>,
    pub facts: Facts,
    pub has_applied_value: bool,
    pub crash_outcomes: Vec<Kept>,
}

struct Local {
    /// The state and the step from which it was first reached.
    origin: Option<(Id, Step)>,
    /// What recovery would make of the disk, if it matters.
    durable: Fingerprint,
    view: Id,
}

/// Where a step leads.
#[derive(Clone)]
pub(super) struct Outcome {
    pub to: Id,
    pub sent: Rc<[Id]>,
    /// Whether anything became durable.
    pub wrote: bool,
}

pub(super) struct Atlas {
    bounds: Bounds,
    pub packets: Interner<Packet>,
    pub views: Interner<View>,
    locals: Interner<Local>,
    steps: HashMap<(Id, Step), Outcome>,
    live: HashMap<Id, Box<Node>>,
    answers: HashMap<(Id, NodeId, LaneId, Round), Id>,
}

impl Atlas {
    pub fn new(bounds: &Bounds) -> Self {
        Self {
            bounds: *bounds,
            packets: Interner::default(),
            views: Interner::default(),
            locals: Interner::default(),
            steps: HashMap::default(),
            live: HashMap::default(),
            answers: HashMap::default(),
        }
    }

    /// How many states of single nodes there are, and how many steps the engine has taken from them.
    pub fn size(&self) -> (usize, usize) {
        (self.locals.len(), self.steps.len())
    }

    /// The state of a node that has never run.
    pub fn blank(&mut self, me: NodeId) -> Id {
        self.add(me, Box::new(Node::new(&self.bounds, me)), None, true)
    }

    pub fn view_id(&self, local: Id) -> Id {
        self.locals[local].view
    }

    pub fn view(&self, local: Id) -> &View {
        &self.views[self.view_id(local)]
    }

    /// Takes a step, or says why the engine panicked.
    pub fn step(&mut self, from: Id, step: Step) -> Result<Outcome, String> {
        if let Some(outcome) = self.steps.get(&(from, step)) {
            return Ok(outcome.clone());
        }
        let outcome = catch_unwind(AssertUnwindSafe(|| self.explore(from, step)));
        let outcome = outcome.map_err(|panic| {
            let text = panic.downcast_ref::<String>().map(String::as_str);
            let text = text.or(panic.downcast_ref::<&str>().copied());
            format!("the node panics: {}", text.unwrap_or("no message"))
        })?;
        self.steps.insert((from, step), outcome.clone());
        Ok(outcome)
    }

    /// What a node in state `local` answers to a fetch of a round that it knows to be chosen.
    pub fn answer(&mut self, local: Id, to: NodeId, lane: LaneId, from: Round) -> Id {
        let view = self.view_id(local);
        let make = || {
            let view = &self.views[view];
            let LaneView {
                term, log, chosen, ..
            } = &view.lanes[lane.index()];
            let (ballot, run) = log.ballot_run(from);
            let in_memory = log.within(from..log.commit().min(run.end)).next();
            let entry = match (in_memory, chosen[from.0 as usize]) {
                (Some(entry), _) if from >= log.start() => entry,
                (_, Content::Nothing) => Entry::Noop(1),
                (_, Content::Value(number)) => Entry::Value(value(&self.bounds, number.into())),
            };
            let message = LaneMessage::Chosen {
                ballot,
                from,
                entries: vec![entry],
            };
            self.packets.intern_text(Packet {
                from: view.node,
                horizon: view.horizon,
                body: Body::Lane(Outgoing {
                    to,
                    lane,
                    term: *term,
                    message,
                }),
            })
        };
        *self
            .answers
            .entry((view, to, lane, from))
            .or_insert_with(make)
    }

    /// A message that carries only the horizon of a node in state `local`.
    pub fn progress(&mut self, local: Id, to: NodeId) -> Id {
        let (from, horizon) = (self.view(local).node, self.view(local).horizon);
        let make = || Packet {
            from,
            horizon,
            body: Body::Progress(to),
        };
        self.packets
            .intern_with(fingerprint(&(from, horizon, to)), make)
    }

    fn explore(&mut self, from: Id, step: Step) -> Outcome {
        let mut node = self
            .live
            .remove(&from)
            .unwrap_or_else(|| self.rebuild(from));
        let version = node.disk.version;
        let sent = node.take(step, &self.packets).into_iter();
        let sent = sent.map(|packet| self.packets.intern_text(packet));
        let (sent, wrote) = (sent.collect(), node.disk.version != version);
        let to = self.add(self.view(from).node, node, Some((from, step)), wrote);
        Outcome { to, sent, wrote }
    }

    fn rebuild(&self, local: Id) -> Box<Node> {
        let Some((from, step)) = self.locals[local].origin else {
            return Box::new(Node::new(&self.bounds, self.view(local).node));
        };
        let mut node = self.rebuild(from);
        node.take(step, &self.packets);
        node
    }

    fn add(&mut self, me: NodeId, node: Box<Node>, origin: Option<(Id, Step)>, wrote: bool) -> Id {
        let bounds = &self.bounds;
        let durable = match origin {
            _ if bounds.budgets.crashes == 0 => Fingerprint::default(),
            Some((from, _)) if !wrote => self.locals[from].durable,
            _ => fingerprint_text(&Memory::recover(bounds, me, &node.disk)),
        };
        let make = || Local {
            origin,
            durable,
            view: self.views.intern_text(View::of(bounds, me, &node)),
        };
        let whole = fingerprint(&(node.fingerprint(), durable));
        let id = self.locals.intern_with(whole, make);
        if self.live.len() >= LIVE_MAX {
            self.live.clear();
        }
        self.live.insert(id, node);
        id
    }
}

impl View {
    fn of(bounds: &Bounds, me: NodeId, node: &Node) -> Self {
        let Memory {
            lanes,
            applied,
            chosen,
        } = &node.memory;
        let recovered =
            (bounds.budgets.crashes > 0).then(|| Memory::recover(bounds, me, &node.disk));
        let durable = recovered.as_ref().map_or(lanes, |memory| &memory.lanes);
        let lane_view = |lane| {
            let LaneState { term, leads, log } = lanes.state(lane);
            LaneView {
                term,
                durable_term: durable.state(lane).term,
                leads,
                may_propose: lanes.may_propose(bounds.clock(me, 0), lane),
                log: log.clone(),
                chosen: chosen[lane.index()].clone(),
            }
        };
        Self {
            node: me,
            lanes: lanes.ids().map(lane_view).collect(),
            horizon: lanes.horizon(),
            frontier: lanes.frontier(),
            barriers: (0..bounds.ticks()).map(|tick| node.barrier(tick)).collect(),
            facts: Facts::of(&node.memory),
            has_applied_value: !applied.is_empty(),
            crash_outcomes: node.disk.crash_outcomes(),
        }
    }
}
