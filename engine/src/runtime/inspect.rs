//! Checking the directory of a node that is stopped, without changing it.

use std::path::Path;

use anyhow::Result;
use rota_storage::{ReadOnly, Recovery};
use rota_wire::{ClusterSettings, NodeId, ShardId, ShardStatus};

use super::data_dir::DataDir;
use super::machine::{self, Machine};
use crate::shard::{Now, Shard};

/// What a directory holds.
pub(crate) struct Inspection {
    pub node: NodeId,
    pub settings: ClusterSettings,
    /// For each shard: how it would start and how many of its records are sound, or why it would not start.
    pub shards: Vec<Result<(ShardStatus, u64)>>,
}

/// Recovers each shard as a start would, and reads every record that it retains.
pub(crate) fn inspect(data_dir: &Path, machine: Option<Machine>) -> Result<Inspection> {
    let dir = DataDir::open(data_dir)?;
    let (node, settings) = (dir.identity.node, dir.identity.settings.clone());
    let blank = machine::blank(machine, &settings)?;
    let check = |shard| {
        let (disk, log) = dir.open_shard(shard)?;
        let mut disk = ReadOnly::new(disk);
        let recovery = Recovery::start(&mut disk, log)?;
        let mut shard = Shard::recover_with(
            dir.identity.shard_config(shard),
            recovery,
            Now::default(),
            blank.clone(),
            None,
        )?;
        let records = shard.read_everything(&mut disk)?;
        Ok((shard.status(Now::default()), records))
    };
    Ok(Inspection {
        shards: (0..settings.shards).map(ShardId).map(check).collect(),
        node,
        settings,
    })
}
