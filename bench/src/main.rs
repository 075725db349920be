//! The `rota-bench` command: starts a cluster, loads it, reads everything back and reports.
//!
//! [`args`] become [`plan`]s, and [`run`] carries out one plan. It starts a [`cluster`] whose nodes
//! are copies of this program, has [`generator`] threads make the calls of a [`workload`], and
//! returns a [`report`]. Meanwhile the main thread is the [`conductor`].

mod args;
mod cluster;
mod conductor;
mod control;
mod disk;
mod generator;
mod machine;
mod placement;
mod plan;
mod progress;
mod report;
mod run;
mod signals;
mod table;
mod tally;
mod workload;

use std::env;
use std::io::{self, Write};
use std::process::ExitCode;

use anyhow::{Context, Result, bail};
use clap::Parser;

use crate::args::Args;
use crate::machine::Machine;
use crate::plan::Plan;
use crate::progress::Progress;
use crate::report::Report;

fn main() -> ExitCode {
    if env::args_os()
        .nth(1)
        .is_some_and(|first| first == cluster::NODE_ARGUMENT)
    {
        let rest = env::args_os().skip(2);
        return rota_engine::cli::main(["rota".into()].into_iter().chain(rest));
    }
    let outcome = benchmark(&Args::parse());
    // Whatever failed after a signal is only its echo.
    signals::exit_if_caught();
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            let _ = writeln!(io::stderr(), "error: {error:#}");
            ExitCode::FAILURE
        }
    }
}

fn benchmark(args: &Args) -> Result<()> {
    signals::catch()?;
    let machine = Machine::inspect(args.common.data_dir.as_deref())?;
    let plans = match &args.command {
        Some(args::Command::Run(run)) => vec![Plan::new(run, &args.common, &machine)?],
        None => Plan::suite(&args.common, &machine)?,
    };

    let progress = Progress::new(plans.len());
    let mut reports = Vec::new();
    let outcome = plans.iter().enumerate().try_for_each(|(index, plan)| {
        let report = run::run(plan, &machine, &progress.of_run(index, plan));
        reports.push(report.with_context(|| plan.title())?);
        anyhow::Ok(())
    });
    drop(progress);

    // The runs that did finish are worth seeing even if a later one failed.
    let printed = print(args, &reports);
    outcome?;
    for (plan, report) in plans.iter().zip(&reports) {
        if let Some(mismatch) = &report.mismatch {
            bail!("{}: verification failed: {mismatch}", plan.title());
        }
    }
    printed
}

fn print(args: &Args, reports: &[Report]) -> Result<()> {
    let text = match (reports, args.common.json, &args.command) {
        ([], ..) => return Ok(()),
        (_, false, _) => table::render(reports),
        ([report], true, Some(_)) => serde_json::to_string_pretty(report)?,
        (_, true, _) => serde_json::to_string_pretty(reports)?,
    };
    for warning in table::warnings(reports) {
        let _ = writeln!(io::stderr(), "warning: {warning}");
    }
    match writeln!(io::stdout(), "{text}") {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
        written => written.context("cannot write the results to standard output"),
    }
}
