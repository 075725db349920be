//! Where the nodes' data goes, and how much of it fits.

use std::env;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use indicatif::HumanBytes;
use rota_storage::SEGMENT_BYTES_DEFAULT;
use rota_wire::limits::RECORD_OVERHEAD_BYTES;
use rustix::fs::Access;

use crate::plan::Plan;

const TMPFS_MAGIC: u32 = 0x0102_1994;
const RAMFS_MAGIC: u32 = 0x8584_58f6;

/// Left free for the machine's other users, and for what is written between two looks.
const RESERVE_BYTES: u64 = 256 << 20;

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
pub fn free_bytes(dir: &Path) -> Result<u64> {
    let file_system = rustix::fs::statvfs(dir).with_context(|| unusable(dir))?;
    Ok(file_system.f_bavail.saturating_mul(file_system.f_frsize))
}

/// What to say when `dir` cannot hold the data.
pub fn unusable(dir: &Path) -> String {
    format!(
        "cannot keep the nodes' data in {dir:?} (give --data-dir an existing, writable directory)"
    )
}

/// How much a run may write.
#[derive(Clone, Copy, Debug)]
pub struct Budget {
    /// The free space at which the load must end, because the calls in flight have still to land.
    floor_bytes: u64,
    /// What lies above the floor once the cluster has started.
    bytes: u64,
    /// The least that one call costs, over all nodes.
    call_bytes: u64,
}

impl Budget {
    /// Works it out before the cluster starts, and refuses if there is no room for a run at all.
    pub fn new(plan: &Plan, free_bytes: u64) -> Result<Self> {
        let (nodes, in_flight) = (u64::from(plan.nodes), plan.in_flight as u64);
        let record_bytes = (plan.size_bytes + RECORD_OVERHEAD_BYTES) as u64;
        // A group holds at most the calls in flight, so with few of them it is mostly padding.
        let call_bytes = nodes * record_bytes.max(BLOCK_BYTES / in_flight);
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
            floor_bytes,
            bytes: free_bytes - floor_bytes - start_bytes,
            call_bytes,
        })
    }

    /// The part that is spent; at 1 the load must end.
    ///
    /// It goes by the calls or by the free space, whichever says more: only the free space shows
    /// other writers and all the padding, and some file systems update it seconds late.
    pub fn spent(&self, calls: u64, free_bytes: u64) -> f64 {
        let left_bytes = free_bytes.saturating_sub(self.floor_bytes);
        let seen_bytes = self.bytes.saturating_sub(left_bytes);
        seen_bytes.max(calls * self.call_bytes) as f64 / self.bytes as f64
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::plan::tests::plan;

    const GIB: u64 = 1 << 30;

    #[test]
    fn a_disk_without_room_is_refused() {
        let error = Budget::new(&plan(2, ""), GIB / 2).unwrap_err().to_string();
        assert!(error.contains("512.00 MiB is free"), "{error}");
        assert!(Budget::new(&plan(2, ""), 2 * GIB).is_ok());
        assert!(Budget::new(&plan(2, "--shards 4"), 2 * GIB).is_err());
    }

    #[test]
    fn the_budget_counts_replicas_and_padding() {
        let free = 12 * GIB;
        // Three copies of a million blocks would fill the disk.
        for flags in ["--size 4k", "--size 8 --in-flight 1"] {
            let budget = Budget::new(&plan(2, flags), free).unwrap();
            assert!(budget.spent(900_000, free) < 1.0, "{flags}");
            assert!(budget.spent(1_000_000, free) > 1.0, "{flags}");
        }
        let packed = Budget::new(&plan(2, "--size 8"), free).unwrap();
        assert!(packed.spent(1_000_000, free) < 0.01);
    }

    #[test]
    fn another_writer_spends_the_budget_too() {
        let budget = Budget::new(&plan(2, ""), 12 * GIB).unwrap();
        assert_eq!(budget.spent(0, 12 * GIB), 0.0);
        assert!(budget.spent(0, GIB) < 1.0);
        assert_eq!(budget.spent(0, RESERVE_BYTES), 1.0);
    }
}
