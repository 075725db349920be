//! A shard's lanes and their optimisations, working as one log.
//!
//! This file makes them, and gives out what they have decided and what they need done. `recovery.rs`
//! rebuilds them, `events.rs` drives them, and `queries.rs` looks at them.

mod events;
mod queries;
mod recovery;

use std::time::Duration;

use rota_wire::protocol::{Entry, LaneId, Round, Slot, Value};
use rota_wire::{NodeId, Protocol, Reads};

pub use self::queries::LaneState;
use super::context::Context;
use super::cores::{Core, MultiPaxos, Raft, RaftStar};
use super::leases::QuorumLeases;
use super::participant::{Participant, Slack};
use super::turns::Turns;
use super::{Change, Effect, Group, Health, Optimisation, Order, Situation, Tuning, placed};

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
    health: Health,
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
            health: Health::default(),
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
    pub(crate) fn set_passive(&mut self) {
        self.passive = true;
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

    /// No peer will be sent anything of the lane before `oldest`.
    pub(crate) fn forget_ballots(&mut self, lane: LaneId, oldest: Round) {
        self.participants[lane.index()].forget_ballots(oldest);
    }

    /// Moves the effects so far into `effects`, which is empty.
    pub fn take_effects(&mut self, effects: &mut Vec<Effect>) {
        std::mem::swap(&mut self.effects, effects);
    }

    fn slack(&self) -> Slack {
        Slack::new(&self.tuning, self.participants.len())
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
            disk_stalled: self.health.stalled,
            leaving: self.health.leaving,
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
            slack: self.slack(),
            congested: self.is_congested(lane),
            health: self.health,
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
