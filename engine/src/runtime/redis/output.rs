//! Sending replies, with the values and the records that they only refer to.
//!
//! Records are fetched a chunk at a time and no faster than the client reads, so a reply may be far larger
//! than memory.

use std::ops::Range;
use std::time::{Duration, Instant};

use rota_storage::Recalled;
use rota_wire::Offset;

use super::line::{Ended, Held};
use super::{Client, PATIENCE};
use crate::redis::{Entries, Insert, Replies, push_entry};
use crate::shard::{Done, Job};
use crate::state::{Run, Span};

/// Output is sent once there is this much.
const OUTPUT_BYTES: usize = 48 << 10;

/// How long to wait for a repair before asking again.
const REPAIR_PAUSE: Duration = Duration::from_millis(25);

/// How many records are first asked for when going backwards.
const BACKWARD_RECORDS: u64 = 256;

/// Spans with a shorter gap between them are fetched together, deleted records and all.
const GAP_RECORDS_MAX: u64 = 64;

impl Client<'_> {
    pub(super) async fn send(&mut self, replies: Replies) -> Result<(), Ended> {
        self.line.hold(Held::Replies, replies.weight())?;
        let ((bytes, inserts), mut sent) = (replies.into_parts(), 0);
        for (at, insert) in inserts {
            self.put(&bytes[std::mem::replace(&mut sent, at)..at])
                .await?;
            match insert {
                Insert::Value(value) => self.put(&value).await?,
                Insert::Entries(entries) => self.put_entries(&entries).await?,
            }
        }
        self.put(&bytes[sent..]).await?;
        self.line.hold(Held::Replies, 0)
    }

    async fn put(&mut self, bytes: &[u8]) -> Result<(), Ended> {
        if self.line.output.len() + bytes.len() > OUTPUT_BYTES {
            self.line.flush().await?;
            self.line.give_way().await?;
        }
        if bytes.len() > OUTPUT_BYTES {
            return self.line.write(bytes).await;
        }
        self.line.output.extend_from_slice(bytes);
        Ok(())
    }

    async fn put_entries(&mut self, entries: &Entries) -> Result<(), Ended> {
        let (mut chunk, mut window) = (Vec::new(), BACKWARD_RECORDS);
        let near = |one: &Span, next: &Span| match entries.reversed {
            true => (next.end.0..next.end.0 + GAP_RECORDS_MAX).contains(&one.first.offset.0),
            false => (one.end.0..one.end.0 + GAP_RECORDS_MAX).contains(&next.first.offset.0),
        };
        for spans in entries.spans.chunk_by(near) {
            let (first, last) = (spans[0], spans[spans.len() - 1]);
            let offsets = first.first.offset.min(last.first.offset)..first.end.max(last.end);
            for span in spans {
                let mut records = span.records();
                while let Some(Run { offset, id }) = if entries.reversed {
                    records.next_back()
                } else {
                    records.next()
                } {
                    let (recalled, place) = loop {
                        if let Some(found) = find(&chunk, offset) {
                            break found;
                        }
                        chunk = match entries.reversed {
                            true => {
                                self.fetch_back(entries, offsets.start, offset, &mut window)
                                    .await?
                            }
                            false => self.fetch(entries, offset..offsets.end).await?,
                        };
                        // As much again may be in the output.
                        let bytes = chunk
                            .iter()
                            .map(|recalled| recalled.appended.retention_bytes() as usize);
                        self.line.hold(Held::Records, 2 * bytes.sum::<usize>())?;
                    };
                    push_entry(
                        &mut self.line.output,
                        id,
                        recalled.appended.kind,
                        recalled.bytes(place..place + 1),
                    );
                    if self.line.output.len() > OUTPUT_BYTES {
                        self.line.flush().await?;
                    }
                }
            }
        }
        self.line.hold(Held::Records, 0)
    }

    /// A shard reads only forwards, so this looks for a `window` of records up to `last` that fits in a chunk.
    async fn fetch_back(
        &self,
        entries: &Entries,
        first: Offset,
        last: Offset,
        window: &mut u64,
    ) -> Result<Vec<Recalled>, Ended> {
        let to = Offset(last.0 + 1);
        let chunk = self
            .fetch(entries, first.max(Offset(to.0.saturating_sub(*window)))..to)
            .await?;
        *window = match chunk
            .last()
            .is_some_and(|recalled| recalled.appended.end >= to)
        {
            true => *window + *window / 4 + 1,
            false => window.div_ceil(2),
        }
        .min(1 << 20);
        Ok(chunk)
    }

    /// At least the first of the records.
    async fn fetch(
        &self,
        entries: &Entries,
        offsets: Range<Offset>,
    ) -> Result<Vec<Recalled>, Ended> {
        let deadline = Instant::now() + PATIENCE;
        while Instant::now() < deadline {
            let job = (entries.shard, Job::Fetch(entries.stream, offsets.clone()));
            if let Some(Done::Records(chunk)) = self
                .exchange
                .call_any([job].into_iter(), deadline, |_| Ok(()))
                .await?
                && find(&chunk, offsets.start).is_some()
            {
                return Ok(chunk);
            }
            self.exchange
                .call_any([].into_iter(), Instant::now() + REPAIR_PAUSE, |_| Ok(()))
                .await?;
        }
        Err(Ended::Unreadable)
    }
}

/// The append that has a record, and the record's place in it.
fn find(chunk: &[Recalled], offset: Offset) -> Option<(&Recalled, u32)> {
    let recalled = chunk.get(chunk.partition_point(|recalled| recalled.appended.end <= offset))?;
    Some((
        recalled,
        offset.0.checked_sub(recalled.appended.first().0)? as u32,
    ))
}
