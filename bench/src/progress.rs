//! The progress bar, which draws on standard error only if that is a terminal.

use indicatif::{ProgressBar, ProgressStyle};

use crate::plan::Plan;

const STEPS_PER_RUN: u64 = 1000;

/// The parts of a run, as the user sees them.
#[derive(Clone, Copy, Debug)]
pub enum Stage {
    Starting,
    WarmingUp,
    Measuring,
    Draining,
    Verifying,
}

/// One bar for all runs. Dropping it clears the line.
pub struct Progress(ProgressBar);

/// One run's stretch of the bar.
pub struct RunProgress<'a> {
    bar: &'a ProgressBar,
    first_step: u64,
}

impl Progress {
    pub fn new(runs: usize) -> Self {
        let style = ProgressStyle::with_template("{prefix:17} {msg:10} {wide_bar} {elapsed:>3}");
        let bar = ProgressBar::new(runs as u64 * STEPS_PER_RUN);
        Self(bar.with_style(style.expect("the template is valid")))
    }

    pub fn of_run(&self, index: usize, plan: &Plan) -> RunProgress<'_> {
        self.0.set_prefix(plan.title());
        RunProgress {
            bar: &self.0,
            first_step: index as u64 * STEPS_PER_RUN,
        }
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        self.0.finish_and_clear();
    }
}

impl RunProgress<'_> {
    /// Shows that the part `done`, from 0 to 1, of a stage is over.
    pub fn show(&self, stage: Stage, done: f64) {
        let (name, from, to) = match stage {
            Stage::Starting => ("starting", 0, 50),
            Stage::WarmingUp => ("warming up", 50, 150),
            Stage::Measuring => ("measuring", 150, 750),
            Stage::Draining => ("draining", 750, 750),
            Stage::Verifying => ("verifying", 750, STEPS_PER_RUN),
        };
        let step = from + ((to - from) as f64 * done.clamp(0.0, 1.0)) as u64;
        self.bar.set_message(name);
        self.bar.set_position(self.first_step + step);
    }
}
