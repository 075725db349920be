//! The records that one read returns.

use std::fmt;
use std::ops::Range;
use std::sync::Arc;

use crate::Offset;
use crate::protocol::Answer;

/// Consecutive records of a stream, read in place from the node's answer. Cloning copies none.
#[derive(Clone)]
pub struct Page {
    pub(super) first: Offset,
    /// `None` if there is no such stream.
    pub(super) end: Option<Offset>,
    pub(super) answer: Arc<Answer>,
    /// Which of the answer's items are this page's.
    pub(super) items: Range<usize>,
}

impl Page {
    /// The first record's offset; in an empty page, where the next will be. That is the offset that was
    /// asked for, unless a Redis client has deleted the record there.
    pub fn first_offset(&self) -> Offset {
        self.first
    }

    /// Where to read from next.
    pub fn next_offset(&self) -> Offset {
        Offset(self.first.0 + self.len() as u64)
    }

    /// The offset that the stream's next record would have got when the page was read.
    pub fn stream_end(&self) -> Offset {
        self.end.unwrap_or_default()
    }

    /// Whether the stream exists. One that does not reads as empty.
    pub fn exists(&self) -> bool {
        self.end.is_some()
    }

    pub(super) fn end_before(&mut self, end: Offset) {
        let count = end.0.saturating_sub(self.first.0).min(self.len() as u64);
        self.items.end = self.items.start + count as usize;
    }

    /// How many records there are.
    pub fn len(&self) -> usize {
        self.items.len()
    }

    /// Whether there are none.
    pub fn is_empty(&self) -> bool {
        self.items.is_empty()
    }

    /// The records, with their offsets.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = (Offset, &[u8])> + DoubleEndedIterator {
        let bytes = self.answer.bytes.bytes();
        self.items.clone().enumerate().map(move |(place, item)| {
            let offset = Offset(self.first.0 + place as u64);
            (offset, &bytes[item_range(&self.answer, item)])
        })
    }
}

impl fmt::Debug for Page {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Page")
            .field("first", &self.first)
            .field("len", &self.len())
            .field("stream_end", &self.end)
            .finish()
    }
}

/// Where an item is in a decoded answer's bytes.
pub(super) fn item_range(answer: &Answer, item: usize) -> Range<usize> {
    let start = item.checked_sub(1).map_or(0, |before| answer.ends[before]);
    start as usize..answer.ends[item] as usize
}
