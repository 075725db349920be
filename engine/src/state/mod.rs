//! What the log is applied to. Nothing here does I/O, and the result depends on the log alone.

mod field;
mod groups;
mod items;
mod ledger;
mod machine;
mod members;
mod numbering;
mod sessions;
mod store;
mod stream;
mod table;

use rota_wire::protocol::{Epoch, Found, Slot, StreamId};
use rota_wire::{Offset, Retention, StreamInfo};

pub(crate) use field::Name;
pub(crate) use groups::{Delivery, Group, Recipient};
pub(crate) use items::ItemReader;
pub use items::Items;
pub use machine::{Answer, Applied, Blank, Query, Snapshot, StateMachine, Writes};
pub(crate) use members::Members;
pub(crate) use numbering::{EntryId, Run, Span};
pub(crate) use sessions::{SavedSessions, Sessions};
pub(crate) use store::Source;
pub use store::Store;
pub(crate) use stream::Stream;
pub(crate) use table::{Object, Row};

/// Where in the log a batch is. It is the same on every replica, wherever storage keeps the bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Position {
    /// The epoch.
    pub epoch: Epoch,
    /// The slot within it.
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

impl StreamView<'_> {
    pub(crate) fn info(&self) -> StreamInfo {
        let mut info = StreamInfo::default();
        (info.start, info.end, info.retention) = (self.start, self.end, self.retention);
        info
    }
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
