//! Two experiments on sheer volume: records that pile up, and records that retention drops.

use std::collections::VecDeque;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::{Duration, Instant};
use std::{fs, thread};

use anyhow::{Context, Result, ensure};
use rota_engine::cli::units::parse_size;
use rota_engine::local::LocalCluster;
use rota_wire::{Client, NodeId, Offset, Retention, ShardId};

use super::findings::Findings;
use super::{PATIENCE, Setup};
use crate::faults::ledger::{HEADER_BYTES, Stamp};
use crate::rig::{Direct, Memory};

const RECORD_BYTES: u64 = 4096;
/// Consecutive records go to different streams, so that each is an extent of its own in the index.
const STREAMS: usize = 16;
const IN_FLIGHT: usize = 1024;
/// How many places in each stream are read back.
const SAMPLES: usize = 64;

const GROWTH_PERCENT_MAX: f64 = 20.0;
const CATCHING_UP_MAX: Duration = Duration::from_secs(900);
const RESTART_MAX: Duration = Duration::from_secs(2);
const WARM_UP_TURNS: u64 = 4;
/// What a healthy shard may take beyond twice the retained bytes.
const DISK_CONSTANT_BYTES: u64 = 272 << 20;

#[derive(Debug, clap::Args)]
pub(super) struct Growth {
    /// How much is retained at the first measurement
    #[arg(long, default_value = "1GiB", value_name = "SIZE", value_parser = parse_size)]
    from: u64,
    /// How much is retained at the second
    #[arg(long, default_value = "10GiB", value_name = "SIZE", value_parser = parse_size)]
    to: u64,
}

#[derive(Debug, clap::Args)]
pub(super) struct Levelling {
    /// The retention of all the busy streams together
    #[arg(long, default_value = "256MiB", value_name = "SIZE", value_parser = parse_size)]
    retained: u64,
    /// How much is appended
    #[arg(long, default_value = "3GiB", value_name = "SIZE", value_parser = parse_size)]
    total: u64,
}

impl Growth {
    pub fn run(&self, setup: Setup) -> Result<Findings> {
        ensure!(self.from < self.to, "--from is less than --to");
        let header = ["retained, MiB", "largest disk, MiB", "slowest restart, s"];
        let mut findings = Findings::new(&setup, &header);
        let mut cluster = LocalCluster::start(setup.options)?;
        let mut filler = Filler::new(&cluster)?;

        // The nodes are not restarted in between, so a leak would show as well.
        let mut peaks = Vec::new();
        // Pools and caches take seconds of load to fill, so the first amount is written several times over.
        let dropped = WARM_UP_TURNS * self.from;
        let held = Retention::default().with_bytes(self.from / STREAMS as u64);
        for (bytes, retention) in [(self.from, held), (self.to, Retention::default())] {
            for name in &filler.names {
                filler.client.retain(name, retention).wait()?;
            }
            filler.fill_to(dropped + bytes)?;
            filler.check_samples()?;
            peaks.push(peak_memory(&cluster)?);
            let cells = [
                mebibytes(bytes),
                mebibytes(largest_disk(&cluster)?),
                "".into(),
            ];
            findings.row(&mut cluster, cells)?;
        }
        let percent = 100.0 * (peaks[1] as f64 / peaks[0] as f64 - 1.0);
        let words =
            format!("peak memory grew by {percent:.1}%; the limit is {GROWTH_PERCENT_MAX}%");
        findings.require(percent < GROWTH_PERCENT_MAX, words);

        let mut slowest = Duration::ZERO;
        for node in cluster.running() {
            // Each then has a log to replay beyond its checkpoint.
            filler.fill_to(filler.bytes() + (24 << 20))?;
            slowest = slowest.max(restart(&mut cluster, node)?);
        }
        filler.check_samples()?;
        let (disk, seconds) = (largest_disk(&cluster)?, slowest.as_secs_f64());
        let cells = [
            mebibytes(filler.bytes() - dropped),
            mebibytes(disk),
            format!("{seconds:.2}"),
        ];
        findings.row(&mut cluster, cells)?;
        let words = format!(
            "a node served {seconds:.2} s after kill -9 at the latest; the limit is {RESTART_MAX:?}"
        );
        findings.require(slowest < RESTART_MAX, words);
        cluster.stop()?;
        Ok(findings)
    }
}

impl Levelling {
    pub fn run(&self, setup: Setup) -> Result<Findings> {
        const ROWS: u64 = 12;
        const STEP_BYTES: u64 = 4 << 20;
        ensure!(
            self.retained < self.total,
            "--retained is less than --total"
        );
        let mut findings = Findings::new(&setup, &["appended, MiB", "most on a disk, MiB"]);
        let shards = u64::from(setup.options.shards);
        let mut cluster = LocalCluster::start(setup.options)?;
        let mut filler = Filler::new(&cluster)?;
        let retention = Retention::default().with_bytes(self.retained / STREAMS as u64);
        for name in &filler.names {
            filler.client.retain(name, retention).wait()?;
        }

        // A stream that is never trimmed has records in every segment.
        let (mut quiet, mut most) = (0, 0);
        for row in 1..=ROWS {
            let mut most_lately = 0;
            while filler.bytes() < self.total / ROWS * row {
                filler.fill_to(filler.bytes() + STEP_BYTES)?;
                (filler.client.append("quiet", record(STREAMS, quiet))).wait()?;
                quiet += 1;
                most_lately = most_lately.max(largest_disk(&cluster)?);
            }
            most = most.max(most_lately);
            findings.row(
                &mut cluster,
                [mebibytes(filler.bytes()), mebibytes(most_lately)],
            )?;
        }
        filler.check_samples()?;
        (0..quiet).try_for_each(|number| filler.check("quiet", STREAMS, number))?;

        let bound =
            2 * (self.retained + quiet as u64 * RECORD_BYTES) + shards * DISK_CONSTANT_BYTES;
        let words = format!(
            "a node's disk use peaked at {} MiB; the limit is {} MiB",
            mebibytes(most),
            mebibytes(bound)
        );
        findings.require(most <= bound, words);
        cluster.stop()?;
        Ok(findings)
    }
}

struct Filler {
    client: Client,
    names: Vec<String>,
    /// How many records each stream has been given.
    length: usize,
}

impl Filler {
    fn new(cluster: &LocalCluster) -> Result<Self> {
        let builder = Client::builder(&cluster.addresses()).timeout(PATIENCE);
        Ok(Self {
            client: builder.connect()?,
            names: (0..STREAMS)
                .map(|number| format!("bulk-{number}"))
                .collect(),
            length: 0,
        })
    }

    fn bytes(&self) -> u64 {
        (self.length * STREAMS) as u64 * RECORD_BYTES
    }

    fn fill_to(&mut self, bytes: u64) -> Result<()> {
        let mut calls = VecDeque::new();
        while self.bytes() < bytes || !calls.is_empty() {
            if self.bytes() < bytes && calls.len() < IN_FLIGHT {
                for (writer, name) in self.names.iter().enumerate() {
                    calls.push_back(self.client.append(name, record(writer, self.length)));
                }
                self.length += 1;
            } else if let Some(call) = calls.pop_front() {
                call.wait().context("an append failed")?;
            }
        }
        Ok(())
    }

    /// Reads from all over the newer half of what each stream retains, or all over all of it if
    /// nothing is being dropped.
    fn check_samples(&self) -> Result<()> {
        for (writer, name) in self.names.iter().enumerate() {
            let info = self
                .client
                .describe(name)
                .wait()?
                .context("a stream is gone")?;
            ensure!(
                info.end.0 == self.length as u64,
                "{name} ends at {}",
                info.end
            );
            let from = match info.start.0 as usize {
                0 => 0,
                start => start.midpoint(self.length),
            };
            let numbers = (from..self.length).step_by((self.length - from).div_ceil(SAMPLES));
            for number in numbers {
                self.check(name, writer, number)?;
            }
        }
        Ok(())
    }

    fn check(&self, name: &str, writer: usize, number: usize) -> Result<()> {
        let page = self.client.read(name, Offset(number as u64), 1).wait()?;
        let found = page.iter().next().map(|(_, found)| found);
        ensure!(
            found == Some(&record(writer, number)[..]),
            "offset {number} of {name} is not what was appended"
        );
        Ok(())
    }
}

fn record(writer: usize, number: usize) -> Vec<u8> {
    Stamp { writer, number }.record(RECORD_BYTES as usize - HEADER_BYTES)
}

/// From `kill -9` until the node has taken a write on every shard.
fn restart(cluster: &mut LocalCluster, node: NodeId) -> Result<Duration> {
    // A node that has fallen behind under the load would otherwise be timed as it catches up.
    serves(cluster, node, CATCHING_UP_MAX)?;
    let start = Instant::now();
    cluster.restart(node)?;
    serves(cluster, node, PATIENCE).map(|()| start.elapsed())
}

fn serves(cluster: &mut LocalCluster, node: NodeId, patience: Duration) -> Result<()> {
    let start = Instant::now();
    for shard in (0..cluster.settings().shards).map(ShardId) {
        while let Err(error) =
            Direct::open(cluster, node, shard, PATIENCE).and_then(|mut direct| direct.probe())
        {
            cluster.check()?;
            ensure!(start.elapsed() < patience, error);
            thread::sleep(Duration::from_millis(5));
        }
    }
    Ok(())
}

fn peak_memory(cluster: &LocalCluster) -> Result<u64> {
    let mut pids = (cluster.running().into_iter()).filter_map(|node| cluster.pid(node));
    pids.try_fold(0, |most, pid| Ok(Memory::of(pid)?.peak_bytes.max(most)))
}

fn largest_disk(cluster: &LocalCluster) -> Result<u64> {
    let mut dirs = (cluster.running().into_iter()).map(|node| cluster.node_dir(node));
    dirs.try_fold(0, |most, dir| Ok(allocated_bytes(&dir)?.max(most)))
}

/// As the file system counts them. A file that goes meanwhile counts for nothing.
fn allocated_bytes(dir: &Path) -> Result<u64> {
    fs::read_dir(dir)?.try_fold(0, |sum, entry| {
        let entry = entry?;
        Ok(sum
            + match entry.metadata() {
                Ok(found) if found.is_dir() => allocated_bytes(&entry.path())?,
                found => found.map_or(0, |found| found.blocks() * 512),
            })
    })
}

fn mebibytes(bytes: u64) -> String {
    (bytes >> 20).to_string()
}
