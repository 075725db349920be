//! Where the nodes' data goes, and how much of it fits.

use std::env;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use indicatif::HumanBytes;
use rota_storage::SEGMENT_BYTES_DEFAULT;
use rota_wire::limits::RECORD_OVERHEAD_BYTES;
use rustix::fs::Access;

use crate::experiment::Series;
use crate::plan::Plan;

const TMPFS_MAGIC: u32 = 0x0102_1994;
const RAMFS_MAGIC: u32 = 0x8584_58f6;

/// Left free for the machine's other users, and for what is written between two looks.
const RESERVE_BYTES: u64 = 256 << 20;

/// What the runs may add to each disk of a cluster that others use, whose free space is unknown.
const REMOTE_BYTES_MAX: u64 = 4 << 30;

/// A log takes space a segment at a time, and prepares the next before it needs it.
const SEGMENTS_AHEAD: u64 = 2;

/// Each group commit is padded to whole blocks.
const BLOCK_BYTES: u64 = 4096;

/// The usual temporary directory, unless it is in memory and a disk is at hand.
pub fn default_parent() -> PathBuf {
    let usable = |dir: &PathBuf| {
        rustix::fs::access(dir, Access::WRITE_OK).is_ok() && matches!(is_in_memory(dir), Ok(false))
    };
    let candidates = [env::temp_dir(), "/var/tmp".into(), ".".into()];
    candidates
        .into_iter()
        .find(usable)
        .unwrap_or_else(env::temp_dir)
}

/// Whether files in `dir` never reach a disk.
pub fn is_in_memory(dir: &Path) -> Result<bool> {
    let file_system = rustix::fs::statfs(dir).with_context(|| unusable(dir))?;
    Ok([TMPFS_MAGIC, RAMFS_MAGIC].contains(&(file_system.f_type as u32)))
}

/// What an unprivileged user may still write in `dir`.
fn free_bytes(dir: &Path) -> Result<u64> {
    let file_system = rustix::fs::statvfs(dir).with_context(|| unusable(dir))?;
    Ok(file_system.f_bavail.saturating_mul(file_system.f_frsize))
}

/// What to say when `dir` cannot hold the data.
pub fn unusable(dir: &Path) -> String {
    format!(
        "cannot keep the nodes' data in {dir:?} (give --data-dir an existing, writable directory)"
    )
}

/// How much the runs on one cluster may write.
#[derive(Clone, Debug)]
pub struct Budget {
    /// Where the nodes' data is, if that is on this machine.
    dir: Option<PathBuf>,
    /// The free space at which the load must end, because the calls in flight have still to land.
    floor_bytes: u64,
    /// What lies above the floor once the cluster has started.
    bytes: u64,
    /// The least that one call costs for good.
    call_bytes: u64,
}

impl Budget {
    /// Works it out before the cluster starts, and refuses if there is no room for a run at all.
    pub fn new(series: &Series, dir: &Path) -> Result<Self> {
        let plan = &series.plan;
        if plan.remote.is_some() {
            return Ok(Self {
                dir: None,
                floor_bytes: 0,
                bytes: REMOTE_BYTES_MAX,
                call_bytes: if keeps_all(plan) {
                    record_bytes(plan)
                } else {
                    0
                },
            });
        }
        let in_flight = series.ladder.in_flight_max();
        let in_flight = in_flight.unwrap_or(plan.backlog_calls_max());
        Ok(Self {
            dir: Some(dir.to_owned()),
            ..Self::within(plan, in_flight as u64, free_bytes(dir)?)?
        })
    }

    fn within(plan: &Plan, in_flight: u64, free_bytes: u64) -> Result<Self> {
        let nodes = plan.nodes() as u64;
        // A group holds at most the calls in flight, so with few of them it is mostly padding.
        let call_bytes = nodes * record_bytes(plan).max(BLOCK_BYTES / in_flight);
        let segment_each_bytes = nodes * u64::from(plan.shards) * SEGMENT_BYTES_DEFAULT;
        let floor_bytes = RESERVE_BYTES + segment_each_bytes + in_flight * call_bytes;
        let start_bytes = SEGMENTS_AHEAD * segment_each_bytes;
        let needed_bytes = floor_bytes + start_bytes + segment_each_bytes;
        ensure!(
            free_bytes >= needed_bytes,
            "the run needs {} of disk space and {} is free; \
             make room, use fewer --shards, or name another disk with --data-dir",
            HumanBytes(needed_bytes),
            HumanBytes(free_bytes),
        );
        Ok(Self {
            dir: None,
            floor_bytes,
            bytes: free_bytes - floor_bytes - start_bytes,
            call_bytes: if keeps_all(plan) { call_bytes } else { 0 },
        })
    }

    /// The part that is spent after so many calls; at 1 the load must end.
    pub fn spent(&self, calls: u64) -> Result<f64> {
        let free_bytes = self.dir.as_deref().map_or(Ok(u64::MAX), free_bytes)?;
        Ok(self.spent_with(calls, free_bytes))
    }

    /// It goes by the calls or by the free space, whichever says more: only the free space shows
    /// other writers and all the padding, and some file systems update it seconds late.
    fn spent_with(&self, calls: u64, free_bytes: u64) -> f64 {
        let left_bytes = free_bytes.saturating_sub(self.floor_bytes);
        let seen_bytes = self.bytes.saturating_sub(left_bytes);
        seen_bytes.max(calls * self.call_bytes) as f64 / self.bytes as f64
    }
}

fn record_bytes(plan: &Plan) -> u64 {
    (plan.size_bytes + RECORD_OVERHEAD_BYTES) as u64
}

/// Whether no write's space is ever given back.
fn keeps_all(plan: &Plan) -> bool {
    plan.appends() && plan.retain_bytes.is_none()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::plan::tests::plan;

    const GIB: u64 = 1 << 30;

    fn budget(flags: &str, in_flight: u64, free_bytes: u64) -> Result<Budget> {
        Budget::within(&plan(2, flags), in_flight, free_bytes)
    }

    #[test]
    fn a_disk_without_room_is_refused() {
        let error = budget("", 1000, GIB / 4).unwrap_err().to_string();
        assert!(error.contains("256.00 MiB is free"), "{error}");
        assert!(budget("", 1000, GIB).is_ok());
        assert!(budget("--shards 8", 1000, GIB).is_err());
    }

    #[test]
    fn the_budget_counts_replicas_and_padding_of_what_is_kept() {
        let free = 12 * GIB;
        let spent = |flags, in_flight, calls| {
            budget(flags, in_flight, free)
                .unwrap()
                .spent_with(calls, free)
        };
        // Three copies of a million blocks would fill the disk.
        for (flags, in_flight) in [("--size 4k", 1000), ("--size 8", 1)] {
            assert!(spent(flags, in_flight, 900_000) < 1.0, "{flags}");
            assert!(spent(flags, in_flight, 1_050_000) > 1.0, "{flags}");
        }
        assert!(spent("--size 8", 1000, 1_000_000) < 0.01);
        assert_eq!(spent("--size 4k --retain 1G", 1000, 1 << 40), 0.0);
    }

    #[test]
    fn another_writer_spends_the_budget_too() {
        let budget = budget("", 1000, 12 * GIB).unwrap();
        assert_eq!(budget.spent_with(0, 12 * GIB), 0.0);
        assert!(budget.spent_with(0, GIB) < 1.0);
        assert_eq!(budget.spent_with(0, RESERVE_BYTES), 1.0);
    }
}
