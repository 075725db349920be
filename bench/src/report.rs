//! The result of one run. The field names are those of `--json`.

use std::time::Duration;

use hdrhistogram::Histogram;
use serde::Serialize;

use crate::args::WorkloadKind;
use crate::machine::Machine;
use crate::placement::Placement;
use crate::plan::Plan;

#[derive(Debug, Serialize)]
pub struct Report {
    #[serde(flatten)]
    pub settings: Settings,
    /// How long the measurement really lasted.
    pub duration_seconds: f64,
    /// Whether it was cut short to stay within the free disk space.
    pub ended_early: bool,
    /// Calls acknowledged in that time.
    pub operations: u64,
    pub ops_per_sec: f64,
    /// Millions of bytes of records or values, counted once.
    pub mb_per_sec: f64,
    pub latency_us: Latency,
    pub pauses: Pauses,
    pub verified: bool,
    /// The records or values read back and found right, the warm-up's included.
    pub verified_records: u64,
    /// What was wrong, if the run is not verified.
    pub mismatch: Option<String>,
    pub per_node: Vec<NodeReport>,
    /// The processor time of the generators and their clients.
    pub generator_cpu_seconds: f64,
    pub machine: Machine,
}

/// What was run.
#[derive(Debug, Serialize)]
pub struct Settings {
    pub protocol: String,
    pub reads: String,
    pub nodes: u16,
    pub shards: u16,
    pub workload: WorkloadKind,
    pub size_bytes: usize,
    pub clients: usize,
    pub in_flight: usize,
    pub placement: Placement,
}

/// From just before a call to just after its acknowledgement.
#[derive(Debug, Serialize)]
pub struct Latency {
    pub p50: f64,
    pub p99: f64,
    pub p999: f64,
    pub max: f64,
}

/// The gaps between one client's acknowledgements.
#[derive(Debug, Serialize)]
pub struct Pauses {
    /// The longest, for any client.
    pub longest_ms: f64,
    /// How many were long, for the client that had most.
    pub over_100_ms: u64,
}

/// What one node used during the measurement, or until it was killed.
#[derive(Debug, Serialize)]
pub struct NodeReport {
    pub id: u16,
    pub cpu_seconds: f64,
    pub sent_bytes: u64,
    /// The peak since the node started.
    pub rss_bytes: u64,
    /// Whether it ended as the single leader of some shard. Mencius has none.
    pub leader: bool,
    pub killed: bool,
}

impl From<&Plan> for Settings {
    fn from(plan: &Plan) -> Self {
        Self {
            protocol: plan.protocol.to_string(),
            reads: plan.reads.to_string(),
            nodes: plan.nodes,
            shards: plan.shards,
            workload: plan.workload,
            size_bytes: plan.size_bytes,
            clients: plan.clients,
            in_flight: plan.in_flight,
            placement: plan.placement.clone(),
        }
    }
}

impl Latency {
    pub fn new(latency_ns: &Histogram<u64>) -> Self {
        let at = |quantile| latency_ns.value_at_quantile(quantile) as f64 / 1e3;
        Self {
            p50: at(0.5),
            p99: at(0.99),
            p999: at(0.999),
            max: at(1.0),
        }
    }
}

impl Pauses {
    pub fn new(longest: Duration, over_100_ms: u64) -> Self {
        Self {
            longest_ms: longest.as_micros() as f64 / 1e3,
            over_100_ms,
        }
    }
}
