//! Turning streams' retention into trims.
//!
//! Where a size or a time falls is in the index, which applying cannot wait for. So the leader of the
//! first lane looks it up and proposes it, and every replica holds that against the retention and the
//! time that the log has by then.

use std::collections::BTreeMap;
use std::task::{Poll, ready};
use std::time::Duration;

use rota_storage::{Bound, Cursor};
use rota_wire::limits::BATCH_COMMANDS_MAX;
use rota_wire::protocol::{
    Appended, Batch, BatchBuilder, Command, Grounds, LaneId, Origin, StreamId, WriteId,
};
use rota_wire::{Offset, Retention};

use crate::shard::archive::{Haul, Seek};
use crate::shard::parts::Parts;

/// How many streams are looked at between two proposals.
const ROUND_STREAMS_MAX: usize = 1024;
const _: () = assert!(2 * ROUND_STREAMS_MAX <= BATCH_COMMANDS_MAX);

/// How many of them one step searches the index for.
const STEP_LOOKS_MAX: usize = 32;

/// A larger append is read, to find the very record, only once its stream is quiet.
const ALWAYS_READ_BYTES_MAX: u32 = 64 << 10;

/// What the last look at a stream found, which spares most later ones.
#[derive(Clone, Copy, Debug, Default)]
struct Seen {
    retention: Retention,
    /// The rest holds once the stream starts here.
    start: Offset,
    /// No retained record is older.
    oldest_ms: u64,
    total_bytes: u64,
    /// Whether all that can go at that total has been found.
    exact: bool,
}

#[derive(Debug)]
enum Search {
    Age(Seek),
    /// For the append in which the total reaches this many bytes, and then for its records.
    Size(u64, Cursor),
    Record(u64, Haul),
}

#[derive(Debug)]
struct Look {
    stream: StreamId,
    seen: Seen,
    quiet: bool,
    searches: Vec<Search>,
}

#[derive(Debug)]
pub(super) struct RetentionWatch {
    seen: BTreeMap<StreamId, Seen>,
    next: StreamId,
    look: Option<Look>,
    looked: usize,
    round_due: Duration,
    expiries: BatchBuilder,
    nonce: u64,
}

impl RetentionWatch {
    pub fn new(nonce: u64) -> Self {
        Self {
            seen: BTreeMap::new(),
            next: StreamId(0),
            look: None,
            looked: 0,
            round_due: Duration::ZERO,
            expiries: BatchBuilder::default(),
            nonce,
        }
    }

    pub fn proposal(&self) -> WriteId {
        WriteId::Nonce(self.nonce)
    }

    /// The expiries that a round has found, when it ends.
    pub fn step(&mut self, parts: &mut Parts<'_>, may_propose: bool) -> Option<Batch> {
        let now = parts.now.monotonic;
        if now < self.round_due || !may_propose || !parts.lanes.state(LaneId(0)).leads {
            return None;
        }
        let mut looks = 0;
        while self.looked < ROUND_STREAMS_MAX || self.look.is_some() {
            if let Some(look) = &mut self.look {
                looks += 1;
                if looks > STEP_LOOKS_MAX {
                    parts.unfinished = true;
                    return None;
                }
                look.poll(parts, &mut self.expiries)
                    .is_ready()
                    .then_some(())?;
                self.seen.insert(look.stream, look.seen);
                self.look = None;
            } else if !self.start_look(parts) {
                self.next = StreamId(0);
                self.seen.retain(|id, _| !parts.machine().is_removed(*id));
                break;
            }
        }
        (self.looked, self.round_due) = (0, now + 2 * parts.tuning.heartbeat);
        // Keys expire by the log's time, which only a slot moves on. An empty batch will do.
        let store = parts.machine().built_in();
        let overdue =
            store.is_some_and(|store| store.deadlines(0..parts.now.unix_ms).next().is_some());
        (overdue || self.expiries.commands() > 0).then(|| {
            self.nonce = self.nonce.wrapping_add(1);
            std::mem::take(&mut self.expiries).finish(Origin::Upkeep { nonce: self.nonce })
        })
    }

    /// Goes on to the next stream, and says whether there was one.
    fn start_look(&mut self, parts: &Parts<'_>) -> bool {
        let Some(stream) = parts.machine().stream_from(self.next, true) else {
            return false;
        };
        (self.next, self.looked) = (StreamId(stream.id.0 + 1), self.looked + 1);
        let holds = |seen: &Seen| seen.retention == stream.retention && seen.start <= stream.start;
        let earlier = self
            .seen
            .get(&stream.id)
            .copied()
            .filter(holds)
            .unwrap_or_default();
        let (quiet, mut searches) = (earlier.total_bytes == stream.total_bytes, Vec::new());
        let now_ms = parts.now.unix_ms.max(parts.applier.sessions.time_ms());
        if let Some(age) = stream.retention.age()
            && let Some(expired_ms) = now_ms.checked_sub(age.as_millis() as u64)
            && expired_ms >= earlier.oldest_ms
        {
            let seek = Seek::new(
                stream.id,
                stream.start..stream.end,
                expired_ms.saturating_add(1),
            );
            searches.push(Search::Age(seek));
        }
        if let Some(kept) = stream.retention.bytes()
            && let Some(excess) = stream.total_bytes.checked_sub(kept)
            && !(quiet && earlier.exact)
        {
            searches.push(Search::Size(
                excess,
                Cursor::new(Bound::TotalBytes(stream.id, excess)),
            ));
        }
        if stream.start < stream.end && !searches.is_empty() {
            let seen = Seen {
                retention: stream.retention,
                total_bytes: stream.total_bytes,
                exact: quiet && earlier.exact,
                ..earlier
            };
            self.look = Some(Look {
                stream: stream.id,
                seen,
                quiet,
                searches,
            });
        }
        true
    }
}

impl Look {
    fn poll(&mut self, parts: &mut Parts<'_>, expiries: &mut BatchBuilder) -> Poll<()> {
        while let Some(search) = self.searches.last_mut() {
            let expiry = match search {
                Search::Age(seek) => ready!(seek.poll(parts)).and_then(|sought| {
                    self.seen.oldest_ms = sought.time_ms.unwrap_or(self.seen.oldest_ms);
                    Some((sought.offset, Grounds::TimeMs(sought.previous_ms?)))
                }),
                Search::Size(excess, cursor) => {
                    let found = ready!(parts.archive.index.peek(cursor, &mut parts.journal.log));
                    let found = found.filter(|extent| extent.appended.stream == self.stream);
                    match found.filter(|extent| bytes_before(&extent.appended) <= *excess) {
                        Some(extent)
                            if extent.appended.count > 1
                                && (self.quiet
                                    || extent.appended.bytes <= ALWAYS_READ_BYTES_MAX) =>
                        {
                            let mut haul = Haul::new(parts, 0);
                            haul.take(extent);
                            *search = Search::Record(*excess, haul);
                            continue;
                        }
                        found => found.map(|extent| {
                            self.seen.exact = extent.appended.count == 1;
                            (
                                extent.appended.first(),
                                Grounds::Bytes(bytes_before(&extent.appended)),
                            )
                        }),
                    }
                }
                Search::Record(excess, haul) => ready!(haul.poll(parts))
                    .into_iter()
                    .flatten()
                    .next()
                    .map(|recalled| {
                        let total_at = |place: u32| {
                            let own = u64::from(recalled.bytes_before(place));
                            bytes_before(&recalled.appended)
                                + own
                                + u64::from(place) * Retention::RECORD_OVERHEAD_BYTES
                        };
                        let places = (1..recalled.appended.count)
                            .take_while(|&place| total_at(place) <= *excess);
                        let dropped = places.last().unwrap_or(0);
                        self.seen.exact = true;
                        (
                            Offset(recalled.appended.first().0 + u64::from(dropped)),
                            Grounds::Bytes(total_at(dropped)),
                        )
                    }),
            };
            self.searches.pop();
            if let Some((before, grounds)) = expiry
                && let Some(stream) = parts
                    .machine()
                    .stream(self.stream)
                    .filter(|stream| stream.start < before)
            {
                self.seen.start = self.seen.start.max(before);
                expiries.push(Command::Expire {
                    stream: stream.name,
                    id: stream.id,
                    before,
                    grounds,
                });
            }
        }
        Poll::Ready(())
    }
}

/// What the stream's records before these count for.
fn bytes_before(appended: &Appended) -> u64 {
    appended.total_bytes - appended.retention_bytes()
}
