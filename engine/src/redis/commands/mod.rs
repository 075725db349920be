//! The handlers. Each checks things in the order in which Redis 7.0 does, so that a command with two
//! faults gets the same error, and adds nothing to the replies before it is sure to succeed.

pub(super) mod claims;
pub(super) mod counters;
pub(super) mod entries;
pub(super) mod expiry;
pub(super) mod groups;
pub(super) mod introspection;
pub(super) mod keys;
pub(super) mod reads;
pub(super) mod server;
pub(super) mod stream_info;
mod trimming;
