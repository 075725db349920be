//! The `rota` command. Results go to standard output, and diagnostics to standard error.

mod address;
mod append;
mod backup;
mod connect;
mod dev;
mod groups;
mod inspect;
mod keys;
mod lines;
mod logging;
mod members;
mod node;
mod output;
mod read;
mod retention;
mod signals;
mod status;
mod streams;
mod text;
#[doc(hidden)]
pub mod units;

use std::ffi::OsString;
use std::process::ExitCode;

use clap::builder::FalseyValueParser;
use clap::{Arg, CommandFactory, FromArgMatches, Parser};

#[doc(hidden)]
pub use address::parse_addresses;
#[doc(hidden)]
pub use connect::Credentials;
use connect::OutcomeUnknown;

use crate::Machine;

/// The exit status after a write that may or may not have taken effect. Any other failure is 1,
/// and a command line that makes no sense is 2.
const EXIT_OUTCOME_UNKNOWN: u8 = 3;

/// A replicated log in which every node takes writes.
#[derive(Debug, Parser)]
#[command(name = "rota", version)]
enum Command {
    /// Run a cluster on this machine until Ctrl-C
    Dev(dev::Dev),
    /// Prepare a node's data directory
    Init(node::Init),
    /// Prepare the data directory of a member that has been added
    Join(members::Join),
    /// Run a node until SIGTERM or Ctrl-C
    Serve(node::Serve),
    /// Append a record to a stream for each line of standard input
    Append(append::Append),
    /// Print a stream's records, one to a line
    Read(read::Read),
    /// Drop a stream's records before an offset
    Trim(retention::Trim),
    /// Set how much of a stream is kept, by size and age
    Retain(retention::Retain),
    /// Show which offsets a stream holds, and its retention
    Describe(retention::Describe),
    /// Make, remove and list a stream's consumer groups
    #[command(subcommand)]
    Group(groups::Group),
    /// Print the records that a consumer group has not delivered, and acknowledge them
    Consume(groups::Consume),
    /// Acknowledge records that were consumed with --no-ack
    Ack(groups::Ack),
    /// Set a key
    Put(keys::Put),
    /// Print a key's value
    Get(keys::Get),
    /// Remove a key
    Delete(keys::Delete),
    /// Show the nodes and shards, and exit 0 if the cluster takes writes and no replicas differ
    Status(status::Status),
    /// List the streams
    Streams(streams::Streams),
    /// Add, remove and list the cluster's nodes
    #[command(subcommand)]
    Member(members::Member),
    /// Copy all that a running cluster holds into a file
    Backup(backup::Backup),
    /// Check and describe a backup, or the data directory of a node that is stopped
    Inspect(inspect::Inspect),
    /// Print the script that completes these commands in a shell
    Completions {
        /// The shell
        shell: clap_complete::Shell,
    },
}

/// Like [`main_with`], for the built-in streams and keys.
#[doc(hidden)]
pub fn main(args: impl IntoIterator<Item = OsString>) -> ExitCode {
    run(args, None)
}

/// Runs the `rota` command for a cluster that replicates a program's own state. The first argument
/// is the program's name.
///
/// The command takes charge of the process, which should exit when this returns. `serve` handles
/// SIGTERM and SIGINT, raises the limit on open files, tunes the allocator, and makes a panic on
/// any thread abort. It logs through `tracing`: to standard error, unless the program has set a
/// subscriber of its own.
pub fn main_with(args: impl IntoIterator<Item = OsString>, machine: Machine) -> ExitCode {
    run(args, Some(machine))
}

/// The script that completes `command` in a shell.
#[doc(hidden)]
pub fn completions(shell: clap_complete::Shell, mut command: clap::Command) -> Vec<u8> {
    let (name, mut script) = (command.get_name().to_owned(), Vec::new());
    clap_complete::generate(shell, &mut command, name, &mut script);
    script
}

fn run(args: impl IntoIterator<Item = OsString>, machine: Option<Machine>) -> ExitCode {
    let parser = with_environment(Command::command());
    let matches = parser.try_get_matches_from(args);
    let command = match matches.and_then(|matches| Command::from_arg_matches(&matches)) {
        Ok(command) => command,
        Err(error) => {
            let _ = error.print();
            return ExitCode::from(error.exit_code() as u8);
        }
    };
    let result = match command {
        Command::Dev(dev) => dev.run(),
        Command::Init(init) => init.run(machine),
        Command::Join(join) => join.run(),
        Command::Serve(serve) => serve.run(machine),
        Command::Streams(streams) => streams.run(),
        Command::Member(member) => member.run(),
        Command::Backup(backup) => backup.run(machine),
        Command::Inspect(inspect) => inspect.run(machine),
        Command::Completions { shell } => {
            output::write(&completions(shell, Command::command())).map(drop)
        }
        Command::Append(append) => append.run(),
        Command::Read(read) => read.run(),
        Command::Trim(trim) => trim.run(),
        Command::Retain(retain) => retain.run(),
        Command::Describe(describe) => describe.run(),
        Command::Group(group) => group.run(),
        Command::Consume(consume) => consume.run(),
        Command::Ack(ack) => ack.run(),
        Command::Put(put) => put.run(),
        Command::Get(get) => get.run(),
        Command::Delete(delete) => delete.run(),
        Command::Status(status) => status.run(),
    };
    let Err(error) = result else {
        return ExitCode::SUCCESS;
    };
    output::warn(format_args!("{error:#}"));
    if error.is::<OutcomeUnknown>() {
        return ExitCode::from(EXIT_OUTCOME_UNKNOWN);
    }
    ExitCode::FAILURE
}

fn with_environment(command: clap::Command) -> clap::Command {
    command
        .mut_args(read_environment)
        .mut_subcommands(with_environment)
}

/// Makes `--some-flag` read `ROTA_SOME_FLAG`. An empty variable counts as unset.
#[doc(hidden)]
pub fn read_environment(arg: Arg) -> Arg {
    let Some(flag) = arg.get_long() else {
        return arg;
    };
    let name = format!("ROTA_{}", flag.to_uppercase().replace('-', "_"));
    if std::env::var_os(&name).is_some_and(|value| value.is_empty()) {
        return arg;
    }
    // clap keeps names as static strings.
    let arg = arg.env(&*name.leak());
    if arg.get_action().takes_values() {
        return arg;
    }
    arg.value_parser(FalseyValueParser::new())
}
