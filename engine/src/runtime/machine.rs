//! Which state a node's shards hold.

use std::rc::Rc;

use anyhow::{Result, bail};
use rota_wire::ClusterSettings;

use crate::state::{Blank, StateMachine, Store};

/// A program's own kind of state, in place of streams and keys.
#[derive(Clone, Copy, Debug)]
pub struct Machine {
    name: &'static str,
    make: fn() -> Box<dyn StateMachine>,
}

impl Machine {
    /// Each shard starts with `M::default()`. A cluster records the `name`, and only a program with
    /// the same one can open its directories and backups, or be its peer.
    pub fn new<M: StateMachine + Default>(name: &'static str) -> Self {
        Self {
            name,
            make: || Box::new(M::default()),
        }
    }

    /// What [`ClusterSettings::machine`] must be.
    pub(crate) fn name(&self) -> &'static str {
        self.name
    }
}

/// The empty state of a cluster's shard, if `machine` is the cluster's.
pub(super) fn blank(machine: Option<Machine>, settings: &ClusterSettings) -> Result<Blank> {
    let (needed, ours) = (
        settings.machine.as_deref(),
        machine.map(|machine| machine.name),
    );
    if needed != ours {
        let [needed, ours] = [needed, ours].map(|name| {
            name.map_or("streams and keys".into(), |name| {
                format!("the state machine {name:?}")
            })
        });
        bail!(
            "cluster {:?} holds {needed}, and this program has {ours}; use the program that made \
             it",
            settings.name
        );
    }
    Ok(match machine {
        Some(machine) => Rc::new(machine.make),
        None => Store::blank(super::process::random_seed(), settings.memory_bytes_max),
    })
}
