//! Which cores the nodes and the generators run on.

use std::fmt;

use anyhow::{Result, ensure};
use core_affinity::CoreId;
use serde::{Deserialize, Serialize};

/// The cores of each party. An empty list leaves that party to the kernel's scheduler.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Placement {
    /// One list for each node, in order of id.
    pub node_cores: Vec<Vec<usize>>,
    pub generator_cores: Vec<usize>,
}

impl Placement {
    /// Shares out `cores`. With none, nothing is pinned.
    ///
    /// If there are enough, each node gets cores of its own and the generators get the rest.
    /// Otherwise the nodes take the cores in rotation, and the generators stay free to move to
    /// whichever is idle.
    pub fn new(cores: &[usize], nodes: u16, shards: u16) -> Self {
        let (nodes, shards) = (usize::from(nodes), usize::from(shards));
        let share = own_cores(cores.len(), nodes);
        let each = if share > 0 { share } else { cores.len() }.min(shards);
        let mut rotation = cores.iter().copied().cycle();
        let mut take = || rotation.by_ref().take(each).collect();
        let rest = if share > 0 {
            &cores[nodes * each..]
        } else {
            &[]
        };
        Self {
            node_cores: (0..nodes).map(|_| take()).collect(),
            generator_cores: rest.to_vec(),
        }
    }

    pub fn pins_nodes(&self) -> bool {
        self.node_cores.iter().any(|cores| !cores.is_empty())
    }

    /// The core of a generator thread.
    pub fn generator_core(&self, generator: usize) -> Option<usize> {
        self.generator_cores.get(generator).copied()
    }

    /// The core of a client's I/O thread: one that none of the `threads` generators has, or else
    /// its own generator's, whose cache holds its calls.
    pub fn client_core(&self, client: usize, generator: usize, threads: usize) -> Option<usize> {
        match self.generator_cores.get(threads..) {
            None | Some([]) => self.generator_core(generator),
            Some(spare) => Some(spare[client % spare.len()]),
        }
    }
}

/// How many cores each node can have to itself, leaving at least as many for the generators.
pub fn own_cores(cores: usize, nodes: usize) -> usize {
    cores / (nodes + 1)
}

/// Pins the calling thread, if it has a core.
pub fn pin(core: Option<usize>) -> Result<()> {
    if let Some(id) = core {
        let pinned = core_affinity::set_for_current(CoreId { id });
        ensure!(pinned, "cannot pin a thread to core {id}; use --cores none");
    }
    Ok(())
}

/// Cores as `rota serve --cores` takes them.
pub fn list(cores: &[usize]) -> String {
    if cores.is_empty() {
        return "none".to_owned();
    }
    let cores: Vec<_> = cores.iter().map(usize::to_string).collect();
    cores.join(",")
}

impl fmt::Display for Placement {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if !self.pins_nodes() {
            return write!(f, "nothing pinned");
        }
        let nodes: Vec<_> = self.node_cores.iter().map(|cores| list(cores)).collect();
        write!(f, "nodes on cores {}; generators ", nodes.join(" | "))?;
        match self.generator_cores.as_slice() {
            [] => write!(f, "unpinned, on the same cores"),
            cores => write!(f, "on {}", list(cores)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn place(cores: impl IntoIterator<Item = usize>, nodes: u16, shards: u16) -> String {
        Placement::new(&Vec::from_iter(cores), nodes, shards).to_string()
    }

    #[test]
    fn many_cores_are_divided_without_overlap() {
        let expected = "nodes on cores 8,9 | 10,11 | 12,13; generators on 14,15,16";
        assert_eq!(place(8..17, 3, 2), expected);
        assert_eq!(place(8..17, 3, 64), expected);
        assert_eq!(place(0..2, 1, 1), "nodes on cores 0; generators on 1");
    }

    #[test]
    fn clients_take_the_spare_cores_or_else_their_generators() {
        let placement = Placement::new(&[0, 1, 2, 3], 1, 1);
        let cores = |threads| [0, 1, 2].map(|client| placement.client_core(client, 0, threads));
        assert_eq!(cores(1), [2, 3, 2].map(Some));
        assert_eq!(cores(3), [1, 1, 1].map(Some));
    }

    #[test]
    fn few_cores_are_taken_in_rotation() {
        let shared = "generators unpinned, on the same cores";
        let expected = format!("nodes on cores 4 | 6 | 4; {shared}");
        assert_eq!(place([4, 6], 3, 1), expected);
        let expected = format!("nodes on cores 4,6 | 4,6 | 4,6; {shared}");
        assert_eq!(place([4, 6], 3, 5), expected);
        assert_eq!(place([], 3, 2), "nothing pinned");
    }
}
