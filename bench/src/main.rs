//! The `rota-bench` command: starts a cluster, loads it, reads everything back and says what the
//! limit was.
//!
//! [`args`] become a [`suite`] of series, which an [`experiment`] interleaves. To [`run`] one is to
//! start a [`system`] as its [`plan`] and [`shape`] say, and to put each [`load`] on it while the main
//! thread is the [`conductor`]. Each load gives a [`report`], with the [`analysis`] of the nodes'
//! counters, and [`output`] shows them all.

mod analysis;
mod args;
mod clock;
mod conductor;
mod control;
mod disk;
mod experiment;
mod latency;
mod load;
mod machine;
mod merge;
mod output;
mod paper;
mod placement;
mod plan;
mod procfs;
mod progress;
mod report;
mod run;
mod shape;
mod signals;
mod suite;
mod system;
mod unused;
mod workload;

use std::env;
use std::io::{self, Write};
use std::process::ExitCode;

use anyhow::{Result, bail};
use clap::CommandFactory;

use crate::args::{Args, Command};
use crate::machine::Machine;
use crate::plan::Remote;

fn main() -> ExitCode {
    let outcome = match env::args_os().nth(1) {
        Some(first) if first == system::NODE_ARGUMENT => {
            let rest = env::args_os().skip(2);
            return rota_engine::cli::main(["rota".into()].into_iter().chain(rest));
        }
        Some(first) if first == system::RELAY_ARGUMENT => {
            system::serve_relay(&Vec::from_iter(env::args().skip(2)))
        }
        _ => benchmark(&Args::from_words(env::args_os()).unwrap_or_else(|error| error.exit())),
    };
    // Whatever failed after a signal is only its echo.
    signals::exit_if_caught();
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            output::diagnose("error", &format_args!("{error:#}"));
            ExitCode::FAILURE
        }
    }
}

fn benchmark(args: &Args) -> Result<()> {
    if let Some(Command::Completions { shell }) = args.command {
        unused::refuse(args, &[])?;
        return Ok(io::stdout().write_all(&rota_engine::cli::completions(shell, Args::command()))?);
    }
    let common = &args.common;
    output::check_paths(common)?;
    if let Some(Command::Merge { files }) = &args.command {
        unused::refuse(args, &[])?;
        let reports = merge::load(files)?;
        output::publish(&reports, common)?;
        if let Some(mismatch) = reports.iter().find_map(|report| report.mismatch.as_ref()) {
            bail!("verification failed: {mismatch}");
        }
        return Ok(());
    }
    signals::catch()?;
    let machine = Machine::inspect(common.data_dir.as_deref())?;
    let series = suite::series(args, &machine)?;
    unused::refuse(args, &series)?;
    // The address may have come from a variable that was set long ago.
    if let Some(Remote { addresses, name }) = series.first().and_then(|it| it.plan.remote.as_ref())
    {
        output::diagnose(
            "note",
            &format_args!("loading cluster {name:?} at {addresses}"),
        );
    }
    let mut reports = Vec::new();
    let measured = experiment::measure(series, common.repeats, &machine, &mut reports);
    let published = output::publish(&reports, common);
    measured.and(published)
}
