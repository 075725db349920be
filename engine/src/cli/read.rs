//! `rota read`.

use std::io::{self, IsTerminal, Write};
use std::time::SystemTime;

use anyhow::{Context, Result, bail, ensure};
use rota_wire::{Client, Offset, Page, Pending};

use super::connect::{ClientArgs, check_name};
use super::output::{self, Reader};
use super::units::{parse_count, parse_time};

#[derive(Debug, clap::Args)]
pub(super) struct Read {
    /// The stream's name
    stream: String,
    /// Start at this offset [default: 0]
    #[arg(long, value_name = "OFFSET", value_parser = parse_count)]
    from: Option<u64>,
    /// Start at the first record appended since then: 10m (ago), now, or 2026-01-31T14:00:00Z
    #[arg(long, value_name = "TIME", value_parser = parse_time)]
    since: Option<SystemTime>,
    /// Stop after this many records
    #[arg(long, value_name = "N", value_parser = parse_count)]
    limit: Option<u64>,
    /// At the end, wait for more records; wait for the stream too if there is none
    #[arg(long, short)]
    follow: bool,
    /// Print exact bytes to a terminal too, where control characters are otherwise escaped
    #[arg(long)]
    raw: bool,
    /// Print exact bytes with no newline after each record
    #[arg(long)]
    whole: bool,
    #[command(flatten)]
    client: ClientArgs,
}

impl Read {
    pub fn run(self) -> Result<()> {
        let stream = &self.stream;
        check_name("stream", stream)?;
        let client = self.client.connect()?;
        let mut next = self.start(&client)?;
        let mut end = next.saturating_add(self.limit.unwrap_or(u64::MAX));
        let mut out = Vec::new();
        let mut asked = Some(self.ask(&client, next, end));
        while let Some(reply) = asked {
            let page = reply.wait();
            let page = page.with_context(|| format!("cannot read {stream:?} at offset {next}"))?;
            if !self.follow {
                ensure!(page.exists(), "there is no stream {stream:?}");
                // The end as it was at first: a busy stream must not keep the command running.
                end = end.min(page.stream_end().0);
            }
            next += page.len() as u64;
            // The next page is on its way while this one is printed.
            asked = (next < end).then(|| self.ask(&client, next, end));
            out.clear();
            self.format(&page, &mut out)?;
            if output::write(&out)? == Reader::Gone {
                break;
            }
        }
        Ok(())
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

    fn ask(&self, client: &Client, from: u64, end: u64) -> Pending<Page> {
        let limit = u32::try_from(end - from).unwrap_or(u32::MAX);
        if self.follow && limit > 0 {
            return client.follow(&self.stream, Offset(from), limit);
        }
        client.read(&self.stream, Offset(from), limit)
    }

    fn format(&self, page: &Page, out: &mut Vec<u8>) -> io::Result<()> {
        let escape = !self.raw && !self.whole && io::stdout().is_terminal();
        for (offset, record) in page.iter() {
            if self.client.json {
                write!(out, "{{\"offset\":{offset},")?;
                output::push_json_field(out, "record", record)?;
                out.push(b'}');
            } else if escape {
                output::push_escaped(out, record)?;
            } else {
                out.extend_from_slice(record);
            }
            if self.client.json || !self.whole {
                out.push(b'\n');
            }
        }
        Ok(())
    }
}
