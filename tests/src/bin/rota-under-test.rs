//! The `rota` command again: Cargo builds for a package's tests only that package's binaries. After
//! a first argument of `bank`, it is the example of that name.

#[path = "../../../engine/examples/bank/accounts.rs"]
mod accounts;

use std::env::args_os;

use rota_engine::{Machine, cli};

fn main() -> std::process::ExitCode {
    match args_os().nth(1) {
        Some(first) if first == "bank" => cli::main_with(
            args_os().skip(1),
            Machine::new::<accounts::Accounts>("bank"),
        ),
        _ => cli::main(args_os()),
    }
}
