//! The Redis protocol, on real nodes.

mod connection;
mod differential;
mod failover;
mod generate;
mod limits;
mod scenarios;
mod streams;

pub use connection::Redis;
