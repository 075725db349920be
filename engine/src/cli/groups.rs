//! `rota group`, `rota consume` and `rota ack`.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use rota_wire::{GroupInfo, Offset};
use serde_json::{Value, json};

use super::connect::{ClientArgs, check_name, write_failed};
use super::output::{self, Reader};
use super::read::Format;
use super::units::{parse_count, parse_duration};

/// How many records a consumer takes at a time. They are all pending if it dies.
const PAGE_RECORDS: u64 = 1000;

#[derive(Debug, clap::Subcommand)]
pub(super) enum Group {
    /// Make a consumer group, and its stream if there is none
    Create(Create),
    /// Remove a consumer group, with all that it has pending
    Delete(Named),
    /// Show a stream's consumer groups
    List(List),
}

#[derive(Debug, clap::Args)]
pub(super) struct Named {
    /// The stream's name
    stream: String,
    /// The group's name
    group: String,
    #[command(flatten)]
    client: ClientArgs,
}

#[derive(Debug, clap::Args)]
pub(super) struct Create {
    #[command(flatten)]
    named: Named,
    /// Start at this offset [default: the oldest that the stream holds]
    #[arg(long, value_name = "OFFSET", value_parser = parse_count)]
    from: Option<u64>,
    /// Deliver only the records that are appended from now on
    #[arg(long)]
    only_new: bool,
}

#[derive(Debug, clap::Args)]
pub(super) struct List {
    /// The stream's name
    stream: String,
    #[command(flatten)]
    client: ClientArgs,
}

#[derive(Debug, clap::Args)]
pub(super) struct Consume {
    #[command(flatten)]
    named: Named,
    /// The name under which records are pending until they are acknowledged
    #[arg(long, value_name = "NAME", default_value = "rota")]
    consumer: String,
    /// Stop after this many records
    #[arg(long, value_name = "N", value_parser = parse_count)]
    limit: Option<u64>,
    /// When there are no more records, wait for some
    #[arg(long, short)]
    follow: bool,
    /// Leave the records pending, for `rota ack`; otherwise each is acknowledged once it is printed
    #[arg(long)]
    no_ack: bool,
    /// First take over the records that have been pending this long with any consumer
    #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
    reclaim_after: Option<Duration>,
    #[command(flatten)]
    format: Format,
}

#[derive(Debug, clap::Args)]
pub(super) struct Ack {
    #[command(flatten)]
    named: Named,
    /// The offsets of the records that are dealt with
    #[arg(required = true, value_name = "OFFSET", value_parser = parse_count)]
    offsets: Vec<u64>,
}

impl Named {
    fn checked(&self) -> Result<(&str, &str)> {
        check_name("stream", &self.stream)?;
        check_name("group", &self.group)?;
        Ok((&self.stream, &self.group))
    }

    fn report(&self, field: &str, value: impl Into<Value>, words: String) -> Result<()> {
        let json = json!({ "stream": self.stream, "group": self.group, field: value.into() });
        self.client.print(json, words)
    }
}

impl Group {
    pub fn run(self) -> Result<()> {
        match self {
            Self::Create(Create {
                named,
                from,
                only_new,
            }) => {
                let (stream, group) = named.checked()?;
                ensure!(
                    from.is_none() || !only_new,
                    "--from and --only-new both say where to start; give one"
                );
                let from = (!only_new).then_some(Offset(from.unwrap_or(0)));
                let made = named
                    .client
                    .connect()?
                    .create_group(stream, group, from)
                    .wait();
                let made = made.map_err(|error| write_failed("make the group", group, &error))?;
                let words = match made {
                    true => format!("made the group {group:?} of {stream:?}"),
                    false => format!(
                        "{stream:?} has the group {group:?} already, and it stays where it is"
                    ),
                };
                named.report("created", made, words)
            }
            Self::Delete(named) => {
                let (stream, group) = named.checked()?;
                let deleted = named.client.connect()?.delete_group(stream, group).wait();
                let deleted =
                    deleted.map_err(|error| write_failed("delete the group", group, &error))?;
                ensure!(deleted, "{stream:?} has no group {group:?}");
                named.report(
                    "deleted",
                    true,
                    format!("deleted the group {group:?} of {stream:?}"),
                )
            }
            Self::List(list) => list.run(),
        }
    }
}

impl List {
    fn run(self) -> Result<()> {
        let stream = &self.stream;
        check_name("stream", stream)?;
        let groups = self.client.connect()?.groups(stream).wait();
        let groups = groups.with_context(|| format!("cannot list the groups of {stream:?}"))?;
        let groups = groups.with_context(|| format!("there is no stream {stream:?}"))?;
        let name = |group: &GroupInfo| String::from_utf8_lossy(&group.name).into_owned();
        if self.client.json {
            let describe = |group: &GroupInfo| {
                json!({
                    "name": name(group), "next_offset": group.next.0,
                    "pending": group.pending, "consumers": group.consumers,
                })
            };
            let groups = Value::from_iter(groups.iter().map(describe));
            return output::print(json!({ "stream": stream, "groups": groups }));
        }
        let mut table = output::table(&["GROUP", "NEXT OFFSET", "PENDING", "CONSUMERS"]);
        for group in &groups {
            let figures =
                [group.next.0, group.pending, group.consumers].map(|figure| figure.to_string());
            table.add_row(
                [name(group).escape_debug().to_string()]
                    .into_iter()
                    .chain(figures),
            );
        }
        output::print(table.trim_fmt())
    }
}

impl Consume {
    pub fn run(self) -> Result<()> {
        let (stream, group) = self.named.checked()?;
        check_name("consumer", &self.consumer)?;
        ensure!(
            !(self.no_ack && self.reclaim_after == Some(Duration::ZERO)),
            "with --no-ack, --reclaim-after 0 would take the same records for ever"
        );
        let mut consumer = self
            .named
            .client
            .connect()?
            .consumer(stream, group, &self.consumer);
        if let Some(idle) = self.reclaim_after {
            consumer = consumer.reclaim_after(idle);
        }
        let wait = if self.follow {
            self.named.client.timeout
        } else {
            Duration::ZERO
        };
        let (mut left, mut out) = (self.limit.unwrap_or(u64::MAX), Vec::new());
        while left > 0 {
            let received = consumer.receive_blocking(left.min(PAGE_RECORDS) as u32, wait);
            let page = match received
                .map_err(|error| write_failed("consume from the group", group, &error))?
            {
                Some(page) => page,
                None if self.follow => continue,
                None => break,
            };
            out.clear();
            self.format.push(&page, self.named.client.json, &mut out)?;
            // What nobody has read stays pending.
            if output::write(&out)? == Reader::Gone {
                break;
            }
            if !self.no_ack {
                let acknowledged = consumer.acknowledge(&page).wait();
                acknowledged
                    .map_err(|error| write_failed("acknowledge to the group", group, &error))?;
            }
            left -= page.len() as u64;
        }
        Ok(())
    }
}

impl Ack {
    pub fn run(self) -> Result<()> {
        let ((stream, group), client) = (self.named.checked()?, self.named.client.connect()?);
        let one = |&offset: &u64| {
            client.acknowledge(
                stream,
                group,
                Offset(offset)..Offset(offset.saturating_add(1)),
            )
        };
        let mut count = 0;
        for call in Vec::from_iter(self.offsets.iter().map(one)) {
            count += call
                .wait()
                .map_err(|error| write_failed("acknowledge to the group", group, &error))?;
        }
        let words = format!(
            "acknowledged {} of {}",
            count,
            output::count(self.offsets.len() as u64, "record")
        );
        self.named.report("acknowledged", count, words)
    }
}
