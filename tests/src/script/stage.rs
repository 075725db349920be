//! A world in which nothing moves unless the script says so.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::Duration;

use anyhow::{Result, bail, ensure};
use rota_storage::MemoryDisk;
use rota_wire::NodeId;

use super::filter::{Filter, InFlight};
use crate::world::{Failure, Packet, World};

const SETTLE_ROUNDS_MAX: usize = 10_000;

/// A world, and the messages in flight between its nodes.
pub struct Stage {
    /// The nodes and clients.
    pub world: World,
    /// Time passes in steps of this length, with everything settled in between.
    pub tick: Duration,
    pub(super) in_flight: VecDeque<InFlight>,
    /// Messages that are lost as they are sent.
    pub(super) cuts: Vec<Filter>,
    /// Messages that stay in flight when things settle.
    pub(super) holds: Vec<Filter>,
    /// Messages that leave late, and those that have yet to, with their times.
    pub(super) delays: Vec<(Filter, Duration)>,
    delayed: Vec<(Duration, InFlight)>,
    /// The sides of a partition.
    pub(super) groups: Vec<Vec<NodeId>>,
    pub(super) paused: BTreeSet<NodeId>,
    /// Each held disk as it was when it stopped, which is what a crash leaves of it.
    held_disks: BTreeMap<NodeId, MemoryDisk>,
}

impl Stage {
    /// With nothing in flight, and nothing wrong.
    pub fn new(world: World) -> Self {
        let (in_flight, cuts, holds, groups, paused, held_disks) = Default::default();
        Self {
            world,
            tick: Duration::from_millis(5),
            in_flight,
            cuts,
            holds,
            delays: Vec::new(),
            delayed: Vec::new(),
            groups,
            paused,
            held_disks,
        }
    }

    /// Says whether the disk was running.
    pub(super) fn hold_disk(&mut self, node: NodeId) -> bool {
        let disk = self.world.node(node).disk.clone();
        self.held_disks.insert(node, disk).is_none()
    }

    /// Says whether the disk was held.
    pub(super) fn release_disk(&mut self, node: NodeId) -> bool {
        self.held_disks.remove(&node).is_some()
    }

    /// Lets a held disk complete `count` requests.
    pub(super) fn step_disk(&mut self, node: NodeId, count: usize) -> Result<()> {
        ensure!(self.release_disk(node), "the disk is not held");
        for _ in 0..count {
            self.world.step(node)?;
            ensure!(self.world.complete_io(node)?, "the disk has no more to do");
        }
        self.hold_disk(node);
        Ok(())
    }

    pub(super) fn fail(&mut self, node: NodeId, failure: Failure) {
        if let Some(disk) = self.held_disks.remove(&node) {
            *self.world.disk_mut(node) = disk;
        }
        self.paused.remove(&node);
        self.world.fail(node, failure);
    }

    /// Lets every node that runs act, sync its disk and talk with its clients, until only messages
    /// between nodes are left.
    pub fn run_locally(&mut self) -> Result<()> {
        let (now, healed) = (self.world.now, self.delays.is_empty());
        let due = self.delayed.extract_if(.., |(at, _)| healed || *at <= now);
        self.in_flight.extend(due.map(|(_, message)| message));
        let mut busy = true;
        while std::mem::take(&mut busy) {
            for id in self.world.ids().filter(|id| !self.paused.contains(id)) {
                self.world.step(id)?;
                busy |= !self.held_disks.contains_key(&id) && self.world.complete_io(id)?;
                busy |= self
                    .world
                    .next_wake(id)
                    .is_some_and(|wake| wake <= self.world.now);
            }
            for packet in std::mem::take(&mut self.world.sent) {
                match packet {
                    Packet::Peer(from, to, message) => self.send((from, to, message)),
                    with_client => {
                        self.world.deliver(with_client)?;
                        busy = true;
                    }
                }
            }
        }
        self.take_if(usize::MAX, Self::is_lost);
        Ok(())
    }

    fn send(&mut self, message: InFlight) {
        match self
            .delays
            .iter()
            .find(|(filter, _)| filter.matches(&message))
        {
            Some((_, delay)) => self.delayed.push((self.world.now + *delay, message)),
            None => self.in_flight.push_back(message),
        }
    }

    /// Takes the oldest `count` matching messages out of the network.
    pub(super) fn take(&mut self, filter: &Filter, count: usize) -> Vec<InFlight> {
        self.take_if(count, |_, message| filter.matches(message))
    }

    pub(super) fn deliver(&mut self, messages: Vec<InFlight>) -> Result<()> {
        for (from, to, message) in messages {
            self.world.deliver(Packet::Peer(from, to, message))?;
        }
        self.run_locally()
    }

    /// Delivers all that can be delivered, and all that it causes, while the clock stands still.
    pub fn settle(&mut self) -> Result<()> {
        self.settle_only(&Filter::default())
    }

    pub(super) fn settle_only(&mut self, filter: &Filter) -> Result<()> {
        self.run_locally()?;
        for _ in 0..SETTLE_ROUNDS_MAX {
            let messages = self.take_if(usize::MAX, |stage, message| {
                filter.matches(message)
                    && !stage.paused.contains(&message.1)
                    && !stage.is_held(message)
            });
            if messages.is_empty() {
                return Ok(());
            }
            self.deliver(messages)?;
        }
        let last = (self.in_flight.iter()).map(|(from, to, message)| {
            format!("{from} to {to}, {}", super::describe::message(message))
        });
        bail!("the nodes never stop talking: {:?}", Vec::from_iter(last))
    }

    /// Lets time pass, settling all the while.
    pub fn pass(&mut self, time: Duration) -> Result<()> {
        self.pass_until(time, |_| false)
    }

    pub(super) fn pass_until(
        &mut self,
        limit: Duration,
        done: impl Fn(&World) -> bool,
    ) -> Result<()> {
        let until = self.world.now + limit;
        self.settle()?;
        while self.world.now < until && !done(&self.world) {
            self.world.now = until.min(self.world.now + self.tick);
            self.settle()?;
        }
        Ok(())
    }

    fn is_held(&self, message: &InFlight) -> bool {
        self.holds.iter().any(|hold| hold.matches(message))
    }

    fn is_lost(&self, message @ (from, to, _): &InFlight) -> bool {
        let parts = |group: &Vec<NodeId>| group.contains(from) != group.contains(to);
        let cut = self.groups.iter().any(parts) || self.cuts.iter().any(|cut| cut.matches(message));
        self.world.shard(*to).is_none() || (cut && !self.is_held(message))
    }

    fn take_if(
        &mut self,
        count: usize,
        wanted: impl Fn(&Self, &InFlight) -> bool,
    ) -> Vec<InFlight> {
        let mut taken = Vec::new();
        for message in std::mem::take(&mut self.in_flight) {
            match taken.len() < count && wanted(self, &message) {
                true => taken.push(message),
                false => self.in_flight.push_back(message),
            }
        }
        taken
    }
}
