//! Going through a stream's extents, and noticing where one is missing.

use std::task::{Poll, ready};

use rota_storage::{Bound, Cursor, Extent};
use rota_wire::Offset;
use rota_wire::protocol::{StreamId, Stretch};

use crate::shard::parts::Parts;

/// What the index has at a walk's place.
#[derive(Clone, Copy, Debug)]
pub(in crate::shard) enum Next {
    /// The extent with that offset.
    Extent(Extent),
    /// Nothing, up to the stream's next extent if it has one.
    Gap(Stretch),
}

/// An offset of a stream. It only moves forward, also from one stream to a later one.
#[derive(Debug)]
pub(in crate::shard) struct Walk {
    pub stream: StreamId,
    pub offset: Offset,
    cursor: Cursor,
}

impl Walk {
    pub fn new(stream: StreamId, offset: Offset) -> Self {
        let cursor = Cursor::new(Bound::Offset(stream, offset));
        Self {
            stream,
            offset,
            cursor,
        }
    }

    /// Moves there, unless it is further already.
    pub fn skip_to(&mut self, stream: StreamId, offset: Offset) {
        (self.stream, self.offset) = (self.stream, self.offset).max((stream, offset));
    }

    pub fn leave_stream(&mut self) {
        self.skip_to(StreamId(self.stream.0 + 1), Offset(0));
    }

    /// The first stream from here on that the index has anything of.
    pub fn peek_stream(&mut self, parts: &mut Parts<'_>) -> Poll<Option<StreamId>> {
        self.cursor.seek(Bound::Offset(self.stream, self.offset));
        let found = (parts.archive.index).peek(&mut self.cursor, &mut parts.journal.log);
        found.map(|found| found.map(|extent| extent.appended.stream))
    }

    pub fn peek(&mut self, parts: &mut Parts<'_>) -> Poll<Next> {
        let (index, stream, from) = (&mut parts.archive.index, self.stream, self.offset);
        if let Some(extent) = index.peek_memory(stream, from) {
            return Poll::Ready(Next::Extent(extent));
        }
        self.cursor.seek(Bound::Offset(stream, from));
        let found = ready!(index.peek(&mut self.cursor, &mut parts.journal.log));
        Poll::Ready(
            match found.filter(|extent| extent.appended.stream == stream) {
                Some(extent) if extent.appended.first() <= from => Next::Extent(extent),
                later => {
                    let to = later.map_or(Offset(u64::MAX), |extent| extent.appended.first());
                    Next::Gap(Stretch { stream, from, to })
                }
            },
        )
    }
}
