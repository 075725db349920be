//! What the systems other than Rota have in common.

use std::ops::Range;

use anyhow::{Context, Result};
use rota_wire::NodeId;

use super::System;
use super::processes::Processes;
use crate::analysis::Reading;
use crate::control::Control;
use crate::experiment::Series;
use crate::load::{Caller, Mismatch};
use crate::plan::Plan;
use crate::workload::Content;

/// A running cluster. Its clients go straight to its leader, which spares it a hop.
pub struct Peer {
    pub processes: Processes,
    pub leader: usize,
    pub address: String,
    pub durability: String,
    pub connect: fn(&str, Script) -> Result<Box<dyn Caller>>,
}

impl System for Peer {
    fn callers(&self, series: &Series) -> Result<Vec<Box<dyn Caller>>> {
        let (plan, seed) = (&series.plan, fastrand::u64(..));
        let caller = |client| (self.connect)(&self.address, Script::new(plan, seed, client));
        (0..plan.clients).map(caller).collect()
    }

    fn readings(&self, nodes: &[NodeId], _: &Control) -> Result<Vec<Reading>> {
        let reading = |&node: &NodeId| {
            let pid = self.pid(node).context("a node has ended")?;
            Ok(Reading::of_process(
                node,
                pid,
                usize::from(node.0) == self.leader + 1,
            ))
        };
        nodes.iter().map(reading).collect()
    }

    fn durability(&self) -> String {
        self.durability.clone()
    }

    fn pid(&self, node: NodeId) -> Option<u32> {
        self.processes.pid(node)
    }

    fn check(&mut self) -> Result<()> {
        self.processes.check()
    }

    fn kill(&mut self, node: NodeId) {
        self.processes.kill(node);
    }
}

/// One client's writes: the records that Rota's would make, each to a numbered key. Appends never
/// use a key twice, and puts go round theirs.
pub struct Script {
    pub client: usize,
    pub content: Content,
    keys: Option<u64>,
    calls: u64,
}

impl Script {
    fn new(plan: &Plan, seed: u64, client: usize) -> Self {
        Self {
            client,
            content: Content::new(seed, client, plan.size_bytes),
            keys: (!plan.appends()).then_some(plan.keys as u64),
            calls: 0,
        }
    }

    pub fn appends(&self) -> bool {
        self.keys.is_none()
    }

    /// The next call's key and record.
    #[inline]
    pub fn next_call(&mut self) -> (u64, &[u8]) {
        let index = self.calls;
        self.calls += 1;
        (self.key_of(index), self.content.record(index))
    }

    pub fn key_of(&self, index: u64) -> u64 {
        self.keys.map_or(index, |keys| index % keys)
    }

    /// The calls whose records must be there now.
    pub fn kept(&self) -> Range<u64> {
        self.calls.saturating_sub(self.keys.unwrap_or(u64::MAX))..self.calls
    }

    /// Checks what is found in the place of call `index`.
    pub fn check(&mut self, index: u64, found: Option<&[u8]>) -> Result<(), Mismatch> {
        let checked = found.map_or(Err("is absent".into()), |found| {
            self.content.check(index, found)
        });
        checked
            .map_err(|wrong| Mismatch(format!("client {}'s record {index} {wrong}", self.client)))
    }
}
