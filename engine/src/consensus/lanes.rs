//! A shard's lanes and their optimisations, working as one log.

use std::time::Duration;

use rota_wire::protocol::{
    Aside, Batch, Entry, LaneId, LaneMessage, Round, Slot, Standing, Term, Value,
};
use rota_wire::{NodeId, Protocol, Reads};

use super::context::Context;
use super::cores::{Core, MultiPaxos, Raft, RaftStar};
use super::leases::QuorumLeases;
use super::participant::{Participant, Reach};
use super::turns::Turns;
use super::{
    Change, Deferred, Effect, Group, Health, LaneLog, LaneMark, LaneOutline, Optimisation, Order,
    Request, Situation, Tuning, placed,
};

/// One lane on one node, whatever its core.
#[derive(Clone, Copy, Debug)]
pub struct LaneState<'a> {
    /// The node's term.
    pub term: Term,
    /// Whether it leads in that term.
    pub leads: bool,
    /// Its recent entries.
    pub log: &'a LaneLog,
}

/// One node's part in agreeing on a shard's log.
///
/// Make it, [`replay`](Self::replay) and [`restore`](Self::restore) what the disk holds, and
/// [`start`](Self::start) it. From then on, follow any events with [`act`](Self::act) and
/// [`step`](Self::step), and carry out the effects.
#[derive(Debug)]
pub struct Lanes {
    group: Group,
    tuning: Tuning,
    reads: Reads,
    participants: Vec<Participant>,
    optimisations: Vec<Box<dyn Optimisation>>,
    refines_paxos: bool,
    order: Order,
    horizon: Option<Slot>,
    /// The ceiling to save, and the last that is durable.
    ceiling: Round,
    reserved: Round,
    /// In order of id.
    connected: Vec<NodeId>,
    disk: Health,
    lagging: bool,
    /// The first member campaigns as it starts, so that a new cluster does not wait out a timeout.
    /// Where lanes have owners, each sees to its own.
    eager: bool,
    /// Whether this node only learns what the voters have chosen.
    passive: bool,
    /// Whether a change of members has been applied. Every later slot is void.
    ended: bool,
    effects: Vec<Effect>,
}

fn core_of(protocol: Protocol) -> Box<dyn Core> {
    match protocol {
        Protocol::Mencius | Protocol::RaftStar => Box::new(RaftStar::default()),
        Protocol::PaxosMencius | Protocol::MultiPaxos => Box::new(MultiPaxos),
        Protocol::Raft => Box::new(Raft::default()),
        other => unreachable!("{other} has no core"),
    }
}

impl Lanes {
    /// Empty lanes. `ceiling` is the last one saved.
    pub fn new(
        protocol: Protocol,
        reads: Reads,
        group: Group,
        tuning: Tuning,
        ceiling: Round,
    ) -> Self {
        let count = if protocol.takes_turns() {
            group.members.len()
        } else {
            1
        };
        let mut lanes = Self {
            group,
            tuning,
            reads,
            participants: (0..count)
                .map(|_| Participant::new(core_of(protocol)))
                .collect(),
            optimisations: Vec::new(),
            refines_paxos: core_of(protocol).refines_paxos(),
            order: Order::new(count),
            horizon: None,
            ceiling,
            reserved: ceiling,
            connected: Vec::new(),
            disk: Health::default(),
            lagging: false,
            eager: false,
            passive: false,
            ended: false,
            effects: Vec::new(),
        };
        if protocol.takes_turns() {
            // A lost holder stops every lane until its leases end, and that is no owner's fault.
            let excused = match reads {
                Reads::QuorumLease => tuning.lease + 2 * tuning.lease_renewal(),
                _ => Duration::ZERO,
            };
            lanes.add(Box::new(Turns::new(
                &lanes.group,
                &tuning,
                ceiling,
                excused,
            )));
        }
        lanes
    }

    /// Before the start: this node neither votes, accepts nor leads here.
    pub fn set_passive(&mut self) {
        self.passive = true;
    }

    /// Whether this node takes part in choosing.
    pub fn is_voting(&self) -> bool {
        !self.passive
    }

    /// Whether it is the only one that does.
    pub fn is_alone(&self) -> bool {
        self.is_voting() && self.group.members.len() == 1
    }

    /// Nothing more is applied or proposed. The lanes go on, so that the others can get as far.
    pub fn end(&mut self) {
        self.ended = true;
    }

    /// Whether they have [ended](Self::end).
    pub fn has_ended(&self) -> bool {
        self.ended
    }

    /// Adds an optimisation, before the start.
    ///
    /// # Panics
    ///
    /// If the core is plain Raft, which has no Paxos view to give it.
    pub fn add(&mut self, optimisation: Box<dyn Optimisation>) {
        assert!(
            self.refines_paxos,
            "{optimisation:?} needs a core that refines Paxos"
        );
        self.optimisations.push(optimisation);
    }

    /// Recovery: the lane had reached this term and this commit index.
    pub fn restore(&mut self, lane: LaneId, term: Term, commit: Round) {
        self.participants[lane.index()].restore(term, commit);
    }

    /// Recovery: the lane's log had changed so.
    pub fn replay(&mut self, lane: LaneId, change: &Change) {
        self.participants[lane.index()].replay(change);
        self.observe(last_value(lane, change));
    }

    /// Recovery: the lanes had given way to a snapshot.
    pub fn replay_marks(&mut self, marks: &[LaneMark]) {
        for (lane, mark) in self.ids().zip(marks) {
            self.participants[lane.index()].replay_mark(mark);
            self.order.pass(lane, mark.applied);
        }
    }

    /// Recovery, after [`Self::replay_marks`] for the node's own snapshot: what the lane held beyond
    /// it. Says whether that is possible.
    pub fn restore_tail(
        &mut self,
        lane: LaneId,
        outline: LaneOutline,
        entries: Vec<Entry>,
    ) -> bool {
        let log = LaneLog::from_outline(self.log(lane).commit(), outline, entries);
        log.map(|log| self.participants[lane.index()].restore_log(log))
            .is_some()
    }

    /// Recovery: the log may have lost something. `life` differs at every start.
    pub fn set_standing(&mut self, standing: Standing, life: u64) {
        self.participants
            .iter_mut()
            .for_each(|lane| lane.set_doubt(standing, life));
    }

    /// The worst of the lanes' standings.
    pub fn standing(&self) -> Standing {
        self.participants
            .iter()
            .map(Participant::standing)
            .max()
            .unwrap_or_default()
    }

    /// Where a snapshot of what is applied stands in each lane.
    pub fn marks(&self) -> Vec<LaneMark> {
        let mark = |lane| {
            let (LaneState { term, log, .. }, applied) =
                (self.state(lane), self.order.applied(lane));
            let chosen = applied.min(log.commit());
            LaneMark {
                term,
                chosen,
                ballot: log.ballot_before(chosen),
                applied,
            }
        };
        self.ids().map(mark).collect()
    }

    /// Gives way to a peer's snapshot.
    pub fn install(&mut self, now: Duration, marks: &[LaneMark]) {
        for (lane, mark) in self.ids().zip(marks) {
            self.with(now, lane, |participant, cx| participant.install(cx, mark));
            self.order.pass(lane, mark.applied);
        }
    }

    /// No peer will be sent anything of the lane before `oldest`.
    pub fn forget_before(&mut self, lane: LaneId, oldest: Round) {
        self.participants[lane.index()].forget_ballots(oldest);
    }

    /// Ends recovery. `life` differs at every start.
    pub fn start(&mut self, now: Duration, life: u64) {
        if self.reads == Reads::QuorumLease {
            self.add(Box::new(QuorumLeases::new(
                now,
                &self.group,
                &self.tuning,
                life,
            )));
        }
        for lane in self.ids() {
            let (from, log) = (self.order.applied(lane), self.log(lane));
            let unapplied: Vec<_> = log.within(from..log.end()).collect();
            for (round, entry) in placed(from, &unapplied) {
                self.optimisations.accepted(Slot::new(round, lane), entry);
            }
            self.with(now, lane, Participant::start);
        }
        self.eager =
            self.owner(LaneId(0)).is_none() && self.group.place_of(self.group.me) == Some(0);
    }

    /// The lanes.
    pub fn ids(&self) -> impl ExactSizeIterator<Item = LaneId> + use<> {
        (0..self.participants.len() as u8).map(LaneId)
    }

    /// Whether there is such a lane.
    pub fn has(&self, lane: LaneId) -> bool {
        lane.index() < self.participants.len()
    }

    /// A lane's term, role and log.
    pub fn state(&self, lane: LaneId) -> LaneState<'_> {
        let acceptor = self.participants[lane.index()].acceptor();
        LaneState {
            term: acceptor.term,
            leads: acceptor.leads,
            log: &acceptor.log,
        }
    }

    /// A lane's recent entries.
    pub fn log(&self, lane: LaneId) -> &LaneLog {
        self.state(lane).log
    }

    /// The lane's leader, if it is this node or has been heard from lately.
    pub fn leader(&self, now: Duration, lane: LaneId) -> Option<NodeId> {
        self.participants[lane.index()].leader(now)
    }

    /// The node whose turns the lane holds, if lanes have owners.
    pub fn owner(&self, lane: LaneId) -> Option<NodeId> {
        self.optimisations.owner(lane)
    }

    /// Whether this node owns a lane, and has yet to get it back although it wants to.
    pub fn awaits_turns(&self, now: Duration) -> bool {
        let lost = |lane| self.owner(lane) == Some(self.group.me) && !self.state(lane).leads;
        self.ids().any(lost) && !self.optimisations.stands_aside(now)
    }

    /// The term of the lane's leader, if it is live and takes client values.
    pub fn proposer(&self, now: Duration, lane: LaneId) -> Option<Term> {
        let leader = self.leader(now, lane)?;
        self.owner(lane)
            .is_none_or(|owner| owner == leader)
            .then(|| self.state(lane).term)
    }

    /// The ceiling to save with the promises.
    pub fn ceiling(&self) -> Round {
        self.ceiling
    }

    /// The latest slot known to have been given a client value. It covers all that were ever
    /// accepted here.
    pub fn horizon(&self) -> Option<Slot> {
        self.horizon
    }

    /// Takes note of a peer's horizon.
    pub fn observe(&mut self, horizon: Option<Slot>) {
        self.horizon = self.horizon.max(horizon);
    }

    /// The first slot that is not applied.
    pub fn frontier(&self) -> Slot {
        self.order.frontier()
    }

    pub(crate) fn order(&self) -> &Order {
        &self.order
    }

    /// Whether an entry counts before it is chosen, so that nothing waits for it to be durable.
    pub fn is_executable(&self, entry: &Entry) -> bool {
        self.optimisations.is_executable(entry)
    }

    /// If a quorum lease covers a query that arrives now: the frontier that it must wait for.
    pub fn local_read(&self, now: Duration, query: &Batch) -> Option<Slot> {
        self.optimisations.local_read(now, query)
    }

    /// If this node holds a leader lease: the frontier at which any node's state is fresh as of now.
    pub fn leased_frontier(&self, now: Duration) -> Option<Slot> {
        let participant = self
            .participants
            .first()
            .filter(|_| self.reads == Reads::LeaderLease)?;
        let commit = participant.leased_commit(now, self.group.majority())?;
        Some(Slot::new(commit, LaneId(0)))
    }

    /// Says how the disk is keeping up.
    pub fn set_disk(&mut self, disk: Health) {
        self.disk = disk;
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
    pub fn peer_sending(&mut self, now: Duration, peer: NodeId) {
        for lane in self.active() {
            self.with(now, lane, |participant, cx| {
                participant.peer_sending(cx, peer)
            });
        }
    }

    /// Says whether what this node waits for may be on its way to it, so that the wait is nobody
    /// else's fault.
    pub fn set_lagging(&mut self, lagging: bool) {
        self.lagging = lagging;
    }

    /// It is time for `peer` to hear from this node.
    pub fn heartbeat(&mut self, now: Duration, peer: NodeId) {
        for lane in self.active() {
            self.with(now, lane, |participant, cx| participant.heartbeat(cx, peer));
        }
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

    /// Stands for election. If `forced`, even against a leader that the others still hear.
    pub fn campaign(&mut self, now: Duration, lane: LaneId, forced: bool) {
        if self.passive {
            return;
        }
        self.with(now, lane, |participant, cx| {
            participant.campaign(cx, forced)
        });
    }

    /// Whether this node may put a client value in `lane` now. The window counts all that is not
    /// applied, so an owner does not run ahead of the slowest lane.
    pub fn may_propose(&self, now: Duration, lane: LaneId) -> bool {
        self.state(lane).leads
            && !self.ended
            && !self.disk.backlogged
            && !self.participants[lane.index()].awaits_follower(now, &self.connected, self.reach())
            && self.log(lane).weight_from(self.order.applied(lane)) < self.window_bytes()
            && self
                .optimisations
                .may_propose(lane, &self.situation(now, &self.participants))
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
    pub fn next_wake(&self) -> Duration {
        self.active()
            .map(|lane| self.participants[lane.index()].next_wake())
            .min()
            .unwrap_or(Duration::MAX)
    }

    /// The next client value to apply.
    pub fn next_value(&mut self) -> Option<(Slot, Value)> {
        if self.ended {
            return None;
        }
        let log_of = |lane: LaneId| &self.participants[lane.index()].acceptor().log;
        self.order
            .next_value(log_of, |entry| self.optimisations.is_executable(entry))
    }

    /// Lets old entries leave memory. Call it only when every change is in the write-ahead log.
    pub fn trim(&mut self) {
        let cache_bytes = self.tuning.cache_bytes / self.participants.len();
        for lane in self.ids() {
            self.participants[lane.index()].trim(self.order.applied(lane), cache_bytes);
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

    fn reach(&self) -> Reach {
        Reach::new(&self.tuning, self.participants.len())
    }

    fn window_bytes(&self) -> usize {
        self.tuning.window_bytes / self.participants.len()
    }

    fn situation<'a>(&self, now: Duration, participants: &'a [Participant]) -> Situation<'a> {
        let (horizon, frontier, reserved) = (self.horizon, self.frontier(), self.reserved);
        Situation {
            now,
            horizon,
            frontier,
            reserved,
            disk_stalled: self.disk.stalled,
            leaving: self.disk.leaving,
            lagging: self.lagging || self.ended,
            participants,
        }
    }

    fn with(
        &mut self,
        now: Duration,
        lane: LaneId,
        step: impl FnOnce(&mut Participant, &mut Context<'_>),
    ) {
        let earlier_effects = self.effects.len();
        let mut cx = Context {
            now,
            lane,
            window_bytes: self.window_bytes(),
            reach: self.reach(),
            congested: self.is_congested(lane),
            disk: self.disk,
            leader_lease: self.reads == Reads::LeaderLease,
            group: &self.group,
            tuning: &self.tuning,
            connected: &self.connected,
            optimisation: &mut self.optimisations,
            effects: &mut self.effects,
        };
        step(&mut self.participants[lane.index()], &mut cx);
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
    Some(Slot::new(round, lane))
}
