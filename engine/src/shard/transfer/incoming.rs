//! Taking a peer's snapshot, up to the moment when it can be installed.

use std::time::Duration;

use rota_storage::{FileId, FileKind, StoredFile};
use rota_wire::NodeId;
use rota_wire::protocol::{PeerBody, SnapshotId, Transfer};

use super::inventory::Inventory;
use crate::shard::parts::Parts;
use crate::shard::record::Indexed;
use crate::shard::snapshot::{Restored, Restorer};

/// In election timeouts: how long a silent source is waited for, once there is much to lose by
/// starting again with another.
const PATIENCE_MAX: u64 = 120;

enum Stage {
    /// No part has come.
    Asking,
    /// Each part goes into a file and into a new state.
    Parts(SnapshotId, Restorer),
    /// The retained records are being fetched.
    Records(Restored, Inventory),
    /// They must be in the index for good, since no replay will apply their slots.
    Indexing(Restored, Indexed),
    Failed,
}

pub(super) struct Incoming {
    source: NodeId,
    stage: Stage,
    parts: u64,
    /// When the last part came, and when to ask for the next.
    heard: Duration,
    ask_due: Duration,
    file: Option<FileId>,
    stored: Option<StoredFile>,
}

impl Incoming {
    pub fn new(parts: &Parts<'_>, source: NodeId) -> Self {
        Self {
            source,
            stage: Stage::Asking,
            parts: 0,
            heard: parts.now.monotonic,
            ask_due: Duration::ZERO,
            file: None,
            stored: None,
        }
    }

    pub fn source(&self) -> NodeId {
        self.source
    }

    pub fn file(&self) -> Option<FileId> {
        self.file
    }

    pub fn link_reset(&mut self, peer: NodeId) {
        if peer == self.source {
            self.ask_due = Duration::ZERO;
        }
    }

    pub fn receive(
        &mut self,
        parts: &mut Parts<'_>,
        snapshot: SnapshotId,
        part: u64,
        last: bool,
        bytes: &[u8],
    ) {
        let starts = match self.stage {
            Stage::Asking => true,
            Stage::Parts(current, _) => snapshot != current,
            _ => false,
        };
        if starts && part == 0 {
            self.stage = Stage::Parts(
                snapshot,
                Restorer::new(parts.applier.blank.clone(), parts.protocol),
            );
            (self.file, self.parts) = (Some(parts.journal.log.start_file(FileKind::Snapshot)), 0);
        }
        let (Stage::Parts(current, restorer), Some(file)) = (&mut self.stage, self.file) else {
            return;
        };
        if (*current, self.parts) != (snapshot, part) {
            return;
        }
        (self.parts, self.heard, self.ask_due) = (part + 1, parts.now.monotonic, Duration::ZERO);
        parts.journal.log.write_file(file, bytes);
        let fed = restorer.feed(bytes);
        if (last || fed.is_err())
            && let Stage::Parts(_, restorer) = std::mem::replace(&mut self.stage, Stage::Failed)
        {
            match fed.and_then(|()| restorer.finish()) {
                Ok(restored) => self.stage = Stage::Records(restored, Inventory::new()),
                Err(why) => tracing::warn!("node {}'s snapshot cannot be used: {why}", self.source),
            }
        }
    }

    /// Whether to give up: the source is gone, there is no space, or the log has brought it all.
    pub fn is_futile(&self, parts: &Parts<'_>) -> bool {
        let timeouts = PATIENCE_MAX.min(3 + self.parts) as u32;
        let silent = parts.now.monotonic >= self.heard + parts.tuning.election_timeout * timeouts;
        parts.full
            || match &self.stage {
                Stage::Asking | Stage::Parts(..) => {
                    silent && !parts.links.is_receiving(parts.now.monotonic)
                }
                Stage::Records(restored, _) | Stage::Indexing(restored, _) => {
                    let mut marks = parts.lanes.ids().zip(&restored.marks);
                    let (theirs, ours) = (restored.applier.epoch(), parts.applier.epoch());
                    theirs < ours
                        || (theirs == ours
                            && marks
                                .all(|(lane, mark)| parts.lanes.log(lane).commit() >= mark.chosen))
                }
                Stage::Failed => silent,
            }
    }

    /// Says whether all is ready for [`Self::finish`].
    pub fn step(&mut self, parts: &mut Parts<'_>) -> bool {
        match &mut self.stage {
            Stage::Asking => self.ask(parts, None),
            &mut Stage::Parts(snapshot, _) => self.ask(parts, Some(snapshot)),
            Stage::Records(restored, inventory) => {
                if inventory.step(parts, restored.applier.machine())
                    && let Stage::Records(restored, _) =
                        std::mem::replace(&mut self.stage, Stage::Failed)
                {
                    self.stage =
                        Stage::Indexing(restored, parts.archive.coverage(parts.applier.slots));
                    parts.unfinished = true;
                }
            }
            &mut Stage::Indexing(_, wanted) => {
                let log = &mut parts.journal.log;
                self.stored = self.stored.or_else(|| log.finish_file(self.file?));
                return parts.archive.flush_through(wanted, parts.applier.slots)
                    && parts.journal.has_saved(parts.archive)
                    && self.stored.is_some();
            }
            Stage::Failed => {}
        }
        false
    }

    pub fn finish(self) -> Option<(Restored, StoredFile)> {
        match self.stage {
            Stage::Indexing(restored, _) => Some((restored, self.stored?)),
            _ => None,
        }
    }

    fn ask(&mut self, parts: &mut Parts<'_>, snapshot: Option<SnapshotId>) {
        let now = parts.now.monotonic;
        if self
            .file
            .is_some_and(|file| !parts.journal.log.file_has_room(file))
        {
            self.heard = now;
        } else if now >= self.ask_due && (self.ask_due.is_zero() || !parts.links.is_receiving(now))
        {
            self.ask_due = now + parts.tuning.election_timeout;
            let ask = Transfer::AskSnapshot {
                snapshot,
                part: self.parts,
            };
            parts.links.send(self.source, PeerBody::Transfer(ask));
        }
    }
}
