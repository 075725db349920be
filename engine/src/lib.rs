//! A thread-per-core replicated log in which every node takes writes.
//!
//! To replicate a state of your own, implement [`StateMachine`], name it in a [`Machine`], and give
//! that to [`cli::main_with`]. [`local`] runs a cluster of such a program on one machine, and
//! `examples/bank` shows all of this. The client is in the crate `rota-wire`.
//!
//! Items that are hidden from this documentation are for Rota's own crates. They are no promise,
//! and may change in any release.

// | module    | its job                                                          | does I/O |
// | --------- | ---------------------------------------------------------------- | -------- |
// | consensus | Raft, Raft* and MultiPaxos; Mencius and leases as optimisations  | no       |
// | state     | streams, keys and client sessions                                | no       |
// | redis     | Redis's commands, on that state                                  | no       |
// | shard     | one replica of one shard: batching, ordering, applying, replying | no       |
// | meter     | which stage a thread's processor time goes to                    | clocks   |
// | runtime   | executors, sockets and rings                                     | yes      |
// | local     | a cluster of child processes on loopback                         | yes      |
// | cli       | the `rota` command                                               | yes      |

pub mod cli;
#[doc(hidden)]
pub mod consensus;
pub mod local;
mod meter;
#[doc(hidden)]
pub mod redis;
mod runtime;
#[doc(hidden)]
pub mod shard;
#[doc(hidden)]
pub mod state;

pub use runtime::Machine;
pub use state::{Answer, Applied, Query, Snapshot, StateMachine, Writes};
