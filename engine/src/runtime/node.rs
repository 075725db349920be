//! What a node's threads share. Only the inboxes are on a request's path, and only on a Redis client's.

use std::collections::HashMap;
use std::fmt::Display;
use std::io;
use std::sync::atomic::{AtomicBool, AtomicU16, Ordering};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use crossbeam::channel::Sender;
use rota_wire::protocol::PeerHello;
use rota_wire::{Membership, NodeId, ShardId};

use super::data_dir::DataDir;
use super::inbox::{Doorbell, Inbox};
use super::monitor::Board;
use super::redis::Roster;
use super::security::Keyring;
use super::shaping::Link;
use super::{Machine, ServeOptions};
use crate::shard::Tuning;

/// A warning is not repeated within this time, and no more than [`WARNINGS_MAX`] are given in it.
const WARNING_INTERVAL: Duration = Duration::from_secs(60);
const WARNINGS_MAX: usize = 32;

/// What the other threads tell the main one.
pub(super) enum Event {
    Signal,
    /// A shard has nothing left that another node could take over.
    HandedOver,
    /// An executor's shards are ready for connections.
    Recovered,
    ExecutorEnded,
    /// The node must stop.
    Failed(anyhow::Error),
}

pub(super) struct Node {
    /// Stays locked until the last thread that could write to it has ended.
    pub data_dir: DataDir,
    pub hello: PeerHello,
    pub tuning: Tuning,
    pub link: Arc<Link>,
    pub roster: Roster,
    pub machine: Option<Machine>,
    pub keyring: Keyring,
    /// Where the shards post their status, if anything watches the node.
    pub board: Option<Board>,
    /// Each shard's members, as far as it has applied its log.
    memberships: Mutex<Vec<Membership>>,
    leaving: AtomicBool,
    /// Rung once, and never read, when the node stops.
    pub stop_bell: Doorbell,
    /// How many shards have found the disk full. It is read at every turn, and written almost never.
    pub full_shards: AtomicU16,
    stopping: AtomicBool,
    events: Sender<Event>,
    inboxes: Vec<Inbox>,
    /// How many shards have a connection to each peer.
    connected_shards: Mutex<HashMap<NodeId, u16>>,
    warnings: Mutex<HashMap<String, Instant>>,
}

impl Node {
    pub fn new(
        data_dir: DataDir,
        client_address: String,
        options: &ServeOptions,
        watched: bool,
        events: Sender<Event>,
    ) -> anyhow::Result<Self> {
        let (node, settings) = (data_dir.identity.node, data_dir.identity.settings.clone());
        let shards = settings.shards;
        let inboxes = (0..shards).map(|_| Inbox::new());
        Ok(Self {
            memberships: Mutex::new(vec![Membership::founding(&settings); shards.into()]),
            hello: PeerHello {
                node,
                settings,
                client_address,
            },
            roster: Roster::new(shards),
            machine: options.machine,
            keyring: Keyring::new(options.security.clone())?,
            board: watched.then(|| Board::new(shards)),
            leaving: AtomicBool::new(false),
            inboxes: inboxes.collect::<io::Result<_>>()?,
            data_dir,
            tuning: options.tuning()?,
            link: Link::new(options.link.clone()),
            stop_bell: Doorbell::new()?,
            full_shards: AtomicU16::new(0),
            stopping: AtomicBool::new(false),
            events,
            connected_shards: Mutex::default(),
            warnings: Mutex::default(),
        })
    }

    pub fn inbox(&self, shard: ShardId) -> &Inbox {
        &self.inboxes[usize::from(shard.0)]
    }

    pub fn report(&self, event: Event) {
        // It fails only once the main thread has given up waiting.
        let _ = self.events.send(event);
    }

    /// Stops the node if `outcome` is an error.
    pub fn report_failure(&self, outcome: anyhow::Result<()>) {
        if let Err(error) = outcome {
            self.report(Event::Failed(error));
        }
    }

    pub fn set_membership(&self, shard: ShardId, membership: Membership) {
        self.memberships.lock().unwrap()[usize::from(shard.0)] = membership;
    }

    /// The first shard's members, which the others follow.
    pub fn target_membership(&self) -> Membership {
        self.memberships.lock().unwrap()[0].clone()
    }

    /// Whether no shard has any more use for a peer.
    pub fn has_removed(&self, peer: NodeId) -> bool {
        self.memberships
            .lock()
            .unwrap()
            .iter()
            .all(|membership| membership.removed.contains(&peer))
    }

    /// Tells every shard to hand over.
    pub fn leave(&self) {
        self.leaving.store(true, Ordering::SeqCst);
        self.inboxes.iter().for_each(|inbox| inbox.doorbell.ring());
    }

    pub fn is_leaving(&self) -> bool {
        self.leaving.load(Ordering::SeqCst)
    }

    /// Tells every thread to finish.
    pub fn stop(&self) {
        self.stopping.store(true, Ordering::SeqCst);
        self.stop_bell.ring();
        self.inboxes.iter().for_each(|inbox| inbox.doorbell.ring());
    }

    pub fn is_stopping(&self) -> bool {
        self.stopping.load(Ordering::SeqCst)
    }

    /// Logs a peer's coming once for all shards: when the last of them has connected.
    pub fn note_connected(&self, peer: NodeId) {
        let mut connected = self.connected_shards.lock().unwrap();
        let shards = connected.entry(peer).or_default();
        *shards += 1;
        if *shards == self.hello.settings.shards {
            tracing::info!(
                peer = peer.0,
                "node {} is connected to node {peer}",
                self.hello.node
            );
        }
    }

    /// Logs a peer's going once for all shards: when the first of them has lost it.
    pub fn note_disconnected(&self, peer: NodeId, why: impl Display) {
        let mut connected = self.connected_shards.lock().unwrap();
        let shards = connected.entry(peer).or_default();
        if *shards == self.hello.settings.shards && !self.is_stopping() {
            tracing::warn!(
                peer = peer.0,
                "node {} lost node {peer}: {why}",
                self.hello.node
            );
        }
        *shards -= 1;
    }

    /// Logs trouble that comes back with every retry, without flooding the log.
    pub fn warn(&self, warning: impl Display) {
        let warning = warning.to_string();
        let mut recent = self.warnings.lock().unwrap();
        recent.retain(|_, given| given.elapsed() < WARNING_INTERVAL);
        if recent.len() < WARNINGS_MAX && !recent.contains_key(&warning) {
            tracing::warn!("node {} {warning}", self.hello.node);
            recent.insert(warning, Instant::now());
        }
    }
}
