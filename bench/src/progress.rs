//! The progress bar, which draws on standard error only if that is a terminal.

use indicatif::{ProgressBar, ProgressStyle};

use crate::load::Load;

/// The parts of a run, as the user sees them.
#[derive(Clone, Copy, Debug)]
pub enum Phase {
    Starting,
    WarmingUp(Load),
    Measuring(Load),
    Draining,
    Verifying,
}

/// One bar for all runs. Dropping it clears the line.
pub struct Progress(ProgressBar);

impl Progress {
    pub fn new(runs: usize) -> Self {
        let style = ProgressStyle::with_template("{pos}/{len} {prefix}: {wide_msg} {elapsed:>3}");
        Self(ProgressBar::new(runs as u64).with_style(style.expect("the template is valid")))
    }

    pub fn next_run(&self, title: &str) {
        self.0.set_prefix(title.to_owned());
        self.0.inc(1);
    }

    /// Shows that the part `done`, from 0 to 1, of a phase is over.
    pub fn show(&self, phase: Phase, done: f64) {
        let percent = (100.0 * done.clamp(0.0, 1.0)).round();
        self.0.set_message(match phase {
            Phase::Starting => "starting".to_owned(),
            Phase::WarmingUp(load) => format!("warming up with {load}, {percent}%"),
            Phase::Measuring(load) => format!("measuring {load}, {percent}%"),
            Phase::Draining => "draining".to_owned(),
            Phase::Verifying => "verifying".to_owned(),
        });
    }

    pub fn tick(&self) {
        self.0.tick();
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        self.0.finish_and_clear();
    }
}
