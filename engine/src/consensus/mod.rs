//! Agreement on a shard's log. Nothing here does I/O, reads a clock or waits.
//!
//! A **core** replicates one sequence, a lane. An **optimisation** decides what the cores propose
//! and when they campaign, and sees them only as Paxos ([`PaxosView`]). [`Lanes`] joins the two:
//!
//! | protocol | lanes | optimisation |
//! | --- | --- | --- |
//! | `raft-star` | one | `SingleLeader`, which adds next to nothing |
//! | `mencius` | one for each node | `Turns` |
//!
//! Events go into [`Lanes`], and [`Effect`]s come out.

mod context;
mod group;
mod lanes;
mod log;
mod order;
mod paxos;
mod raft_star;
mod single_leader;
mod tuning;
mod turns;
mod window;

pub(crate) use context::{Deferred, Effect, Health, Outgoing};
pub(crate) use group::Group;
pub(crate) use lanes::Lanes;
pub use log::LaneLog;
pub(crate) use log::{Change, Reason, placed};
pub use paxos::PaxosView;
pub use tuning::Tuning;
