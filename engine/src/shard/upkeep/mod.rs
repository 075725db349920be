//! The background work that keeps a replica's disk bounded and sound.
//!
//! Space comes back in four steps. **Retention** turns a stream's limits into trims, through the log.
//! The **census** counts what each old segment still holds, and moves records out of those that are
//! mostly garbage. A **checkpoint** then makes all that durable, and only then are the empty segments
//! released. The **history** says how much of the log must stay for peers that are behind.
//!
//! Each does a bounded piece of work in a step, so none holds up the shard.

mod census;
mod checkpoint;
mod history;
mod retention;
mod scrub;

use std::time::Duration;

use rota_storage::{FileId, Location, StoredFile};
use rota_wire::protocol::{Batch, Round, WriteId};

use self::census::Census;
use self::checkpoint::Checkpoint;
pub(super) use self::history::{History, Milestone, Segments};
use self::retention::RetentionWatch;
use self::scrub::Scrub;
use super::parts::Parts;
use super::record::Bookmark;

pub(super) struct Upkeep {
    pub history: History,
    checkpoint: Option<Checkpoint>,
    /// When the last one began.
    checkpointed: Duration,
    /// When a checkpoint that could not start is tried again. Whatever asked for it still does.
    next_try: Duration,
    /// Whether a shutdown has begun its own.
    last_begun: bool,
    census: Census,
    scrub: Scrub,
    retention: RetentionWatch,
}

impl Upkeep {
    pub fn new(now: Duration, history: History, scrubbed: Bookmark, first_nonce: u64) -> Self {
        Self {
            history,
            checkpoint: None,
            checkpointed: now,
            next_try: now,
            last_begun: false,
            census: Census::default(),
            scrub: Scrub::new(now, scrubbed),
            retention: RetentionWatch::new(first_nonce),
        }
    }

    pub fn is_checkpointing(&self) -> bool {
        self.checkpoint.is_some()
    }

    /// The snapshot that is being written, if any is.
    pub fn checkpoint_file(&self) -> Option<FileId> {
        self.checkpoint.as_ref().map(Checkpoint::file)
    }

    /// A peer's snapshot has been installed at `record`.
    pub fn installed(&mut self, file: StoredFile, record: Location, chosen: Vec<Round>) {
        self.history.restart(file, record, chosen);
        self.census.abandon();
    }

    /// Returns any expiries to propose, which it looks for only if it `may_propose`. While the node is
    /// `damaged`, it looks for no segments to release.
    pub fn step(
        &mut self,
        parts: &mut Parts<'_>,
        damaged: bool,
        may_propose: bool,
    ) -> Option<Batch> {
        if parts.archive.exporting {
            self.census.abandon();
        } else if !damaged {
            self.census.step(parts, &self.history);
            self.scrub.step(parts, &mut self.history);
            if parts.full {
                let waiting = self.checkpoint.as_mut().map(Checkpoint::take_empty);
                self.census.return_empty(waiting.unwrap_or_default());
                self.census.release_at_once(parts);
            }
        }
        // A snapshot that does not fit would keep the space that a smaller one needs.
        if let Some(stuck) = self
            .checkpoint
            .take_if(|checkpoint| parts.journal.log.is_out_of_space() && checkpoint.is_writing())
        {
            parts.journal.log.remove_file(stuck.file());
            self.census.abandon();
            self.history.ask_for_checkpoint();
        }
        let due = self.checkpoint.is_none() && self.is_checkpoint_due(parts);
        self.run_checkpoint(parts, due);
        self.retention.step(parts, may_propose)
    }

    /// Takes a last checkpoint if that is quick, and says whether there is nothing left to wait for.
    /// After it, damage to any one record can be repaired by itself.
    pub fn wind_down(&mut self, parts: &mut Parts<'_>) -> bool {
        if parts.machine().memory_bytes() > parts.tuning.snapshot_bytes {
            return true;
        }
        self.run_checkpoint(parts, false);
        if self.checkpoint.is_none() && !std::mem::replace(&mut self.last_begun, true) {
            self.run_checkpoint(parts, self.history.growth_bytes(parts) > 0);
        }
        self.checkpoint.is_none()
    }

    /// The last expiries that were proposed, if any were.
    pub fn proposal(&self) -> WriteId {
        self.retention.proposal()
    }

    /// Removes the snapshots and runs that nothing needs, whether replaced or left by a crash.
    pub fn sweep(&self, parts: &mut Parts<'_>, transferred: [Option<FileId>; 2]) {
        if !parts.journal.has_saved(parts.archive) {
            return;
        }
        let writing = self.checkpoint_file();
        let needed = |id: &FileId| {
            writing == Some(*id)
                || transferred.contains(&Some(*id))
                || self.history.uses(*id)
                || parts.archive.index.uses(*id)
        };
        let unneeded: Vec<_> = parts.journal.log.files().filter(|id| !needed(id)).collect();
        unneeded
            .into_iter()
            .for_each(|id| parts.journal.log.remove_file(id));
    }

    fn run_checkpoint(&mut self, parts: &mut Parts<'_>, start: bool) {
        if start && self.checkpoint.is_none() {
            self.checkpointed = parts.now.monotonic;
            self.checkpoint =
                Checkpoint::start(parts, self.scrub.bookmark(), || self.census.take_empty());
            match self.checkpoint {
                Some(_) => self.history.checkpoint_began(),
                None => self.next_try = parts.now.monotonic + parts.tuning.election_timeout,
            }
        }
        if let Some(milestone) = self
            .checkpoint
            .as_mut()
            .and_then(|checkpoint| checkpoint.step(parts))
        {
            let current = self
                .checkpoint
                .take()
                .is_some_and(|checkpoint| checkpoint.epoch == parts.applier.epoch());
            self.history.push(milestone, current);
            parts.unfinished = true;
        }
    }

    /// A checkpoint writes the whole state, so the larger that is, the more it must be good for.
    fn is_checkpoint_due(&self, parts: &Parts<'_>) -> bool {
        let (tuning, log) = (parts.tuning, &parts.journal.log);
        let (state_bytes, growth_bytes) = (
            parts.machine().memory_bytes(),
            self.history.growth_bytes(parts),
        );
        let since = parts.now.monotonic.saturating_sub(self.checkpointed);
        let empty_bytes = self.census.empty_count() as u64 * log.segment_bytes();
        let overtaken = (self.history.latest().record)
            .is_none_or(|record| record.segment() < log.last_segment());
        let frees = if parts.full {
            overtaken
        } else {
            empty_bytes > state_bytes / 2
        };
        let rested = since >= tuning.election_timeout / 2;
        let due = growth_bytes >= tuning.snapshot_bytes.max(state_bytes)
            || (since >= tuning.snapshot_interval && growth_bytes > state_bytes / 16)
            || (rested && frees)
            || self.history.wants_checkpoint();
        due && parts.now.monotonic >= self.next_try
            && !log.is_out_of_space()
            && (!parts.full || since >= tuning.election_timeout)
    }
}

#[cfg(test)]
mod tests {
    use rota_storage::{LogConfig, MemoryDisk, Recovery};
    use rota_wire::limits::FRAME_BYTES_MAX;
    use rota_wire::protocol::{ClusterId, Entry, LaneId, Term};
    use rota_wire::{ClusterSettings, Member, NodeId, Protocol, ShardId};

    use super::*;
    use crate::consensus::{Change, Reason};
    use crate::shard::parts::parts;
    use crate::shard::record::Held;
    use crate::shard::{Now, Shard, ShardConfig};

    fn new_shard() -> Shard {
        let (node, shard) = (NodeId(1), ShardId(0));
        let members = vec![Member::new(node, "127.0.0.1:1")];
        let mut settings = ClusterSettings::new("upkeep", members, 1).unwrap();
        settings.protocol = Protocol::RaftStar;
        let log = LogConfig {
            cluster: ClusterId::of(&settings.name),
            node,
            shard,
            segment_bytes: 32 << 10,
            seed: 0,
            label: String::new(),
        };
        let mut disk = MemoryDisk::new(0);
        rota_storage::format(&mut disk, &log).unwrap();
        let recovery = Recovery::start(&mut disk, log).unwrap();
        let config = ShardConfig::new(settings, node, shard, 0);
        Shard::recover(config, recovery, Now::default()).unwrap()
    }

    #[test]
    fn a_checkpoint_that_cannot_start_leaves_the_empty_segments_to_the_next() {
        let mut shard = new_shard();
        let (upkeep, parts) = (&mut shard.upkeep, &mut parts!(shard, Now::default()));
        // More entries than one record can list. They alternate, since neighbours of a kind merge.
        let count = FRAME_BYTES_MAX / size_of::<rkyv::Archived<Held>>() + 1;
        let entries = [Entry::Noop(1), Entry::Skip(1)].into_iter().cycle();
        let waiting = Change {
            reason: Reason::Learn,
            term: Term::default(),
            ballot: Term::default(),
            from: Round(0),
            entries: entries.take(count).collect(),
        };
        parts.lanes.replay(LaneId(0), &waiting);
        upkeep.census.return_empty(vec![3, 5]);

        upkeep.run_checkpoint(parts, true);
        assert!(!upkeep.is_checkpointing());

        // None has a value, so one call applies them all.
        assert!(parts.lanes.next_value().is_none());
        upkeep.run_checkpoint(parts, true);
        let checkpoint = upkeep.checkpoint.as_mut().expect("nothing waits");
        assert_eq!(checkpoint.take_empty(), [3, 5]);
    }
}
