//! A directory that is looked at, and left as it is.

use std::collections::VecDeque;

use super::{Action, Disk, IoCompletion, IoRequest};

/// Reads from another disk, and answers every other request as done. So recovery can run on a directory without
/// changing it, as long as nothing reads back what it wrote.
#[derive(Debug)]
pub struct ReadOnly<D> {
    disk: D,
    ignored: VecDeque<IoCompletion>,
}

impl<D> ReadOnly<D> {
    /// Wraps a disk.
    pub fn new(disk: D) -> Self {
        Self {
            disk,
            ignored: VecDeque::new(),
        }
    }
}

impl<D: Disk> Disk for ReadOnly<D> {
    fn submit(&mut self, request: IoRequest) {
        match request.action {
            Action::Read(..) | Action::List | Action::Evict(_) => self.disk.submit(request),
            _ => self.ignored.push_back(IoCompletion {
                result: Ok(request.buffer.len() - request.done),
                request,
            }),
        }
    }

    fn poll(&mut self) -> Option<IoCompletion> {
        self.ignored.pop_front().or_else(|| self.disk.poll())
    }

    fn wait(&mut self) -> IoCompletion {
        self.ignored.pop_front().unwrap_or_else(|| self.disk.wait())
    }
}
