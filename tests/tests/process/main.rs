//! Real nodes, as processes on loopback, driven through the `rota` command and the Rust client.

#[macro_use]
mod support;

mod backup;
mod bad_input;
mod client;
mod commands;
mod compatibility;
mod crowds;
mod dev;
mod embedding;
mod failures;
mod fault_run;
mod history;
mod leases;
mod members;
mod monitoring;
mod overload;
mod redis;
mod retention;
mod security;
mod slow_links;
mod sockets;
