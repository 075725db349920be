//! `rota status`.

use std::time::Duration;

use anyhow::{Context, Result, bail};
use comfy_table::{Table, presets};
use rota_wire::{Client, ClusterInfo, Error, LaneStatus, NodeId, ShardId, ShardStatus};
use serde_json::{Value, json};

use super::connect::ClientArgs;
use super::output;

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
        let mut failures = survey.shards().filter_map(|shard| {
            let error = survey.probe(shard).as_ref().err()?;
            Some((shard, error))
        });
        if let Some((shard, error)) = failures.next() {
            let failed = output::count(1 + failures.count() as u64, "shard");
            bail!("a probe write failed on {failed}; on shard {shard}: {error}");
        }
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
        let probes = probes.into_iter().map(|probe| probe.wait()).collect();

        // Asked after the probes, the nodes show the outcome of any election that those waited for.
        let hasty = client.with_timeout(timeout.min(REPORT_TIMEOUT));
        let mut reports = Vec::new();
        for member in &cluster.settings.members {
            reports.extend(shards().map(|shard| hasty.status(member.id, shard)));
        }
        let reports = reports.into_iter().filter_map(|report| report.wait().ok());
        Ok(Self {
            reports: reports.collect(),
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

    fn describe_node(&self, node: NodeId) -> String {
        let answered = self.reports_of(node).count();
        if answered == 0 {
            return match self.is_heard_of(node) {
                true => "unreachable from here, but its peers hear it".into(),
                false => "unreachable".into(),
            };
        }
        let mut words = vec!["up".to_owned()];
        if answered < self.probes.len() {
            let shards = self.probes.len();
            words.push(format!("only {answered} of {shards} shards answered"));
        }
        if self.reports_of(node).any(|report| report.disk_stalled) {
            words.push("its disk is stalled".into());
        }
        let peers = self.cluster.settings.members.iter().map(|member| member.id);
        let unheard = peers.filter(|peer| {
            let deaf = |report: &ShardStatus| !report.peers_heard.contains(peer);
            *peer != node && self.is_heard_of(*peer) && self.reports_of(node).any(deaf)
        });
        words.extend(unheard.map(|peer| format!("does not hear node {peer}")));
        words.join("; ")
    }

    fn tables(&self) -> String {
        let settings = &self.cluster.settings;
        let mut nodes = table(&["NODE", "CLIENT PORT", "PEER PORT", "STATE"]);
        for member in &settings.members {
            let address = self.client_address(member.id).unwrap_or("unknown");
            nodes.add_row([
                member.id.to_string(),
                address.escape_debug().to_string(),
                member.peer_address.escape_debug().to_string(),
                self.describe_node(member.id),
            ]);
        }
        let mut shards = table(&["SHARD", "TAKES WRITES", "LANES"]);
        for shard in self.shards() {
            let writes = self.probe(shard).as_ref().map_or("no", |()| "yes");
            let lanes = describe_lanes(self.lanes(shard));
            shards.add_row([&shard.to_string(), writes, &lanes]);
        }
        format!(
            "cluster {:?}: {}, {} reads\n\n{}\n\n{}",
            settings.name,
            settings.protocol,
            settings.reads,
            nodes.trim_fmt(),
            shards.trim_fmt()
        )
    }

    fn json(&self) -> Value {
        let settings = &self.cluster.settings;
        let nodes = settings.members.iter().map(|member| {
            json!({
                "id": member.id.0,
                "client_address": self.client_address(member.id),
                "peer_address": member.peer_address,
                "reachable": self.reports_of(member.id).next().is_some(),
                "state": self.describe_node(member.id),
                "shards": self.reports_of(member.id).map(report_json).collect::<Value>(),
            })
        });
        let shards = self.shards().map(|shard| {
            json!({
                "shard": shard.0,
                "takes_writes": self.probe(shard).is_ok(),
                "error": self.probe(shard).as_ref().err().map(Error::to_string),
                "lanes": self.lanes(shard).iter().map(lane_json).collect::<Value>(),
            })
        });
        json!({
            "cluster": settings.name,
            "protocol": settings.protocol.to_string(),
            "reads": settings.reads.to_string(),
            "takes_writes": self.probes.iter().all(Result::is_ok),
            "nodes": nodes.collect::<Value>(),
            "shards": shards.collect::<Value>(),
        })
    }
}

fn table(header: &[&str]) -> Table {
    let mut table = Table::new();
    table
        .load_style(presets::NOTHING)
        .set_header(header.to_vec());
    for column in table.column_iter_mut() {
        column.set_padding((0, 2));
    }
    table
}

fn is_revoked(lane: &LaneStatus) -> bool {
    matches!((lane.owner, lane.leader), (Some(owner), Some(leader)) if owner != leader)
}

fn describe_lanes(lanes: &[LaneStatus]) -> String {
    if lanes.is_empty() {
        return "unknown: no node answered".into();
    }
    let unusual = lanes
        .iter()
        .filter_map(|lane| match (lane.owner, lane.leader) {
            (None, None) => Some("one lane, with no leader".to_owned()),
            (None, Some(leader)) => Some(format!("one lane, led by node {leader}")),
            (Some(owner), None) => Some(format!("node {owner}'s lane has no leader")),
            (Some(owner), Some(leader)) => is_revoked(lane)
                .then(|| format!("node {owner}'s lane is revoked, and led by node {leader}")),
        });
    let mut lines: Vec<_> = unusual.collect();
    if lines.is_empty() {
        lines.push("every node leads its own lane".into());
    } else if lines.len() < lanes.len() {
        lines.push("every other lane is led by its owner".into());
    }
    lines.join("\n")
}

fn lane_json(lane: &LaneStatus) -> Value {
    json!({
        "owner": lane.owner.map(|node| node.0),
        "leader": lane.leader.map(|node| node.0),
        "revoked": is_revoked(lane),
        "elections": lane.elections,
    })
}

fn report_json(report: &ShardStatus) -> Value {
    json!({
        "shard": report.shard.0,
        "peers_heard": report.peers_heard.iter().map(|node| node.0).collect::<Value>(),
        "applied_slots": report.applied_slots,
        "disk_stalled": report.disk_stalled,
        "write_p50_us": report.write_p50.as_micros() as u64,
        "write_p99_us": report.write_p99.as_micros() as u64,
        "sent_bytes": report.sent_bytes,
    })
}
