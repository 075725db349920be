//! Rota under test: child processes on loopback, or a cluster that is running already.

use std::ffi::OsString;
use std::fs;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use rota_engine::cli::Credentials;
use rota_engine::local::{Launcher, LocalCluster, LocalOptions};
use rota_wire::{Client, ClusterSettings, NodeId, ShardId};

use super::System;
use crate::analysis::Reading;
use crate::control::{Control, PATIENCE};
use crate::experiment::Series;
use crate::load::Caller;
use crate::plan::{Plan, Remote};
use crate::workload::{self, Content, Post, Way};
use crate::{placement, signals};

/// As the first argument, it makes this program the `rota` command. `cargo run --bin rota-bench`
/// builds no other binary that could be the nodes.
pub const NODE_ARGUMENT: &str = "__rota";

const DISCOVERY_TIMEOUT: Duration = Duration::from_secs(5);

/// Node 1 stands first, and as a rule it wins.
const STARTS_MAX: usize = 8;

pub struct Rota {
    /// Asks for status on connections of its own, so as not to queue behind the load.
    monitor: Client,
    addresses: String,
    settings: ClusterSettings,
    local: Option<LocalCluster>,
}

/// The settings of the cluster at `addresses`, with the members that it has now.
pub fn discover(addresses: &str, credentials: &Credentials) -> Result<ClusterSettings> {
    let client = credentials
        .builder(addresses)?
        .timeout(DISCOVERY_TIMEOUT)
        .connect()?;
    let cluster = Control::default().wait(client.cluster())?;
    let mut cluster = cluster.context("cannot reach the cluster at --addr")?;
    cluster.settings.members = cluster.membership.voters;
    Ok(cluster.settings)
}

impl Rota {
    pub fn start(plan: &Plan, dir: &Path) -> Result<Self> {
        if let Some(Remote { addresses, .. }) = &plan.remote {
            let settings = discover(addresses, &plan.credentials)?;
            return Self::new(plan, addresses.clone(), settings, None);
        }
        for _ in 0..STARTS_MAX {
            let options = options(plan, dir)?;
            let data_dir = options.data_dir.clone();
            let local = LocalCluster::start(options)?;
            let rota = Self::new(
                plan,
                local.addresses(),
                local.settings().clone(),
                Some(local),
            )?;
            // Where the nodes differ, it matters which of them leads.
            if plan.shape.is_plain() || rota.is_led_by(NodeId(1))? {
                return Ok(rota);
            }
            drop(rota);
            fs::remove_dir_all(data_dir)?;
        }
        bail!("node 1 lost the first election {STARTS_MAX} times; raise --election-timeout")
    }

    fn new(
        plan: &Plan,
        addresses: String,
        settings: ClusterSettings,
        local: Option<LocalCluster>,
    ) -> Result<Self> {
        Ok(Self {
            monitor: plan
                .credentials
                .builder(&addresses)?
                .timeout(PATIENCE / 2)
                .connect()?,
            addresses,
            settings,
            local,
        })
    }

    fn is_led_by(&self, node: NodeId) -> Result<bool> {
        let readings = self.readings(&[node], &Control::default())?;
        let mut lanes = readings[0].shards.iter().flat_map(|shard| &shard.lanes);
        Ok(lanes.all(|lane| lane.owner.is_some() || lane.leader == Some(node)))
    }
}

fn options(plan: &Plan, dir: &Path) -> Result<LocalOptions> {
    let launcher = Launcher {
        program: super::own_program()?,
        leading_args: vec![NODE_ARGUMENT.into()],
    };
    let mut options = LocalOptions::new(launcher, dir.join("nodes"));
    options.nodes = plan.nodes() as u16;
    options.shards = plan.shards;
    options.protocol = plan.protocol;
    options.reads = plan.reads;
    options.interrupt = Arc::clone(&signals::INTERRUPTED);
    for (node, cores) in plan.shape.0.iter().zip(&plan.placement.node_cores) {
        let mut args = node.serve_args();
        args.extend(["--cores".into(), placement::list(cores).into()]);
        let timeout = |timeout: Duration| format!("--election-timeout={}ms", timeout.as_millis());
        args.extend(plan.election_timeout.map(timeout).map(OsString::from));
        options.serve_args.push(args);
    }
    Ok(options)
}

impl System for Rota {
    fn callers(&self, series: &Series) -> Result<Vec<Box<dyn Caller>>> {
        let (plan, seed) = (&series.plan, fastrand::u64(..));
        // On a cluster that others use, no name is anyone else's, or another run's.
        let stem = match self.local {
            Some(_) => "b".to_owned(),
            None => format!("rota-bench-{:012x}-", seed >> 16),
        };
        let caller = |client| {
            let way = |node| Way {
                credentials: plan.credentials.clone(),
                addresses: self.addresses.clone(),
                node,
                core: plan.core_of(client),
            };
            let post = Post {
                client,
                name: workload::name_on(
                    &self.settings,
                    plan.shard_of(client),
                    &format!("{stem}{client}"),
                ),
                hot_key: format!("{stem}hot"),
                content: Content::new(seed, client, plan.size_bytes),
                is_serial: (series.ladder.in_flight_max())
                    .is_some_and(|calls| calls <= plan.clients),
                writer: way(plan.node_of(client)),
                reader: way(plan.reader_of(client)),
            };
            workload::caller(plan, post)
        };
        (0..plan.clients).map(caller).collect()
    }

    /// Asks all of them at once.
    fn readings(&self, nodes: &[NodeId], control: &Control) -> Result<Vec<Reading>> {
        let ask = |&node: &NodeId| {
            let status = |shard| self.monitor.status(node, ShardId(shard));
            (node, (0..self.settings.shards).map(status).collect())
        };
        let reading = |(node, statuses): (NodeId, Vec<_>)| {
            let wait = |status| {
                let status: Result<_, rota_wire::Error> = control.wait(status)?;
                status.with_context(|| format!("cannot get node {node}'s status"))
            };
            let statuses = statuses.into_iter().map(wait);
            Ok(Reading::of_rota(node, statuses.collect::<Result<_>>()?))
        };
        let asked: Vec<_> = nodes.iter().map(ask).collect();
        asked.into_iter().map(reading).collect()
    }

    fn durability(&self) -> String {
        "Rota acknowledges a write once a majority has synced it".to_owned()
    }

    fn pid(&self, node: NodeId) -> Option<u32> {
        self.local.as_ref()?.pid(node)
    }

    fn check(&mut self) -> Result<()> {
        self.local.as_mut().map_or(Ok(()), LocalCluster::check)
    }

    fn kill(&mut self, node: NodeId) {
        self.local
            .as_mut()
            .expect("only a local node is killed")
            .kill(node);
    }
}
