//! Ways in which replicated logs have failed their users, each on simulated nodes.
//!
//! Every test runs under each protocol and read mode that it applies to, and ends alike: everything
//! heals, service resumes within a bound, the replicas' hashes agree, every node is read, and the
//! history is checked for linearizability.

mod clients;
mod crashes;
mod damage;
mod lateness;
mod members;
mod partitions;
mod reads;
mod restarts;
mod snapshots;
mod space;
mod support;
