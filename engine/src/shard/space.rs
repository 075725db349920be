//! What a replica does when disks are full.
//!
//! | full | the full nodes | clients' writes that would add data |
//! | --- | --- | --- |
//! | a minority, while the rest are up | sit out: take no entries, and send their clients on | go on |
//! | more | take part, in the space that they had reserved | are refused. Reads, trims and deletes go on |

use std::time::Duration;

use rota_wire::protocol::{Batch, BatchBuilder, Command};

use super::journal::Journal;
use super::links::Links;
use crate::consensus::{Group, Tuning};

#[derive(Debug, Default)]
pub(super) struct Space {
    pub full: bool,
    pub sits_out: bool,
    pub refuses: bool,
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
    ) -> bool {
        let full = journal.log.full();
        let changed = self.full != full.is_some();
        match full {
            Some(cause) if changed => {
                tracing::warn!("{cause}. Until then this node takes no more data")
            }
            None if changed => tracing::info!("the disk has room again"),
            _ => {}
        }
        self.full = full.is_some();
        if changed {
            self.fetched_bytes = 0;
        }
        if self.full && now >= self.retry_due {
            self.retry_due = now + tuning.election_timeout;
            journal.log.retry_space();
        }
        let peers = |full| {
            links
                .reports(now)
                .filter(|(_, peer)| peer.disk_full == full)
                .count()
        };
        let with_room = peers(false) + usize::from(!self.full);
        self.sits_out = self.full && with_room >= group.majority();
        self.refuses = with_room < group.majority() && (self.full || peers(true) > 0);
        changed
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
                | Command::CompareAndSet { value: Some(_), .. }
        )
    };
    if !batch.commands().any(|command| grows(&command)) {
        return batch;
    }
    let mut builder = BatchBuilder::default();
    for command in batch.commands() {
        match grows(&command) {
            true => builder.push(Command::Refused {
                name: command.name(),
            }),
            false => builder.push_with(command),
        }
    }
    builder.finish(batch.origin())
}
