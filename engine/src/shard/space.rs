//! What a replica does when disks are full.
//!
//! | full | the full nodes | clients' writes that would add data |
//! | --- | --- | --- |
//! | a minority, while the rest are up | sit out: take no entries, and send their clients on | go on |
//! | more | take part, in the space that they had reserved, unless they cannot catch up and a majority is ahead | are refused. Reads, trims and deletes go on |

use std::time::Duration;

use rota_wire::protocol::{Batch, BatchBuilder, Command};

use super::journal::Journal;
use super::links::Links;
use crate::consensus::{Group, Tuning};

#[derive(Debug, Default)]
pub(super) struct Space {
    /// Whether this shard's disk is full, or that of another shard of this node.
    pub full: bool,
    pub neighbour_full: bool,
    /// Whether it is full and so far behind that it cannot catch up.
    pub stranded: bool,
    own_full: bool,
    /// Whether it takes no entries, and leaves the log to the others.
    pub sits_out: bool,
    /// Whether writes that would add data are refused, because no majority has room.
    pub refuses: bool,
    /// Whether the log has had its ration. Refusals, trims and read markers take space too, and must
    /// not take it faster than checkpoints give it back.
    pub pauses: bool,
    /// When the ration is renewed, and the length of the log at which it is used up.
    ration: (Duration, u64),
    /// How much has been fetched since the disk filled.
    fetched_bytes: u64,
    retry_due: Duration,
}

impl Space {
    /// Says whether this node's disk has just filled, or just ceased to be full.
    pub fn update(
        &mut self,
        now: Duration,
        group: &Group,
        tuning: &Tuning,
        journal: &mut Journal,
        links: &Links,
        applied_slots: u64,
    ) -> bool {
        let full = journal.log.full();
        let own_changed = std::mem::replace(&mut self.own_full, full.is_some()) != full.is_some();
        match full {
            Some(cause) if own_changed => {
                tracing::warn!("{cause}. Until then this node takes no more data")
            }
            None if own_changed => tracing::info!("the disk has room again"),
            _ => {}
        }
        let full = self.own_full || self.neighbour_full;
        let changed = std::mem::replace(&mut self.full, full) != full;
        if changed {
            self.fetched_bytes = 0;
        }
        if self.own_full && now >= self.retry_due {
            self.retry_due = now + tuning.election_timeout;
            journal.log.retry_space();
        }
        let peers = |full| {
            links
                .voters_reports(now)
                .filter(|(_, peer)| peer.disk_full == full)
                .count()
        };
        let with_room =
            peers(false) + usize::from(!self.full && group.place_of(group.me).is_some());
        // What it accepts and cannot apply would pin one segment after another. The majority that is furthest never sits out.
        let ahead = links
            .voters_reports(now)
            .filter(|(_, peer)| peer.state.slots > applied_slots);
        let dispensable = self.stranded && ahead.count() >= group.majority();
        self.sits_out = self.full && (with_room >= group.majority() || dispensable);
        self.refuses = with_room < group.majority() && (self.full || peers(true) > 0);
        let log_bytes = journal.log.bytes_after(None);
        if !self.refuses || now >= self.ration.0 {
            let bytes = journal.log.segment_bytes() / 4;
            self.ration = (now + tuning.election_timeout, log_bytes + bytes);
        }
        self.pauses = log_bytes >= self.ration.1;
        changed
    }

    /// A node that sits out asks for nothing, and so cannot tell whether it is still `too_far_behind`.
    pub fn note_lag(&mut self, too_far_behind: bool) {
        self.stranded = self.full && (too_far_behind || (self.stranded && self.sits_out));
    }

    pub fn fetched(&mut self, bytes: usize) {
        self.fetched_bytes += bytes as u64;
    }

    /// A node that has sat out for long would use up its reserve by catching up, and could then free nothing.
    pub fn may_fetch(&self, journal: &Journal) -> bool {
        !self.full || self.fetched_bytes < journal.log.segment_bytes() / 2
    }
}

/// The batch, with a refusal in place of each command that would add data.
pub(super) fn without_growth(batch: Batch) -> Batch {
    let grows = |command: &Command<'_>| {
        matches!(
            command,
            Command::Append { .. }
                | Command::Put { .. }
                | Command::Execute { .. }
                | Command::CompareAndSet { value: Some(_), .. }
                | Command::Redis { grows: true, .. }
        )
    };
    if !batch.commands().any(|command| grows(&command)) {
        return batch;
    }
    let (mut builder, mut commands) = (BatchBuilder::default(), batch.commands().peekable());
    while let Some(command) = commands.next() {
        if grows(&command) {
            let count = 1 + std::iter::from_fn(|| commands.next_if(grows)).count() as u16;
            builder.push(Command::Refused {
                name: command.name(),
                count,
            });
        } else {
            builder.push_with(command);
        }
    }
    builder.finish(batch.origin())
}
