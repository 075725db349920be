//! What a seed chooses before the run starts.
//!
//! Limits are often tiny, so that a few hundred calls reach the paths that a real cluster reaches
//! only under heavy load: chunked votes, staged installs, fetches from disk, spent reservations.

use std::time::Duration;

use fastrand::Rng;
use rota_engine::shard::Tuning;
use rota_wire::{Protocol, Reads};

use crate::world::Setup;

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
    /// How many messages in a thousand are lost, and how many are repeated.
    pub loss_per_mille: u32,
    /// Whether messages between two nodes may overtake each other.
    pub reorder: bool,
    /// The longest time between two faults.
    pub fault_gap: Duration,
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
        tuning.election_timeout = Duration::from_millis(pick(rng, &[200, 500]));
        tuning.chunk_bytes = pick(rng, &[1, 600, 1 << 20]);
        tuning.window_bytes = pick(rng, &[2_000, 20_000, 1 << 20]);
        tuning.cache_bytes = pick(rng, &[0, 3_000, 1 << 20]);
        tuning.reserve_rounds = pick(rng, &[2, 16, 1 << 20]);
        tuning.lease = Duration::from_millis(pick(rng, &[400, 2000]));
        // Consecutive seeds go through the combinations in turn.
        let combinations: Vec<_> = Protocol::combinations().collect();
        let (protocol, reads) = combinations[(seed % combinations.len() as u64) as usize];
        let refinement = protocol != Protocol::Raft && rng.u32(..3) == 0;
        if refinement {
            (tuning.cache_bytes, tuning.reserve_rounds) =
                (usize::MAX, tuning.reserve_rounds.min(16));
        }
        let setup = Setup {
            nodes: pick(rng, &[1, 3, 3, 3, 3, 3, 5, 5, 5, 7]),
            protocol,
            reads,
            optimisation: None,
            drift: rng.bool(),
            refinement,
            tuning,
            segment_bytes: pick(rng, &[32 << 10, 1 << 20]),
            seed: rng.u64(..),
        };
        Self {
            setup,
            clients: rng.usize(2..=4),

            pipeline: rng.usize(1..=3),
            think: Duration::from_millis(pick(rng, &[20, 100, 600])),
            delay: Duration::from_millis(pick(rng, &[1, 5, 25])),
            disk_delay: Duration::from_millis(pick(rng, &[1, 4, 12])),
            loss_per_mille: pick(rng, &[0, 0, 20, 150]),
            reorder: rng.bool(),
            fault_gap: Duration::from_millis(pick(rng, &[150, 600, 2000])),
        }
    }
}

pub(super) fn pick<T: Copy>(rng: &mut Rng, choices: &[T]) -> T {
    choices[rng.usize(..choices.len())]
}

pub(super) fn up_to(rng: &mut Rng, longest: Duration) -> Duration {
    Duration::from_micros(rng.u64(1..=longest.as_micros() as u64))
}
