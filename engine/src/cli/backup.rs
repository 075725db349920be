//! `rota backup`.

use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result};
use rota_wire::ShardStatus;
use serde_json::json;

use super::connect::ClientArgs;
use super::output;
use super::status::Reports;
use crate::runtime::{self, Machine, Summary};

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

pub(super) fn print_summary(file: &Path, summary: &Summary, json: bool) -> Result<()> {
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
