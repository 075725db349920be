//! Agreement on a shard's log. Nothing here does I/O, reads a clock or waits.
//!
//! A **core** is the rules by which one sequence, a lane, is replicated: Raft, Raft* or MultiPaxos.
//! A **participant** runs a core, and is all that the three have in common: timers, pre-vote,
//! replication windows, the quorum check. An **optimisation** adds state, conditions and actions to
//! Paxos, and sees a core only through [`PaxosView`]. `Lanes` joins them:
//!
//! | protocol | core | lanes | optimisation |
//! | --- | --- | --- | --- |
//! | `raft` | Raft | one | |
//! | `raft-star` | Raft* | one | |
//! | `multi-paxos` | MultiPaxos | one | |
//! | `mencius` | Raft* | one for each node | turns |
//! | `paxos-mencius` | MultiPaxos | one for each node | turns |
//!
//! The `quorum-lease` read mode adds the optimisation of that name to any row but the first.

mod acceptor;
mod ballots;
mod context;
mod cores;
mod group;
mod lanes;
mod leases;
mod log;
mod optimisation;
mod order;
mod outline;
mod participant;
mod paxos;
mod tuning;
mod turns;

pub(crate) use context::Health;
pub use context::{Deferred, Effect, Outgoing};
pub use group::Group;
pub use lanes::{LaneState, Lanes};
pub use log::{Change, LaneLog, Reason, placed};
pub use optimisation::{Acceptance, Optimisation, Request, Situation};
pub(crate) use order::Order;
pub(crate) use outline::{LaneMark, LaneOutline};
pub use paxos::PaxosView;
pub use tuning::Tuning;
