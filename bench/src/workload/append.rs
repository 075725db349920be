//! Appends to one stream, so that call number `n` must end up at offset `n`.

use std::task::{Context, Poll};
use std::time::Instant;

use anyhow::{Context as _, Result};
use rota_wire::limits::RECORD_OVERHEAD_BYTES;
use rota_wire::{Client, Offset, Retention};

use super::reader::{Reader, Stream};
use super::{CLEAN_UP_TIMEOUT, Content, Flight, Post, Way};
use crate::args::WorkloadKind;
use crate::control::Control;
use crate::load::{Answered, Caller, Kind, Mismatch, Stamps};
use crate::plan::Plan;

pub struct Append {
    client: Client,
    stream: String,
    content: Content,
    retain_bytes: Option<u64>,
    flight: Flight<Offset>,
    acknowledged: u64,
    way_back: Way,
    /// The reader, if it follows the load, and when the records that it has yet to get were due.
    subscriber: Option<(Reader<Stream>, Stamps)>,
    mismatch: Option<Mismatch>,
}

impl Append {
    pub fn new(plan: &Plan, post: Post) -> Result<Self> {
        let mut append = Self {
            client: post.writer.connect()?,
            stream: post.name,
            content: post.content,
            retain_bytes: plan.retain_bytes,
            flight: Flight::new(Kind::Write),
            acknowledged: 0,
            way_back: post.reader,
            subscriber: None,
            mismatch: None,
        };
        if plan.workload == WorkloadKind::Subscribe || plan.retain_bytes.is_some() {
            append.subscriber = Some((append.reader()?, Stamps::default()));
        }
        Ok(append)
    }

    /// How many more answers may be taken before the reader is half the retention behind. Leaving
    /// the rest slows a closed loop to the reader's pace, where it would otherwise trim what is not
    /// yet checked.
    fn lead_left(&self) -> usize {
        let (Some(bytes), Some((reader, _))) = (self.retain_bytes, &self.subscriber) else {
            return usize::MAX;
        };
        let lead = (bytes / 2 / (self.content.size_bytes() + RECORD_OVERHEAD_BYTES) as u64).max(1);
        (reader.checked() + lead).saturating_sub(self.acknowledged) as usize
    }

    fn reader(&self) -> Result<Reader<Stream>> {
        let stream = Stream(self.way_back.connect()?, self.stream.clone());
        Ok(Reader::new(stream, &self.stream, self.content.clone()))
    }
}

impl Caller for Append {
    fn prepare(&mut self, control: &Control) -> Result<()> {
        if let Some(bytes) = self.retain_bytes {
            let retention = Retention::default().with_bytes(bytes);
            control.wait(self.client.retain(&self.stream, retention))??;
        }
        Ok(())
    }

    fn call(&mut self, due: Instant, count: usize) -> Result<()> {
        let first = self.acknowledged + self.flight.calls.len() as u64;
        let append = |index| {
            let record = self.content.record(first + index as u64);
            (self.client.append(&self.stream, record), ())
        };
        self.flight.extend(due, (0..count).map(append));
        if let Some((_, stamps)) = &mut self.subscriber {
            stamps.push(due, count);
        }
        Ok(())
    }

    fn collect(&mut self, cx: &mut Context<'_>, answers: &mut Vec<Answered>) -> Result<()> {
        let most = self.lead_left();
        let (stream, index) = (&self.stream, &mut self.acknowledged);
        let collected = self
            .flight
            .collect_at_most(most, cx, answers, |offset, ()| {
                if offset != Offset(*index) {
                    self.mismatch.get_or_insert_with(|| {
                    Mismatch(format!(
                        "stream {stream:?}: call {index} was acknowledged at offset {offset}, not \
                         {index}"
                    ))
                });
                }
                *index += 1;
            });
        collected.with_context(|| format!("call {index} to stream {stream:?} failed"))?;

        let held_back = self.lead_left() == 0;
        if let Some((reader, stamps)) = &mut self.subscriber {
            let before = reader.checked();
            match reader.advance(cx, self.acknowledged, true) {
                Ok(()) => {
                    _ = stamps.answer(
                        Kind::Delivery,
                        (reader.checked() - before) as usize,
                        answers,
                    )
                }
                Err(error) => {
                    self.mismatch.get_or_insert(error.downcast()?);
                    self.subscriber = None;
                }
            }
        }
        if held_back && self.lead_left() > 0 {
            cx.waker().wake_by_ref();
        }
        Ok(())
    }

    fn is_delivering(&self) -> bool {
        (self.subscriber.as_ref()).is_some_and(|(reader, _)| reader.checked() < self.acknowledged)
    }

    fn verify(&mut self, control: &Control) -> Result<u64> {
        if let Some(mismatch) = self.mismatch.take() {
            return Err(mismatch.into());
        }
        let calls = self.acknowledged;
        let mut reader = match self.subscriber.take() {
            Some((reader, _)) => reader,
            None => self.reader()?,
        };
        control.wait(std::future::poll_fn(|cx| {
            match reader.advance(cx, calls, false) {
                Ok(()) if reader.checked() < calls => Poll::Pending,
                outcome => Poll::Ready(outcome),
            }
        }))??;
        reader.check_end(calls, control)?;
        Ok(calls)
    }

    fn clean_up(&mut self) -> Result<()> {
        let (client, stream) = (self.client.with_timeout(CLEAN_UP_TIMEOUT), &self.stream);
        let trim = || match client.describe(stream).wait()? {
            Some(info) => client.trim(stream, info.end).wait().map(drop),
            None => Ok(()),
        };
        trim().with_context(|| {
            format!("cannot empty stream {stream:?} and its like; use `rota trim`")
        })
    }
}
