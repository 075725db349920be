//! One child process, and its log.

use std::fs::{File, OpenOptions};
use std::io::{self, Read, Seek, SeekFrom};
use std::path::{Path, PathBuf};
use std::process::{Child, ExitStatus, Stdio};
use std::time::Instant;

use anyhow::{Context, Result, bail, ensure};
use rota_wire::NodeId;
use rustix::process::{Pid, Signal, kill_process};

use super::{LocalOptions, POLL_INTERVAL, STOP_TIMEOUT, index, spawn_tied};

const LOG_TAIL_BYTES: u64 = 4096;
const LOG_TAIL_LINES: usize = 8;

#[derive(Debug)]
pub(super) struct Node {
    pub id: NodeId,
    pub address: String,
    pub dir: PathBuf,
    pub log: Option<PathBuf>,
    /// Gone once it is reaped, so that no signal can reach a process that inherits its id.
    child: Option<Child>,
}

/// Where a node keeps its data.
pub(super) fn node_dir(options: &LocalOptions, id: NodeId) -> PathBuf {
    options.data_dir.join(id.to_string())
}

impl Node {
    pub fn new(options: &LocalOptions, id: NodeId, address: String) -> Self {
        let log = options.data_dir.join(format!("node-{id}.log"));
        Self {
            id,
            address,
            dir: node_dir(options, id),
            log: options.quiet.then_some(log),
            child: None,
        }
    }

    pub fn spawn(&mut self, options: &LocalOptions) -> Result<()> {
        let mut command = options.launcher.command();
        command.args(["serve", "--listen", &self.address, "--data-dir"]);
        command.arg(&self.dir).stdout(Stdio::null());
        command.args(options.serve_args.get(index(self.id)).into_iter().flatten());
        if let Some(path) = &self.log {
            let log = OpenOptions::new().create(true).append(true).open(path);
            command.stderr(log.with_context(|| format!("cannot write to {path:?}"))?);
        }
        let program = &options.launcher.program;
        let child = spawn_tied(command).with_context(|| format!("cannot run {program:?}"))?;
        self.child = Some(child);
        Ok(())
    }

    pub fn pid(&self) -> Option<u32> {
        self.child.as_ref().map(Child::id)
    }

    pub fn signal(&self, signal: Signal) {
        if let Some(child) = &self.child {
            // A child that is not reaped can always be signalled.
            let _ = kill_process(Pid::from_child(child), signal);
        }
    }

    /// Asks the node to stop, and wakes it in case it is suspended.
    pub fn terminate(&self) {
        self.signal(Signal::TERM);
        self.signal(Signal::CONT);
    }

    /// Waits for a clean end, and kills the node if `deadline` comes first.
    pub fn wait_stopped(&mut self, deadline: Instant) -> Result<()> {
        while self.child.is_some() {
            match self.poll_exit()? {
                Some(status) => ensure!(status.success(), self.describe_exit(status)),
                None if Instant::now() < deadline => std::thread::sleep(POLL_INTERVAL),
                None => {
                    self.kill();
                    let id = self.id;
                    bail!("node {id} was killed, since it had not stopped after {STOP_TIMEOUT:?}");
                }
            }
        }
        Ok(())
    }

    pub fn kill(&mut self) {
        if let Some(mut child) = self.child.take() {
            let _ = child.kill();
            let _ = child.wait();
        }
    }

    /// Reaps the node if it has ended.
    pub fn poll_exit(&mut self) -> io::Result<Option<ExitStatus>> {
        let Some(child) = &mut self.child else {
            return Ok(None);
        };
        Ok(child.try_wait()?.inspect(|_| self.child = None))
    }

    pub fn describe_exit(&self, status: ExitStatus) -> String {
        let ended = format!("node {} ended ({status})", self.id);
        match self.log.as_deref().map(tail) {
            Some(Ok(tail)) if !tail.is_empty() => format!("{ended}; its log ends:{tail}"),
            _ => ended,
        }
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        self.kill();
    }
}

/// A file's last lines, each indented on a new line.
fn tail(path: &Path) -> io::Result<String> {
    let mut file = File::open(path)?;
    let start = file.metadata()?.len().saturating_sub(LOG_TAIL_BYTES);
    file.seek(SeekFrom::Start(start))?;
    let mut bytes = Vec::new();
    file.take(LOG_TAIL_BYTES).read_to_end(&mut bytes)?;
    let text = String::from_utf8_lossy(&bytes);
    let older = text.lines().count().saturating_sub(LOG_TAIL_LINES);
    let lines = text.lines().skip(older);
    Ok(lines.flat_map(|line| ["\n    ", line]).collect())
}
