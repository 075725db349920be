//! A program that replicates a state of its own.
//!
//! `cargo run --example bank` starts three nodes, moves some money and kills one of them. With arguments it is the
//! `rota` command for such a cluster: `bank init ...`, `bank serve ...`, `bank member add ...`, `bank backup ...`.

mod accounts;

use std::process::ExitCode;

use rota_engine::local::{Launcher, LocalCluster, LocalOptions};
use rota_engine::{Machine, cli};
use rota_wire::{Client, NodeId};

fn main() -> anyhow::Result<ExitCode> {
    if std::env::args_os().len() > 1 {
        return Ok(cli::main_with(
            std::env::args_os(),
            Machine::new::<accounts::Accounts>("bank"),
        ));
    }
    let dir = tempfile::tempdir()?;
    let this_program = Launcher::new(std::env::current_exe()?);
    let mut cluster = LocalCluster::start(LocalOptions::new(this_program, dir.path()))?;
    let client = Client::connect(&cluster.addresses())?;
    for amount in ["100", "-30", "-80"] {
        let reply = client.execute("savings", amount).wait()?;
        println!("{amount:>4}: {}", reply.escape_ascii());
    }
    cluster.kill(NodeId(1));
    println!(
        "without node 1, the balance is {}",
        client.ask("savings", "").wait()?.escape_ascii()
    );
    cluster.stop()?;
    Ok(ExitCode::SUCCESS)
}
