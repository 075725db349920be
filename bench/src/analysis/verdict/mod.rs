//! Why a run went no faster.
//!
//! The causes are tried from the most certain to the least. A full link or a spent quota is a fact
//! whatever else the machine was doing. A disk that is never idle proves little, since a group commit
//! is always under way, so it comes after every shortage of processor time.

use serde::{Deserialize, Serialize};

use super::{NodeReport, STAGES, range, ratio};
use crate::load::Load;
use crate::output::words::{self, percent};
use crate::report::Report;
use crate::system::SystemKind;

/// A resource that is used this much is the limit. Bursts keep it from showing as quite full.
const FULL: f64 = 0.85;

/// A fixed rate is met if this much of it is answered.
const RATE_MET: f64 = 0.95;

/// With fewer samples than this, one slow round could pass for the largest stage.
const SAMPLES_MIN: u64 = 100;

/// A disk is the limit only if one request to it is at least this much of a call's latency.
const DISK_LATENCY_SHARE_MIN: f64 = 0.1;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Limit {
    /// The cluster did all that it was asked to.
    OfferedRate,
    Link,
    NodeCpu,
    Generator,
    /// The cores of a machine that several parties share.
    Host,
    Disk,
    /// Not the processor, which is all that can be seen of a system other than Rota.
    Unknown,
    /// Nothing was saturated: each call waited for its round trips.
    #[default]
    Latency,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Verdict {
    pub limit: Limit,
    /// The node at which it is, unless it is at all of them or at none.
    pub node: Option<u16>,
    pub sentence: String,
}

impl Verdict {
    pub fn of(report: &Report) -> Self {
        let causes = [
            rate_met,
            link,
            node_cpu,
            generator,
            separate_hosts,
            shared_host,
            crowded_node,
            disk,
            unseen,
        ];
        (causes.iter().find_map(|cause| cause(report))).unwrap_or_else(|| {
            let sentence = format!(
                "nothing is saturated ({}); with {}, calls wait for round trips and for earlier \
                 calls, {} at the median",
                headroom(report),
                report.settings.load,
                words::latency(report.latency_us.p50)
            );
            Self::new(Limit::Latency, None, sentence)
        })
    }

    fn new(limit: Limit, node: Option<u16>, sentence: String) -> Self {
        Self {
            limit,
            node,
            sentence,
        }
    }
}

/// How much each node used of something, the fullest first.
struct Shares<'a>(Vec<(&'a NodeReport, f64)>);

impl<'a> Shares<'a> {
    fn of(report: &'a Report, share: impl Fn(&NodeReport) -> Option<f64>) -> Option<Self> {
        let shares = report
            .per_node
            .iter()
            .filter_map(|node| Some((node, share(node)?)));
        let mut shares: Vec<_> = shares.collect();
        shares.sort_by(|one, other| other.1.total_cmp(&one.1));
        (!shares.is_empty()).then_some(Self(shares))
    }

    fn fullest(&self) -> (&'a NodeReport, f64) {
        self.0[0]
    }

    fn if_full(self) -> Option<Self> {
        (self.fullest().1 >= FULL).then_some(self)
    }

    /// Says "node 1's link is 98% full, the others 4%", or "every node's link is 97-99% full".
    fn verdict(&self, limit: Limit, noun: &str, state: &str, more: &str) -> Verdict {
        let shares: Vec<_> = self.0.iter().map(|(_, share)| *share).collect();
        if shares.len() > 1 && shares.iter().all(|share| *share >= FULL) {
            let sentence = format!("every node's {noun} is {} {state}{more}", percents(&shares));
            return Verdict::new(limit, None, sentence);
        }
        let others = match &shares[1..] {
            [] => String::new(),
            others => format!(", the others {}", percents(others)),
        };
        let (id, share) = (self.fullest().0.id, percent(shares[0]));
        let sentence = format!("node {id}'s {noun} is {share} {state}{others}{more}");
        Verdict::new(limit, Some(id), sentence)
    }
}

fn rate_met(report: &Report) -> Option<Verdict> {
    let load = report.settings.load;
    // A short window may cut off a call at either end.
    let answered_per_sec = ratio(report.operations as f64 + 2.0, report.duration_seconds);
    let is_met = matches!(load, Load::Rate(rate) if answered_per_sec >= RATE_MET * rate as f64);
    let sentence = format!("it keeps up with {load}: {}", headroom(report));
    (is_met && report.unsent == 0).then(|| Verdict::new(Limit::OfferedRate, None, sentence))
}

fn link(report: &Report) -> Option<Verdict> {
    let shares = Shares::of(report, NodeReport::link_share)?.if_full()?;
    Some(shares.verdict(Limit::Link, "link", "full", ""))
}

fn node_cpu(report: &Report) -> Option<Verdict> {
    let shares = Shares::of(report, |node| Some(node.cpu_share()))?.if_full()?;
    let (node, _) = shares.fullest();
    let stages = STAGES.iter().enumerate();
    let stages = stages.map(|(place, (_, name))| (node.stage_ns_per_op(place), name));
    let (ns, stage) = stages.max_by(|one, other| one.0.total_cmp(&other.0))?;
    let share = percent(ratio(ns, node.cpu_ns_per_op));
    let most = match (node.per_shard.iter()).any(|shard| shard.stage_samples >= SAMPLES_MIN) {
        true => format!("; the largest stage is {stage}, with {share}"),
        false => String::new(),
    };
    let is_capped = node.cpu_share() > node.busiest_thread.running;
    let noun = if is_capped {
        "CPU quota"
    } else {
        "busiest core"
    };
    Some(shares.verdict(Limit::NodeCpu, noun, "used", &most))
}

/// On a crowded machine every thread waits for a core, so one that never sleeps must also be doing
/// far more than any node.
fn generator(report: &Report) -> Option<Verdict> {
    let thread = report.generator.busiest_thread;
    let mut nodes = report.per_node.iter();
    let stands_out =
        thread.running >= FULL || nodes.all(|node| thread.running >= 2.0 * node.cores());
    let sentence = format!(
        "the load generator is the limit: one of its threads is awake {} of the time; \
         give it more cores, or more hosts with --addr",
        percent(thread.awake().min(1.0))
    );
    (thread.awake() >= FULL && stands_out).then(|| Verdict::new(Limit::Generator, None, sentence))
}

/// The machines of a cluster at `--addr`, and the generator's.
fn separate_hosts(report: &Report) -> Option<Verdict> {
    report.settings.cluster.as_ref()?;
    if let Some(shares) = Shares::of(report, |node| Some(node.host_busy))?.if_full() {
        let more = ", with all that runs on it";
        return Some(shares.verdict(Limit::Host, "machine", "busy", more));
    }
    let busy = report.generator.host_busy;
    let sentence = format!(
        "the load generator's machine is the limit: it is {} busy",
        percent(busy)
    );
    (busy >= FULL).then(|| Verdict::new(Limit::Generator, None, sentence))
}

/// The one machine that has the nodes and the generator.
fn shared_host(report: &Report) -> Option<Verdict> {
    let (generator, cores) = (&report.generator, report.machine.parallelism as f64);
    let node_seconds = report.per_node.iter().map(|node| node.cpu_seconds).sum();
    let nodes = ratio(node_seconds, report.duration_seconds) / cores;
    let own = generator.used_cores / cores;
    let busy = generator.host_busy.max(nodes + own).min(1.0);
    let sentence = format!(
        "the shared host is the limit: its cores are {} busy, {} with the nodes, {} with the \
         load generator and {} with other work",
        percent(busy),
        percent(nodes),
        percent(own),
        percent((busy - nodes - own).max(0.0))
    );
    (report.settings.cluster.is_none() && busy >= FULL)
        .then(|| Verdict::new(Limit::Host, None, sentence))
}

/// A node that never sleeps, and has to wait for its core.
fn crowded_node(report: &Report) -> Option<Verdict> {
    let awake = Shares::of(report, |node| Some(node.busiest_thread.awake()))?;
    let (node, _) = awake.if_full()?.fullest();
    let sentence = format!(
        "the shared host is the limit: node {} runs {} of the time, and waits for a core for {}",
        node.id,
        percent(node.busiest_thread.running),
        percent(node.busiest_thread.waiting)
    );
    Some(Verdict::new(Limit::Host, Some(node.id), sentence))
}

fn disk(report: &Report) -> Option<Verdict> {
    let shares = Shares::of(report, NodeReport::disk_share)?.if_full()?;
    let (node, _) = shares.fullest();
    let mut more = format!(
        ", taking {} a request and {} a second",
        words::latency(node.disk_wait_us()),
        words::bytes(ratio(node.written_bytes as f64, node.seconds))
    );
    if report.settings.cluster.is_none() && report.per_node.len() > 1 {
        more += "; the nodes share one disk";
    }
    (node.disk_wait_us() >= DISK_LATENCY_SHARE_MIN * report.latency_us.p50)
        .then(|| shares.verdict(Limit::Disk, "disk", "busy", &more))
}

/// A system other than Rota shows only its processor time and what it writes.
fn unseen(report: &Report) -> Option<Verdict> {
    let nodes = report.per_node.iter();
    let written = nodes.map(|node| ratio(node.written_bytes as f64, node.seconds));
    let sentence = format!(
        "it is not short of CPU; its nodes write {} a second, and their waits for the disk cannot \
         be seen",
        words::bytes(written.sum())
    );
    (report.settings.system != SystemKind::Rota)
        .then(|| Verdict::new(Limit::Unknown, None, sentence))
}

/// How near the nodes are to their limits.
fn headroom(report: &Report) -> String {
    let fullest = |share: fn(&NodeReport) -> Option<f64>| {
        Some(percent(Shares::of(report, share)?.fullest().1))
    };
    let cpu = fullest(|node| Some(node.cpu_share()))
        .map(|it| format!("the busiest node uses {it} of its CPU"));
    let link = fullest(NodeReport::link_share).map(|it| format!("the fullest link is {it} full"));
    Vec::from_iter([cpu, link].into_iter().flatten()).join(", ")
}

fn percents(shares: &[f64]) -> String {
    let (low, high) = range(shares);
    match [low, high].map(percent) {
        [low, high] if low == high => high,
        [low, high] => format!("{}-{high}", low.trim_end_matches('%')),
    }
}

#[cfg(test)]
mod tests;
