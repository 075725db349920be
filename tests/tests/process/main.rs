//! Real nodes, as processes on loopback, driven through the `rota` command and the Rust client.

#[macro_use]
mod support;

mod bad_input;
mod client;
mod commands;
mod crowds;
mod dev;
mod failures;
mod fault_run;
mod history;
mod leases;
mod overload;
mod redis;
mod retention;
mod slow_links;
mod sockets;
