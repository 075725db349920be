//! Reading a stream back and checking each record, after the load or as it grows.

use std::collections::VecDeque;
use std::ops::Range;
use std::pin::Pin;
use std::task::{Context, Poll};

use anyhow::{Context as _, Result, bail};
use rota_wire::limits::RECORD_OVERHEAD_BYTES;
use rota_wire::{Client, Error, ErrorKind, Offset, Page, Pending};

use super::Content;
use crate::control::Control;
use crate::load::Mismatch;

/// A read asks for little enough that one answer usually holds it all.
const READ_BYTES: usize = 256 << 10;
const READS_IN_FLIGHT: usize = 32;

/// Where records come from. Tests give wrong ones, which a cluster will not.
pub trait Source {
    type Answer;
    type Read: Future<Output = Result<Self::Answer, Error>> + Unpin;

    fn read(&self, from: Offset, limit: u32, waits: bool) -> Self::Read;
    fn records(answer: &Self::Answer) -> impl Iterator<Item = (Offset, &[u8])>;
    fn end(answer: &Self::Answer) -> Offset;
}

pub struct Stream(pub Client, pub String);

impl Source for Stream {
    type Answer = Page;
    type Read = Pending<Page>;

    fn read(&self, from: Offset, limit: u32, waits: bool) -> Pending<Page> {
        match waits {
            true => self.0.follow(&self.1, from, limit),
            false => self.0.read(&self.1, from, limit),
        }
    }

    fn records(page: &Page) -> impl Iterator<Item = (Offset, &[u8])> {
        page.iter()
    }

    fn end(page: &Page) -> Offset {
        page.stream_end()
    }
}

pub struct Reader<S: Source> {
    source: S,
    name: String,
    content: Content,
    /// How many records one read asks for.
    limit: u64,
    checked: u64,
    /// In order of offset. An empty range stands for a read that waits for whatever comes next.
    reads: VecDeque<(Range<u64>, S::Read)>,
}

impl<S: Source> Reader<S> {
    pub fn new(source: S, name: &str, content: Content) -> Self {
        Self {
            source,
            name: format!("stream {name:?}"),
            limit: (READ_BYTES / (content.size_bytes() + RECORD_OVERHEAD_BYTES)).max(1) as u64,
            content,
            checked: 0,
            reads: VecDeque::new(),
        }
    }

    /// How many records, from the first, it has found right.
    pub fn checked(&self) -> u64 {
        self.checked
    }

    /// Checks what has arrived, and asks for more of the `known` records that must be there. If it
    /// `follows`, it also waits for those beyond. A wrong record is a [`Mismatch`].
    pub fn advance(&mut self, cx: &mut Context<'_>, known: u64, follows: bool) -> Result<()> {
        loop {
            self.ask(known, follows);
            let Some(Poll::Ready(answer)) = self
                .reads
                .front_mut()
                .map(|(_, read)| Pin::new(read).poll(cx))
            else {
                return Ok(());
            };
            let (range, _) = self.reads.pop_front().expect("it was just polled");
            if (answer.as_ref())
                .is_err_and(|error| matches!(error.kind(), ErrorKind::Trimmed { .. }))
            {
                bail!(
                    "{} was trimmed before its reader got there; raise --retain",
                    self.name
                );
            }
            let answer = answer
                .with_context(|| format!("cannot read {} at offset {}", self.name, range.start))?;
            self.check(&answer)?;
            if self.checked == range.start && !range.is_empty() {
                return Err(match S::end(&answer) {
                    end if end.0 <= range.start => self.wrong_count(end, known),
                    _ => Mismatch(format!(
                        "{}: offset {} has no record",
                        self.name, range.start
                    )),
                }
                .into());
            }
            if self.checked < range.end {
                self.reads.push_front(self.read(self.checked..range.end));
            }
        }
    }

    /// Checks that the stream has no records beyond those of `calls` calls.
    pub fn check_end(&self, calls: u64, control: &Control) -> Result<()> {
        let answer = control.wait(self.source.read(Offset(calls), 0, false))?;
        match S::end(&answer.with_context(|| format!("cannot find the end of {}", self.name))?) {
            end if end == Offset(calls) => Ok(()),
            end => Err(self.wrong_count(end, calls).into()),
        }
    }

    fn ask(&mut self, known: u64, follows: bool) {
        while self.reads.len() < READS_IN_FLIGHT {
            let range = match self.reads.back() {
                None if self.checked < known => self.checked..known.min(self.checked + self.limit),
                None if follows => self.checked..self.checked,
                // Behind the first, only full reads are worth their requests.
                Some((last, _)) if !last.is_empty() && last.end + self.limit <= known => {
                    last.end..last.end + self.limit
                }
                _ => return,
            };
            self.reads.push_back(self.read(range));
        }
    }

    fn read(&self, range: Range<u64>) -> (Range<u64>, S::Read) {
        let waits = range.is_empty();
        let limit = if waits {
            self.limit
        } else {
            range.end - range.start
        };
        let read = self.source.read(Offset(range.start), limit as u32, waits);
        (range, read)
    }

    fn check(&mut self, answer: &S::Answer) -> Result<(), Mismatch> {
        for (offset, record) in S::records(answer) {
            let index = self.checked;
            let checked = match offset == Offset(index) {
                true => self.content.check(index, record),
                false => Err(format!("was answered with offset {offset}")),
            };
            checked.map_err(|wrong| Mismatch(format!("{}: offset {index} {wrong}", self.name)))?;
            self.checked += 1;
        }
        Ok(())
    }

    fn wrong_count(&self, end: Offset, calls: u64) -> Mismatch {
        let name = &self.name;
        Mismatch(format!(
            "{name}: it has {end} records, but {calls} were acknowledged"
        ))
    }
}

#[cfg(test)]
mod tests {
    use std::future::{self, Ready};
    use std::task::Waker;

    use super::*;

    const CALLS: u64 = 1200;

    /// A stream whose answers hold less than was asked for.
    impl<'a> Source for &'a [Vec<u8>] {
        type Answer = (&'a [Vec<u8>], Range<usize>);
        type Read = Ready<Result<Self::Answer, Error>>;

        fn read(&self, from: Offset, limit: u32, _: bool) -> Self::Read {
            let from = from.0 as usize;
            future::ready(Ok((self, from..from + limit.min(25) as usize)))
        }

        fn records((stream, range): &Self::Answer) -> impl Iterator<Item = (Offset, &[u8])> {
            let record = |at| Some((Offset(at as u64), stream.get::<usize>(at)?.as_slice()));
            range.clone().map_while(record)
        }

        fn end((stream, _): &Self::Answer) -> Offset {
            Offset(stream.len() as u64)
        }
    }

    fn verify(fault: impl FnOnce(&mut Vec<Vec<u8>>)) -> Result<u64, String> {
        let mut content = Content::new(1, 0, 4096);
        let mut stream = (0..CALLS)
            .map(|index| content.record(index).to_vec())
            .collect();
        fault(&mut stream);
        let mut reader = Reader::new(stream.as_slice(), "s", content);
        (reader.advance(&mut Context::from_waker(Waker::noop()), CALLS, false))
            .and_then(|()| reader.check_end(CALLS, &Control::default()))
            .map_err(|error| error.downcast::<Mismatch>().unwrap().0)?;
        Ok(reader.checked())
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
}
