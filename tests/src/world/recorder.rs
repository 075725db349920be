//! The built-in state, with a record of what it is given.

use std::any::Any;
use std::cell::{Cell, RefCell};
use std::rc::Rc;

use rota_engine::shard::Shard;
use rota_engine::state::{Items, Lookup, Position, StateMachine, Store, StreamView};
use rota_wire::protocol::{Appended, Batch, Command, Outcome, Records, StreamId};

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
    /// The count that the present snapshot has yet to be given.
    unsaved: Option<usize>,
    stutters: Cell<bool>,
}

impl Recorder {
    pub fn new(inner: Box<dyn StateMachine>, applied: Rc<RefCell<Vec<Applied>>>) -> Self {
        Self {
            inner,
            applied,
            count: None,
            unsaved: None,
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
    fn apply(
        &mut self,
        position: Position,
        time_ms: u64,
        batch: &Batch,
        keep: &mut dyn FnMut(Appended, &Records<'_>),
    ) -> Vec<Outcome> {
        let count = self.count.get_or_insert(0);
        self.applied.borrow_mut().push(Applied {
            number: std::mem::replace(count, *count + 1),
            position,
            time_ms,
            checksum: batch.blob().checksum(),
        });
        if self.stutters.take() {
            self.inner.apply(position, time_ms, batch, keep);
        }
        self.inner.apply(position, time_ms, batch, keep)
    }

    fn predict(&self, command: &Command<'_>, earlier_bytes: usize) -> Option<Outcome> {
        self.inner.predict(command, earlier_bytes)
    }

    fn query(&self, command: &Command<'_>) -> Lookup<'_> {
        self.inner.query(command)
    }

    fn stream_from(&self, id: StreamId, retained: bool) -> Option<StreamView<'_>> {
        self.inner.stream_from(id, retained)
    }

    fn advance(&mut self, time_ms: u64) {
        self.inner.advance(time_ms);
    }

    fn built_in(&self) -> Option<&Store> {
        self.inner.built_in()
    }

    fn is_removed(&self, id: StreamId) -> bool {
        self.inner.is_removed(id)
    }

    fn hash(&self) -> u64 {
        self.inner.hash()
    }

    fn memory_bytes(&self) -> u64 {
        self.inner.memory_bytes()
    }

    fn start_snapshot(&mut self) {
        self.unsaved = Some(self.count.unwrap_or(0));
        self.inner.start_snapshot();
    }

    fn continue_snapshot(&mut self, out: &mut Items, bytes: usize) -> bool {
        if let Some(count) = self.unsaved.take() {
            out.push(&[&count.to_le_bytes()]);
        }
        self.inner.continue_snapshot(out, bytes)
    }

    fn empty(&self) -> Box<dyn StateMachine> {
        Box::new(Self::new(self.inner.empty(), self.applied.clone()))
    }

    fn restore(&mut self, item: &[u8]) -> Result<(), &'static str> {
        if self.count.is_some() {
            return self.inner.restore(item);
        }
        let count = item.try_into().map_err(|_| "its count is no number")?;
        self.count = Some(usize::from_le_bytes(count));
        Ok(())
    }
}
