//! The fault run on real processes.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use clap::Parser;
use rota_engine::cli::units::{parse_duration, parse_size};
use rota_engine::local::Launcher;
use rota_tests::faults::{Plan, Report, Run, Tally};
use rota_tests::rig;
use rota_wire::{Protocol, Reads};

/// Kills, suspends and partitions real nodes under load, and checks what their clients were told.
#[derive(Parser)]
struct Args {
    /// The time for faults, divided among the pairs of protocol and read mode; checking adds to it
    #[arg(long, default_value = "20m", value_parser = parse_duration)]
    duration: Duration,
    /// The first pair's seed; each later pair takes the next number [default: random]
    #[arg(long)]
    seed: Option<u64>,
    /// Only this protocol
    #[arg(long)]
    protocol: Option<Protocol>,
    /// Only this read mode
    #[arg(long)]
    reads: Option<Reads>,
    /// How many nodes there are
    #[arg(long, default_value_t = 3)]
    nodes: u16,
    /// How many shards each node runs
    #[arg(long, default_value_t = 2)]
    shards: u16,
    /// What the bulk stream is offered each second
    #[arg(long, default_value = "6MiB", value_name = "SIZE", value_parser = parse_size)]
    bulk_rate: u64,
    /// How long a node stays away in the fault that is meant to make it need a snapshot
    #[arg(long, default_value = "25s", value_name = "DURATION", value_parser = parse_duration)]
    absence: Duration,
    /// How soon after healing every node must serve again
    #[arg(long, default_value = "30s", value_name = "DURATION", value_parser = parse_duration)]
    resume_within: Duration,
    /// Where each pair gets a directory, which is removed unless it fails
    #[arg(long, default_value_os_t = std::env::temp_dir())]
    data_dir: PathBuf,
}

fn main() -> ExitCode {
    rig::main(|launcher| run(&Args::parse(), &launcher))
}

fn run(args: &Args, launcher: &Launcher) -> Result<()> {
    ensure!(args.bulk_rate >= 64 << 10, "--bulk-rate is at least 64 KiB");
    ensure!(!args.duration.is_zero(), "--duration is more than zero");
    if let (Some(protocol), Some(reads)) = (args.protocol, args.reads) {
        protocol.check_reads(reads)?;
    }
    let pairs = Vec::from_iter(Protocol::combinations().filter(|&(protocol, reads)| {
        args.protocol.is_none_or(|only| only == protocol)
            && args.reads.is_none_or(|only| only == reads)
    }));
    let duration = args.duration / pairs.len() as u32;
    let first_seed = args.seed.unwrap_or_else(|| fastrand::u64(..1_000_000));
    let mut reports = Vec::new();
    let outcome = (0..).zip(pairs).try_for_each(|(index, (protocol, reads))| {
        let seed = first_seed.wrapping_add(index);
        let flags = format!(
            "--protocol {protocol} --reads {reads} --seed {seed} --duration {}ms",
            duration.as_millis()
        );
        eprintln!("running {flags}");
        let plan = Plan {
            seed,
            resume_max: args.resume_within,
            absence: args.absence,
            bulk_bytes_per_sec: args.bulk_rate,
        };
        let report = rig::in_new_dir(&args.data_dir, "rota-faults-", |dir| {
            let mut options = rig::options(launcher.clone(), dir, args.nodes, args.shards);
            (options.protocol, options.reads) = (protocol, reads);
            let mut run = Run::start(options, plan)?;
            run.strike_for(duration)?;
            run.finish()
        });
        reports.push((format!("{protocol}, {reads}"), report.context(flags)?));
        anyhow::Ok(())
    });
    if !reports.is_empty() {
        print(&reports);
    }
    outcome.inspect(|()| println!("passed: nothing was lost, repeated, reordered or stuck"))
}

fn print(reports: &[(String, Report)]) {
    let mut faults = BTreeMap::<_, u64>::new();
    let mut loads = BTreeMap::<_, Tally>::new();
    let mut rows = Vec::new();
    for (pair, report) in reports {
        let mut total = Tally::default();
        for &(name, tally) in &report.loads {
            total += tally;
            *loads.entry(name).or_default() += tally;
        }
        for (&name, count) in &report.faults {
            *faults.entry(name).or_default() += count;
        }
        let mut row = tally_row(pair, total);
        row.push(report.faults.values().sum::<u64>().to_string());
        row.push(report.snapshots_installed.to_string());
        row.push(format!("{:.1} s", report.slowest_resume.as_secs_f64()));
        rows.push(row);
    }
    let header = |first, more: &[&'static str]| {
        let tally = [first, "written", "MiB", "unknown", "not applied", "reads"];
        [&tally, more].concat()
    };
    let by_pair = header(
        "protocol, reads",
        &["faults", "transfers", "slowest resume"],
    );
    println!("{}", rig::table(&by_pair, rows));
    let loads = loads
        .into_iter()
        .map(|(name, tally)| tally_row(name, tally));
    println!("{}", rig::table(&header("load", &[]), loads));
    let faults = (faults.into_iter()).map(|(name, count)| rig::row(name, [count]));
    println!("{}", rig::table(&["fault", "times"], faults));
}

fn tally_row(name: &str, tally: Tally) -> Vec<String> {
    let figures = [
        tally.written,
        tally.written_bytes >> 20,
        tally.unknown,
        tally.refused,
        tally.read,
    ];
    rig::row(name, figures)
}
