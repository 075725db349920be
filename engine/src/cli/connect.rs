//! What the client commands share.

use std::fmt::Display;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, anyhow, ensure};
use rota_wire::limits::NAME_BYTES_MAX;
use rota_wire::{Client, ClientBuilder};
use serde_json::Value;

use super::address::{DEFAULT_ADDRESS, parse_addresses};
use super::output;
use super::units::parse_timeout;
use crate::runtime::read_text;

#[derive(Debug, clap::Args)]
#[command(next_help_heading = "Client options")]
pub(super) struct ClientArgs {
    /// The client port of one node or of several
    #[arg(long, value_name = "HOST:PORT,...", default_value = DEFAULT_ADDRESS)]
    #[arg(value_parser = parse_addresses)]
    pub addr: String,
    /// How long each request may take
    #[arg(long, value_name = "DURATION", default_value = "10s", value_parser = parse_timeout)]
    pub timeout: Duration,
    /// Print the result as JSON
    #[arg(long)]
    pub json: bool,
    #[command(flatten)]
    credentials: Credentials,
}

/// How a client reaches a cluster that is secured.
#[derive(Clone, Debug, Default, clap::Args)]
pub struct Credentials {
    /// Use TLS, and trust the authorities in this PEM file
    #[arg(long, value_name = "FILE")]
    tls_ca: Option<PathBuf>,
    /// A file that holds this client's token
    #[arg(long, value_name = "FILE")]
    token_file: Option<PathBuf>,
}

impl Credentials {
    /// A builder of a client that presents them.
    pub fn builder(&self, addresses: &str) -> Result<ClientBuilder> {
        let mut builder = Client::builder(addresses);
        if let Some(path) = &self.tls_ca {
            builder = builder.tls(&read_text(path)?);
        }
        if let Some(path) = &self.token_file {
            builder = builder.token(&read_text(path)?);
        }
        Ok(builder)
    }
}

impl ClientArgs {
    pub fn connect(&self) -> Result<Client> {
        Ok(self
            .credentials
            .builder(&self.addr)?
            .timeout(self.timeout)
            .connect()?)
    }

    /// Prints a result in the form that was asked for.
    pub fn print(&self, json: Value, words: impl Display) -> Result<()> {
        match self.json {
            true => output::print(json),
            false => output::print(words),
        }
    }
}

/// A failure after which a write may or may not have taken effect.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub(super) struct OutcomeUnknown(pub String);

/// The error for a write that failed. The client's own words say what became of it.
pub(super) fn write_failed(action: &str, name: &str, error: &rota_wire::Error) -> anyhow::Error {
    let message = format!("cannot {action} {name:?}: {error}");
    if error.outcome_unknown() {
        return OutcomeUnknown(message).into();
    }
    anyhow!(message)
}

/// Checks the name of a `what`. A control character is a slip, such as the CR of a Windows script.
pub(super) fn check_name(what: &str, name: &str) -> Result<()> {
    let bytes = name.len();
    ensure!(bytes > 0, "the {what}'s name is empty");
    ensure!(
        bytes <= NAME_BYTES_MAX,
        "the {what}'s name is {bytes} bytes long, and the limit is {NAME_BYTES_MAX}"
    );
    ensure!(
        !name.contains(char::is_control),
        "the {what}'s name, {name:?}, has a control character; remove it"
    );
    Ok(())
}
