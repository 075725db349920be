//! The way back to the preferred node.
//!
//! A node that has just restarted accepts connections before it has caught up. So a shard returns
//! only after a probe has passed through that node, on a connection of its own.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::channel::{Channel, Target};
use super::completion::Completion;
use super::group::{Charge, Draft, Group, Kind};
use crate::protocol::BatchBuilder;
use crate::{NodeId, ShardId};

/// How often a probe is sent, and how long it may take.
const PROBE_INTERVAL: Duration = Duration::from_secs(1);

#[derive(Debug)]
pub(super) struct Homing {
    pub(super) home: NodeId,
    /// The shards that are connected to another node.
    away: HashMap<ShardId, Away>,
}

#[derive(Debug)]
struct Away {
    probe: Arc<Completion>,
    next_probe_at: Instant,
}

impl Homing {
    pub(super) fn new(home: NodeId) -> Self {
        let away = HashMap::new();
        Self { home, away }
    }

    /// Sends home the shards that can go, and returns the probes that are due.
    pub(super) fn step(&mut self, now: Instant, channels: &mut [Channel]) -> Vec<(Target, Group)> {
        let mut probes = Vec::new();
        for channel in channels {
            let Target::Shard(shard) = channel.target else {
                continue;
            };
            // A node whose disk is full may pass a probe, and still turn writes away.
            if channel.node().is_none_or(|node| node == self.home) || channel.is_avoiding(now) {
                self.away.remove(&shard);
                continue;
            }
            let away = self.away.entry(shard).or_insert_with(|| Away::new(now));
            if away.probe.has_succeeded() && channel.session.is_at_rest() {
                self.away.remove(&shard);
                channel.start_over();
            } else if away.next_probe_at <= now {
                *away = Away::new(now);
                let probe = Draft {
                    kind: Kind::Probe,
                    builder: BatchBuilder::default(),
                    timeout: PROBE_INTERVAL,
                    completion: away.probe.clone(),
                    charge: Charge::default(),
                };
                probes.push((Target::Node(self.home, shard), probe.seal(now, 0)));
            }
        }
        probes
    }

    pub(super) fn next_wake(&self) -> Option<Instant> {
        self.away.values().map(|away| away.next_probe_at).min()
    }
}

impl Away {
    fn new(now: Instant) -> Self {
        Self {
            probe: Arc::default(),
            next_probe_at: now + PROBE_INTERVAL,
        }
    }
}
