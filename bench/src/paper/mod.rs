//! The experiments of section 5 of "On the parallels between Paxos and Raft, and how to port
//! optimizations": five regions, one shard, and clients spread evenly over the nodes.

mod findings;

use std::time::Duration;

use anyhow::{Result, ensure};
use clap::ValueEnum;
use rota_wire::{Protocol, Reads};

pub use self::findings::{Ratio, blocks, ratio_blocks, ratios};
use crate::args::values::{PerNode, Sizes};
use crate::args::{Common, Cores, PaperArgs, Setup, WorkloadKind};
use crate::experiment::Series;
use crate::load::{Ladder, Load};
use crate::machine::Machine;
use crate::output::words::percent;
use crate::plan::Plan;

const DURATION: Duration = Duration::from_secs(4);
const REGIONS: u16 = 5;

/// In the figures of throughput, each of these carries many users' calls.
const PIPELINING_CLIENTS: u16 = 4 * REGIONS;

const RAFT_STAR: &str = "Raft*";
const QUORUM_LEASES: &str = "Raft*-PQL";
const SINGLE_LEADER: &str = "Raft*-Oregon";
const MENCIUS: &str = "Raft*-M-0%";

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Figure {
    /// The latency of reads, by read mode
    #[value(name = "9a")]
    ReadLatency,
    /// The latency of writes, by read mode
    #[value(name = "9b")]
    WriteLatency,
    /// Peak throughput, by read mode and share of reads
    #[value(name = "9c")]
    ReadShares,
    /// The gain from quorum leases, by conflict rate
    #[value(name = "9d")]
    Conflicts,
    /// Mencius's throughput at 8 B, bound by CPU
    #[value(name = "10a")]
    SmallThroughput,
    /// Mencius's throughput at 4 KiB, bound by the links
    #[value(name = "10b")]
    LargeThroughput,
    /// Mencius's latency at 8 B
    #[value(name = "10c")]
    SmallLatency,
    /// Mencius's latency at 4 KiB
    #[value(name = "10d")]
    LargeLatency,
}

/// What keeps an experiment's throughput down.
#[derive(Clone, Copy)]
enum Bound {
    /// A client for each user, with one call at a time.
    Users,
    Cpu,
    Links,
}

/// One line of a figure.
struct Line {
    label: String,
    protocol: Protocol,
    reads: Reads,
    leader: &'static str,
    read_share: f64,
    conflict_rate: f64,
}

/// Figure 9's: the baselines send reads through the log.
fn read_modes(read_share: f64) -> Vec<Line> {
    let line = |(label, protocol, reads): (&str, _, _)| Line {
        label: label.to_owned(),
        protocol,
        reads,
        leader: "Oregon",
        read_share,
        conflict_rate: 0.05,
    };
    let modes = [
        (RAFT_STAR, Protocol::RaftStar, Reads::Log),
        ("Raft", Protocol::Raft, Reads::Log),
        ("Raft*-LL", Protocol::RaftStar, Reads::LeaderLease),
        (QUORUM_LEASES, Protocol::RaftStar, Reads::QuorumLease),
    ];
    modes.map(line).into()
}

/// Figure 9d's. Reads through the log take no notice of conflicts, so one baseline serves.
fn conflict_rates() -> Vec<Line> {
    let leases = |conflict_rate| Line {
        label: format!("{QUORUM_LEASES}, {} conflicts", percent(conflict_rate)),
        reads: Reads::QuorumLease,
        conflict_rate,
        ..read_modes(0.9).remove(0)
    };
    let baseline = read_modes(0.9).into_iter().take(1);
    baseline.chain([0.0, 0.1, 0.3, 0.5].map(leases)).collect()
}

/// Figure 10's, with nothing but puts.
fn protocols() -> Vec<Line> {
    let line = |(label, protocol, leader, conflict_rate): (&str, _, _, _)| Line {
        label: label.to_owned(),
        protocol,
        reads: Reads::default(),
        leader,
        read_share: 0.0,
        conflict_rate,
    };
    let protocols = [
        (SINGLE_LEADER, Protocol::RaftStar, "Oregon", 0.0),
        ("Raft-Oregon", Protocol::Raft, "Oregon", 0.0),
        ("Raft-Seoul", Protocol::Raft, "Seoul", 0.0),
        (MENCIUS, Protocol::Mencius, "Oregon", 0.0),
        ("Raft*-M-100%", Protocol::Mencius, "Oregon", 1.0),
    ];
    protocols.map(line).into()
}

fn read_share_experiment(read_share: f64) -> String {
    format!("9c, {} reads", percent(read_share))
}

pub fn series(flags: &PaperArgs, common: &Common, machine: &Machine) -> Result<Vec<Series>> {
    use Figure::*;
    let wants = |figure| flags.figures.is_empty() || flags.figures.contains(&figure);
    let mut experiments = Vec::new();
    if wants(ReadLatency) || wants(WriteLatency) {
        experiments.push(("9a and 9b".to_owned(), Bound::Users, 8, read_modes(0.9)));
    }
    for share in [0.5, 0.9, 0.99].into_iter().filter(|_| wants(ReadShares)) {
        experiments.push((
            read_share_experiment(share),
            Bound::Cpu,
            8,
            read_modes(share),
        ));
    }
    for (figure, name, bound, size_bytes, lines) in [
        (Conflicts, "9d", Bound::Cpu, 8, conflict_rates()),
        (SmallThroughput, "10a", Bound::Cpu, 8, protocols()),
        (LargeThroughput, "10b", Bound::Links, 4096, protocols()),
        (SmallLatency, "10c", Bound::Users, 8, protocols()),
        (LargeLatency, "10d", Bound::Users, 4096, protocols()),
    ] {
        experiments.extend(wants(figure).then(|| (name.to_owned(), bound, size_bytes, lines)));
    }

    let mut all = Vec::new();
    for (name, bound, size_bytes, lines) in experiments {
        let is_wanted = |line: &Line| !flags.ratios_only || findings::has_ratio(&name, &line.label);
        for line in lines.into_iter().filter(is_wanted) {
            let (plan, ladder) = plan(&line, bound, size_bytes, flags, common, machine)?;
            all.push(Series {
                label: line.label,
                experiment: Some(name.clone()),
                plan,
                ladder,
            });
        }
    }
    ensure!(
        !all.is_empty(),
        "the ratios of --ratios-only are in figures 9c, 10a and 10b"
    );
    Ok(all)
}

fn plan(
    line: &Line,
    bound: Bound,
    size_bytes: usize,
    flags: &PaperArgs,
    common: &Common,
    machine: &Machine,
) -> Result<(Plan, Ladder)> {
    let users = flags.region_clients * REGIONS;
    let mut setup = Setup {
        protocol: vec![line.protocol],
        reads: vec![line.reads],
        shards: Some(1),
        workload: WorkloadKind::Ycsb,
        size: Some(Sizes(vec![size_bytes])),
        read_share: Some(line.read_share),
        conflict_rate: Some(line.conflict_rate),
        clients: Some(PIPELINING_CLIENTS),
        wan: Some("paper".into()),
        leader: Some(line.leader.to_owned()),
        ..Setup::default()
    };
    match bound {
        Bound::Users => setup.clients = Some(users),
        Bound::Cpu => setup.cpu_limit = Some(PerNode::every(flags.cpu_limit)),
        Bound::Links => setup.bandwidth = Some(PerNode::every(flags.bandwidth)),
    }
    let mut common = common.clone();
    // Pinned to too few cores, some nodes would share one and others not.
    if machine.parallelism <= REGIONS.into() {
        common.cores = Cores::None;
    }
    let plan = Plan::all(&setup, &common, DURATION, machine)?.remove(0);
    let ladder = match bound {
        Bound::Users => Ladder::only(Load::InFlight(users.into())),
        Bound::Cpu => Ladder::rising(2500, &plan),
        Bound::Links => Ladder::rising_by(2, 250, &plan),
    };
    Ok((plan, ladder))
}
