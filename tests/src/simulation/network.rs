//! Which links between nodes are broken.

use std::collections::BTreeMap;
use std::time::Duration;

use rota_wire::NodeId;

/// A set of links. Every shape but the first two is a partial or a one-way partition.
#[derive(Clone, Copy, Debug)]
pub(super) enum Shape {
    /// Between the nodes whose bits are set, counted by id, and the rest.
    Split(u16),
    /// To and from one node.
    Isolated(NodeId),
    /// Between two nodes, which both still reach all others.
    Link(NodeId, NodeId),
    /// From the first node to the second.
    OneWay(NodeId, NodeId),
    /// All but those of one node, which alone reaches a majority.
    Star(NodeId),
    /// All of the first node's, except that with the second.
    Leaf(NodeId, NodeId),
    /// To a node, which can still send.
    Deaf(NodeId),
    /// From a node, which can still receive.
    Mute(NodeId),
}

impl Shape {
    fn has(self, from: NodeId, to: NodeId) -> bool {
        let touches = |node| from == node || to == node;
        match self {
            Self::Split(side) => (side >> from.0) & 1 != (side >> to.0) & 1,
            Self::Isolated(node) => touches(node),
            Self::Link(one, other) => touches(one) && touches(other) && one != other,
            Self::OneWay(one, other) => (from, to) == (one, other),
            Self::Star(hub) => !touches(hub),
            Self::Leaf(node, stem) => touches(node) && !touches(stem),
            Self::Deaf(node) => to == node,
            Self::Mute(node) => from == node,
        }
    }
}

/// The links that lose everything, one way. One with a period flaps: it works in every other period.
#[derive(Debug, Default)]
pub(super) struct Cuts(BTreeMap<(NodeId, NodeId), Option<Duration>>);

impl Cuts {
    pub fn add(&mut self, nodes: &[NodeId], shape: Shape, period: Option<Duration>) {
        for &from in nodes {
            let ends = nodes
                .iter()
                .filter(|&&to| from != to && shape.has(from, to));
            self.0.extend(ends.map(|&to| ((from, to), period)));
        }
    }

    pub fn clear(&mut self) {
        self.0.clear();
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn loses(&self, now: Duration, from: NodeId, to: NodeId) -> bool {
        let is_down = |period: Duration| (now.as_micros() / period.as_micros()).is_multiple_of(2);
        self.0
            .get(&(from, to))
            .is_some_and(|period| period.is_none_or(is_down))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const NODES: [NodeId; 4] = [NodeId(1), NodeId(2), NodeId(3), NodeId(4)];

    fn lost(cuts: &Cuts, now: Duration) -> String {
        let links = NODES.iter().flat_map(|&from| NODES.map(|to| (from, to)));
        let lost = links.filter(|&(from, to)| cuts.loses(now, from, to));
        let names: Vec<_> = lost.map(|(from, to)| format!("{from}{to}")).collect();
        names.join(" ")
    }

    #[test]
    fn each_shape_cuts_its_links_and_no_others() {
        let [one, two, ..] = NODES;
        for (shape, links) in [
            (Shape::Split(0b110), "13 14 23 24 31 32 41 42"),
            (Shape::Isolated(one), "12 13 14 21 31 41"),
            (Shape::Link(one, two), "12 21"),
            (Shape::OneWay(one, two), "12"),
            (Shape::Star(one), "23 24 32 34 42 43"),
            (Shape::Leaf(one, two), "13 14 31 41"),
            (Shape::Deaf(one), "21 31 41"),
            (Shape::Mute(one), "12 13 14"),
        ] {
            let mut cuts = Cuts::default();
            cuts.add(&NODES, shape, None);
            assert_eq!(lost(&cuts, Duration::ZERO), links, "{shape:?}");
        }
    }

    #[test]
    fn a_flapping_link_works_in_every_other_period() {
        let (mut cuts, period) = (Cuts::default(), Duration::from_millis(30));
        cuts.add(&NODES, Shape::OneWay(NODES[0], NODES[1]), Some(period));
        assert_eq!([0, 1, 2].map(|n| lost(&cuts, period * n)), ["12", "", "12"]);
    }
}
