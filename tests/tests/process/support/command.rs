//! Running `rota` and judging what it printed.

use std::fs::File;
use std::io::{Seek, Write};
use std::os::unix::process::CommandExt;
use std::process::{Child, ChildStdin, Command, Stdio};

use rota_engine::local::{LocalCluster, spawn_tied};
use rustix::process::{Resource, Rlimit, setrlimit};
use serde_json::Value;
use tempfile::NamedTempFile;

use super::eventually;

/// A command that is about to run.
pub struct Rota {
    command: Command,
    stdout: NamedTempFile,
    stderr: NamedTempFile,
}

impl Rota {
    pub(super) fn new(mut command: Command, args: &[&str]) -> Self {
        let [stdout, stderr] = [(); 2].map(|()| NamedTempFile::new().unwrap());
        command.args(args);
        command.stdout(stdout.reopen().unwrap());
        command.stderr(stderr.reopen().unwrap());
        Self {
            command,
            stdout,
            stderr,
        }
    }

    pub fn env(mut self, name: &str, value: &str) -> Self {
        self.command.env(name, value);
        self
    }

    /// Points a client command at a cluster.
    pub fn at(self, cluster: &LocalCluster) -> Self {
        self.env("ROTA_ADDR", &cluster.addresses())
    }

    /// Gives it a file with these bytes as standard input.
    pub fn input(self, bytes: impl AsRef<[u8]>) -> Self {
        let mut file: File = tempfile::tempfile().unwrap();
        file.write_all(bytes.as_ref()).unwrap();
        file.rewind().unwrap();
        self.stdin(file)
    }

    pub fn stdin(mut self, stdin: impl Into<Stdio>) -> Self {
        self.command.stdin(stdin);
        self
    }

    pub fn stdout(mut self, stdout: impl Into<Stdio>) -> Self {
        self.command.stdout(stdout);
        self
    }

    /// Lowers one of the child's limits, as `ulimit` does.
    #[allow(unsafe_code)]
    pub fn limit(mut self, resource: Resource, limit: u64) -> Self {
        let (current, maximum) = (Some(limit), Some(limit));
        let lower = move || Ok(setrlimit(resource, Rlimit { current, maximum })?);
        // SAFETY: `lower` makes one system call. It takes no lock and allocates nothing.
        unsafe { self.command.pre_exec(lower) };
        self
    }

    /// Makes `io_uring_setup` fail in the child, as a container's seccomp filter does.
    pub fn without_io_uring(self, errno: i32) -> Self {
        self.failing(libc::SYS_io_uring_setup, None, errno)
    }

    /// Makes only the registration of buffers fail, as a shortage of locked memory does.
    pub fn without_registered_buffers(self) -> Self {
        const REGISTER_BUFFERS: u32 = 0;
        self.failing(
            libc::SYS_io_uring_register,
            Some(REGISTER_BUFFERS),
            libc::ENOMEM,
        )
    }

    /// Makes a system call fail in the child: always, or when it has this second argument.
    #[allow(unsafe_code)]
    fn failing(mut self, call: libc::c_long, second: Option<u32>, errno: i32) -> Self {
        use libc::{BPF_ABS, BPF_JEQ, BPF_JMP, BPF_K, BPF_LD, BPF_RET, BPF_W};
        let step = |code: u32, jf, k| libc::sock_filter {
            code: code as u16,
            jt: 0,
            jf,
            k,
        };
        let low_half = if cfg!(target_endian = "big") { 4 } else { 0 };
        let second_at = std::mem::offset_of!(libc::seccomp_data, args) + 8 + low_half;
        let mut steps = [
            step(BPF_LD | BPF_W | BPF_ABS, 0, 0),
            step(BPF_JMP | BPF_JEQ | BPF_K, 3, call as u32),
            step(BPF_LD | BPF_W | BPF_ABS, 0, second_at as u32),
            step(
                BPF_JMP | BPF_JEQ | BPF_K,
                second.is_some().into(),
                second.unwrap_or(0),
            ),
            step(BPF_RET | BPF_K, 0, libc::SECCOMP_RET_ERRNO | errno as u32),
            step(BPF_RET | BPF_K, 0, libc::SECCOMP_RET_ALLOW),
        ];
        let install = move || {
            let program = libc::sock_fprog {
                len: steps.len() as u16,
                filter: steps.as_mut_ptr(),
            };
            let (on, unused): (libc::c_ulong, libc::c_ulong) = (1, 0);
            let mode = libc::c_ulong::from(libc::SECCOMP_MODE_FILTER);
            // SAFETY: the kernel copies `program` and its steps, which outlive the call.
            let failed = unsafe {
                libc::prctl(libc::PR_SET_NO_NEW_PRIVS, on, unused, unused, unused) != 0
                    || libc::prctl(libc::PR_SET_SECCOMP, mode, &raw const program) != 0
            };
            match failed {
                true => Err(std::io::Error::last_os_error()),
                false => Ok(()),
            }
        };
        // SAFETY: `install` makes two system calls. It takes no lock and allocates nothing.
        unsafe { self.command.pre_exec(install) };
        self
    }

    pub fn spawn(self) -> Running {
        Running {
            line: format!("{:?}", self.command.get_args().collect::<Vec<_>>()),
            child: spawn_tied(self.command).unwrap(),
            stdout: self.stdout,
            stderr: self.stderr,
        }
    }

    /// Runs it to a success, and returns its standard output.
    #[track_caller]
    pub fn ok(self) -> Vec<u8> {
        self.spawn().exits(0, &[]).stdout
    }

    #[track_caller]
    pub fn text(self) -> String {
        String::from_utf8(self.ok()).unwrap()
    }

    #[track_caller]
    pub fn json(self) -> Value {
        self.env("ROTA_JSON", "1").spawn().exits(0, &[]).json()
    }

    /// Runs it to an ordinary failure whose message has all these words.
    #[track_caller]
    pub fn fails(self, words: &[&str]) -> Ended {
        self.spawn().exits(1, words)
    }
}

/// A command that runs. Dropping it kills it.
pub struct Running {
    line: String,
    child: Child,
    stdout: NamedTempFile,
    stderr: NamedTempFile,
}

/// What a command printed.
pub struct Ended {
    pub stdout: Vec<u8>,
    pub stderr: String,
}

impl Ended {
    #[track_caller]
    pub fn json(&self) -> Value {
        serde_json::from_slice(&self.stdout).unwrap()
    }
}

impl Running {
    pub fn pid(&self) -> u32 {
        self.child.id()
    }

    /// The pipe to its standard input.
    pub fn take_stdin(&mut self) -> ChildStdin {
        self.child.stdin.take().unwrap()
    }

    /// Waits until it has printed `words` to either stream, and returns all that it printed.
    #[track_caller]
    pub fn says(&mut self, words: &str) -> String {
        self.says_one_of(&[words])
    }

    #[track_caller]
    pub fn says_one_of(&mut self, words: &[&str]) -> String {
        let mut said = String::new();
        eventually(&format!("{} says {words:?}", self.line), || {
            let ended = self.child.try_wait().unwrap();
            said = text(&self.stdout) + &text(&self.stderr);
            let found = words.iter().any(|words| said.contains(words));
            assert!(
                found || ended.is_none(),
                "{ended:?} before {words:?}: {said}"
            );
            found
        });
        said
    }

    /// Waits for this exit status, with all these words and no backtrace on standard error.
    #[track_caller]
    pub fn exits(mut self, code: i32, words: &[&str]) -> Ended {
        let line = &self.line;
        let ended = || self.child.try_wait().unwrap().is_some();
        eventually(&format!("{line} ends"), ended);
        let (status, stderr) = (self.child.wait().unwrap(), text(&self.stderr));
        assert_eq!(status.code(), Some(code), "{line}: {status}: {stderr}");
        for word in words {
            assert!(stderr.contains(word), "{line} lacks {word:?}: {stderr}");
        }
        for word in ["panicked", "backtrace"] {
            assert!(!stderr.contains(word), "{line}: {stderr}");
        }
        let stdout = std::fs::read(&self.stdout).unwrap();
        Ended { stdout, stderr }
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
        if std::thread::panicking() {
            eprintln!("--- {}\n{}", self.line, text(&self.stderr));
        }
    }
}

fn text(file: &NamedTempFile) -> String {
    String::from_utf8_lossy(&std::fs::read(file).unwrap()).into_owned()
}
