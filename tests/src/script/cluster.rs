//! A script's first line, and the clusters that it stands for.

use anyhow::{Result, ensure};
use rota_engine::shard::Tuning;
use rota_wire::{Protocol, Reads};

use super::line::Line;
use crate::world::Setup;

/// A setup for each protocol listed, with each read mode listed that it supports.
pub(super) fn setups(mut line: Line<'_>) -> Result<Vec<Setup>> {
    ensure!(line.verb == "cluster", "a script starts with `cluster`");
    let mut tuning = Tuning::default();
    tuning.chunk_bytes = line.option("chunk")?.unwrap_or(tuning.chunk_bytes);
    tuning.cache_bytes = line.option("cache")?.unwrap_or(tuning.cache_bytes);
    tuning.window_bytes = line.option("window")?.unwrap_or(tuning.window_bytes);
    tuning.reserve_rounds = line.option("reserve")?.unwrap_or(100);
    tuning.snapshot_bytes = line.option("snapshot")?.unwrap_or(tuning.snapshot_bytes);
    if !line.option("adaptive")?.unwrap_or(false) {
        (tuning.idle_after, tuning.roll_call) = (None, None);
        tuning.resting_heartbeat = tuning.heartbeat;
    }
    let seed = line.option("seed")?.unwrap_or(0);
    let segment_bytes = line.option("segment")?.unwrap_or(1 << 20);
    let nodes = line.option("nodes")?.unwrap_or(3);
    let drift = line.option("drift")?.unwrap_or(false);
    let refinement = line.option("refinement")?.unwrap_or(false);
    if refinement {
        tuning.snapshot_interval = std::time::Duration::MAX;
    }
    let protocols = line.list("protocol")?.unwrap_or(Protocol::ALL.to_vec());
    let modes = line.list("reads")?.unwrap_or(vec![Reads::default()]);
    line.finish()?;

    let mut setups = Vec::new();
    for reads in modes {
        let supports = |protocol: &&Protocol| protocol.check_reads(reads).is_ok();
        let supporting: Vec<_> = protocols.iter().filter(supports).collect();
        ensure!(!supporting.is_empty(), "no protocol listed has {reads}");
        setups.extend(supporting.into_iter().map(|&protocol| Setup {
            nodes,
            protocol,
            reads,
            optimisation: None,
            drift,
            refinement,
            tuning,
            segment_bytes,
            seed,
        }));
    }
    Ok(setups)
}
