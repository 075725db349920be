//! A cluster of one shard, its clients, and the checks on both. It decides nothing by itself: a
//! driver takes what was sent, and chooses what arrives, which disk completes and what fails.

mod audit;
mod client;
mod clocks;
mod connections;
mod history;
mod machines;
mod node;
mod object;
mod recorder;

use std::collections::BTreeSet;
use std::ops::RangeBounds;
use std::time::Duration;

use anyhow::Result;
use rota_engine::consensus::{LaneState, Optimisation};
use rota_engine::shard::{ClientId, Now, Output, Shard, ShardConfig, Tuning};
use rota_storage::Disk;
use rota_wire::protocol::{Batch, Message, PeerBody, PeerMessage, Request, Response};
use rota_wire::{ClusterSettings, Member, NodeId, Protocol, Reads, ShardId, ShardStatus};

use self::audit::Audit;
pub use self::client::Client;
pub use self::history::{Action, Call, History, Reply, Text};
pub use self::machines::Tally;
pub use self::node::{Node, new_disk};
use crate::refinement::Refinement;

/// What kind of cluster to make.
#[derive(Clone, Copy, Debug)]
pub struct Setup {
    /// How many nodes it starts with, with ids from 1.
    pub nodes: u16,
    /// The protocol.
    pub protocol: Protocol,
    /// The read mode.
    pub reads: Reads,
    /// Makes one more optimisation for a node.
    pub optimisation: Option<fn(NodeId) -> Box<dyn Optimisation>>,
    /// Whether the nodes' clocks run as fast and as slow as leases allow.
    pub drift: bool,
    /// Whether to check every step against Paxos.
    pub refinement: bool,
    /// Every node's timers and limits.
    pub tuning: Tuning,
    /// The size of a segment.
    pub segment_bytes: u64,
    /// The source of the nodes' and the disks' random numbers.
    pub seed: u64,
}

/// Something on its way.
#[derive(Clone, Debug)]
pub enum Packet {
    /// From one node to another.
    Peer(NodeId, NodeId, PeerMessage),
    /// From a client to a node.
    Request(NodeId, ClientId, Batch),
    /// From a node to a client.
    Response(NodeId, ClientId, Response),
}

/// How a node's process ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Failure {
    /// `kill -9`: its connections close, and its page cache survives.
    Kill,
    /// It falls silent, and loses what was not durable.
    PowerCut,
}

/// The nodes and the clients.
pub struct World {
    /// The simulated time.
    pub now: Duration,
    /// What has been sent since the driver last looked.
    pub sent: Vec<Packet>,
    /// The clients' calls.
    pub history: History,
    /// The clients.
    pub clients: Vec<Client>,
    /// How many Paxos steps the nodes' steps have come to.
    pub paxos_steps: u64,
    /// Whether packets go by way of their encoding, as they do unless the driver saves that time.
    pub encodes: bool,
    /// In order of id.
    nodes: Vec<Node>,
    /// A bit for the id of each that is gone for good.
    scrapped: u16,
    setup: Setup,
    audit: Audit,
    /// One for each lane, if they are checked.
    refinements: Vec<Refinement>,
    /// Of the processes that have ended.
    tally: Tally,
    connections: u64,
    /// The connections that a node has closed.
    closed: BTreeSet<ClientId>,
    rng: fastrand::Rng,
}

impl World {
    /// Formats the disks and starts the nodes.
    pub fn new(setup: Setup) -> Result<Self> {
        let ids = || (1..=setup.nodes).map(NodeId);
        let settings = settings(setup.nodes, setup.protocol, setup.reads)?;
        let mut rng = fastrand::Rng::with_seed(setup.seed);
        let node = |id| {
            let mut config = ShardConfig::new(settings.clone(), id, ShardId(0), rng.u64(..));
            config.tuning = setup.tuning;
            Node::format(config, setup.segment_bytes)
        };
        let checked_lanes = if setup.refinement { setup.nodes } else { 0 };
        let mut world = Self {
            now: Duration::ZERO,
            sent: Vec::new(),
            history: History::default(),
            clients: Vec::new(),
            nodes: ids().map(node).collect::<Result<_>>()?,
            scrapped: 0,
            setup,
            audit: Audit::default(),
            refinements: vec![Refinement::new(setup.nodes); checked_lanes.into()],
            paxos_steps: 0,
            encodes: true,
            tally: Tally::default(),
            connections: 0,
            closed: BTreeSet::new(),
            rng,
        };
        ids().try_for_each(|id| world.start(id))?;
        Ok(world)
    }

    /// What the world was made from.
    pub fn setup(&self) -> &Setup {
        &self.setup
    }

    /// Every node's id.
    pub fn ids(&self) -> impl Iterator<Item = NodeId> + Clone + use<> {
        let scrapped = self.scrapped;
        (1..=self.nodes.len() as u16)
            .filter(move |id| scrapped & 1 << id == 0)
            .map(NodeId)
    }

    /// A node's machine.
    pub fn node(&self, id: NodeId) -> &Node {
        &self.nodes[place(id)]
    }

    /// A node's replica, if it is running.
    pub fn shard(&self, id: NodeId) -> Option<&Shard> {
        self.nodes.get(place(id))?.shard.as_ref()
    }

    /// How many lanes a node leads, as far as it knows.
    pub fn lanes_led(&self, id: NodeId) -> usize {
        self.shard(id)
            .map_or(0, |shard| shard.lanes().filter(|lane| lane.leads).count())
    }

    /// Runs `action` on a node's replica, if it is running. A [`Self::step`] should follow.
    pub fn with_shard(&mut self, id: NodeId, action: impl FnOnce(&mut Shard, Now)) {
        let now = self.clock(id);
        if let Some(shard) = self
            .nodes
            .get_mut(place(id))
            .and_then(|node| node.shard.as_mut())
        {
            action(shard, now);
        }
    }

    /// A node's view of itself, if it is running.
    pub fn status(&self, id: NodeId) -> Option<ShardStatus> {
        self.shard(id).map(|shard| shard.status(self.clock(id)))
    }

    /// A few lines on each node, for the message of a failure.
    pub fn describe(&self) -> String {
        let node = |id| {
            let Node {
                disk,
                stopped,
                shard,
                ..
            } = self.node(id);
            let lane = |LaneState { term, log, .. }| {
                format!("{term} {}..{}..{}", log.start(), log.commit(), log.end())
            };
            let lanes: Vec<_> = shard.iter().flat_map(Shard::lanes).map(lane).collect();
            format!(
                "node {id}: {lanes:?} {:?}\n  last stopped by {stopped:?}, {} bytes in {disk:?}\n",
                self.status(id),
                disk.used_bytes()
            )
        };
        self.ids().map(node).collect()
    }

    /// Replaces the connection between two nodes, if both are up.
    pub fn reconnect(&mut self, one: NodeId, other: NodeId) {
        if self.shard(one).is_none() || self.shard(other).is_none() {
            return;
        }
        for (id, peer) in [(one, other), (other, one)] {
            self.with_shard(id, |shard, now| {
                shard.handle_peer_disconnected(now, peer);
                shard.handle_peer_connected(now, peer);
            });
        }
    }

    /// Lets a node act on what it was handed, and checks the result.
    pub fn step(&mut self, id: NodeId) -> Result<()> {
        self.follow(id, ..)?;
        let mut stepped = Ok(());
        self.with_shard(id, |shard, now| stepped = shard.step(now));
        if let Err(error) = stepped {
            return self.stopped(id, error, false);
        }
        self.follow(id, ..)?;
        let Some(Node {
            shard: Some(shard),
            disk,
            applied,
            ..
        }) = self.nodes.get_mut(place(id))
        else {
            return Ok(());
        };
        while let Some(request) = shard.poll_io() {
            disk.submit(request);
        }
        let owned = self.setup.protocol.takes_turns();
        while let Some(output) = shard.poll_output() {
            match output {
                Output::Peer(to, message) => {
                    self.audit.check_sent(id, &message, owned)?;
                    if let PeerBody::Lane {
                        lane,
                        term,
                        message,
                    } = &message.body
                        && let Some(refinement) = self.refinements.get_mut(lane.index())
                    {
                        refinement.sent(id, *term, message)?;
                    }
                    self.sent.push(Packet::Peer(id, to, message));
                }
                Output::Client(client, response) => {
                    self.sent.push(Packet::Response(id, client, response))
                }
                Output::Close(client) => {
                    self.closed.insert(client);
                    shard.handle_client_closed(client);
                }
            }
        }
        self.audit.check_applied(
            id,
            applied.borrow_mut().drain(..),
            recorder::count(shard),
            (shard.epoch(), shard.frontier()),
        )
    }

    /// Completes one of a node's disk requests, and says whether there was any.
    pub fn complete_io(&mut self, id: NodeId) -> Result<bool> {
        if let Some(Node {
            shard: Some(shard),
            disk,
            ..
        }) = self.nodes.get_mut(place(id))
            && let Some(completion) = disk.poll()
        {
            if let Err(error) = shard.handle_io(completion) {
                self.stopped(id, error, false)?;
            }
            return Ok(true);
        }
        Ok(false)
    }

    /// Hands a packet over, and returns the node that should step. One for a node that is down, or on
    /// a connection that has closed, is lost.
    pub fn deliver(&mut self, packet: Packet) -> Result<Option<NodeId>> {
        match packet {
            Packet::Peer(from, to, message) => {
                let message = self.carry(message)?;
                let lanes = match message.body {
                    PeerBody::Lane { lane, .. } => lane.index()..lane.index() + 1,
                    _ => 0..0,
                };
                self.with_shard(to, |shard, now| shard.handle_peer(now, from, message));
                // The step that comes next looks at every lane.
                self.follow(to, lanes)?;
                Ok(Some(to))
            }
            Packet::Request(to, connection, batch) => {
                if self.client_on(to, connection).is_some()
                    && !self.closed.contains(&connection)
                    && let Request::Batch(batch) = self.carry(Request::Batch(batch))?
                {
                    self.with_shard(to, |shard, now| shard.handle_batch(now, connection, batch));
                }
                Ok(Some(to))
            }
            Packet::Response(from, connection, response) => {
                if let Some(client) = self.client_on(from, connection) {
                    let response = self.carry(response)?;
                    let batches = self.clients[client].receive(response, &mut self.history)?;
                    self.send(client, batches);
                }
                Ok(None)
            }
        }
    }

    fn carry<M: Message>(&self, message: M) -> Result<M> {
        match self.encodes {
            true => Ok(M::from_frame(message.to_frame())?),
            false => Ok(message),
        }
    }

    /// Explains what a node has done in some lanes since the last look as steps of Paxos.
    fn follow(&mut self, id: NodeId, lanes: impl RangeBounds<usize>) -> Result<()> {
        let states = self.nodes[place(id)].shard.iter().flat_map(Shard::lanes);
        for (lane, (refinement, state)) in self.refinements.iter_mut().zip(states).enumerate() {
            if lanes.contains(&lane) {
                self.paxos_steps += refinement.step(id, state)?;
            }
        }
        Ok(())
    }
}

/// A cluster of one shard, whose nodes have ids from 1.
pub fn settings(nodes: u16, protocol: Protocol, reads: Reads) -> Result<ClusterSettings> {
    let members = (1..=nodes).map(|id| member(NodeId(id)));
    let mut settings = ClusterSettings::new("simulated", members.collect(), 1)?;
    protocol.check_reads(reads)?;
    (settings.protocol, settings.reads) = (protocol, reads);
    Ok(settings)
}

/// A simulated node, with an address that nothing dials.
pub fn member(id: NodeId) -> Member {
    Member::new(id, format!("node-{id}:1"))
}

/// Where a node is among the nodes. The id 0 is nowhere.
fn place(id: NodeId) -> usize {
    usize::from(id.0).wrapping_sub(1)
}
