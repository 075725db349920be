//! What follows from the nodes' reports of one shard, taken together.

use std::collections::BTreeSet;
use std::fmt;

use rota_wire::{Comparison, NodeId, ShardStatus};

pub(super) struct Replicas<'a> {
    pub members: Vec<NodeId>,
    /// Those of the members that answered.
    pub reports: Vec<&'a ShardStatus>,
}

/// How a shard's replicas compare.
#[derive(Debug)]
pub(super) enum Agreement {
    /// The cluster has one node.
    Alone,
    /// Every node was found equal to every other, directly or through a third.
    Equal,
    /// No difference was seen, but these nodes were not compared with the rest.
    Unknown(Vec<NodeId>),
    /// These pairs differ.
    Different(BTreeSet<(NodeId, NodeId)>),
}

impl Replicas<'_> {
    /// Why appends and puts cannot be counted on although a probe has passed.
    pub fn refusal(&self) -> Option<String> {
        if self.reports.is_empty() {
            return Some("no node reported whether its disk has space".into());
        }
        let members = || self.members.iter().copied();
        let full: Vec<_> = members().filter(|&node| self.is_full(node)).collect();
        // Each node goes by the peers that it hears. One that is cut off is of no help to the rest.
        let has_majority = |report: &&ShardStatus| {
            let reached =
                members().filter(|node| *node == report.node || report.peers_heard.contains(node));
            reached.filter(|node| !full.contains(node)).count() > self.members.len() / 2
        };
        (!full.is_empty() && !self.reports.iter().any(has_majority)).then(|| {
            format!(
                "appends and puts are refused: the disk is full on {}, and no majority is both \
                 reachable and has space; trim streams, or free space",
                list(&full)
            )
        })
    }

    pub fn agreement(&self) -> Agreement {
        let (mut equal, mut different) = (Vec::new(), BTreeSet::new());
        for report in &self.reports {
            for &(peer, comparison) in &report.comparisons {
                let pair = (report.node.min(peer), report.node.max(peer));
                match comparison {
                    Comparison::Same => equal.push(pair),
                    Comparison::Different(_) => drop(different.insert(pair)),
                    _ => {}
                }
            }
        }
        if !different.is_empty() {
            return Agreement::Different(different);
        }
        if self.members.len() == 1 {
            return Agreement::Alone;
        }
        let groups = self.members.iter().map(|&node| equals_of(node, &equal));
        let largest = groups
            .filter(|group| group.len() > 1)
            .max_by_key(BTreeSet::len);
        let largest = largest.unwrap_or_default();
        let mut rest = self.members.clone();
        rest.retain(|node| !largest.contains(node));
        if rest.is_empty() {
            Agreement::Equal
        } else {
            Agreement::Unknown(rest)
        }
    }

    /// The memory in use on the node that has applied the most.
    pub fn memory_bytes(&self) -> Option<u64> {
        let latest = self
            .reports
            .iter()
            .max_by_key(|report| report.applied_slots);
        latest.map(|report| report.memory_bytes)
    }

    /// By its own word, or else by its peers': this command may not reach every node that they do.
    fn is_full(&self, node: NodeId) -> bool {
        let own = self.reports.iter().find(|report| report.node == node);
        let is_reported = || {
            self.reports
                .iter()
                .any(|report| report.peers_full.contains(&node))
        };
        own.map_or_else(is_reported, |report| report.disk_full.is_some())
    }
}

/// The nodes that a chain of `pairs` leads to from `node`.
fn equals_of(node: NodeId, pairs: &[(NodeId, NodeId)]) -> BTreeSet<NodeId> {
    let mut group = BTreeSet::from([node]);
    while let Some(&(a, b)) = (pairs.iter()).find(|(a, b)| group.contains(a) != group.contains(b)) {
        group.extend([a, b]);
    }
    group
}

/// `node 1`, `nodes 1, 2`.
fn list(nodes: &[NodeId]) -> String {
    let plural = if nodes.len() == 1 { "" } else { "s" };
    let ids: Vec<_> = nodes.iter().map(NodeId::to_string).collect();
    format!("node{plural} {}", ids.join(", "))
}

impl fmt::Display for Agreement {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Alone => write!(f, "only one"),
            Self::Equal => write!(f, "equal"),
            Self::Unknown(nodes) => write!(f, "could not compare {}", list(nodes)),
            Self::Different(pairs) => {
                let pairs = pairs
                    .iter()
                    .map(|(a, b)| format!("node {a} DIFFERS from node {b}"));
                write!(f, "{}", Vec::from_iter(pairs).join(", "))
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use Comparison::{Different, Same, Unknown};

    use super::*;

    fn report(node: u16, heard: &[u16]) -> ShardStatus {
        let mut report = ShardStatus::default();
        report.node = NodeId(node);
        report.peers_heard = heard.iter().copied().map(NodeId).collect();
        report
    }

    fn full(mut report: ShardStatus) -> ShardStatus {
        report.disk_full = Some("no space".into());
        report
    }

    fn replicas(nodes: u16, reports: &[ShardStatus]) -> Replicas<'_> {
        Replicas {
            members: (1..=nodes).map(NodeId).collect(),
            reports: reports.iter().collect(),
        }
    }

    #[test]
    fn writes_need_a_majority_that_is_reachable_and_has_space() {
        let [one, two, three] = [report(1, &[2, 3]), report(2, &[1, 3]), report(3, &[1, 2])];
        let mut witness = one.clone();
        witness.peers_full = witness.peers_heard.clone();
        let pair = || vec![full(report(1, &[2])), report(2, &[1])];
        for (nodes, reports, reason) in [
            (1, vec![report(1, &[])], None),
            (1, vec![full(report(1, &[]))], Some("full on node 1,")),
            (3, vec![], Some("no node reported")),
            (3, vec![one.clone()], None),
            (3, vec![witness], Some("full on nodes 2, 3,")),
            (3, vec![full(one.clone()), two.clone(), three.clone()], None),
            (
                3,
                vec![full(one), full(two), three],
                Some("full on nodes 1, 2,"),
            ),
            (3, pair(), Some("full on node 1,")),
            (
                3,
                [pair(), vec![report(3, &[])]].concat(),
                Some("full on node 1,"),
            ),
        ] {
            match (replicas(nodes, &reports).refusal(), reason) {
                (Some(refusal), Some(reason)) => assert!(refusal.contains(reason), "{refusal}"),
                (refusal, reason) => assert_eq!(refusal.as_deref(), reason),
            }
        }
    }

    #[test]
    fn replicas_are_equal_only_if_all_were_compared() {
        for (nodes, comparisons, expected) in [
            (1, &[][..], "only one"),
            (3, &[], "could not compare nodes 1, 2, 3"),
            (
                3,
                &[(1, 2, Same), (1, 3, Unknown)],
                "could not compare node 3",
            ),
            (3, &[(3, 2, Same), (1, 3, Unknown), (1, 2, Same)], "equal"),
            (
                5,
                &[(1, 2, Same), (3, 4, Same), (4, 5, Same)],
                "could not compare nodes 1, 2",
            ),
            (
                3,
                &[(1, 2, Same), (1, 3, Same), (3, 2, Different(9))],
                "node 2 DIFFERS from node 3",
            ),
        ] {
            let mut reports = Vec::from_iter((1..=nodes).map(|node| report(node, &[])));
            for &(node, peer, comparison) in comparisons {
                reports[node - 1]
                    .comparisons
                    .push((NodeId(peer), comparison));
            }
            assert_eq!(replicas(nodes, &reports).agreement().to_string(), expected);
        }
    }
}
