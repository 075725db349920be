//! What each node and shard used.

use super::{Block, Sheet, words};
use crate::analysis::{Curve, NodeReport, STAGES, ShardReport, ratio};
use crate::report::Report;

/// For the median run at a curve's peak.
pub fn blocks(curve: &Curve) -> Vec<Block> {
    let run = curve.at_peak().run();
    let title = format!("{}, with {}", curve.label, curve.peak);
    let mut blocks = vec![
        Block::Note("nodes".into(), title),
        Block::Table(resources(run)),
    ];
    if run.per_node.iter().any(|node| !node.per_shard.is_empty()) {
        blocks.push(Block::Table(shards(run)));
    }
    if let Some(balance) = &run.balance {
        let sent = (balance.sent_bytes_ratio.iter())
            .map(|it| format!(" and sends {}x the bytes", words::three_digits(*it)));
        let (one, other) = match balance.has_leader {
            true => ("leader", "the mean follower"),
            false => ("busiest node", "the idlest"),
        };
        let (cpu, sent) = (
            words::three_digits(balance.cpu_ratio),
            String::from_iter(sent),
        );
        blocks.push(Block::Note(
            "balance".into(),
            format!("the {one} uses {cpu}x the CPU{sent} of {other}"),
        ));
    }
    blocks
}

pub fn name(run: &Report, node: &NodeReport) -> String {
    let shape = run
        .settings
        .shape
        .0
        .iter()
        .find(|shape| shape.id == node.id);
    let roles = [(node.leader, " leader"), (node.killed, " killed")];
    let name = shape.map_or_else(|| node.id.to_string(), |shape| shape.name());
    (roles.iter().filter(|role| role.0)).fold(name, |name, role| name + role.1)
}

fn resources(run: &Report) -> Sheet {
    let header = [
        "node",
        "cores",
        "of quota",
        "CPU/op",
        "accounting",
        "sent/s",
        "of link",
        "written/s",
        "peak RSS",
    ];
    let mut sheet = Sheet::new(1, header);
    for node in &run.per_node {
        let accounting = 100.0 * ratio(node.accounting_cpu_seconds, node.cpu_seconds);
        sheet.push([
            name(run, node),
            words::three_digits(node.cores()),
            (node.cpu_limit_cores).map_or_else(String::new, |limit| {
                words::percent(ratio(node.cores(), limit))
            }),
            words::nanoseconds(node.cpu_ns_per_op),
            (node.per_shard.first()).map_or_else(String::new, |_| format!("{accounting:.1}%")),
            node.sent_bytes_per_sec()
                .map_or_else(String::new, words::bytes),
            node.link_share().map_or_else(String::new, words::percent),
            words::bytes(ratio(node.written_bytes as f64, node.seconds)),
            words::bytes(node.rss_bytes as f64),
        ]);
    }
    let generator = [
        "generator".to_owned(),
        words::three_digits(run.generator.used_cores),
        String::new(),
        words::nanoseconds(ratio(run.generator.used_cores * 1e9, run.ops_per_sec)),
    ];
    sheet.push(
        generator
            .into_iter()
            .chain(std::iter::repeat(String::new()))
            .take(header.len()),
    );
    sheet.trimmed()
}

fn shards(run: &Report) -> Sheet {
    let stages = STAGES.iter().map(|(_, name)| *name);
    let header = ["ns/op, user+kernel"].into_iter().chain(stages);
    let mut sheet = Sheet::new(
        1,
        header.chain(["samples", "sent", "disk wait", "writes/slot"]),
    );
    let row = |node: &NodeReport, shard: &ShardReport| {
        let stage = |place: usize| {
            let stage = shard.stages.get(place)?;
            let [user, kernel] =
                [stage.user_ns_per_op, stage.kernel_ns_per_op].map(|ns| match ns {
                    0.05..9.95 => format!("{ns:.1}"),
                    _ => format!("{ns:.0}"),
                });
            Some(format!("{user}+{kernel}"))
        };
        let mut row = vec![format!("node {}, shard {}", node.id, shard.id)];
        row.extend((0..STAGES.len()).map(|place| stage(place).unwrap_or_default()));
        row.push(words::whole(shard.stage_samples as f64));
        row.push(words::bytes(shard.sent_bytes as f64));
        row.push(words::latency(shard.disk_wait_us));
        row.push(words::three_digits(shard.writes_per_slot));
        row
    };
    for node in &run.per_node {
        node.per_shard
            .iter()
            .for_each(|shard| sheet.push(row(node, shard)));
    }
    sheet
}
