//! One run from start to end: a fresh cluster, the load, the verification and the report.

use std::sync::atomic::Ordering::Relaxed;

use anyhow::{Result, ensure};

use crate::args::WorkloadKind;
use crate::cluster::Cluster;
use crate::conductor::{Conductor, Measurement};
use crate::control::Control;
use crate::disk::{self, Budget};
use crate::generator::{self, Writer, Written};
use crate::machine::Machine;
use crate::placement;
use crate::plan::Plan;
use crate::progress::{RunProgress, Stage};
use crate::report::{Latency, Pauses, Report};
use crate::tally::Tally;
use crate::workload::{self, Append, Content, Mismatch, Put, Workload};

/// Carries out `plan`. However it ends, no node and no file is left.
///
/// Wrong data is not an error here, but a report that is not verified.
pub fn run(plan: &Plan, machine: &Machine, progress: &RunProgress) -> Result<Report> {
    progress.show(Stage::Starting, 0.0);
    let budget = Budget::new(plan, disk::free_bytes(&machine.data_dir)?)?;
    let mut cluster = Cluster::start(plan, &machine.data_dir)?;
    let conductor = Conductor {
        plan,
        control: &Control::default(),
        cluster: &mut cluster,
        budget,
        progress,
    };
    let report = match plan.workload {
        WorkloadKind::Append => exercise::<Append>(conductor, machine),
        WorkloadKind::Put => exercise::<Put>(conductor, machine),
    }?;
    cluster.remove()?;
    Ok(report)
}

fn exercise<W: Workload>(mut conductor: Conductor, machine: &Machine) -> Result<Report> {
    let (measurement, tally, written) = load::<W>(&mut conductor)?;
    ensure!(
        !tally.latency_ns.is_empty(),
        "the disk filled up before a call was measured; make room, or name another with --data-dir"
    );
    let mismatch = verify(&mut conductor, written)?;

    let duration_seconds = measurement.duration.as_secs_f64();
    let ops_per_sec = tally.operations as f64 / duration_seconds;
    Ok(Report {
        settings: conductor.plan.into(),
        duration_seconds,
        ended_early: measurement.ended_early,
        operations: tally.operations,
        ops_per_sec,
        mb_per_sec: ops_per_sec * conductor.plan.size_bytes as f64 / 1e6,
        latency_us: Latency::new(&tally.latency_ns),
        pauses: Pauses::new(tally.longest_gap, tally.pauses),
        verified: mismatch.is_none(),
        verified_records: conductor.control.verified.load(Relaxed),
        mismatch: mismatch.map(|mismatch| mismatch.to_string()),
        per_node: measurement.per_node,
        generator_cpu_seconds: measurement.generator_cpu.as_secs_f64(),
        machine: machine.clone(),
    })
}

/// Warms up, measures and drains. What the clients wrote is returned in their order.
fn load<W: Workload>(conductor: &mut Conductor) -> Result<(Measurement, Tally, Vec<Written<W>>)> {
    let Conductor {
        plan,
        control,
        progress,
        ..
    } = *conductor;
    let settings = conductor.cluster.settings();
    let seed = fastrand::u64(..);
    let writer = |generator, client| {
        let name = workload::name_on(settings, plan.shard_of(client), client);
        let workload = W::new(plan, name, Content::new(seed, client, plan.size_bytes));
        let core = plan
            .placement
            .client_core(client, generator, plan.generators);
        let connection = conductor.cluster.client(plan.node_of(client), core)?;
        Ok(Writer::new(connection, workload, plan.window_of(client)))
    };
    let writers_of = |generator| {
        let clients = plan.clients_of(generator);
        clients.map(|client| writer(generator, client)).collect()
    };
    let writers: Result<Vec<Vec<_>>> = (0..plan.generators).map(writers_of).collect();

    let (measurement, outputs) = conductor.with_workers(
        writers?,
        |generator, writers| {
            placement::pin(plan.placement.generator_core(generator))?;
            generator::generate(plan, control, writers)
        },
        |conductor| {
            conductor.warm_up()?;
            conductor.measure()
        },
        || progress.show(Stage::Draining, 0.0),
    )?;

    let (mut total, mut all_written) = (Tally::new(), Vec::new());
    for (tally, written) in outputs {
        total.merge(&tally);
        all_written.extend(written);
    }
    Ok((measurement, total, all_written))
}

/// Reads back what every client wrote, all at once, and returns the first thing that is wrong.
fn verify<W: Workload>(
    conductor: &mut Conductor,
    written: Vec<Written<W>>,
) -> Result<Option<Mismatch>> {
    let Conductor {
        plan,
        control,
        progress,
        ..
    } = *conductor;
    let stored: u64 = written
        .iter()
        .map(|one| one.workload.stored(one.calls))
        .sum();
    let with_reader = |(client, written)| {
        let reader = conductor.cluster.client(plan.reader_of(client), None)?;
        Ok((reader, written))
    };
    let inputs: Result<Vec<(_, Written<W>)>> =
        written.into_iter().enumerate().map(with_reader).collect();

    let ((), mismatches) = conductor.with_workers(
        inputs?,
        |_, (reader, mut written)| {
            if written.mismatch.is_some() {
                return Ok(written.mismatch);
            }
            match written.workload.verify(&reader, written.calls, control) {
                Ok(()) => Ok(None),
                Err(error) => error.downcast().map(Some),
            }
        },
        |_| Ok(()),
        || {
            let done = control.verified.load(Relaxed) as f64 / stored as f64;
            progress.show(Stage::Verifying, done);
        },
    )?;
    Ok(mismatches.into_iter().flatten().next())
}
