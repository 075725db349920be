//! A shard's cores and their optimisation, working as one log.

use std::time::Duration;

use rota_wire::protocol::{Entry, Epoch, LaneId, LaneMessage, Round, Slot, Term, Value};
use rota_wire::{NodeId, Protocol};

use super::context::Context;
use super::order::Order;
use super::paxos::{Optimisation, Request, Situation};
use super::raft_star::RaftStar;
use super::single_leader::SingleLeader;
use super::turns::Turns;
use super::{Change, Deferred, Effect, Group, Health, LaneLog, PaxosView, Tuning, placed};

/// One node's part in agreeing on a shard's log.
#[derive(Debug)]
pub(crate) struct Lanes {
    group: Group,
    tuning: Tuning,
    cores: Vec<RaftStar>,
    optimisation: Box<dyn Optimisation>,
    order: Order,
    horizon: Option<Slot>,
    /// The ceiling to save, and the last that is durable.
    ceiling: Round,
    reserved: Round,
    connected: Vec<NodeId>,
    disk: Health,
    rng: fastrand::Rng,
    effects: Vec<Effect>,
}

impl Lanes {
    /// Empty lanes, for recovery to fill. `ceiling` is the last one saved.
    pub fn new(
        protocol: Protocol,
        group: Group,
        tuning: Tuning,
        ceiling: Round,
        seed: u64,
    ) -> Self {
        let (count, optimisation): (_, Box<dyn Optimisation>) = match protocol {
            Protocol::Mencius => (
                group.members.len(),
                Box::new(Turns::new(&group, &tuning, ceiling)),
            ),
            Protocol::RaftStar => (1, Box::new(SingleLeader::new(&group))),
            other => unreachable!("{other} has no core"),
        };
        Self {
            group,
            tuning,
            cores: vec![RaftStar::default(); count],
            optimisation,
            order: Order::new(count),
            horizon: None,
            ceiling,
            reserved: ceiling,
            connected: Vec::new(),
            disk: Health::default(),
            rng: fastrand::Rng::with_seed(seed),
            effects: Vec::new(),
        }
    }

    /// Recovery: the lane had reached this term and this commit index.
    pub fn restore(&mut self, lane: LaneId, term: Term, commit: Round) {
        self.cores[lane.index()].restore(term, commit);
    }

    /// Recovery: the lane's log had changed so.
    pub fn replay(&mut self, lane: LaneId, change: &Change) {
        self.cores[lane.index()].replay(change);
        self.observe(last_value(lane, change));
    }

    /// Starts the election timers, once recovery is over.
    pub fn start(&mut self, now: Duration) {
        for lane in self.ids() {
            self.with_core(now, lane, RaftStar::start);
        }
    }

    pub fn ids(&self) -> impl ExactSizeIterator<Item = LaneId> + use<> {
        (0..self.cores.len() as u8).map(LaneId)
    }

    pub fn has(&self, lane: LaneId) -> bool {
        lane.index() < self.cores.len()
    }

    pub fn log(&self, lane: LaneId) -> &LaneLog {
        self.cores[lane.index()].log()
    }

    pub fn view(&self, lane: LaneId) -> &dyn PaxosView {
        &self.cores[lane.index()]
    }

    pub fn leader(&self, now: Duration, lane: LaneId) -> Option<NodeId> {
        self.cores[lane.index()].leader(now)
    }

    pub fn owner(&self, lane: LaneId) -> Option<NodeId> {
        self.optimisation.owner(lane)
    }

    /// The term of the lane's leader, if it is live and takes client values.
    pub fn proposer(&self, now: Duration, lane: LaneId) -> Option<Term> {
        let leader = self.leader(now, lane)?;
        self.owner(lane)
            .is_none_or(|owner| owner == leader)
            .then(|| self.view(lane).ballot())
    }

    pub fn ceiling(&self) -> Round {
        self.ceiling
    }

    /// The latest slot known to have been given a client value. It covers all that were ever
    /// accepted here.
    pub fn horizon(&self) -> Option<Slot> {
        self.horizon
    }

    pub fn observe(&mut self, horizon: Option<Slot>) {
        self.horizon = self.horizon.max(horizon);
    }

    /// The first slot that is not applied.
    pub fn frontier(&self) -> Slot {
        self.order.frontier()
    }

    /// Whether an entry can be left for the next sync, because nothing waits for it to be chosen.
    pub fn is_executable(&self, entry: &Entry) -> bool {
        self.optimisation.is_executable(entry)
    }

    pub fn set_disk(&mut self, disk: Health) {
        self.disk = disk;
    }

    pub fn set_connected(&mut self, now: Duration, peer: NodeId, connected: bool) {
        self.connected.retain(|&node| node != peer);
        if connected {
            self.connected.push(peer);
            return self.heartbeat(now, peer);
        }
        for lane in self.ids() {
            self.with_core(now, lane, |core, cx| core.peer_lost(cx, peer));
        }
    }

    pub fn heartbeat(&mut self, now: Duration, peer: NodeId) {
        for lane in self.ids() {
            self.with_core(now, lane, |core, cx| core.heartbeat(cx, peer));
        }
    }

    pub fn handle(
        &mut self,
        now: Duration,
        from: NodeId,
        lane: LaneId,
        term: Term,
        message: LaneMessage,
    ) {
        self.with_core(now, lane, |core, cx| core.handle(cx, from, term, message));
    }

    pub fn handle_reserved(&mut self, ceiling: Round) {
        self.reserved = self.reserved.max(ceiling);
    }

    pub fn campaign(&mut self, now: Duration, lane: LaneId, forced: bool) {
        self.with_core(now, lane, |core, cx| core.campaign(cx, forced));
    }

    /// Whether this node may put a client value in `lane` now. The window counts all that is not
    /// applied, so an owner does not run ahead of the slowest lane.
    pub fn may_propose(&self, now: Duration, lane: LaneId) -> bool {
        self.view(lane).phase1_succeeded()
            && !self.disk.backlogged
            && self.log(lane).weight_from(self.order.applied(lane)) < self.window_bytes()
            && self
                .optimisation
                .may_propose(lane, &self.situation(now, &self.cores))
    }

    pub fn propose(&mut self, now: Duration, lane: LaneId, value: Value) {
        assert!(
            self.may_propose(now, lane),
            "lane {lane} takes no value now"
        );
        self.with_core(now, lane, |core, cx| core.propose(cx, Entry::Value(value)));
    }

    /// Carries out the optimisation's requests: skips, revocations and the like.
    pub fn act(&mut self, now: Duration) {
        loop {
            let situation = self.situation(now, &self.cores);
            match self.optimisation.next_request(&situation) {
                None => return,
                Some(Request::Propose(lane, entry)) => {
                    self.with_core(now, lane, |core, cx| core.propose(cx, entry));
                }
                Some(Request::Campaign { lane, forced }) => self.campaign(now, lane, forced),
                Some(Request::Reserve(ceiling)) => {
                    self.ceiling = ceiling;
                    self.effects.push(Effect::SavePromises);
                    self.effects
                        .push(Effect::Defer(Deferred::Reserved(ceiling)));
                }
            }
        }
    }

    /// Runs the cores' timers, and sends what was proposed.
    pub fn step(&mut self, now: Duration) {
        for lane in self.ids() {
            self.with_core(now, lane, RaftStar::step);
        }
    }

    pub fn next_wake(&self) -> Duration {
        self.cores
            .iter()
            .map(RaftStar::next_wake)
            .min()
            .unwrap_or(Duration::MAX)
    }

    /// The next client value to apply.
    pub fn next_value(&mut self) -> Option<(Slot, Value)> {
        let log_of = |lane: LaneId| self.cores[lane.index()].log();
        self.order
            .next_value(log_of, |entry| self.optimisation.is_executable(entry))
    }

    /// Lets old entries leave memory. Call it only when every change is in the write-ahead log.
    pub fn trim(&mut self) {
        let cache_bytes = self.tuning.cache_bytes / self.cores.len();
        for lane in self.ids() {
            self.cores[lane.index()].trim(self.order.applied(lane), cache_bytes);
        }
    }

    /// Moves the effects so far into `effects`, which is empty.
    pub fn take_effects(&mut self, effects: &mut Vec<Effect>) {
        std::mem::swap(&mut self.effects, effects);
    }

    /// Whether there is no room for more of the lane: the disk is behind, or the lane has run far
    /// ahead of what can be applied. Only chosen entries count towards that, so the lane that the
    /// others wait for is never held back.
    pub fn is_congested(&self, lane: LaneId) -> bool {
        let log = self.log(lane);
        let unapplied = log.weight_from(self.order.applied(lane));
        let waiting = unapplied.saturating_sub(log.weight_from(log.commit()));
        self.disk.backlogged || waiting > 2 * self.window_bytes()
    }

    fn window_bytes(&self) -> usize {
        self.tuning.window_bytes / self.cores.len()
    }

    fn situation<'a>(&self, now: Duration, lanes: &'a Vec<RaftStar>) -> Situation<'a> {
        let (horizon, frontier, reserved) = (self.horizon, self.frontier(), self.reserved);
        Situation {
            now,
            lanes,
            horizon,
            frontier,
            reserved,
        }
    }

    fn with_core(
        &mut self,
        now: Duration,
        lane: LaneId,
        step: impl FnOnce(&mut RaftStar, &mut Context<'_>),
    ) {
        let earlier_effects = self.effects.len();
        let mut cx = Context {
            now,
            lane,
            window_bytes: self.window_bytes(),
            congested: self.is_congested(lane),
            disk: self.disk,
            group: &self.group,
            tuning: &self.tuning,
            connected: &self.connected,
            rng: &mut self.rng,
            optimisation: self.optimisation.as_mut(),
            effects: &mut self.effects,
        };
        step(&mut self.cores[lane.index()], &mut cx);
        for effect in &self.effects[earlier_effects..] {
            if let Effect::Write(lane, change) = effect {
                self.horizon = self.horizon.max(last_value(*lane, change));
            }
        }
    }
}

fn last_value(lane: LaneId, change: &Change) -> Option<Slot> {
    let entries = placed(change.from, &change.entries);
    let (round, _) = entries
        .filter(|(_, entry)| matches!(entry, Entry::Value(_)))
        .last()?;
    Some(Slot {
        epoch: Epoch::default(),
        round,
        lane,
    })
}
