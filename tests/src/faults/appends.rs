//! A long stream, to which every worker pipelines appends and which one of them follows,
//! and perhaps trims behind what it has read.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Mutex;
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use rota_engine::local::LocalCluster;
use rota_wire::{Offset, Page, Pending};

use super::ledger::{self, Stamp, Told};
use super::load::{Fate, Load, PATIENCE, Worker};

/// How many appends each worker may have in flight.
const WINDOW: usize = 32;

/// About how much of the bulk stream is left by a trim.
const BULK_KEPT_BYTES: usize = 64 << 20;

/// How many records a trim drops.
const TRIM_RECORDS: usize = 64;

pub(super) struct Appends {
    stream: String,
    padding_bytes: Range<usize>,
    /// The pause after each append. It spreads the window over batches, and spares the processor.
    interval: Duration,
    told: Mutex<Vec<Vec<Told>>>,
    /// The stream as it was read during the faults.
    followed: Mutex<Vec<Stamp>>,
    /// How many of those records are left by a trim, if there are trims.
    kept_records: Option<usize>,
}

impl Appends {
    pub fn small(stream: String, writers: usize) -> Self {
        Self::new(stream, writers, 0..200, Duration::from_millis(20))
    }

    pub fn bulk(stream: String, writers: usize, bytes_per_sec: u64) -> Self {
        const MEAN_BYTES: usize = 128 << 10;
        let interval =
            Duration::from_secs_f64((writers * MEAN_BYTES) as f64 / bytes_per_sec as f64);
        Self {
            kept_records: Some(BULK_KEPT_BYTES / MEAN_BYTES),
            ..Self::new(stream, writers, 0..2 * MEAN_BYTES, interval)
        }
    }

    /// Where the stream is to start, once this many records have been followed.
    fn trim_point(&self, followed: usize) -> usize {
        let beyond = self
            .kept_records
            .map_or(0, |kept| followed.saturating_sub(kept));
        beyond - beyond % TRIM_RECORDS
    }

    fn new(
        stream: String,
        writers: usize,
        padding_bytes: Range<usize>,
        interval: Duration,
    ) -> Self {
        Self {
            stream,
            padding_bytes,
            interval,
            told: Mutex::new(vec![Vec::new(); writers]),
            followed: Mutex::default(),
            kept_records: None,
        }
    }

    /// Takes the page that has come, if one has, and asks for the next.
    fn follow(&self, worker: &mut Worker, page: &mut Option<Pending<Page>>) -> Result<()> {
        let mut followed = self.followed.lock().unwrap();
        if let Some(ready) = page.take_if(|page| page.is_ready())
            && let Fate::Done(page) = Fate::of(ready.wait())?
        {
            worker.tally.read += 1;
            let trimmed = self.trim_point(followed.len());
            for (offset, record) in page.iter() {
                followed.push(ledger::stamp_at(offset, record)?);
            }
            let before = self.trim_point(followed.len());
            if before > trimmed {
                // The next trim makes up for one that fails.
                drop(worker.client.trim(&self.stream, Offset(before as u64)));
            }
        }
        let from = Offset(followed.len() as u64);
        page.get_or_insert_with(|| worker.client.follow(&self.stream, from, u32::MAX));
        Ok(())
    }
}

impl Load for Appends {
    fn work(&self, worker: &mut Worker) -> Result<()> {
        let (writer, mut page) = (worker.index, None);
        let (mut in_flight, mut told) = (VecDeque::new(), Vec::new());
        while worker.goes_on() || !in_flight.is_empty() {
            if worker.goes_on() && in_flight.len() < WINDOW {
                let number = told.len() + in_flight.len();
                let padding_bytes = worker.rng.usize(self.padding_bytes.clone());
                let record = Stamp { writer, number }.record(padding_bytes);
                in_flight.push_back((worker.client.append(&self.stream, &record), record.len()));
            }
            thread::sleep(self.interval);
            while let Some((append, bytes)) = in_flight.pop_front_if(|(first, _)| first.is_ready())
            {
                let fate = Fate::of(append.wait())?;
                worker.count_write(&fate);
                told.push(match fate {
                    Fate::Done(offset) => {
                        worker.tally.written_bytes += bytes as u64;
                        Told::At(offset)
                    }
                    Fate::Unknown => Told::Unknown,
                    Fate::Refused => Told::Refused,
                });
            }
            if writer == 0 {
                self.follow(worker, &mut page)?;
            }
        }
        // Once a later write is acknowledged, none of unknown outcome can still take effect.
        let number = told.len();
        let patient = worker.client.with_timeout(PATIENCE);
        let last = patient.append(&self.stream, Stamp { writer, number }.record(0));
        told.push(Told::At(last.wait().context("an append after healing")?));
        worker.tally.written += 1;
        self.told.lock().unwrap()[writer] = told;
        if writer == 0 {
            let before = Offset(self.trim_point(self.followed.lock().unwrap().len()) as u64);
            let start = patient
                .trim(&self.stream, before)
                .wait()
                .context("a trim after healing")?;
            ensure!(
                start == before,
                "{:?} starts at offset {start}, beyond any trim",
                self.stream
            );
        }
        Ok(())
    }

    fn verify(&self, cluster: &LocalCluster) -> Result<()> {
        let (told, followed) = (self.told.lock().unwrap(), self.followed.lock().unwrap());
        let trimmed = &followed[..self.trim_point(followed.len())];
        let stream = ledger::check_at_every_node(cluster, &self.stream, &told, trimmed)?;
        ensure!(
            stream.starts_with(&followed),
            "what was read of {:?} during the faults is not how it begins",
            self.stream
        );
        Ok(())
    }
}
