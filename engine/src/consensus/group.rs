//! The nodes that replicate a shard.

use rota_wire::NodeId;

/// The members, and which of them this node is.
#[derive(Clone, Debug)]
pub struct Group {
    /// This node.
    pub me: NodeId,
    /// The voters in order of id. This node is among them, unless it is joining or has been removed.
    pub members: Vec<NodeId>,
}

impl Group {
    /// The fewest members that decide.
    pub fn majority(&self) -> usize {
        self.members.len() / 2 + 1
    }

    /// The other members.
    pub fn peers(&self) -> impl Iterator<Item = NodeId> {
        self.members.iter().copied().filter(|&node| node != self.me)
    }

    /// A member's place in the order.
    pub fn place_of(&self, node: NodeId) -> Option<usize> {
        self.members.iter().position(|&member| member == node)
    }

    /// How many members come between `node` and this one, going round. Nodes that notice the same
    /// failure wait in this order, so that they seldom campaign at once.
    pub fn places_after(&self, node: NodeId) -> u32 {
        let count = self.members.len();
        let place = |node| self.place_of(node).unwrap_or(0);
        ((place(self.me) + count - place(node) - 1) % count) as u32
    }
}
