//! What the log is applied to. Nothing here does I/O, and the result depends on the log alone.

mod sessions;
mod store;
mod stream;

use rota_wire::Offset;
use rota_wire::protocol::{Batch, Command, Found, Outcome, Slot};

pub(crate) use sessions::Sessions;
pub use store::Store;

/// Where in the log a batch is. It is the same on every replica, wherever storage keeps the bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Position {
    /// The slot.
    pub slot: Slot,
    /// The batch's place within the slot.
    pub batch: u16,
}

/// Some consecutive records of one append.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RecordRun {
    /// The append's batch.
    pub position: Position,
    /// The append's place within the batch.
    pub command: u16,
    /// How many of its records come before these.
    pub skipped: u32,
    /// How many there are.
    pub count: u32,
}

/// What a read finds in the state.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Lookup<'a> {
    /// A result that needs no bytes.
    Found(Found),
    /// A key's value.
    Value(&'a [u8]),
    /// Records, which are in the log.
    Records {
        /// The first one's offset.
        first: Offset,
        /// Where they are. The reader may stop after any run.
        runs: Vec<RecordRun>,
        /// The offset that the stream's next record will get.
        end: Offset,
    },
}

/// A deterministic state that a shard replicates.
pub trait StateMachine {
    /// Applies a batch of writes, and returns an outcome for each command. Every replica is given the
    /// same batches in the same order, each once. `time_ms` is the log's time, which never goes back.
    fn apply(&mut self, position: Position, time_ms: u64, batch: &Batch) -> Vec<Outcome>;

    /// The outcome that a write command would have now, if that depends only on earlier commands with
    /// the same name. Knowing it lets a node reply before the slots of other names are decided.
    fn predict(&self, _command: &Command<'_>) -> Option<Outcome> {
        None
    }

    /// Carries out a read command.
    fn query(&self, command: &Command<'_>) -> Lookup<'_>;
}
