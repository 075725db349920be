//! Finding which of a snapshot's records this node lacks.
//!
//! It looks in the index, so whatever an earlier try has fetched, in this life or another, stays fetched.

use std::task::Poll;

use rota_wire::Offset;
use rota_wire::protocol::{StreamId, Stretch};

use crate::shard::archive::{Next, Walk};
use crate::shard::parts::Parts;
use crate::state::StateMachine;

const STEP_EXTENTS_MAX: usize = 2048;

#[derive(Debug)]
pub(super) struct Inventory(Walk);

impl Inventory {
    pub fn new() -> Self {
        Self(Walk::new(StreamId(0), Offset(0)))
    }

    /// Wants some more of what `snapshot` retains, and says whether all of that is here.
    pub fn step(&mut self, parts: &mut Parts<'_>, snapshot: &dyn StateMachine) -> bool {
        let walk = &mut self.0;
        for _ in 0..STEP_EXTENTS_MAX {
            let Some(stream) = snapshot.stream_from(walk.stream, false) else {
                return !parts.archive.wants.has_transfers();
            };
            let applied = parts.machine().stream(stream.id).map(|own| own.end);
            (parts.archive).learn_start(parts.applier.machine(), stream.id, stream.start);
            walk.skip_to(
                stream.id,
                parts.start_of(stream.id).max(applied.unwrap_or_default()),
            );
            if walk.offset >= stream.end {
                walk.leave_stream();
                continue;
            }
            if !parts.archive.wants.has_room() {
                return false;
            }
            let lacking_to = match walk.peek(parts) {
                Poll::Pending => return false,
                Poll::Ready(Next::Gap(gap)) => gap.to,
                Poll::Ready(Next::Extent(extent)) => {
                    if parts.journal.log.missing(extent.segment()).is_none() {
                        walk.offset = extent.appended.end;
                        continue;
                    }
                    extent.appended.end
                }
            };
            // Several stretches of about a chunk each can be on their way at once.
            let record_bytes = stream.total_bytes / stream.end.0 + 3;
            let records = (parts.tuning.chunk_bytes as u64).div_ceil(record_bytes);
            let (from, to) = (
                walk.offset,
                Offset(walk.offset.0 + records)
                    .min(lacking_to)
                    .min(stream.end),
            );
            let bytes = (to.0 - from.0).saturating_mul(record_bytes) as usize;
            (parts.archive.wants).add_transfer(
                Stretch {
                    stream: stream.id,
                    from,
                    to,
                },
                bytes,
            );
            walk.offset = to;
        }
        parts.unfinished = true;
        false
    }
}
