//! Starting and stopping the world's nodes, and tampering with their disks.

use anyhow::{Context, Result};
use rota_engine::shard::{ClientId, ShardError, Tuning};
use rota_storage::{Disk, MemoryDisk, StorageError};
use rota_wire::protocol::Motion;
use rota_wire::{NodeId, Protocol, ShardStatus};

use super::{Failure, Node, World, place};

/// How far a node has been allowed to go wrong.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Excuses {
    /// Its disk has been told to fail a request, so it may stop.
    failing: bool,
    /// It has lost durable bytes, so it may lack what it acknowledged, as long as it says so.
    damaged: bool,
    /// It may stop for any reason.
    doomed: bool,
}

impl Excuses {
    /// A full disk is no reason to stop, though it may be one not to start.
    fn cover(self, error: &ShardError, starting: bool) -> bool {
        let full = |cause: &std::io::Error| cause.kind() == std::io::ErrorKind::StorageFull;
        self.doomed
            || match error {
                ShardError::Storage(StorageError::Io { cause, .. }) => {
                    self.failing && (starting || !full(cause))
                }
                ShardError::Storage(StorageError::PromisesLost { .. }) => {
                    self.failing && self.damaged
                }
                _ => false,
            }
    }
}

/// What the nodes have counted, in all their lives.
#[derive(Clone, Copy, Debug, Default)]
pub struct Tally {
    /// How many snapshots they took from one another.
    pub snapshots_installed: u64,
    /// How often they found damage.
    pub damage_found: u64,
}

impl Tally {
    fn with(self, status: ShardStatus) -> Self {
        Self {
            snapshots_installed: self.snapshots_installed + status.snapshots_installed,
            damage_found: self.damage_found + status.damage_found,
        }
    }
}

impl World {
    /// What the nodes have counted.
    pub fn tally(&self) -> Tally {
        self.ids()
            .filter_map(|id| self.status(id))
            .fold(self.tally, Tally::with)
    }

    /// A node's disk, for what must neither stop the node nor lose anything.
    pub fn disk_mut(&mut self, id: NodeId) -> &mut MemoryDisk {
        &mut self.nodes[place(id)].disk
    }

    /// A node's disk, to make a request fail. The node may then stop, and say why in its `stopped`.
    pub fn failing_disk(&mut self, id: NodeId) -> &mut MemoryDisk {
        self.nodes[place(id)].excuses.failing = true;
        self.disk_mut(id)
    }

    /// A node's disk, to damage.
    pub fn damaged_disk(&mut self, id: NodeId) -> &mut MemoryDisk {
        self.nodes[place(id)].excuses.damaged = true;
        self.disk_mut(id)
    }

    /// The tuning that a node will have from its next start on.
    pub fn tuning_mut(&mut self, id: NodeId) -> &mut Tuning {
        &mut self.nodes[place(id)].config.tuning
    }

    /// Lets a node stop, or refuse to start, for any reason. It says why in its `stopped`.
    pub fn doom(&mut self, id: NodeId) {
        self.nodes[place(id)].excuses.doomed = true;
    }

    /// Makes a running node apply its next batch twice, as a fault in its memory or its code might.
    pub fn alter_state(&mut self, id: NodeId) {
        self.audit.altered = true;
        self.shard(id)
            .into_iter()
            .for_each(super::recorder::stutter);
    }

    /// Starts a machine with the next id, as after `rota join`.
    pub fn add_node(&mut self) -> Result<NodeId> {
        let mut config = self.nodes[0].config.clone();
        (config.node, config.incarnation, config.seed) =
            (self.next_id(), self.rng.u64(1..), self.rng.u64(..));
        let id = config.node;
        self.nodes
            .push(Node::format(config, self.setup.segment_bytes)?);
        self.start(id).map(|()| id)
    }

    /// The id that [`Self::add_node`] would give.
    pub fn next_id(&self) -> NodeId {
        NodeId(self.nodes.len() as u16 + 1)
    }

    /// Switches a machine off for good.
    pub fn scrap(&mut self, id: NodeId) {
        self.fail(id, Failure::Kill);
        self.scrapped |= 1 << id.0;
    }

    /// Hands a node an operator's motion, on a connection that takes no reply.
    pub fn propose(&mut self, id: NodeId, motion: &Motion) {
        self.connections += 1;
        let (connection, batch) = (
            ClientId(self.connections),
            motion.to_batch(self.rng.u64(..)),
        );
        self.with_shard(id, |shard, now| shard.handle_batch(now, connection, batch));
    }

    /// Recovers a node that is down, and connects it to those that are up.
    pub fn start(&mut self, id: NodeId) -> Result<()> {
        if self.scrapped & 1 << id.0 != 0 {
            return Ok(());
        }
        let (now, seed) = (self.clock(id), self.rng.u64(..));
        let node = self.nodes.get_mut(place(id)).context("no such node")?;
        let (damaged, optimisation) = (node.excuses.damaged, self.setup.optimisation);
        let shard = match node.start(now, seed, optimisation) {
            Ok(shard) => shard,
            Err(error) => return self.stopped(id, error, true),
        };
        let status = shard.status(now);
        if damaged && status.repairing.is_some() {
            self.audit.excuse(id);
        }
        self.audit
            .check_epoch(id, shard.epoch(), damaged && !status.voting)?;
        (self.audit).check_recovered(id, shard, self.setup.protocol != Protocol::Raft)?;
        for (refinement, state) in self.refinements.iter_mut().zip(shard.lanes()) {
            refinement.recovered(id, state)?;
        }
        for peer in self.ids().filter(|&peer| peer != id) {
            self.reconnect(id, peer);
        }
        Ok(())
    }

    /// Ends a node's process.
    pub fn fail(&mut self, id: NodeId, failure: Failure) {
        self.tally = self.status(id).into_iter().fold(self.tally, Tally::with);
        let node = &mut self.nodes[place(id)];
        node.shard = None;
        match failure {
            Failure::Kill => node.disk.kill(),
            Failure::PowerCut => node.disk.power_cut(),
        }
        for client in &mut self.clients {
            client.connection.take_if(|(node, _)| *node == id);
        }
        for peer in self.ids().filter(|_| failure == Failure::Kill) {
            self.with_shard(peer, |shard, now| shard.handle_peer_disconnected(now, id));
        }
    }

    /// Shuts a node down as SIGTERM does, in no time, unless that takes more than `steps_max` steps.
    /// Says whether it got to the end.
    pub fn shut_down(&mut self, id: NodeId, steps_max: usize) -> Result<bool> {
        self.step(id)?;
        let (now, node) = (self.clock(id), &mut self.nodes[place(id)]);
        let Some(shard) = &mut node.shard else {
            return Ok(false);
        };
        shard.shut_down();
        let mut wind_down = || {
            for _ in 0..steps_max {
                shard.step(now)?;
                std::iter::from_fn(|| shard.poll_io())
                    .for_each(|request| node.disk.submit(request));
                if shard.is_shut_down() {
                    return Ok(true);
                }
                if !shard.next_wake().is_zero() {
                    shard.handle_io(node.disk.wait())?;
                }
            }
            Ok(false)
        };
        let outcome = wind_down();
        self.fail(id, Failure::Kill);
        outcome.or_else(|error| self.stopped(id, error, false).map(|()| false))
    }

    /// A node has met an error that ends its process.
    pub(super) fn stopped(&mut self, id: NodeId, error: ShardError, starting: bool) -> Result<()> {
        let node = &mut self.nodes[place(id)];
        if !node.excuses.cover(&error, starting) {
            let verb = if starting {
                "cannot recover"
            } else {
                "has stopped"
            };
            return Err(error).with_context(|| format!("node {id} {verb}"));
        }
        node.stopped = Some(error.to_string());
        self.fail(id, Failure::Kill);
        Ok(())
    }
}
