//! Runs the exhaustive searches.

use std::time::Instant;

use anyhow::{Context, Result};
use clap::Parser;
use rota_tests::model;

/// Searches every run of Rota's consensus code within small bounds.
#[derive(Parser)]
struct Args {
    /// The searches to run; all, if none is named.
    names: Vec<String>,
    /// Print the searches and their bounds, and run none.
    #[arg(long)]
    list: bool,
    /// Give up on a search after this many states.
    #[arg(long, default_value_t = 10_000_000)]
    states_max: usize,
}

fn main() -> Result<()> {
    let args = Args::parse();
    let all: Vec<_> = model::QUICK.iter().chain(model::DEEP).collect();
    let find = |name: &String| {
        let found = all.iter().copied().find(|bounds| bounds.name == name);
        found.with_context(|| format!("there is no search named {name:?}; --list shows them"))
    };
    let searches = match args.names.is_empty() {
        true => all.clone(),
        false => args.names.iter().map(find).collect::<Result<_>>()?,
    };
    for bounds in searches {
        println!("{}: {bounds}", bounds.name);
        if args.list {
            continue;
        }
        let start = Instant::now();
        let report = model::search(bounds, args.states_max)
            .map_err(|failure| anyhow::anyhow!("{} fails:\n{failure}", bounds.name))?;
        println!("    {report}; {:.1?}", start.elapsed());
    }
    Ok(())
}
