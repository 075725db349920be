//! What one cluster is, and how it is called, with every default filled in to fit the machine.

use std::ops::Range;
use std::path::PathBuf;
use std::time::{Duration, SystemTime};

use anyhow::{Result, ensure};
use rota_engine::cli::Credentials;
use rota_wire::{ClusterSettings, NodeId, Protocol, Reads, ShardId};

use crate::args::{CLIENTS_MAX, Common, Cores, Setup, WorkloadKind};
use crate::load::IN_FLIGHT_BYTES_MAX;
use crate::machine::Machine;
use crate::placement::{self, Placement};
use crate::shape::Shape;
use crate::system::{self, SystemKind};

const WARM_UP_MAX: Duration = Duration::from_secs(1);
const DEFAULT_SHARDS_MAX: usize = 8;

/// A shard is saturated by this many calls in flight or this many bytes, whichever is less.
const SATURATING_CALLS: usize = 48 << 10;
const SATURATING_BYTES: usize = 12 << 20;

/// What a call takes in its client, however small its record.
const CALL_BYTES_MIN: usize = 64;
/// Over all clients. Nodes hold values in memory, so there are fewer keys when they are large.
const KEYS: usize = 100_000;
const VALUES_BYTES_MAX: usize = 32 << 20;

#[derive(Clone, Debug)]
pub struct Plan {
    pub system: SystemKind,
    /// The program of a system other than Rota's own.
    pub program: PathBuf,
    /// How a running cluster is reached, if it is secured.
    pub credentials: Credentials,
    pub remote: Option<Remote>,
    pub protocol: Protocol,
    pub reads: Reads,
    pub shards: u16,
    pub election_timeout: Option<Duration>,
    pub shape: Shape,
    pub link_bytes_per_sec: Option<u64>,
    pub workload: WorkloadKind,
    pub size_bytes: usize,
    /// For each client.
    pub keys: usize,
    pub read_share: f64,
    pub conflict_rate: f64,
    pub retain_bytes: Option<u64>,
    pub clients: usize,
    /// The nodes that have clients.
    pub writers: Vec<NodeId>,
    pub call_cost: Duration,
    pub warm_up: Duration,
    pub duration: Duration,
    pub start_at: Option<SystemTime>,
    pub kill: Option<Kill>,
    pub placement: Placement,
    /// How many threads drive the clients, at most.
    pub generators: usize,
}

/// A cluster that is running already.
#[derive(Clone, Debug)]
pub struct Remote {
    pub addresses: String,
    pub name: String,
}

#[derive(Clone, Copy, Debug)]
pub struct Kill {
    pub node: NodeId,
    /// The part of the measurement that it lives through. At 0 it dies before the load starts.
    pub after: f64,
}

impl Plan {
    /// A plan for each size, protocol and read mode of `setup`. Those to compare are neighbours.
    pub fn all(
        setup: &Setup,
        common: &Common,
        duration: Duration,
        machine: &Machine,
    ) -> Result<Vec<Self>> {
        let settings = setup
            .addr
            .as_deref()
            .map(|addresses| system::discover(addresses, &setup.credentials))
            .transpose()?;
        let (shape, protocols, reads) = match &settings {
            Some(settings) => {
                check_remote(setup, settings)?;
                let shape = Shape::plain(settings.members.iter().map(|member| member.id.0));
                (shape, vec![settings.protocol], vec![settings.reads])
            }
            None => {
                let (protocols, reads) = (or_default(&setup.protocol), or_default(&setup.reads));
                (Shape::new(setup)?, protocols, reads)
            }
        };
        let mut plans = Vec::new();
        for &size_bytes in setup.size.as_ref().map_or(&[8][..], |sizes| &sizes.0) {
            ensure!(
                setup.workload != WorkloadKind::Ycsb || size_bytes >= 8,
                "a ycsb value says who wrote it, which takes a --size of 8 or more"
            );
            let duration = common.duration.unwrap_or(duration);
            let (settings, shape) = (settings.as_ref(), shape.clone());
            let first = Self::new(
                setup, common, machine, settings, shape, size_bytes, duration,
            )?;
            for (&protocol, &reads) in protocols
                .iter()
                .flat_map(|p| reads.iter().map(move |r| (p, r)))
            {
                protocol.check_reads(reads)?;
                plans.push(Self {
                    protocol,
                    reads,
                    ..first.clone()
                });
            }
        }
        Ok(plans)
    }

    fn new(
        setup: &Setup,
        common: &Common,
        machine: &Machine,
        settings: Option<&ClusterSettings>,
        shape: Shape,
        size_bytes: usize,
        duration: Duration,
    ) -> Result<Self> {
        let local_nodes = if settings.is_some() { 0 } else { shape.0.len() };
        let own_cores = placement::own_cores(machine.parallelism, local_nodes);
        let shards = settings.map(|settings| settings.shards).or(setup.shards);
        let shards = shards.unwrap_or(own_cores.clamp(1, DEFAULT_SHARDS_MAX) as u16);
        let writers: Vec<_> = match setup.writers.as_slice() {
            [] => shape.ids().collect(),
            names => {
                (names.iter().map(|name| shape.find("--writers", name))).collect::<Result<_>>()?
            }
        };
        let clients = (writers.len() * usize::from(shards)).min(CLIENTS_MAX.into());
        let clients = setup.clients.map_or(clients, usize::from);
        let cores = match common.cores {
            Cores::All if settings.is_none() => machine.cores.as_slice(),
            _ => &[],
        };
        let spare_cores = machine.parallelism - local_nodes * own_cores.min(shards.into());
        let keys = (setup.keys).unwrap_or(KEYS.min(VALUES_BYTES_MAX / size_bytes));
        let ycsb = |given: Option<f64>, default| match setup.workload {
            WorkloadKind::Ycsb => given.unwrap_or(default),
            _ => 0.0,
        };
        Ok(Self {
            system: SystemKind::Rota,
            program: PathBuf::new(),
            credentials: (setup.addr.as_ref())
                .map_or_else(Credentials::default, |_| setup.credentials.clone()),
            remote: (setup.addr.clone().zip(settings)).map(|(addresses, settings)| Remote {
                addresses,
                name: settings.name.clone(),
            }),
            protocol: Protocol::default(),
            reads: Reads::default(),
            shards,
            election_timeout: setup.election_timeout,
            link_bytes_per_sec: setup.link_speed.filter(|_| settings.is_some()),
            workload: setup.workload,
            size_bytes,
            keys: (keys / clients).max(1),
            read_share: ycsb(setup.read_share, 0.9),
            conflict_rate: ycsb(setup.conflict_rate, 0.05),
            retain_bytes: setup.retain.filter(|_| setup.workload.appends()),
            clients,
            writers,
            call_cost: setup.call_cost.unwrap_or_default(),
            // Over long links the calls in flight take a few round trips to spread out.
            warm_up: (common.warm_up).unwrap_or(
                (duration / 5)
                    .max(8 * shape.longest_delay())
                    .min(WARM_UP_MAX),
            ),
            duration,
            start_at: None,
            kill: None,
            placement: Placement::new(cores, local_nodes as u16, shards),
            generators: if own_cores == 0 {
                1
            } else {
                clients.min(spare_cores)
            },
            shape,
        })
    }

    pub fn nodes(&self) -> usize {
        self.shape.0.len()
    }

    /// Whether the clients write to streams, or else to keys.
    pub fn appends(&self) -> bool {
        self.workload.appends()
    }

    /// The calls in flight that keep a cluster on loopback busy.
    pub fn saturating_in_flight(&self) -> usize {
        let busy_shards = usize::from(self.shards).min(self.clients);
        busy_shards.min(DEFAULT_SHARDS_MAX)
            * SATURATING_CALLS.min(SATURATING_BYTES / self.size_bytes)
    }

    /// The most calls that a fixed rate may leave unanswered, for the sake of the clients' memory.
    pub fn backlog_calls_max(&self) -> usize {
        IN_FLIGHT_BYTES_MAX / self.size_bytes.max(CALL_BYTES_MIN)
    }

    /// The clients that one of so many generator threads drives.
    pub fn clients_of(&self, generator: usize, generators: usize) -> Range<usize> {
        let first = |generator| generator * self.clients / generators;
        first(generator)..first(generator + 1)
    }

    /// The core of a client's I/O thread.
    pub fn core_of(&self, client: usize) -> Option<usize> {
        let drives = |&generator: &usize| {
            self.clients_of(generator, self.generators)
                .contains(&client)
        };
        let generator = (0..self.generators).find(drives)?;
        (self.placement).client_core(client, generator, self.generators)
    }

    /// The node that a client writes through.
    pub fn node_of(&self, client: usize) -> NodeId {
        self.writers[client % self.writers.len()]
    }

    /// The node that a client's writes are read back through: one that stays alive, and not its own
    /// unless there is no other.
    pub fn reader_of(&self, client: usize) -> NodeId {
        let own = self.node_of(client);
        let later = self.shape.ids().filter(|&node| node > own);
        let mut round = later.chain(self.shape.ids());
        (round.find(|&node| self.kill.is_none_or(|kill| kill.node != node))).unwrap_or(own)
    }

    /// The shard that a client writes to.
    pub fn shard_of(&self, client: usize) -> ShardId {
        let (nodes, shards) = (self.writers.len(), usize::from(self.shards));
        // Rotating through both would repeat the same pairs of node and shard after this many
        // clients, so each repeat starts a shard later.
        let mut multiples = (1..=nodes).map(|times| times * shards);
        let period = multiples.find(|count| count % nodes == 0);
        ShardId(((client + client / period.unwrap_or(nodes * shards)) % shards) as u16)
    }
}

fn or_default<T: Clone + Default>(given: &[T]) -> Vec<T> {
    match given {
        [] => vec![T::default()],
        given => given.to_vec(),
    }
}

/// Refuses what cannot be imposed on a cluster that is running already.
fn check_remote(setup: &Setup, settings: &ClusterSettings) -> Result<()> {
    let nodes = settings.members.len() as u16;
    for (flag, unmet) in [
        ("--cpu-limit", setup.cpu_limit.is_some()),
        ("--bandwidth", setup.bandwidth.is_some()),
        ("--wan", setup.wan.is_some()),
        ("--leader", setup.leader.is_some()),
        ("--delay", setup.delay.is_some()),
        ("--election-timeout", setup.election_timeout.is_some()),
        ("--nodes", setup.nodes.is_some_and(|it| it != nodes)),
        (
            "--shards",
            setup.shards.is_some_and(|it| it != settings.shards),
        ),
        (
            "--protocol",
            setup.protocol.iter().any(|it| *it != settings.protocol),
        ),
        (
            "--reads",
            setup.reads.iter().any(|it| *it != settings.reads),
        ),
    ] {
        ensure!(
            !unmet,
            "cannot impose {flag} on the cluster at --addr, which has --nodes {nodes} --shards {} \
             --protocol {} --reads {}; leave one of the two flags out",
            settings.shards,
            settings.protocol,
            settings.reads
        );
    }
    Ok(())
}

#[cfg(test)]
pub mod tests;
