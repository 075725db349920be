//! A thread-per-core replicated log in which every node takes writes.
//!
//! | module | its job | does I/O |
//! | --- | --- | --- |
//! | `consensus` | Raft, Raft* and MultiPaxos; Mencius and quorum leases as optimisations | no |
//! | `state` | streams, keys and client sessions | no |
//! | `redis` | Redis's commands, on that state | no |
//! | `shard` | one replica of one shard: batching, ordering, applying, replying | no |
//! | `runtime` | executors, sockets and rings | yes |
//! | `local` | a cluster of child processes on loopback | yes |
//! | `cli` | the `rota` command | yes |
//!
//! To replicate a state of your own, implement [`StateMachine`] and give it to [`cli::main_with`].

pub mod cli;
#[doc(hidden)]
pub mod consensus;
pub mod local;
mod meter;
#[doc(hidden)]
pub mod redis;
pub mod runtime;
#[doc(hidden)]
pub mod shard;
#[doc(hidden)]
pub mod state;

pub use runtime::Machine;
pub use state::{Answer, Applied, Query, Snapshot, StateMachine, Writes};
