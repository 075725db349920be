//! The cluster that faults are done to, and its healing.

use std::collections::HashMap;
use std::fs::File;
use std::io::Write;
use std::net::TcpStream;
use std::thread;
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Context, Result, ensure};
use rota_engine::local::{LocalCluster, LocalOptions};
use rota_wire::{Comparison, NodeId, ShardId};

use super::Plan;
use super::kinds::{FAULTS, Fault};
use super::load::PATIENCE;
use crate::rig::{Direct, Flow, Network, name_on_each_shard};

const POLL_INTERVAL: Duration = Duration::from_millis(20);

pub(super) struct Stage {
    pub cluster: LocalCluster,
    pub network: Network,
    pub rng: fastrand::Rng,
    pub absence: Duration,
    /// The faults still to come before any comes again, so that a short run meets every kind.
    deck: Vec<&'static Fault>,
    /// By process and shard, as last seen.
    snapshots_installed: HashMap<(Option<u32>, ShardId), u64>,
    log: File,
}

impl Stage {
    pub fn start(mut options: LocalOptions, plan: &Plan) -> Result<Self> {
        let network = Network::between(&mut options)?;
        let log = options.data_dir.join("faults.log");
        Ok(Self {
            cluster: LocalCluster::start(options)?,
            network,
            rng: fastrand::Rng::with_seed(plan.seed),
            absence: plan.absence,
            deck: Vec::new(),
            snapshots_installed: HashMap::new(),
            log: File::create(&log).with_context(|| format!("cannot write to {log:?}"))?,
        })
    }

    /// Does the next fault, and returns its name.
    pub fn strike(&mut self) -> Result<&'static str> {
        if self.deck.is_empty() {
            let nodes = self.nodes().len();
            (self.deck).extend(FAULTS.iter().filter(|fault| fault.nodes_min <= nodes));
            self.rng.shuffle(&mut self.deck);
        }
        let fault = self.deck.pop().expect("some faults need only one node");
        let mut nodes = self.nodes();
        self.rng.shuffle(&mut nodes);
        // A fault that takes one node then finds one that is there to be struck.
        nodes.sort_by_key(|&node| self.cluster.pid(node).is_none());
        let ids = Vec::from_iter(nodes.iter().map(NodeId::to_string)).join(", ");
        self.note(&format!(
            "{}, with the nodes in the order {ids}",
            fault.name
        ))?;
        (fault.strike)(self, &nodes).context(fault.name)?;
        Ok(fault.name)
    }

    pub fn undo_faults(&mut self) -> Result<()> {
        self.network.set_all(Flow::Open);
        for node in self.nodes() {
            match self.cluster.pid(node) {
                Some(_) => self.cluster.resume(node),
                None => self.cluster.restart(node)?,
            }
        }
        Ok(())
    }

    /// Undoes every fault, and returns how long it then took until every node served.
    pub fn heal(&mut self, resume_max: Duration) -> Result<Duration> {
        self.note("heal")?;
        let start = Instant::now();
        self.undo_faults()?;
        for node in self.nodes() {
            let served = self.wait_until_serving(node, start + resume_max);
            self.cluster.check()?;
            served.with_context(|| {
                format!("node {node} did not serve within {resume_max:?} of healing")
            })?;
        }
        let resumed = start.elapsed();
        self.note("every node serves")?;
        self.inspect()?;
        Ok(resumed)
    }

    /// Fails if a node has found damage, or a state that differs from its own.
    pub fn inspect(&mut self) -> Result<()> {
        for node in self.nodes() {
            for shard in (0..self.cluster.settings().shards).map(ShardId) {
                let status = Direct::open(&self.cluster, node, shard, PATIENCE)?.status()?;
                let differs = |(_, state): &(_, _)| matches!(state, Comparison::Different(_));
                ensure!(
                    status.damage_found == 0 && !status.comparisons.iter().any(differs),
                    "node {node} reports damage or a difference: {status:?}"
                );
                let process = (self.cluster.pid(node), shard);
                (self.snapshots_installed).insert(process, status.snapshots_installed);
            }
        }
        Ok(())
    }

    /// How many [`Self::inspect`] has learned of. A node forgets its count when it is killed.
    pub fn snapshots_installed(&self) -> u64 {
        self.snapshots_installed.values().sum()
    }

    pub fn wait_until_listening(&mut self, node: NodeId, deadline: Instant) -> Result<()> {
        while TcpStream::connect(self.cluster.client_address(node)).is_err() {
            self.cluster.check()?;
            ensure!(Instant::now() < deadline, "node {node} is not listening");
            thread::sleep(POLL_INTERVAL);
        }
        Ok(())
    }

    /// Each request is sent once, so a node that drops one fails this.
    fn wait_until_serving(&mut self, node: NodeId, deadline: Instant) -> Result<()> {
        self.wait_until_listening(node, deadline)?;
        for key in name_on_each_shard(&self.cluster, "absent") {
            let shard = self.cluster.settings().shard_of(key.as_bytes());
            let left = deadline.saturating_duration_since(Instant::now());
            let mut direct = Direct::open(&self.cluster, node, shard, left.max(POLL_INTERVAL))?;
            (direct.probe()).with_context(|| format!("a write to shard {shard}"))?;
            (direct.get(&key)).with_context(|| format!("a read of shard {shard}"))?;
        }
        ensure!(Instant::now() < deadline, "it was late");
        Ok(())
    }

    fn nodes(&self) -> Vec<NodeId> {
        let members = self.cluster.settings().members.iter();
        members.map(|member| member.id).collect()
    }

    /// The time is written as the nodes' logs have it.
    fn note(&mut self, what: &str) -> Result<()> {
        let now = humantime::format_rfc3339_micros(SystemTime::now());
        Ok(writeln!(self.log, "{now} {what}")?)
    }
}
