//! One simulated machine: a disk, and a replica while its process runs.

use std::cell::RefCell;
use std::rc::Rc;

use anyhow::Result;

use rota_engine::shard::{MakeOptimisation, Now, Shard, ShardConfig, ShardError};
use rota_engine::state::{Blank, Store};
use rota_storage::{LogConfig, MemoryDisk, Recovery};
use rota_wire::protocol::ClusterId;

use super::machines::Excuses;
use super::recorder::{Applied, Recorder};

/// A machine.
pub struct Node {
    /// The replica, unless the process is down.
    pub shard: Option<Shard>,
    /// The shard's directory.
    pub disk: MemoryDisk,
    /// What it has applied and the audit has not seen.
    pub(super) applied: Rc<RefCell<Vec<Applied>>>,
    /// Why it last stopped, or refused to start, by itself.
    pub stopped: Option<String>,
    pub(super) excuses: Excuses,
    pub(super) wall_clock_ms: u64,
    pub(super) config: ShardConfig,
    /// The settings of its log.
    pub log: LogConfig,
}

/// A replica's empty directory, and the settings of the log in it.
pub fn new_disk(config: &ShardConfig, segment_bytes: u64) -> Result<(MemoryDisk, LogConfig)> {
    let log = LogConfig {
        cluster: ClusterId::of(&config.settings.name),
        node: config.node,
        shard: config.shard,
        segment_bytes,
        seed: config.seed,
        label: format!("node-{}", config.node),
    };
    let mut disk = MemoryDisk::new(config.seed);
    rota_storage::format(&mut disk, &log)?;
    Ok((disk, log))
}

impl Node {
    pub(super) fn format(config: ShardConfig, segment_bytes: u64) -> Result<Self> {
        let (disk, log) = new_disk(&config, segment_bytes)?;
        Ok(Self {
            shard: None,
            stopped: None,
            excuses: Excuses::default(),
            wall_clock_ms: 1000 * u64::from(config.node.0),
            disk,
            applied: Rc::default(),
            config,
            log,
        })
    }

    pub(super) fn start(
        &mut self,
        now: Now,
        seed: u64,
        optimisation: Option<MakeOptimisation>,
    ) -> Result<&Shard, ShardError> {
        (self.config.seed, self.log.seed) = (seed, seed);
        self.applied = Rc::default();
        let (applied, bytes_max) = (self.applied.clone(), self.config.settings.memory_bytes_max);
        let machine: Blank = Rc::new(move || {
            Box::new(Recorder::new(
                Box::new(Store::new(seed, bytes_max)),
                applied.clone(),
            ))
        });
        let recovery = Recovery::start(&mut self.disk, self.log.clone())?;
        Ok(self.shard.insert(Shard::recover_with(
            self.config.clone(),
            recovery,
            now,
            machine,
            optimisation,
        )?))
    }
}
