//! Making runs: from a frozen table, or from other runs.

use std::ops::Bound::{Excluded, Unbounded};
use std::task::Poll;

use rota_wire::Offset;
use rota_wire::protocol::{Appended, StreamId};

use super::pages::{EXTENTS_PER_PAGE, Pages};
use super::{Bound, Cursor, Table};
use crate::{Extent, FileId, FileKind, Log, StoredFile};

/// How many extents one step looks at, which takes a fraction of a millisecond.
const STEP_EXTENTS_MAX: usize = 4096;

#[derive(Debug, Default)]
struct RunWriter {
    file: Option<FileId>,
    page: Vec<u8>,
    ended: bool,
}

impl RunWriter {
    /// Writes some of what `next` gives, and returns the run once it is all durable.
    fn step(
        &mut self,
        log: &mut Log,
        is_trimmed: &dyn Fn(&Appended) -> bool,
        busy: &mut bool,
        mut next: impl FnMut(&mut Log) -> Poll<Option<Extent>>,
    ) -> Option<StoredFile> {
        let file = *(self.file).get_or_insert_with(|| log.start_file(FileKind::Index));
        for _ in 0..STEP_EXTENTS_MAX {
            if self.ended {
                return log.finish_file(file);
            }
            if self.page.is_empty() && !log.file_has_room(file) {
                return None;
            }
            match next(log) {
                Poll::Pending => return None,
                Poll::Ready(None) => self.ended = true,
                Poll::Ready(Some(extent)) if is_trimmed(&extent.appended) => {}
                Poll::Ready(Some(extent)) => extent.encode(&mut self.page),
            }
            if self.ended || self.page.len() == EXTENTS_PER_PAGE * Extent::BYTES {
                log.write_file(file, &self.page);
                self.page.clear();
            }
        }
        *busy = true;
        None
    }
}

#[derive(Debug)]
pub(super) struct Flush {
    pub table: Table,
    /// The last key written.
    written: (StreamId, Offset),
    writer: RunWriter,
}

impl Flush {
    pub fn new(table: Table) -> Self {
        Self {
            table,
            written: Default::default(),
            writer: RunWriter::default(),
        }
    }

    pub fn output(&self) -> Option<FileId> {
        self.writer.file
    }

    pub fn step(
        &mut self,
        log: &mut Log,
        is_trimmed: &dyn Fn(&Appended) -> bool,
        busy: &mut bool,
    ) -> Option<StoredFile> {
        let mut rest = self.table.range((Excluded(self.written), Unbounded));
        self.writer.step(log, is_trimmed, busy, |_| {
            let next = rest.next().inspect(|(key, _)| self.written = **key);
            Poll::Ready(next.map(|(_, extent)| *extent))
        })
    }
}

#[derive(Debug)]
pub(super) struct Merge {
    inputs: Vec<StoredFile>,
    cursor: Cursor,
    writer: RunWriter,
}

impl Merge {
    pub fn new(inputs: Vec<StoredFile>) -> Self {
        let mut cursor = Cursor::new(Bound::Offset(StreamId(0), Offset(0)));
        cursor.set_runs(&inputs);
        Self {
            inputs,
            cursor,
            writer: RunWriter::default(),
        }
    }

    pub fn inputs(&self) -> &[StoredFile] {
        &self.inputs
    }

    pub fn output(&self) -> Option<FileId> {
        self.writer.file
    }

    pub fn step(
        &mut self,
        pages: &mut Pages,
        log: &mut Log,
        is_trimmed: &dyn Fn(&Appended) -> bool,
        busy: &mut bool,
    ) -> Option<StoredFile> {
        self.writer.step(log, is_trimmed, busy, |log| {
            let next = self.cursor.peek(pages, log, [None; 2]);
            if let Poll::Ready(Some(extent)) = &next {
                self.cursor.seek(Bound::after(&extent.appended));
            }
            next
        })
    }
}
