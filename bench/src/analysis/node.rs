//! What one node used, as the difference of two readings.

use std::time::Duration;

use rota_wire::{NodeId, ShardStatus};
use serde::{Deserialize, Serialize};

use super::{ShardReport, ThreadShares, ratio, stages};
use crate::clock;
use crate::plan::Plan;
use crate::procfs::{self, ThreadTimes, Threads, Ticks};

/// What a node has used since it started.
pub struct Reading {
    pub node: NodeId,
    /// What each shard says of itself, if the node is Rota's.
    pub shards: Vec<ShardStatus>,
    /// By the node's own clock.
    at: Duration,
    cpu: Duration,
    threads: Threads,
    written_bytes: u64,
    peak_rss_bytes: u64,
    host: Ticks,
    leader: bool,
}

impl Reading {
    pub fn of_rota(node: NodeId, shards: Vec<ShardStatus>) -> Self {
        // Every shard reports on the whole process.
        let last = shards.iter().max_by_key(|shard| shard.usage.at);
        let last = last.expect("a cluster has a shard");
        let thread = |shard: &ShardStatus| {
            let executor = &shard.usage.executor;
            let (ran, waited) = (executor.cpu, executor.waited_for_core);
            (executor.thread, ThreadTimes { ran, waited })
        };
        let mut lanes = shards.iter().flat_map(|shard| &shard.lanes);
        Self {
            node,
            at: last.usage.at,
            cpu: last.process_cpu,
            threads: shards.iter().map(thread).collect(),
            written_bytes: last.usage.host.written_bytes,
            peak_rss_bytes: last.process_peak_rss_bytes,
            host: Ticks {
                busy: last.usage.host.busy_ticks,
                idle: last.usage.host.idle_ticks,
            },
            leader: lanes.any(|lane| lane.owner.is_none() && lane.leader == Some(node)),
            shards,
        }
    }

    pub fn of_process(node: NodeId, pid: u32, leader: bool) -> Self {
        Self {
            node,
            shards: Vec::new(),
            at: clock::monotonic(),
            cpu: procfs::cpu(pid),
            threads: procfs::threads(pid),
            written_bytes: procfs::written_bytes(pid),
            peak_rss_bytes: procfs::peak_rss_bytes(pid),
            host: procfs::host_ticks(),
            leader,
        }
    }
}

/// What one node used during the measurement, or until it was killed.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct NodeReport {
    pub id: u16,
    /// Whether it ended as the single leader of some shard. Mencius has none.
    pub leader: bool,
    pub killed: bool,
    /// The time that these counts cover.
    pub seconds: f64,
    /// Of all its threads, the kernel's io_uring workers included.
    pub cpu_seconds: f64,
    /// That, for each of the whole cluster's operations.
    pub cpu_ns_per_op: f64,
    /// The part of it that went on telling the stages apart.
    pub accounting_cpu_seconds: f64,
    pub cpu_limit_cores: Option<f64>,
    pub busiest_thread: ThreadShares,
    /// How busy all the cores of its machine were.
    pub host_busy: f64,
    /// To peers and clients. Only Rota counts them.
    pub sent_bytes: Option<u64>,
    pub link_bytes_per_sec: Option<u64>,
    pub written_bytes: u64,
    /// The peak since the node started.
    pub rss_bytes: u64,
    pub per_shard: Vec<ShardReport>,
}

impl NodeReport {
    pub fn between(plan: &Plan, before: &Reading, after: &Reading) -> Self {
        let seconds = after.at.saturating_sub(before.at).as_secs_f64().max(1e-6);
        let cpu_seconds = after.cpu.saturating_sub(before.cpu).as_secs_f64();
        let (shards, accounting_cpu_seconds) =
            stages::between(&before.shards, &after.shards, cpu_seconds);
        let host = after.shards.first().map(|shard| &shard.usage.host);
        let quota = host.and_then(|host| host.cpu_limit_millicores);
        let shape = plan.shape.0.iter().find(|shape| shape.id == after.node.0);
        Self {
            id: after.node.0,
            leader: after.leader,
            killed: plan.kill.is_some_and(|kill| kill.node == after.node),
            seconds,
            cpu_seconds,
            cpu_ns_per_op: 0.0,
            accounting_cpu_seconds,
            cpu_limit_cores: (shape.and_then(|shape| shape.cpu_limit_cores))
                .or(quota.map(|millicores| millicores as f64 / 1e3)),
            busiest_thread: ThreadShares::busiest(&before.threads, &after.threads, seconds),
            host_busy: super::busy_share(before.host, after.host),
            sent_bytes: host.map(|_| shards.iter().map(|shard| shard.sent_bytes).sum()),
            link_bytes_per_sec: (host.and_then(|host| host.link_bytes_per_second))
                .or(plan.link_bytes_per_sec),
            written_bytes: after.written_bytes.saturating_sub(before.written_bytes),
            rss_bytes: after.peak_rss_bytes,
            per_shard: shards,
        }
    }

    /// Works out the figures for each operation, given the cluster's rates of all calls and of writes.
    pub fn divide(&mut self, ops_per_sec: f64, writes_per_sec: f64) {
        let operations = ops_per_sec * self.seconds;
        self.cpu_ns_per_op = ratio(self.cpu_seconds * 1e9, operations);
        let writes = writes_per_sec * self.seconds / self.per_shard.len().max(1) as f64;
        self.per_shard
            .iter_mut()
            .for_each(|shard| shard.divide(operations, writes));
    }

    pub fn cores(&self) -> f64 {
        ratio(self.cpu_seconds, self.seconds)
    }

    pub fn sent_bytes_per_sec(&self) -> Option<f64> {
        Some(ratio(self.sent_bytes? as f64, self.seconds))
    }

    /// How full its link was, if the capacity is known.
    pub fn link_share(&self) -> Option<f64> {
        Some(ratio(
            self.sent_bytes_per_sec()?,
            self.link_bytes_per_sec? as f64,
        ))
    }

    /// How much it used of the processor time that it could: of its quota, or of a thread's core.
    pub fn cpu_share(&self) -> f64 {
        let of_quota = ratio(self.cores(), self.cpu_limit_cores.unwrap_or(0.0));
        of_quota.max(self.busiest_thread.running)
    }

    /// For what part of the time its busiest shard had a request at the disk.
    pub fn disk_share(&self) -> Option<f64> {
        let shares = self
            .per_shard
            .iter()
            .map(|shard| ratio(shard.disk_busy_seconds, self.seconds));
        shares.reduce(f64::max)
    }

    /// The mean time of a request to its disk.
    pub fn disk_wait_us(&self) -> f64 {
        let sum = |of: fn(&ShardReport) -> f64| self.per_shard.iter().map(of).sum();
        let wait_us = sum(|shard| shard.disk_wait_us * shard.disk_requests as f64);
        ratio(wait_us, sum(|shard| shard.disk_requests as f64))
    }

    /// One stage's time for each operation, in and out of the kernel, over all its shards.
    pub fn stage_ns_per_op(&self, place: usize) -> f64 {
        let stages = self
            .per_shard
            .iter()
            .filter_map(|shard| shard.stages.get(place));
        stages
            .map(|stage| stage.user_ns_per_op + stage.kernel_ns_per_op)
            .sum()
    }
}
