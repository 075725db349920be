//! Taking a backup from running nodes, and checking it as it arrives.

use std::path::Path;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use rota_wire::protocol::{ExportAsk, Exported, Stretch, Transfer};
use rota_wire::{Client, ClusterSettings, NodeId, ShardId};

use super::Summary;
use super::file::{Header, Piece, Writer};
use crate::runtime::machine::{self, Machine};
use crate::runtime::process;
use crate::shard::Contents;

const PAUSE: Duration = Duration::from_millis(10);

/// Takes each shard from the node in `sources`. A node keeps all its records for as long as the client that
/// `connect` makes for it lives. If `stale`, no majority is asked whether that node has every write.
pub(crate) fn take_backup(
    path: &Path,
    (settings, machine): (&ClusterSettings, Option<Machine>),
    sources: &[NodeId],
    (stale, patience): (bool, Duration),
    connect: impl Fn() -> Result<Client>,
) -> Result<Summary> {
    let header = Header {
        settings: settings.clone(),
        number: process::random_seed() >> 1,
        taken_ms: process::unix_time().as_millis() as u64,
    };
    let blank = machine::blank(machine, settings)?;
    let mut summary = Summary::new(header.clone());
    let mut writer =
        Writer::create(path, header).with_context(|| format!("cannot write {path:?}"))?;
    for (shard, &node) in (0..).map(ShardId).zip(sources) {
        let source = Source {
            client: connect()?,
            node,
            shard,
            patience,
        };
        let mut take = || {
            let (mut ask, mut parts) = (Some(ExportAsk::Begin { stale }), 0);
            let contents = Contents::read(blank.clone(), settings, || {
                let Some(asked) = ask.take() else {
                    return Ok(None);
                };
                let Exported::Snapshot { last, bytes } = source.ask(&asked)? else {
                    bail!("the answer is no part of a snapshot");
                };
                parts += 1;
                ask = (!last).then_some(ExportAsk::Snapshot(parts));
                writer.push(&Piece::Snapshot {
                    last,
                    bytes: bytes.clone(),
                })?;
                Ok(Some(bytes.bytes().clone()))
            })?;
            source.copy_records(summary.add(&contents), &mut writer)
        };
        take().with_context(|| {
            format!("cannot back up shard {shard} from node {node}; {path:?} is unchanged")
        })?;
    }
    writer
        .finish()
        .with_context(|| format!("cannot write {path:?}"))?;
    Ok(summary)
}

struct Source {
    client: Client,
    node: NodeId,
    shard: ShardId,
    patience: Duration,
}

impl Source {
    fn ask(&self, ask: &ExportAsk) -> Result<Exported> {
        let start = Instant::now();
        loop {
            match self
                .client
                .export(self.node, self.shard, ask.clone())
                .wait()?
            {
                Exported::Refused(reason) => bail!("{}", reason.escape_debug()),
                Exported::Wait { for_majority: true } if start.elapsed() > self.patience => {
                    bail!(
                        "no majority has answered; if it is lost for good, --stale takes what is \
                         left"
                    )
                }
                Exported::Wait { .. } => thread::sleep(PAUSE),
                answer => return Ok(answer),
            }
        }
    }

    fn copy_records(&self, mut owed: super::Owed, writer: &mut Writer) -> Result<()> {
        let mut moved = Instant::now();
        while !owed.0.is_empty() {
            let stretches = owed.0.iter().map(|(&stream, offsets)| Stretch {
                stream,
                from: offsets.start,
                to: offsets.end,
            });
            let ask = ExportAsk::Records(stretches.take(Transfer::STRETCHES_MAX).collect());
            let Exported::Records(mut parcels) = self.ask(&ask)? else {
                bail!("the answer has no records");
            };
            // What follows a gap comes again once the node has repaired it.
            parcels.retain(|parcel| owed.take(parcel));
            if parcels.is_empty() {
                ensure!(
                    moved.elapsed() < self.patience,
                    "it has lost some records; `rota status` says more"
                );
                thread::sleep(PAUSE);
            } else {
                writer.push(&Piece::Records(parcels))?;
                moved = Instant::now();
            }
        }
        Ok(())
    }
}
