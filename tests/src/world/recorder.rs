//! The built-in state, with a record of what it is given.

use std::any::Any;
use std::cell::{Cell, RefCell};
use std::error::Error;
use std::rc::Rc;

use rota_engine::shard::Shard;
use rota_engine::state::{Position, Store};
use rota_engine::{Answer, Query, Snapshot, StateMachine, Writes};

/// One call of the state machine, which must be the same on every replica and in every life.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Applied {
    /// How many came before it. The count is part of the state, and so goes through snapshots.
    pub number: usize,
    /// Where the batch is.
    pub position: Position,
    /// The log's time.
    pub time_ms: u64,
    /// The batch's checksum.
    pub checksum: u32,
}

pub(super) struct Recorder {
    inner: Box<dyn StateMachine>,
    applied: Rc<RefCell<Vec<Applied>>>,
    /// None until the first item of a snapshot is restored, or the first batch applied.
    count: Option<usize>,

    stutters: Cell<bool>,
}

impl Recorder {
    pub fn new(inner: Box<dyn StateMachine>, applied: Rc<RefCell<Vec<Applied>>>) -> Self {
        Self {
            inner,
            applied,
            count: None,

            stutters: Cell::new(false),
        }
    }
}

fn recorder_of(shard: &Shard) -> &Recorder {
    let machine: &dyn Any = shard.machine();
    machine
        .downcast_ref()
        .expect("a simulated node has a recorder")
}

/// How many batches a replica's state stands for.
pub(super) fn count(shard: &Shard) -> usize {
    recorder_of(shard).count.unwrap_or(0)
}

pub(super) fn stutter(shard: &Shard) {
    recorder_of(shard).stutters.set(true);
}

impl StateMachine for Recorder {
    fn apply(&mut self, mut writes: Writes<'_>) -> rota_engine::Applied {
        let count = self.count.get_or_insert(0);
        self.applied.borrow_mut().push(Applied {
            number: std::mem::replace(count, *count + 1),
            position: writes.position,
            time_ms: writes.time_ms,
            checksum: writes.batch.blob().checksum(),
        });
        if self.stutters.take() {
            self.inner.apply(writes.again());
        }
        self.inner.apply(writes)
    }

    fn query(&self, query: Query<'_>) -> Answer<'_> {
        self.inner.query(query)
    }

    fn conflicts_by_key(&self) -> bool {
        self.inner.conflicts_by_key()
    }

    fn advance(&mut self, time_ms: u64) {
        self.inner.advance(time_ms);
    }

    fn built_in(&self) -> Option<&Store> {
        self.inner.built_in()
    }

    fn hash(&self) -> u64 {
        self.inner.hash()
    }

    fn memory_bytes(&self) -> u64 {
        self.inner.memory_bytes()
    }

    fn snapshot(&mut self, out: &mut Snapshot) {
        if out.is_start() {
            out.push(&self.count.unwrap_or(0).to_le_bytes());
        }
        self.inner.snapshot(out);
    }

    fn restore(&mut self, item: &[u8]) -> Result<(), Box<dyn Error + Send + Sync>> {
        if self.count.is_some() {
            return self.inner.restore(item);
        }
        let count = item.try_into().map_err(|_| "its count is no number")?;
        self.count = Some(usize::from_le_bytes(count));
        Ok(())
    }
}
