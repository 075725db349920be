//! `rota trim`, `rota retain` and `rota describe`.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use rota_wire::{Offset, Retention, StreamInfo};
use serde_json::{Value, json};

use super::connect::{ClientArgs, check_name, write_failed};
use super::output;
use super::units::{parse_age, parse_count, parse_retained_size};

#[derive(Debug, clap::Args)]
pub(super) struct Trim {
    /// The stream's name
    stream: String,
    /// The first offset to keep; the stream's next offset drops every record
    #[arg(long, value_name = "OFFSET", value_parser = parse_count, allow_negative_numbers = true)]
    before: u64,
    #[command(flatten)]
    client: ClientArgs,
}

impl Trim {
    pub fn run(self) -> Result<()> {
        let stream = &self.stream;
        check_name("stream", stream)?;
        let trimmed = self.client.connect()?.trim(stream, Offset(self.before));
        let oldest = (trimmed.wait()).map_err(|error| write_failed("trim", stream, &error))?;
        if self.client.json {
            return output::print(json!({ "stream": stream, "oldest_offset": oldest.0 }));
        }
        let already = if oldest.0 > self.before {
            " already"
        } else {
            ""
        };
        output::print(format_args!(
            "{stream:?}{already} starts at offset {oldest}"
        ))
    }
}

#[derive(Debug, clap::Args)]
#[command(
    after_help = "This replaces the stream's whole retention: a flag that is left out means \
    no limit of that kind. With both, a record goes as soon as either allows."
)]
pub(super) struct Retain {
    /// The stream's name; it is made if there is none
    stream: String,
    /// Keep this much of the newest records, such as 10G [default: no limit in size]
    #[arg(long, value_parser = parse_retained_size, allow_negative_numbers = true)]
    size: Option<u64>,
    /// Keep records for this long, such as 7d [default: no limit in age]
    #[arg(long, value_name = "DURATION", value_parser = parse_age, allow_negative_numbers = true)]
    age: Option<Duration>,
    /// Remove both limits
    #[arg(long)]
    forever: bool,
    #[command(flatten)]
    client: ClientArgs,
}

impl Retain {
    pub fn run(self) -> Result<()> {
        let stream = &self.stream;
        check_name("stream", stream)?;
        let retention = self.retention()?;
        let client = self.client.connect()?;
        // A mistyped name makes a stream, and an omitted flag lifts a limit. Both must show.
        let before = client.describe(stream).wait();
        let before = before.with_context(|| format!("cannot set the retention of {stream:?}"))?;
        let retained = client.retain(stream, retention).wait();
        retained.map_err(|error| write_failed("set the retention of", stream, &error))?;
        let previous = before.map(|info| info.retention);
        if self.client.json {
            return output::print(json!({
                "stream": stream,
                "retention": retention_json(retention),
                "previous": previous.map(retention_json),
            }));
        }
        let previous = previous.map_or("no such stream".into(), retention_words);
        let retention = retention_words(retention);
        output::print(format_args!(
            "retention of {stream:?}: {retention} (before: {previous})"
        ))
    }

    fn retention(&self) -> Result<Retention> {
        let limited = self.size.is_some() || self.age.is_some();
        ensure!(
            limited || self.forever,
            "give --size, --age or both, or --forever to keep every record; \
             `rota describe` shows the present retention"
        );
        ensure!(
            !(limited && self.forever),
            "--forever keeps every record; leave it out, or leave out --size and --age"
        );
        let all = Retention::default();
        let sized = self.size.map_or(all, |bytes| all.with_bytes(bytes));
        Ok(self.age.map_or(sized, |age| sized.with_age(age)))
    }
}

#[derive(Debug, clap::Args)]
pub(super) struct Describe {
    /// The stream's name
    stream: String,
    #[command(flatten)]
    client: ClientArgs,
}

impl Describe {
    pub fn run(self) -> Result<()> {
        let stream = &self.stream;
        check_name("stream", stream)?;
        let info = self.client.connect()?.describe(stream).wait();
        let info = info.with_context(|| format!("cannot describe {stream:?}"))?;
        let info = info.with_context(|| format!("there is no stream {stream:?}"))?;
        let (oldest, next) = (info.start.0, info.end.0);
        let count = next.saturating_sub(oldest);
        if self.client.json {
            return output::print(describe_json(stream, &info));
        }
        output::print(format_args!(
            "stream         {stream:?}\n\
             records        {count}\n\
             oldest offset  {oldest}\n\
             next offset    {next}\n\
             retention      {}",
            retention_words(info.retention)
        ))
    }
}

pub(super) fn describe_json(stream: &str, info: &StreamInfo) -> Value {
    json!({
        "stream": stream,
        "count": info.end.0.saturating_sub(info.start.0),
        "oldest_offset": info.start.0,
        "next_offset": info.end.0,
        "retention": retention_json(info.retention),
    })
}

pub(super) fn retention_words(retention: Retention) -> String {
    let size = retention.bytes().map(output::size);
    match (size, retention.age().map(output::duration)) {
        (None, None) => "forever".into(),
        (Some(size), None) => format!("the newest {size}, of any age"),
        (None, Some(age)) => format!("the last {age}, of any size"),
        (Some(size), Some(age)) => {
            format!("the newest {size} or the last {age}, whichever is less")
        }
    }
}

fn retention_json(retention: Retention) -> Value {
    let age_ms = retention.age().map(|age| age.as_millis() as u64);
    json!({ "size_bytes": retention.bytes(), "age_ms": age_ms })
}
