//! What the nodes say of themselves.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use rota_wire::{Client, ClusterInfo, Membership, NodeId, ShardId, ShardStatus};

/// A live node reports at once, with or without a quorum, so a dead one need not cost more.
const REPORT_TIMEOUT: Duration = Duration::from_secs(1);

const PAUSE: Duration = Duration::from_millis(50);

pub(in crate::cli) struct Reports {
    pub cluster: ClusterInfo,
    /// One for each shard of each member that answered, in order of shard.
    pub all: Vec<ShardStatus>,
}

impl Reports {
    /// Waits out the `timeout` only for a shard of which no node has reported.
    pub fn gather(client: &Client, timeout: Duration) -> Result<Self> {
        let cluster = client
            .cluster()
            .wait()
            .context("cannot reach the cluster")?;
        let (mut reports, hasty) = (
            Self {
                cluster,
                all: Vec::new(),
            },
            client.with_timeout(timeout.min(REPORT_TIMEOUT)),
        );
        for client in [&hasty, client] {
            let unreported = reports
                .shards()
                .filter(|&shard| reports.of_shard(shard).next().is_none());
            let members = reports.cluster.membership.members();
            let calls = Vec::from_iter(unreported.flat_map(|shard| {
                members
                    .clone()
                    .map(move |member| client.status(member.id, shard))
            }));
            reports
                .all
                .extend(calls.into_iter().filter_map(|call| call.wait().ok()));
        }
        reports.all.sort_by_key(|report| report.shard);
        // The client may have learned of more addresses and members meanwhile.
        reports.cluster = hasty.cluster().wait().unwrap_or(reports.cluster);
        Ok(reports)
    }

    /// Gathers them until `check` passes, and fails with its reason after `timeout`.
    pub fn wait_for(
        client: &Client,
        timeout: Duration,
        check: impl Fn(&Self) -> Result<(), String>,
    ) -> Result<Self> {
        let start = Instant::now();
        loop {
            let reports = Self::gather(client, timeout)?;
            match check(&reports) {
                Ok(()) => return Ok(reports),
                Err(reason) if start.elapsed() >= timeout => bail!("after {timeout:?}, {reason}"),
                Err(_) => std::thread::sleep(PAUSE),
            }
        }
    }

    pub fn shards(&self) -> impl Iterator<Item = ShardId> + use<> {
        (0..self.cluster.settings.shards).map(ShardId)
    }

    pub fn of_shard(&self, shard: ShardId) -> impl Iterator<Item = &ShardStatus> {
        self.all.iter().filter(move |report| report.shard == shard)
    }

    pub fn of_node(&self, node: NodeId) -> impl Iterator<Item = &ShardStatus> {
        self.all.iter().filter(move |report| report.node == node)
    }

    /// A shard's members, by the node that has got furthest.
    pub fn membership(&self, shard: ShardId) -> Option<&Membership> {
        self.of_shard(shard)
            .map(|report| &report.membership)
            .max_by_key(|membership| membership.changes)
    }

    pub fn client_address(&self, node: NodeId) -> Option<&str> {
        let mut addresses = self.cluster.client_addresses.iter();
        addresses.find_map(|(id, address)| (*id == node).then_some(address.as_str()))
    }

    /// Why no node should be stopped now, if that is so.
    pub fn readiness(&self) -> Result<(), String> {
        for member in self.cluster.membership.members() {
            for shard in self.shards() {
                let report = self.of_shard(shard).find(|report| report.node == member.id);
                if let Some(reason) = report.map_or(Some("it does not answer"), |report| {
                    report.unready.as_deref()
                }) {
                    return Err(format!(
                        "node {} is not ready on shard {shard}: {}",
                        member.id,
                        reason.escape_debug()
                    ));
                }
            }
        }
        Ok(())
    }
}
