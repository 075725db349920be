//! Which cores a node's executors run on.

use anyhow::{Context, Result, ensure};

/// The cores that a node may use. It runs one executor on each, but never more than it has shards.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Cores {
    /// Every core that the process is allowed.
    All,
    /// As many executors as [`Self::All`], but none is pinned.
    None,
    /// These cores, as the kernel numbers them.
    List(Vec<usize>),
}

impl Cores {
    /// The core of each executor of the cluster's `rank`th node; `None` leaves one unpinned.
    pub(super) fn choose(&self, shards: u16, rank: usize) -> Result<Vec<Option<usize>>> {
        let allowed = core_affinity::get_core_ids().filter(|cores| !cores.is_empty());
        let allowed = allowed.context("cannot find out which cores this process may use")?;
        let allowed = allowed.into_iter().map(|core| core.id).collect();
        self.choose_among(allowed, shards.into(), rank)
    }

    fn choose_among(
        &self,
        mut allowed: Vec<usize>,
        shards: usize,
        rank: usize,
    ) -> Result<Vec<Option<usize>>> {
        let cores = match self {
            Self::None => return Ok(vec![None; allowed.len().min(shards)]),
            Self::All => {
                // Nodes that share a machine would otherwise all crowd onto its first cores.
                let first = rank * shards.min(allowed.len()) % allowed.len();
                allowed.rotate_left(first);
                &allowed
            }
            Self::List(cores) => {
                ensure!(!cores.is_empty(), "--cores names no core");
                for (index, core) in cores.iter().enumerate() {
                    ensure!(
                        allowed.contains(core),
                        "--cores names core {core}, but this process may use only {allowed:?}"
                    );
                    ensure!(
                        !cores[..index].contains(core),
                        "--cores names core {core} twice"
                    );
                }
                cores
            }
        };
        Ok(cores.iter().take(shards).copied().map(Some).collect())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn choose(cores: Cores, shards: usize, rank: usize) -> Result<Vec<Option<usize>>> {
        cores.choose_among(vec![2, 3, 6], shards, rank)
    }

    #[test]
    fn there_are_no_more_executors_than_cores_or_shards() {
        assert_eq!(choose(Cores::All, 4, 1).unwrap(), [2, 3, 6].map(Some));
        assert_eq!(choose(Cores::All, 2, 1).unwrap(), [6, 2].map(Some));
        assert_eq!(choose(Cores::None, 2, 0).unwrap(), [None, None]);
        assert_eq!(choose(Cores::List(vec![6, 2]), 1, 1).unwrap(), [Some(6)]);
    }

    #[test]
    fn a_bad_list_is_refused_even_where_it_would_not_be_used() {
        for (list, reason) in [
            (
                vec![2, 4],
                "core 4, but this process may use only [2, 3, 6]",
            ),
            (vec![2, 2], "twice"),
            (vec![], "no core"),
        ] {
            let error = choose(Cores::List(list), 1, 0).unwrap_err().to_string();
            assert!(error.contains(reason), "{error}");
        }
    }
}
