//! Packing a query's results.

use std::ops::Range;

use rota_storage::Recalled;
use rota_wire::Offset;
use rota_wire::protocol::{Answer, Blob, Found, Response};

/// An answer in the making.
#[derive(Debug, Default)]
pub(super) struct AnswerBuilder {
    found: Vec<Found>,
    ends: Vec<u32>,
    bytes: Vec<u8>,
}

impl AnswerBuilder {
    pub fn is_empty(&self) -> bool {
        self.found.is_empty()
    }

    /// What the answer counts for against a limit in bytes.
    pub fn weight(&self) -> usize {
        self.bytes.len() + size_of_val(&self.ends[..]) + size_of_val(&self.found[..])
    }

    pub fn push(&mut self, found: Found) {
        self.found.push(found);
    }

    pub fn push_value(&mut self, value: &[u8]) {
        self.push_item(value);
        self.found.push(Found::Value);
    }

    /// Copies out the records at `offsets`, as far as consecutive `appends` have them.
    pub fn push_records(&mut self, offsets: Range<Offset>, end: Offset, appends: &[Recalled]) {
        let places = |recalled: &Recalled| {
            let (first, count) = (recalled.appended.first().0, recalled.appended.count);
            let place = |offset: Offset| offset.0.saturating_sub(first).min(count.into()) as u32;
            place(offsets.start)..place(offsets.end)
        };
        self.bytes.reserve_exact(
            appends
                .iter()
                .map(|each| each.bytes(places(each)).len())
                .sum(),
        );
        let before = self.ends.len();
        for recalled in appends {
            let places = places(recalled);
            let base = (self.bytes.len() as u32).wrapping_sub(recalled.bytes_before(places.start));
            self.bytes.extend_from_slice(recalled.bytes(places.clone()));
            (self.ends)
                .extend(places.map(|place| base.wrapping_add(recalled.bytes_before(place + 1))));
        }
        let (first, count) = (offsets.start, (self.ends.len() - before) as u32);
        self.found.push(Found::Records { first, count, end });
    }

    pub fn finish(self, id: u64) -> Response {
        let Self { found, ends, bytes } = self;
        Response::Answer(Answer {
            id,
            found,
            ends,
            bytes: Blob::new(bytes),
        })
    }

    fn push_item(&mut self, item: &[u8]) {
        self.bytes.extend_from_slice(item);
        self.ends.push(self.bytes.len() as u32);
    }
}
