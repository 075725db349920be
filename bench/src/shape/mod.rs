//! The limits that make one machine behave like several.
//!
//! A node emulates its own link. Its share of the processor is the kernel's business.

mod cgroup;
mod wan;

use std::ffi::OsString;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use rota_wire::NodeId;
use rota_wire::limits::NODES_MAX;
use serde::{Deserialize, Serialize};

pub use self::cgroup::Cgroup;
pub use self::wan::Wan;
use crate::args::Setup;
use crate::args::values::PerNode;

/// A node gives up a connection that is silent for four seconds, as a new one is for its delay.
const DELAY_MAX: Duration = Duration::from_secs(2);

/// A node, and what is imposed on it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct NodeShape {
    pub id: u16,
    pub region: Option<String>,
    pub cpu_limit_cores: Option<f64>,
    pub bandwidth_bytes_per_sec: Option<u64>,
    /// How long its bytes take to reach each node, in order. It is empty if nothing is delayed.
    pub delays_ms: Vec<f64>,
}

/// Every node, in order of id.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Shape(pub Vec<NodeShape>);

impl Shape {
    /// Nodes on which nothing is imposed.
    pub fn plain(ids: impl Iterator<Item = u16>) -> Self {
        let node = |id| NodeShape {
            id,
            ..NodeShape::default()
        };
        Self(ids.map(node).collect())
    }

    /// A cluster of the benchmark's own.
    pub fn new(setup: &Setup) -> Result<Self> {
        let mut shape = match &setup.wan {
            Some(source) => Self::spread(&Wan::load(source)?, setup)?,
            None => Self::plain(1..=setup.nodes.unwrap_or(3)),
        };
        let count = shape.0.len();
        shape.assign("--cpu-limit", &setup.cpu_limit, |node, cores| {
            node.cpu_limit_cores = Some(cores);
        })?;
        shape.assign("--bandwidth", &setup.bandwidth, |node, rate| {
            node.bandwidth_bytes_per_sec = Some(rate);
        })?;
        shape.assign("--delay", &setup.delay, |node, delay| {
            node.delays_ms.resize(count, 0.0);
            (node.delays_ms.iter_mut()).for_each(|ms| *ms += delay.as_secs_f64() * 1e3);
        })?;
        ensure!(
            shape.longest_delay() <= DELAY_MAX,
            "a delay of {:?} is over the limit of {DELAY_MAX:?} each way; a bare --delay is in \
             seconds, and --wan is in milliseconds",
            shape.longest_delay()
        );
        Ok(shape)
    }

    fn spread(wan: &Wan, setup: &Setup) -> Result<Self> {
        let count = wan.regions.len();
        let mut order: Vec<_> = (0..count).collect();
        if let Some(leader) = &setup.leader {
            let place = wan.place_of(leader).with_context(|| {
                let regions = wan.regions.join(", ");
                format!("--leader {leader:?} is no region; they are {regions}")
            })?;
            order[..=place].rotate_right(1);
        }
        let nodes = setup.nodes.map_or(count, usize::from);
        ensure!(
            nodes <= count && nodes % 2 == 1 && nodes <= NODES_MAX,
            "--wan has {count} regions, and a cluster has a node in each of the first 1, 3, 5 or \
             7; choose with --nodes"
        );
        order.truncate(nodes);
        let node = |(id, &from): (u16, &usize)| NodeShape {
            id,
            region: Some(wan.regions[from].clone()),
            delays_ms: (order.iter().map(|&to| wan.round_trip_ms[from][to] / 2.0)).collect(),
            ..NodeShape::default()
        };
        Ok(Self((1..).zip(&order).map(node).collect()))
    }

    fn assign<T: Copy>(
        &mut self,
        flag: &str,
        values: &Option<PerNode<T>>,
        set: impl Fn(&mut NodeShape, T),
    ) -> Result<()> {
        let Some(PerNode { all, named }) = values else {
            return Ok(());
        };
        let find = |(name, value): &(String, T)| Ok((self.find(flag, name)?, *value));
        let named: Vec<_> = named.iter().map(find).collect::<Result<_>>()?;
        for node in &mut self.0 {
            let own = named.iter().rfind(|(id, _)| id.0 == node.id);
            if let Some(value) = own.map(|(_, value)| *value).or(*all) {
                set(node, value);
            }
        }
        Ok(())
    }

    /// The node that `flag` names by its number or its region.
    pub fn find(&self, flag: &str, name: &str) -> Result<NodeId> {
        let is_named = |node: &&NodeShape| {
            let mut regions = node.region.iter();
            name.trim().parse() == Ok(node.id) || regions.any(|it| wan::is_same(it, name))
        };
        let node = self.0.iter().find(is_named).with_context(|| {
            let nodes: Vec<_> = self.0.iter().map(NodeShape::name).collect();
            format!(
                "{flag} {name:?} names no node; they are {}",
                nodes.join(", ")
            )
        })?;
        Ok(NodeId(node.id))
    }

    pub fn ids(&self) -> impl Iterator<Item = NodeId> {
        self.0.iter().map(|node| NodeId(node.id))
    }

    pub fn longest_delay(&self) -> Duration {
        let delays_ms = self.0.iter().flat_map(|node| &node.delays_ms);
        Duration::from_secs_f64(delays_ms.fold(0.0, |most, ms| ms.max(most)) / 1e3)
    }

    /// Whether any node emulates its link.
    pub fn has_links(&self) -> bool {
        self.0.iter().any(|node| !node.serve_args().is_empty())
    }

    pub fn is_plain(&self) -> bool {
        !self.has_links() && self.0.iter().all(|node| node.cpu_limit_cores.is_none())
    }
}

impl NodeShape {
    pub fn name(&self) -> String {
        match &self.region {
            Some(region) => format!("{} ({region})", self.id),
            None => self.id.to_string(),
        }
    }

    /// What makes `rota serve` emulate this node's link.
    pub fn serve_args(&self) -> Vec<OsString> {
        let rate = (self.bandwidth_bytes_per_sec).map(|rate| format!("--emulate-bandwidth={rate}"));
        let delay = |(peer, ms): (u16, &f64)| format!("--emulate-delays={peer}={:.0}us", ms * 1e3);
        let delays = (1..).zip(&self.delays_ms).map(delay);
        delays.chain(rate).map(OsString::from).collect()
    }
}

#[cfg(test)]
mod tests {
    use crate::plan::tests::plan;

    #[test]
    fn the_leaders_region_comes_first_and_a_late_node_is_late_to_all() {
        let flags = "--wan paper --nodes 3 --leader seoul --delay Ohio=200ms --cpu-limit 1,3=0.1";
        let nodes = plan(2, flags).shape.0;
        let names: Vec<_> = nodes.iter().map(|node| node.name()).collect();
        assert_eq!(names, ["1 (Seoul)", "2 (Oregon)", "3 (Ohio)"]);
        assert_eq!(nodes[0].delays_ms, [0.0, 61.5, 82.5]);
        assert_eq!(nodes[2].delays_ms[..2], [282.5, 225.5]);
        let limits: Vec<_> = nodes.iter().map(|node| node.cpu_limit_cores).collect();
        assert_eq!(limits, [1.0, 1.0, 0.1].map(Some));
    }
}
