//! Packing a query's results.

use rota_wire::Offset;
use rota_wire::protocol::{Answer, Blob, Command, Found, Response};

use super::loader::Loaded;
use crate::state::{Position, RecordRun};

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

    /// Copies out the records of `runs`, as far as their slots are in `loaded`.
    pub fn push_records(
        &mut self,
        first: Offset,
        end: Offset,
        runs: &[RecordRun],
        loaded: &Loaded,
    ) {
        let mut found = Vec::with_capacity(runs.len());
        for same_batch in runs.chunk_by(|a, b| a.position == b.position) {
            let Position { slot, batch } = same_batch[0].position;
            let Some(value) = loaded.get(&slot) else {
                break;
            };
            // One pass over the commands serves all the batch's runs, however many others lie between.
            let mut commands = value.batches()[usize::from(batch)]
                .commands()
                .zip(0..=u16::MAX);
            for run in same_batch {
                let Some((Command::Append { records, .. }, _)) =
                    commands.find(|(_, place)| *place == run.command)
                else {
                    unreachable!("{run:?} is not an append");
                };
                found.push(records.skip(run.skipped as usize).take(run.count as usize));
            }
        }
        self.bytes
            .reserve_exact(found.iter().cloned().flatten().map(<[u8]>::len).sum());
        let before = self.ends.len();
        found
            .into_iter()
            .flatten()
            .for_each(|record| self.push_item(record));
        let count = (self.ends.len() - before) as u32;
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
