//! Waiting until a cluster is in its steady state.

use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use rota_wire::{Client, NodeId, Pending, ShardId, ShardStatus};

use super::{LocalCluster, LocalOptions, POLL_INTERVAL};

/// Long enough to replay large logs on a busy machine. A node that fails ends the wait at once.
const READY_TIMEOUT: Duration = Duration::from_secs(120);

/// The deadline of each request on the way.
const REQUEST_TIMEOUT: Duration = Duration::from_secs(5);

impl LocalOptions {
    pub(super) fn ensure_not_interrupted(&self) -> Result<()> {
        ensure!(!self.interrupt.load(Ordering::Relaxed), "interrupted");
        Ok(())
    }
}

impl LocalCluster {
    /// Waits until the running nodes hear each other, each leads its own lanes, and every shard
    /// takes writes. A majority must be running.
    #[doc(hidden)]
    pub fn wait_ready(&mut self) -> Result<()> {
        let deadline = Instant::now() + READY_TIMEOUT;
        let client = Client::builder(&self.addresses())
            .timeout(REQUEST_TIMEOUT)
            .connect()?;
        while let Some(obstacle) = self.obstacle(&client)? {
            ensure!(
                Instant::now() < deadline,
                "the cluster is not ready after {READY_TIMEOUT:?}: {obstacle}"
            );
            self.pause()?;
        }
        Ok(())
    }

    /// The first reason why the cluster is not ready, if there is one.
    fn obstacle(&mut self, client: &Client) -> Result<Option<String>> {
        let running = self.running();
        let shards = (0..self.settings.shards).map(ShardId);
        for &node in &running {
            // The client backs off from a port that refuses it, which would delay the start.
            if std::net::TcpStream::connect(self.client_address(node)).is_err() {
                return Ok(Some(format!("node {node} is not listening")));
            }
        }
        for shard in shards {
            for &node in &running {
                let obstacle = match self.watch(client.status(node, shard))? {
                    Ok(status) => unsettled(&status, &running),
                    Err(error) => Some(error.to_string()),
                };
                if let Some(obstacle) = obstacle {
                    return Ok(Some(format!("node {node}, shard {shard}: {obstacle}")));
                }
            }
            if let Err(error) = self.watch(client.probe(shard))? {
                return Ok(Some(format!("shard {shard}: {error}")));
            }
        }
        Ok(None)
    }

    /// Waits for a reply, unless a node dies or the caller is interrupted first.
    fn watch<T>(&mut self, reply: Pending<T>) -> Result<Result<T, rota_wire::Error>> {
        while !reply.is_ready() {
            self.pause()?;
        }
        Ok(reply.wait())
    }

    fn pause(&mut self) -> Result<()> {
        std::thread::sleep(POLL_INTERVAL);
        self.options.ensure_not_interrupted()?;
        self.check().context("the cluster did not start")
    }
}

fn unsettled(status: &ShardStatus, running: &[NodeId]) -> Option<String> {
    let heard = |node: &&NodeId| **node == status.node || status.peers_heard.contains(node);
    if let Some(peer) = running.iter().find(|node| !heard(node)) {
        return Some(format!("it has not heard from node {peer}"));
    }
    status.lanes.iter().find_map(|lane| match lane.owner {
        Some(owner) if running.contains(&owner) => {
            (lane.leader != Some(owner)).then(|| format!("node {owner} does not lead its own lane"))
        }
        _ => (!lane.leader.is_some_and(|leader| running.contains(&leader)))
            .then(|| "a lane has no leader".to_owned()),
    })
}
