//! `rota put`, `rota get` and `rota delete`.

use std::ffi::OsString;
use std::io::{self, IsTerminal, Read};
use std::os::unix::ffi::OsStringExt;

use anyhow::{Context, Result, bail, ensure};
use rota_wire::limits::RECORD_BYTES_MAX;
use serde_json::json;

use super::connect::{ClientArgs, check_name, write_failed};
use super::output;

#[derive(Debug, clap::Args)]
pub(super) struct Put {
    /// The key's name
    key: String,
    /// Its value, or - for the exact bytes of standard input
    #[arg(allow_negative_numbers = true)]
    value: OsString,
    #[command(flatten)]
    client: ClientArgs,
}

impl Put {
    pub fn run(self) -> Result<()> {
        check_name("key", &self.key)?;
        let mut value = self.value.into_vec();
        if value == b"-" {
            value.clear();
            let mut input = io::stdin().take(RECORD_BYTES_MAX as u64 + 1);
            let read = input.read_to_end(&mut value);
            read.context("cannot read standard input")?;
        }
        ensure!(
            value.len() <= RECORD_BYTES_MAX,
            "the value is over the limit of {RECORD_BYTES_MAX} bytes; nothing was sent"
        );
        let stored = self.client.connect()?.put(&self.key, value).wait();
        stored.map_err(|error| write_failed("put", &self.key, &error))?;
        if self.client.json {
            output::print(json!({ "key": self.key, "stored": true }))?;
        }
        Ok(())
    }
}

#[derive(Debug, clap::Args)]
pub(super) struct Get {
    /// The key's name
    key: String,
    /// Print the value's exact bytes, with no newline after them
    #[arg(long, visible_alias = "whole")]
    raw: bool,
    #[command(flatten)]
    client: ClientArgs,
}

impl Get {
    pub fn run(self) -> Result<()> {
        let key = &self.key;
        check_name("key", key)?;
        let found = self.client.connect()?.get(key).wait();
        let Some(value) = found.with_context(|| format!("cannot get {key:?}"))? else {
            if self.client.json {
                output::print(json!({ "key": key, "value": null }))?;
            }
            bail!("there is no key {key:?}");
        };
        let mut out = Vec::new();
        if self.client.json {
            out.extend(format!("{{\"key\":{},", json!(key)).bytes());
            output::push_json_field(&mut out, "value", &value)?;
            out.push(b'}');
        } else if !self.raw && io::stdout().is_terminal() {
            output::push_escaped(&mut out, &value)?;
        } else {
            out.extend_from_slice(&value);
        }
        if self.client.json || !self.raw {
            out.push(b'\n');
        }
        output::write(&out).map(drop)
    }
}

#[derive(Debug, clap::Args)]
pub(super) struct Delete {
    /// The key's name
    key: String,
    #[command(flatten)]
    client: ClientArgs,
}

impl Delete {
    pub fn run(self) -> Result<()> {
        let key = &self.key;
        check_name("key", key)?;
        let deleted = self.client.connect()?.delete(key).wait();
        let deleted = deleted.map_err(|error| write_failed("delete", key, &error))?;
        if self.client.json {
            output::print(json!({ "key": key, "deleted": deleted }))?;
        }
        ensure!(deleted, "there is no key {key:?}");
        Ok(())
    }
}
