//! Where the records of one append are on this node.
//!
//! ```text
//! stream: u64 | end: u64 | count: u32 | bytes: u32 | kind: u8 | time: u64 | total bytes: u64
//! segment: u64 | two spans, each offset: u32 and length: u32 | lead: u32 | CRC-32C: u32
//! ```

use std::ops::Range;

use bytes::{Buf, BufMut};
use rota_wire::Offset;
use rota_wire::limits::FRAME_BYTES_MAX;
use rota_wire::protocol::{Appended, Blob, Parcel, RecordKind, Records, StreamId};

use crate::layout::joint_checksum;

/// Where a frame's blob starts in the log.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct BlobPlace {
    pub(crate) segment: u64,
    pub(crate) offset: u32,
}

/// Some bytes of a segment.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Span {
    pub offset: u32,
    pub bytes: u32,
}

/// An entry of the stream index.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Extent {
    /// Which records these are.
    pub appended: Appended,
    pub(crate) segment: u64,
    /// The first has the records, after `lead` other bytes. The second starts with their table.
    pub(crate) spans: [Span; 2],
    pub(crate) lead: u32,
    /// Of both spans, end to end.
    pub(crate) checksum: u32,
}

impl Extent {
    pub(crate) const BYTES: usize = 73;

    /// For `records` of the batch whose `blob` is at `place`.
    ///
    /// Records that are most of their batch are read with all of it, and so need no checksum of
    /// their own: a large append is applied without touching its bytes.
    pub fn in_batch(appended: Appended, place: BlobPlace, blob: &Blob, records: &Records) -> Self {
        let (bytes, data) = (blob.bytes(), records.byte_range());
        let table = records.table_range();
        if 2 * (data.len() + table.len()) >= bytes.len() && data.end <= table.start {
            let spans = [0..table.start, table.start..bytes.len()];
            return Self::new(appended, place, spans, data.start, blob.checksum());
        }
        let table = table.start..table.start + appended.table_bytes();
        let checksum = joint_checksum(&bytes[data.clone()], &bytes[table.clone()]);
        Self::new(appended, place, [data, table], 0, checksum)
    }

    /// For a parcel whose blob is at `place`.
    pub fn in_parcel(Parcel { appended, blob }: &Parcel, place: BlobPlace) -> Self {
        let table = appended.bytes as usize;
        let spans = [0..table, table..blob.bytes().len()];
        Self::new(*appended, place, spans, 0, blob.checksum())
    }

    fn new(
        appended: Appended,
        place: BlobPlace,
        spans: [Range<usize>; 2],
        lead: usize,
        checksum: u32,
    ) -> Self {
        Self {
            appended,
            segment: place.segment,
            spans: spans.map(|span| Span {
                offset: place.offset + span.start as u32,
                bytes: span.len() as u32,
            }),
            lead: lead as u32,
            checksum,
        }
    }

    /// The number of its segment.
    pub fn segment(&self) -> u64 {
        self.segment
    }

    /// The byte of that segment at which its records start.
    pub fn file_offset(&self) -> u64 {
        u64::from(self.spans[0].offset) + u64::from(self.lead)
    }

    /// What its records would take of a segment if they were moved.
    pub fn moved_bytes(&self) -> u64 {
        const PARCEL_OVERHEAD_BYTES: usize = size_of::<rkyv::Archived<Parcel>>() + 8;
        u64::from(self.appended.bytes)
            + (self.appended.table_bytes() + PARCEL_OVERHEAD_BYTES) as u64
    }

    pub(crate) fn encode(&self, out: &mut impl BufMut) {
        let appended = &self.appended;
        out.put_u64_le(appended.stream.0);
        out.put_u64_le(appended.end.0);
        out.put_u32_le(appended.count);
        out.put_u32_le(appended.bytes);
        out.put_u8(match appended.kind {
            RecordKind::Bytes => 0,
            RecordKind::Fields => 1,
        });
        out.put_u64_le(appended.time_ms);
        out.put_u64_le(appended.total_bytes);
        out.put_u64_le(self.segment);
        for span in self.spans {
            out.put_u32_le(span.offset);
            out.put_u32_le(span.bytes);
        }
        out.put_u32_le(self.lead);
        out.put_u32_le(self.checksum);
    }

    /// None unless [`Self::encode`] can have written these bytes.
    pub(crate) fn decode(bytes: &[u8; Self::BYTES]) -> Option<Self> {
        let mut fields = &bytes[..];
        let extent = Self {
            appended: Appended {
                stream: StreamId(fields.get_u64_le()),
                end: Offset(fields.get_u64_le()),
                count: fields.get_u32_le(),
                bytes: fields.get_u32_le(),
                kind: *[RecordKind::Bytes, RecordKind::Fields].get(usize::from(fields.get_u8()))?,
                time_ms: fields.get_u64_le(),
                total_bytes: fields.get_u64_le(),
            },
            segment: fields.get_u64_le(),
            spans: [(); 2].map(|()| Span {
                offset: fields.get_u32_le(),
                bytes: fields.get_u32_le(),
            }),
            lead: fields.get_u32_le(),
            checksum: fields.get_u32_le(),
        };
        let ([data, table], appended) = (extent.spans, extent.appended);
        let inside = |span: Span| {
            span.bytes as usize <= FRAME_BYTES_MAX && span.offset.checked_add(span.bytes).is_some()
        };
        let sound = appended.is_possible()
            && inside(data)
            && inside(table)
            && u64::from(extent.lead) + u64::from(appended.bytes) <= data.bytes.into()
            && appended.table_bytes() <= table.bytes as usize;
        sound.then_some(extent)
    }
}
