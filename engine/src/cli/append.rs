//! `rota append`.
//!
//! Lines travel in atomic batches. The next batch is read and decoded while one is in flight, and
//! is sent only once that one is acknowledged. Whatever fails, the stream therefore holds a prefix
//! of the input, with no hole. A batch is whatever has gathered meanwhile: one line from a person
//! typing, a mebibyte from a file.

use std::io;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use encoding_rs::Encoding;
use rota_wire::{Client, Offset};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::Errno;
use serde_json::json;

use super::connect::{ClientArgs, check_name, write_failed};
use super::lines::{Framing, Lines};
use super::text::parse_encoding;
use super::{output, signals};

/// Reading pauses once this much has gathered. One more read and one largest record on top of it
/// still fit in an atomic append.
const BATCH_BYTES: usize = 1 << 20;
const READ_BYTES: usize = 64 << 10;

/// How long to wait for input before looking for the reply to the batch in flight.
const BUSY_WAIT: Duration = Duration::from_millis(1);

/// How long to wait for input before looking for a signal.
const IDLE_WAIT: Duration = Duration::from_millis(200);

#[derive(Debug, clap::Args)]
pub(super) struct Append {
    /// The stream's name; its first record makes it
    stream: String,
    /// The encoding of text that has no byte-order mark, such as windows-1252 [default: utf-8]
    #[arg(long, value_name = "LABEL", value_parser = parse_encoding)]
    encoding: Option<&'static Encoding>,
    /// Keep bytes exactly: decode nothing, and split at LF alone
    #[arg(long)]
    raw: bool,
    /// Make one record of all the input, byte for byte
    #[arg(long)]
    whole: bool,
    #[command(flatten)]
    client: ClientArgs,
}

/// What became of the lines that were sent: the acknowledged ones, then the unknown ones.
#[derive(Debug, Default)]
struct Tally {
    first_offset: Option<Offset>,
    acknowledged: u64,
    unknown: u64,
}

impl Append {
    pub fn run(self) -> Result<()> {
        check_name("stream", &self.stream)?;
        let framing = match (self.whole, self.raw, self.encoding) {
            (false, false, encoding) => Framing::Text(encoding),
            (_, _, Some(_)) => bail!("--raw and --whole decode nothing; leave out --encoding"),
            (true, _, None) => Framing::Whole,
            (false, true, None) => Framing::Raw,
        };
        let client = self.client.connect()?;
        let stop = signals::stop_flag()?;
        let mut tally = Tally::default();
        let result = self.pump(&client, Input::new(framing, &stop), &mut tally);
        self.report(&tally, result)
    }

    fn pump(&self, client: &Client, mut input: Input, tally: &mut Tally) -> Result<()> {
        loop {
            while input.wants_more() && input.lines.len() == 0 {
                input.read(IDLE_WAIT);
            }
            while input.wants_more() && input.read(Duration::ZERO) {}
            let count = input.lines.len() as u64;
            if count == 0 {
                return input.end.unwrap_or(Ok(()));
            }
            let reply = client.append_batch(&self.stream, input.lines.records());
            input.lines.clear();
            while input.wants_more() && !reply.is_ready() {
                input.read(BUSY_WAIT);
            }
            let offset = reply.wait().map_err(|error| {
                tally.unknown = if error.outcome_unknown() { count } else { 0 };
                write_failed("append to", &self.stream, &error)
            })?;
            tally.first_offset.get_or_insert(offset);
            tally.acknowledged += count;
        }
    }

    fn report(&self, tally: &Tally, result: Result<()>) -> Result<()> {
        let first_offset = tally.first_offset.map(|offset| offset.0);
        let mut report = json!({ "first_offset": first_offset, "count": tally.acknowledged });
        let Err(error) = result else {
            let records = output::count(tally.acknowledged, "record");
            return output::print(match first_offset {
                _ if self.client.json => report.to_string(),
                Some(offset) => format!("appended {records}, starting at offset {offset}"),
                None => format!("appended {records}: the input is empty"),
            });
        };
        output::warn(tally);
        if self.client.json {
            report["unknown"] = tally.unknown.into();
            report["not_appended_from_line"] = tally.next_line().into();
            report["error"] = format!("{error:#}").into();
            // The tally on standard error matters more than a failure to print it twice.
            let _ = output::print(report);
        }
        Err(error)
    }
}

impl Tally {
    /// The first line that is certainly not in the stream.
    fn next_line(&self) -> u64 {
        self.acknowledged + self.unknown + 1
    }
}

impl std::fmt::Display for Tally {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let records = output::count(self.acknowledged, "record");
        write!(f, "{records} acknowledged")?;
        if let Some(offset) = self.first_offset {
            write!(f, ", starting at offset {offset}")?;
        }
        write!(f, "; {} unknown", self.unknown)?;
        let (first, next) = (self.acknowledged + 1, self.next_line());
        match self.unknown {
            0 => {}
            1 => write!(f, " (line {first})")?,
            _ => write!(f, " (lines {first} to {}, all or none)", next - 1)?,
        }
        write!(f, "; nothing from line {next} on was appended")
    }
}

/// Standard input, read without a buffer of its own so that `poll` tells the truth.
struct Input<'a> {
    lines: Lines,
    chunk: Vec<u8>,
    stop: &'a AtomicBool,
    /// How the input ended, once it has.
    end: Option<Result<()>>,
}

impl<'a> Input<'a> {
    fn new(framing: Framing, stop: &'a AtomicBool) -> Self {
        Self {
            lines: Lines::new(framing),
            chunk: vec![0; READ_BYTES],
            stop,
            end: None,
        }
    }

    fn wants_more(&self) -> bool {
        self.end.is_none() && self.lines.batch_bytes() < BATCH_BYTES
    }

    /// Reads once, if there is something to read within `wait`, and says whether there was.
    fn read(&mut self, wait: Duration) -> bool {
        self.try_read(wait).unwrap_or_else(|error| {
            self.end = Some(Err(error));
            false
        })
    }

    fn try_read(&mut self, wait: Duration) -> Result<bool> {
        let stdin = io::stdin();
        let mut watched = [PollFd::new(&stdin, PollFlags::IN)];
        let read = match poll(&mut watched, Some(&Timespec::try_from(wait)?)) {
            Ok(0) => Err(Errno::AGAIN),
            Ok(_) => rustix::io::read(&stdin, &mut self.chunk[..]),
            Err(error) => Err(error),
        };
        // Ctrl-C ends the writer of a pipe too. Its unfinished line must not pass for a last one.
        ensure!(!self.stop.load(Ordering::Relaxed), "interrupted");
        let length = match read {
            Err(Errno::AGAIN | Errno::INTR) => return Ok(false),
            read => read.context("cannot read standard input")?,
        };
        self.lines.feed(&self.chunk[..length])?;
        if length == 0 {
            self.end = Some(Ok(()));
        }
        Ok(true)
    }
}
