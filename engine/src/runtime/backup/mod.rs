//! Backups: for each shard, the state after one slot with every record that it retains.

mod file;
mod take;

use std::collections::BTreeMap;
use std::ops::Range;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use rota_wire::protocol::{Parcel, StreamId};
use rota_wire::{ClusterSettings, NodeId, Offset, ShardId};

use self::file::{Header, Piece, Reader};
pub(crate) use self::take::take_backup;
use super::data_dir;
use super::machine::{self, Machine};
use super::manifest::Identity;
use crate::shard::{Contents, Import, ShardConfig};

/// What a backup holds.
#[derive(Clone, Debug)]
pub(crate) struct Summary {
    /// Of the cluster that it was taken from.
    pub settings: ClusterSettings,
    pub number: u64,
    pub taken_ms: u64,
    pub keys: u64,
    pub streams: u64,
    pub records: u64,
}

impl Summary {
    fn new(
        Header {
            settings,
            number,
            taken_ms,
        }: Header,
    ) -> Self {
        Self {
            settings,
            number,
            taken_ms,
            keys: 0,
            streams: 0,
            records: 0,
        }
    }

    /// Counts a shard in, and returns the records that must come with it.
    fn add(&mut self, contents: &Contents) -> Owed {
        let mut owed = BTreeMap::new();
        self.keys += contents.keys();
        for (stream, offsets) in contents.streams() {
            self.streams += 1;
            self.records = self.records.saturating_add(offsets.end.0 - offsets.start.0);
            owed.extend((!offsets.is_empty()).then_some((stream, offsets)));
        }
        Owed(owed)
    }
}

/// The offsets that have yet to come, of each stream.
struct Owed(BTreeMap<StreamId, Range<Offset>>);

impl Owed {
    /// Says whether a parcel has its stream's next records.
    fn take(&mut self, Parcel { appended, .. }: &Parcel) -> bool {
        let is_next = |offsets: &&mut Range<Offset>| {
            (appended.first()..appended.end).contains(&offsets.start) && appended.end <= offsets.end
        };
        let Some(offsets) = self.0.get_mut(&appended.stream).filter(is_next) else {
            return false;
        };
        offsets.start = appended.end;
        if offsets.is_empty() {
            self.0.remove(&appended.stream);
        }
        true
    }
}

/// Goes through a backup, a shard at a time.
struct Unpacking {
    reader: Reader,
    summary: Summary,
    machine: Option<Machine>,
    owed: Owed,
}

impl Unpacking {
    fn open(path: &Path, machine: Option<Machine>) -> Result<Self> {
        let (reader, header) = Reader::open(path)?;
        Ok(Self {
            reader,
            summary: Summary::new(header),
            machine,
            owed: Owed(BTreeMap::new()),
        })
    }

    fn next_shard(&mut self) -> Result<Contents> {
        let (settings, mut ended) = (&self.summary.settings, false);
        let contents = Contents::read(machine::blank(self.machine, settings)?, settings, || {
            if ended {
                return Ok(None);
            }
            let Piece::Snapshot { last, bytes } = self.reader.next()? else {
                anyhow::bail!("a shard's snapshot is missing");
            };
            ended = last;
            Ok(Some(bytes.bytes().clone()))
        })?;
        self.owed = self.summary.add(&contents);
        Ok(contents)
    }

    fn next_records(&mut self) -> Result<Option<Vec<Parcel>>> {
        if self.owed.0.is_empty() {
            return Ok(None);
        }
        match self.reader.next()? {
            Piece::Records(parcels) if parcels.iter().all(|parcel| self.owed.take(parcel)) => {
                Ok(Some(parcels))
            }
            _ => anyhow::bail!("some of a stream's records are missing"),
        }
    }
}

/// Reads the whole of a backup, and checks it.
pub(crate) fn verify_backup(path: &Path, machine: Option<Machine>) -> Result<Summary> {
    let verify = || {
        let mut unpacking = Unpacking::open(path, machine)?;
        for _ in 0..unpacking.summary.settings.shards {
            unpacking.next_shard()?;
            while unpacking.next_records()?.is_some() {}
        }
        unpacking.reader.finish().map(|()| unpacking.summary)
    };
    verify().with_context(|| format!("cannot use the backup {path:?}"))
}

/// Prepares `data_dir` for one node of a new cluster, which starts with what a verified backup holds.
pub(crate) fn restore(
    path: &Path,
    machine: Option<Machine>,
    data_dir: &Path,
    node: NodeId,
    settings: &ClusterSettings,
) -> Result<()> {
    let mut unpacking = Unpacking::open(path, machine)?;
    ensure!(
        settings.backup == Some(unpacking.summary.number),
        "{path:?} has changed since it was verified"
    );
    let identity = Identity::founder(node, settings);
    data_dir::create(data_dir, &identity, &mut |shard: ShardId, disk, log| {
        let config = ShardConfig::new(settings.clone(), node, shard, log.seed);
        let mut import = Import::start(disk, log, config, unpacking.next_shard()?)?;
        while let Some(parcels) = unpacking.next_records()? {
            import.store(parcels)?;
        }
        Ok(import.finish()?)
    })
}
