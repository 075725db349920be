//! `rota dev`: a cluster to try things on.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use rota_wire::{NodeId, Protocol, Reads};

use super::address::{CLIENT_PORT, DEFAULT_ADDRESS};
use super::units::parse_shard_memory;
use super::{output, signals};
use crate::local::{Launcher, LocalCluster, LocalOptions};
use crate::runtime;

const NODES: u16 = 3;
const SHARDS_MAX: usize = 4;
const WATCH_INTERVAL: Duration = Duration::from_millis(50);

#[derive(Debug, clap::Args)]
pub(super) struct Dev {
    /// How many nodes: 1, 3, 5 or 7 [default: 3]
    #[arg(long, value_name = "N")]
    nodes: Option<u16>,
    /// Node 1's client port; the other nodes take the ports after it
    #[arg(long, default_value_t = CLIENT_PORT)]
    port: u16,
    /// Keep the data here, and reuse it and its settings next time [default: a temporary directory]
    #[arg(long, value_name = "DIR")]
    data_dir: Option<PathBuf>,
    /// How many shards [default: the cores for each node, from 1 to 4]
    #[arg(long, value_name = "N")]
    shards: Option<u16>,
    /// What each shard's keys, values and streams' names may take in memory [default: 1G]
    #[arg(long, value_name = "SIZE", value_parser = parse_shard_memory)]
    shard_memory: Option<u64>,
    /// How writes are ordered: mencius, raft-star, raft, multi-paxos or paxos-mencius [default: mencius]
    #[arg(long)]
    protocol: Option<Protocol>,
    /// How reads are served: read-index, log, leader-lease or quorum-lease [default: read-index]
    #[arg(long)]
    reads: Option<Reads>,
}

impl Dev {
    pub fn run(self) -> Result<()> {
        let stop = signals::stop_flag()?;
        if let Some(dir) = &self.data_dir {
            return self.run_in(dir, stop);
        }
        let dir = tempfile::Builder::new().prefix("rota-dev-").tempdir();
        let dir = dir.context("cannot make a temporary directory; give --data-dir")?;
        self.run_in(dir.path(), stop)
    }

    fn run_in(&self, dir: &Path, stop: Arc<AtomicBool>) -> Result<()> {
        let mut options = self.options(dir)?;
        options.interrupt = stop.clone();
        let mut cluster = match LocalCluster::start(options) {
            Err(_) if stop.load(Ordering::Relaxed) => return Ok(()),
            cluster => cluster?,
        };
        output::print(self.welcome(&cluster, dir))?;
        while !stop.load(Ordering::Relaxed) {
            std::thread::sleep(WATCH_INTERVAL);
            watch(&mut cluster)?;
        }
        Ok(cluster.stop()?)
    }

    /// What the flags leave open comes from the cluster in `dir`, if there is one.
    fn options(&self, dir: &Path) -> Result<LocalOptions> {
        ensure!(
            runtime::describe(dir)?.is_none(),
            "{dir:?} is a single node's directory; run it with `rota serve`"
        );
        let existing = runtime::describe(&dir.join("1"))?.map(|(_, settings)| settings);
        let existing = existing.as_ref();
        let program = std::env::current_exe().context("cannot find this program's file")?;
        let mut options = LocalOptions::new(Launcher::new(program), dir);
        let nodes = existing.map_or(NODES, |settings| settings.members.len() as u16);
        options.nodes = self.nodes.unwrap_or(nodes);
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        let fitting = (cores / usize::from(options.nodes.max(1))).clamp(1, SHARDS_MAX) as u16;
        let shards = existing.map_or(fitting, |settings| settings.shards);
        options.shards = self.shards.unwrap_or(shards);
        let memory = existing.map_or(options.memory_bytes_max, |settings| {
            settings.memory_bytes_max
        });
        options.memory_bytes_max = self.shard_memory.unwrap_or(memory);
        let protocol = existing.map(|settings| settings.protocol);
        options.protocol = self.protocol.or(protocol).unwrap_or_default();
        let reads = existing.map(|settings| settings.reads);
        options.reads = self.reads.or(reads).unwrap_or_default();
        options.first_port = Some(self.port);
        // The nodes share this machine with whatever else its user is doing.
        options.serve_args = vec![vec!["--cores=none".into()]; options.nodes.into()];
        Ok(options)
    }

    fn welcome(&self, cluster: &LocalCluster, dir: &Path) -> String {
        let settings = cluster.settings();
        let mut text = format!(
            "Rota is ready: {}, {}, {}.\n",
            output::count(settings.members.len() as u64, "node"),
            output::count(settings.shards.into(), "shard"),
            settings.protocol
        );
        for node in cluster.running() {
            let (address, pid) = (cluster.client_address(node), cluster.pid(node));
            text += &format!("  node {node}  {address}  pid {}\n", pid.unwrap_or(0));
        }
        let fate = match self.data_dir {
            Some(_) => "kept",
            None => "removed",
        };
        text += &format!("Data and logs are in {dir:?}, which is {fate} at exit.\n");
        text += "\nIn another terminal:\n";
        // Given one address, a client cannot find the cluster while that node is down.
        if settings.members.len() > 1 || cluster.client_address(NodeId(1)) != DEFAULT_ADDRESS {
            text += &format!("  export ROTA_ADDR={}\n", cluster.addresses());
        }
        text + "  echo hello | rota append greetings\n  rota read greetings\n  rota status\n\n\
                Ctrl-C stops the cluster."
    }
}

/// Reports a node that has ended. The others carry on, so that a failure can be tried out.
fn watch(cluster: &mut LocalCluster) -> Result<()> {
    let before = cluster.running();
    let Err(ended) = cluster.check() else {
        return Ok(());
    };
    output::warn(format_args!("{ended:#}"));
    let running = cluster.running();
    ensure!(!running.is_empty(), "every node has ended");
    let nodes = cluster.settings().members.len();
    let effect = match running.len() > nodes / 2 {
        true => "the cluster carries on",
        false => "writes need a majority",
    };
    for &node in before.iter().filter(|node| !running.contains(node)) {
        output::warn(format_args!(
            "{} of {nodes} nodes are left, and {effect}. To bring node {node} back:\n    \
             rota serve --data-dir {:?} --listen {}",
            running.len(),
            cluster.node_dir(node),
            cluster.client_address(node)
        ));
    }
    Ok(())
}
