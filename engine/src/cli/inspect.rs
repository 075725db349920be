//! `rota inspect`.

use std::path::PathBuf;

use anyhow::{Result, ensure};
use rota_wire::{ShardId, ShardStatus};
use serde_json::{Value, json};
use tracing::level_filters::LevelFilter;

use super::backup::print_summary;
use super::logging::{LogFormat, log_to_stderr};
use super::output;
use crate::runtime::{self, Inspection, Machine};

#[derive(Debug, clap::Args)]
pub(super) struct Inspect {
    /// A data directory or a backup
    #[arg(required_unless_present = "data_dir")]
    path: Option<PathBuf>,
    /// The data directory, if no path is given
    #[arg(long, value_name = "DIR")]
    data_dir: Option<PathBuf>,
    /// Print the result as JSON
    #[arg(long)]
    json: bool,
}

impl Inspect {
    pub fn run(self, machine: Option<Machine>) -> Result<()> {
        log_to_stderr(LevelFilter::WARN, LogFormat::Text);
        let path = self.path.or(self.data_dir).unwrap_or_default();
        if path.is_file() {
            return print_summary(&path, &runtime::verify_backup(&path, machine)?, self.json);
        }
        let inspection = runtime::inspect(&path, machine)?;
        output::print(if self.json {
            describe_json(&inspection).to_string()
        } else {
            describe(&inspection)
        })?;
        let faults = inspection.shards.iter().filter_map(fault).count() as u64;
        ensure!(
            faults == 0,
            "{} of {path:?} cannot be relied on without its peers",
            output::count(faults, "shard")
        );
        Ok(())
    }
}

fn fault(shard: &Result<(ShardStatus, u64)>) -> Option<String> {
    match shard {
        Ok((status, _)) => status.repairing.clone(),
        Err(error) => Some(format!("it would not start: {error:#}")),
    }
}

fn voters(status: &ShardStatus) -> impl Iterator<Item = u16> {
    status.membership.voters.iter().map(|voter| voter.id.0)
}

fn describe(
    Inspection {
        node,
        settings,
        shards,
    }: &Inspection,
) -> String {
    let mut table = output::table(&[
        "SHARD",
        "VOTERS",
        "APPLIED SLOTS",
        "RECORDS",
        "MEMORY",
        "DISK",
        "STATE",
    ]);
    for (id, shard) in (0..).map(ShardId).zip(shards) {
        let figures = shard.as_ref().map_or_else(
            |_| Default::default(),
            |(status, records)| {
                let voters = Vec::from_iter(voters(status).map(|id| id.to_string())).join(",");
                [
                    voters,
                    status.applied_slots.to_string(),
                    records.to_string(),
                    output::size(status.memory_bytes),
                    output::size(status.disk_bytes),
                ]
            },
        );
        table.add_row(
            [id.to_string()]
                .into_iter()
                .chain(figures)
                .chain([fault(shard).unwrap_or("sound".into())]),
        );
    }
    format!(
        "node {node} of cluster {:?}: {}, {} reads\n\n{}",
        settings.name,
        settings.protocol,
        settings.reads,
        table.trim_fmt()
    )
}

fn describe_json(
    Inspection {
        node,
        settings,
        shards,
    }: &Inspection,
) -> Value {
    let shards = (0..).zip(shards).map(|(id, shard): (u16, _)| match shard {
        Ok((status, records)) => json!({
            "shard": id, "fault": fault(shard), "voters": Value::from_iter(voters(status)),
            "applied_slots": status.applied_slots, "records": records,
            "memory_bytes": status.memory_bytes, "disk_bytes": status.disk_bytes,
        }),
        Err(_) => json!({ "shard": id, "fault": fault(shard) }),
    });
    json!({
        "cluster": settings.name, "node": node.0, "protocol": settings.protocol.to_string(),
        "reads": settings.reads.to_string(), "shards": Value::from_iter(shards),
    })
}
