//! A shard together with its disk, its clock and its connections.
//!
//! Nothing here awaits, so the tasks that share a host borrow it only for the length of a call.

use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use anyhow::Result;
use rota_storage::{Disk, Recovery, UringDisk};
use rota_wire::protocol::{PeerBody, PeerHello, PeerMessage, Request, Response, Right, Topology};
use rota_wire::{NodeId, ShardId, ShardStatus, Stage};

use super::clients::Clients;
use super::connection::{Connection, Ended, Shared};
use super::machine;
use super::node::{Event, Node};
use super::peers::Peers;
use super::process;
use super::redis::{Desk, Letter};
use super::usage::Counters;
use crate::meter;
use crate::shard::{ClientId, Now, Output, Shard};
use crate::state::StateMachine;

pub(super) struct Host {
    pub id: ShardId,
    pub node: Arc<Node>,
    pub shared: Rc<Shared>,
    pub disk: UringDisk,
    pub desk: Desk,
    shard: Shard,
    /// Whether the node has been told that this shard's disk is full.
    disk_full: bool,
    /// Once the shard has begun to leave: whether the node has been told that it has handed over.
    handed_over: Option<bool>,
    /// The zero of the shard's monotonic time, as time since boot.
    started: Duration,
    topology: Topology,
    peers: Peers,
    clients: Clients,
    counters: Counters,
}

impl Host {
    /// Replays the shard's log. It blocks the thread.
    pub fn recover(node: &Arc<Node>, id: ShardId) -> Result<Self> {
        let hello = &node.hello;
        let (mut disk, log_config) = node.data_dir.open_shard(id)?;
        let mut config = node.data_dir.identity.shard_config(id);
        config.tuning = node.tuning.for_segments_of(log_config.segment_bytes);
        let recovery = Recovery::start(&mut disk, log_config)?;
        let blank = machine::blank(node.machine, &hello.settings)?;
        let shard = Shard::recover_with(config, recovery, now_at(Duration::ZERO), blank, None)?;
        let membership = shard.membership().clone();
        node.set_membership(id, membership.clone());
        Ok(Self {
            id,
            node: Arc::clone(node),
            shared: Rc::new(Shared {
                shard: id,
                ..Shared::default()
            }),
            disk,
            desk: Desk::default(),
            shard,
            disk_full: false,
            handed_over: None,
            started: process::since_boot(),
            topology: Topology {
                node: hello.node,
                settings: hello.settings.clone(),
                membership,
                right: Right::Admin,
                client_addresses: vec![(hello.node, hello.client_address.clone())],
            },
            peers: Peers::default(),
            clients: Clients::default(),
            counters: Counters::default(),
        })
    }

    /// Starts the shard's clock, so that the time spent in recovery sets off no timer.
    pub fn start_clock(&mut self) {
        self.started = process::since_boot();
    }

    fn now(&self) -> Now {
        now_at(process::since_boot() - self.started)
    }

    pub fn add_client(&mut self, connection: &Rc<Connection>, right: Right) -> ClientId {
        let id = self.clients.add(connection, right);
        self.clients.send_topology(id, &self.topology);
        self.shared.driver.wake();
        id
    }

    pub fn handle_request(&mut self, id: ClientId, request: Request) {
        let _stage = meter::enter_for(self.id, Stage::ClientNetwork);
        let now = self.now();
        match request {
            Request::Batch(batch) => {
                self.counters.client_batches += 1;
                self.clients.offer(&mut self.shard, now, id, batch);
            }
            Request::Status => {
                let status = self.status(now);
                self.clients.send(id, &Response::Status(Box::new(status)));
            }
            Request::Export(ask) => self.shard.handle_export(now, id, ask),
            Request::Token(_) => {}
        }
        self.shared.driver.wake();
    }

    pub fn handle_letter(&mut self, letter: Letter) {
        match letter {
            Letter::Done(caller, done) => self.desk.deliver(&caller, done),
            Letter::Job(caller, job) => {
                self.counters.client_batches += 1;
                self.shard.handle_job(self.now(), caller, job);
                self.shared.driver.wake();
            }
        }
    }

    fn answer_redis_clients(&mut self) {
        if let Some(store) = self.shard.machine().built_in() {
            let sizes = [
                store.memory_bytes(),
                store.places() as u64,
                store.count_deadlines() as u64,
            ];
            self.node.roster.set_sizes(self.id, sizes);
        }
        while let Some((caller, done)) = self.shard.poll_done() {
            match caller.home {
                home if home == self.id => self.desk.deliver(&caller, done),
                home => self.node.inbox(home).post(Letter::Done(caller, done)),
            }
        }
    }

    fn status(&mut self, now: Now) -> ShardStatus {
        let mut status = self.shard.status(now);
        status.sent_bytes = self.shared.sent_bytes.get();
        status.process_cpu = process::cpu_time();
        status.process_peak_rss_bytes = process::peak_rss_bytes().unwrap_or_default();
        status.usage = self.counters.usage(self.id, &self.node.link);
        status
    }

    pub fn remove_client(&mut self, id: ClientId) {
        self.clients.remove(id);
        self.shard.handle_client_closed(id);
        self.shared.driver.wake();
    }

    pub fn add_peer(&mut self, hello: PeerHello, connection: &Rc<Connection>) {
        let peer = hello.node;
        if let Some(old) = self.peers.get(peer).cloned() {
            old.close(Ended::Replaced);
            self.remove_peer(peer, &old, &Ended::Replaced);
        }
        self.peers.add(peer, connection);
        self.node.note_connected(peer);
        self.shard.handle_peer_connected(self.now(), peer);
        self.learn_address(peer, hello.client_address);
        self.shared.driver.wake();
    }

    fn learn_address(&mut self, peer: NodeId, address: String) {
        let known = &mut self.topology.client_addresses;
        let learned = (peer, address);
        if !known.contains(&learned) {
            known.retain(|(id, _)| *id != peer);
            known.push(learned);
            known.sort();
            self.announce();
        }
    }

    fn announce(&mut self) {
        let Topology {
            client_addresses,
            membership,
            ..
        } = &mut self.topology;
        client_addresses.retain(|(node, _)| !membership.removed.contains(node));
        for id in self.clients.ids() {
            self.clients.send_topology(id, &self.topology);
        }
    }

    fn share_membership(&mut self) {
        if self.shard.membership().changes != self.topology.membership.changes {
            self.topology.membership = self.shard.membership().clone();
            self.node
                .set_membership(self.id, self.topology.membership.clone());
            self.announce();
        }
    }

    /// Native clients go to another node at once, and take their unanswered writes along. Redis clients cannot, so
    /// each is first answered.
    pub fn leave(&mut self) {
        if self.handed_over.is_none() {
            self.handed_over = Some(false);
            self.shard.leave(self.now());
            let busy = Response::Busy(format!("node {} is stopping", self.topology.node));
            for id in self.clients.ids() {
                self.clients.send(id, &busy);
                self.clients.dismiss(id);
            }
            self.desk.drain();
            self.shared.driver.wake();
        }
    }

    pub fn handle_peer(&mut self, peer: NodeId, message: PeerMessage) {
        let _stage = meter::enter_for(self.id, Stage::Consensus);
        let now = self.now();
        self.peers.hear(peer, now.monotonic, Duration::ZERO);
        self.shard.handle_peer(now, peer, message);
        self.shared.driver.wake();
    }

    /// Part of a frame has arrived. On a slow link it stands for the heartbeats stuck behind it.
    pub fn handle_peer_sending(&mut self, peer: NodeId) {
        let now = self.now();
        if self
            .peers
            .hear(peer, now.monotonic, self.node.tuning.heartbeat)
        {
            self.shard.handle_peer_sending(now, peer);
            self.shared.driver.wake();
        }
    }

    /// Disconnects `peer`, unless `connection` has been replaced already.
    pub fn remove_peer(&mut self, peer: NodeId, connection: &Rc<Connection>, why: &Ended) {
        let current = self.peers.get(peer);
        if current.is_some_and(|current| Rc::ptr_eq(current, connection)) {
            self.peers.remove(peer);
            self.node.note_disconnected(peer, why);
            self.shard.handle_peer_disconnected(self.now(), peer);
            self.shared.driver.wake();
        }
    }

    /// Lets the shard act on all that has arrived, and carries out what it asks for. Returns the
    /// time by which this must be called again.
    pub fn turn(&mut self) -> Result<Instant> {
        meter::begin_round();
        let _stage = meter::enter_for(self.id, Stage::Consensus);
        self.counters.turns += 1;
        self.complete_io()?;
        self.share_disk_state();
        (self.clients).ration_answers(&mut self.shard, &self.shared.unsent);
        let now = self.now();
        self.shard.step(now)?;
        while self.clients.admit_held(&mut self.shard, now) {
            self.shard.step(now)?;
        }
        // The disk goes first, so that it works while the sockets are being written.
        self.submit_io();
        let mut replicates = false;
        while let Some(output) = self.shard.poll_output() {
            match output {
                Output::Peer(peer, message) => {
                    replicates |= carries_entries(&message);
                    if let Some(connection) = self.peers.get(peer) {
                        connection.send(&message);
                    }
                }
                Output::Client(id, response) => self.clients.send(id, &response),
                Output::Close(id) => self.clients.dismiss(id),
            }
        }
        // Entries go before replies, and replies before the news that they were chosen.
        if replicates {
            self.peers.flush();
        }
        self.share_membership();
        self.clients.flush(&mut self.shard);
        if !replicates {
            self.peers.flush();
        }
        self.answer_redis_clients();
        if self.handed_over == Some(false)
            && self.desk.is_empty()
            && self.shard.has_handed_over(now)
        {
            self.handed_over = Some(true);
            self.node.report(Event::HandedOver);
        }
        if self.clients.is_unfinished() {
            return Ok(Instant::now());
        }
        let asleep = self.shard.next_wake().saturating_sub(self.now().monotonic);
        Ok(Instant::now() + asleep)
    }

    /// The shards share a file system, so they fill up together.
    fn share_disk_state(&mut self) {
        let (full, count) = (self.shard.is_disk_full(), &self.node.full_shards);
        match (std::mem::replace(&mut self.disk_full, full), full) {
            (false, true) => drop(count.fetch_add(1, Ordering::Relaxed)),
            (true, false) => drop(count.fetch_sub(1, Ordering::Relaxed)),
            _ => {}
        }
        self.shard
            .set_neighbour_full(count.load(Ordering::Relaxed) > u16::from(full));
    }

    /// Called at every sweep of the connections, with a turn to follow.
    pub fn sweep(&mut self) {
        self.clients.sweep(&mut self.shard, &self.shared.unsent);
        let now = self.now();
        if self.id.0 > 0 {
            self.shard
                .follow_members(now, &self.node.target_membership());
        }
        if let Some(board) = &self.node.board {
            let mut status = self.shard.status(now);
            status.sent_bytes = self.shared.sent_bytes.get();
            status.usage.client_batches = self.counters.client_batches;
            board.post(status);
        }
    }

    /// Hands the shard what its disk has finished, and says whether there was anything.
    pub fn complete_io(&mut self) -> Result<bool> {
        let _stage = meter::enter_for(self.id, Stage::Log);
        let mut any = false;
        while let Some(completion) = self.disk.poll() {
            self.counters.disk_completed();
            self.shard.handle_io(completion)?;
            any = true;
        }
        Ok(any)
    }

    fn submit_io(&mut self) {
        let _stage = meter::enter(Stage::Log);
        while let Some(request) = self.shard.poll_io() {
            self.counters.disk_submitted();
            self.disk.submit(request);
        }
        meter::in_kernel(|| self.disk.flush());
    }

    /// Takes a last checkpoint and seals the log. It blocks the thread.
    pub fn seal(&mut self) -> Result<()> {
        self.shard.shut_down();
        loop {
            self.shard.step(self.now())?;
            self.submit_io();
            if self.shard.is_shut_down() {
                return Ok(());
            }
            if !self.shard.next_wake().is_zero() {
                self.shard.handle_io(self.disk.wait())?;
            }
        }
    }
}

fn carries_entries(message: &PeerMessage) -> bool {
    matches!(&message.body, PeerBody::Lane { message, .. } if !message.entries().is_empty())
}

fn now_at(monotonic: Duration) -> Now {
    let unix_ms = process::unix_time().as_millis() as u64;
    Now { monotonic, unix_ms }
}
