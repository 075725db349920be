//! A survey, for programs.

use rota_wire::{Comparison, LaneStatus, NodeId, ShardStatus};
use serde_json::{Value, json};

use super::replicas::Agreement;
use super::{Survey, is_revoked, role};

impl Survey {
    pub(super) fn json(&self) -> Value {
        let settings = &self.reports.cluster.settings;
        let nodes = self.members().map(|member| {
            json!({
                "id": member.id.0,
                "client_address": self.reports.client_address(member.id),
                "peer_address": member.peer_address,
                "reachable": self.reports.of_node(member.id).next().is_some(),
                "state": self.describe_node(member.id),
                "shards": self.reports.of_node(member.id).map(report_json).collect::<Value>(),
            })
        });
        let shards = self.shards().map(|shard| {
            let (refusal, replicas) = (self.refusal(shard), self.replicas(shard));
            let agreement = match replicas.agreement() {
                Agreement::Alone => "alone",
                Agreement::Equal => "equal",
                Agreement::Unknown(_) => "unknown",
                Agreement::Different(_) => "different",
            };
            json!({
                "shard": shard.0,
                "takes_writes": refusal.is_none(),
                "error": refusal,
                "replicas": agreement,
                "memory_bytes": replicas.memory_bytes(),
                "lanes": self.lanes(shard).iter().map(lane_json).collect::<Value>(),
            })
        });
        json!({
            "cluster": settings.name,
            "protocol": settings.protocol.to_string(),
            "reads": settings.reads.to_string(),
            "shard_memory_bytes_max": settings.memory_bytes_max,
            "takes_writes": self.shards().all(|shard| self.refusal(shard).is_none()),
            "ready": self.reports.readiness().is_ok(),
            "nodes": nodes.collect::<Value>(),
            "shards": shards.collect::<Value>(),
        })
    }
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
        "role": role(report),
        "unready": report.unready,
        "lag_slots": report.lag_slots,
        "holds_lease": report.holds_lease,
        "applied_slots": report.applied_slots,
        "disk_stalled": report.disk_stalled,
        "disk_full": report.disk_full,
        "peers_full": report.peers_full.iter().map(|node| node.0).collect::<Value>(),
        "disk_bytes": report.disk_bytes,
        "memory_bytes": report.memory_bytes,
        "repairing": report.repairing,
        "damage_found": report.damage_found,
        "transfer_from": report.transfer_from.map(|node| node.0),
        "snapshots_installed": report.snapshots_installed,
        "comparisons": report.comparisons.iter().map(comparison_json).collect::<Value>(),
        "write_p50_us": report.write_p50.as_micros() as u64,
        "write_p99_us": report.write_p99.as_micros() as u64,
        "sent_bytes": report.sent_bytes,
    })
}

fn comparison_json(&(peer, comparison): &(NodeId, Comparison)) -> Value {
    let (result, slots) = match comparison {
        Comparison::Same => ("equal", None),
        Comparison::Different(slots) => ("different", Some(slots)),
        _ => ("unknown", None),
    };
    json!({ "peer": peer.0, "result": result, "differed_after_slots": slots })
}
