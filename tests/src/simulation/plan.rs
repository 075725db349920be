//! What a seed chooses before the run starts.
//!
//! Limits are often tiny, so that a few hundred calls reach the paths that a real cluster reaches
//! only under heavy load: chunked votes, staged installs, fetches from disk, spent reservations.
//!
//! What a run costs is mostly heartbeats, and what it finds is mostly near a fault. So most runs are
//! short and dense, with few heartbeats to a timeout. A few are long, and keep the default timers.

use std::time::Duration;

use fastrand::Rng;
use rota_engine::shard::Tuning;
use rota_wire::{Protocol, Reads};

use crate::world::Setup;

/// One run in this many is long.
const LONG_ONE_IN: u32 = 100;

/// One run's cluster, load and weather.
#[derive(Clone, Copy, Debug)]
pub struct Plan {
    /// The cluster.
    pub setup: Setup,
    /// How many clients.
    pub clients: usize,
    /// How many calls each may have outstanding.
    pub pipeline: usize,
    /// The longest that a client thinks between calls.
    pub think: Duration,
    /// The longest that a message usually takes.
    pub delay: Duration,
    /// The longest that a disk request usually takes.
    pub disk_delay: Duration,
    /// The longest that a node takes to act on what has arrived.
    pub reaction: Duration,
    /// One packet in this many travels apart from the others that its step sent the same way.
    pub straggler_one_in: u32,
    /// How many messages in a thousand are lost, and how many are repeated.
    pub loss_per_mille: u32,
    /// Whether messages between two nodes may overtake each other.
    pub reorder: bool,
    /// How long a client waits for a silent node before it moves.
    pub patience: Duration,
    /// One election in this many is followed at once by a fault of its winner.
    pub ambush_one_in: u32,
    /// The longest time that usually passes between two faults.
    pub fault_gap: Duration,
    /// How long the faults go on.
    pub fault_phase: Duration,
    /// Whether every packet goes by way of its encoding, which must change nothing.
    pub encodes: bool,
    /// Whether disks fail, fill up and lose data.
    pub disk_faults: bool,
    /// Whether the run ends by trimming everything, and waiting for the space.
    pub checks_space: bool,
    /// Whether nodes are added, removed and restarted as planned.
    pub operated: bool,
}

impl Plan {
    /// How many more clients only read, one at each node. A client that writes is soon stuck at a node
    /// that is cut off, and so would never see that node answer from a stale lease.
    pub(super) fn readers(&self) -> usize {
        match self.setup.reads {
            Reads::LeaderLease | Reads::QuorumLease => self.setup.nodes.into(),
            _ => 0,
        }
    }

    /// The plan for a seed.
    pub fn new(seed: u64) -> Self {
        let rng = &mut Rng::with_seed(seed);
        let mut tuning = Tuning::default();
        let long = rng.u32(..LONG_ONE_IN) == 0;
        if !long {
            tuning.election_timeout = Duration::from_millis(pick(rng, &[200, 500]));
            tuning.heartbeat = tuning.election_timeout / pick(rng, &[3, 3, 4, 5]);
            tuning.lease = tuning.election_timeout * pick(rng, &[1, 1, 2, 4]);
        }
        let timeout = tuning.election_timeout;
        tuning.chunk_bytes = pick(rng, &[1, 600, 1 << 20]);
        tuning.window_bytes = pick(rng, &[2_000, 20_000, 1 << 20]);
        tuning.cache_bytes = pick(rng, &[0, 3_000, 1 << 20]);
        tuning.reserve_rounds = pick(rng, &[2, 16, 1 << 20]);
        tuning.idle_after = rng
            .choice([Duration::ZERO, timeout / 5, timeout])
            .filter(|_| rng.u32(..5) > 0);
        tuning.resting_heartbeat = timeout * 2 / 5;
        tuning.roll_call = Some(timeout / pick(rng, &[2, 4]));
        // Consecutive seeds go through the combinations in turn.
        let combinations: Vec<_> = Protocol::combinations().collect();
        let (protocol, reads) = combinations[(seed % combinations.len() as u64) as usize];
        let refinement = protocol != Protocol::Raft && rng.u32(..5) == 0;
        tuning.snapshot_bytes = pick(rng, &[24 << 10, 80 << 10, 1 << 20]);
        tuning.snapshot_interval = timeout * pick(rng, &[3, 8]);
        tuning.index_extents = pick(rng, &[3, 10, 1000]);
        tuning.scrub_rest = timeout * pick(rng, &[4, 100]);
        // Messages grow with the square of the nodes, and with the cube where each has a lane.
        let nodes = match rng.u32(..100) {
            0..4 => 1,
            4..80 => 3,
            80..97 => 5,
            _ => 7,
        };
        let leases = matches!(reads, Reads::LeaderLease | Reads::QuorumLease);
        let lanes = if protocol.takes_turns() { nodes } else { 1 };
        let timeouts = match (long, lanes > 3) {
            (true, _) => 30,
            (false, true) => 5,
            (false, false) if leases => 12,
            (false, false) => 8,
        };
        let delay = Duration::from_millis(pick(rng, &[1, 5, 25]));
        let setup = Setup {
            nodes,
            protocol,
            reads,
            optimisation: None,
            drift: rng.bool(),
            refinement,
            tuning,
            segment_bytes: pick(rng, &[32 << 10, if long { 1 << 20 } else { 64 << 10 }]),
            seed: rng.u64(..),
        };
        let operated = nodes <= 5 && rng.u32(..3) == 0;
        let plan = Self {
            operated,
            setup,
            clients: rng.usize(2..=4),
            pipeline: rng.usize(1..=3),
            think: timeout / 4 * pick(rng, &[1, 2, 4, 4, 8]),
            delay,
            reaction: pick(rng, &[Duration::from_micros(400), delay / 2, delay]),
            straggler_one_in: pick(rng, &[1, 8, 50, 50]),
            disk_delay: Duration::from_millis(pick(rng, &[1, 4, 12])),
            loss_per_mille: pick(rng, &[0, 0, 20, 150]),
            reorder: rng.bool(),
            patience: timeout / pick(rng, &[1, 2, 4]) * if long { 3 } else { 1 },
            ambush_one_in: pick(rng, &[1, 2, 4, 50]) * u32::from(lanes),
            fault_gap: timeout / 4 * pick(rng, &[1, 2, 4, 10]),
            fault_phase: timeout * timeouts * if operated { 2 } else { 1 },
            encodes: long || rng.u32(..8) == 0,
            disk_faults: rng.u32(..4) > 0,
            checks_space: rng.u32(..4) == 0,
        };
        if refinement {
            plan.with_refinement()
        } else {
            plan
        }
    }

    /// The same plan, checked against Paxos. That has no snapshots, one membership, and its disks
    /// lose nothing.
    pub fn with_refinement(mut self) -> Self {
        let tuning = &mut self.setup.tuning;
        (tuning.cache_bytes, tuning.reserve_rounds) = (usize::MAX, tuning.reserve_rounds.min(16));
        (tuning.snapshot_bytes, tuning.snapshot_interval) = (u64::MAX, Duration::MAX);
        (self.setup.refinement, self.disk_faults, self.checks_space) = (true, false, false);
        self.operated = false;
        self
    }
}

pub(super) fn pick<T: Copy>(rng: &mut Rng, choices: &[T]) -> T {
    choices[rng.usize(..choices.len())]
}

pub(super) fn up_to(rng: &mut Rng, longest: Duration) -> Duration {
    Duration::from_micros(rng.u64(1..=longest.as_micros() as u64))
}
