//! A stream's index: from offsets and times to places in the log.

use rota_wire::Offset;

use super::{Position, RecordRun};

/// The most appends that one lookup returns.
const RUNS_MAX: usize = 1024;

/// The records of one append, however many.
#[derive(Clone, Copy, Debug)]
struct Extent {
    first: Offset,
    time_ms: u64,
    position: Position,
    command: u16,
    count: u32,
}

impl Extent {
    fn end(&self) -> Offset {
        Offset(self.first.0 + u64::from(self.count))
    }
}

/// Extents rise in both offset and time. Each states its own offsets, so neighbours need not touch.
#[derive(Debug, Default)]
pub(super) struct Stream {
    extents: Vec<Extent>,
    end: Offset,
}

impl Stream {
    /// The offset that the next record will get.
    pub fn end(&self) -> Offset {
        self.end
    }

    pub fn append(&mut self, position: Position, command: u16, time_ms: u64, count: u32) {
        let extent = Extent {
            first: self.end,
            time_ms,
            position,
            command,
            count,
        };
        self.end = extent.end();
        self.extents.push(extent);
    }

    /// Up to `limit` records with consecutive offsets, from the first at or after `from`, and that
    /// first one's offset.
    pub fn runs(&self, from: Offset, mut limit: u32) -> (Offset, Vec<RecordRun>) {
        let extents = &self.extents[self.extents.partition_point(|extent| extent.end() <= from)..];
        let first = extents
            .first()
            .map_or(from, |extent| extent.first.max(from));
        let (mut next, mut runs) = (first, Vec::new());
        for extent in extents.iter().take(RUNS_MAX) {
            if limit == 0 || extent.first > next {
                break;
            }
            let skipped = (next.0 - extent.first.0) as u32;
            let count = limit.min(extent.count - skipped);
            let Extent {
                position, command, ..
            } = *extent;
            runs.push(RecordRun {
                position,
                command,
                skipped,
                count,
            });
            (next, limit) = (extent.end(), limit - count);
        }
        (first, runs)
    }

    /// The first offset appended at or after `time_ms`, or the end.
    pub fn seek(&self, time_ms: u64) -> Offset {
        let place = self
            .extents
            .partition_point(|extent| extent.time_ms < time_ms);
        self.extents
            .get(place)
            .map_or(self.end, |extent| extent.first)
    }
}
