//! The batches that were applied last, so that a reader at a stream's end never waits for the disk.

use std::collections::{BTreeMap, VecDeque};

use bytes::Bytes;

use super::extent::{BlobPlace, Span};

/// What keeping track of a blob costs.
const BLOB_OVERHEAD_BYTES: usize = 128;

/// Blobs by their places in the log. The oldest make room.
#[derive(Debug)]
pub struct Recent {
    blobs: BTreeMap<BlobPlace, Bytes>,
    order: VecDeque<BlobPlace>,
    bytes: usize,
    bytes_max: usize,
}

impl Recent {
    /// An empty cache.
    pub fn new(bytes_max: usize) -> Self {
        Self {
            blobs: BTreeMap::new(),
            order: VecDeque::new(),
            bytes: 0,
            bytes_max,
        }
    }

    /// Keeps a blob, without copying it.
    pub fn insert(&mut self, place: BlobPlace, blob: &Bytes) {
        if self.blobs.insert(place, blob.clone()).is_none() {
            self.order.push_back(place);
            self.bytes += blob.len() + BLOB_OVERHEAD_BYTES;
        }
        while self.bytes > self.bytes_max
            && let Some(oldest) = self.order.pop_front()
            && let Some(blob) = self.blobs.remove(&oldest)
        {
            self.bytes -= blob.len() + BLOB_OVERHEAD_BYTES;
        }
    }

    pub(super) fn get(&self, segment: u64, Span { offset, bytes }: Span) -> Option<Bytes> {
        let (place, blob) = self
            .blobs
            .range(..=BlobPlace { segment, offset })
            .next_back()
            .filter(|(place, _)| place.segment == segment)?;
        let start = (offset - place.offset) as usize;
        let end = start + bytes as usize;
        (end <= blob.len()).then(|| blob.slice(start..end))
    }
}
