//! Runs a node: its data directory, its threads and its sockets.
//!
//! ```text
//! acceptor (client port) --+
//! acceptor (peer port) ----+--> a shard's inbox --> its executor: a task for each connection,
//! dialler (each peer) -----+                        and one driver for the shard
//! ```
//!
//! The threads on the left only open connections. Once a socket is in its shard's inbox, only that
//! shard's core reads and writes it. Connection tasks hand whatever has arrived to the shard; the
//! driver then steps the shard once, submits its disk requests, and writes each socket once.
//!
//! Start with `serve` for a node's life, `driver` for a shard's tasks, and `host` for its turn.
//!
//! glommio only runs the tasks: they wait in `reactor`, and the logs have rings of their own. Its
//! tasks still set two rules. A waker never leaves its thread, since dropping one elsewhere can
//! crash; threads signal a core through an eventfd. And a task is told to finish, never cancelled,
//! since cancelling leaks.

mod acceptor;
mod address;
mod backup;
mod clients;
mod connection;
mod cores;
mod data_dir;
mod dialler;
mod driver;
mod executor;
mod glommio_log;
mod greeting;
mod host;
mod inbox;
mod inspect;
mod intake;
mod machine;
mod manifest;
mod monitor;
mod node;
mod outbox;
mod peers;
mod process;
mod reactor;
mod redis;
mod security;
mod serve;
mod shaping;
mod socket;
mod usage;

pub(crate) use backup::{Summary, restore, take_backup, verify_backup};
pub(crate) use cores::Cores;
pub(crate) use data_dir::{describe, init, join};
pub(crate) use inspect::{Inspection, inspect};
pub use machine::Machine;
pub(crate) use security::{Security, TlsFiles, read_text};
pub(crate) use serve::{ServeOptions, serve};
pub(crate) use shaping::LinkShape;

/// A cluster of three, for tests.
#[cfg(test)]
fn test_settings(name: &str, shards: u16) -> rota_wire::ClusterSettings {
    let member = |id| rota_wire::Member::new(rota_wire::NodeId(id), format!("host{id}:7501"));
    rota_wire::ClusterSettings::new(name, (1..=3).map(member).collect(), shards).unwrap()
}
