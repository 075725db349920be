//! A cluster of child processes on loopback, for examples and tests. `rota dev` is one.
//!
//! Node N keeps its data in `DIR/N`. Each node has a process group of its own, so a Ctrl-C reaches
//! only the parent, which decides how they stop. However the parent ends, they end with it.

mod launcher;
mod node;
mod ports;
mod prepare;
mod ready;

use std::ffi::OsString;
use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use rota_wire::limits::MEMORY_BYTES_DEFAULT;
use rota_wire::{ClusterSettings, NodeId, Protocol, Reads};
use rustix::process::Signal;

pub use launcher::Launcher;
#[doc(hidden)]
pub use launcher::spawn_tied;
use node::Node;
#[doc(hidden)]
pub use ports::ReservedPort;

/// How long a node may take to seal its logs before it is killed.
const STOP_TIMEOUT: Duration = Duration::from_secs(30);

/// How often a wait for a child looks again.
const POLL_INTERVAL: Duration = Duration::from_millis(10);

/// What cluster to run, and how.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct LocalOptions {
    /// How to run `rota`.
    #[doc(hidden)]
    pub launcher: Launcher,
    /// Holds a directory for each node. A cluster that is already there is started again.
    #[doc(hidden)]
    pub data_dir: PathBuf,
    /// How many nodes there are. Their ids count from 1.
    #[doc(hidden)]
    pub nodes: u16,
    /// How many shards each node runs.
    #[doc(hidden)]
    pub shards: u16,
    /// What each shard's keys and streams may take in memory.
    #[doc(hidden)]
    pub memory_bytes_max: u64,
    /// How writes are ordered.
    #[doc(hidden)]
    pub protocol: Protocol,
    /// How reads are served.
    #[doc(hidden)]
    pub reads: Reads,
    /// Node 1's client port, which the others follow. `None` picks free ports.
    #[doc(hidden)]
    pub first_port: Option<u16>,
    /// Each node's entry in `--peers`, for a caller that owns those ports. `None` picks free ones.
    #[doc(hidden)]
    pub peer_addresses: Option<Vec<String>>,
    /// More arguments for `rota serve`: one list for each node in order, or fewer.
    #[doc(hidden)]
    pub serve_args: Vec<Vec<OsString>>,
    /// Whether node N logs to `DIR/node-N.log` instead of this process's standard error.
    #[doc(hidden)]
    pub quiet: bool,
    /// Once this is set, as by a signal handler, a wait for the cluster ends with an error.
    #[doc(hidden)]
    pub interrupt: Arc<AtomicBool>,
}

impl LocalOptions {
    /// Three nodes with one shard and the default protocol, on free ports. Node N keeps its data in
    /// `data_dir/N` and its log in `data_dir/node-N.log`. A cluster that is there is started again.
    pub fn new(launcher: Launcher, data_dir: impl Into<PathBuf>) -> Self {
        Self {
            launcher,
            data_dir: data_dir.into(),
            nodes: 3,
            shards: 1,
            memory_bytes_max: MEMORY_BYTES_DEFAULT,
            protocol: Protocol::default(),
            reads: Reads::default(),
            first_port: None,
            peer_addresses: None,
            serve_args: Vec::new(),
            quiet: true,
            interrupt: Arc::default(),
        }
    }
}

/// A running cluster. Dropping it kills the nodes and leaves their files.
///
/// A method that takes a [`NodeId`] panics if the cluster has no such node.
#[derive(Debug)]
pub struct LocalCluster {
    options: LocalOptions,
    settings: ClusterSettings,
    nodes: Vec<Node>,
    /// Held so that no other cluster takes a node's ports while it is down.
    _ports: Vec<ReservedPort>,
}

impl LocalCluster {
    /// Prepares or reuses the nodes' directories, starts the nodes, and waits until every shard
    /// takes writes.
    pub fn start(options: LocalOptions) -> io::Result<Self> {
        Self::launch(options).map_err(io::Error::other)
    }

    /// Every node's client port, as a client takes them.
    pub fn addresses(&self) -> String {
        let addresses: Vec<_> = self.nodes.iter().map(|node| &*node.address).collect();
        addresses.join(",")
    }

    /// Ends a node with SIGKILL, and waits until it is gone.
    pub fn kill(&mut self, node: NodeId) {
        self.nodes[index(node)].kill();
    }

    /// Stops the nodes with SIGTERM, and fails unless each one that was running ends cleanly.
    pub fn stop(mut self) -> io::Result<()> {
        self.nodes.iter().for_each(Node::terminate);
        let deadline = Instant::now() + STOP_TIMEOUT;
        let faults = self
            .nodes
            .iter_mut()
            .map(|node| node.wait_stopped(deadline));
        let faults: Vec<_> = faults
            .filter_map(|stopped| Some(format!("{:#}", stopped.err()?)))
            .collect();
        if !faults.is_empty() {
            return Err(io::Error::other(faults.join("\n")));
        }
        Ok(())
    }

    fn launch(options: LocalOptions) -> Result<Self> {
        let plan = prepare::prepare(&options)?;
        let members = plan.settings.members.iter().zip(&plan.client_ports);
        let nodes = members.map(|(member, port)| Node::new(&options, member.id, port.address()));
        let mut cluster = Self {
            nodes: nodes.collect(),
            options,
            settings: plan.settings,
            _ports: (plan.client_ports.into_iter().chain(plan.peer_ports)).collect(),
        };
        for node in &mut cluster.nodes {
            node.spawn(&cluster.options)?;
        }
        cluster.wait_ready()?;
        Ok(cluster)
    }
}

#[doc(hidden)]
impl LocalCluster {
    /// The settings that the cluster was made with.
    pub fn settings(&self) -> &ClusterSettings {
        &self.settings
    }

    /// One node's client port, as `HOST:PORT`.
    pub fn client_address(&self, node: NodeId) -> String {
        self.nodes[index(node)].address.clone()
    }

    /// A node's data directory.
    pub fn node_dir(&self, node: NodeId) -> PathBuf {
        self.nodes[index(node)].dir.clone()
    }

    /// The file that a node logs to, if the cluster is quiet.
    pub fn log_path(&self, node: NodeId) -> Option<PathBuf> {
        self.nodes[index(node)].log.clone()
    }

    /// A node's process id, unless it was killed or [`Self::check`] found it dead.
    pub fn pid(&self, node: NodeId) -> Option<u32> {
        self.nodes[index(node)].pid()
    }

    /// The nodes that have a [`Self::pid`].
    pub fn running(&self) -> Vec<NodeId> {
        let running = self.nodes.iter().filter(|node| node.pid().is_some());
        running.map(|node| node.id).collect()
    }

    /// Ends a node with SIGTERM, and fails unless it ends cleanly.
    pub fn terminate(&mut self, node: NodeId) -> Result<()> {
        let node = &mut self.nodes[index(node)];
        node.terminate();
        node.wait_stopped(Instant::now() + STOP_TIMEOUT)
    }

    /// Freezes a node with SIGSTOP, if it runs.
    pub fn suspend(&self, node: NodeId) {
        self.nodes[index(node)].signal(Signal::STOP);
    }

    /// Lets a node go on after [`Self::suspend`].
    pub fn resume(&self, node: NodeId) {
        self.nodes[index(node)].signal(Signal::CONT);
    }

    /// Starts a node again, killing it first if it runs. This does not wait until it serves.
    pub fn restart(&mut self, node: NodeId) -> Result<()> {
        self.kill(node);
        self.nodes[index(node)].spawn(&self.options)
    }

    /// Fails if a node has ended without being told to, once for each such end, with the last
    /// lines of its log.
    pub fn check(&mut self) -> Result<()> {
        for node in &mut self.nodes {
            if let Some(status) = node.poll_exit()? {
                bail!(node.describe_exit(status));
            }
        }
        Ok(())
    }
}

fn index(node: NodeId) -> usize {
    usize::from(node.0).wrapping_sub(1)
}
