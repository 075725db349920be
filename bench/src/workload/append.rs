//! Appends to one stream, so that call number `n` must end up at offset `n`.

use std::collections::VecDeque;
use std::fmt;
use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;

use anyhow::{Context, Result};
use rota_wire::limits::RECORD_OVERHEAD_BYTES;
use rota_wire::{Client, Offset, Page, Pending};

use super::{Content, Mismatch, Workload};
use crate::control::Control;
use crate::plan::Plan;

/// A read asks for little enough that one answer usually holds it all.
const READ_BYTES: usize = 256 << 10;
const READS_IN_FLIGHT: usize = 16;

pub struct Append {
    stream: String,
    content: Content,
}

impl Workload for Append {
    type Reply = Offset;

    fn new(_: &Plan, stream: String, content: Content) -> Self {
        Self { stream, content }
    }

    #[inline]
    fn call(&mut self, client: &Client, index: u64) -> Pending<Offset> {
        client.append(&self.stream, self.content.record(index))
    }

    #[inline]
    fn check_reply(&self, index: u64, offset: Offset) -> Result<(), Mismatch> {
        if offset == Offset(index) {
            return Ok(());
        }
        Err(Mismatch(format!(
            "{self}: call {index} was acknowledged at offset {offset}, not {index}"
        )))
    }

    fn stored(&self, calls: u64) -> u64 {
        calls
    }

    fn verify(&mut self, client: &Client, calls: u64, control: &Control) -> Result<()> {
        let stream = self.stream.clone();
        self.read_back(calls, control, |from, limit| {
            client.read(&stream, from, limit)
        })
    }
}

/// The answer to a read. Tests make wrong ones, which a cluster will not.
trait Answer {
    fn records(&self) -> impl Iterator<Item = (Offset, &[u8])>;
    fn end(&self) -> Offset;
}

impl Answer for Page {
    fn records(&self) -> impl Iterator<Item = (Offset, &[u8])> {
        self.iter()
    }

    fn end(&self) -> Offset {
        self.stream_end()
    }
}

impl Append {
    /// Checks that the stream holds the records of `calls` calls, in order, and nothing else.
    fn read_back<A: Answer, F: Future<Output = Result<A, rota_wire::Error>> + Unpin>(
        &mut self,
        calls: u64,
        control: &Control,
        read: impl Fn(Offset, u32) -> F,
    ) -> Result<()> {
        let limit = (READ_BYTES / (self.content.size_bytes() + RECORD_OVERHEAD_BYTES)).max(1);
        let mut ranges = (0..calls)
            .step_by(limit)
            .map(|from| from..calls.min(from + limit as u64));
        let ask = |range: Range<u64>| {
            let pending = read(Offset(range.start), (range.end - range.start) as u32);
            (range, pending)
        };

        let mut reads = VecDeque::new();
        let mut end = Offset(0);
        loop {
            reads.extend(ranges.by_ref().take(READS_IN_FLIGHT - reads.len()).map(ask));
            let Some((mut range, pending)) = reads.pop_front() else {
                break;
            };
            let answer = control
                .wait(pending)?
                .with_context(|| format!("cannot read {self} back at offset {}", range.start))?;
            let checked = self.check_answer(&answer, range.start, calls)?;
            control.verified.fetch_add(checked, Relaxed);
            end = answer.end();
            range.start += checked;
            if !range.is_empty() {
                reads.push_front(ask(range));
            }
        }
        if end != Offset(calls) {
            return Err(self.wrong_count(end, calls).into());
        }
        Ok(())
    }

    /// Returns how many records the answer has, which is at least one.
    fn check_answer(
        &mut self,
        answer: &impl Answer,
        from: u64,
        calls: u64,
    ) -> Result<u64, Mismatch> {
        let mut index = from;
        for (offset, record) in answer.records() {
            let checked = match offset == Offset(index) {
                true => self.content.check(index, record),
                false => Err(format!("was answered with offset {offset}")),
            };
            checked.map_err(|wrong| Mismatch(format!("{self}: offset {index} {wrong}")))?;
            index += 1;
        }
        match index - from {
            0 if answer.end() <= Offset(from) => Err(self.wrong_count(answer.end(), calls)),
            0 => Err(Mismatch(format!("{self}: offset {from} has no record"))),
            count => Ok(count),
        }
    }

    fn wrong_count(&self, end: Offset, calls: u64) -> Mismatch {
        Mismatch(format!(
            "{self}: it has {end} records, but {calls} were acknowledged"
        ))
    }
}

impl fmt::Display for Append {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "stream {:?}", self.stream)
    }
}

#[cfg(test)]
mod tests {
    use std::future;

    use super::*;

    const CALLS: u64 = 1200;

    /// Some of a stream's records.
    struct Excerpt<'a>(&'a [Vec<u8>], Range<usize>);

    impl Answer for Excerpt<'_> {
        fn records(&self) -> impl Iterator<Item = (Offset, &[u8])> {
            let record = |at| Some((Offset(at as u64), self.0.get::<usize>(at)?.as_slice()));
            self.1.clone().map_while(record)
        }

        fn end(&self) -> Offset {
            Offset(self.0.len() as u64)
        }
    }

    fn workload() -> Append {
        Append {
            stream: "s".to_owned(),
            content: Content::new(1, 0, 4096),
        }
    }

    /// Verifies a stream after `fault`, through answers that hold less than was asked for.
    fn verify(fault: impl FnOnce(&mut Vec<Vec<u8>>)) -> Result<u64, String> {
        let (mut append, control) = (workload(), Control::default());
        let record = |index| append.content.record(index).to_vec();
        let mut stream = (0..CALLS).map(record).collect();
        fault(&mut stream);
        let outcome = append.read_back(CALLS, &control, |from, limit| {
            let from = from.0 as usize;
            future::ready(Ok(Excerpt(&stream, from..from + limit.min(25) as usize)))
        });
        outcome.map_err(|error| error.downcast::<Mismatch>().unwrap().0)?;
        Ok(control.verified.into_inner())
    }

    #[track_caller]
    fn assert_caught(fault: impl FnOnce(&mut Vec<Vec<u8>>), message: &str) {
        assert_eq!(verify(fault), Err(format!("stream \"s\": {message}")));
    }

    #[test]
    fn every_record_of_an_intact_stream_is_checked_once() {
        assert_eq!(verify(|_| {}), Ok(CALLS));
    }

    #[test]
    fn a_missing_record_is_caught() {
        assert_caught(
            |stream| drop(stream.remove(70)),
            "offset 70 holds what call 71 wrote, not call 70",
        );
        assert_caught(
            |stream| drop(stream.pop()),
            "it has 1199 records, but 1200 were acknowledged",
        );
        assert_caught(Vec::clear, "it has 0 records, but 1200 were acknowledged");
    }

    #[test]
    fn a_duplicated_record_is_caught() {
        assert_caught(
            |stream| stream.insert(63, stream[62].clone()),
            "offset 63 holds what call 62 wrote, not call 63",
        );
        assert_caught(
            |stream| stream.push(stream[1199].clone()),
            "it has 1201 records, but 1200 were acknowledged",
        );
    }

    #[test]
    fn an_altered_record_is_caught() {
        assert_caught(
            |stream| stream[1199][4095] ^= 1,
            "offset 1199 differs at byte 4095 from what call 1199 wrote",
        );
        assert_caught(
            |stream| stream[0].truncate(4000),
            "offset 0 has 4000 bytes, not 4096",
        );
    }

    #[test]
    fn reordered_records_are_caught() {
        assert_caught(
            |stream| stream.swap(30, 900),
            "offset 30 holds what call 900 wrote, not call 30",
        );
    }

    #[test]
    fn an_acknowledgement_of_the_wrong_offset_is_caught() {
        assert!(workload().check_reply(7, Offset(7)).is_ok());
        let mismatch = workload().check_reply(7, Offset(8)).unwrap_err();
        let expected = "stream \"s\": call 7 was acknowledged at offset 8, not 7";
        assert_eq!(mismatch.0, expected);
    }
}
