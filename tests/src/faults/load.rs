//! The kinds of load, and the threads that run them.

use std::ops::AddAssign;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use rota_engine::local::LocalCluster;
use rota_wire::{Client, Error, ErrorKind};

use super::Plan;
use super::appends::Appends;
use super::objects::Objects;
use crate::rig::name_on_each_shard;

/// Shorter than some faults, so that calls fail both before and after they are sent.
const TIMEOUT: Duration = Duration::from_secs(2);

/// The deadline of what must succeed, once the cluster is healed.
pub(super) const PATIENCE: Duration = Duration::from_secs(60);

/// Every load of a run, with its name.
fn loads(cluster: &LocalCluster, plan: &Plan) -> Vec<(&'static str, Arc<dyn Load>)> {
    let mut loads: Vec<(_, Arc<dyn Load>)> = vec![
        ("keys", Arc::new(Objects::keys())),
        ("short streams", Arc::new(Objects::streams())),
    ];
    let writers = cluster.running().len();
    for stream in name_on_each_shard(cluster, "small") {
        loads.push(("small appends", Arc::new(Appends::small(stream, writers))));
    }
    let bulk = Appends::bulk("bulk".into(), writers, plan.bulk_bytes_per_sec);
    loads.push(("bulk appends", Arc::new(bulk)));
    loads
}

/// Calls that are made throughout a run, and the check of their results.
pub(super) trait Load: Send + Sync {
    /// Makes calls until the worker is to stop. It runs once for each node, each on its own thread.
    fn work(&self, worker: &mut Worker) -> Result<()>;

    /// Checks what the workers were told against every node.
    fn verify(&self, cluster: &LocalCluster) -> Result<()>;
}

/// What calls were told.
#[derive(Clone, Copy, Debug, Default)]
pub struct Tally {
    /// Writes that were acknowledged.
    pub written: u64,
    /// The bytes of their records, where a load counts them.
    pub written_bytes: u64,
    /// Writes that failed with their outcome unknown.
    pub unknown: u64,
    /// Writes that failed as not applied.
    pub refused: u64,
    /// Reads that were answered.
    pub read: u64,
}

impl AddAssign for Tally {
    fn add_assign(&mut self, other: Self) {
        self.written += other.written;
        self.written_bytes += other.written_bytes;
        self.unknown += other.unknown;
        self.refused += other.refused;
        self.read += other.read;
    }
}

/// What became of a call.
#[derive(Clone, Debug)]
pub(super) enum Fate<T> {
    Done(T),
    Unknown,
    /// It had no effect, and never will.
    Refused,
}

impl<T> Fate<T> {
    /// Fails on an error that no fault accounts for.
    pub fn of(result: Result<T, Error>) -> Result<Self> {
        use ErrorKind::{Busy, SessionExpired, Timeout};
        match result {
            Ok(value) => Ok(Self::Done(value)),
            Err(error) if !matches!(error.kind(), Timeout | Busy | SessionExpired) => {
                bail!("a call failed in a way that no fault accounts for: {error}")
            }
            Err(error) if error.outcome_unknown() => Ok(Self::Unknown),
            Err(_) => Ok(Self::Refused),
        }
    }
}

/// One thread of one load.
pub(super) struct Worker {
    /// Its place among the load's workers, from 0.
    pub index: usize,
    /// Its own client, which prefers a node that the load's other workers do not.
    pub client: Client,
    pub rng: fastrand::Rng,
    pub tally: Tally,
    stop: Arc<AtomicBool>,
}

impl Worker {
    pub fn goes_on(&self) -> bool {
        !self.stop.load(Ordering::Relaxed)
    }

    pub fn count_write<T>(&mut self, fate: &Fate<T>) {
        *match fate {
            Fate::Done(_) => &mut self.tally.written,
            Fate::Unknown => &mut self.tally.unknown,
            Fate::Refused => &mut self.tally.refused,
        } += 1;
    }
}

type Thread = JoinHandle<Result<Tally>>;

/// The loads at work. Dropping this tells them to stop.
pub(super) struct Running {
    stop: Arc<AtomicBool>,
    loads: Vec<(&'static str, Arc<dyn Load>, Vec<Thread>)>,
}

impl Running {
    pub fn start(cluster: &LocalCluster, plan: &Plan) -> Result<Self> {
        let mut rng = fastrand::Rng::with_seed(!plan.seed);
        let mut running = Self {
            stop: Arc::default(),
            loads: Vec::new(),
        };
        for (name, load) in loads(cluster, plan) {
            let mut threads = Vec::new();
            for (index, node) in cluster.running().into_iter().enumerate() {
                let client = Client::builder(&cluster.addresses()).timeout(TIMEOUT);
                let mut worker = Worker {
                    index,
                    client: client.prefer_node(node).connect()?,
                    rng: rng.fork(),
                    tally: Tally::default(),
                    stop: Arc::clone(&running.stop),
                };
                let load = Arc::clone(&load);
                threads.push(thread::spawn(move || {
                    load.work(&mut worker).map(|()| worker.tally)
                }));
            }
            running.loads.push((name, load, threads));
        }
        Ok(running)
    }

    /// Fails if a worker has.
    pub fn check(&mut self) -> Result<()> {
        for (name, _, threads) in &mut self.loads {
            if let Some(ended) = threads.iter().position(Thread::is_finished) {
                join(threads.remove(ended)).context(*name)?;
                bail!("a worker of {name} ended early");
            }
        }
        Ok(())
    }

    /// Stops the workers and verifies each load. Loads of one name share a tally.
    pub fn finish(&mut self, cluster: &LocalCluster) -> Result<Vec<(&'static str, Tally)>> {
        self.stop.store(true, Ordering::Relaxed);
        let mut tallies: Vec<(_, Tally)> = Vec::new();
        for (name, load, threads) in self.loads.drain(..) {
            let mut tally = Tally::default();
            for thread in threads {
                tally += join(thread).context(name)?;
            }
            ensure!(tally.written > 0, "no write of {name} was acknowledged");
            load.verify(cluster).context(name)?;
            match tallies.last_mut() {
                Some((last, total)) if *last == name => *total += tally,
                _ => tallies.push((name, tally)),
            }
        }
        Ok(tallies)
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        self.stop.store(true, Ordering::Relaxed);
    }
}

fn join(thread: Thread) -> Result<Tally> {
    thread.join().map_err(|_| anyhow!("a worker panicked"))?
}
