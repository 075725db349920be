//! What each command measures.

use std::time::{Duration, SystemTime};

use anyhow::{Context, Result, ensure};
use clap::ValueEnum;
use rota_wire::{Protocol, Reads};

use crate::args::values::Sizes;
use crate::args::{Args, Command, Common, CompareArgs, LoadArgs, RunArgs, Setup, WorkloadKind};
use crate::experiment::Series;
use crate::load::{IN_FLIGHT_BYTES_MAX, Ladder, Load};
use crate::machine::Machine;
use crate::output::{self, words};
use crate::paper;
use crate::placement::Placement;
use crate::plan::{Kill, Plan};
use crate::system::SystemKind;

const RUN_DURATION: Duration = Duration::from_secs(5);
/// Short enough that four rows, with their start-up and verification, take under a minute.
const ROW_DURATION: Duration = Duration::from_secs(4);
const STEP_DURATION: Duration = Duration::from_secs(1);

/// Everything that the command line asks to be measured. It refuses flags that cannot go together.
pub fn series(args: &Args, machine: &Machine) -> Result<Vec<Series>> {
    let common = &args.common;
    let mut all = match &args.command {
        None => {
            let plans = Plan::all(&contest(&Setup::default()), common, ROW_DURATION, machine)?;
            let saturating =
                |plan: &Plan| Ladder::only(Load::InFlight(plan.saturating_in_flight()));
            plans
                .into_iter()
                .map(|plan| labelled(saturating(&plan), plan))
                .collect()
        }
        Some(Command::Run(flags)) => run(flags, common, machine)?,
        Some(Command::Saturate(flags)) => {
            let plans = Plan::all(&contest(&flags.setup), common, STEP_DURATION, machine)?;
            let series = |plan: Plan| {
                check_in_flight("--from", flags.from, &plan)?;
                Ok(labelled(Ladder::rising(flags.from, &plan), plan))
            };
            plans.into_iter().map(series).collect::<Result<_>>()?
        }
        Some(Command::Compare(flags)) => compare(flags, common, machine)?,
        Some(Command::Paper(flags)) => paper::series(flags, common, machine)?,
        Some(Command::Merge { .. } | Command::Completions { .. }) => Vec::new(),
    };
    // A name that is given twice in a list is measured once.
    let mut seen = Vec::new();
    all.retain(|series: &Series| {
        let title = series.title();
        !seen.contains(&title) && {
            seen.push(title);
            true
        }
    });
    Ok(all)
}

/// Fills in the two sizes and the two protocols that are compared unless the user chooses.
fn contest(setup: &Setup) -> Setup {
    let mut setup = setup.clone();
    setup.size.get_or_insert(Sizes(vec![8, 4096]));
    if setup.protocol.is_empty() && setup.addr.is_none() {
        setup.protocol = vec![Protocol::RaftStar, Protocol::Mencius];
    }
    setup
}

fn labelled(ladder: Ladder, plan: Plan) -> Series {
    let label = match plan.system {
        SystemKind::Rota if plan.reads == Reads::default() => plan.protocol.to_string(),
        SystemKind::Rota => format!("{}, {}", plan.protocol, plan.reads),
        other => words::name(&other),
    };
    Series {
        label,
        experiment: None,
        plan,
        ladder,
    }
}

fn chosen_load(flags: &LoadArgs, plan: &Plan) -> Result<Option<Load>> {
    ensure!(
        flags.in_flight.is_none() || flags.rate.is_none(),
        "--in-flight is a closed loop and --rate a fixed rate; give one of them"
    );
    if let Some(calls) = flags.in_flight {
        check_in_flight("--in-flight", calls, plan)?;
    }
    Ok((flags.in_flight.map(Load::InFlight)).or(flags.rate.map(Load::Rate)))
}

fn check_in_flight(flag: &str, calls: usize, plan: &Plan) -> Result<()> {
    let most = IN_FLIGHT_BYTES_MAX / plan.size_bytes;
    ensure!(
        calls <= most,
        "at most {} can be in flight; at this --size, use {flag} {most} or less",
        words::size(IN_FLIGHT_BYTES_MAX),
    );
    let most = plan.system.in_flight_max(plan);
    ensure!(
        calls <= most,
        "{} cannot take {calls} such calls at once; use {flag} {most} or less",
        words::name(&plan.system)
    );
    Ok(())
}

fn run(flags: &RunArgs, common: &Common, machine: &Machine) -> Result<Vec<Series>> {
    let plans = Plan::all(&flags.setup, common, RUN_DURATION, machine)?;
    if let Some(start_at) = flags.start_at {
        ensure!(
            flags.setup.addr.is_some() && plans.len() == 1 && common.repeats == 1,
            "--start-at is for one run, of one --size, against --addr"
        );
        ensure!(
            start_at > SystemTime::now() + plans[0].warm_up,
            "--start-at leaves no time to warm up; this host's clock says {}",
            humantime::format_rfc3339_seconds(SystemTime::now())
        );
    }
    let series = |mut plan: Plan| {
        plan.start_at = flags.start_at;
        let kill = |victim: &String| kill(victim, flags.kill_after, &plan);
        plan.kill = flags.kill.as_ref().map(kill).transpose()?;
        let load = chosen_load(&flags.load, &plan)?;
        let load = load.unwrap_or(Load::InFlight(plan.saturating_in_flight()));
        Ok(labelled(Ladder::only(load), plan))
    };
    plans.into_iter().map(series).collect()
}

fn kill(victim: &str, after: Option<Duration>, plan: &Plan) -> Result<Kill> {
    ensure!(
        plan.remote.is_none(),
        "--kill cannot reach a node of the cluster at --addr"
    );
    ensure!(
        plan.nodes() > 1,
        "--kill needs a cluster that survives it; use --nodes 3"
    );
    let after = after.map_or(0.5, |after| after.div_duration_f64(plan.duration));
    ensure!(after < 1.0, "--kill-after must be less than --duration");
    let node = plan.shape.find("--kill", victim)?;
    Ok(Kill { node, after })
}

fn compare(flags: &CompareArgs, common: &Common, machine: &Machine) -> Result<Vec<Series>> {
    let mut setup = flags.setup.clone();
    ensure!(
        setup.addr.is_none(),
        "compare starts every system itself, so it takes no --addr"
    );
    setup.size.get_or_insert(Sizes(vec![8, 4096]));
    let plans = Plan::all(&setup, common, STEP_DURATION, machine)?;
    ensure!(
        matches!(setup.workload, WorkloadKind::Append | WorkloadKind::Put),
        "the peers take --workload append or put"
    );
    ensure!(
        !plans[0].shape.has_links(),
        "cannot impose --bandwidth, --wan or --delay on the peers: Rota's nodes emulate their own \
         links"
    );

    let mut systems = Vec::new();
    for &system in SystemKind::value_variants() {
        let named = match system {
            SystemKind::Etcd => flags.etcd.as_deref(),
            SystemKind::Nats => flags.nats.as_deref(),
            _ => None,
        };
        if !flags.systems.is_empty() && !flags.systems.contains(&system) {
            continue;
        }
        match system.find_program(named) {
            Ok(program) => systems.push((system, program)),
            Err(error) if named.is_some() || !flags.systems.is_empty() => return Err(error),
            Err(error) => output::warn(format_args!("{error:#}; it is left out")),
        }
    }

    let mut all = Vec::new();
    for same_size in plans.chunk_by(|one, other| one.size_bytes == other.size_bytes) {
        for (system, program) in &systems {
            let count = if *system == SystemKind::Rota {
                same_size.len()
            } else {
                1
            };
            for plan in &same_size[..count] {
                let mut plan = Plan {
                    system: *system,
                    program: program.clone(),
                    ..plan.clone()
                };
                if *system != SystemKind::Rota {
                    plan.placement = Placement::new(&[], 0, 1);
                }
                if matches!(system, SystemKind::Nats | SystemKind::Etcd) {
                    plan.retain_bytes = None;
                }
                if *system == SystemKind::Relay {
                    (plan.clients, plan.generators) = (1, 1);
                }
                let load = chosen_load(&flags.load, &plan).context("cannot compare")?;
                let ladder = load.map_or_else(|| Ladder::rising(1, &plan), Ladder::only);
                all.push(labelled(ladder, plan));
            }
        }
    }
    Ok(all)
}
