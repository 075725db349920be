//! The result of one load on one cluster. The field names are those of `--json`.

use std::time::{Duration, SystemTime};

use serde::{Deserialize, Serialize};

use crate::analysis::{Balance, GeneratorReport, NodeReport, Verdict, ratio};
use crate::args::WorkloadKind;
use crate::conductor::Measurement;
use crate::experiment::Series;
use crate::latency::{Latencies, Percentiles};
use crate::load::{Kind, Load, Tally};
use crate::machine::Machine;
use crate::placement::Placement;
use crate::shape::Shape;
use crate::system::SystemKind;

/// The version of what `--json` prints. It rises when a field goes or changes its meaning, but not
/// when one is added. So a field that is added needs a default, for `merge` to read older files.
pub const FORMAT: u32 = 1;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Report {
    #[serde(flatten)]
    pub settings: Settings,
    /// Counted from 1.
    pub repeat: u16,
    /// One random number for each client host whose calls are counted here.
    pub sources: Vec<u32>,
    pub started_unix_seconds: f64,
    /// How long the measurement really lasted.
    pub duration_seconds: f64,
    /// Whether it was cut short to stay within the disk space that it may use.
    pub ended_early: bool,
    /// Calls answered in that time, and how many of them were writes.
    pub operations: u64,
    pub writes: u64,
    /// Calls of a fixed rate that were never made. Their wait until the end counts as their latency.
    pub unsent: u64,
    pub ops_per_sec: f64,
    /// Millions of bytes of records or values, counted once.
    pub mb_per_sec: f64,
    /// From when a call was due to just after its answer.
    pub latency_us: Percentiles,
    /// From when an append was due to just after its subscriber has checked the record.
    pub delivery_latency_us: Option<Percentiles>,
    pub pauses: Pauses,
    pub outage: Option<Outage>,
    pub verified: bool,
    /// The records or values of all the cluster's loads that were read back and found right.
    pub verified_records: u64,
    /// What was wrong, if the run is not verified.
    pub mismatch: Option<String>,
    pub verdict: Verdict,
    pub balance: Option<Balance>,
    pub per_node: Vec<NodeReport>,
    pub generator: GeneratorReport,
    pub latencies: Vec<NodeLatencies>,
    pub timeline: Timeline,
    pub machine: Machine,
    /// Only the histogram log has these.
    #[serde(skip)]
    pub intervals: Vec<Interval>,
}

/// What was run.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Settings {
    pub label: String,
    pub experiment: Option<String>,
    pub system: SystemKind,
    /// The name of the cluster at `--addr`.
    pub cluster: Option<String>,
    pub protocol: Option<String>,
    pub reads: Option<String>,
    pub durability: String,
    pub nodes: usize,
    pub shards: u16,
    pub election_timeout_ms: Option<u64>,
    pub workload: WorkloadKind,
    pub size_bytes: usize,
    pub keys: Option<usize>,
    pub read_share: f64,
    pub conflict_rate: f64,
    pub retain_bytes: Option<u64>,
    pub clients: usize,
    /// The nodes that have clients.
    pub writers: Vec<u16>,
    pub call_cost_us: f64,
    pub load: Load,
    pub warm_up_seconds: f64,
    pub shape: Shape,
    pub placement: Placement,
}

/// The gaps between the answers to one client, while it had calls unanswered.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Pauses {
    /// The longest, for any client.
    pub longest_ms: f64,
    /// How many were long, for the client that had most.
    pub over_100_ms: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Outage {
    pub node: u16,
    /// How far into the measurement it was killed.
    pub at_seconds: f64,
    /// The longest pause from then on.
    pub longest_ms: f64,
}

/// One kind of latency, as the clients of one node saw it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct NodeLatencies {
    pub kind: Kind,
    pub node: u16,
    pub latency_us: Percentiles,
    pub histogram: Latencies,
}

/// One kind of latency, of the calls that were due in a part of the measurement.
#[derive(Clone, Debug)]
pub struct Interval {
    pub start: Duration,
    pub length: Duration,
    pub kind: Kind,
    pub latencies: Latencies,
}

/// The calls answered in each whole step of the measurement.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Timeline {
    pub step_seconds: f64,
    pub operations_per_step: Vec<u64>,
}

impl Settings {
    pub fn new(series: &Series, load: Load, durability: String) -> Self {
        let plan = &series.plan;
        let is_rota = plan.system == SystemKind::Rota;
        Self {
            label: series.label.clone(),
            experiment: series.experiment.clone(),
            system: plan.system,
            cluster: plan.remote.as_ref().map(|remote| remote.name.clone()),
            protocol: is_rota.then(|| plan.protocol.to_string()),
            reads: is_rota.then(|| plan.reads.to_string()),
            durability,
            nodes: plan.nodes(),
            shards: plan.shards,
            election_timeout_ms: plan
                .election_timeout
                .map(|timeout| timeout.as_millis() as u64),
            workload: plan.workload,
            size_bytes: plan.size_bytes,
            keys: (!plan.appends()).then_some(plan.keys * plan.clients),
            read_share: plan.read_share,
            conflict_rate: plan.conflict_rate,
            retain_bytes: plan.retain_bytes,
            clients: plan.clients,
            writers: plan.writers.iter().map(|node| node.0).collect(),
            call_cost_us: plan.call_cost.as_secs_f64() * 1e6,
            load,
            warm_up_seconds: plan.warm_up.as_secs_f64(),
            shape: plan.shape.clone(),
            placement: plan.placement.clone(),
        }
    }
}

impl Report {
    /// A report that is not verified yet.
    pub fn new(
        settings: Settings,
        repeat: u16,
        measured: Measurement,
        mut tally: Tally,
        machine: &Machine,
    ) -> Self {
        let milliseconds = |time: Duration| time.as_micros() as f64 / 1e3;
        let started = measured.started.duration_since(SystemTime::UNIX_EPOCH);
        let victim = measured.per_node.iter().find(|node| node.killed);
        tally
            .timeline
            .resize(measured.duration.div_duration_f64(tally.step) as usize, 0);
        let interval = |((place, kind), latencies)| {
            let start = tally.interval * place;
            Interval {
                start,
                length: tally.interval.min(measured.duration.saturating_sub(start)),
                kind,
                latencies,
            }
        };
        let of_node = |((kind, node), histogram)| NodeLatencies {
            kind,
            node,
            latency_us: Percentiles::default(),
            histogram,
        };
        let mut report = Self {
            settings,
            repeat,
            sources: vec![fastrand::u32(..)],
            started_unix_seconds: started.unwrap_or_default().as_secs_f64(),
            duration_seconds: measured.duration.as_secs_f64(),
            ended_early: measured.ended_early,
            operations: tally.operations,
            writes: tally.writes,
            unsent: tally.unsent,
            ops_per_sec: 0.0,
            mb_per_sec: 0.0,
            latency_us: Percentiles::default(),
            delivery_latency_us: None,
            pauses: Pauses {
                longest_ms: milliseconds(tally.longest_gap),
                over_100_ms: tally.most_pauses(),
            },
            outage: victim
                .zip(measured.killed_after)
                .map(|(victim, at)| Outage {
                    node: victim.id,
                    at_seconds: at.as_secs_f64(),
                    longest_ms: milliseconds(tally.outage),
                }),
            verified: false,
            verified_records: 0,
            mismatch: None,
            verdict: Verdict::default(),
            balance: None,
            generator: measured.generator,
            latencies: tally.latencies.into_iter().map(of_node).collect(),
            intervals: tally.intervals.into_iter().map(interval).collect(),
            per_node: measured.per_node,
            timeline: Timeline {
                step_seconds: tally.step.as_secs_f64(),
                operations_per_step: tally.timeline,
            },
            machine: machine.clone(),
        };
        report.derive();
        report
    }

    /// Works out every figure that follows from the counts.
    pub fn derive(&mut self) {
        self.ops_per_sec = ratio(self.operations as f64, self.duration_seconds);
        self.mb_per_sec = self.ops_per_sec * self.settings.size_bytes as f64 / 1e6;
        for part in &mut self.latencies {
            part.latency_us = part.histogram.percentiles();
        }
        self.latency_us = self.calls().percentiles();
        let delivered = self.latencies_where(|kind, _| kind == Kind::Delivery);
        self.delivery_latency_us = (delivered.count() > 0).then(|| delivered.percentiles());
        let writes_per_sec = ratio(self.writes as f64, self.duration_seconds);
        for node in &mut self.per_node {
            node.divide(self.ops_per_sec, writes_per_sec);
        }
        self.balance = Balance::of(&self.per_node);
        self.verdict = Verdict::of(self);
    }

    /// The latencies of all calls.
    pub fn calls(&self) -> Latencies {
        self.latencies_where(|kind, _| kind != Kind::Delivery)
    }

    /// The latencies of some kinds at some nodes.
    pub fn latencies_where(&self, wanted: impl Fn(Kind, u16) -> bool) -> Latencies {
        let parts = self
            .latencies
            .iter()
            .filter(|part| wanted(part.kind, part.node));
        Latencies::sum(parts.map(|part| &part.histogram))
    }
}

#[cfg(test)]
pub mod tests {
    use super::*;
    use crate::analysis::ShardReport;
    use crate::load::Ladder;
    use crate::plan::tests::plan;

    /// A second of `rota-bench run` with `flags` on two cores: a thousand calls of 10 ms each, for
    /// which each node used a tenth of a core.
    pub fn report(flags: &str) -> Report {
        let (load, second) = (Load::InFlight(10), Duration::from_secs(1));
        let series = Series {
            label: "mencius".into(),
            experiment: None,
            plan: plan(2, flags),
            ladder: Ladder::only(load),
        };
        let node = |id: rota_wire::NodeId| NodeReport {
            id: id.0,
            seconds: 1.0,
            cpu_seconds: 0.1,
            per_shard: vec![ShardReport::default()],
            ..NodeReport::default()
        };
        let measurement = Measurement {
            started: SystemTime::UNIX_EPOCH + 1000 * second,
            duration: second,
            ended_early: false,
            killed_after: None,
            per_node: series.plan.shape.ids().map(node).collect(),
            generator: GeneratorReport::default(),
        };
        let mut tally = Tally::new(second);
        (tally.operations, tally.timeline) = (1000, vec![50; 20]);
        (tally.latencies.entry((Kind::Write, 1)).or_default()).record(second / 100, 1000);
        let machine = Machine {
            parallelism: 2,
            ..Machine::inspect(None).unwrap()
        };
        Report::new(
            Settings::new(&series, load, String::new()),
            1,
            measurement,
            tally,
            &machine,
        )
    }
}
