//! Giving a client a snapshot and its records, for a backup.
//!
//! From the client's first question to the end of its connection, the node drops no record. So the backup is the
//! state after one slot, whatever is trimmed while it is read.

use std::task::{Poll, ready};
use std::time::Duration;

use rota_storage::{FileId, StoredFile};
use rota_wire::protocol::{ExportAsk, Exported, Response};

use super::offers::Offer;
use super::supply::Delivery;
use crate::shard::ClientId;
use crate::shard::barrier::{Barrier, Barriers};
use crate::shard::parts::Parts;
use crate::shard::upkeep::Upkeep;

/// How long a silent client may keep the node from freeing space.
const SILENCE_MAX: Duration = Duration::from_secs(60);

#[derive(Debug)]
enum Stage {
    Barrier(Option<Barrier>),
    /// Waiting for a checkpoint to begin, other than this one, which is too old.
    Stale(Option<FileId>),
    Writing(FileId),
    Ready(StoredFile),
}

#[derive(Debug)]
enum Work {
    Asked(ExportAsk),
    Part(Offer),
    Records(Delivery),
}

#[derive(Debug)]
struct Export {
    client: ClientId,
    stage: Stage,
    work: Option<Work>,
    heard: Duration,
}

/// The one backup that a replica gives at a time.
#[derive(Debug, Default)]
pub(in crate::shard) struct Exports(Option<Export>);

impl Exports {
    /// An error is for the client.
    pub fn ask(
        &mut self,
        now: Duration,
        client: ClientId,
        ask: ExportAsk,
        barrier: impl FnOnce() -> Barrier,
    ) -> Result<(), &'static str> {
        let export = match (&mut self.0, &ask) {
            (Some(export), _) if export.client == client && export.work.is_none() => export,
            (Some(_), ExportAsk::Begin { .. }) => {
                return Err("another backup is being taken from this node");
            }
            (none @ None, ExportAsk::Begin { stale }) => {
                let stage = Stage::Barrier((!stale).then(barrier));
                none.insert(Export {
                    client,
                    stage,
                    work: None,
                    heard: now,
                })
            }
            _ => return Err("the backup was interrupted; take it again"),
        };
        (export.work, export.heard) = (Some(Work::Asked(ask)), now);
        Ok(())
    }

    pub fn client_closed(&mut self, client: ClientId) {
        self.0.take_if(|export| export.client == client);
    }

    /// The snapshot, which must stay.
    pub fn file(&self) -> Option<FileId> {
        match self.0.as_ref()?.stage {
            Stage::Writing(id) | Stage::Ready(StoredFile { id, .. }) => Some(id),
            _ => None,
        }
    }

    /// It must come before the upkeep's step, so that no checkpoint begins and ends unseen.
    pub fn step(&mut self, parts: &mut Parts<'_>, barriers: &Barriers, upkeep: &mut Upkeep) {
        self.0
            .take_if(|export| parts.now.monotonic > export.heard + SILENCE_MAX);
        if let Some(export) = &mut self.0 {
            let answer = match parts.full {
                true => Poll::Ready(Exported::Refused("this node's disk is full".into())),
                false => export.poll(parts, barriers, upkeep),
            };
            if let Poll::Ready(answer) = answer {
                let (client, refused) = (export.client, matches!(answer, Exported::Refused(_)));
                if export.work.take().is_some() {
                    parts.links.respond(client, Response::Exported(answer));
                }
                self.0.take_if(|_| refused);
            }
        }
        parts.archive.exporting = self.0.is_some();
    }
}

impl Export {
    fn poll(
        &mut self,
        parts: &mut Parts<'_>,
        barriers: &Barriers,
        upkeep: &mut Upkeep,
    ) -> Poll<Exported> {
        let Some(file) = self.prepare(parts, barriers, upkeep) else {
            return Poll::Ready(Exported::Wait {
                for_majority: matches!(self.stage, Stage::Barrier(_)),
            });
        };
        let refused = |reason: &str| Exported::Refused(reason.into());
        loop {
            let started = match &mut self.work {
                None => return Poll::Pending,
                Some(Work::Asked(ExportAsk::Begin { .. })) => {
                    Offer::start(parts, file, 0).map(Work::Part)
                }
                Some(Work::Asked(ExportAsk::Snapshot(part))) => {
                    Offer::start(parts, file, *part).map(Work::Part)
                }
                Some(Work::Asked(ExportAsk::Records(stretches))) => Some(Work::Records(
                    Delivery::new(parts, std::mem::take(stretches), true),
                )),
                Some(Work::Part(offer)) => {
                    return Poll::Ready(match ready!(offer.poll(parts, &mut upkeep.history)) {
                        Some(bytes) => Exported::Snapshot {
                            last: offer.last,
                            bytes,
                        },
                        None => refused("this node's snapshot is damaged"),
                    });
                }
                Some(Work::Records(delivery)) => {
                    return delivery.poll(parts, false).map(Exported::Records);
                }
            };
            match started {
                Some(work) => self.work = Some(work),
                None => return Poll::Ready(refused("the snapshot has no such part")),
            }
        }
    }

    fn prepare(
        &mut self,
        parts: &Parts<'_>,
        barriers: &Barriers,
        upkeep: &mut Upkeep,
    ) -> Option<StoredFile> {
        let writing = upkeep.checkpoint_file();
        match self.stage {
            Stage::Barrier(barrier)
                if barrier.is_none_or(|barrier| barriers.has_passed(barrier, parts.lanes)) =>
            {
                self.stage = Stage::Stale(writing)
            }
            Stage::Stale(old)
                if writing != old
                    && let Some(id) = writing =>
            {
                self.stage = Stage::Writing(id)
            }
            Stage::Writing(id) if writing != Some(id) => {
                let written = upkeep.history.latest().file.filter(|file| file.id == id);
                self.stage = written.map_or(Stage::Stale(None), Stage::Ready);
            }
            _ => {}
        }
        match self.stage {
            Stage::Stale(_) => upkeep.history.ask_for_checkpoint(),
            Stage::Ready(file) => return Some(file),
            _ => {}
        }
        None
    }
}
