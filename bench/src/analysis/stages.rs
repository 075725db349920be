//! Each shard's processor time by stage, and its other counts.
//!
//! A node knows each thread's time exactly, and its stages' only from a sample. So the sample gives
//! the proportions, and the stages always add up to the process's time.

use std::collections::BTreeSet;
use std::time::Duration;

use rota_wire::{ShardStatus, Stage};
use serde::{Deserialize, Serialize};

use super::ratio;

/// The stages in the order of the reports, and their names there.
pub const STAGES: [(Stage, &str); 6] = [
    (Stage::ClientNetwork, "client network"),
    (Stage::PeerNetwork, "peer network"),
    (Stage::Consensus, "consensus"),
    (Stage::Log, "log"),
    (Stage::Apply, "apply"),
    (Stage::Executor, "executor"),
];
const LOG: usize = 3;
const EXECUTOR: usize = 5;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct ShardReport {
    pub id: u16,
    pub stages: Vec<StageReport>,
    /// How many rounds of its thread's work they were sampled in.
    pub stage_samples: u64,
    pub sent_bytes: u64,
    pub turns: u64,
    pub client_batches: u64,
    /// The slots with writes that it applied.
    pub slots: u64,
    /// Their mean size, if all shards had an equal share.
    pub writes_per_slot: f64,
    pub disk_requests: u64,
    /// The mean time of one.
    pub disk_wait_us: f64,
    pub disk_busy_seconds: f64,
    /// In all its lanes. Each is a leader or an owner replaced, or an attempt at that.
    pub elections: u64,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct StageReport {
    pub stage: String,
    pub user_seconds: f64,
    pub kernel_seconds: f64,
    pub user_ns_per_op: f64,
    pub kernel_ns_per_op: f64,
}

impl ShardReport {
    /// The counts, and the stages as they were sampled.
    fn new(before: &ShardStatus, after: &ShardStatus) -> Self {
        let count = |of: fn(&ShardStatus) -> u64| of(after).saturating_sub(of(before));
        let stage = |(stage, name): (Stage, &str)| {
            let times = |status: &ShardStatus| {
                let found = status.usage.stages.iter().find(|times| times.0 == stage);
                found.map(|times| (times.1, times.2)).unwrap_or_default()
            };
            StageReport {
                stage: name.to_owned(),
                user_seconds: seconds(before, after, |status| times(status).0),
                kernel_seconds: seconds(before, after, |status| times(status).1),
                ..StageReport::default()
            }
        };
        let disk_requests = count(|status| status.usage.disk_requests);
        let disk_wait = seconds(before, after, |status| status.usage.disk_wait);
        Self {
            id: after.shard.0,
            stages: STAGES.map(stage).into(),
            stage_samples: count(|status| status.usage.executor.samples),
            sent_bytes: count(|status| status.sent_bytes),
            turns: count(|status| status.usage.turns),
            client_batches: count(|status| status.usage.client_batches),
            slots: count(|status| status.applied_slots),
            writes_per_slot: 0.0,
            disk_requests,
            disk_wait_us: ratio(disk_wait * 1e6, disk_requests as f64),
            disk_busy_seconds: seconds(before, after, |status| status.usage.disk_busy),
            elections: count(|status| status.lanes.iter().map(|lane| lane.elections).sum()),
        }
    }

    pub(super) fn divide(&mut self, operations: f64, writes: f64) {
        self.writes_per_slot = ratio(writes, self.slots as f64);
        for stage in &mut self.stages {
            stage.user_ns_per_op = ratio(stage.user_seconds * 1e9, operations);
            stage.kernel_ns_per_op = ratio(stage.kernel_seconds * 1e9, operations);
        }
    }
}

fn seconds(
    before: &ShardStatus,
    after: &ShardStatus,
    of: impl Fn(&ShardStatus) -> Duration,
) -> f64 {
    of(after).saturating_sub(of(before)).as_secs_f64()
}

/// The shards of a node whose process used `cpu_seconds`, and what the accounting cost it.
pub fn between(
    before: &[ShardStatus],
    after: &[ShardStatus],
    cpu_seconds: f64,
) -> (Vec<ShardReport>, f64) {
    let pairs = || before.iter().zip(after);
    let mut shards: Vec<_> = pairs()
        .map(|(before, after)| ShardReport::new(before, after))
        .collect();
    let (mut threads, mut left_seconds, mut accounting_seconds) =
        (BTreeSet::new(), cpu_seconds, 0.0);
    for (first, last) in pairs().filter(|(_, last)| threads.insert(last.usage.executor.thread)) {
        let is_here =
            |status: &ShardStatus| status.usage.executor.thread == last.usage.executor.thread;
        let here = shards
            .iter_mut()
            .zip(after)
            .filter(|(_, status)| is_here(status));
        let mut here: Vec<_> = here.map(|(shard, _)| shard).collect();
        let total = seconds(first, last, |status| status.usage.executor.cpu);
        fit(
            &mut here,
            total,
            seconds(first, last, |status| status.usage.executor.kernel_cpu),
        );
        left_seconds -= total;
        accounting_seconds += seconds(first, last, |status| status.usage.executor.accounting_cpu);
    }
    // The only other threads that do much are the kernel's, which work for the logs' rings.
    let requests: u64 = shards.iter().map(|shard| shard.disk_requests + 1).sum();
    for shard in &mut shards {
        let share = (shard.disk_requests + 1) as f64 / requests as f64;
        shard.stages[LOG].kernel_seconds += left_seconds.max(0.0) * share;
    }
    (shards, accounting_seconds)
}

/// Scales the stages of one thread's shards to its `total` time, of which `kernel` was the kernel's.
fn fit(shards: &mut [&mut ShardReport], total: f64, kernel: f64) {
    let sum = |shards: &[&mut ShardReport], of: fn(&StageReport) -> f64| -> f64 {
        shards.iter().flat_map(|shard| &shard.stages).map(of).sum()
    };
    let mut sampled = sum(shards, |stage| stage.user_seconds + stage.kernel_seconds);
    if sampled == 0.0 {
        (shards[0].stages[EXECUTOR].user_seconds, sampled) = (1.0, 1.0);
    }
    for stage in shards.iter_mut().flat_map(|shard| &mut shard.stages) {
        stage.user_seconds *= total / sampled;
        stage.kernel_seconds *= total / sampled;
    }
    // The executor's system calls are glommio's, and bear no marks. They are the kernel's time that
    // no other stage explains.
    let unexplained = kernel - sum(shards, |stage| stage.kernel_seconds);
    let between: f64 = shards
        .iter()
        .map(|shard| shard.stages[EXECUTOR].user_seconds)
        .sum();
    let share = ratio(unexplained, between).clamp(0.0, 1.0);
    for stage in shards.iter_mut().map(|shard| &mut shard.stages[EXECUTOR]) {
        stage.kernel_seconds += stage.user_seconds * share;
        stage.user_seconds *= 1.0 - share;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn samples_are_scaled_to_their_thread_and_the_workers_time_goes_to_the_log() {
        let s = Duration::from_secs;
        let shard = |stages: &[_]| {
            let mut status = ShardStatus::default();
            status.usage.stages = stages.to_vec();
            (status.usage.executor.cpu, status.usage.executor.kernel_cpu) = (s(16), s(6));
            status
        };
        let after = [
            shard(&[(Stage::Apply, s(1), s(0)), (Stage::PeerNetwork, s(1), s(2))]),
            shard(&[(Stage::Executor, s(4), s(0))]),
        ];
        let (shards, _) = between(
            &[ShardStatus::default(), ShardStatus::default()],
            &after,
            18.0,
        );
        let times = |shard: &ShardReport| {
            Vec::from_iter(
                shard
                    .stages
                    .iter()
                    .map(|it| (it.user_seconds as u8, it.kernel_seconds as u8)),
            )
        };
        assert_eq!(
            times(&shards[0]),
            [(0, 0), (2, 4), (0, 0), (0, 1), (2, 0), (0, 0)]
        );
        assert_eq!(
            times(&shards[1]),
            [(0, 0), (0, 0), (0, 0), (0, 1), (0, 0), (6, 2)]
        );
    }
}
