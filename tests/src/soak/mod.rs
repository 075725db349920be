//! Long runs on real processes, each of which prints a table and a verdict.
//!
//! An experiment is a file with its flags and a `run`, and a line in [`Experiment`]. It starts its
//! cluster through `Setup`, and says what it finds and what it requires through `Findings`.

mod connections;
mod findings;
mod generator;
mod overload;
mod streams;
mod volume;

use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;
use rota_engine::cli::units::parse_size;
use rota_engine::local::{Launcher, LocalOptions};
use rota_wire::{Protocol, Reads};

use crate::rig;

/// The deadline of whatever should succeed.
const PATIENCE: Duration = Duration::from_secs(60);

/// Holds real nodes at a limit, and watches their memory and their throughput.
#[derive(Debug, clap::Parser)]
pub struct Args {
    #[command(subcommand)]
    experiment: Experiment,
    /// How writes are ordered
    #[arg(long, global = true, default_value_t)]
    protocol: Protocol,
    /// How reads are served
    #[arg(long, global = true, default_value_t)]
    reads: Reads,
    /// How many nodes there are
    #[arg(long, global = true, default_value_t = 3)]
    nodes: u16,
    /// How many shards each node runs
    #[arg(long, global = true, default_value_t = 1)]
    shards: u16,
    /// The most that a node may have resident, for each of its shards
    #[arg(long, global = true, default_value = "256MiB", value_name = "SIZE", value_parser = parse_size)]
    rss_max: u64,
    /// Where the run gets a directory, which is removed unless it fails
    #[arg(long, global = true, default_value_os_t = std::env::temp_dir())]
    data_dir: PathBuf,
}

#[derive(Debug, clap::Subcommand)]
enum Experiment {
    /// Append to many streams, and read them all back
    Streams(streams::Streams),
    /// Hold many connections that are idle, that write, and that never take their answers
    Connections(connections::Connections),
    /// Offer many times the load that the cluster can serve
    Overload(overload::Overload),
    /// Let records pile up, and watch memory and the time that a restart takes
    Growth(volume::Growth),
    /// Append far more than retention keeps, and watch the disk
    Retention(volume::Levelling),
}

/// What every experiment is given.
struct Setup {
    /// A cluster in a new directory, for the experiment to adjust and start.
    options: LocalOptions,
    /// The most that a node may have resident.
    rss_bytes_max: u64,
}

impl Args {
    /// Runs the experiment, and fails unless the cluster meets its requirements.
    pub fn run(self, launcher: Launcher) -> Result<()> {
        rig::in_new_dir(&self.data_dir, "rota-soak-", |dir| {
            let mut options = rig::options(launcher, dir, self.nodes, self.shards);
            (options.protocol, options.reads) = (self.protocol, self.reads);
            let setup = Setup {
                options,
                rss_bytes_max: self.rss_max.saturating_mul(self.shards.into()),
            };
            let findings = match &self.experiment {
                Experiment::Streams(streams) => streams.run(setup),
                Experiment::Connections(connections) => connections.run(setup),
                Experiment::Overload(overload) => overload.run(setup),
                Experiment::Growth(growth) => growth.run(setup),
                Experiment::Retention(levelling) => levelling.run(setup),
            };
            findings?.conclude()
        })
    }
}
