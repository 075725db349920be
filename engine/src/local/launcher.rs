//! Starting children that cannot outlive this process.

use std::ffi::OsString;
use std::io;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::sync::LazyLock;
use std::sync::mpsc::{self, SyncSender};

use rustix::process::{Signal, getpid, getppid, set_parent_process_death_signal};

/// How to run the `rota` command.
#[derive(Clone, Debug)]
pub struct Launcher {
    /// The executable.
    #[doc(hidden)]
    pub program: PathBuf,
    /// What comes before the subcommand, for a program that has `rota` built in.
    #[doc(hidden)]
    pub leading_args: Vec<OsString>,
}

impl Launcher {
    /// Runs a program that is `rota` itself, or that gives its arguments to
    /// [`main_with`](crate::cli::main_with).
    pub fn new(program: impl Into<PathBuf>) -> Self {
        Self {
            program: program.into(),
            leading_args: Vec::new(),
        }
    }

    /// The command, with no input, and without the `ROTA_` variables that were meant for this
    /// process.
    #[doc(hidden)]
    pub fn command(&self) -> Command {
        let mut command = Command::new(&self.program);
        command.args(&self.leading_args).stdin(Stdio::null());
        for (name, _) in std::env::vars_os() {
            if name.as_encoded_bytes().starts_with(b"ROTA_") {
                command.env_remove(name);
            }
        }
        command
    }
}

type Job = (Command, SyncSender<io::Result<Child>>);

/// The kernel sends the death signal when the *thread* that forked ends, so one thread that never
/// ends forks every child.
static SPAWNER: LazyLock<SyncSender<Job>> = LazyLock::new(|| {
    let (jobs, queue) = mpsc::sync_channel::<Job>(0);
    std::thread::spawn(move || {
        for (mut command, reply) in queue {
            let _ = reply.send(command.spawn());
        }
    });
    jobs
});

/// Starts a child in a process group of its own. The kernel kills it when this process ends.
///
/// Every such child may run on the cores that were allowed to the first thread that called this.
#[allow(unsafe_code)]
pub fn spawn_tied(mut command: Command) -> io::Result<Child> {
    let parent = getpid();
    let tie = move || {
        set_parent_process_death_signal(Some(Signal::KILL))?;
        // A parent that died before the line above sent no signal.
        if getppid() != Some(parent) {
            return Err(rustix::io::Errno::SRCH.into());
        }
        Ok(())
    };
    // SAFETY: between fork and exec, `tie` makes two system calls. It takes no lock and allocates
    // nothing.
    unsafe { command.process_group(0).pre_exec(tie) };
    let (reply, child) = mpsc::sync_channel(1);
    SPAWNER
        .send((command, reply))
        .expect("the spawner never ends");
    child.recv().expect("the spawner answers every job")
}
