//! Reading everything back, slowly, so that damage is found while a peer still has a good copy.

use std::task::{Poll, ready};
use std::time::Duration;

use rota_storage::{FrameRead, PagesRead, StoredFile};
use rota_wire::Offset;

use super::History;
use crate::shard::archive::{Filled, Haul, Walk};
use crate::shard::parts::Parts;
use crate::shard::record::Bookmark;

/// How many streams one bite looks at.
const BITE_STREAMS_MAX: usize = 256;

const PAGE_BYTES: usize = 4096;

#[derive(Debug)]
struct Place {
    walk: Walk,
    /// Where the stream ended when the walk came to it. A busy stream would otherwise keep the scrub for ever.
    end: Option<Offset>,
}

#[derive(Debug)]
enum Stage {
    Resting,
    /// The retained records, and with them the index that leads there.
    Records(Place, Option<Haul>),
    /// The latest snapshot, from this page on.
    Snapshot(StoredFile, u32, Option<PagesRead>),
    /// Its record in the log.
    Record(FrameRead),
}

#[derive(Debug)]
pub(super) struct Scrub {
    stage: Stage,
    next_bite: Duration,
}

impl Scrub {
    /// A restart goes on from the last checkpoint's bookmark, so a large store is still read to its end.
    pub fn new(now: Duration, Bookmark { stream, offset }: Bookmark) -> Self {
        Self {
            stage: Stage::Records(
                Place {
                    walk: Walk::new(stream, offset),
                    end: None,
                },
                None,
            ),
            next_bite: now,
        }
    }

    pub fn bookmark(&self) -> Bookmark {
        match &self.stage {
            &Stage::Records(
                Place {
                    walk: Walk { stream, offset, .. },
                    ..
                },
                _,
            ) => Bookmark { stream, offset },
            _ => Bookmark::default(),
        }
    }

    /// Takes one bite every few heartbeats.
    pub fn step(&mut self, parts: &mut Parts<'_>, history: &mut History) {
        let (now, pause) = (parts.now.monotonic, 2 * parts.tuning.heartbeat);
        let rate = parts.tuning.scrub_bytes_per_second as f64;
        if now < self.next_bite {
            return;
        }
        if let Poll::Ready(bytes) = self.bite(parts, history, (rate * pause.as_secs_f64()) as usize)
        {
            // A shard at rest steps seldom, and makes up for it.
            let due = self
                .next_bite
                .max(now.saturating_sub(parts.tuning.resting_heartbeat));
            self.next_bite = due.saturating_add(match self.stage {
                Stage::Resting => parts.tuning.scrub_rest,
                _ => pause.max(Duration::try_from_secs_f64(bytes as f64 / rate).unwrap_or(pause)),
            });
        }
    }

    /// Says how much it has read, which one large append can make more than `bytes`.
    fn bite(&mut self, parts: &mut Parts<'_>, history: &mut History, bytes: usize) -> Poll<usize> {
        match &mut self.stage {
            Stage::Resting => *self = Self::new(self.next_bite, Bookmark::default()),
            Stage::Records(place, pending) => {
                let haul = pending.get_or_insert_with(|| Haul::from_disk(parts, bytes));
                if !haul.is_reading() {
                    ready!(fill(parts, place, haul));
                }
                let results = ready!(haul.poll(parts));
                *pending = None;
                if parts
                    .machine()
                    .stream_from(place.walk.stream, false)
                    .is_none()
                {
                    let snapshot = history.latest().file;
                    self.stage =
                        snapshot.map_or(Stage::Resting, |file| Stage::Snapshot(file, 0, None));
                }
                return Poll::Ready(
                    results
                        .iter()
                        .flatten()
                        .map(|read| read.appended.bytes as usize)
                        .sum(),
                );
            }
            Stage::Snapshot(file, page, pending) => {
                let log = &mut parts.journal.log;
                // A later snapshot is too young to need it.
                if history.latest().file != Some(*file) {
                    self.stage = Stage::Resting;
                    return Poll::Ready(0);
                }
                let end = file.pages.min(*page + 1 + (bytes / PAGE_BYTES) as u32);
                let reading = pending.get_or_insert_with(|| log.read_pages(file.id, *page..end));
                let pages = ready!(reading.poll(log));
                (*page, *pending) = (end, None);
                if let Some(damage) = pages.into_iter().find_map(Result::err) {
                    history.snapshot_failed(parts, file.id, &damage);
                } else if end == file.pages {
                    let record = history.latest().record.map(|record| log.read(record));
                    self.stage = record.map_or(Stage::Resting, Stage::Record);
                }
            }
            Stage::Record(reading) => {
                if let Err(damage) = ready!(reading.poll(&parts.journal.log)) {
                    parts.archive.note_damage(&damage);
                    history.ask_for_checkpoint();
                }
                // Writing both copies of the manifest anew mends either.
                parts.journal.save_promises();
                self.stage = Stage::Resting;
            }
        }
        Poll::Ready(0)
    }
}

fn fill(parts: &mut Parts<'_>, Place { walk, end }: &mut Place, haul: &mut Haul) -> Poll<()> {
    for _ in 0..BITE_STREAMS_MAX {
        let Some(stream) = parts.machine().stream_from(walk.stream, false) else {
            break;
        };
        let (id, to) = (stream.id, *end.get_or_insert(stream.end));
        walk.skip_to(id, parts.start_of(id));
        match ready!(haul.fill(parts, walk, to, true)) {
            Filled::Done => {
                walk.leave_stream();
                *end = None;
            }
            Filled::NoRoom => break,
            Filled::Gap(to) => walk.offset = to,
        }
    }
    Poll::Ready(())
}
