//! The main thread's part in a run: it keeps time, and watches the nodes and the disk.

use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Context, Result, ensure};

use crate::analysis::{GeneratorReading, GeneratorReport, NodeReport};
use crate::control::{Control, TICK};
use crate::disk::Budget;
use crate::load::Load;
use crate::plan::Plan;
use crate::progress::{Phase, Progress};
use crate::system::System;

/// The most of the disk budget that one warm-up may spend.
const WARM_UP_BUDGET: f64 = 0.2;

pub struct Conductor<'a> {
    pub plan: &'a Plan,
    pub system: &'a mut dyn System,
    pub budget: Budget,
    /// The calls of the loads before this one.
    pub earlier_calls: u64,
    pub progress: &'a Progress,
}

/// What the conductor saw between the end of the warm-up and the end of the load.
pub struct Measurement {
    pub started: SystemTime,
    pub duration: Duration,
    pub ended_early: bool,
    pub killed_after: Option<Duration>,
    pub per_node: Vec<NodeReport>,
    pub generator: GeneratorReport,
}

impl Conductor<'_> {
    /// Gives each of `inputs` a thread that does `work`, while this thread does `conduct` and then
    /// waits for them. The first failure stops them all.
    pub fn with_workers<I: Send, O: Send, C>(
        &mut self,
        name: &str,
        inputs: impl IntoIterator<Item = I>,
        work: impl Fn(I, &Control) -> Result<O> + Sync,
        conduct: impl FnOnce(&mut Self, &Control) -> Result<C>,
    ) -> Result<(C, Vec<O>)> {
        let (control, work) = (&Control::default(), &work);
        let outcome = thread::scope(|scope| {
            control.attempt(|| {
                let mut workers = Vec::new();
                for input in inputs {
                    let worker = thread::Builder::new()
                        .name(name.to_owned())
                        .spawn_scoped(scope, move || control.attempt(|| work(input, control)));
                    workers.push(worker.context("cannot start a thread; use fewer --clients")?);
                }
                let conducted = conduct(self, control)?;
                while !workers.iter().all(|worker| worker.is_finished()) {
                    self.tick(control)?;
                }
                let outputs = workers.into_iter().map(|worker| worker.join().ok()?);
                Ok((
                    conducted,
                    outputs.collect::<Option<_>>().context("aborted")?,
                ))
            })
        });
        self.earlier_calls += control.acknowledged.load(Relaxed);
        // A dead node explains a failed call better than the call's own error does.
        self.system.check()?;
        outcome.ok_or_else(|| control.take_failure())
    }

    /// Returns once it is time to start the load.
    pub fn await_start(&mut self) -> Result<()> {
        let Some(start_at) = self.plan.start_at else {
            return Ok(());
        };
        ensure!(
            SystemTime::now() < start_at,
            "--start-at passed while the keys were being stored; give a later time"
        );
        while SystemTime::now() + self.plan.warm_up < start_at {
            self.tick(&Control::default())?;
        }
        Ok(())
    }

    /// Returns when the time is up, every client has been served, and the first calls are answered.
    pub fn warm_up(&mut self, load: Load, control: &Control) -> Result<()> {
        let (start, spent_before) = (Instant::now(), self.spent(control)?);
        let first_calls = match load {
            Load::InFlight(calls) => calls as u64,
            Load::Rate(_) => 0,
        };
        loop {
            self.tick(control)?;
            let spent = self.spent(control)?;
            ensure!(
                spent < 1.0,
                "the disk filled up during the warm-up; make room, or name another with --data-dir"
            );
            let done = start.elapsed().div_duration_f64(self.plan.warm_up);
            let done = done.max((spent - spent_before) / (1.0 - spent_before) / WARM_UP_BUDGET);
            self.progress.show(Phase::WarmingUp(load), done);
            let is_steady = control.clients_served.load(Relaxed) == self.plan.clients
                && control.acknowledged.load(Relaxed) >= first_calls;
            match self.plan.start_at {
                Some(start_at) if SystemTime::now() >= start_at => return Ok(()),
                None if done >= 1.0 && is_steady => return Ok(()),
                _ => {}
            }
        }
    }

    /// Measures until the time or the disk budget is spent, killing the plan's victim on the way.
    pub fn measure(&mut self, load: Load, control: &Control) -> Result<Measurement> {
        let plan = self.plan;
        let spent_before = self.spent(control)?;
        let mut victim = plan.kill.filter(|kill| kill.after > 0.0);
        let is_spared = |node: &_| plan.kill.is_none_or(|kill| kill.node != *node);
        let survivors: Vec<_> = plan.shape.ids().filter(is_spared).collect();
        let alive = [&survivors[..], victim.map(|kill| kill.node).as_slice()].concat();
        let mut before = self.system.readings(&alive, control)?;
        let generator = GeneratorReading::now();
        let (started, start) = (SystemTime::now(), control.open());

        let (mut after, mut killed_after) = (Vec::new(), None);
        let ended_early = loop {
            self.tick(control)?;
            let time = start.elapsed().div_duration_f64(plan.duration);
            let space = match self.spent(control)? {
                1.0.. => 1.0,
                spent => (spent - spent_before) / (1.0 - spent_before),
            };
            let done = time.max(space);
            self.progress.show(Phase::Measuring(load), done);
            if let Some(kill) = victim.take_if(|kill| done >= kill.after) {
                after = self.system.readings(&[kill.node], control)?;
                killed_after = Some(control.kill() - start);
                self.system.kill(kill.node);
            } else if space >= 1.0 {
                break time < 1.0;
            } else if time >= 1.0 && control.timed.load(Relaxed) > 0 {
                // A run shorter than one call lasts until it has something to report.
                break false;
            }
        };

        let duration = control.close() - start;
        let generator = GeneratorReport::between(&generator, &GeneratorReading::now());
        after.extend(self.system.readings(&survivors, control)?);
        self.progress.show(Phase::Draining, 0.0);
        before.sort_by_key(|reading| reading.node);
        after.sort_by_key(|reading| reading.node);
        let pairs = before.iter().zip(&after);
        let per_node = pairs.map(|(before, after)| NodeReport::between(plan, before, after));
        Ok(Measurement {
            started,
            duration,
            ended_early,
            killed_after,
            per_node: per_node.collect(),
            generator,
        })
    }

    /// Sleeps a little, and fails if the run cannot go on.
    fn tick(&mut self, control: &Control) -> Result<()> {
        thread::sleep(TICK);
        self.progress.tick();
        control.check()?;
        self.system.check()
    }

    fn spent(&self, control: &Control) -> Result<f64> {
        (self.budget).spent(self.earlier_calls + control.acknowledged.load(Relaxed))
    }
}
