//! Runs `rota-bench` as a user would, with real nodes. Nothing here needs it to be fast.

mod experiments;
mod failures;
mod remote;
mod runs;
mod shaping;
mod support;
