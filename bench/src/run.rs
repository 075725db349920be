//! One cluster from start to end: each of its loads, the verification and the reports.

use anyhow::{Context, Result, ensure};
use tempfile::TempDir;

use crate::conductor::Conductor;
use crate::disk::{self, Budget};
use crate::experiment::Series;
use crate::load::{Caller, Generator, Load, Mismatch, Step, Tally};
use crate::machine::Machine;
use crate::progress::{Phase, Progress};
use crate::report::{Report, Settings};
use crate::shape::Cgroup;
use crate::{output, placement, system};

type Callers = [Box<dyn Caller>];

/// Measures each load of `series`. However it ends, no node, cgroup or file is left.
///
/// Wrong data is not an error here, but reports that are not verified.
pub fn run(
    series: &Series,
    repeat: u16,
    machine: &Machine,
    progress: &Progress,
) -> Result<Vec<Report>> {
    let plan = &series.plan;
    progress.show(Phase::Starting, 0.0);
    let budget = Budget::new(series, &machine.data_dir)?;
    // These two are dropped after the nodes, which are in them.
    let directory = (plan.remote.is_none())
        .then(|| TempDir::with_prefix_in("rota-bench-", &machine.data_dir))
        .transpose()
        .with_context(|| disk::unusable(&machine.data_dir))?;
    let mut groups = Vec::new();

    let dir = directory.as_ref().map_or(&*machine.data_dir, TempDir::path);
    let mut system = system::start(plan, dir)?;
    for (id, node) in plan.shape.ids().zip(&plan.shape.0) {
        if let Some(cores) = node.cpu_limit_cores {
            let group = Cgroup::new(cores)?;
            group.admit(system.pid(id).context("a node has ended")?)?;
            groups.push(group);
        }
    }
    let mut callers = system.callers(series)?;
    if let Some(kill) = plan.kill.filter(|kill| kill.after == 0.0) {
        system.kill(kill.node);
    }
    let mut conductor = Conductor {
        plan,
        system: system.as_mut(),
        budget,
        earlier_calls: 0,
        progress,
    };
    let reports = exercise(&mut conductor, &mut callers, series, repeat, machine);
    if plan.remote.is_some()
        && let Err(error) = callers.iter_mut().try_for_each(|caller| caller.clean_up())
    {
        output::warn(format_args!("{error:#}"));
    }
    drop((callers, system, groups));
    let reports = reports?;
    directory
        .map_or(Ok(()), TempDir::close)
        .context("cannot remove the nodes' data")?;
    Ok(reports)
}

fn exercise(
    conductor: &mut Conductor,
    callers: &mut Callers,
    series: &Series,
    repeat: u16,
    machine: &Machine,
) -> Result<Vec<Report>> {
    let prepare = |caller: &mut Box<dyn Caller>, control: &_| caller.prepare(control);
    conductor.with_workers("prepare", &mut *callers, prepare, |_, _| Ok(()))?;
    conductor.await_start()?;

    let (mut reports, mut steps) = (Vec::<Report>::new(), Vec::new());
    while let Some(load) = series.ladder.next(&steps)
        && reports.last().is_none_or(|last| !last.ended_early)
    {
        let settings = Settings::new(series, load, conductor.system.durability());
        let report = measure(conductor, callers, settings, repeat, machine)?;
        steps.push(Step {
            ops_per_sec: report.ops_per_sec,
            p50_us: report.latency_us.p50,
        });
        reports.push(report);
    }

    let verified = verify(conductor, callers)?;
    for report in &mut reports {
        match &verified {
            Ok(records) => (report.verified, report.verified_records) = (true, *records),
            Err(mismatch) => report.mismatch = Some(mismatch.to_string()),
        }
    }
    Ok(reports)
}

/// Warms up, measures and drains.
fn measure(
    conductor: &mut Conductor,
    mut callers: &mut Callers,
    settings: Settings,
    repeat: u16,
    machine: &Machine,
) -> Result<Report> {
    let (plan, load) = (conductor.plan, settings.load);
    let generators = match load {
        // Clients that take turns need one thread to pass the turn round.
        Load::InFlight(calls) if calls < plan.clients => 1,
        _ => plan.generators,
    };
    let shares = (0..generators).map(|generator| {
        let clients = plan.clients_of(generator, generators);
        let own = callers.split_off_mut(..clients.len());
        (
            generator,
            clients.start,
            own.expect("a caller for each client"),
        )
    });
    let (measurement, tallies) = conductor.with_workers(
        "generator",
        shares,
        |(generator, first, callers), control| {
            placement::pin(plan.placement.generator_core(generator))?;
            Generator::new(plan, load, control, first, callers).run()
        },
        |conductor, control| {
            conductor.warm_up(load, control)?;
            conductor.measure(load, control)
        },
    )?;
    let mut total = Tally::new(plan.duration);
    tallies.into_iter().for_each(|tally| total.merge(tally));
    ensure!(
        total.operations > 0,
        "the disk filled up before a call was measured; make room, or name another with --data-dir"
    );
    Ok(Report::new(settings, repeat, measurement, total, machine))
}

/// Reads back what every client wrote, all at once: how much, or the first thing that is wrong.
fn verify(conductor: &mut Conductor, callers: &mut Callers) -> Result<Result<u64, Mismatch>> {
    conductor.progress.show(Phase::Verifying, 0.0);
    let verify = |caller: &mut Box<dyn Caller>, control: &_| match caller.verify(control) {
        Ok(records) => Ok(Ok(records)),
        Err(error) => error.downcast().map(Err),
    };
    let ((), outcomes) = conductor.with_workers("verify", callers, verify, |_, _| Ok(()))?;
    Ok(outcomes.into_iter().sum())
}
