//! The main thread's part in a run: it keeps time, and watches the nodes and the disk.

use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use rustix::time::{ClockId, clock_gettime};

use crate::cluster::{Cluster, Usage};
use crate::control::{Control, Phase, TICK};
use crate::disk::Budget;
use crate::plan::Plan;
use crate::progress::{RunProgress, Stage};
use crate::report::NodeReport;

/// The most of the disk budget that the warm-up may spend.
const WARM_UP_BUDGET: f64 = 0.2;

pub struct Conductor<'a> {
    pub plan: &'a Plan,
    pub control: &'a Control,
    pub cluster: &'a mut Cluster,
    pub budget: Budget,
    pub progress: &'a RunProgress<'a>,
}

/// What the conductor saw between the end of the warm-up and the end of the load.
pub struct Measurement {
    pub duration: Duration,
    pub ended_early: bool,
    pub per_node: Vec<NodeReport>,
    pub generator_cpu: Duration,
}

impl Conductor<'_> {
    /// Gives each of `inputs` a thread that does `work`, while this thread does `conduct` and then
    /// waits for them, calling `waiting` now and then. The first failure stops them all.
    pub fn with_workers<I: Send, O: Send, C>(
        &mut self,
        inputs: Vec<I>,
        work: impl Fn(usize, I) -> Result<O> + Sync,
        conduct: impl FnOnce(&mut Self) -> Result<C>,
        waiting: impl Fn(),
    ) -> Result<(C, Vec<O>)> {
        let (control, work) = (self.control, &work);
        let outcome = thread::scope(|scope| {
            control.attempt(|| {
                let mut workers = Vec::new();
                for (index, input) in inputs.into_iter().enumerate() {
                    let worker = thread::Builder::new()
                        .name(format!("worker-{index}"))
                        .spawn_scoped(scope, move || control.attempt(|| work(index, input)));
                    workers.push(worker.context("cannot start a thread; use fewer --clients")?);
                }
                let conducted = conduct(self)?;
                while !workers.iter().all(|worker| worker.is_finished()) {
                    waiting();
                    self.tick()?;
                }
                let outputs = workers.into_iter().map(|worker| worker.join().ok()?);
                Ok((
                    conducted,
                    outputs.collect::<Option<_>>().context("aborted")?,
                ))
            })
        });
        // A dead node explains a failed call better than the call's own error does.
        self.cluster.check()?;
        outcome.ok_or_else(|| control.take_failure())
    }

    /// Returns when the time is up and every client has been served.
    pub fn warm_up(&mut self) -> Result<()> {
        let start = Instant::now();
        loop {
            self.tick()?;
            let spent = self.spent()?;
            ensure!(
                spent < 1.0,
                "the disk filled up during the warm-up; make room, or name another with --data-dir"
            );
            let done = start.elapsed().div_duration_f64(self.plan.warm_up);
            let done = done.max(spent / WARM_UP_BUDGET);
            self.progress.show(Stage::WarmingUp, done);
            if done >= 1.0 && self.control.clients_served.load(Relaxed) == self.plan.clients {
                return Ok(());
            }
        }
    }

    /// Measures until the time or the disk budget is spent, killing the plan's victim halfway.
    pub fn measure(&mut self) -> Result<Measurement> {
        let (plan, control) = (self.plan, self.control);
        let spent_before = self.spent()?;
        let before = self.cluster.usage(plan.node_ids(), control)?;
        // The clock is read outside the phase at both ends, which can only lower the throughput.
        let (start, cpu_before) = (Instant::now(), own_cpu());
        control.phase.store(Phase::Measure);

        let mut victim = plan.kill;
        let mut after = Vec::new();
        let ended_early = loop {
            self.tick()?;
            let time = start.elapsed().div_duration_f64(plan.duration);
            let space = match self.spent()? {
                1.0.. => 1.0,
                spent => (spent - spent_before) / (1.0 - spent_before),
            };
            let done = time.max(space);
            self.progress.show(Stage::Measuring, done);
            if let Some(node) = victim.take_if(|_| done >= 0.5) {
                after = self.cluster.usage([node].into_iter(), control)?;
                self.cluster.kill(node);
            } else if space >= 1.0 {
                break time < 1.0;
            } else if time >= 1.0 && control.timed.load(Relaxed) > 0 {
                // A run shorter than one call lasts until it has something to report.
                break false;
            }
        };

        control.phase.store(Phase::Finish);
        let (duration, generator_cpu) = (start.elapsed(), own_cpu() - cpu_before);
        let survivors = plan.node_ids().filter(|&node| Some(node) != plan.kill);
        after.extend(self.cluster.usage(survivors, control)?);
        after.sort_by_key(|usage| usage.node);
        let used = |(before, after): (&Usage, &Usage)| NodeReport {
            id: after.node.0,
            cpu_seconds: after.cpu.saturating_sub(before.cpu).as_secs_f64(),
            sent_bytes: after.sent_bytes.saturating_sub(before.sent_bytes),
            rss_bytes: after.peak_rss_bytes,
            leader: after.leader,
            killed: Some(after.node) == plan.kill,
        };
        Ok(Measurement {
            duration,
            ended_early,
            per_node: before.iter().zip(&after).map(used).collect(),
            generator_cpu,
        })
    }

    /// Sleeps a little, and fails if the run cannot go on.
    fn tick(&mut self) -> Result<()> {
        thread::sleep(TICK);
        self.control.check()?;
        self.cluster.check()
    }

    fn spent(&self) -> Result<f64> {
        let calls = self.control.acknowledged.load(Relaxed);
        Ok(self.budget.spent(calls, self.cluster.free_bytes()?))
    }
}

fn own_cpu() -> Duration {
    Duration::try_from(clock_gettime(ClockId::ProcessCPUTime)).unwrap_or_default()
}
