//! An exhaustive search of the real consensus code, within small bounds.
//!
//! Each node is the engine's own `Lanes` on a model disk. The search starts with the first leaders
//! elected, and goes breadth first through every order of every event that its [`Bounds`] allow, so a
//! violation comes with a shortest trace. `facts.rs` has the invariants.
//!
//! The network is a set that delivery does not shrink: whatever was sent may arrive at any time, any
//! number of times, or never. Only a request for a quorum lease, and the answer to a fetch, arrive at
//! most once. These keep the search small:
//!
//! - The engine runs once for each distinct step of one node, and a state of the cluster is a few
//!   small numbers (`atlas.rs`).
//! - A state is passed over if another has the same nodes, every one of its messages and as much
//!   left of every budget, since that one can do all that it can (`search.rs`).
//! - A message that can no longer matter is dropped (`moves.rs`).
//! - A pre-vote always succeeds, which only adds behaviours.
//!
//! It leaves out everything above `Lanes` (sessions, early replies, read rounds, the bytes on disk),
//! full windows, steps that handle several messages, and every timer but the leases'. An election
//! needs no timer, since it may start at any moment.

mod atlas;
mod bounds;
mod cluster;
mod disk;
mod facts;
mod intern;
mod moves;
mod node;
mod packet;
mod search;
mod shadow;
mod table;
mod trace;

pub use bounds::{Bounds, Budgets, Stale};
pub use facts::Milestone;
pub use search::{Failure, Report, search};
pub use table::{DEEP, QUICK};
