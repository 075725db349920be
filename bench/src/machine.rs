//! The machine that the figures come from.

use std::fs;
use std::path::{Path, PathBuf};
use std::thread;

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};

use crate::disk;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Machine {
    pub processor: String,
    /// The cores that this process may run on.
    pub cores: Vec<usize>,
    /// How many of them it can keep busy, which is fewer under a container's CPU quota.
    pub parallelism: usize,
    pub kernel: String,
    /// Where the temporary directories go.
    #[serde(serialize_with = "lossy")]
    pub data_dir: PathBuf,
    /// Whether that is in memory, where a sync costs nothing and saves nothing.
    pub data_in_memory: bool,
    pub debug_build: bool,
}

impl Machine {
    /// Looks at this machine, and chooses a data directory unless one is given.
    pub fn inspect(data_dir: Option<&Path>) -> Result<Self> {
        let cores = core_affinity::get_core_ids()
            .filter(|cores| !cores.is_empty())
            .context("cannot find which cores this process may use")?;
        let data_dir = data_dir.map_or_else(disk::default_parent, Path::to_owned);
        let kernel = fs::read_to_string("/proc/sys/kernel/osrelease").unwrap_or_default();
        Ok(Self {
            processor: processor().unwrap_or_else(|| std::env::consts::ARCH.to_owned()),
            parallelism: thread::available_parallelism().map_or(cores.len(), usize::from),
            cores: cores.iter().map(|core| core.id).collect(),
            kernel: format!("Linux {kernel}").trim().to_owned(),
            data_in_memory: disk::is_in_memory(&data_dir)?,
            data_dir,
            debug_build: cfg!(debug_assertions),
        })
    }
}

fn processor() -> Option<String> {
    let info = fs::read_to_string("/proc/cpuinfo").ok()?;
    let line = info.lines().find(|line| line.starts_with("model name"))?;
    Some(line.split_once(':')?.1.trim().to_owned())
}

/// A path need not be UTF-8, and JSON must be.
fn lossy<S: serde::Serializer>(path: &Path, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.collect_str(&path.display())
}
