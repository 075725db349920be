//! Looking extents up, and walking through them in order.

use std::ops::Bound::{Excluded, Unbounded};
use std::task::Poll;

use rota_wire::Offset;
use rota_wire::protocol::{Appended, StreamId};

use super::pages::Pages;
use super::run_cursor::RunCursor;
use super::{Index, Table};
use crate::{Extent, Log, StoredFile};

/// Where a cursor stands. A stream's extents rise in offset, time and size alike.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Bound {
    /// At the first extent that has this offset or a later one.
    Offset(StreamId, Offset),
    /// At the first that was appended at this time or later.
    TimeMs(StreamId, u64),
    /// At the first with which the stream's total exceeds this.
    TotalBytes(StreamId, u64),
}

impl Bound {
    /// The place just after these records.
    pub fn after(appended: &Appended) -> Self {
        Self::Offset(appended.stream, appended.end)
    }

    pub(super) fn passes(self, Extent { appended, .. }: &Extent) -> bool {
        match self {
            Self::Offset(stream, offset) => (appended.stream, appended.end) <= (stream, offset),
            Self::TimeMs(stream, time) => (appended.stream, appended.time_ms) < (stream, time),
            Self::TotalBytes(stream, bytes) => {
                (appended.stream, appended.total_bytes) <= (stream, bytes)
            }
        }
    }

    fn first_in(self, table: &Table) -> Option<&Extent> {
        let after = |stream, offset| {
            let mut rest = table.range((Excluded((stream, Offset(offset))), Unbounded));
            rest.next().map(|(_, extent)| extent)
        };
        let stream = match self {
            Self::Offset(stream, offset) => return after(stream, offset.0),
            Self::TimeMs(stream, _) | Self::TotalBytes(stream, _) => stream,
        };
        let (mut low, mut high) = (0, u64::MAX);
        while low < high {
            let middle = low.midpoint(high);
            match after(stream, middle) {
                Some(extent) if self.passes(extent) => low = extent.appended.end.0,
                _ => high = middle,
            }
        }
        after(stream, low)
    }
}

/// A place in the index. It holds the pages that it is reading, and outlasts flushes and merges.
#[derive(Debug)]
pub struct Cursor {
    bound: Bound,
    /// The index's version for which `runs` is right.
    version: u64,
    runs: Vec<RunCursor>,
}

impl Cursor {
    /// A cursor at `bound`.
    pub fn new(bound: Bound) -> Self {
        Self {
            bound,
            version: 0,
            runs: Vec::new(),
        }
    }

    /// Moves to a bound that is no earlier than the last.
    pub fn seek(&mut self, bound: Bound) {
        self.bound = bound;
    }

    pub(super) fn set_runs(&mut self, runs: &[StoredFile]) {
        let mut old = std::mem::take(&mut self.runs);
        let cursor_for = |run: &StoredFile| match old.iter().position(|old| old.run == *run) {
            Some(place) => old.swap_remove(place),
            None => RunCursor::new(*run),
        };
        self.runs = runs.iter().map(cursor_for).collect();
    }

    /// The first extent in the runs, or in `newer` ones, the oldest first. All runs read at once.
    pub(super) fn peek(
        &mut self,
        pages: &mut Pages,
        log: &mut Log,
        newer: [Option<&Extent>; 2],
    ) -> Poll<Option<Extent>> {
        let key = |extent: &Extent| (extent.appended.stream, extent.appended.end);
        let (mut first, mut pending) = (None::<&Extent>, false);
        let in_runs = self.runs.iter_mut().filter_map(|run| {
            let Poll::Ready(found) = run.peek(self.bound, pages, log) else {
                pending = true;
                return None;
            };
            found
        });
        for extent in in_runs.chain(newer.into_iter().flatten()) {
            if first.is_none_or(|first| key(extent) <= key(first)) {
                first = Some(extent);
            }
        }
        if pending {
            return Poll::Pending;
        }
        Poll::Ready(first.copied())
    }
}

impl Index {
    /// The extent at the cursor, which may be of a later stream. While this is pending, ask again
    /// after the log's next completion.
    pub fn peek(&mut self, cursor: &mut Cursor, log: &mut Log) -> Poll<Option<Extent>> {
        if std::mem::replace(&mut cursor.version, self.version) != self.version {
            cursor.set_runs(&self.runs);
        }
        let frozen = self.flush.as_ref().map(|flush| &flush.table);
        let newer = [frozen, Some(&self.table)].map(|table| cursor.bound.first_in(table?));
        cursor.peek(&mut self.pages, log, newer)
    }

    /// The extent that has this offset, if it is in memory: a reader at a stream's end needs no run.
    pub fn peek_memory(&self, stream: StreamId, offset: Offset) -> Option<Extent> {
        let frozen = self.flush.as_ref().map(|flush| &flush.table);
        let tables = [Some(&self.table), frozen].into_iter().flatten();
        let mut found = tables.filter_map(|table| Bound::Offset(stream, offset).first_in(table));
        found
            .find(|Extent { appended, .. }| appended.stream == stream && appended.first() <= offset)
            .copied()
    }
}
