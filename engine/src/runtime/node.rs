//! What a node's threads share. Only the inboxes are on a request's path, and only on a Redis client's.

use std::collections::HashMap;
use std::fmt::Display;
use std::io;
use std::sync::atomic::{AtomicBool, AtomicU16, Ordering};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use crossbeam::channel::Sender;
use rota_wire::protocol::PeerHello;
use rota_wire::{NodeId, ShardId};

use super::data_dir::DataDir;
use super::inbox::{Doorbell, Inbox};
use super::redis::Roster;
use super::shaping::{Link, LinkShape};
use crate::shard::Tuning;

/// A warning is not repeated within this time, and no more than [`WARNINGS_MAX`] are given in it.
const WARNING_INTERVAL: Duration = Duration::from_secs(60);
const WARNINGS_MAX: usize = 32;

/// What the other threads tell the main one.
pub(super) enum Event {
    Signal,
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
        tuning: Tuning,
        link: LinkShape,
        events: Sender<Event>,
    ) -> io::Result<Self> {
        let inboxes = (0..data_dir.settings.shards).map(|_| Inbox::new());
        Ok(Self {
            hello: PeerHello {
                node: data_dir.node,
                settings: data_dir.settings.clone(),
                client_address,
            },
            roster: Roster::new(data_dir.settings.shards),
            inboxes: inboxes.collect::<io::Result<_>>()?,
            data_dir,
            tuning,
            link: Link::new(link),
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
            tracing::info!("node {} is connected to node {peer}", self.hello.node);
        }
    }

    /// Logs a peer's going once for all shards: when the first of them has lost it.
    pub fn note_disconnected(&self, peer: NodeId, why: impl Display) {
        let mut connected = self.connected_shards.lock().unwrap();
        let shards = connected.entry(peer).or_default();
        if *shards == self.hello.settings.shards && !self.is_stopping() {
            tracing::warn!("node {} lost node {peer}: {why}", self.hello.node);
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
