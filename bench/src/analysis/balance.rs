//! How evenly the nodes share the work.

use serde::{Deserialize, Serialize};

use super::{NodeReport, range, ratio};

/// The leader's use over the mean follower's. With no leader, the busiest node's over the idlest's.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Balance {
    pub has_leader: bool,
    pub cpu_ratio: f64,
    pub sent_bytes_ratio: Option<f64>,
}

impl Balance {
    pub fn of(nodes: &[NodeReport]) -> Option<Self> {
        let alive: Vec<_> = nodes.iter().filter(|node| !node.killed).collect();
        let (leaders, followers): (Vec<&NodeReport>, Vec<_>) =
            alive.iter().partition(|node| node.leader);
        let has_leader = !leaders.is_empty() && !followers.is_empty();
        let compare = |of: fn(&NodeReport) -> Option<f64>| {
            let each = |nodes: &[&NodeReport]| {
                nodes
                    .iter()
                    .map(|node| of(node))
                    .collect::<Option<Vec<_>>>()
            };
            let mean = |values: Vec<f64>| values.iter().sum::<f64>() / values.len() as f64;
            let (low, high) = range(&each(&alive)?);
            Some(match has_leader {
                true => ratio(mean(each(&leaders)?), mean(each(&followers)?)),
                false => ratio(high, low),
            })
        };
        Some(Self {
            has_leader,
            cpu_ratio: compare(|node| Some(node.cores())).filter(|_| alive.len() > 1)?,
            sent_bytes_ratio: compare(NodeReport::sent_bytes_per_sec),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::report::tests::report;

    #[test]
    fn the_leader_is_set_against_the_mean_follower() {
        let mut nodes = report("").per_node;
        (
            nodes[0].cpu_seconds,
            nodes[1].cpu_seconds,
            nodes[2].cpu_seconds,
        ) = (6.0, 1.0, 3.0);
        assert_eq!(Balance::of(&nodes).unwrap().cpu_ratio, 6.0);
        nodes[0].leader = true;
        assert_eq!(Balance::of(&nodes).unwrap().cpu_ratio, 3.0);
        assert!(Balance::of(&nodes[..1]).is_none());
    }
}
