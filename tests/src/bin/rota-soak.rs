//! Long runs that watch a node's memory.

use clap::Parser;
use rota_tests::{rig, soak};

fn main() -> std::process::ExitCode {
    rig::main(|launcher| soak::Args::parse().run(launcher))
}
