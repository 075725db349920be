//! Timers and limits. None of them changes what the log means, and all but the lease may differ
//! between nodes.

use std::time::Duration;

/// One replica's timers and limits.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Tuning {
    /// How often a replica speaks when it has nothing to say, and how soon it asks again.
    pub heartbeat: Duration,
    /// The same, while all is well and nothing is being written.
    pub resting_heartbeat: Duration,
    /// How long a lane may be silent, or hold up the log, before another node takes it.
    pub election_timeout: Duration,
    /// How long a lease binds its grantor. It must be the same on every node.
    pub lease: Duration,
    /// How much may be proposed and not yet applied, over all lanes.
    pub window_bytes: usize,
    /// How much of the applied log stays in memory for readers and slow peers, over all lanes.
    pub cache_bytes: usize,
    /// How much of its clients' writes a replica holds before it stops reading their sockets.
    pub intake_bytes: usize,
    /// The size to which a slot, a message or an answer is filled. One batch may be larger.
    pub chunk_bytes: usize,
    /// How far ahead of use an owner reserves its turns, and a recovery leader revokes them.
    pub reserve_rounds: u64,
    /// How long after its last write an owner starts to give up its turns ahead of time, if it does.
    pub idle_after: Option<Duration>,
    /// How often an owner that writes times its peers, if it looks for late ones.
    pub roll_call: Option<Duration>,
    /// How much the log grows between snapshots, unless the state is larger.
    pub snapshot_bytes: u64,
    /// How soon a log that grows slowly gets a snapshot all the same.
    pub snapshot_interval: Duration,
    /// How many extents the index gathers in memory before it writes them out.
    pub index_extents: usize,
    /// How fast the scrub reads.
    pub scrub_bytes_per_second: u64,
    /// How long it rests after it has read everything.
    pub scrub_rest: Duration,
}

impl Default for Tuning {
    fn default() -> Self {
        Self {
            heartbeat: Duration::from_millis(50),
            resting_heartbeat: Duration::from_millis(200),
            election_timeout: Duration::from_millis(500),
            lease: Duration::from_secs(2),
            window_bytes: 12 << 20,
            cache_bytes: 9 << 20,
            intake_bytes: 8 << 20,
            chunk_bytes: 1 << 20,
            reserve_rounds: 1 << 20,
            idle_after: Some(Duration::from_millis(100)),
            roll_call: Some(Duration::from_millis(100)),
            snapshot_bytes: 32 << 20,
            snapshot_interval: Duration::from_secs(10),
            index_extents: 1 << 15,
            scrub_bytes_per_second: 2 << 20,
            scrub_rest: Duration::from_secs(60),
        }
    }
}

impl Tuning {
    /// How far any node's monotonic clock may run fast or slow, in the lease read modes.
    pub const DRIFT_PERCENT_MAX: u32 = 5;

    /// The same, for a log with segments of this size. What is in flight when a disk fills must fit in
    /// the reserve, and the log between snapshots in a few segments.
    #[must_use]
    pub fn for_segments_of(mut self, segment_bytes: u64) -> Self {
        self.snapshot_bytes = self.snapshot_bytes.min(2 * segment_bytes);
        self.window_bytes = self.window_bytes.min(segment_bytes as usize / 4 * 3);
        self.chunk_bytes = self.chunk_bytes.min(segment_bytes as usize / 4);
        self
    }

    /// How long damage may seem to be beyond repair before the node stops. A peer that lacks a
    /// record may be about to apply it.
    pub fn repair_patience(&self) -> Duration {
        self.election_timeout * 20
    }

    /// How long a holder counts on a lease: little enough that a slow holder's ends before a fast
    /// grantor's.
    pub(super) fn lease_held(&self) -> Duration {
        self.lease * (100 - 2 * Self::DRIFT_PERCENT_MAX) / 100
    }

    pub(super) fn lease_renewal(&self) -> Duration {
        self.lease / 4
    }
}
