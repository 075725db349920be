//! Sharing the disk among the log's parts: whose request goes next, and who gets each completion.

use super::Log;
use crate::disk::{Action, Progress, Purpose};
use crate::layout::FileName;
use crate::{IoCompletion, IoRequest, StorageError};

/// The reserve, in segments: for the one that found no space, the one after, and small files.
const RESERVE_SEGMENTS: u64 = 3;

impl Log {
    /// The next request for the disk.
    pub fn poll_io(&mut self) -> Option<IoRequest> {
        if self.failure.is_some() {
            return None;
        }
        self.partial
            .pop_front()
            .or_else(|| self.poll_groups())
            .or_else(|| self.poll_promises())
            .or_else(|| self.poll_segments())
            .or_else(|| self.poll_spares())
            .or_else(|| self.poll_space())
            .or_else(|| self.files.poll(|file| self.reads.uses(file)))
            .or_else(|| self.reads.poll())
    }

    /// Takes the completion of a request. An error is fatal: nobody can know what a failed write
    /// left on the disk, so [`durable`](Self::durable) never moves again and the error is repeated.
    /// Damage that a read finds goes to its reader, and a request that finds no space waits.
    pub fn handle_io(&mut self, completion: IoCompletion) -> Result<(), StorageError> {
        if let Some(failure) = &self.failure {
            return Err(failure.clone());
        }
        let (request, result) = match completion.progress(&self.config) {
            Progress::Finished(request, result) => (request, result),
            Progress::Partial(rest) => {
                self.partial.push_back(rest);
                return Ok(());
            }
        };
        let error = result.as_ref().err();
        let gone = error.and_then(StorageError::errno) == Some(libc::ENOENT);
        let no_space = error.is_some_and(StorageError::is_no_space);
        match (request.purpose, request.action, result) {
            (Purpose::Read(id), _, Ok(())) => self.reads.finish(id, Ok(request)),
            (Purpose::Read(id), _, Err(StorageError::Damaged(damage))) => {
                self.reads.finish(id, Err(damage))
            }
            (_, Action::Remove(_), Err(_)) if gone => self.done(request),
            (_, Action::Rename(..), Err(_)) if gone => self.segments.create_instead(),
            // Waiting for space would keep the file from being removed, which makes some.
            (Purpose::File(id), Action::Create(_) | Action::Write(..), Err(_))
                if no_space && !self.files.present.contains(&id) =>
            {
                self.done(request)
            }
            (
                _,
                Action::Create(_) | Action::Allocate(..) | Action::Write(..) | Action::Rename(..),
                Err(error),
            ) if no_space => self.space.refused(request, error),
            (.., Err(failure)) => return Err(self.failure.insert(failure).clone()),
            (.., Ok(())) => self.done(request),
        }
        Ok(())
    }

    fn done(&mut self, request: IoRequest) {
        if let Action::Remove(_) = request.action {
            self.space.freed();
        }
        match request.purpose {
            Purpose::Group(ticket) => {
                self.groups.written(ticket, request.buffer);
                self.reads.wake(self.groups.durable_end());
            }
            Purpose::Manifest => self.promises.written(),
            Purpose::Segments => self.segments.step_done(),
            Purpose::Spare => self.segments.removed(),
            Purpose::File(id) => self.files.step_done(id),
            Purpose::Reserve => self.space.step_done(),
            Purpose::Read(_) | Purpose::Recovery => {
                unreachable!("{request:?} has its own way back")
            }
        }
    }

    fn poll_groups(&mut self) -> Option<IoRequest> {
        let segment = self.groups.due(self.synced)?;
        let named = segment <= self.promises.stored().last_segment;
        named.then(|| self.groups.write(self.segments.salt(segment)))
    }

    fn poll_promises(&mut self) -> Option<IoRequest> {
        let after_durable_groups = |ticket| self.groups.oldest().is_none_or(|group| ticket < group);
        let due = |ticket| ticket <= self.synced && after_durable_groups(ticket);
        let (durable, last_segment) = (self.groups.durable_end(), self.segments.last_ready());
        self.promises.poll(&self.config, due, durable, last_segment)
    }

    fn poll_segments(&mut self) -> Option<IoRequest> {
        let wanted = (self.groups).segment_wanted(self.synced, self.space.full.is_none());
        // The last of the space must not go to a segment that nothing waits for.
        if wanted <= self.segments.last_ready() && self.space.cancel_preparation() {
            self.segments.abandon();
        }
        let being_read = |segment| self.reads.uses(FileName::Segment(segment));
        let at_leisure = self.groups.are_small()
            && self.groups.end().segment <= self.segments.last_ready()
            && self.space.full.is_none();
        (self.segments).poll(
            &self.config,
            self.promises.stored(),
            wanted,
            at_leisure,
            being_read,
        )
    }

    fn poll_spares(&mut self) -> Option<IoRequest> {
        let being_read = |segment| self.reads.uses(FileName::Segment(segment));
        self.segments
            .poll_removal(self.space.full.is_some(), being_read)
    }

    /// A log that has never needed a second segment has nothing to free, and takes no reserve.
    fn poll_space(&mut self) -> Option<IoRequest> {
        let wanted = self.segments.last_ready() > 1 || self.space.full.is_some();
        let segments = RESERVE_SEGMENTS + self.snapshot_bytes / self.segment_bytes();
        self.space
            .poll(u64::from(wanted) * segments * self.segment_bytes())
    }
}
