//! Tools for runs on real processes.

mod direct;
mod memory;
mod network;

use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context, Result, ensure};
use comfy_table::presets::ASCII_FULL_CONDENSED;
use comfy_table::{CellAlignment, Table};
use rota_engine::local::{Launcher, LocalCluster, LocalOptions};
use rota_wire::ShardId;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

pub use direct::{Direct, read_frame};
pub use memory::Memory;
pub use network::{Flow, Network};

/// The first argument that makes a program of [`main`] act as `rota`.
const AS_ROTA: &str = "rota";

/// The `main` of a program that starts its nodes from its own executable.
pub fn main(run: impl FnOnce(Launcher) -> Result<()>) -> ExitCode {
    if std::env::args_os().nth(1).is_some_and(|arg| arg == AS_ROTA) {
        return rota_engine::cli::main(std::env::args_os().skip(1));
    }
    // This stays the same program even if the file is rebuilt during a long run.
    let mut launcher = Launcher::new("/proc/self/exe");
    launcher.leading_args.push(AS_ROTA.into());
    match run(launcher) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("FAILED: {error:#}");
            ExitCode::FAILURE
        }
    }
}

/// A cluster whose nodes are not pinned, so that they can share a few cores.
pub fn options(
    launcher: Launcher,
    dir: impl Into<PathBuf>,
    nodes: u16,
    shards: u16,
) -> LocalOptions {
    let mut options = LocalOptions::new(launcher, dir);
    (options.nodes, options.shards) = (nodes, shards);
    options.serve_args = vec![vec!["--cores=none".into()]; nodes.into()];
    options
}

/// Calls `run` with a new directory under `parent`, which is kept only if it fails.
pub fn in_new_dir<T>(
    parent: &Path,
    prefix: &str,
    run: impl FnOnce(&Path) -> Result<T>,
) -> Result<T> {
    let dir = std::fs::create_dir_all(parent)
        .and_then(|()| tempfile::Builder::new().prefix(prefix).tempdir_in(parent))
        .with_context(|| format!("cannot make a directory in {parent:?}"))?;
    run(dir.path()).with_context(|| format!("logs and data are kept in {:?}", dir.keep()))
}

/// A name on each shard.
pub fn name_on_each_shard(cluster: &LocalCluster, prefix: &str) -> Vec<String> {
    let settings = cluster.settings();
    let name_on = |shard| {
        let mut names = (0u32..).map(|number| format!("{prefix}{number}"));
        names.find(|name| settings.shard_of(name.as_bytes()) == ShardId(shard))
    };
    (0..settings.shards).filter_map(name_on).collect()
}

/// A table whose first column is words, and whose others are figures.
pub fn table<H: ToString>(header: &[H], rows: impl IntoIterator<Item = Vec<String>>) -> String {
    let mut table = Table::new();
    table.load_style(ASCII_FULL_CONDENSED);
    table.set_header(header.iter().map(H::to_string));
    table.add_rows(rows);
    for column in table.column_iter_mut().skip(1) {
        column.set_cell_alignment(CellAlignment::Right);
    }
    table.to_string()
}

/// A row of a [`table`].
pub fn row(name: &str, figures: impl IntoIterator<Item = u64>) -> Vec<String> {
    let figures = figures.into_iter().map(|figure| figure.to_string());
    [name.to_owned()].into_iter().chain(figures).collect()
}

/// Lets this process open as many descriptors as it may, and fails unless `wanted` are among them.
pub fn allow_descriptors(wanted: u64) -> Result<()> {
    let maximum = getrlimit(Resource::Nofile).maximum;
    let current = maximum;
    setrlimit(Resource::Nofile, Rlimit { current, maximum })?;
    ensure!(
        maximum.is_none_or(|maximum| maximum >= wanted),
        "this needs {wanted} open files; raise the hard limit (`ulimit -Hn`)"
    );
    Ok(())
}
