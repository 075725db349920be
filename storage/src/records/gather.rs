//! Reads the records of many extents, with one request for all that lie close together.

use std::task::{Poll, ready};

use bytes::Bytes;

use super::extent::{Extent, Span};
use super::{Recalled, Recent};
use crate::layout::{BLOCK, FileName, joint_checksum};
use crate::log::Reading;
use crate::{Damage, Log};

/// Chooses extents for one [`Gather`], up to what it would cost.
#[derive(Debug)]
pub struct GatherLimit {
    left_bytes: u64,
    extents: Vec<Extent>,
}

impl GatherLimit {
    const EXTENTS_MAX: usize = 4096;

    /// Takes one extent, and more until about `bytes` would be read.
    pub fn new(bytes: usize) -> Self {
        Self {
            left_bytes: bytes as u64,
            extents: Vec::new(),
        }
    }

    /// Takes the extent if there is room. One that is not beside the last costs a block more.
    pub fn take(&mut self, extent: Extent) -> bool {
        let [data, table] = extent.spans;
        let distance = self.extents.last().and_then(|last| {
            let distance = data
                .offset
                .checked_sub(last.spans[0].offset + last.spans[0].bytes);
            distance.filter(|_| last.segment == extent.segment)
        });
        let apart = distance.map_or(BLOCK, |distance| BLOCK.min(distance.into()));
        let cost = u64::from(data.bytes) + u64::from(table.bytes) + apart;
        let fits = cost <= self.left_bytes && self.extents.len() < Self::EXTENTS_MAX;
        if !fits && !self.extents.is_empty() {
            return false;
        }
        self.left_bytes = self.left_bytes.saturating_sub(cost);
        self.extents.push(extent);
        true
    }

    /// Whether it has taken none.
    pub fn is_empty(&self) -> bool {
        self.extents.is_empty()
    }

    /// Starts reading what `recent` does not have. Do so before the log is next given a completion:
    /// until then, nothing that the index has just named can have been moved and recycled.
    pub fn start(self, log: &mut Log, recent: Option<&Recent>) -> Gather {
        let in_memory = |extent: &Extent| {
            let [data, table] = extent.spans.map(|span| recent?.get(extent.segment, span));
            Recalled::new(extent, [data?, table?])
        };
        let extents: Vec<_> = (self.extents.into_iter())
            .map(|extent| (extent, in_memory(&extent)))
            .collect();
        let mut spans: Vec<_> = (extents.iter().filter(|(_, found)| found.is_none()))
            .flat_map(|(extent, _)| extent.spans.map(|span| (extent.segment, span)))
            .filter(|(_, span)| span.bytes > 0)
            .map(|(segment, span)| (segment, span.offset, span.offset + span.bytes))
            .collect();
        spans.sort_unstable();
        spans.dedup_by(|(segment, start, end), (run_segment, _, run_end)| {
            let joins = segment == run_segment && u64::from(*start) <= u64::from(*run_end) + BLOCK;
            if joins {
                *run_end = *end.max(run_end);
            }
            joins
        });
        let part = |(segment, start, end): (u64, u32, u32)| Part {
            segment,
            start,
            reading: log.read_segment(segment, start.into(), (end - start) as usize),
        };
        Gather {
            extents,
            parts: spans.into_iter().map(part).collect(),
            arrived: Vec::new(),
        }
    }
}

#[derive(Debug)]
struct Part {
    segment: u64,
    start: u32,
    reading: Reading,
}

/// Records on their way from the log. Dropping it gives up.
#[derive(Debug)]
pub struct Gather {
    extents: Vec<(Extent, Option<Recalled>)>,
    /// In order of place.
    parts: Vec<Part>,
    /// The answers to the first of them.
    arrived: Vec<Result<Bytes, Damage>>,
}

impl Gather {
    /// Each extent's records, once, in order and with their checksums verified.
    #[allow(clippy::result_large_err, reason = "the records take about as much")]
    pub fn poll(&mut self, log: &Log) -> Poll<Vec<Result<Recalled, (Extent, Damage)>>> {
        while let Some(part) = self.parts.get(self.arrived.len()) {
            self.arrived.push(ready!(part.reading.poll()));
        }
        let extents = std::mem::take(&mut self.extents).into_iter();
        let recall = |(extent, found): (Extent, Option<Recalled>)| match found {
            Some(recalled) => Ok(recalled),
            None => (self.verify(log, &extent)).map_err(|damage| (extent, damage)),
        };
        Poll::Ready(extents.map(recall).collect())
    }

    fn verify(&self, log: &Log, extent: &Extent) -> Result<Recalled, Damage> {
        let file = FileName::Segment(extent.segment);
        let damage = |problem| log.config().damage(file, extent.file_offset(), problem);
        let bytes_of = |span: Span| {
            if span.bytes == 0 {
                return Ok(Bytes::new());
            }
            let at_or_before =
                |part: &Part| (part.segment, part.start) <= (extent.segment, span.offset);
            let place = self.parts.partition_point(at_or_before) - 1;
            let bytes = self.arrived[place].as_ref().map_err(Damage::clone)?;
            let start = (span.offset - self.parts[place].start) as usize;
            let end = start + span.bytes as usize;
            match end <= bytes.len() {
                true => Ok(bytes.slice(start..end)),
                false => Err(damage("the file ends within a record")),
            }
        };
        let [data, table] = extent.spans.map(bytes_of);
        let (data, table) = (data?, table?);
        if joint_checksum(&data, &table) != extent.checksum {
            return Err(damage("bad checksum in a stream's records"));
        }
        Recalled::new(extent, [data, table])
            .ok_or_else(|| damage("the index does not fit the records there"))
    }
}
