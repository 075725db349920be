//! What the client knows of the cluster, and which nodes it tries first.

use std::collections::BTreeMap;
use std::hash::{BuildHasher, RandomState};
use std::sync::LazyLock;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use super::channel::Target;
use super::credentials::Credentials;
use super::fault::Fault;
use super::inbox::Route;
use super::{Error, ErrorKind, check};
use crate::protocol::{ClusterId, Right, Topology};
use crate::{ClusterSettings, Membership, NodeId, ShardId};

/// A node is far if a connection takes this much more than twice as long as to the nearest.
const FAR_MARGIN: Duration = Duration::from_millis(20);

/// A cluster, as a client sees it.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct ClusterInfo {
    /// What the cluster was made with.
    pub settings: ClusterSettings,
    /// Its nodes.
    pub membership: Membership,
    /// Where this client reaches each node whose address it knows, in order of id.
    pub client_addresses: Vec<(NodeId, String)>,
}

#[derive(Debug)]
pub(super) struct Directory {
    pub(super) credentials: Credentials,
    seeds: Vec<Seed>,
    membership: Membership,
    /// What the last node to speak allows this client.
    right: Right,
    settings: Option<ClusterSettings>,
    advertised: BTreeMap<NodeId, String>,
    connect_times: BTreeMap<NodeId, Duration>,
    preferred: Option<NodeId>,
    /// Shifts this client's shards around the nodes.
    rotation: usize,
}

/// An address that the user gave, and the node that last answered there.
#[derive(Debug)]
struct Seed {
    address: String,
    node: Option<NodeId>,
}

/// A number from the operating system, which no other process will repeat.
pub(super) fn random() -> u64 {
    RandomState::new().hash_one(0)
}

impl Directory {
    pub(super) fn new(
        addresses: Vec<String>,
        credentials: Credentials,
        preferred: Option<NodeId>,
    ) -> Self {
        // Processes start at random; the clients of one process then spread exactly.
        static ROTATION: LazyLock<AtomicUsize> =
            LazyLock::new(|| AtomicUsize::new(usize::from(random() as u16)));
        let seed = |address| Seed {
            address,
            node: None,
        };
        Self {
            seeds: addresses.into_iter().map(seed).collect(),
            credentials,
            membership: Membership::default(),
            right: Right::Admin,
            settings: None,
            advertised: BTreeMap::new(),
            connect_times: BTreeMap::new(),
            preferred,
            rotation: ROTATION.fetch_add(1, Ordering::Relaxed),
        }
    }

    pub(super) fn settings(&self) -> Option<&ClusterSettings> {
        self.settings.as_ref()
    }

    pub(super) fn cluster_id(&self) -> ClusterId {
        (self.settings()).map_or(ClusterId::ANY, |settings| ClusterId::of(&settings.name))
    }

    pub(super) fn preferred(&self) -> Option<NodeId> {
        self.preferred
    }

    pub(super) fn seeds(&self) -> impl Iterator<Item = &str> {
        self.seeds.iter().map(|seed| &*seed.address)
    }

    pub(super) fn check_node(&self, node: NodeId) -> Result<(), Error> {
        if self.membership.members().any(|member| member.id == node) {
            return Ok(());
        }
        let nodes = Vec::from_iter(self.nodes().map(|node| node.to_string())).join(", ");
        let message = format!("the cluster has no node {node}; its nodes are {nodes}");
        Err(Error::invalid(message))
    }

    pub(super) fn check_right(&self, needed: Right) -> Result<(), Error> {
        let denied = || {
            format!(
                "the token allows only {}, and this needs {needed}",
                self.right
            )
        };
        (self.right >= needed)
            .then_some(())
            .ok_or_else(|| Error::new(ErrorKind::Denied, denied()))
    }

    /// Where a route leads. Only for use once a node has spoken.
    pub(super) fn target(&self, route: Route) -> Result<Target, Error> {
        let settings = self.settings().expect("a node has spoken");
        match route {
            Route::Name(name) => Ok(Target::Shard(settings.shard_of(&name))),
            Route::Shard(shard) | Route::Node(_, shard) if shard.0 >= settings.shards => {
                let last = settings.shards - 1;
                let message = format!("the cluster has no shard {shard}; its last is {last}");
                Err(Error::invalid(message))
            }
            Route::Shard(shard) => Ok(Target::Shard(shard)),
            Route::Node(node, shard) => self.check_node(node).map(|()| Target::Node(node, shard)),
        }
    }

    /// Takes in what the node at `address` says. The first to speak decides which cluster this is.
    pub(super) fn learn(&mut self, address: &str, topology: Topology) -> Result<(), Fault> {
        let Topology {
            node,
            settings,
            membership,
            right,
            client_addresses,
        } = topology;
        ClusterSettings::new(&settings.name, settings.members.clone(), settings.shards)
            .map_err(|error| Fault::NotRota(format!("its settings are impossible: {error}")))?;
        if !membership.is_possible() {
            return Err(Fault::NotRota("its members are impossible".into()));
        }
        if let Some(difference) = self.settings().and_then(|ours| ours.difference(&settings)) {
            return Err(Fault::OtherCluster(difference));
        }
        (self.settings, self.right) = (Some(settings), right);
        self.membership.merge(membership);
        self.advertised
            .retain(|node, _| !self.membership.removed.contains(node));
        for (node, address) in client_addresses {
            if self.check_node(node).is_ok() && check::is_address(&address) {
                self.advertised.insert(node, address);
            }
        }
        if let Some(seed) = self.seeds.iter_mut().find(|seed| seed.address == address) {
            seed.node = Some(node);
        }
        Ok(())
    }

    pub(super) fn note_connect_time(&mut self, node: NodeId, time: Duration) {
        let best = self.connect_times.entry(node).or_insert(time);
        *best = time.min(*best);
    }

    /// A node's addresses: those that the user gave, or else the one that it advertises.
    pub(super) fn addresses_of(&self, node: NodeId) -> Vec<&str> {
        let given = self.seeds.iter().filter(|seed| seed.node == Some(node));
        let mut addresses: Vec<_> = given.map(|seed| &*seed.address).collect();
        if addresses.is_empty() {
            addresses.extend(self.advertised.get(&node).map(String::as_str));
        }
        addresses
    }

    /// Every known address, in the order in which `shard` tries them.
    pub(super) fn addresses_for(&self, shard: ShardId) -> Vec<&str> {
        let nearest = self.connect_times.values().min().copied();
        let near_max = 2 * nearest.unwrap_or_default() + FAR_MARGIN;
        let (mut nodes, far): (Vec<_>, Vec<_>) = self
            .nodes()
            .partition(|node| self.connect_times.get(node).is_none_or(|&t| t <= near_max));
        let first = (self.rotation + usize::from(shard.0)) % nodes.len().max(1);
        nodes.rotate_left(first);
        let preferred = self
            .preferred
            .filter(|node| self.membership.is_voter(*node));
        let nodes = preferred.into_iter().chain(nodes).chain(far);
        let mut addresses = Vec::new();
        for address in nodes.flat_map(|n| self.addresses_of(n)).chain(self.seeds()) {
            if !addresses.contains(&address) {
                addresses.push(address);
            }
        }
        addresses
    }

    /// Only for use once a node has spoken.
    pub(super) fn info(&self) -> ClusterInfo {
        let address = |node| Some((node, self.addresses_of(node).first()?.to_string()));
        ClusterInfo {
            settings: self.settings.clone().expect("a node has spoken"),
            membership: self.membership.clone(),
            client_addresses: self
                .membership
                .members()
                .map(|member| member.id)
                .filter_map(address)
                .collect(),
        }
    }

    fn nodes(&self) -> impl Iterator<Item = NodeId> {
        self.membership.voters.iter().map(|member| member.id)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Member;

    #[test]
    fn far_nodes_are_tried_last() {
        let members = (1..=3).map(|id| Member::new(NodeId(id), format!("peer{id}:1")));
        let settings = ClusterSettings::new("c", members.collect(), 4).unwrap();
        let topology = Topology {
            node: NodeId(1),
            membership: Membership::founding(&settings),
            right: Right::Admin,
            settings,
            client_addresses: (1..=3).map(|id| (NodeId(id), format!("n{id}:1"))).collect(),
        };
        let mut directory = Directory::new(vec!["n1:1".into()], Credentials::default(), None);
        directory.learn("n1:1", topology).unwrap();
        for (node, ms) in [(1, 80), (2, 1), (3, 3)] {
            directory.note_connect_time(NodeId(node), Duration::from_millis(ms));
        }
        let mut orders = [0, 1].map(|shard| directory.addresses_for(ShardId(shard)));
        orders.sort();
        assert_eq!(orders, [["n2:1", "n3:1", "n1:1"], ["n3:1", "n2:1", "n1:1"]]);
    }
}
