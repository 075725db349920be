//! Runs one scenario.

use std::fs;
use std::path::PathBuf;

use anyhow::{Context, Result};
use clap::Parser;
use rota_tests::script;

/// Runs a scenario script on a simulated cluster, and prints its lines with what each one caused.
#[derive(Parser)]
struct Args {
    /// The script, such as one of those in tests/scenarios.
    script: PathBuf,
}

fn main() -> Result<()> {
    let path = Args::parse().script;
    let text = fs::read_to_string(&path).with_context(|| format!("cannot read {path:?}"))?;
    print!("{}", script::run(&text)?);
    Ok(())
}
