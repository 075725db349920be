//! A place in one run, which only moves forward.
//!
//! A run has no inner pages, so one damaged page costs only its own extents. A cursor finds its place
//! by bisecting the pages, whose first few probes are the same for everyone and stay in the cache.
//! From there it reads ahead, twice as far each time.

use std::collections::VecDeque;
use std::ops::Range;
use std::task::{Poll, ready};

use super::Bound;
use super::pages::{Page, Pages};
use crate::{Extent, Log, PagesRead, StoredFile};

const READ_AHEAD_PAGES_MAX: u32 = 64;

#[derive(Debug)]
pub(super) struct RunCursor {
    pub run: StoredFile,
    /// The pages in hand, and how much of the first is passed.
    held: VecDeque<Page>,
    passed: usize,
    /// The page after them.
    next: u32,
    /// Whether the pages last read had anything wanted, or ended in damage and so say nothing. If
    /// not, the bound may be far ahead.
    near: bool,
    stride: u32,
    /// The pages that a bisection has yet to decide on.
    search: Option<Range<u32>>,
    reading: Option<PagesRead>,
}

impl RunCursor {
    pub fn new(run: StoredFile) -> Self {
        Self {
            run,
            held: VecDeque::new(),
            passed: 0,
            next: 0,
            near: false,
            stride: 1,
            search: None,
            reading: None,
        }
    }

    /// The first extent that `bound` does not pass.
    pub fn peek(
        &mut self,
        bound: Bound,
        pages: &mut Pages,
        log: &mut Log,
    ) -> Poll<Option<&Extent>> {
        loop {
            if let Some(page) = self.held.front() {
                let rest = &page[self.passed..];
                self.passed += match rest.iter().take(2).position(|each| !bound.passes(each)) {
                    Some(close) => close,
                    None => rest.partition_point(|each| bound.passes(each)),
                };
                if self.passed < page.len() {
                    self.near = true;
                    return Poll::Ready(Some(&self.held[0][self.passed]));
                }
                self.held.pop_front();
                self.passed = 0;
            } else if self.next >= self.run.pages {
                return Poll::Ready(None);
            } else if self.near {
                ready!(self.read_on(pages, log));
                self.near = self.held.back().is_some_and(|page| page.is_empty());
            } else {
                ready!(self.bisect(bound, pages, log));
                (self.near, self.stride) = (true, 1);
            }
        }
    }

    fn read_on(&mut self, pages: &mut Pages, log: &mut Log) -> Poll<()> {
        if self.reading.is_none()
            && self.stride == 1
            && let Some(page) = pages.get(self.run.id, self.next)
        {
            self.held.push_back(page);
        } else {
            let end = self.run.pages.min(self.next.saturating_add(self.stride));
            self.held = ready!(self.read(self.next..end, pages, log)).into();
        }
        self.next += self.held.len() as u32;
        self.stride = READ_AHEAD_PAGES_MAX.min(2 * self.stride);
        Poll::Ready(())
    }

    /// Moves `next` on to a page before which all is passed. A damaged page counts as not passed.
    fn bisect(&mut self, bound: Bound, pages: &mut Pages, log: &mut Log) -> Poll<()> {
        loop {
            let Range { start, end } = *self.search.get_or_insert(self.next..self.run.pages);
            if start >= end {
                (self.next, self.search) = (start, None);
                return Poll::Ready(());
            }
            let middle = start.midpoint(end);
            self.search = Some(match ready!(self.probe(middle, pages, log)).last() {
                Some(last) if bound.passes(last) => middle + 1..end,
                _ => start..middle,
            });
        }
    }

    fn probe(&mut self, number: u32, pages: &mut Pages, log: &mut Log) -> Poll<Page> {
        if let Some(page) = pages.get(self.run.id, number) {
            self.reading = None;
            return Poll::Ready(page);
        }
        let page = ready!(self.read(number..number + 1, pages, log)).remove(0);
        pages.keep(self.run.id, number, page.clone());
        Poll::Ready(page)
    }

    /// Asked the same until it is ready.
    fn read(&mut self, wanted: Range<u32>, pages: &mut Pages, log: &mut Log) -> Poll<Vec<Page>> {
        let id = self.run.id;
        let reading = (self.reading).get_or_insert_with(|| log.read_pages(id, wanted.clone()));
        let payloads = ready!(reading.poll(log));
        self.reading = None;
        let decode = |(number, payload)| pages.decode(log, id, number, payload);
        Poll::Ready(wanted.zip(payloads).map(decode).collect())
    }
}
