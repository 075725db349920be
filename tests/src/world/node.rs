//! One simulated machine: a disk, and a replica while its process runs.

use std::cell::RefCell;
use std::rc::Rc;

use anyhow::Result;
use rota_engine::consensus::Optimisation;
use rota_engine::shard::{Now, Shard, ShardConfig};
use rota_engine::state::{Lookup, Position, StateMachine, Store};
use rota_storage::{LogConfig, MemoryDisk, Recovery};
use rota_wire::protocol::{Batch, ClusterId, Command, Outcome};

/// One call of the state machine, which must be the same on every replica and in every life.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Applied {
    /// Where the batch is.
    pub position: Position,
    /// The log's time.
    pub time_ms: u64,
    /// The batch's checksum.
    pub checksum: u32,
}

/// The built-in state, with a record of what it was given.
struct Recorder {
    store: Store,
    applied: Rc<RefCell<Vec<Applied>>>,
}

impl StateMachine for Recorder {
    fn apply(&mut self, position: Position, time_ms: u64, batch: &Batch) -> Vec<Outcome> {
        let checksum = batch.blob().checksum();
        self.applied.borrow_mut().push(Applied {
            position,
            time_ms,
            checksum,
        });
        self.store.apply(position, time_ms, batch)
    }

    fn predict(&self, command: &Command<'_>) -> Option<Outcome> {
        self.store.predict(command)
    }

    fn query(&self, command: &Command<'_>) -> Lookup<'_> {
        self.store.query(command)
    }
}

/// A machine.
pub struct Node {
    /// The replica, unless the process is down.
    pub shard: Option<Shard>,
    /// The shard's directory.
    pub disk: MemoryDisk,
    pub(super) applied: Rc<RefCell<Vec<Applied>>>,
    config: ShardConfig,
    log: LogConfig,
}

impl Node {
    pub(super) fn format(config: ShardConfig, segment_bytes: u64) -> Result<Self> {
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
        Ok(Self {
            shard: None,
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
        optimisation: Option<Box<dyn Optimisation>>,
    ) -> Result<&Shard> {
        (self.config.seed, self.log.seed) = (seed, seed);
        self.applied = Rc::default();
        let machine = Box::new(Recorder {
            store: Store::new(seed),
            applied: self.applied.clone(),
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
