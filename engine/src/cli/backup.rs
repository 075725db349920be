//! `rota backup` and `rota inspect`.

use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result, ensure};
use rota_wire::{ShardId, ShardStatus};
use serde_json::{Value, json};
use tracing::level_filters::LevelFilter;

use super::connect::ClientArgs;
use super::node::{LogFormat, log_to_stderr};
use super::output;
use super::status::Reports;
use crate::runtime::{self, Inspection, Machine, Summary};

#[derive(Debug, clap::Args)]
pub(super) struct Backup {
    /// Where the backup goes; an earlier backup there is replaced once this one is whole
    file: PathBuf,
    /// After the loss of a majority: take what the reachable nodes have, which may lack acknowledged writes
    #[arg(long)]
    stale: bool,
    #[command(flatten)]
    client: ClientArgs,
}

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

impl Backup {
    pub fn run(self, machine: Option<Machine>) -> Result<()> {
        let reports = Reports::gather(&self.client.connect()?, self.client.timeout)?;
        let source = |shard| {
            let fitness = |report: &&ShardStatus| {
                (
                    report.disk_full.is_none(),
                    self.stale || report.unready.is_none(),
                    report.applied_slots,
                    report.repairing.is_none(),
                )
            };
            let best = reports.of_shard(shard).max_by_key(fitness);
            best.map(|report| report.node)
                .with_context(|| format!("no node answers for shard {shard}"))
        };
        let sources = reports.shards().map(source).collect::<Result<Vec<_>>>()?;
        let (settings, patience) = (&reports.cluster.settings, self.client.timeout);
        let summary = runtime::take_backup(
            &self.file,
            (settings, machine),
            &sources,
            (self.stale, patience),
            || self.client.connect(),
        )?;
        print_summary(&self.file, &summary, self.client.json)
    }
}

fn print_summary(file: &Path, summary: &Summary, json: bool) -> Result<()> {
    let Summary {
        settings,
        keys,
        streams,
        records,
        ..
    } = summary;
    // The year 9999 is the last that can be written.
    let taken = humantime::format_rfc3339_seconds(
        SystemTime::UNIX_EPOCH + Duration::from_millis(summary.taken_ms.min(253_402_300_000_000)),
    );
    if json {
        return output::print(json!({
            "cluster": settings.name, "taken": taken.to_string(), "shards": settings.shards,
            "keys": keys, "streams": streams, "records": records,
        }));
    }
    let counts = [(*keys, "key"), (*streams, "stream"), (*records, "record")]
        .map(|(count, noun)| output::count(count, noun));
    output::print(format_args!(
        "{file:?} is a whole backup of cluster {:?} at {taken}: {}",
        settings.name,
        counts.join(", ")
    ))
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
            "applied_slots": status.applied_slots,
            "records": records, "memory_bytes": status.memory_bytes, "disk_bytes": status.disk_bytes,
        }),
        Err(_) => json!({ "shard": id, "fault": fault(shard) }),
    });
    json!({
        "cluster": settings.name, "node": node.0, "protocol": settings.protocol.to_string(),
        "reads": settings.reads.to_string(), "shards": Value::from_iter(shards),
    })
}
