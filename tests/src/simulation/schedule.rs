//! The simulated network, disks and timers: what happens when.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use anyhow::Result;
use fastrand::Rng;
use rota_wire::NodeId;

use super::plan::{Plan, up_to};
use crate::world::{Packet, World};

#[derive(Debug)]
enum Event {
    Arrival(Packet),
    Disk(NodeId),
    Step(NodeId),
}

/// What is wrong at the moment, apart from nodes that are down.
#[derive(Debug, Default)]
pub(super) struct Weather {
    /// Links that lose everything, one way.
    pub cut: BTreeSet<(NodeId, NodeId)>,
    /// Processes that do not run, and disks that complete nothing, until these times.
    pub paused: BTreeMap<NodeId, Duration>,
    pub disk_hung: BTreeMap<NodeId, Duration>,
    pub lossy: bool,
}

pub(super) struct Schedule {
    pub weather: Weather,
    plan: Plan,
    trace: bool,
    rng: Rng,
    events: BTreeMap<(Duration, u64), Event>,
    scheduled: u64,
    /// Each node's next step, and the nodes whose disks have an event.
    steps: BTreeMap<NodeId, Duration>,
    busy_disks: BTreeSet<NodeId>,
    /// When the last packet on each ordered link arrives. A client's end is `None`.
    last_arrivals: BTreeMap<(Option<NodeId>, Option<NodeId>), Duration>,
}

impl Schedule {
    pub fn new(plan: Plan, rng: Rng, trace: bool) -> Self {
        Self {
            weather: Weather::default(),
            plan,
            trace,
            rng,
            events: BTreeMap::new(),
            scheduled: 0,
            steps: BTreeMap::new(),
            busy_disks: BTreeSet::new(),
            last_arrivals: BTreeMap::new(),
        }
    }

    /// Runs everything that is due by `until`, after the caller's own changes to the world.
    pub fn run(&mut self, world: &mut World, until: Duration) -> Result<()> {
        for id in world.ids() {
            self.wake(world, id);
        }
        loop {
            for packet in std::mem::take(&mut world.sent) {
                self.transmit(world.now, packet);
            }
            let Some(next) = self
                .events
                .first_entry()
                .filter(|next| next.key().0 <= until)
            else {
                world.now = until;
                return Ok(());
            };
            let ((time, _), event) = next.remove_entry();
            world.now = time;
            match self.held_until(&event).filter(|&until| until > time) {
                Some(until) => self.postpone(time, until, event),
                None => self.perform(world, event)?,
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
                self.busy_disks.remove(&id);
                world.complete_io(id)?;
                self.step_soon(world.now, id);
            }
            Event::Step(id) if self.steps.get(&id) == Some(&world.now) => {
                self.steps.remove(&id);
                world.step(id)?;
                if world.node(id).disk.in_flight() > 0 && self.busy_disks.insert(id) {
                    let delay = up_to(&mut self.rng, self.plan.disk_delay);
                    self.push(world.now + delay, Event::Disk(id));
                }
                self.wake(world, id);
            }
            Event::Step(_) => {}
        }
        Ok(())
    }

    fn held_until(&self, event: &Event) -> Option<Duration> {
        let paused = |id| self.weather.paused.get(id).copied();
        match event {
            Event::Arrival(Packet::Peer(_, id, _) | Packet::Request(id, ..)) | Event::Step(id) => {
                paused(id)
            }
            Event::Arrival(Packet::Response(..)) => None,
            Event::Disk(id) => paused(id).max(self.weather.disk_hung.get(id).copied()),
        }
    }

    fn postpone(&mut self, due: Duration, until: Duration, event: Event) {
        if let Event::Step(id) = event
            && let Some(step) = self.steps.get_mut(&id).filter(|step| **step == due)
        {
            *step = until;
        }
        self.push(until, event);
    }

    /// A node takes a moment to react, so that several events sometimes share a step.
    fn step_soon(&mut self, now: Duration, id: NodeId) {
        let delay = up_to(&mut self.rng, Duration::from_micros(400));
        self.step_at(id, now + delay);
    }

    fn wake(&mut self, world: &World, id: NodeId) {
        if let Some(wake) = world.next_wake(id) {
            self.step_at(id, wake.max(world.now + Duration::from_micros(1)));
        }
    }

    fn step_at(&mut self, id: NodeId, time: Duration) {
        if self.steps.get(&id).is_none_or(|&planned| time < planned) {
            self.steps.insert(id, time);
            self.push(time, Event::Step(id));
        }
    }

    fn transmit(&mut self, now: Duration, packet: Packet) {
        let mut arrival = now + up_to(&mut self.rng, self.plan.delay);
        let (link, ordered) = match packet {
            Packet::Peer(from, to, _) => {
                let mut strikes =
                    || self.weather.lossy && self.rng.u32(..1000) < self.plan.loss_per_mille;
                if self.weather.cut.contains(&(from, to)) || strikes() {
                    return;
                }
                if strikes() {
                    let late = up_to(&mut self.rng, Duration::from_secs(2));
                    self.push(now + late, Event::Arrival(packet.clone()));
                }
                (
                    (Some(from), Some(to)),
                    !(self.weather.lossy && self.plan.reorder),
                )
            }
            Packet::Request(to, ..) => ((None, Some(to)), true),
            Packet::Response(from, ..) => ((Some(from), None), true),
        };
        if ordered {
            // What waits for a paused node is put back in order, behind its time of waking.
            let waking = link.1.and_then(|to| self.weather.paused.get(&to)).copied();
            let last = self.last_arrivals.entry(link).or_default();
            arrival = arrival
                .max(*last)
                .max(waking.unwrap_or_default() + Duration::from_micros(1));
            *last = arrival;
        }
        self.push(arrival, Event::Arrival(packet));
    }

    fn push(&mut self, time: Duration, event: Event) {
        self.scheduled += 1;
        self.events.insert((time, self.scheduled), event);
    }
}
