//! Fetches frames by their locations.

use std::collections::VecDeque;

use rota_wire::protocol::Frame;

use crate::disk::{Action, Buffer, Purpose};
use crate::layout::{BLOCK_BYTES, Position};
use crate::{IoRequest, Location, LogConfig, StorageError};

/// These leave the ring room for writes, however many reads are asked for.
const READS_IN_FLIGHT_MAX: usize = 8;
const READ_BYTES_IN_FLIGHT_MAX: usize = 8 << 20;

#[derive(Default)]
pub(super) struct Reads {
    not_durable: Vec<Location>,
    queued: VecDeque<Location>,
    in_flight: Vec<Location>,
    answers: VecDeque<(Location, Result<Frame, StorageError>)>,
}

impl Reads {
    pub(super) fn push(&mut self, location: Location, durable_end: Position) {
        if location.position() < durable_end {
            self.queued.push_back(location);
        } else {
            self.not_durable.push(location);
        }
    }

    pub(super) fn refuse(&mut self, config: &LogConfig, location: Location) {
        let at = location.position();
        let error = StorageError::NotHeld {
            path: config.path(at.file()),
            offset: at.offset,
        };
        self.answers.push_back((location, Err(error)));
    }

    pub(super) fn wake(&mut self, durable_end: Position) {
        let durable = |location: &mut Location| location.position() < durable_end;
        self.queued.extend(self.not_durable.extract_if(.., durable));
    }

    /// Whether a read still needs this durable segment.
    pub(super) fn uses(&self, segment: u64) -> bool {
        let mut unanswered = self.in_flight.iter().chain(&self.queued);
        unanswered.any(|location| location.position().segment == segment)
    }

    pub(super) fn poll(&mut self) -> Option<IoRequest> {
        let bytes: usize = self.in_flight.iter().map(|location| location.bytes()).sum();
        if self.in_flight.len() >= READS_IN_FLIGHT_MAX || bytes >= READ_BYTES_IN_FLIGHT_MAX {
            return None;
        }
        let location = self.queued.pop_front()?;
        self.in_flight.push(location);
        let (at, lead) = (location.position(), lead_bytes(location));
        let buffer = Buffer::new((lead + location.bytes()).next_multiple_of(BLOCK_BYTES));
        let action = Action::Read(at.file(), at.offset - lead as u64);
        Some(IoRequest::with_buffer(
            Purpose::Read(location),
            action,
            buffer,
        ))
    }

    pub(super) fn finish(
        &mut self,
        config: &LogConfig,
        location: Location,
        result: Result<IoRequest, StorageError>,
    ) {
        let place = self.in_flight.iter().position(|read| *read == location);
        self.in_flight
            .swap_remove(place.expect("the completion is of this log's read"));
        let frame = result.and_then(|read| {
            verify(location, read).map_err(|problem| StorageError::Damaged {
                path: config.path(location.position().file()),
                offset: location.file_offset(),
                problem,
            })
        });
        self.answers.push_back((location, frame));
    }

    pub(super) fn pop_answer(&mut self) -> Option<(Location, Result<Frame, StorageError>)> {
        self.answers.pop_front()
    }
}

/// How much of its first block comes before the frame.
fn lead_bytes(location: Location) -> usize {
    location.file_offset() as usize % BLOCK_BYTES
}

fn verify(location: Location, read: IoRequest) -> Result<Frame, String> {
    let start = lead_bytes(location);
    let end = start + location.bytes();
    if read.done < end {
        return Err("the file ends within a frame".into());
    }
    Frame::decode(read.buffer.into_bytes(start..end)).map_err(|error| error.to_string())
}
