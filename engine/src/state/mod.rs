//! What the log is applied to. Nothing here does I/O, and the result depends on the log alone.

mod groups;
mod items;
mod ledger;
mod numbering;
mod sessions;
mod store;
mod stream;
mod table;

use rota_wire::protocol::{Appended, Batch, Command, Found, Outcome, Records, Slot, StreamId};
use rota_wire::{Offset, Retention};

use crate::redis::Replies;

pub(crate) use groups::{Delivery, Group, Recipient};
pub(crate) use items::ItemReader;
pub use items::Items;
pub(crate) use ledger::Name;
pub(crate) use numbering::{EntryId, Run, Span};
pub(crate) use sessions::{SavedSessions, Sessions};
pub(crate) use store::Source;
pub use store::Store;
pub(crate) use stream::Stream;
pub(crate) use table::{Item, Row};

/// Where in the log a batch is. It is the same on every replica, wherever storage keeps the bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Position {
    /// The slot.
    pub slot: Slot,
    /// The batch's place within the slot.
    pub batch: u16,
}

/// All that the state knows of a stream. Its records are storage's to keep and to find.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct StreamView<'a> {
    /// Its name.
    pub name: &'a [u8],
    /// Its number.
    pub id: StreamId,
    /// The oldest offset that is not trimmed.
    pub start: Offset,
    /// The offset that its next record will get.
    pub end: Offset,
    /// What all its records, trimmed or not, count for in `retention`.
    pub total_bytes: u64,
    /// When its records are dropped.
    pub retention: Retention,
}

/// What a read finds in the state.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Lookup<'a> {
    /// A result that needs no bytes.
    Found(Found),
    /// A key's value.
    Value(&'a [u8]),
    /// A value that was made for this read.
    Encoded(bytes::Bytes),
    /// Some of a stream's records. The reader may stop after any.
    Records(StreamView<'a>, std::ops::Range<Offset>),
    /// The first of a stream's records that was appended at or after a time.
    Seek(StreamView<'a>, u64),
}

/// A deterministic state that a shard replicates.
pub trait StateMachine: std::any::Any {
    /// Takes the log's time, once for each slot with client values and before its batches.
    fn advance(&mut self, _time_ms: u64) {}

    /// Applies a batch of writes, and returns an outcome for each command. Every replica is given the
    /// same batches in the same order, each once. `time_ms` is the log's time, which never goes back.
    /// Records that are handed to `keep` stay readable until their stream is trimmed past them.
    fn apply(
        &mut self,
        position: Position,
        time_ms: u64,
        batch: &Batch,
        keep: &mut dyn FnMut(Appended, &Records<'_>),
    ) -> Vec<Outcome>;

    /// The same on the node whose Redis clients the batch is from, and so waits for `replies`.
    fn apply_with_replies(
        &mut self,
        position: Position,
        time_ms: u64,
        batch: &Batch,
        keep: &mut dyn FnMut(Appended, &Records<'_>),
        _replies: &mut [Replies],
    ) -> Vec<Outcome> {
        self.apply(position, time_ms, batch, keep)
    }

    /// The built-in streams and keys, if that is what this is. Only they speak the Redis protocol.
    fn built_in(&self) -> Option<&Store> {
        None
    }

    /// The outcome that a write command would have after any `earlier_bytes` of commands with other
    /// names, if that is known. It lets a node reply before the slots of those are decided.
    fn predict(&self, _command: &Command<'_>, _earlier_bytes: usize) -> Option<Outcome> {
        None
    }

    /// Carries out a read command.
    fn query(&self, command: &Command<'_>) -> Lookup<'_>;

    /// The first stream with this id or a later one. If `retained`, only one with retention counts.
    fn stream_from(&self, id: StreamId, retained: bool) -> Option<StreamView<'_>>;

    /// The stream with this id.
    fn stream(&self, id: StreamId) -> Option<StreamView<'_>> {
        self.stream_from(id, false).filter(|stream| stream.id == id)
    }

    /// Whether a stream had this id and is gone. No other will have it.
    fn is_removed(&self, _id: StreamId) -> bool {
        false
    }

    /// A hash of the whole state, which is the same on every replica. It is asked for after each slot.
    fn hash(&self) -> u64;

    /// About how much memory the state takes, and so how large a snapshot may be.
    fn memory_bytes(&self) -> u64;

    /// Starts a snapshot of the state as it is, in place of any that is unfinished.
    fn start_snapshot(&mut self);

    /// Adds about `bytes` more of that snapshot to `out`, whatever has been applied since its start,
    /// and says whether that was the last of it.
    fn continue_snapshot(&mut self, out: &mut Items, bytes: usize) -> bool;

    /// A state like this one before its first write, to restore a snapshot into.
    fn empty(&self) -> Box<dyn StateMachine>;

    /// Takes the next item of a snapshot. Its bytes may be anything.
    fn restore(&mut self, item: &[u8]) -> Result<(), &'static str>;
}
