//! Appends from many clients, made by one thread.

use std::collections::VecDeque;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use rota_engine::local::LocalCluster;
use rota_wire::{Client, ErrorKind, Offset, Pending};

use super::PATIENCE;
use crate::rig::name_on_each_shard;

const TICK: Duration = Duration::from_millis(1);

/// When the next append is made.
#[derive(Clone, Copy)]
pub(super) enum Pace {
    /// When its client has fewer than this many unanswered.
    InFlight(usize),
    /// At this rate over all clients, whatever the answers.
    PerSec(f64),
}

/// What happened within one phase, for each second of it.
#[derive(Clone, Copy, Default)]
pub(super) struct Rates {
    pub offered: f64,
    /// Acknowledged within their deadlines.
    pub useful: f64,
    /// Failed as not applied.
    pub refused: f64,
    /// Failed with their outcome unknown, so the cluster may have worked for nothing.
    pub unknown: f64,
}

pub(super) struct Generator {
    /// Each has its own stream.
    clients: Vec<(Client, String)>,
    record: Vec<u8>,
}

impl Generator {
    pub fn new(
        cluster: &LocalCluster,
        clients: usize,
        timeout: Duration,
        record_bytes: usize,
    ) -> Result<Self> {
        let streams = name_on_each_shard(cluster, "load").into_iter().cycle();
        let connect = |stream| {
            let builder = Client::builder(&cluster.addresses()).timeout(timeout);
            Ok((builder.connect()?, stream))
        };
        let generator = Self {
            clients: streams.take(clients).map(connect).collect::<Result<_>>()?,
            record: vec![b'r'; record_bytes],
        };
        generator.settle()?;
        Ok(generator)
    }

    /// Appends for `duration`. Results that come after it are not counted.
    pub fn run(&self, pace: Pace, duration: Duration) -> Result<Rates> {
        let mut in_flight = Vec::from_iter(self.clients.iter().map(|_| VecDeque::new()));
        let (start, mut counts) = (Instant::now(), Rates::default());
        while start.elapsed() < duration {
            let due = match pace {
                Pace::InFlight(_) => 0.0,
                Pace::PerSec(rate) => {
                    // A generator that has fallen behind catches up in steps, and still ends on time.
                    let owed = rate * start.elapsed().as_secs_f64() - counts.offered;
                    owed.min(rate / 20.0) / self.clients.len() as f64
                }
            };
            for ((client, stream), calls) in self.clients.iter().zip(&mut in_flight) {
                count_ended(calls, &mut counts)?;
                let new = match pace {
                    Pace::InFlight(most) => most - calls.len(),
                    Pace::PerSec(_) => due.ceil() as usize,
                };
                calls.extend((0..new).map(|_| client.append(stream, &self.record)));
                counts.offered += new as f64;
            }
            thread::sleep(TICK);
        }
        for calls in &mut in_flight {
            calls.retain(Pending::is_ready);
        }
        let seconds = start.elapsed().as_secs_f64();
        for calls in &mut in_flight {
            count_ended(calls, &mut counts)?;
        }
        Ok(Rates {
            offered: counts.offered / seconds,
            useful: counts.useful / seconds,
            refused: counts.refused / seconds,
            unknown: counts.unknown / seconds,
        })
    }

    /// Waits until nothing of an earlier phase is left in any queue.
    pub fn settle(&self) -> Result<()> {
        let deadline = Instant::now() + PATIENCE;
        for (client, stream) in &self.clients {
            while let Err(error) = client.with_timeout(PATIENCE).append(stream, "").wait() {
                if error.kind() != ErrorKind::Busy || Instant::now() >= deadline {
                    return Err(error).context("the cluster has not recovered");
                }
                thread::sleep(TICK);
            }
        }
        Ok(())
    }
}

fn count_ended(calls: &mut VecDeque<Pending<Offset>>, counts: &mut Rates) -> Result<()> {
    while let Some(call) = calls.pop_front_if(|call| call.is_ready()) {
        *match call.wait() {
            Ok(_) => &mut counts.useful,
            Err(error) if !matches!(error.kind(), ErrorKind::Busy | ErrorKind::Timeout) => {
                return Err(error.into());
            }
            Err(error) if error.outcome_unknown() => &mut counts.unknown,
            Err(_) => &mut counts.refused,
        } += 1.0;
    }
    Ok(())
}
