//! What Rota is tested with.
//!
//! The simulator and the scenarios run the real shard and recovery code on simulated disks, in one
//! thread and on a simulated clock. A [`world::World`] holds the nodes and clients and checks them
//! at every step. What happens next is chosen by a seed in [`simulation`], and line by line in
//! [`script`].
//!
//! [`model`] takes the consensus code alone through every order of a few events. It and the world
//! can both have [`refinement`] check each step against Paxos.
//!
//! [`faults`] and [`soak`] run real nodes as processes, with the tools of [`rig`].

pub mod faults;
pub mod model;
pub mod refinement;
pub mod rig;
pub mod script;
pub mod simulation;
pub mod soak;
pub mod world;
