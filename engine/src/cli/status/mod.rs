//! `rota status`.

mod json;
mod replicas;
mod words;

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use rota_wire::{Client, ClusterInfo, Error, LaneStatus, NodeId, ShardId, ShardStatus};
use serde_json::json;

use super::connect::ClientArgs;
use super::output;
use replicas::{Agreement, Replicas};

/// A live node reports at once, with or without a quorum, so a dead one need not cost more.
const REPORT_TIMEOUT: Duration = Duration::from_secs(1);

#[derive(Debug, clap::Args)]
pub(super) struct Status {
    #[command(flatten)]
    client: ClientArgs,
}

impl Status {
    pub fn run(self) -> Result<()> {
        let survey = Survey::take(&self.client.connect()?, self.client.timeout);
        let survey = survey.inspect_err(|error| {
            if self.client.json {
                let error = format!("{error:#}");
                let _ = output::print(json!({ "takes_writes": false, "error": error }));
            }
        })?;
        if self.client.json {
            output::print(survey.json())?;
        } else {
            output::print(survey.tables())?;
        }
        let faults = survey.faults();
        ensure!(faults.is_empty(), faults.join("\n"));
        Ok(())
    }
}

/// All that the cluster said.
struct Survey {
    cluster: ClusterInfo,
    /// One for each shard.
    probes: Vec<Result<(), Error>>,
    /// One for each shard of each node that answered.
    reports: Vec<ShardStatus>,
}

impl Survey {
    fn take(client: &Client, timeout: Duration) -> Result<Self> {
        let cluster = client.cluster().wait();
        let cluster = cluster.context("cannot reach the cluster")?;
        let shards = || (0..cluster.settings.shards).map(ShardId);
        let probes: Vec<_> = shards().map(|shard| client.probe(shard)).collect();
        let probes: Vec<_> = probes.into_iter().map(|probe| probe.wait()).collect();

        // Asked after the probes, the nodes show the outcome of any election that those waited for.
        let hasty = client.with_timeout(timeout.min(REPORT_TIMEOUT));
        let mut reports = ask(&hasty, &cluster, shards());
        // A probe passes on full disks, so a shard cannot be judged without a report.
        let unreported = shards().zip(&probes).filter(|(shard, probe)| {
            probe.is_ok() && reports.iter().all(|report| report.shard != *shard)
        });
        let late = ask(client, &cluster, unreported.map(|(shard, _)| shard));
        reports.extend(late);
        reports.sort_by_key(|report| report.shard);
        Ok(Self {
            reports,
            probes,
            // The client may have learned more addresses meanwhile.
            cluster: hasty.cluster().wait().unwrap_or(cluster),
        })
    }

    fn shards(&self) -> impl Iterator<Item = ShardId> {
        (0..self.cluster.settings.shards).map(ShardId)
    }

    fn probe(&self, shard: ShardId) -> &Result<(), Error> {
        &self.probes[usize::from(shard.0)]
    }

    fn reports_of(&self, node: NodeId) -> impl Iterator<Item = &ShardStatus> {
        self.reports
            .iter()
            .filter(move |report| report.node == node)
    }

    fn client_address(&self, node: NodeId) -> Option<&str> {
        let mut addresses = self.cluster.client_addresses.iter();
        addresses.find_map(|(id, address)| (*id == node).then_some(address.as_str()))
    }

    /// A shard's lanes as the best-connected node sees them: one that is cut off knows least.
    fn lanes(&self, shard: ShardId) -> &[LaneStatus] {
        let reports = self.reports.iter().filter(|report| report.shard == shard);
        let best = reports.max_by_key(|report| {
            let led = report.lanes.iter().filter(|lane| lane.leader.is_some());
            (report.peers_heard.len(), led.count())
        });
        best.map_or(&[], |report| &report.lanes)
    }

    /// Whether the node answered, or any node that did hears it.
    fn is_heard_of(&self, node: NodeId) -> bool {
        let knows =
            |report: &ShardStatus| report.node == node || report.peers_heard.contains(&node);
        self.reports.iter().any(knows)
    }

    fn replicas(&self, shard: ShardId) -> Replicas<'_> {
        let members = self.cluster.settings.members.iter();
        let reports = self.reports.iter().filter(|report| report.shard == shard);
        Replicas {
            members: members.map(|member| member.id).collect(),
            reports: reports.collect(),
        }
    }

    /// Why a shard cannot be said to take writes, if it cannot.
    fn refusal(&self, shard: ShardId) -> Option<String> {
        match self.probe(shard) {
            Ok(()) => self.replicas(shard).refusal(),
            Err(error) => Some(format!("a probe write failed: {error}")),
        }
    }

    /// What makes the command fail, a line for each kind.
    fn faults(&self) -> Vec<String> {
        let difference = |shard| match self.replicas(shard).agreement() {
            different @ Agreement::Different(_) => Some(format!(
                "{different}; their reads may disagree, so keep every node's data directory and log"
            )),
            _ => None,
        };
        let differences = self.sum_up("REPLICAS DIFFER", difference);
        let refusals = self.sum_up("writes are not taken", |shard| self.refusal(shard));
        differences.into_iter().chain(refusals).collect()
    }

    fn sum_up(&self, what: &str, fault: impl Fn(ShardId) -> Option<String>) -> Option<String> {
        let mut faults = (self.shards()).filter_map(|shard| Some((shard, fault(shard)?)));
        let (shard, first) = faults.next()?;
        let shards = output::count(1 + faults.count() as u64, "shard");
        Some(format!("{what} on {shards}; on shard {shard}, {first}"))
    }
}

/// The reports that arrive in time, of these shards on every node.
fn ask(
    client: &Client,
    cluster: &ClusterInfo,
    shards: impl Iterator<Item = ShardId>,
) -> Vec<ShardStatus> {
    let members = &cluster.settings.members;
    let calls = shards.flat_map(|shard| {
        members
            .iter()
            .map(move |member| client.status(member.id, shard))
    });
    let calls: Vec<_> = calls.collect();
    calls
        .into_iter()
        .filter_map(|call| call.wait().ok())
        .collect()
}

fn is_revoked(lane: &LaneStatus) -> bool {
    matches!((lane.owner, lane.leader), (Some(owner), Some(leader)) if owner != leader)
}
