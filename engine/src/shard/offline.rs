//! A replica's directory while no node runs on it: making one from a backup, and checking one.
//!
//! Like recovery, these wait for the disk that they are given.

use std::ops::Range;
use std::task::Poll;

use rota_storage::{Disk, FileKind, Index, Log, Recovery, StorageError};
use rota_wire::protocol::{Epoch, Message, Parcel, Round, StreamId, encode_head};
use rota_wire::{ClusterSettings, Membership, Offset};

use super::applier::Applier;
use super::archive::{Archive, Filled, Haul, Walk};
use super::epochs::lanes_of;
use super::parts::{Parts, parts};
use super::record::{Bookmark, Catalog, Indexed, Made, Promises, Record, Tail};
use super::snapshot::{self, Restorer};
use super::{Now, Shard, ShardConfig};
use crate::state::{Blank, Members, Snapshot};

/// How much may wait for the disk.
const PENDING_BYTES_MAX: usize = 8 << 20;

/// One shard's state, as a backup has it.
pub(crate) struct Contents(Applier);

impl Contents {
    /// Reads a snapshot, whose parts `next` gives until it has none.
    pub fn read(
        blank: Blank,
        settings: &ClusterSettings,
        mut next: impl FnMut() -> anyhow::Result<Option<bytes::Bytes>>,
    ) -> anyhow::Result<Self> {
        let mut restorer = Restorer::new(blank, settings.protocol);
        while let Some(part) = next()? {
            restorer.feed(&part)?;
        }
        Ok(Self(restorer.finish()?.applier))
    }

    /// The offsets that each stream holds, in order of id.
    pub fn streams(&self) -> impl Iterator<Item = (StreamId, Range<Offset>)> {
        let from = |id| self.0.machine().stream_from(StreamId(id), false);
        let streams = std::iter::successors(from(0), move |stream| from(stream.id.0 + 1));
        streams.map(|stream| (stream.id, stream.start..stream.end))
    }

    pub fn keys(&self) -> u64 {
        let names = self
            .0
            .machine()
            .built_in()
            .map_or(0, |store| store.places());
        (names - self.streams().count()) as u64
    }
}

/// Fills a log that has just been formatted.
pub(crate) struct Import<'d> {
    disk: &'d mut dyn Disk,
    log: Log,
    archive: Archive,
    applier: Applier,
    config: ShardConfig,
}

impl<'d> Import<'d> {
    /// The new cluster starts in epoch 1. Epoch 0 starts with nothing, and a node that has lost its snapshot must
    /// not take the log alone for the state.
    pub fn start(
        disk: &'d mut dyn Disk,
        log: rota_storage::LogConfig,
        config: ShardConfig,
        Contents(mut applier): Contents,
    ) -> Result<Self, StorageError> {
        let label = log.label.clone();
        let log = Recovery::start(&mut *disk, log)?.finish()?;
        let mut membership = Membership::founding(&config.settings);
        membership.epoch = Epoch(1);
        applier.members = Members::new(membership);
        let archive = Archive::new(
            Index::new(Vec::new(), |_| false),
            Indexed::default(),
            label,
            &config.tuning,
        );
        Ok(Self {
            disk,
            log,
            archive,
            applier,
            config,
        })
    }

    pub fn store(&mut self, parcels: Vec<Parcel>) -> Result<(), StorageError> {
        self.archive.store(&mut self.log, parcels);
        self.log.sync();
        self.drive(|this| this.log.pending_bytes() < PENDING_BYTES_MAX && !this.archive.is_behind())
    }

    /// Writes a checkpoint, so that the first start replays nothing.
    pub fn finish(mut self) -> Result<(), StorageError> {
        let lanes = lanes_of(&self.config, &self.applier.members.now, &Made::default());
        let file = self.log.start_file(FileKind::Snapshot);
        self.log
            .write_file(file, snapshot::header(&self.applier, &lanes).bytes());
        for piece in 0_u64.. {
            let (items, last) = Snapshot::take(
                self.applier.machine.as_mut(),
                piece == 0,
                self.config.tuning.chunk_bytes,
            );
            self.log.write_file(file, items.bytes());
            self.drive(|this| this.log.file_has_room(file))?;
            if last {
                break;
            }
        }
        let (mut stored, slots) = (None, self.applier.slots);
        self.drive(|this| {
            stored = stored.or_else(|| this.log.finish_file(file));
            this.archive
                .flush_through(this.archive.coverage(slots), slots)
                && stored.is_some()
        })?;

        let tails = lanes.ids().map(|lane| Tail {
            outline: lanes.log(lane).outline(Round(0)),
            entries: Vec::new(),
        });
        let record = self.log.append_start(
            &Record::Checkpoint {
                tails: tails.collect(),
                scrubbed: Bookmark::default(),
            }
            .to_frame(),
        );
        let catalog = Catalog {
            checkpoint: stored.map(|file| (record, file)),
            runs: self.archive.index.runs().to_vec(),
            indexed: self.archive.indexed,
        };
        let made = Made {
            epoch: self.applier.epoch(),
            alone: self.applier.members.now.voters.len() == 1,
            ..Made::default()
        };
        self.log.start_at(
            record,
            encode_head(&Promises {
                made,
                doubt: None,
                catalog,
            }),
        );
        self.log.seal();
        while self.log.durable() < self.log.ticket() {
            self.wait()?;
        }
        Ok(())
    }

    fn drive(&mut self, mut done: impl FnMut(&mut Self) -> bool) -> Result<(), StorageError> {
        while !done(self) {
            if !self
                .archive
                .step(&mut self.log, self.applier.machine(), self.applier.slots)
                && !done(self)
            {
                self.wait()?;
            }
        }
        Ok(())
    }

    fn wait(&mut self) -> Result<(), StorageError> {
        exchange(&mut self.log, self.disk)?;
        self.log.full().map_or(Ok(()), |full| Err(full.clone()))
    }
}

fn exchange(log: &mut Log, disk: &mut dyn Disk) -> Result<(), StorageError> {
    while let Some(request) = log.poll_io() {
        disk.submit(request);
    }
    log.handle_io(disk.wait())
}

impl Shard {
    /// Reads every retained record of a replica that has just been recovered, and says how many there are. Whatever
    /// is lost is in its status afterwards.
    pub(crate) fn read_everything(&mut self, disk: &mut dyn Disk) -> Result<u64, StorageError> {
        let parts = &mut parts!(self, Now::default());
        let (mut walk, mut records) = (Walk::new(StreamId(0), Offset(0)), 0);
        while let Some((id, end)) = parts
            .machine()
            .stream_from(walk.stream, false)
            .map(|stream| (stream.id, stream.end))
        {
            let start = parts.start_of(id);
            walk.skip_to(id, start);
            let mut haul = Haul::from_disk(parts, parts.tuning.chunk_bytes);
            match finish(parts, disk, |parts| haul.fill(parts, &mut walk, end, true))? {
                Filled::Done => walk.leave_stream(),
                Filled::Gap(to) => walk.offset = to,
                Filled::NoRoom => {}
            }
            let read = finish(parts, disk, |parts| haul.poll(parts))?;
            records += (read.iter().flatten())
                .map(|read| {
                    read.appended
                        .end
                        .0
                        .saturating_sub(read.appended.first().max(start).0)
                })
                .sum::<u64>();
        }
        Ok(records)
    }
}

fn finish<T>(
    parts: &mut Parts<'_>,
    disk: &mut dyn Disk,
    mut poll: impl FnMut(&mut Parts<'_>) -> Poll<T>,
) -> Result<T, StorageError> {
    loop {
        match poll(parts) {
            Poll::Ready(result) => return Ok(result),
            Poll::Pending => exchange(&mut parts.journal.log, disk)?,
        }
    }
}
