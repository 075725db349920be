//! Running the program, and checking that it leaves nothing behind.

use std::fs::{self, File};
use std::io::{self, Read, Seek, Write};
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Output, Stdio};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::thread;
use std::time::{Duration, Instant};

use rustix::process::Pid;
use serde_json::Value;
use tempfile::TempDir;

pub const PROGRAM: &str = env!("CARGO_BIN_EXE_rota-bench");

/// Only a hang takes this long.
pub const PATIENCE: Duration = Duration::from_secs(120);

/// A `rota-bench` process with a data directory of its own.
pub struct Bench {
    child: Option<Child>,
    data_dir: TempDir,
    /// A pipe would fill up.
    stdout: File,
    _turn: Option<MutexGuard<'static, ()>>,
}

impl Bench {
    pub fn start(flags: &str) -> Self {
        Self::start_with(flags, &[])
    }

    /// Clusters have one shard unless the flags say otherwise, however many cores there are.
    pub fn start_with(flags: &str, environment: &[(&str, &str)]) -> Self {
        let turn = take_turn();
        let mut bench = Self::beside_with(flags, &[&[("ROTA_SHARDS", "1")], environment].concat());
        bench._turn = Some(turn);
        bench
    }

    /// Starts at once, for a test that has taken its turn itself.
    pub fn beside(flags: &str) -> Self {
        Self::beside_with(flags, &[])
    }

    pub fn beside_with(flags: &str, environment: &[(&str, &str)]) -> Self {
        let data_dir = scratch();
        let stdout = tempfile::tempfile().unwrap();
        let child = Command::new(PROGRAM)
            .args(flags.split_whitespace())
            .env_clear()
            .env("ROTA_BENCH_DATA_DIR", data_dir.path())
            .envs(environment.iter().copied())
            .stdout(stdout.try_clone().unwrap())
            .stderr(Stdio::piped())
            .process_group(0)
            .spawn();
        Self {
            child: Some(child.unwrap()),
            data_dir,
            stdout,
            _turn: None,
        }
    }

    pub fn pid(&self) -> Pid {
        Pid::from_child(self.child.as_ref().unwrap())
    }

    /// The processes whose command line names the data directory.
    pub fn nodes(&self) -> Vec<Pid> {
        let node = |process: fs::DirEntry| {
            let pid = Pid::from_raw(process.file_name().to_str()?.parse().ok()?)?;
            let words = fs::read(process.path().join("cmdline")).ok()?;
            let words = String::from_utf8_lossy(&words);
            let ours = words.contains("serve") && words.contains(self.data_dir.path().to_str()?);
            ours.then_some(pid)
        };
        let processes = fs::read_dir("/proc").unwrap().flatten();
        processes.filter_map(node).collect()
    }

    pub fn await_nodes(&mut self) {
        self.await_that("the nodes start", |bench| bench.nodes().len() == 3);
    }

    pub fn await_load(&mut self) {
        self.await_that("the load starts", |bench| {
            let threads = fs::read_dir(format!("/proc/{}/task", bench.pid())).unwrap();
            let name = |thread: fs::DirEntry| fs::read_to_string(thread.path().join("comm")).ok();
            threads
                .flatten()
                .filter_map(name)
                .any(|name| name.starts_with("generator"))
        });
    }

    fn await_that(&mut self, what: &str, done: impl Fn(&mut Self) -> bool) {
        let start = Instant::now();
        while !done(self) {
            if self.has_exited() && !done(self) {
                let output = self.child.take().unwrap().wait_with_output();
                panic!("it ended before {what}: {output:?}");
            }
            assert!(start.elapsed() < PATIENCE, "gave up waiting until {what}");
            thread::sleep(Duration::from_millis(10));
        }
    }

    pub fn has_exited(&mut self) -> bool {
        self.child.as_mut().unwrap().try_wait().unwrap().is_some()
    }

    /// Waits for the end, and checks that nothing is left behind.
    pub fn finish(mut self) -> Output {
        self.await_that("it exits", Self::has_exited);
        let mut output = self.child.take().unwrap().wait_with_output().unwrap();
        self.stdout.rewind().unwrap();
        self.stdout.read_to_end(&mut output.stdout).unwrap();
        assert_eq!(self.nodes(), [], "{output:?}");
        let files: Vec<_> = fs::read_dir(&self.data_dir).unwrap().collect();
        assert!(files.is_empty(), "{files:?} {output:?}");
        output
    }

    pub fn text(self) -> String {
        let output = self.finish();
        assert!(output.status.success(), "{output:?}");
        assert!(
            !output.stderr.contains(&b'\x1b'),
            "a progress bar in a pipe"
        );
        String::from_utf8(output.stdout).unwrap()
    }

    pub fn json(self) -> Value {
        serde_json::from_str(&self.text()).unwrap()
    }

    pub fn verified_report(self) -> Value {
        let report = self.json();
        assert_eq!(report["verified"], true, "{report:#}");
        assert!(number(&report["verified_records"]) > 0.0, "{report:#}");
        report
    }

    pub fn error(self) -> String {
        let output = self.finish();
        assert!(matches!(output.status.code(), Some(1 | 2)), "{output:?}");
        assert!(output.stdout.is_empty(), "{output:?}");
        String::from_utf8(output.stderr).unwrap()
    }
}

impl Drop for Bench {
    fn drop(&mut self) {
        if let Some(mut child) = self.child.take() {
            let _ = child.kill();
            let _ = child.wait();
        }
    }
}

/// Waits until no other test runs nodes. Each run takes all the cores that it can get, hundreds of
/// megabytes of disk, and some of the locked memory that all of a user's processes share.
pub fn take_turn() -> MutexGuard<'static, ()> {
    static TURN: Mutex<()> = Mutex::new(());
    TURN.lock().unwrap_or_else(PoisonError::into_inner)
}

pub fn number(value: &Value) -> f64 {
    value.as_f64().expect("a number")
}

pub fn list(value: &Value) -> &[Value] {
    value.as_array().expect("a list")
}

pub fn scratch() -> TempDir {
    tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap()
}

/// Says so past the harness, which shows nothing that a passing test prints.
pub fn skip(what: &str) {
    let _ = writeln!(io::stderr(), "skipped: {what}");
}
