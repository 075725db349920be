//! What a blocked read waits for.

use super::dispatch::as_stream;
use crate::state::{EntryId, Name, Store};

/// A stream in which a read found nothing.
#[derive(Clone, Debug)]
pub(crate) struct Watch {
    pub key: Name,
    /// The group that was read, if any.
    pub group: Option<Name>,
    /// Otherwise, the id after which records are wanted.
    pub after: EntryId,
}

/// Why a blocked read should look again.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Wake {
    /// There are about so many records for it.
    Records(u64),
    StreamGone,
    GroupGone,
}

impl Watch {
    pub fn check(&self, store: &Store) -> Option<Wake> {
        let stream = store.get(&self.key).and_then(|row| as_stream(row).ok());
        let (stream, after) = match (stream, &self.group) {
            (stream, None) => (stream?, self.after),
            (None, Some(_)) => return Some(Wake::StreamGone),
            (Some(stream), Some(name)) => match store.groups.get(stream, name) {
                Some(group) => (stream, group.last_id),
                None => return Some(Wake::GroupGone),
            },
        };
        let next = store.numbering.offset_after(stream, after);
        let first = store.numbering.past_hole(stream, next);
        (first < stream.end).then(|| Wake::Records(stream.end.0 - first.0))
    }
}
