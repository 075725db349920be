//! A survey, for people.

use rota_wire::{LaneStatus, NodeId, ShardStatus};

use super::{Survey, is_revoked, role};
use crate::cli::output::{self, table};

impl Survey {
    pub(super) fn describe_node(&self, node: NodeId) -> String {
        let answered = self.reports.of_node(node).count();
        if answered == 0 {
            return match self.is_heard_of(node) {
                true => "unreachable from here, but its peers hear it".into(),
                false => "unreachable".into(),
            };
        }
        let shards = self.probes.len();
        let any = |is: fn(&ShardStatus) -> bool| self.reports.of_node(node).any(is);
        let partial = format!("only {answered} of {shards} shards answered");
        let states = [
            (true, "up"),
            (any(|it| !it.membership.is_voter(it.node)), "joining"),
            (answered < shards, &partial),
            (any(|it| it.disk_stalled), "its disk is stalled"),
            (any(|it| it.disk_full.is_some()), "its disk is full"),
            (any(|it| it.repairing.is_some()), "repairing"),
            (any(|it| it.transfer_from.is_some()), "catching up"),
        ];
        let states = states.into_iter().filter(|(holds, _)| *holds);
        let mut words = Vec::from_iter(states.map(|(_, state)| state.to_owned()));
        let peers = self.members().map(|member| member.id);
        let unheard = peers.filter(|peer| {
            let deaf = |report: &ShardStatus| !report.peers_heard.contains(peer);
            *peer != node && self.is_heard_of(*peer) && self.reports.of_node(node).any(deaf)
        });
        words.extend(unheard.map(|peer| format!("does not hear node {peer}")));
        words.join("; ")
    }

    pub(super) fn tables(&self) -> String {
        let settings = &self.reports.cluster.settings;
        let mut nodes = table(&["NODE", "CLIENT PORT", "PEER PORT", "DISK", "STATE"]);
        for member in self.members() {
            let address = self.reports.client_address(member.id).unwrap_or("unknown");
            let disk = self
                .reports
                .of_node(member.id)
                .map(|report| report.disk_bytes);
            let disk = disk.reduce(u64::saturating_add);
            nodes.add_row([
                member.id.to_string(),
                address.escape_debug().to_string(),
                member.peer_address.escape_debug().to_string(),
                disk.map_or("unknown".into(), output::size),
                self.describe_node(member.id),
            ]);
        }
        let mut shards = table(&["SHARD", "TAKES WRITES", "MEMORY", "REPLICAS", "LANES"]);
        for shard in self.shards() {
            let writes = self.refusal(shard).map_or("yes", |_| "no");
            let replicas = self.replicas(shard);
            let memory = replicas.memory_bytes().map_or("unknown".into(), |bytes| {
                format!(
                    "{} of {}",
                    output::size(bytes),
                    output::size(settings.memory_bytes_max)
                )
            });
            let agreement = replicas.agreement().to_string();
            let lanes = describe_lanes(self.lanes(shard));
            shards.add_row([&shard.to_string(), writes, &memory, &agreement, &lanes]);
        }
        format!(
            "cluster {:?}: {}, {} reads\n\n{}\n\n{}\n\n{}{}",
            settings.name,
            settings.protocol,
            settings.reads,
            nodes.trim_fmt(),
            shards.trim_fmt(),
            self.replica_table(),
            self.notes()
        )
    }

    fn replica_table(&self) -> String {
        let mut replicas = table(&[
            "NODE",
            "SHARD",
            "ROLE",
            "LANES LED",
            "LAG",
            "LEASE",
            "DISK",
            "READY",
        ]);
        for report in self
            .members()
            .flat_map(|member| self.reports.of_node(member.id))
        {
            let led = report
                .lanes
                .iter()
                .filter(|lane| lane.leader == Some(report.node))
                .count();
            replicas.add_row([
                report.node.to_string(),
                report.shard.to_string(),
                role(report).into(),
                format!("{led} of {}", report.lanes.len()),
                output::count(report.lag_slots, "slot"),
                if report.holds_lease { "held" } else { "none" }.into(),
                output::size(report.disk_bytes),
                report.unready.as_ref().map_or("yes".into(), |reason| {
                    format!("no: {}", reason.escape_debug())
                }),
            ]);
        }
        replicas.trim_fmt()
    }

    /// What ails each replica, or has since its node started.
    fn notes(&self) -> String {
        let lines = self.reports.all.iter().flat_map(|report| {
            let (node, shard) = (report.node, report.shard);
            let line = move |note| format!("\nnode {node}, shard {shard}: {note}");
            describe_replica(report).into_iter().map(line)
        });
        let lines: String = lines.collect();
        if lines.is_empty() {
            lines
        } else {
            format!("\n{lines}")
        }
    }
}

fn describe_replica(report: &ShardStatus) -> Vec<String> {
    let mut notes = Vec::new();
    if let Some(reason) = &report.disk_full {
        notes.push(format!("its disk is full: {reason:?}"));
    }
    if let Some(loss) = &report.repairing {
        notes.push(format!("repairing, and not voting meanwhile: {loss:?}"));
    }
    if let Some(peer) = report.transfer_from {
        notes.push(format!(
            "fetching a snapshot and its records from node {peer}"
        ));
    }
    if report.damage_found > 0 {
        let times = output::count(report.damage_found, "time");
        notes.push(format!(
            "has found damage {times} since it started; check its disk"
        ));
    }
    if report.snapshots_installed > 0 {
        let snapshots = output::count(report.snapshots_installed, "snapshot");
        notes.push(format!("has installed {snapshots} since it started"));
    }
    notes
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_ailment_is_told_and_a_nodes_words_stay_text() {
        let mut report = ShardStatus::default();
        assert_eq!(describe_replica(&report), [""; 0]);
        (report.disk_full, report.repairing) = (Some("no\x1b[2J".into()), Some("7.log".into()));
        (report.damage_found, report.snapshots_installed) = (2, 1);
        report.transfer_from = Some(NodeId(3));
        let expected = [
            r#"its disk is full: "no\u{1b}[2J""#,
            r#"repairing, and not voting meanwhile: "7.log""#,
            "fetching a snapshot and its records from node 3",
            "has found damage 2 times since it started; check its disk",
            "has installed 1 snapshot since it started",
        ];
        assert_eq!(describe_replica(&report), expected);
    }
}
