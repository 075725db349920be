//! Runs simulator seeds, or replays one.

use anyhow::Result;
use clap::Parser;
use rota_tests::simulation;

/// Runs Rota's shard and recovery code under simulated faults, one run for each seed.
#[derive(Parser)]
struct Args {
    /// The first seed.
    #[arg(long, default_value_t = 0)]
    first: u64,
    /// How many seeds to run.
    #[arg(long, default_value_t = 1000)]
    count: u64,
    /// Print every message and fault.
    #[arg(long)]
    trace: bool,
}

fn main() -> Result<()> {
    let args = Args::parse();
    let (mut calls, mut faults, mut elections, mut paxos_steps) = (0, 0, 0, 0);
    for seed in args.first..args.first.saturating_add(args.count) {
        let report = simulation::run(seed, args.trace)?;
        calls += report.calls;
        faults += report.faults;
        elections += report.elections;
        paxos_steps += report.paxos_steps;
    }
    println!(
        "{} seeds passed: {calls} calls, {faults} faults and repairs, {elections} elections, {paxos_steps} steps checked as Paxos",
        args.count
    );
    Ok(())
}
