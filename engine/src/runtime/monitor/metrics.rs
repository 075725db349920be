//! The shards' reports, in Prometheus's text format.

use prometheus::{CounterVec, GaugeVec, Opts, Registry, TextEncoder};
use rota_wire::protocol::PeerHello;
use rota_wire::{Comparison, ShardStatus};

use crate::runtime::process;

type Reading = fn(&ShardStatus) -> f64;

fn flag(set: bool) -> f64 {
    u8::from(set).into()
}

fn different_replicas(status: &ShardStatus) -> f64 {
    let differs = |(_, theirs): &&(_, Comparison)| matches!(theirs, Comparison::Different(_));
    status.comparisons.iter().filter(differs).count() as f64
}

/// Each has the label `shard`. One whose name ends in `_total` is a counter.
#[rustfmt::skip]
const OF_SHARDS: &[(&str, &str, Reading)] = &[
    ("rota_ready", "Whether another node may be stopped",
        |it| flag(it.unready.is_none())),
    ("rota_voting", "Whether this node votes",
        |it| flag(it.voting)),
    ("rota_voters", "How many nodes vote",
        |it| it.membership.voters.len() as f64),
    ("rota_peers_heard", "How many peers were heard from lately",
        |it| it.peers_heard.len() as f64),
    ("rota_lanes_led", "How many lanes this node leads",
        |it| it.lanes.iter().filter(|lane| lane.leader == Some(it.node)).count() as f64),
    ("rota_lanes_without_leader", "In how many lanes it hears no leader",
        |it| it.lanes.iter().filter(|lane| lane.leader.is_none()).count() as f64),
    ("rota_elections_total", "Elections in all lanes, since the voters last changed",
        |it| it.lanes.iter().map(|lane| lane.elections as f64).sum()),
    ("rota_lease_held", "Whether it reads under a lease",
        |it| flag(it.holds_lease)),
    ("rota_applied_slots_total", "Slots with client writes that it has applied",
        |it| it.applied_slots as f64),
    ("rota_lag_slots", "Slots that a peer has applied and this node has not",
        |it| it.lag_slots as f64),
    ("rota_write_median_seconds", "From a batch's arrival to its reply, since the start",
        |it| it.write_p50.as_secs_f64()),
    ("rota_write_p99_seconds", "The 99th percentile of the same",
        |it| it.write_p99.as_secs_f64()),
    ("rota_client_batches_total", "Batches of requests from clients",
        |it| it.usage.client_batches as f64),
    ("rota_sent_bytes_total", "Bytes sent to peers and native clients",
        |it| it.sent_bytes as f64),
    ("rota_memory_bytes", "What keys and streams count for against their limit",
        |it| it.memory_bytes as f64),
    ("rota_disk_bytes", "The length of the files",
        |it| it.disk_bytes as f64),
    ("rota_disk_full", "Whether the disk is full",
        |it| flag(it.disk_full.is_some())),
    ("rota_disk_stalled", "Whether a write to the disk is overdue",
        |it| flag(it.disk_stalled)),
    ("rota_repairing", "Whether it has lost something that peers must supply",
        |it| flag(it.repairing.is_some())),
    ("rota_damage_found_total", "How often it has found damage",
        |it| it.damage_found as f64),
    ("rota_snapshots_installed_total", "How often it has caught up by a snapshot",
        |it| it.snapshots_installed as f64),
    ("rota_replicas_different", "How many peers' states differ from its own",
        different_replicas),
];

pub(super) fn encode(hello: &PeerHello, reports: &[ShardStatus]) -> String {
    gather(hello, reports)
        .and_then(|registry| TextEncoder.encode_to_string(&registry.gather()))
        .expect("the names are valid")
}

fn gather(hello: &PeerHello, reports: &[ShardStatus]) -> prometheus::Result<Registry> {
    let (registry, settings) = (Registry::new(), &hello.settings);
    let add = |name: &str, help: &str, labels: &[&str], series: Vec<(Vec<String>, f64)>| {
        let options = Opts::new(name, help);
        if name.ends_with("_total") {
            let counters = CounterVec::new(options, labels)?;
            series
                .iter()
                .for_each(|(values, count)| counters.with_label_values(values).inc_by(*count));
            return registry.register(Box::new(counters));
        }
        let gauges = GaugeVec::new(options, labels)?;
        series
            .iter()
            .for_each(|(values, level)| gauges.with_label_values(values).set(*level));
        registry.register(Box::new(gauges))
    };
    for (name, help, read) in OF_SHARDS {
        add(
            name,
            help,
            &["shard"],
            reports
                .iter()
                .map(|report| (vec![report.shard.to_string()], read(report)))
                .collect(),
        )?;
    }
    let identity = vec![
        settings.name.clone(),
        hello.node.to_string(),
        settings.protocol.to_string(),
        settings.reads.to_string(),
        env!("CARGO_PKG_VERSION").into(),
    ];
    add(
        "rota_node_info",
        "Which node this is",
        &["cluster", "node", "protocol", "reads", "version"],
        vec![(identity, 1.0)],
    )?;
    for (name, help, value) in [
        (
            "rota_memory_limit_bytes",
            "The limit on each shard's keys and streams",
            settings.memory_bytes_max as f64,
        ),
        (
            "rota_peak_resident_bytes",
            "The most memory that the process has had resident",
            process::peak_rss_bytes().unwrap_or(0) as f64,
        ),
        (
            "process_cpu_seconds_total",
            "Processor time, user and kernel",
            process::cpu_time().as_secs_f64(),
        ),
    ] {
        add(name, help, &[], vec![(Vec::new(), value)])?;
    }
    Ok(registry)
}
