//! Living through a full disk.
//!
//! Freeing space takes space: a trim must be logged and a snapshot written before a segment can go.
//! So the log holds a **reserve**, a file that only takes up space. When a request finds none
//! it waits, the reserve is removed, and the request goes again. The disk counts as full until the
//! reserve is back.

use std::collections::VecDeque;

use super::Log;
use crate::disk::{Action, Purpose};
use crate::layout::FileName;
use crate::{IoRequest, StorageError};

#[derive(Default)]
pub(super) struct Space {
    /// The refusal that showed the disk to be full, while it is.
    pub full: Option<StorageError>,
    pub held_bytes: u64,
    /// What is left of making or removing the reserve. The first is in flight if `busy`.
    steps: VecDeque<Action>,
    busy: bool,
    /// Whether to try for the reserve although the disk is full.
    probe: bool,
    /// Requests that found no space, and those of them that may go again.
    refused: Vec<IoRequest>,
    again: VecDeque<IoRequest>,
}

impl Space {
    /// `request` found no space. What a write had left goes again, so nothing relies on a part of it.
    pub(super) fn refused(&mut self, request: IoRequest, error: StorageError) {
        let was_full = self.full.is_some();
        self.full.get_or_insert(error);
        let own = matches!(request.purpose, Purpose::Reserve);
        if own {
            // A failed allocation may keep what it got.
            self.steps.clear();
            self.busy = false;
        } else {
            self.refused.push(request);
        }
        if own || !was_full {
            self.steps.truncate(usize::from(self.busy));
            self.steps.push_back(Action::Remove(FileName::Reserve));
        }
    }

    pub(super) fn retry(&mut self) {
        self.probe = self.full.is_some() && self.refused.is_empty();
        self.freed();
    }

    /// A file has gone, so the waiting requests may find space.
    pub(super) fn freed(&mut self) {
        self.again.extend(self.refused.drain(..));
    }

    /// Drops a waiting request that is no longer wanted, and says whether there was one.
    pub(super) fn cancel(&mut self, purpose: Purpose) -> bool {
        let before = self.refused.len();
        self.refused.retain(|request| request.purpose != purpose);
        self.refused.len() < before
    }

    /// Drops a step of a segment's preparation that has found no space, even with the reserve's.
    pub(super) fn cancel_preparation(&mut self) -> bool {
        let renames = |request: &IoRequest| matches!(request.action, Action::Rename(..));
        self.is_stuck() && !self.refused.iter().any(renames) && self.cancel(Purpose::Segments)
    }

    /// Whether a request is waiting for space.
    pub(super) fn is_stuck(&self) -> bool {
        !self.refused.is_empty() && self.steps.is_empty()
    }

    pub(super) fn poll(&mut self, wanted_bytes: u64) -> Option<IoRequest> {
        if let Some(request) = self.again.pop_front() {
            return Some(request);
        }
        let short = self.full.is_none() && self.held_bytes < wanted_bytes;
        if self.steps.is_empty() && (std::mem::take(&mut self.probe) || short) {
            self.steps.extend([
                Action::Create(FileName::Reserve),
                Action::Allocate(FileName::Reserve, wanted_bytes),
            ]);
        }
        let action = *self.steps.front().filter(|_| !self.busy)?;
        self.busy = true;
        Some(IoRequest::new(Purpose::Reserve, action))
    }

    pub(super) fn step_done(&mut self) {
        self.busy = false;
        match self.steps.pop_front() {
            Some(Action::Remove(_)) => self.held_bytes = 0,
            Some(Action::Allocate(..)) if !self.refused.is_empty() && self.steps.is_empty() => {
                self.steps.push_back(Action::Remove(FileName::Reserve));
            }
            Some(Action::Allocate(_, bytes)) if self.steps.is_empty() => {
                (self.held_bytes, self.full, self.probe) = (bytes, None, false);
            }
            _ => {}
        }
    }
}

impl Log {
    /// Why the disk counts as full, if it does. The log goes on, in the space that it had reserved:
    /// give it only what leads to more.
    pub fn full(&self) -> Option<&StorageError> {
        self.space.full.as_ref()
    }

    /// Whether that space has run out too, so that a request is waiting for [`Self::retry_space`].
    pub fn is_out_of_space(&self) -> bool {
        self.space.is_stuck()
    }

    /// Finds out whether a full disk has room again. Call it now and then.
    pub fn retry_space(&mut self) {
        self.space.retry();
    }

    /// Has the reserve hold a snapshot of this length too.
    pub fn reserve_for_snapshot(&mut self, bytes: u64) {
        self.snapshot_bytes = bytes;
    }
}
