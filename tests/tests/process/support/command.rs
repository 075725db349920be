//! Running `rota` and judging what it printed.

use std::fs::File;
use std::io::{Seek, Write};
use std::process::{Child, ChildStdin, Command, Stdio};

use rota_engine::local::{LocalCluster, spawn_tied};
use serde_json::Value;
use tempfile::NamedTempFile;

use super::eventually;

/// A command that is about to run.
pub struct Rota {
    pub(super) command: Command,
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
