//! `rota read`.

use std::io::{self, IsTerminal, Write};
use std::time::{Instant, SystemTime};

use anyhow::{Context, Result, anyhow, bail, ensure};
use rota_wire::{Client, Error, ErrorKind, Offset, Page, Pending};

use super::connect::{ClientArgs, check_name};
use super::output::{self, Reader};
use super::units::{parse_count, parse_time};

#[derive(Debug, clap::Args)]
pub(super) struct Read {
    /// The stream's name
    stream: String,
    /// Start at this offset [default: the oldest that the stream holds]
    #[arg(long, value_name = "OFFSET", value_parser = parse_count)]
    from: Option<u64>,
    /// Start at the oldest record appended since then: 10m (ago), now, or 2026-01-31T14:00:00Z
    #[arg(long, value_name = "TIME", value_parser = parse_time)]
    since: Option<SystemTime>,
    /// Stop after this many records
    #[arg(long, value_name = "N", value_parser = parse_count)]
    limit: Option<u64>,
    /// At the end, wait for more records; wait for the stream too if there is none
    #[arg(long, short)]
    follow: bool,
    #[command(flatten)]
    format: Format,
    #[command(flatten)]
    client: ClientArgs,
}

/// How records are printed.
#[derive(Debug, clap::Args)]
pub(super) struct Format {
    /// Print exact bytes to a terminal too, where control characters are otherwise escaped
    #[arg(long)]
    raw: bool,
    /// Print exact bytes with no newline after each record
    #[arg(long)]
    whole: bool,
}

impl Read {
    pub fn run(self) -> Result<()> {
        let stream = &self.stream;
        check_name("stream", stream)?;
        let client = self.client.connect()?;
        let mut page = self.first_page(&client)?;
        let limit = self.limit.unwrap_or(u64::MAX);
        let mut end = page.first_offset().0.saturating_add(limit);
        if !self.follow {
            ensure!(page.exists(), "there is no stream {stream:?}");
            // The end as it was at first: a busy stream must not keep the command running.
            end = end.min(page.stream_end().0);
        }
        let last = if self.follow {
            u64::MAX
        } else {
            page.stream_end().0
        };
        let mut out = Vec::new();
        loop {
            let next = page.next_offset();
            // The next page is on its way while this one is printed.
            let asked = (next.0 < end).then(|| self.ask(&client, next, end - next.0));
            out.clear();
            self.format.push(&page, self.client.json, &mut out)?;
            let (Reader::Present, Some(reply)) = (output::write(&out)?, asked) else {
                return Ok(());
            };
            let earlier_end = page.stream_end();
            page = reply.wait().map_err(|error| self.failed(next, &error))?;
            ensure!(
                page.stream_end() >= earlier_end,
                "{stream:?} has been deleted, at offset {next}"
            );
            // Deleted records are passed over, and do not count against the limit.
            let passed = page.first_offset().0 - next.0;
            end = end.saturating_add(passed).min(last);
        }
    }

    /// Settles where the output starts. It does not wait for a record, so that whatever is appended
    /// from here on is either printed or reported as lost.
    fn first_page(&self, client: &Client) -> Result<Page> {
        let deadline = Instant::now() + self.client.timeout;
        let limit = page_limit(self.limit.unwrap_or(u64::MAX));
        let mut from = Offset(self.start(client)?);
        loop {
            let error = match client.read(&self.stream, from, limit).wait() {
                Ok(page) => return Ok(page),
                Err(error) => error,
            };
            match error.kind() {
                ErrorKind::Trimmed { oldest }
                    if self.from.is_none() && Instant::now() < deadline =>
                {
                    from = oldest
                }
                _ => return Err(self.failed(from, &error)),
            }
        }
    }

    fn start(&self, client: &Client) -> Result<u64> {
        let stream = &self.stream;
        match (self.from, self.since) {
            (Some(_), Some(_)) => bail!("--from and --since both say where to start; give one"),
            (None, Some(time)) => {
                let found = client.seek(stream, time).wait();
                Ok(found.with_context(|| format!("cannot read {stream:?}"))?.0)
            }
            (from, None) => Ok(from.unwrap_or(0)),
        }
    }

    fn ask(&self, client: &Client, from: Offset, count: u64) -> Pending<Page> {
        if self.follow {
            return client.follow(&self.stream, from, page_limit(count));
        }
        client.read(&self.stream, from, page_limit(count))
    }

    fn failed(&self, from: Offset, error: &Error) -> anyhow::Error {
        let message = format!("cannot read {:?} at offset {from}: {error}", self.stream);
        let ErrorKind::Trimmed { oldest } = error.kind() else {
            return anyhow!(message);
        };
        let lost = output::count(oldest.0.saturating_sub(from.0), "record");
        anyhow!("{message}; to go on without {lost}, give --from {oldest}")
    }
}

impl Format {
    pub fn push(&self, page: &Page, json: bool, out: &mut Vec<u8>) -> io::Result<()> {
        let escape = !self.raw && !self.whole && io::stdout().is_terminal();
        for (offset, record) in page.iter() {
            if json {
                write!(out, "{{\"offset\":{offset},")?;
                output::push_json_field(out, "record", record)?;
                out.push(b'}');
            } else if escape {
                output::push_escaped(out, record)?;
            } else {
                out.extend_from_slice(record);
            }
            if json || !self.whole {
                out.push(b'\n');
            }
        }
        Ok(())
    }
}

fn page_limit(count: u64) -> u32 {
    u32::try_from(count).unwrap_or(u32::MAX)
}
