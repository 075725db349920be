//! Runs simulator seeds, or replays one.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::io::{IsTerminal, stderr};
use std::num::NonZero;
use std::ops::Range;
use std::sync::{Arc, Mutex, MutexGuard, mpsc};
use std::time::{Duration, Instant};
use std::{panic, thread};

use anyhow::{Result, anyhow, ensure};
use clap::Parser;
use rota_tests::rig;
use rota_tests::simulation::{self, Plan, Report};

/// Even `--keep-going` stops at this many failures, since a panic may keep its thread and its memory.
const FAILURES_MAX: usize = 1000;

/// Runs Rota's shard and recovery code under simulated faults, one run for each seed.
#[derive(Parser)]
struct Args {
    /// The first seed.
    #[arg(long, default_value_t = 0)]
    first: u64,
    /// How many seeds to run.
    #[arg(long, default_value_t = 1000)]
    count: u64,
    /// How many seeds to run at once [default: one for each core]
    #[arg(long)]
    jobs: Option<NonZero<u16>>,
    /// Go on after a seed fails, and list all that do, up to 1000.
    #[arg(long)]
    keep_going: bool,
    /// Print every message and fault. Seeds then run one at a time.
    #[arg(long, conflicts_with = "jobs")]
    trace: bool,
}

/// What the seeds so far have come to.
#[derive(Default)]
struct Totals {
    /// How many seeds passed, and the sum of their reports.
    by_protocol: BTreeMap<String, (u64, Report)>,
    failed: Vec<u64>,
}

impl Totals {
    fn add(&mut self, seed: u64, report: Report) {
        let protocol = Plan::new(seed).setup.protocol.to_string();
        let (seeds, sum) = self.by_protocol.entry(protocol).or_default();
        *seeds += 1;
        *sum += report;
    }

    fn passed(&self) -> u64 {
        self.by_protocol.values().map(|(seeds, _)| seeds).sum()
    }

    fn print(&self) {
        let header = [
            "protocol",
            "seeds",
            "calls",
            "faults",
            "elections",
            "snapshots",
            "damage",
            "Paxos steps",
        ];
        let row = |name: &str, seeds: u64, sum: Report| {
            let figures = [
                seeds,
                sum.calls as u64,
                sum.faults as u64,
                sum.elections,
                sum.snapshots_installed,
                sum.damage_found,
                sum.paxos_steps,
            ];
            rig::row(name, figures)
        };
        let mut rows = Vec::new();
        let mut all = Report::default();
        for (protocol, &(seeds, sum)) in &self.by_protocol {
            rows.push(row(protocol, seeds, sum));
            all += sum;
        }
        rows.push(row("all", self.passed(), all));
        println!("{}", rig::table(&header, rows));
    }
}

/// A line on standard error, which a terminal overwrites and a file gets now and then.
struct Progress {
    start: Instant,
    shown: Instant,
    terminal: bool,
}

impl Progress {
    fn show(&mut self, totals: &Totals, count: u64) {
        let (gap_ms, end) = if self.terminal {
            (200, '\r')
        } else {
            (30_000, '\n')
        };
        if self.shown.elapsed() < Duration::from_millis(gap_ms) {
            return;
        }
        self.shown = Instant::now();
        let failed = totals.failed.len() as u64;
        let done = totals.passed() + failed;
        let rate = done as f64 / self.start.elapsed().as_secs_f64();
        let left = (count - done) as f64 / rate;
        self.erase();
        eprint!(
            "{done} of {count} seeds, {failed} failed, {rate:.0} a second, {left:.0} s left{end}"
        );
    }

    fn erase(&self) {
        if self.terminal {
            eprint!("\x1b[K");
        }
    }
}

fn main() -> Result<()> {
    let args = Args::parse();
    let jobs = match args.jobs {
        Some(jobs) => jobs.get().into(),
        None if args.trace => 1,
        None => thread::available_parallelism().map_or(1, NonZero::get),
    };
    let seeds = Seeds(Arc::new(Mutex::new(
        args.first..args.first.saturating_add(args.count),
    )));
    let mut totals = Totals::default();
    let mut progress = Progress {
        start: Instant::now(),
        shown: Instant::now(),
        terminal: stderr().is_terminal() && !args.trace,
    };
    if cfg!(panic = "abort") {
        outlive_panics();
    }
    let (sender, outcomes) = mpsc::sync_channel(jobs);
    let worker = Worker {
        seeds: seeds.clone(),
        outcomes: sender,
        trace: args.trace,
    };
    vec![worker; jobs].into_iter().for_each(Worker::spawn);
    for (seed, outcome) in outcomes {
        match outcome {
            Ok(report) => totals.add(seed, report),
            Err(error) => {
                progress.erase();
                eprintln!("{error:?}\n");
                totals.failed.push(seed);
                if !args.keep_going || totals.failed.len() >= FAILURES_MAX {
                    *seeds.left() = 0..0;
                }
            }
        }
        progress.show(&totals, args.count);
    }
    progress.erase();
    totals.print();
    let seconds = progress.start.elapsed().as_secs_f64();
    println!("{} seeds passed in {seconds:.1} s", totals.passed());
    totals.failed.sort_unstable();
    let failed = totals.failed;
    ensure!(failed.is_empty(), "{} failed: {failed:?}", failed.len());
    Ok(())
}

#[derive(Clone)]
struct Seeds(Arc<Mutex<Range<u64>>>);

impl Seeds {
    fn left(&self) -> MutexGuard<'_, Range<u64>> {
        self.0.lock().expect("nothing panics with the lock")
    }
}

#[derive(Clone)]
struct Worker {
    seeds: Seeds,
    outcomes: mpsc::SyncSender<(u64, Result<Report>)>,
    trace: bool,
}

thread_local! {
    /// This thread's seed, and its worker while the seed runs.
    static RUNNING: RefCell<Option<(u64, Worker)>> = const { RefCell::new(None) };
}

impl Worker {
    fn spawn(self) {
        thread::spawn(move || {
            let mut worker = self;
            loop {
                let Some(seed) = worker.seeds.left().next() else {
                    return;
                };
                let trace = worker.trace;
                RUNNING.set(Some((seed, worker)));
                let outcome = simulation::run(seed, trace);
                (_, worker) = RUNNING.take().expect("the seed has not panicked for good");
                worker.tell(seed, outcome);
            }
        });
    }

    fn tell(&self, seed: u64, outcome: Result<Report>) {
        self.outcomes
            .send((seed, outcome))
            .expect("main outlives its workers");
    }
}

/// A release build aborts when a panic's hook returns, which would lose the seed and the totals. So
/// the hook reports the seed, hands the work to a new thread, and never returns.
fn outlive_panics() {
    let print = panic::take_hook();
    panic::set_hook(Box::new(move |info| {
        print(info);
        if let Some((seed, worker)) = RUNNING.take() {
            let error = anyhow!("a replica panicked").context(simulation::how_to_replay(seed));
            worker.tell(seed, Err(error));
            worker.spawn();
            loop {
                thread::park();
            }
        }
    }));
}
