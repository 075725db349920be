//! Finding where a time falls in a stream.

use std::ops::Range;
use std::task::{Poll, ready};

use rota_storage::{Bound, Cursor};
use rota_wire::Offset;
use rota_wire::protocol::StreamId;

use super::{Next, Walk};
use crate::shard::parts::Parts;

/// The first record that was appended at or after a time, or the end.
#[derive(Clone, Copy, Debug)]
pub(in crate::shard) struct Sought {
    pub offset: Offset,
    /// When it was appended, and when the one before it was, if they are among those searched.
    pub time_ms: Option<u64>,
    pub previous_ms: Option<u64>,
}

#[derive(Debug)]
pub(in crate::shard) struct Seek {
    stream: StreamId,
    offsets: Range<Offset>,
    time_ms: u64,
    cursor: Cursor,
    found: Option<(Sought, Walk)>,
}

impl Seek {
    pub fn new(stream: StreamId, offsets: Range<Offset>, time_ms: u64) -> Self {
        Self {
            stream,
            offsets,
            time_ms,
            cursor: Cursor::new(Bound::TimeMs(stream, time_ms)),
            found: None,
        }
    }

    /// None if a gap in the index may hide the answer: only the record before proves a record first.
    pub fn poll(&mut self, parts: &mut Parts<'_>) -> Poll<Option<Sought>> {
        let Range { start, end } = self.offsets;
        let (sought, walk) = match &mut self.found {
            Some(found) => found,
            found => {
                let next =
                    ready!((parts.archive.index).peek(&mut self.cursor, &mut parts.journal.log));
                let next = (next.map(|extent| extent.appended))
                    .filter(|next| next.stream == self.stream && next.first() < end);
                let offset = next.map_or(end, |next| next.first()).max(start);
                let sought = Sought {
                    offset,
                    time_ms: next.map(|next| next.time_ms),
                    previous_ms: None,
                };
                found.insert((
                    sought,
                    Walk::new(self.stream, Offset(offset.0.saturating_sub(1))),
                ))
            }
        };
        if sought.offset == start {
            return Poll::Ready(Some(*sought));
        }
        Poll::Ready(match ready!(walk.peek(parts)) {
            Next::Extent(previous) => {
                sought.previous_ms = Some(previous.appended.time_ms);
                (previous.appended.time_ms < self.time_ms).then_some(*sought)
            }
            Next::Gap(stretch) => {
                parts.archive.note_gap(parts.applier.machine(), stretch);
                None
            }
        })
    }
}
