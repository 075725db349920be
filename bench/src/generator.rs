//! The closed loop: one thread that keeps several clients' windows full.
//!
//! It may share its cores with the nodes, so it allocates nothing for a call, and sleeps whenever
//! no acknowledgement is ready.

use std::collections::VecDeque;
use std::sync::atomic::Ordering::Relaxed;
use std::task::Poll;
use std::thread;
use std::time::Instant;

use anyhow::{Context, Result};
use rota_wire::{Client, Pending};

use crate::control::{self, Control, Phase, TICK};
use crate::plan::Plan;
use crate::tally::{Stopwatch, Tally};
use crate::workload::{Mismatch, Workload};

/// One reading of the clock serves at most this many calls, and at most this many bytes.
const BURST_CALLS_MAX: usize = 256;
const BURST_BYTES_MAX: usize = 64 << 10;

/// One client, and its calls in flight.
pub struct Writer<W: Workload> {
    client: Client,
    workload: W,
    /// Oldest first, which is the order in which one shard acknowledges them.
    in_flight: VecDeque<Pending<W::Reply>>,
    /// How many more calls it may make before one is acknowledged.
    credit: usize,
    acknowledged: u64,
    stopwatch: Stopwatch,
    mismatch: Option<Mismatch>,
}

/// What one client wrote.
pub struct Written<W> {
    pub workload: W,
    pub calls: u64,
    /// The first reply that was not the expected one.
    pub mismatch: Option<Mismatch>,
}

/// Makes calls until the phase is [`Phase::Finish`], and then waits for the last of them.
pub fn generate<W: Workload>(
    plan: &Plan,
    control: &Control,
    mut writers: Vec<Writer<W>>,
) -> Result<(Tally, Vec<Written<W>>)> {
    let burst = (BURST_BYTES_MAX / plan.size_bytes).clamp(1, BURST_CALLS_MAX);
    // With fewer calls than clients, the clients take turns, so that every node still has its share.
    let pass_on = usize::from(plan.in_flight < plan.clients);
    let mut tally = Tally::new();
    loop {
        let mut idle = true;
        for index in 0..writers.len() {
            let phase = control.check()?;
            let answered = writers[index].collect(control, &mut tally)?;
            let heir = (index + pass_on) % writers.len();
            writers[heir].credit += answered;
            let called = phase < Phase::Finish && writers[heir].call(phase, burst);
            idle &= answered == 0 && !called;
        }
        let drained = writers.iter().all(|writer| writer.in_flight.is_empty());
        if drained && control.check()? == Phase::Finish {
            return Ok((tally, writers.into_iter().map(Writer::finish).collect()));
        }
        // After an idle pass, every client's oldest call holds this thread's waker.
        if idle {
            thread::park_timeout(TICK);
        }
    }
}

impl<W: Workload> Writer<W> {
    /// A writer that starts with `window` calls.
    pub fn new(client: Client, workload: W, window: usize) -> Self {
        Self {
            client,
            workload,
            in_flight: VecDeque::with_capacity(window),
            credit: window,
            acknowledged: 0,
            stopwatch: Stopwatch::default(),
            mismatch: None,
        }
    }

    /// Spends all credit, and says whether there was any.
    fn call(&mut self, phase: Phase, burst: usize) -> bool {
        let had_credit = self.credit > 0;
        while self.credit > 0 {
            let count = self.credit.min(burst);
            self.credit -= count;
            self.stopwatch.calling(Instant::now(), phase, count);
            let first = self.acknowledged + self.in_flight.len() as u64;
            let call = |index| self.workload.call(&self.client, first + index as u64);
            self.in_flight.extend((0..count).map(call));
        }
        had_credit
    }

    /// Takes every reply that is ready, and returns how many there were.
    fn collect(&mut self, control: &Control, tally: &mut Tally) -> Result<usize> {
        let before = self.acknowledged;
        while let Some(Poll::Ready(reply)) = self.in_flight.front_mut().map(control::poll) {
            self.in_flight.pop_front();
            let index = self.acknowledged;
            let reply =
                reply.with_context(|| format!("call {index} to {} failed", self.workload))?;
            if let Err(mismatch) = self.workload.check_reply(index, reply) {
                self.mismatch.get_or_insert(mismatch);
            }
            self.acknowledged += 1;
        }
        let count = (self.acknowledged - before) as usize;
        if count > 0 {
            // Read after the replies, so that none from beyond the end counts towards throughput.
            let phase = control.phase.load();
            let timed = self.stopwatch.answered(Instant::now(), phase, count, tally);
            control.timed.fetch_add(timed, Relaxed);
            control.acknowledged.fetch_add(count as u64, Relaxed);
            if before == 0 {
                control.clients_served.fetch_add(1, Relaxed);
            }
        }
        Ok(count)
    }

    fn finish(self) -> Written<W> {
        Written {
            workload: self.workload,
            calls: self.acknowledged,
            mismatch: self.mismatch,
        }
    }
}
