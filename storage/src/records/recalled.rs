//! An append's records, once they have been read.

use std::ops::Range;

use bytes::{BufMut, Bytes};
use rota_wire::protocol::{Appended, Blob, Parcel};

use super::Extent;

/// The records of one append, in memory.
#[derive(Clone, Debug)]
pub struct Recalled {
    /// Which they are.
    pub appended: Appended,
    data: Bytes,
    /// Where each ends, counted from `base` bytes before the data.
    table: Bytes,
    base: u32,
}

impl Recalled {
    /// None if the table does not fit the records.
    pub(super) fn new(extent: &Extent, [data, table]: [Bytes; 2]) -> Option<Self> {
        let (appended, lead) = (extent.appended, extent.lead as usize);
        let table = table.slice(..appended.table_bytes());
        let last = table.last_chunk().copied().map(u32::from_le_bytes);
        let recalled = Self {
            appended,
            data: data.slice(lead..lead + appended.bytes as usize),
            base: last.map_or(Some(0), |last| last.checked_sub(appended.bytes))?,
            table,
        };
        let sorted = std::iter::once(recalled.base)
            .chain(recalled.ends())
            .is_sorted();
        sorted.then_some(recalled)
    }

    fn ends(&self) -> impl Iterator<Item = u32> {
        let ends = self.table.as_chunks().0.iter();
        ends.copied().map(u32::from_le_bytes)
    }

    /// How many bytes the records before the one at `place` come to.
    pub fn bytes_before(&self, place: u32) -> u32 {
        match place.checked_sub(1) {
            None => 0,
            Some(_) if place == self.appended.count => self.appended.bytes,
            Some(previous) => {
                u32::from_le_bytes(self.table.as_chunks().0[previous as usize]) - self.base
            }
        }
    }

    /// The records at `places`, end to end.
    pub fn bytes(&self, places: Range<u32>) -> &[u8] {
        &self.data[self.bytes_before(places.start) as usize..self.bytes_before(places.end) as usize]
    }

    /// A copy, to be written or sent.
    pub fn to_parcel(&self) -> Parcel {
        let mut bytes = Vec::with_capacity(self.data.len() + self.table.len());
        bytes.put_slice(&self.data);
        self.ends()
            .for_each(|end| bytes.put_u32_le(end - self.base));
        Parcel {
            appended: self.appended,
            blob: Blob::new(bytes),
        }
    }
}
