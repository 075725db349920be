//! `rota streams`.

use anyhow::{Context, Result};
use serde_json::{Value, json};

use super::connect::ClientArgs;
use super::output;
use super::retention::{describe_json, retention_words};

#[derive(Debug, clap::Args)]
pub(super) struct Streams {
    #[command(flatten)]
    client: ClientArgs,
}

impl Streams {
    pub fn run(self) -> Result<()> {
        let streams = self
            .client
            .connect()?
            .streams_blocking()
            .context("cannot list the streams")?;
        let streams = streams
            .iter()
            .map(|(name, info)| (String::from_utf8_lossy(name), info));
        if self.client.json {
            let streams = Value::from_iter(streams.map(|(name, info)| describe_json(&name, info)));
            return output::print(json!({ "streams": streams }));
        }
        let mut table = output::table(&[
            "STREAM",
            "RECORDS",
            "OLDEST OFFSET",
            "NEXT OFFSET",
            "RETENTION",
        ]);
        for (name, info) in streams {
            let numbers = [
                info.end.0.saturating_sub(info.start.0),
                info.start.0,
                info.end.0,
            ]
            .map(|number| number.to_string());
            table.add_row(
                [name.escape_debug().to_string()]
                    .into_iter()
                    .chain(numbers)
                    .chain([retention_words(info.retention)]),
            );
        }
        output::print(table.trim_fmt())
    }
}
