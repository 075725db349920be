//! Updates the manifest: one copy and then the other, so that a power cut tears at most one.

use std::collections::VecDeque;

use bytes::Bytes;

use super::Ticket;
use crate::disk::{Action, Purpose};
use crate::layout::{FileName, Manifest, Position};
use crate::{IoRequest, LogConfig};

/// The caller's part of the manifest, as it stood at some ticket.
#[derive(Clone)]
pub(super) struct Change {
    ticket: Ticket,
    pub promises: Bytes,
    pub start: Position,
    pub sealed: bool,
}

struct Update {
    manifest: Manifest,
    /// The newest change that it holds.
    change: Change,
    copies_written: usize,
    in_flight: bool,
}

pub(super) struct Promises {
    stored: Manifest,
    /// The newest change that `stored` holds.
    stored_change: Change,
    /// The changes after that. Each waits for different groups; were there only the newest, a
    /// steady flow of appends and saves could keep it waiting for ever.
    changes: VecDeque<Change>,
    update: Option<Update>,
}

impl Promises {
    pub(super) fn new(stored: Manifest) -> Self {
        let stored_change = Change {
            ticket: Ticket::default(),
            promises: stored.promises.clone(),
            start: stored.start,
            sealed: stored.sealed,
        };
        Self {
            stored,
            stored_change,
            changes: VecDeque::new(),
            update: None,
        }
    }

    /// What both copies durably hold.
    pub(super) fn stored(&self) -> &Manifest {
        &self.stored
    }

    /// What they will hold after every change.
    pub(super) fn wanted(&self) -> &Change {
        self.changes.back().unwrap_or(&self.stored_change)
    }

    /// The ticket of the first change that is not durable.
    pub(super) fn oldest(&self) -> Option<Ticket> {
        self.changes.front().map(|change| change.ticket)
    }

    /// A change to fill in, which comes after everything up to `latest`.
    pub(super) fn change(&mut self, latest: &mut Ticket) -> &mut Change {
        let writing = self.update.as_ref().map(|update| update.change.ticket);
        let last = self.changes.back().map(|change| change.ticket);
        if last != Some(*latest) || last == writing {
            let ticket = latest.advance();
            self.changes.push_back(Change {
                ticket,
                ..self.wanted().clone()
            });
        }
        self.changes.back_mut().expect("there is a change")
    }

    pub(super) fn poll(
        &mut self,
        config: &LogConfig,
        is_due: impl Fn(Ticket) -> bool,
        durable: Position,
        last_segment: u64,
    ) -> Option<IoRequest> {
        if self.update.is_none() {
            let due = self
                .changes
                .iter()
                .take_while(|change| is_due(change.ticket))
                .last();
            if due.is_none() && last_segment == self.stored.last_segment {
                return None;
            }
            let change = due.unwrap_or(&self.stored_change).clone();
            let manifest = Manifest {
                sequence: self.stored.sequence + 1,
                generation: self.stored.generation,
                start: change.start,
                last_segment,
                durable,
                sealed: change.sealed,
                promises: change.promises.clone(),
            };
            self.update = Some(Update {
                manifest,
                change,
                copies_written: 0,
                in_flight: false,
            });
        }
        let update = self.update.as_mut().filter(|update| !update.in_flight)?;
        update.in_flight = true;
        let action = Action::Write(FileName::PROMISES[update.copies_written], 0);
        let block = update.manifest.encode(config);
        Some(IoRequest::with_buffer(Purpose::Manifest, action, block))
    }

    pub(super) fn written(&mut self) {
        let mut update = self
            .update
            .take()
            .expect("the completion is of this log's write");
        update.in_flight = false;
        update.copies_written += 1;
        if update.copies_written < FileName::PROMISES.len() {
            self.update = Some(update);
            return;
        }
        self.changes
            .retain(|change| change.ticket > update.change.ticket);
        (self.stored, self.stored_change) = (update.manifest, update.change);
    }
}
