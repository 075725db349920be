//! The nodes under test: child processes on loopback, with their data in a temporary directory.

use std::env;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use rota_engine::local::{Launcher, LocalCluster, LocalOptions};
use rota_wire::{Client, ClusterSettings, NodeId, ShardId, ShardStatus};
use tempfile::TempDir;

use crate::control::Control;
use crate::plan::Plan;
use crate::{disk, placement, signals};

/// As the first argument, it makes this program the `rota` command. `cargo run --bin rota-bench`
/// builds no other binary that could be the nodes.
pub const NODE_ARGUMENT: &str = "__rota";

/// Long, because a slow answer is a result and a timeout ends the run.
const CALL_TIMEOUT: Duration = Duration::from_secs(30);

/// A running cluster. Dropping it kills the nodes and then removes their data.
pub struct Cluster {
    /// Asks for status on connections of its own, so as not to queue behind the load.
    monitor: Client,
    nodes: LocalCluster,
    directory: TempDir,
}

/// What a node has used since it started.
#[derive(Clone, Copy, Debug, Default)]
pub struct Usage {
    pub node: NodeId,
    pub cpu: Duration,
    pub sent_bytes: u64,
    pub peak_rss_bytes: u64,
    /// Whether it is the single leader of some shard.
    pub leader: bool,
}

impl Cluster {
    /// Returns once every shard takes writes.
    pub fn start(plan: &Plan, parent: &Path) -> Result<Self> {
        let directory = tempfile::Builder::new()
            .prefix("rota-bench-")
            .tempdir_in(parent)
            .with_context(|| disk::unusable(parent))?;
        let launcher = Launcher {
            program: env::current_exe().context("cannot find this program, to run the nodes")?,
            leading_args: vec![NODE_ARGUMENT.into()],
        };
        let mut options = LocalOptions::new(launcher, directory.path());
        options.nodes = plan.nodes;
        options.shards = plan.shards;
        options.protocol = plan.protocol;
        options.reads = plan.reads;
        options.quiet = true;
        options.interrupt = Arc::clone(&signals::INTERRUPTED);
        let cores = |cores: &Vec<usize>| vec!["--cores".into(), placement::list(cores).into()];
        options.serve_args = plan.placement.nodes.iter().map(cores).collect();
        let nodes = LocalCluster::start(options)?;
        Ok(Self {
            monitor: Client::builder(&nodes.addresses())
                .timeout(CALL_TIMEOUT)
                .connect()?,
            nodes,
            directory,
        })
    }

    /// A client that uses `node` while that is up, with its I/O thread on `core`.
    pub fn client(&self, node: NodeId, core: Option<usize>) -> Result<Client> {
        let client = Client::builder(&self.nodes.addresses())
            .timeout(CALL_TIMEOUT)
            .prefer_node(node)
            // The caller's own window bounds the queue.
            .queue_bytes_max(usize::MAX)
            // If pinning is refused, the generator's own attempt ends the run.
            .on_io_thread_start(move || drop(placement::pin(core)));
        Ok(client.connect()?)
    }

    pub fn settings(&self) -> &ClusterSettings {
        self.nodes.settings()
    }

    /// Asks all of `nodes` at once.
    pub fn usage(
        &self,
        nodes: impl Iterator<Item = NodeId>,
        control: &Control,
    ) -> Result<Vec<Usage>> {
        let ask = |node| {
            let status = |shard| self.monitor.status(node, ShardId(shard));
            (
                node,
                (0..self.settings().shards).map(status).collect::<Vec<_>>(),
            )
        };
        let mut usages = Vec::new();
        for (node, statuses) in nodes.map(ask).collect::<Vec<_>>() {
            let mut usage = Usage {
                node,
                ..Usage::default()
            };
            for status in statuses {
                let status = control.wait(status)?;
                usage.add(&status.with_context(|| format!("cannot get node {node}'s status"))?);
            }
            usages.push(usage);
        }
        Ok(usages)
    }

    pub fn free_bytes(&self) -> Result<u64> {
        disk::free_bytes(self.directory.path())
    }

    /// Fails, with the end of its log, if a node has died without being killed.
    pub fn check(&mut self) -> Result<()> {
        self.nodes.check()
    }

    pub fn kill(&mut self, node: NodeId) {
        self.nodes.kill(node);
    }

    /// Like dropping it, but says if the data cannot be removed.
    pub fn remove(self) -> Result<()> {
        drop((self.monitor, self.nodes));
        self.directory
            .close()
            .context("cannot remove the nodes' data")
    }
}

impl Usage {
    fn add(&mut self, shard: &ShardStatus) {
        self.sent_bytes += shard.sent_bytes;
        // Every shard reports these for the whole process.
        self.cpu = self.cpu.max(shard.process_cpu);
        self.peak_rss_bytes = self.peak_rss_bytes.max(shard.process_peak_rss_bytes);
        let mut lanes = shard.lanes.iter();
        self.leader |= lanes.any(|lane| lane.owner.is_none() && lane.leader == Some(self.node));
    }
}
