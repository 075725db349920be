//! The fault run: real nodes, under load, that are killed, suspended and cut off.
//!
//! A run is a series of episodes. In each, a seed picks a few of the faults in `kinds`, which
//! overlap. Then everything is healed, and every node must serve again within a bound. The loads
//! of `load` go on throughout, and at the end each checks what it was told against every node.
//!
//! The seed fixes the faults and the pauses between them, but not what the nodes are doing then.

mod appends;
mod kinds;
pub mod ledger;
mod load;
mod objects;
mod stage;

use std::collections::BTreeMap;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use rota_engine::local::{LocalCluster, LocalOptions};

use load::Running;
pub use load::Tally;
use stage::Stage;

const FAULTS_PER_EPISODE_MAX: usize = 3;

/// How a run goes, beyond its cluster.
#[derive(Clone, Debug)]
pub struct Plan {
    /// The source of the faults and of the loads' choices.
    pub seed: u64,
    /// How soon after healing every node must take a write and answer a read on every shard.
    pub resume_max: Duration,
    /// How long a long absence lasts.
    pub absence: Duration,
    /// What the bulk stream is offered.
    pub bulk_bytes_per_sec: u64,
}

/// What a run did.
#[derive(Debug, Default)]
pub struct Report {
    /// How often each kind of fault struck.
    pub faults: BTreeMap<&'static str, u64>,
    /// The longest time from healing to service at every node.
    pub slowest_resume: Duration,
    /// How many snapshots nodes installed from their peers, at the least.
    pub snapshots_installed: u64,
    /// What each load was told.
    pub loads: Vec<(&'static str, Tally)>,
}

/// A cluster under load.
pub struct Run {
    loads: Running,
    stage: Stage,
    plan: Plan,
    report: Report,
}

impl Run {
    /// Starts a cluster and its loads. What is done to it is logged in its directory's `faults.log`.
    pub fn start(options: LocalOptions, plan: Plan) -> Result<Self> {
        let stage = Stage::start(options, &plan)?;
        Ok(Self {
            loads: Running::start(&stage.cluster, &plan)?,
            stage,
            plan,
            report: Report::default(),
        })
    }

    /// The nodes.
    pub fn cluster(&self) -> &LocalCluster {
        &self.stage.cluster
    }

    /// Runs episodes for about `duration`.
    pub fn strike_for(&mut self, duration: Duration) -> Result<()> {
        let end = Instant::now() + duration;
        while Instant::now() < end {
            self.pause(300..1000)?;
            for _ in 0..self.stage.rng.usize(1..=FAULTS_PER_EPISODE_MAX) {
                let name = self.stage.strike()?;
                *self.report.faults.entry(name).or_default() += 1;
                // Within an election timeout, beyond it and a lease, or beyond a peer's silence.
                match self.stage.rng.u8(..8) {
                    0..3 => self.pause(20..500)?,
                    3..7 => self.pause(500..2500)?,
                    _ => self.pause(2500..6000)?,
                }
                if Instant::now() >= end {
                    break;
                }
            }
            let resumed = self.stage.heal(self.plan.resume_max)?;
            self.report.slowest_resume = self.report.slowest_resume.max(resumed);
        }
        Ok(())
    }

    /// Stops the loads, checks them against every node, and stops the nodes.
    pub fn finish(mut self) -> Result<Report> {
        let checked = self.loads.finish(&self.stage.cluster);
        // A node's death explains more than the failed reads that follow from it.
        self.stage.cluster.check()?;
        self.report.loads = checked?;
        self.stage.inspect()?;
        self.report.snapshots_installed = self.stage.snapshots_installed();
        let stopped = self.stage.cluster.stop();
        stopped.context("the cluster did not stop cleanly")?;
        Ok(self.report)
    }

    fn pause(&mut self, milliseconds: std::ops::Range<u64>) -> Result<()> {
        thread::sleep(Duration::from_millis(self.stage.rng.u64(milliseconds)));
        self.stage.cluster.check()?;
        self.loads.check()
    }
}
