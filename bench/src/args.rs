//! The command line.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, ensure};
use clap::builder::BoolishValueParser;
use clap::{Parser, Subcommand, ValueEnum, value_parser};
use rota_engine::cli::units;
use rota_wire::limits::{NODES_MAX, RECORD_BYTES_MAX, SHARDS_MAX};
use rota_wire::{Protocol, Reads};
use serde::Serialize;

const DURATION_MIN: Duration = Duration::from_millis(10);
const DURATION_MAX: Duration = Duration::from_secs(24 * 60 * 60);

/// Each client has a thread, and each node a socket for it.
pub const CLIENTS_MAX: u16 = 256;
const IN_FLIGHT_MAX: i64 = 4 << 20;

/// Measures Rota on a cluster of its own, and reads every record back.
///
/// With no command, it saturates three nodes with 8 B and 4 KiB appends, under raft-star and under
/// mencius, in less than a minute.
#[derive(Debug, Parser)]
#[command(name = "rota-bench", version)]
pub struct Args {
    #[command(subcommand)]
    pub command: Option<Command>,
    #[command(flatten)]
    pub common: Common,
}

#[derive(Debug, Subcommand)]
pub enum Command {
    /// Measures one protocol, workload and size
    Run(RunArgs),
}

/// The flags that apply with or without a command.
#[derive(Clone, Debug, clap::Args)]
#[command(next_display_order = 100)]
pub struct Common {
    /// How long to measure, after a short warm-up: 5, 500ms, 2m [default: 5s for `run`, else 4s
    /// for each row]
    #[arg(long, env = "ROTA_DURATION", global = true, value_parser = duration)]
    pub duration: Option<Duration>,

    /// Where to make the nodes' temporary directory [default: the first of $TMPDIR, /var/tmp and
    /// the current directory that is on a disk]
    #[arg(long, env = "ROTA_DATA_DIR", global = true, value_name = "DIR")]
    pub data_dir: Option<PathBuf>,

    /// The cores to pin to; choose a subset with taskset
    #[arg(long, env = "ROTA_CORES", global = true)]
    #[arg(value_enum, ignore_case = true, default_value_t = Cores::All)]
    pub cores: Cores,

    /// Print JSON: an object for `run`, else a list of them
    #[arg(long, env = "ROTA_JSON", global = true, value_parser = BoolishValueParser::new())]
    pub json: bool,
}

/// The flags of `rota-bench run`.
#[derive(Debug, clap::Args)]
pub struct RunArgs {
    /// How writes are ordered: mencius, raft-star, raft, multi-paxos or paxos-mencius
    #[arg(long, env = "ROTA_PROTOCOL", default_value_t)]
    pub protocol: Protocol,

    /// How reads are served: read-index, log, leader-lease or quorum-lease
    #[arg(long, env = "ROTA_READS", default_value_t)]
    pub reads: Reads,

    /// How many nodes: 1, 3, 5 or 7
    #[arg(long, env = "ROTA_NODES", default_value_t = 3, value_parser = nodes)]
    pub nodes: u16,

    /// How many shards [default: one for each core that a node can have to itself, from 1 to 8]
    #[arg(long, env = "ROTA_SHARDS", value_parser = value_parser!(u16).range(1..=i64::from(SHARDS_MAX)))]
    pub shards: Option<u16>,

    /// The calls to make
    #[arg(long, env = "ROTA_WORKLOAD")]
    #[arg(value_enum, ignore_case = true, default_value_t = WorkloadKind::Append)]
    pub workload: WorkloadKind,

    /// The length of each record or value: 8, 4k, 1MiB
    #[arg(long, env = "ROTA_SIZE", default_value_t = 8, value_parser = size)]
    pub size: usize,

    /// Unanswered calls, over all clients; 1 is one at a time [default: enough to saturate]
    #[arg(long, env = "ROTA_IN_FLIGHT", value_parser = value_parser!(u32).range(1..=IN_FLIGHT_MAX))]
    pub in_flight: Option<u32>,

    /// How many clients; each writes to one shard through one node [default: nodes x shards]
    #[arg(long, env = "ROTA_CLIENTS", value_parser = value_parser!(u16).range(1..=i64::from(CLIENTS_MAX)))]
    pub clients: Option<u16>,

    /// Kill this node with SIGKILL halfway through, and report the pauses in acknowledgements
    #[arg(long, env = "ROTA_KILL", value_name = "NODE")]
    pub kill: Option<u16>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Cores {
    /// Share out all the cores that this process may use
    All,
    /// Pin nothing
    None,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum WorkloadKind {
    /// Each client appends to a stream of its own
    Append,
    /// Each client sets keys of its own, in rotation
    Put,
}

impl RunArgs {
    /// One row of the short saturation run.
    pub fn saturating(protocol: Protocol, size: usize) -> Self {
        Self {
            protocol,
            reads: Reads::default(),
            nodes: 3,
            shards: None,
            workload: WorkloadKind::Append,
            size,
            in_flight: None,
            clients: None,
            kill: None,
        }
    }
}

fn duration(text: &str) -> Result<Duration> {
    let duration = units::parse_duration(text)?;
    ensure!(
        (DURATION_MIN..=DURATION_MAX).contains(&duration),
        "a run lasts from 10 ms to 24 hours"
    );
    Ok(duration)
}

fn size(text: &str) -> Result<usize> {
    let bytes = units::parse_size(text)?;
    ensure!(
        (1..=RECORD_BYTES_MAX as u64).contains(&bytes),
        "the size is from 1 B to {} MiB",
        RECORD_BYTES_MAX >> 20
    );
    Ok(bytes as usize)
}

fn nodes(text: &str) -> Result<u16> {
    let count = text.trim().parse().unwrap_or(0u16);
    ensure!(
        count % 2 == 1 && usize::from(count) <= NODES_MAX,
        "a cluster has 1, 3, 5 or 7 nodes"
    );
    Ok(count)
}
