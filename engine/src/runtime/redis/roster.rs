//! What a node knows of its Redis clients and of itself, for `INFO` and `CLIENT LIST`.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::sync::{Mutex, OnceLock};
use std::time::Instant;

use crossbeam::utils::CachePadded;
use rota_wire::protocol::{Right, Token};
use rota_wire::{ClusterSettings, ShardId};

use crate::redis::{Figures, Profile, Site};
use crate::runtime::node::Node;
use crate::runtime::process;

pub(in crate::runtime) struct Roster {
    started: Instant,
    /// The client port, and how many connections it takes.
    port: OnceLock<(u16, usize)>,
    last_id: AtomicU64,
    /// It is locked only when a client comes, goes or names itself, and for `INFO`.
    clients: Mutex<BTreeMap<u64, Profile>>,
    blocked: AtomicUsize,
    /// Each shard's memory, names and deadlines. Only that shard writes them.
    sizes: Vec<CachePadded<[AtomicU64; 3]>>,
}

/// Counts a client as blocked for as long as it lives.
pub(super) struct Blocked<'a>(&'a Roster);

impl Drop for Blocked<'_> {
    fn drop(&mut self) {
        self.0.blocked.fetch_sub(1, Relaxed);
    }
}

impl Roster {
    pub fn new(shards: u16) -> Self {
        Self {
            started: Instant::now(),
            port: OnceLock::new(),
            last_id: AtomicU64::new(0),
            clients: Mutex::default(),
            blocked: AtomicUsize::new(0),
            sizes: (0..shards).map(|_| CachePadded::default()).collect(),
        }
    }

    pub fn set_port(&self, port: u16, connections_max: usize) {
        self.port.get_or_init(|| (port, connections_max));
    }

    pub fn set_sizes(&self, shard: ShardId, sizes: [u64; 3]) {
        let gauges = self.sizes[usize::from(shard.0)].iter();
        gauges
            .zip(sizes)
            .for_each(|(gauge, size)| gauge.store(size, Relaxed));
    }

    pub(super) fn enter(&self, remote: SocketAddr) -> Profile {
        let profile = Profile::new(self.last_id.fetch_add(1, Relaxed) + 1, remote.to_string());
        self.note(&profile);
        profile
    }

    fn note(&self, profile: &Profile) {
        let mut clients = self.clients.lock().unwrap();
        clients.insert(profile.id, profile.clone());
    }

    pub(super) fn leave(&self, id: u64) {
        self.clients.lock().unwrap().remove(&id);
    }

    pub(super) fn block(&self) -> Blocked<'_> {
        self.blocked.fetch_add(1, Relaxed);
        Blocked(self)
    }
}

impl Site for Node {
    fn settings(&self) -> &ClusterSettings {
        &self.hello.settings
    }

    fn right_of(&self, token: Option<&Token>) -> Option<Right> {
        self.keyring.right_of(token)
    }

    fn tokens_generation(&self) -> u64 {
        self.keyring.generation()
    }

    fn figures(&self) -> Figures {
        let roster = &self.roster;
        let [used_memory, keys, expires] = std::array::from_fn(|which| {
            roster
                .sizes
                .iter()
                .map(|sizes| sizes[which].load(Relaxed))
                .sum()
        });
        let (tcp_port, maxclients) = roster.port.get().copied().unwrap_or_default();
        Figures {
            node: self.hello.node.0,
            nodes: self.target_membership().voters.len(),
            process_id: std::process::id(),
            tcp_port,
            unix_us: process::unix_time().as_micros() as u64,
            uptime_in_seconds: roster.started.elapsed().as_secs(),
            connected_clients: roster.clients.lock().unwrap().len(),
            blocked_clients: roster.blocked.load(Relaxed),
            maxclients,
            used_memory,
            keys,
            expires,
        }
    }

    fn clients(&self) -> Vec<Profile> {
        self.roster
            .clients
            .lock()
            .unwrap()
            .values()
            .cloned()
            .collect()
    }

    fn update(&self, profile: &Profile) {
        self.roster.note(profile);
    }
}
