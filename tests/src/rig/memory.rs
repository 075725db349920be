//! How much memory a process has.

use anyhow::{Context, Result};

/// A process's memory, as the kernel counts it.
#[derive(Clone, Copy, Debug)]
pub struct Memory {
    /// What is resident.
    pub resident_bytes: u64,
    /// The most that has been.
    pub peak_bytes: u64,
}

impl Memory {
    /// Measures a running process.
    pub fn of(pid: u32) -> Result<Self> {
        let status = std::fs::read_to_string(format!("/proc/{pid}/status"))?;
        let field = |name| {
            let line = status.lines().find_map(|line| line.strip_prefix(name));
            let kibibytes = line.and_then(|line| line.split_whitespace().next()?.parse().ok());
            let bytes = kibibytes.map(|kibibytes: u64| kibibytes << 10);
            bytes.with_context(|| format!("process {pid} has no {name:?}"))
        };
        Ok(Self {
            resident_bytes: field("VmRSS:")?,
            peak_bytes: field("VmHWM:")?,
        })
    }
}
