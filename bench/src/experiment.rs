//! Measuring several things against each other.
//!
//! A machine's speed drifts, so each repeat goes through all of them before the next begins.

use anyhow::{Context, Result, bail};

use crate::load::Ladder;
use crate::machine::Machine;
use crate::output::words;
use crate::plan::Plan;
use crate::progress::Progress;
use crate::report::Report;
use crate::run;
use crate::shape::Cgroup;

/// One cluster's plan, and the loads to put on it.
#[derive(Clone, Debug)]
pub struct Series {
    pub label: String,
    /// Which of the paper's experiments it belongs to.
    pub experiment: Option<String>,
    pub plan: Plan,
    pub ladder: Ladder,
}

impl Series {
    /// Names it in messages.
    pub fn title(&self) -> String {
        let size = words::size(self.plan.size_bytes);
        let experiment = self.experiment.iter().map(|it| format!("figure {it}, "));
        format!("{}{}, {size}", String::from_iter(experiment), self.label)
    }
}

/// Adds a report for each load to `reports`, which are worth seeing even if a later run fails.
pub fn measure(
    mut all: Vec<Series>,
    repeats: u16,
    machine: &Machine,
    reports: &mut Vec<Report>,
) -> Result<()> {
    // A limit that cannot be imposed is better found before the first run than after an hour.
    let mut nodes = all.iter().flat_map(|series| &series.plan.shape.0);
    (nodes.find_map(|node| node.cpu_limit_cores).map(Cgroup::new)).transpose()?;

    let progress = Progress::new(all.len() * usize::from(repeats));
    for repeat in 1..=repeats {
        for series in &mut all {
            let title = series.title();
            progress.next_run(&title);
            let measured = run::run(series, repeat, machine, &progress);
            let measured = measured.with_context(|| title.clone())?;
            // Later repeats take the same steps, so that every step has a median.
            series.ladder = Ladder::Given(measured.iter().map(|it| it.settings.load).collect());
            let mismatch = measured.iter().find_map(|it| it.mismatch.clone());
            reports.extend(measured);
            if let Some(mismatch) = mismatch {
                bail!("{title}: verification failed: {mismatch}");
            }
        }
    }
    Ok(())
}
