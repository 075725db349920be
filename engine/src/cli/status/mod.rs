//! `rota status`.

mod json;
mod replicas;
mod reports;
mod words;

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use rota_wire::{Client, Error, LaneStatus, Member, NodeId, ShardId, ShardStatus};
use serde_json::json;

use super::connect::ClientArgs;
use super::output;
use replicas::{Agreement, Replicas};
pub(super) use reports::Reports;

#[derive(Debug, clap::Args)]
pub(super) struct Status {
    /// First wait, up to --timeout, until every node is ready, so that any one may be stopped
    #[arg(long)]
    ready: bool,
    #[command(flatten)]
    client: ClientArgs,
}

impl Status {
    pub fn run(self) -> Result<()> {
        let (client, timeout) = (self.client.connect()?, self.client.timeout);
        let ready = self
            .ready
            .then(|| Reports::wait_for(&client, timeout, Reports::readiness))
            .transpose();
        let survey = Survey::take(&client, timeout);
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
        ready.map(drop)
    }
}

/// All that the cluster said.
struct Survey {
    /// One for each shard.
    probes: Vec<Result<(), Error>>,
    reports: Reports,
}

impl Survey {
    fn take(client: &Client, timeout: Duration) -> Result<Self> {
        let cluster = client.cluster().wait();
        let cluster = cluster.context("cannot reach the cluster")?;
        let probes =
            Vec::from_iter((0..cluster.settings.shards).map(|shard| client.probe(ShardId(shard))));
        let probes: Vec<_> = probes.into_iter().map(|probe| probe.wait()).collect();
        // Asked after the probes, the nodes show the outcome of any election that those waited for.
        let patience = if probes.iter().any(Result::is_ok) {
            timeout
        } else {
            timeout.min(Duration::from_secs(1))
        };
        let reports = Reports::gather(&client.with_timeout(patience), timeout)?;
        Ok(Self { probes, reports })
    }

    fn members(&self) -> impl Iterator<Item = &Member> {
        self.reports.cluster.membership.members()
    }

    fn shards(&self) -> impl Iterator<Item = ShardId> {
        self.reports.shards()
    }

    fn probe(&self, shard: ShardId) -> &Result<(), Error> {
        &self.probes[usize::from(shard.0)]
    }

    /// A shard's lanes as the best-connected node sees them: one that is cut off knows least.
    fn lanes(&self, shard: ShardId) -> &[LaneStatus] {
        let best = self.reports.of_shard(shard).max_by_key(|report| {
            let led = report.lanes.iter().filter(|lane| lane.leader.is_some());
            (report.voting, report.peers_heard.len(), led.count())
        });
        best.map_or(&[], |report| &report.lanes)
    }

    /// Whether the node answered, or any node that did hears it.
    fn is_heard_of(&self, node: NodeId) -> bool {
        let knows =
            |report: &ShardStatus| report.node == node || report.peers_heard.contains(&node);
        self.reports.all.iter().any(knows)
    }

    fn replicas(&self, shard: ShardId) -> Replicas<'_> {
        let members = self.reports.cluster.membership.voters.iter();
        let reports = self
            .reports
            .of_shard(shard)
            .filter(|report| report.membership.is_voter(report.node));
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

fn role(report: &ShardStatus) -> &'static str {
    let leads = |lane: &LaneStatus| lane.leader == Some(report.node);
    match report
        .lanes
        .iter()
        .find(|lane| lane.owner.is_none_or(|owner| owner == report.node))
    {
        _ if report.membership.removed.contains(&report.node) => "removed",
        _ if !report.voting => "learner",
        Some(lane) if lane.owner.is_some() => {
            if leads(lane) {
                "owner"
            } else {
                "revoked"
            }
        }
        Some(lane) if leads(lane) => "leader",
        _ => "follower",
    }
}

fn is_revoked(lane: &LaneStatus) -> bool {
    matches!((lane.owner, lane.leader), (Some(owner), Some(leader)) if owner != leader)
}
