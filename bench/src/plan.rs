//! One run's settings, with every default filled in to fit the machine.

use std::ops::Range;
use std::time::Duration;

use anyhow::{Result, ensure};
use rota_wire::{NodeId, Protocol, Reads, ShardId};

use crate::args::{CLIENTS_MAX, Common, Cores, RunArgs, WorkloadKind};
use crate::machine::Machine;
use crate::placement::{self, Placement};
use crate::table;

const RUN_DURATION: Duration = Duration::from_secs(5);
/// Short enough that four rows, with their start-up and verification, take under a minute.
const SUITE_DURATION: Duration = Duration::from_secs(4);
const WARM_UP_MAX: Duration = Duration::from_secs(1);

const DEFAULT_SHARDS_MAX: usize = 8;

/// A shard is saturated by this many calls in flight or this many bytes, whichever is less.
const SATURATING_CALLS: usize = 48 << 10;
const SATURATING_BYTES: usize = 12 << 20;

/// The clients keep every unanswered call in memory.
const IN_FLIGHT_BYTES_MAX: usize = 256 << 20;

#[derive(Clone, Debug)]
pub struct Plan {
    pub protocol: Protocol,
    pub reads: Reads,
    pub nodes: u16,
    pub shards: u16,
    pub workload: WorkloadKind,
    pub size_bytes: usize,
    pub clients: usize,
    /// Unanswered calls, over all clients.
    pub in_flight: usize,
    pub warm_up: Duration,
    pub duration: Duration,
    pub kill: Option<NodeId>,
    pub placement: Placement,
    /// How many threads drive the clients.
    pub generators: usize,
}

impl Plan {
    /// Refuses flags that cannot go together.
    pub fn new(args: &RunArgs, common: &Common, machine: &Machine) -> Result<Self> {
        let nodes = args.nodes;
        if let Some(victim) = args.kill {
            ensure!(
                nodes > 1,
                "--kill needs a cluster that survives it; use --nodes 3"
            );
            ensure!(
                (1..=nodes).contains(&victim),
                "--kill {victim} names no node; they are numbered 1 to {nodes}"
            );
        }
        let own_cores = placement::own_cores(machine.parallelism, nodes.into());
        let shards = args
            .shards
            .unwrap_or(own_cores.clamp(1, DEFAULT_SHARDS_MAX) as u16);
        let clients = usize::from(args.clients.unwrap_or((nodes * shards).min(CLIENTS_MAX)));

        let busy_shards = usize::from(shards).min(clients).min(DEFAULT_SHARDS_MAX);
        let saturating = busy_shards * SATURATING_CALLS.min(SATURATING_BYTES / args.size);
        let in_flight = args.in_flight.map_or(saturating, |calls| calls as usize);
        ensure!(
            in_flight <= IN_FLIGHT_BYTES_MAX / args.size,
            "at most {} can be in flight; at this --size, use --in-flight {} or less",
            table::size(IN_FLIGHT_BYTES_MAX),
            IN_FLIGHT_BYTES_MAX / args.size
        );

        let placement = match common.cores {
            Cores::All => Placement::new(&machine.cores, nodes, shards),
            Cores::None => Placement::new(&[], nodes, shards),
        };
        let node_cores = usize::from(nodes) * own_cores.min(shards.into());
        let generators = match (own_cores, in_flight < clients) {
            // Clients that take turns need one thread to pass the turn round.
            (0, _) | (_, true) => 1,
            _ => clients.min(machine.parallelism - node_cores),
        };
        let duration = common.duration.unwrap_or(RUN_DURATION);
        Ok(Self {
            protocol: args.protocol,
            reads: args.reads,
            nodes,
            shards,
            workload: args.workload,
            size_bytes: args.size,
            clients,
            in_flight,
            warm_up: (duration / 5).min(WARM_UP_MAX),
            duration,
            kill: args.kill.map(NodeId),
            placement,
            generators,
        })
    }

    /// The short saturation run. The rows to compare are neighbours, in the table and in time.
    pub fn suite(common: &Common, machine: &Machine) -> Result<Vec<Self>> {
        let common = Common {
            duration: common.duration.or(Some(SUITE_DURATION)),
            ..common.clone()
        };
        let mut plans = Vec::new();
        for size in [8, 4096] {
            for protocol in [Protocol::RaftStar, Protocol::Mencius] {
                let args = RunArgs::saturating(protocol, size);
                plans.push(Self::new(&args, &common, machine)?);
            }
        }
        Ok(plans)
    }

    /// Names the run in messages.
    pub fn title(&self) -> String {
        format!("{}, {}", self.protocol, table::size(self.size_bytes))
    }

    pub fn node_ids(&self) -> impl Iterator<Item = NodeId> + use<> {
        (1..=self.nodes).map(NodeId)
    }

    /// The clients that one generator thread drives.
    pub fn clients_of(&self, generator: usize) -> Range<usize> {
        let first = |generator| generator * self.clients / self.generators;
        first(generator)..first(generator + 1)
    }

    /// A client's share of the calls in flight.
    pub fn window_of(&self, client: usize) -> usize {
        self.in_flight / self.clients + usize::from(client < self.in_flight % self.clients)
    }

    /// The node that a client writes through.
    pub fn node_of(&self, client: usize) -> NodeId {
        NodeId((client % usize::from(self.nodes)) as u16 + 1)
    }

    /// The node that a client's writes are read back through: a live one, and not its own unless
    /// there is no other.
    pub fn reader_of(&self, client: usize) -> NodeId {
        let next = self.node_of(client + 1);
        match self.kill {
            Some(victim) if victim == next => self.node_of(client + 2),
            _ => next,
        }
    }

    /// The shard that a client writes to.
    pub fn shard_of(&self, client: usize) -> ShardId {
        let (nodes, shards) = (usize::from(self.nodes), usize::from(self.shards));
        // Rotating through both would repeat the same pairs of node and shard after this many
        // clients, so each repeat starts a shard later.
        let mut multiples = (1..=nodes).map(|times| times * shards);
        let period = multiples.find(|count| count % nodes == 0);
        ShardId(((client + client / period.unwrap_or(nodes * shards)) % shards) as u16)
    }
}

#[cfg(test)]
pub mod tests {
    use std::collections::BTreeSet;

    use clap::Parser;

    use super::*;
    use crate::args::{Args, Command};

    /// The plan that `rota-bench run` makes of `flags` on a machine with so many cores.
    pub fn plan(cores: usize, flags: &str) -> Plan {
        let words = ["rota-bench", "run"].into_iter();
        let args = Args::try_parse_from(words.chain(flags.split_whitespace())).unwrap();
        let Some(Command::Run(run)) = &args.command else {
            unreachable!()
        };
        let machine = Machine {
            cores: (0..cores).collect(),
            parallelism: cores,
            ..Machine::inspect(None).unwrap()
        };
        Plan::new(run, &args.common, &machine).unwrap()
    }

    #[test]
    fn defaults_fit_the_machine_and_the_size() {
        let shape = |plan: Plan| (plan.shards, plan.clients, plan.generators, plan.in_flight);
        assert_eq!(shape(plan(2, "")), (1, 3, 1, 49152));
        assert_eq!(shape(plan(2, "--size 4k")), (1, 3, 1, 3072));
        assert_eq!(shape(plan(2, "--size 4MiB")), (1, 3, 1, 3));
        assert_eq!(shape(plan(16, "--size 4k")), (4, 12, 4, 12288));
        assert_eq!(shape(plan(16, "--in-flight 1")), (4, 12, 1, 1));
    }

    #[test]
    fn default_clients_cover_every_pair_of_node_and_shard() {
        for (nodes, shards) in [(1, 4), (3, 1), (3, 3), (3, 4), (3, 6), (5, 10), (7, 2)] {
            let plan = plan(2, &format!("--nodes {nodes} --shards {shards}"));
            let pair = |client| (plan.node_of(client), plan.shard_of(client));
            let pairs: BTreeSet<_> = (0..plan.clients).map(pair).collect();
            assert_eq!(pairs.len(), nodes * shards);
            let first: BTreeSet<_> = (0..shards).map(|client| plan.shard_of(client)).collect();
            assert_eq!(first.len(), shards);
        }
    }

    #[test]
    fn windows_add_up_to_the_calls_in_flight() {
        for in_flight in [1, 6, 7, 100] {
            let plan = plan(16, &format!("--clients 7 --in-flight {in_flight}"));
            let clients = (0..plan.generators).flat_map(|generator| plan.clients_of(generator));
            assert!(clients.clone().eq(0..7));
            let windows = clients.map(|client| plan.window_of(client));
            assert_eq!(windows.sum::<usize>(), in_flight);
        }
    }

    #[test]
    fn records_are_read_back_through_another_live_node() {
        let readers = |plan: Plan| [0, 1, 2].map(|client| plan.reader_of(client).0);
        assert_eq!(readers(plan(2, "")), [2, 3, 1]);
        assert_eq!(readers(plan(2, "--kill 2")), [3, 3, 1]);
    }
}
