//! The command line. Every flag also reads a variable of the environment.

mod setup;
pub mod values;

use std::env;
use std::ffi::OsString;
use std::path::PathBuf;
use std::time::{Duration, SystemTime};

use clap::parser::ValueSource;
use clap::{Arg, CommandFactory, FromArgMatches, Id, Parser, Subcommand, ValueEnum, value_parser};
use rota_engine::cli;

pub use self::setup::{CLIENTS_MAX, Setup, WorkloadKind};
use crate::paper::Figure;
use crate::system::SystemKind;

const IN_FLIGHT_MAX: u64 = 4 << 20;

/// These read `ROTA_BENCH_<FLAG>`. A `ROTA_ADDR` that was set for `rota` names a cluster that
/// nobody asked to have saturated, and the others mean something else to `rota`.
const OWN_VARIABLES: [&str; 5] = ["addr", "cores", "data-dir", "from", "size"];

/// Loads Rota, reads every record back, and says what limits it.
///
/// With no command, it saturates three nodes of its own with 8 B and 4 KiB appends, under raft-star
/// and under mencius, in less than a minute.
///
/// Each flag also reads `ROTA_<FLAG>` from the environment, but --addr, --cores, --data-dir, --from
/// and --size read `ROTA_BENCH_<FLAG>`, so that what is set for `rota` is not taken for them.
#[derive(Debug, Parser)]
#[command(name = "rota-bench", version)]
pub struct Args {
    #[command(subcommand)]
    pub command: Option<Command>,
    #[command(flatten)]
    pub common: Common,
    /// The names of what is on the command line itself, among them each flag without its dashes.
    #[arg(skip)]
    pub typed: Vec<String>,
}

#[derive(Debug, Subcommand)]
pub enum Command {
    /// Measure one load
    Run(RunArgs),
    /// Raise the load until throughput stops growing, and report the knee and the peak
    Saturate(SaturateArgs),
    /// Give etcd, NATS JetStream and a relay with no protocol the same load as Rota
    Compare(CompareArgs),
    /// Repeat the experiments of "On the parallels between Paxos and Raft, and how to port
    /// optimizations" on five emulated regions
    Paper(PaperArgs),
    /// Report from saved --json results, adding up those of client hosts that ran together
    Merge {
        /// What --json printed
        #[arg(required = true)]
        files: Vec<PathBuf>,
    },
    /// Print the script that completes these commands in a shell
    Completions {
        /// The shell
        shell: clap_complete::Shell,
    },
}

/// The flags that apply with or without a command.
#[derive(Clone, Debug, clap::Args)]
#[command(next_help_heading = "Measuring")]
pub struct Common {
    /// How long to measure each load: 5, 500ms, 2m [default: 5s for run, 1s for saturate and
    /// compare, else 4s]
    #[arg(long, global = true, value_parser = values::duration)]
    pub duration: Option<Duration>,

    /// How long each load runs before it is measured [default: a fifth of --duration, at most 1s]
    #[arg(long, global = true, value_name = "DURATION", value_parser = values::delay)]
    pub warm_up: Option<Duration>,

    /// How often to go through all that is compared, each time on new clusters
    #[arg(long, global = true, value_name = "N", default_value_t = 1)]
    #[arg(value_parser = value_parser!(u16).range(1..=1000))]
    pub repeats: u16,

    /// Where to make the nodes' temporary directory [default: the first of $TMPDIR, /var/tmp and
    /// the current directory that is on a disk]
    #[arg(long, global = true, value_name = "DIR")]
    pub data_dir: Option<PathBuf>,

    /// The cores to pin to; choose a subset with taskset
    #[arg(long, global = true, value_enum, ignore_case = true, default_value_t = Cores::All)]
    pub cores: Cores,

    /// Print one JSON object in place of the tables
    #[arg(long, global = true, help_heading = "Reporting")]
    pub json: bool,

    /// Also write a report with charts, as one HTML file that needs no other
    #[arg(long, global = true, help_heading = "Reporting", value_name = "FILE")]
    pub html: Option<PathBuf>,

    /// Also write the latencies as an HdrHistogram log, in nanoseconds
    #[arg(long, global = true, help_heading = "Reporting", value_name = "FILE")]
    pub hlog: Option<PathBuf>,

    /// Also write each of the report's charts into this directory, as SVG
    #[arg(long, global = true, help_heading = "Reporting", value_name = "DIR")]
    pub charts: Option<PathBuf>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Cores {
    /// Share out all the cores that this process may use
    All,
    /// Pin nothing
    None,
}

/// The flags that choose one load.
#[derive(Debug, clap::Args)]
#[command(next_help_heading = "The load")]
pub struct LoadArgs {
    /// A closed loop: this many unanswered calls, over all clients; 1 is one at a time
    #[arg(long, value_name = "N", value_parser = |text: &str| values::count(text, IN_FLIGHT_MAX))]
    pub in_flight: Option<usize>,

    /// A fixed rate: this many calls a second, each timed from when it was due: 500, 20k, 1.5M
    #[arg(long, value_parser = values::rate)]
    pub rate: Option<u64>,
}

#[derive(Debug, clap::Args)]
pub struct RunArgs {
    #[command(flatten)]
    pub load: LoadArgs,

    /// Kill this node with SIGKILL, and report the outage
    #[arg(long, value_name = "NODE")]
    pub kill: Option<String>,

    /// How far into the measurement to kill it; 0 runs without it [default: halfway]
    #[arg(long, value_name = "DURATION", value_parser = values::delay)]
    pub kill_after: Option<Duration>,

    /// With --addr, when to start measuring, so that several hosts do so together:
    /// @UNIX-SECONDS or 2026-01-31T14:00:00Z
    #[arg(long, value_name = "TIME", value_parser = values::moment)]
    pub start_at: Option<SystemTime>,

    #[command(flatten)]
    pub setup: Setup,
}

#[derive(Debug, clap::Args)]
pub struct SaturateArgs {
    /// The calls in flight at the first step. Each further step has four times as many
    #[arg(long, value_name = "N", default_value_t = 1)]
    #[arg(value_parser = |text: &str| values::count(text, IN_FLIGHT_MAX))]
    pub from: usize,

    #[command(flatten)]
    pub setup: Setup,
}

#[derive(Debug, clap::Args)]
pub struct CompareArgs {
    /// Which to measure [default: all that are installed]
    #[arg(
        long,
        value_name = "LIST",
        value_enum,
        ignore_case = true,
        value_delimiter = ','
    )]
    pub systems: Vec<SystemKind>,

    /// The etcd program [default: etcd on PATH]
    #[arg(long, value_name = "FILE")]
    pub etcd: Option<PathBuf>,

    /// The NATS program [default: nats-server on PATH]
    #[arg(long, value_name = "FILE")]
    pub nats: Option<PathBuf>,

    #[command(flatten)]
    pub load: LoadArgs,

    #[command(flatten)]
    pub setup: Setup,
}

#[derive(Debug, clap::Args)]
pub struct PaperArgs {
    /// Which figures [default: all]
    #[arg(
        long,
        value_name = "LIST",
        value_enum,
        ignore_case = true,
        value_delimiter = ','
    )]
    pub figures: Vec<Figure>,

    /// Run only what the paper's four ratios need
    #[arg(long)]
    pub ratios_only: bool,

    /// Each node's cores in the figures that are bound by CPU: 9c, 9d and 10a
    #[arg(long, value_name = "CORES", default_value = "0.1", value_parser = values::cores)]
    pub cpu_limit: f64,

    /// Each node's outgoing link in the figure that is bound by it, 10b: 50mbit or 6MiB/s
    #[arg(long, value_name = "RATE", default_value = "50mbit", value_parser = values::bandwidth)]
    pub bandwidth: u64,

    /// Each region's clients in the figures of latency: 9a, 9b, 10c and 10d
    #[arg(long, value_name = "N", default_value_t = 50)]
    #[arg(value_parser = value_parser!(u16).range(1..=i64::from(CLIENTS_MAX / 5)))]
    pub region_clients: u16,
}

/// Makes a flag read its variable. An empty one counts as unset.
fn read_environment(arg: Arg) -> Arg {
    let Some(flag) = arg.get_long().filter(|flag| OWN_VARIABLES.contains(flag)) else {
        return cli::read_environment(arg);
    };
    let name = format!("ROTA_BENCH_{}", flag.to_uppercase().replace('-', "_"));
    if env::var_os(&name).is_some_and(|value| value.is_empty()) {
        return arg;
    }
    // clap keeps names as static strings.
    arg.env(&*name.leak())
}

impl Args {
    pub fn from_words(words: impl IntoIterator<Item = OsString>) -> Result<Self, clap::Error> {
        let parser = Self::command().mut_args(read_environment);
        let parser = parser.mut_subcommands(|command| command.mut_args(read_environment));
        let matches = parser.try_get_matches_from(words)?;
        // A command's matches hold the global flags too, wherever they stood.
        let all = matches.subcommand().map_or(&matches, |(_, inner)| inner);
        let typed = (all.ids().map(Id::as_str))
            .filter(|id| all.value_source(id) == Some(ValueSource::CommandLine));
        Ok(Self {
            typed: typed.map(|id| id.replace('_', "-")).collect(),
            ..Self::from_arg_matches(&matches)?
        })
    }
}
