//! What the state knows of one stream: a few numbers, however many records it has.

use bytes::{Buf, BufMut};
use rota_wire::protocol::{Appended, Grounds, RecordKind, Records, StreamId};
use rota_wire::{Offset, Retention};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::StreamView;
use super::numbering::{EntryId, Run};

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Stream {
    pub id: StreamId,
    pub start: Offset,
    pub end: Offset,
    pub retention: Retention,
    total_bytes: u64,
    /// A hash of the checksums of all the batches that were appended to it.
    history: u64,
    /// How many records between its start and its end are deleted, and the latest id that ever was.
    pub deleted: u64,
    pub deleted_id: EntryId,
    /// The next record's id comes after this.
    pub last_id: EntryId,
    /// The latest run of ids.
    pub run: Run,
    /// The same as `end`, unless `XSETID` has said otherwise.
    pub entries_added: u64,
}

impl Stream {
    pub const ENCODED_BYTES: usize = 128;

    pub fn new(id: StreamId) -> Self {
        Self {
            id,
            ..Self::default()
        }
    }

    /// How many records it has.
    pub fn len(&self) -> u64 {
        self.end.0 - self.start.0 - self.deleted
    }

    pub fn view<'a>(&self, name: &'a [u8]) -> StreamView<'a> {
        StreamView {
            name,
            id: self.id,
            start: self.start,
            end: self.end,
            total_bytes: self.total_bytes,
            retention: self.retention,
        }
    }

    pub fn append(
        &mut self,
        records: &Records<'_>,
        kind: RecordKind,
        time_ms: u64,
        batch_checksum: u32,
    ) -> Appended {
        let count = records.len() as u32;
        let mut appended = Appended {
            stream: self.id,
            end: Offset(self.end.0 + u64::from(count)),
            count,
            bytes: records.byte_range().len() as u32,
            kind,
            time_ms,
            total_bytes: self.total_bytes,
        };
        appended.total_bytes += appended.retention_bytes();
        (self.end, self.total_bytes) = (appended.end, appended.total_bytes);
        self.last_id = self.run.id_at(Offset(self.end.0 - 1));
        self.entries_added = self.entries_added.wrapping_add(count.into());
        self.history = xxh3_64_with_seed(&batch_checksum.to_le_bytes(), self.history ^ time_ms);
        appended
    }

    /// Whether its retention drops records on these grounds, at the log's time. The node that looked
    /// them up supplies only facts that never change, so a late or repeated expiry does no harm.
    pub fn expires(&self, grounds: Grounds, time_ms: u64) -> bool {
        match grounds {
            Grounds::Bytes(dropped) => (self.retention.bytes())
                .is_some_and(|kept| self.total_bytes.saturating_sub(dropped) >= kept),
            Grounds::TimeMs(appended) => (self.retention.age())
                .is_some_and(|age| u128::from(time_ms.saturating_sub(appended)) >= age.as_millis()),
        }
    }

    pub fn encode(&self) -> [u8; Self::ENCODED_BYTES] {
        let age_ms = self.retention.age().map_or(0, |age| age.as_millis() as u64);
        let mut bytes = [0; Self::ENCODED_BYTES];
        let mut out = &mut bytes[..];
        for field in [
            self.id.0,
            self.start.0,
            self.end.0,
            self.total_bytes,
            self.history,
            self.retention.bytes().unwrap_or(0),
            age_ms,
            self.deleted,
            self.run.offset.0,
            self.entries_added,
        ] {
            out.put_u64_le(field);
        }
        for id in [self.deleted_id, self.last_id, self.run.id] {
            out.put_u128_le(id.0);
        }
        bytes
    }

    pub fn decode(bytes: &[u8]) -> Option<Self> {
        const COUNTER_MAX: u64 = 1 << 61;
        let mut fields = Some(bytes).filter(|bytes| bytes.len() == Self::ENCODED_BYTES)?;
        let [id, start, end, total_bytes, history, kept_bytes, age_ms] =
            std::array::from_fn(|_| fields.get_u64_le());
        let [deleted, run_offset, entries_added] = std::array::from_fn(|_| fields.get_u64_le());
        let [deleted_id, last_id, run_id] = std::array::from_fn(|_| EntryId(fields.get_u128_le()));
        let mut retention = Retention::default();
        if kept_bytes > 0 {
            retention = retention.with_bytes(kept_bytes);
        }
        if age_ms > 0 {
            retention = retention.with_age(std::time::Duration::from_millis(age_ms));
        }
        let sound = id < COUNTER_MAX
            && [start, end, total_bytes, COUNTER_MAX].is_sorted()
            && deleted <= end - start
            && run_offset <= end;
        sound.then_some(Self {
            deleted,
            deleted_id,
            last_id,
            run: Run {
                offset: Offset(run_offset),
                id: run_id,
            },
            entries_added,
            id: StreamId(id),
            start: Offset(start),
            end: Offset(end),
            retention,
            total_bytes,
            history,
        })
    }
}
