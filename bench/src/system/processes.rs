//! The nodes of a system other than Rota, as child processes on loopback.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::thread;
use std::time::Instant;

use anyhow::{Context, Result, bail};
use rota_engine::local::{ReservedPort, spawn_tied};
use rota_wire::NodeId;

use crate::control::{PATIENCE, TICK};
use crate::signals;

const LOG_TAIL_LINES: usize = 5;

/// Node N is the Nth that was spawned. Dropping this kills them all.
pub struct Processes {
    dir: PathBuf,
    children: Vec<Option<Child>>,
    /// Held until the nodes have ended.
    ports: Vec<ReservedPort>,
}

impl Processes {
    pub fn new(dir: &Path) -> Self {
        Self {
            dir: dir.to_owned(),
            children: Vec::new(),
            ports: Vec::new(),
        }
    }

    /// So many free addresses.
    pub fn reserve(&mut self, count: usize) -> Result<Vec<String>> {
        let reserve = |_| {
            let port = ReservedPort::any().context("cannot find a free port on 127.0.0.1")?;
            Ok(self.ports.push_mut(port).address())
        };
        (0..count).map(reserve).collect()
    }

    /// Starts the next node, in the cluster's directory.
    pub fn spawn(&mut self, mut command: Command) -> Result<()> {
        let log = File::create(self.log_path(self.children.len()))?;
        command.current_dir(&self.dir).stdin(Stdio::null());
        command.stdout(log.try_clone()?).stderr(log);
        let failure = format!("cannot run {:?}", command.get_program());
        self.children
            .push(Some(spawn_tied(command).context(failure)?));
        Ok(())
    }

    /// Tries `attempt` until it succeeds, as it will once the nodes are ready.
    pub fn retry<T>(&mut self, mut attempt: impl FnMut() -> Result<T>) -> Result<T> {
        let start = Instant::now();
        loop {
            signals::check()?;
            self.check()?;
            match attempt() {
                Err(_) if start.elapsed() < PATIENCE => thread::sleep(TICK),
                outcome => return outcome.context("the cluster did not start"),
            }
        }
    }

    pub fn pid(&self, node: NodeId) -> Option<u32> {
        self.children[usize::from(node.0) - 1]
            .as_ref()
            .map(Child::id)
    }

    pub fn check(&mut self) -> Result<()> {
        for index in 0..self.children.len() {
            if let Some(child) = &mut self.children[index]
                && let Some(status) = child.try_wait()?
            {
                let log = fs::read(self.log_path(index)).unwrap_or_default();
                let log = String::from_utf8_lossy(&log);
                let older = log.lines().count().saturating_sub(LOG_TAIL_LINES);
                let tail: String = log
                    .lines()
                    .skip(older)
                    .flat_map(|line| ["\n    ", line])
                    .collect();
                bail!("node {} ended ({status}); its log ends:{tail}", index + 1);
            }
        }
        Ok(())
    }

    pub fn kill(&mut self, node: NodeId) {
        if let Some(mut child) = self.children[usize::from(node.0) - 1].take() {
            let _ = child.kill();
            let _ = child.wait();
        }
    }

    fn log_path(&self, index: usize) -> PathBuf {
        self.dir.join(format!("node-{}.log", index + 1))
    }
}

impl Drop for Processes {
    fn drop(&mut self) {
        (1..=self.children.len() as u16).for_each(|id| self.kill(NodeId(id)));
    }
}
