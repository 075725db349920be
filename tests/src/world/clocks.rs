//! The nodes' clocks, which differ from the simulated time and from one another.

use std::time::Duration;

use rota_engine::shard::{Now, Tuning};
use rota_wire::NodeId;

use super::{World, place};

impl World {
    /// Sets a node's wall clock to so long after the simulated time.
    pub fn set_wall_clock(&mut self, id: NodeId, lead: Duration) {
        self.nodes[place(id)].wall_clock_ms = lead.as_millis() as u64;
    }

    /// A node's clocks. The wall clocks disagree by seconds.
    pub fn clock(&self, id: NodeId) -> Now {
        let unix_ms = self.now.as_millis() as u64 + self.node(id).wall_clock_ms;
        let nanos = self.now.as_nanos() as u64 * self.rate_percent(id) / 100;
        Now {
            monotonic: Duration::from_nanos(nanos),
            unix_ms,
        }
    }

    /// The simulated time at which a running node wants its next step.
    pub fn next_wake(&self, id: NodeId) -> Option<Duration> {
        let wake = self.shard(id)?.next_wake().as_nanos() as u64;
        let nanos = wake.saturating_mul(100).div_ceil(self.rate_percent(id));
        Some(Duration::from_nanos(nanos))
    }

    /// With drift, odd nodes' clocks are slow and even nodes' fast.
    fn rate_percent(&self, id: NodeId) -> u64 {
        let drift = u64::from(Tuning::DRIFT_PERCENT_MAX);
        match (self.setup.drift, id.0 % 2) {
            (false, _) => 100,
            (true, 1) => 100 - drift,
            (true, _) => 100 + drift,
        }
    }
}
