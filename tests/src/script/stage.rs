//! A world in which nothing moves unless the script says so.

use std::collections::{BTreeSet, VecDeque};
use std::time::Duration;

use anyhow::{Result, ensure};
use rota_wire::NodeId;
use rota_wire::protocol::{LaneId, PeerBody, PeerMessage};

use crate::world::{Packet, World};

/// Time passes in steps of this length, with everything settled in between.
const TICK: Duration = Duration::from_millis(5);
const SETTLE_ROUNDS_MAX: usize = 10_000;

/// Some of the messages between nodes.
#[derive(Clone, Debug)]
pub(super) struct Filter {
    pub from: Vec<NodeId>,
    pub to: Vec<NodeId>,
    pub lanes: Option<Vec<LaneId>>,
}

impl Filter {
    pub fn matches(&self, (from, to, message): &InFlight) -> bool {
        let in_lane = |lanes: &Vec<LaneId>| matches!(message.body, PeerBody::Lane { lane, .. } | PeerBody::Fetch { lane, .. } if lanes.contains(&lane));
        self.from.contains(from) && self.to.contains(to) && self.lanes.as_ref().is_none_or(in_lane)
    }
}

pub(super) type InFlight = (NodeId, NodeId, PeerMessage);

/// A world, and the messages in flight between its nodes.
pub struct Stage {
    /// The nodes and clients.
    pub world: World,
    pub(super) in_flight: VecDeque<InFlight>,
    /// Messages that are lost as they are sent.
    pub(super) cuts: Vec<Filter>,
    /// Messages that stay in flight when things settle.
    pub(super) holds: Vec<Filter>,
    pub(super) held_disks: BTreeSet<NodeId>,
    pub(super) paused: BTreeSet<NodeId>,
}

impl Stage {
    /// With nothing in flight, and nothing wrong.
    pub fn new(world: World) -> Self {
        let (in_flight, cuts, holds, held_disks, paused) = Default::default();
        Self {
            world,
            in_flight,
            cuts,
            holds,
            held_disks,
            paused,
        }
    }

    /// Lets every node that runs act, sync its disk and talk with its clients, until only messages
    /// between nodes are left.
    pub fn run_locally(&mut self) -> Result<()> {
        let mut busy = true;
        while std::mem::take(&mut busy) {
            for id in self.world.ids().filter(|id| !self.paused.contains(id)) {
                self.world.step(id)?;
                busy |= !self.held_disks.contains(&id) && self.world.complete_io(id)?;
                busy |= self
                    .world
                    .next_wake(id)
                    .is_some_and(|wake| wake <= self.world.now);
            }
            for packet in std::mem::take(&mut self.world.sent) {
                match packet {
                    Packet::Peer(from, to, message) => {
                        self.in_flight.push_back((from, to, message))
                    }
                    with_client => {
                        self.world.deliver(with_client)?;
                        busy = true;
                    }
                }
            }
        }
        let lost = |message: &InFlight| {
            self.world.shard(message.1).is_none()
                || self.cuts.iter().any(|cut| cut.matches(message))
        };
        self.in_flight.retain(|message| !lost(message));
        Ok(())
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
        self.run_locally()?;
        for _ in 0..SETTLE_ROUNDS_MAX {
            let messages = self.take_if(usize::MAX, |stage, message| {
                !stage.paused.contains(&message.1)
                    && !stage.holds.iter().any(|hold| hold.matches(message))
            });
            if messages.is_empty() {
                return Ok(());
            }
            self.deliver(messages)?;
        }
        ensure!(self.in_flight.is_empty(), "the nodes never stop talking");
        Ok(())
    }

    /// Lets time pass, settling all the while.
    pub fn pass(&mut self, time: Duration) -> Result<()> {
        let until = self.world.now + time;
        self.settle()?;
        while self.world.now < until {
            self.world.now = until.min(self.world.now + TICK);
            self.settle()?;
        }
        Ok(())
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
