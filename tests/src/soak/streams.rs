//! Rounds of appends to each of many streams, and then a read of them all.

use std::time::Instant;

use anyhow::{Context, Result};
use clap::value_parser;
use rota_engine::local::LocalCluster;
use rota_wire::{Client, Offset};

use super::findings::Findings;
use super::{PATIENCE, Setup};
use crate::faults::ledger::Stamp;

const PADDING_BYTES: usize = 76;

/// How many streams are read at once.
const READS_IN_FLIGHT: usize = 64;

#[derive(Debug, clap::Args)]
pub(super) struct Streams {
    /// How many streams there are
    #[arg(long, default_value_t = 10_000, value_parser = value_parser!(u32).range(1..=100_000))]
    streams: u32,
    /// How many rounds there are
    #[arg(long, default_value_t = 10, value_parser = value_parser!(u32).range(1..))]
    rounds: u32,
    /// How many 100-byte records each stream gets in a round, one at a time
    #[arg(long, default_value_t = 10, value_parser = value_parser!(u32).range(1..))]
    records: u32,
}

impl Streams {
    pub fn run(&self, setup: Setup) -> Result<Findings> {
        let mut findings = Findings::new(&setup, &["phase", "records", "records/s"]);
        let mut cluster = LocalCluster::start(setup.options)?;
        let client = Client::builder(&cluster.addresses())
            .timeout(PATIENCE)
            .connect()?;
        let names = Vec::from_iter((0..self.streams).map(|number| format!("stream-{number}")));
        let mut row = |phase: &str, total: usize, count: usize, start: Instant| {
            let rate = format!("{:.0}", count as f64 / start.elapsed().as_secs_f64());
            findings.row(&mut cluster, [phase.to_owned(), total.to_string(), rate])
        };
        row("empty", 0, 0, Instant::now())?;

        let (mut length, records) = (0, self.records as usize);
        for _ in 0..self.rounds {
            let start = Instant::now();
            for number in length..length + records {
                let appends = names.iter().enumerate().map(|(writer, name)| {
                    client.append(name, Stamp { writer, number }.record(PADDING_BYTES))
                });
                for append in Vec::from_iter(appends) {
                    append.wait().context("an append failed")?;
                }
            }
            length += records;
            row("append", length * names.len(), records * names.len(), start)?;
        }

        let (start, mut whole) = (Instant::now(), 0);
        for (chunk, names) in names.chunks(READS_IN_FLIGHT).enumerate() {
            let streams = read(&client, names)?.into_iter();
            for (writer, stamps) in (chunk * READS_IN_FLIGHT..).zip(streams) {
                let written = (0..length).map(|number| Some(Stamp { writer, number }));
                whole += usize::from(written.eq(stamps));
            }
        }
        row("read", length * names.len(), length * names.len(), start)?;
        let words = format!("{whole} of {} streams read back as written", names.len());
        findings.require(whole == names.len(), words);
        cluster.stop()?;
        Ok(findings)
    }
}

/// Reads whole streams side by side.
fn read(client: &Client, names: &[String]) -> Result<Vec<Vec<Option<Stamp>>>> {
    let mut streams = vec![Vec::new(); names.len()];
    let mut unfinished = Vec::from_iter(0..names.len());
    while !unfinished.is_empty() {
        let reads = unfinished.drain(..).map(|index| {
            let from = Offset(streams[index].len() as u64);
            (index, client.read(&names[index], from, u32::MAX))
        });
        for (index, read) in Vec::from_iter(reads) {
            let page = read.wait().context("a read failed")?;
            streams[index].extend(page.iter().map(|(_, record)| Stamp::of(record)));
            if !page.is_empty() && page.next_offset() < page.stream_end() {
                unfinished.push(index);
            }
        }
    }
    Ok(streams)
}
