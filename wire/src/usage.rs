//! What a node has spent, for whoever wants to know what limits it.
//!
//! Every count runs from the node's start, so the difference of two reports covers the time between.

use std::time::Duration;

use rkyv::{Archive, Deserialize, Serialize};

/// A part of a shard's work.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Stage {
    /// Reading, checking and answering clients' frames.
    ClientNetwork,
    /// Reading, checking and sending peers' frames.
    PeerNetwork,
    /// Filling slots, and agreeing on them.
    Consensus,
    /// Group commits, the index and snapshots.
    Log,
    /// Applying slots to the state, and reading from it.
    Apply,
    /// Between the others: timers, going to sleep and waking up.
    Executor,
}

impl Stage {
    /// Every stage.
    pub const ALL: &[Self] = &[
        Self::ClientNetwork,
        Self::PeerNetwork,
        Self::Consensus,
        Self::Log,
        Self::Apply,
        Self::Executor,
    ];
}

/// What one shard has spent, and the thread, process and machine that it runs in.
#[derive(Clone, Debug, Default, PartialEq, Eq, Archive, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Usage {
    /// When this was read, on a clock that starts anywhere.
    pub at: Duration,
    /// Each stage's processor time outside system calls and inside them, estimated from a sample
    /// of the turns.
    pub stages: Vec<(Stage, Duration, Duration)>,
    /// How many turns the shard has taken.
    pub turns: u64,
    /// How many batches clients have sent it.
    pub client_batches: u64,
    /// How many requests its disk has completed.
    pub disk_requests: u64,
    /// The sum of the times that they took.
    pub disk_wait: Duration,
    /// For how long the disk has had any.
    pub disk_busy: Duration,
    /// The thread, which other shards may share.
    pub executor: ExecutorUsage,
    /// The process and the machine.
    pub host: HostUsage,
}

/// What an executor's thread has spent.
#[derive(Clone, Debug, Default, PartialEq, Eq, Archive, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ExecutorUsage {
    /// The kernel's number for the thread.
    pub thread: u32,
    /// Its processor time, exactly.
    pub cpu: Duration,
    /// The part of that in the kernel, by the kernel's own sampling.
    pub kernel_cpu: Duration,
    /// The part of that which went on telling the stages apart.
    pub accounting_cpu: Duration,
    /// How many rounds of its work the stages were sampled in.
    pub samples: u64,
    /// For how long it could have run, and had no core.
    pub waited_for_core: Duration,
}

/// What surrounds a node's shards. A count that the kernel does not give is zero.
#[derive(Clone, Debug, Default, PartialEq, Eq, Archive, Serialize, Deserialize)]
#[non_exhaustive]
pub struct HostUsage {
    /// What the process has written to disks.
    pub written_bytes: u64,
    /// Its cgroup's quota, in thousandths of a core.
    pub cpu_limit_millicores: Option<u64>,
    /// The capacity of its outgoing link, if that is emulated.
    pub link_bytes_per_second: Option<u64>,
    /// The clock ticks in which the machine's cores ran anything, or were taken by a hypervisor.
    pub busy_ticks: u64,
    /// The ticks in which they did not.
    pub idle_ticks: u64,
}
