//! The simulated network, disks and timers: what happens when.

use std::time::Duration;

use anyhow::Result;
use fastrand::Rng;
use rota_wire::NodeId;

use super::network::Cuts;
use super::plan::{Plan, up_to};
use super::queue::{ByNode, Queue};
use crate::world::{Packet, World};

/// Stands for the clients at one end of a link.
const CLIENTS: NodeId = NodeId(0);
/// The latest that a repeated message comes, in election timeouts.
const LATENESS_MAX: u32 = 6;

#[derive(Debug)]
enum Event {
    Arrival(Packet),
    Disk(NodeId),
    Step(NodeId),
}

/// What is wrong at the moment, apart from nodes that are down.
#[derive(Debug, Default)]
pub(super) struct Weather {
    pub cuts: Cuts,
    /// Processes that do not run, and disks that complete nothing, until these times.
    pub paused: ByNode<Duration>,
    pub disk_hung: ByNode<Duration>,
    /// Nodes whose messages to their peers are late: until when, and by how much.
    pub late: ByNode<(Duration, Duration)>,
    pub lossy: bool,
}

pub(super) struct Schedule {
    pub weather: Weather,
    /// The node whose winning of an election ended the last run.
    pub elected: Option<NodeId>,
    plan: Plan,
    trace: bool,
    rng: Rng,
    events: Queue<Event>,
    /// Each node's next step, and whether its disk has an event.
    steps: ByNode<Option<Duration>>,
    busy_disks: ByNode<bool>,
    lanes_led: ByNode<usize>,
    /// When the last packet on each ordered link arrives.
    last_arrivals: ByNode<ByNode<Duration>>,
}

impl Schedule {
    pub fn new(plan: Plan, rng: Rng, trace: bool) -> Self {
        Self {
            weather: Weather::default(),
            elected: None,
            lanes_led: ByNode::default(),
            plan,
            trace,
            rng,
            events: Queue::new(),
            steps: ByNode::default(),
            busy_disks: ByNode::default(),
            last_arrivals: ByNode::default(),
        }
    }

    /// Runs everything that is due by `until`, after the caller's own changes to the world. It stops
    /// early when a node wins an election.
    pub fn run(&mut self, world: &mut World, until: Duration) -> Result<()> {
        self.elected = None;
        for id in world.ids() {
            self.wake(world, id);
        }
        loop {
            let mut delays = ByNode::default();
            for packet in world.sent.drain(..) {
                let delay = self.delay(&packet, &mut delays);
                self.transmit(world.now, delay, packet);
            }
            if self.elected.is_some() {
                return Ok(());
            }
            let Some((time, event)) = self.events.pop(until) else {
                world.now = until;
                return Ok(());
            };
            world.now = time;
            match self.held_until(&event) {
                until if until > time => self.postpone(time, until, event),
                _ => self.perform(world, event)?,
            }
        }
    }

    fn perform(&mut self, world: &mut World, event: Event) -> Result<()> {
        match event {
            Event::Arrival(packet) => {
                if self.trace {
                    eprintln!("{:?} {packet:?}", world.now);
                }
                if let Some(id) = world.deliver(packet)? {
                    self.step_soon(world.now, id);
                }
            }
            Event::Disk(id) => {
                self.busy_disks[id] = false;
                world.complete_io(id)?;
                self.step_soon(world.now, id);
            }
            Event::Step(id) if self.steps[id] == Some(world.now) => {
                self.steps[id] = None;
                world.step(id)?;
                let led = world.lanes_led(id);
                if std::mem::replace(&mut self.lanes_led[id], led) < led {
                    self.elected = Some(id);
                }
                if world.node(id).disk.in_flight() > 0 && !self.busy_disks[id] {
                    self.busy_disks[id] = true;
                    let delay = up_to(&mut self.rng, self.plan.disk_delay);
                    self.events.push(world.now + delay, Event::Disk(id));
                }
                self.wake(world, id);
            }
            Event::Step(_) => {}
        }
        Ok(())
    }

    fn held_until(&self, event: &Event) -> Duration {
        let Weather {
            paused, disk_hung, ..
        } = &self.weather;
        match *event {
            Event::Arrival(Packet::Peer(_, id, _) | Packet::Request(id, ..)) | Event::Step(id) => {
                paused[id]
            }
            Event::Arrival(Packet::Response(..)) => Duration::ZERO,
            Event::Disk(id) => paused[id].max(disk_hung[id]),
        }
    }

    fn postpone(&mut self, due: Duration, until: Duration, event: Event) {
        if let Event::Step(id) = event
            && self.steps[id] == Some(due)
        {
            self.steps[id] = Some(until);
        }
        self.events.push(until, event);
    }

    /// A node takes a moment to react, so that several events sometimes share a step.
    fn step_soon(&mut self, now: Duration, id: NodeId) {
        let reaction = self.plan.reaction;
        if self.steps[id].is_none_or(|planned| planned > now + reaction) {
            let delay = up_to(&mut self.rng, reaction);
            self.step_at(id, now + delay);
        }
    }

    fn wake(&mut self, world: &World, id: NodeId) {
        if let Some(wake) = world.next_wake(id) {
            self.step_at(id, wake.max(world.now + Duration::from_micros(1)));
        }
    }

    fn step_at(&mut self, id: NodeId, time: Duration) {
        if self.steps[id].is_none_or(|planned| time < planned) {
            self.steps[id] = Some(time);
            self.events.push(time, Event::Step(id));
        }
    }

    /// What one step sends to one node mostly travels together, with the delay that is in `shared`.
    fn delay(&mut self, packet: &Packet, shared: &mut ByNode<Option<Duration>>) -> Duration {
        let own = up_to(&mut self.rng, self.plan.delay);
        match *packet {
            Packet::Peer(_, to, _) | Packet::Request(to, ..)
                if self.rng.u32(..self.plan.straggler_one_in) != 0 =>
            {
                *shared[to].get_or_insert(own)
            }
            _ => own,
        }
    }

    fn transmit(&mut self, now: Duration, delay: Duration, packet: Packet) {
        let mut arrival = now + delay;
        let (from, to, ordered) = match packet {
            Packet::Peer(from, to, _) => {
                let mut strikes =
                    || self.weather.lossy && self.rng.u32(..1000) < self.plan.loss_per_mille;
                if self.weather.cuts.loses(now, from, to) || strikes() {
                    return;
                }
                if strikes() {
                    let timeout = self.plan.setup.tuning.election_timeout;
                    let late = up_to(&mut self.rng, timeout * LATENESS_MAX);
                    self.events.push(now + late, Event::Arrival(packet.clone()));
                }
                let (until, lateness) = self.weather.late[from];
                if self.weather.lossy && now < until {
                    arrival += lateness;
                }
                (from, to, !(self.weather.lossy && self.plan.reorder))
            }
            Packet::Request(to, ..) => (CLIENTS, to, true),
            Packet::Response(from, ..) => (from, CLIENTS, true),
        };
        if ordered {
            // What waits for a paused node is put back in order, behind its time of waking.
            let waking = self.weather.paused[to] + Duration::from_micros(1);
            let last = &mut self.last_arrivals[from][to];
            arrival = arrival.max(*last).max(waking);
            *last = arrival;
        }
        self.events.push(arrival, Event::Arrival(packet));
    }
}
