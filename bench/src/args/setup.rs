//! The flags that say what is loaded, with which calls, and under which limits.

use std::path::PathBuf;
use std::time::Duration;

use clap::{ValueEnum, value_parser};
use rota_engine::cli::{Credentials, parse_addresses};
use rota_wire::limits::SHARDS_MAX;
use rota_wire::{Protocol, Reads};
use serde::{Deserialize, Serialize};

use super::values::{self, PerNode, Sizes};

/// Each client has a thread, and each node a socket for it.
pub const CLIENTS_MAX: u16 = 256;

/// A key's number must fit beside its version in a value.
const KEYS_MAX: u64 = 1 << 20;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, ValueEnum, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum WorkloadKind {
    /// Each client appends to a stream of its own
    #[default]
    Append,
    /// Each client sets keys of its own, in rotation
    Put,
    /// Each client gets and sets keys of its own at random, and one hot key that all share
    Ycsb,
    /// Like append, and each stream has a subscriber at another node, which is timed too
    Subscribe,
}

impl WorkloadKind {
    pub fn appends(self) -> bool {
        matches!(self, Self::Append | Self::Subscribe)
    }
}

#[derive(Clone, Debug, Default, clap::Args)]
pub struct Setup {
    /// Load this running cluster, under names of the benchmark's own, and start none
    #[arg(long, help_heading = "The cluster", value_name = "HOST:PORT,...")]
    #[arg(value_parser = parse_addresses)]
    pub addr: Option<String>,
    #[command(flatten)]
    pub credentials: Credentials,

    /// One or more of mencius, raft-star, raft, multi-paxos and paxos-mencius [default: mencius;
    /// for saturate, raft-star too]
    #[arg(long, help_heading = "The cluster", value_delimiter = ',')]
    pub protocol: Vec<Protocol>,

    /// One or more of read-index, log, leader-lease and quorum-lease [default: read-index]
    #[arg(long, help_heading = "The cluster", value_delimiter = ',')]
    pub reads: Vec<Reads>,

    /// How many nodes: 1, 3, 5 or 7 [default: 3, or one for each region of --wan]
    #[arg(long, help_heading = "The cluster", value_parser = values::nodes)]
    pub nodes: Option<u16>,

    /// How many shards [default: one for each core that a node can have to itself, from 1 to 8]
    #[arg(long, help_heading = "The cluster")]
    #[arg(value_parser = value_parser!(u16).range(1..=i64::from(SHARDS_MAX)))]
    pub shards: Option<u16>,

    /// The nodes' --election-timeout, for round trips that come near its default
    #[arg(long, help_heading = "The cluster", value_name = "DURATION")]
    #[arg(value_parser = values::duration)]
    pub election_timeout: Option<Duration>,

    /// The calls to make
    #[arg(
        long,
        help_heading = "The calls",
        value_enum,
        ignore_case = true,
        default_value_t
    )]
    pub workload: WorkloadKind,

    /// One or more lengths of a record or value: 8, 4k, 1MiB [default: 8; for saturate and compare,
    /// 4k too]
    #[arg(long, help_heading = "The calls", value_parser = values::sizes)]
    pub size: Option<Sizes>,

    /// For put and ycsb, the keys of all clients [default: 100,000, or as many as hold 32 MiB]
    #[arg(long, help_heading = "The calls", value_name = "N")]
    #[arg(value_parser = |text: &str| values::count(text, KEYS_MAX))]
    pub keys: Option<usize>,

    /// For ycsb, the calls that are reads: 90% or 0.9 [default: 90%]
    #[arg(long, help_heading = "The calls", value_name = "SHARE", value_parser = values::share)]
    pub read_share: Option<f64>,

    /// For ycsb, the calls that go to the hot key [default: 5%]
    #[arg(long, help_heading = "The calls", value_name = "SHARE", value_parser = values::share)]
    pub conflict_rate: Option<f64>,

    /// Keep only this much of each stream, and verify the records as they come: 256M
    #[arg(long, help_heading = "The calls", value_name = "SIZE")]
    #[arg(value_parser = values::retained_size)]
    pub retain: Option<u64>,

    /// How many clients; each writes to one shard through one node [default: nodes x shards]
    #[arg(long, help_heading = "The calls")]
    #[arg(value_parser = value_parser!(u16).range(1..=i64::from(CLIENTS_MAX)))]
    pub clients: Option<u16>,

    /// The nodes or regions that have clients: 1,2 or Seoul [default: all]
    #[arg(
        long,
        help_heading = "The calls",
        value_name = "NODES",
        value_delimiter = ','
    )]
    pub writers: Vec<String>,

    /// Processor time that the generator spends before each call, as an application would
    #[arg(long, help_heading = "The calls", value_name = "DURATION")]
    #[arg(value_parser = values::call_cost)]
    pub call_cost: Option<Duration>,

    /// The cores that each node may use, through a cgroup: 0.5, or 0.5,3=0.05 for a slow node 3
    #[arg(long, help_heading = "Shaping", value_name = "CORES")]
    #[arg(value_parser = |text: &str| PerNode::parse(text, values::cores))]
    pub cpu_limit: Option<PerNode<f64>>,

    /// What each node's outgoing link carries: 100mbit, 12MiB/s, or 1gbit,3=10mbit. Bits go by
    /// 1,000 and bytes by 1,024, so 12MB/s is 12MiB/s
    #[arg(long, help_heading = "Shaping", value_name = "RATE")]
    #[arg(value_parser = |text: &str| PerNode::parse(text, values::bandwidth))]
    pub bandwidth: Option<PerNode<u64>>,

    /// Put each node in a region: `paper`, or a CSV file of round trips in milliseconds
    #[arg(long, help_heading = "Shaping", value_name = "paper|FILE")]
    pub wan: Option<PathBuf>,

    /// The region of node 1, which leads where one node does [default: the first]
    #[arg(long, help_heading = "Shaping", value_name = "REGION")]
    pub leader: Option<String>,

    /// How much later what a node sends reaches its peers: 1ms, or 3=200ms for a late node 3
    #[arg(long, help_heading = "Shaping", value_name = "DURATION")]
    #[arg(value_parser = |text: &str| PerNode::parse(text, values::delay))]
    pub delay: Option<PerNode<Duration>>,

    /// With --addr, what each node's link carries, so that the verdict can say how full it is;
    /// written as for --bandwidth
    #[arg(long, help_heading = "Shaping", value_name = "RATE", value_parser = values::bandwidth)]
    pub link_speed: Option<u64>,
}
