//! One node of the model: the engine's `Lanes`, driven and recovered as a shard does it.

use std::time::Duration;

use rota_engine::consensus::{Deferred, Effect, Group, Lanes, Outgoing, Tuning};
use rota_wire::protocol::{
    BatchBuilder, Command, Entry, LaneId, LaneMessage, Origin, Round, Slot, Standing, Term, Value,
};
use rota_wire::{NodeId, Reads};

use super::Bounds;
use super::disk::{Disk, Frame, Kept};
use super::facts::Content;
use super::intern::{Fingerprint, Id, Interner, fingerprint_text};
use super::packet::{Body, Packet};

const KEY: &[u8] = b"key";

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Event {
    Receive(Id),
    /// A client value, with its number.
    Propose(LaneId, u8),
    /// A campaign whose pre-vote succeeds and reports this term.
    Campaign(LaneId, Term),
    /// Word of this term, and nothing else.
    Raise(LaneId, Term),
    Heartbeat,
    /// The disk catches up.
    Sync,
    /// A power cut and a restart. A node that stays down is one that takes no more steps.
    Crash(Kept),
    /// A step with nothing new but the time.
    Wake,
}

/// An event, and the step that follows it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct Step {
    pub event: Event,
    pub tick: u8,
    /// Whether the disk falls behind from this step on.
    pub stalls: bool,
}

/// What a crash loses.
#[derive(Debug)]
pub(super) struct Memory {
    pub lanes: Lanes,
    /// The values applied, with their slots.
    pub applied: Vec<(Slot, Content)>,
    /// What each lane has known to be chosen, whether or not its log still holds it.
    pub chosen: Vec<Vec<Content>>,
}

pub(super) struct Node {
    bounds: Bounds,
    me: NodeId,
    life: u64,
    pub memory: Memory,
    pub disk: Disk,
    waiting: Vec<Deferred>,
}

/// The client value with this number.
pub(super) fn value(bounds: &Bounds, number: u64) -> Value {
    let put = || {
        let mut batch = BatchBuilder::default();
        batch.push(Command::Put {
            key: KEY,
            value: &[],
        });
        batch.finish(Origin::Session {
            session: Default::default(),
            sequence: 0,
            answered: 0,
        })
    };
    // Only quorum leases look inside a value.
    let batch = (bounds.reads == Reads::QuorumLease).then(put);
    Value::new(number, Vec::from_iter(batch))
}

impl Memory {
    /// Goes through the durable frames, and stops short of starting.
    pub fn recover(bounds: &Bounds, me: NodeId, disk: &Disk) -> Self {
        let mut tuning = Tuning::default();
        tuning.election_timeout = Duration::from_secs(3600);
        tuning.chunk_bytes = 1;
        tuning.reserve_rounds = bounds.reserve_rounds;
        tuning.idle_after = bounds.skips_ahead.then_some(Duration::ZERO);
        // All that a roll call does is start or withhold a campaign, and a search tries both at every step.
        tuning.roll_call = None;
        if bounds.trims {
            tuning.cache_bytes = 0;
        }
        let members = bounds.members().collect();
        let (group, ceiling) = (Group { me, members }, disk.promises.ceiling);
        let lanes = Lanes::new(bounds.protocol, bounds.reads, group, tuning, ceiling);
        let mut memory = Self {
            applied: Vec::new(),
            chosen: vec![Vec::new(); lanes.ids().len()],
            lanes,
        };
        for frame in &disk.frames {
            memory.replay(frame);
            memory.apply();
            memory.lanes.trim();
        }
        for (lane, &(term, ballot)) in memory.lanes.ids().zip(&disk.promises.lanes) {
            let found = memory.lanes.log(lane).installed();
            assert!(found >= ballot, "recovery finds a lower ballot than saved");
            memory.lanes.restore(lane, term, Round(0));
        }
        memory
    }

    fn replay(&mut self, frame: &Frame) {
        match frame {
            Frame::Change(lane, change) => self.lanes.replay(*lane, change),
            Frame::Commits(commits) => {
                for (lane, &(term, commit)) in self.lanes.ids().zip(commits) {
                    let end = self.lanes.log(lane).end();
                    assert!(commit <= end, "recovery finds a commit beyond the end");
                    self.lanes.restore(lane, term, commit);
                }
            }
        }
    }

    fn apply(&mut self) {
        while let Some((slot, value)) = self.lanes.next_value() {
            self.applied.push((slot, Content::of(&Entry::Value(value))));
        }
        for (lane, chosen) in self.lanes.ids().zip(&mut self.chosen) {
            let log = self.lanes.log(lane);
            for round in chosen.len() as u64..log.commit().0 {
                let (entry, _) = log.get(Round(round)).expect("a log holds what it commits");
                chosen.push(Content::of(entry));
            }
        }
    }
}

impl Node {
    /// A node with an empty disk. Its first event is a crash, which starts it.
    pub fn new(bounds: &Bounds, me: NodeId) -> Self {
        let disk = Disk::default();
        Self {
            bounds: *bounds,
            me,
            life: 0,
            memory: Memory::recover(bounds, me, &disk),
            disk,
            waiting: Vec::new(),
        }
    }

    /// Stands for all that the node's future depends on, less what is durable.
    pub fn fingerprint(&self) -> Fingerprint {
        fingerprint_text(&(&self.memory, &self.disk.pending, &self.waiting))
    }

    /// The frontier that a query which arrives at `tick` waits for, if a lease covers it.
    pub fn barrier(&self, tick: u8) -> Option<Slot> {
        let mut query = BatchBuilder::default();
        query.push(Command::Get { key: KEY });
        let query = query.finish(Origin::Query { id: 0 });
        let (lanes, now) = (&self.memory.lanes, self.bounds.clock(self.me, tick));
        lanes
            .local_read(now, &query)
            .or_else(|| lanes.leased_frontier(now))
    }

    /// Takes a step, and returns what the node sends.
    pub fn take(&mut self, step: Step, packets: &Interner<Packet>) -> Vec<Packet> {
        let now = self.bounds.clock(self.me, step.tick);
        self.handle(now, step.event, packets);
        let prompt = !step.stalls && !self.disk.is_behind();
        let mut sent = Vec::new();
        loop {
            self.release_durable(now, &mut sent);
            self.memory.apply();
            self.memory.lanes.act(now);
            self.memory.apply();
            self.memory.lanes.step(now);
            self.perform_effects(&mut sent);
            if prompt {
                self.disk.sync();
            }
            if self.waiting.is_empty() || self.disk.is_behind() {
                break;
            }
        }
        self.memory.lanes.trim();
        let (from, horizon) = (self.me, self.memory.lanes.horizon());
        let packet = |body| Packet {
            from,
            horizon,
            body,
        };
        sent.into_iter().map(packet).collect()
    }

    fn handle(&mut self, now: Duration, event: Event, packets: &Interner<Packet>) {
        let (me, lanes) = (self.me, &mut self.memory.lanes);
        let peers = self.bounds.members().filter(|&node| node != me);
        match event {
            Event::Receive(packet) => {
                let Packet {
                    from,
                    horizon,
                    body,
                } = packets[packet].clone();
                lanes.observe(horizon);
                match body {
                    Body::Lane(it) => lanes.handle(now, from, it.lane, it.term, it.message),
                    Body::Aside(_, aside) => lanes.handle_aside(now, from, &aside),
                    Body::Progress(_) => {}
                }
            }
            Event::Propose(lane, number) => {
                lanes.propose(now, lane, value(&self.bounds, number.into()));
            }
            Event::Campaign(lane, term) => {
                lanes.campaign(now, lane, true);
                let support = LaneMessage::PreVoteOk(Standing::Sound);
                peers.for_each(|peer| lanes.handle(now, peer, lane, term, support.clone()));
            }
            Event::Raise(lane, term) => {
                // Only the term's leader reads more of a refusal than its term.
                let refusal = LaneMessage::AppendRefused {
                    attempt: 0,
                    resume: Round(0),
                    pad_to: Round(0),
                };
                lanes.handle(now, term.node, lane, term, refusal);
            }
            Event::Heartbeat => peers.for_each(|peer| lanes.heartbeat(now, peer)),
            Event::Sync => self.disk.sync(),
            Event::Crash(kept) => {
                self.disk.keep(kept);
                self.waiting.clear();
                self.life += 1;
                self.memory = Memory::recover(&self.bounds, me, &self.disk);
                let lanes = &mut self.memory.lanes;
                self.disk.open(lanes);
                lanes.start(now, self.life);
                peers.for_each(|peer| lanes.set_connected(now, peer, true));
            }
            Event::Wake => {}
        }
    }

    fn release_durable(&mut self, now: Duration, sent: &mut Vec<Body>) {
        if self.disk.is_behind() {
            return;
        }
        let lanes = &mut self.memory.lanes;
        for deferred in self.waiting.drain(..) {
            match deferred {
                Deferred::Send(it) if it.to == self.me => {
                    lanes.handle(now, it.to, it.lane, it.term, it.message);
                }
                Deferred::Send(outgoing) => sent.push(Body::Lane(outgoing)),
                Deferred::Reserved(ceiling) => lanes.handle_reserved(ceiling),
            }
        }
    }

    fn perform_effects(&mut self, sent: &mut Vec<Body>) {
        let (mut effects, mut promises_changed) = (Vec::new(), false);
        self.memory.lanes.take_effects(&mut effects);
        for effect in effects {
            match effect {
                Effect::Send(Outgoing {
                    message: LaneMessage::PreVote { .. },
                    ..
                }) => {}
                Effect::Send(outgoing) => sent.push(Body::Lane(outgoing)),
                Effect::SendAside(to, aside) => sent.push(Body::Aside(to, aside)),
                Effect::Write(lane, change) => self.disk.write(lane, change),
                Effect::SavePromises => promises_changed = true,
                Effect::Defer(deferred) => self.defer(deferred),
            }
        }
        self.disk.flush(&self.memory.lanes, promises_changed);
    }

    /// The network repeats messages anyway, and a queue that took repeats would have no bound.
    fn defer(&mut self, deferred: Deferred) {
        let same = |earlier: &Deferred| match (earlier, &deferred) {
            (Deferred::Send(a), Deferred::Send(b)) => {
                (a.to, a.lane, a.term, &a.message) == (b.to, b.lane, b.term, &b.message)
            }
            _ => false,
        };
        if !self.waiting.iter().any(same) {
            self.waiting.push(deferred);
        }
    }
}
