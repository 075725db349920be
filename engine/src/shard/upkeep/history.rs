//! How much of the log before the latest snapshot is kept, for peers that are behind it.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use rota_storage::{Damage, FileId, Location, StoredFile};
use rota_wire::NodeId;
use rota_wire::protocol::{LaneId, Progress, Round, Slot, SnapshotId};

use crate::shard::parts::Parts;
use crate::shard::record::Tail;

/// In intervals between snapshots: how much log is kept for a peer that is silent or has no space, and
/// for one that is catching up. The second lets a slow transfer end in the log, and not in another.
const KEPT_FOR_SILENT: u64 = 2;
const KEPT_FOR_LIVE: u64 = 16;

/// A snapshot, and so a point from which the log can be passed on.
#[derive(Clone, Debug)]
pub(in crate::shard) struct Milestone {
    /// None for the empty state, and for a snapshot that is damaged.
    pub file: Option<StoredFile>,
    /// Its record in the log.
    pub record: Option<Location>,
    /// Where it stands in each lane.
    pub chosen: Vec<Round>,
    /// Where the later slots are.
    pub later: Segments,
}

/// All segments from one on, and a few before it.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(in crate::shard) struct Segments {
    from: u64,
    earlier: BTreeSet<u64>,
}

impl Segments {
    /// A slot may wait long to be applied, as during a transfer. It must not hold on to the segments
    /// between its own and the checkpoint's, which may be what fills the disk.
    pub fn after_checkpoint(record: Location, tails: &[Tail]) -> Self {
        let waiting = tails.iter().flat_map(Tail::locations);
        Self {
            from: record.segment(),
            earlier: waiting.map(Location::segment).collect(),
        }
    }

    pub fn contains(&self, segment: u64) -> bool {
        segment >= self.from || self.earlier.contains(&segment)
    }
}

#[derive(Debug)]
pub(in crate::shard) struct History {
    /// The oldest first, and never empty.
    milestones: VecDeque<Milestone>,
    /// What recovery would read: the checkpoint in force, and the snapshots installed since.
    replayed: Vec<Milestone>,
    /// The snapshot that each peer is taking.
    pins: BTreeMap<NodeId, FileId>,
    /// For each lane, from where every slot is in the log and can be read back. It never goes back,
    /// though an installed snapshot may be older than the last checkpoint in some lanes.
    readable_from: Vec<Round>,
    wants_checkpoint: bool,
}

impl History {
    pub fn new(checkpoint: Milestone) -> Self {
        Self {
            readable_from: checkpoint.chosen.clone(),
            milestones: [checkpoint.clone()].into(),
            replayed: vec![checkpoint],
            pins: BTreeMap::new(),
            wants_checkpoint: false,
        }
    }

    /// The node has entered an epoch at `record`. A peer that is not in it needs a snapshot from here on.
    pub fn enter_epoch(&mut self, record: Location, lanes: usize) {
        self.readable_from = vec![Round(0); lanes];
        let later = Segments::after_checkpoint(record, &[]);
        self.milestones = [Milestone {
            file: None,
            record: Some(record),
            chosen: self.readable_from.clone(),
            later,
        }]
        .into();
        self.pins.clear();
        self.wants_checkpoint = true;
    }

    /// A checkpoint has come into force. Unless it is of the `current` epoch, it serves only recovery.
    pub fn push(&mut self, checkpoint: Milestone, current: bool) {
        self.milestones.extend(current.then(|| checkpoint.clone()));
        self.replayed = vec![checkpoint];
    }

    /// A peer's snapshot has been installed, so the log before it has holes.
    pub fn restart(&mut self, file: StoredFile, record: Location, chosen: Vec<Round>) {
        let installed = Milestone {
            file: Some(file),
            record: Some(record),
            chosen,
            later: self.needed_segments(),
        };
        for (from, chosen) in self.readable_from.iter_mut().zip(&installed.chosen) {
            *from = *chosen.max(from);
        }
        self.replayed.push(installed.clone());
        self.milestones = [installed].into();
        self.wants_checkpoint = true;
    }

    pub fn latest(&self) -> &Milestone {
        self.milestones.back().expect("there is a milestone")
    }

    /// The first round of the lane from which every slot can be read back.
    pub fn oldest_round(&self, lane: LaneId) -> Round {
        self.readable_from[lane.index()]
    }

    /// The other segments are needed only for their records, all of which the index has.
    pub fn needed_segments(&self) -> Segments {
        let (kept, replayed) = (&self.milestones[0].later, &self.replayed[0].later);
        Segments {
            from: kept.from.min(replayed.from),
            earlier: &kept.earlier | &replayed.earlier,
        }
    }

    /// How much recovery would have to replay.
    pub fn growth_bytes(&self, parts: &Parts<'_>) -> u64 {
        parts.journal.log.bytes_after(self.replayed[0].record)
    }

    pub fn wants_checkpoint(&self) -> bool {
        self.wants_checkpoint
    }

    pub fn ask_for_checkpoint(&mut self) {
        self.wants_checkpoint = true;
    }

    pub fn checkpoint_began(&mut self) {
        self.wants_checkpoint = false;
    }

    /// A peer that needs this slot will have to take a snapshot that stands for it.
    pub fn slot_failed(&mut self, Slot { lane, round, .. }: Slot) {
        let from = &mut self.readable_from[lane.index()];
        *from = (round + 1).max(*from);
        self.wants_checkpoint = true;
    }

    /// The state is in memory, so a new checkpoint repairs whatever is wrong with a snapshot.
    pub fn snapshot_failed(&mut self, parts: &mut Parts<'_>, id: FileId, damage: &Damage) {
        if self.uses(id) {
            parts.archive.note_damage(damage);
            self.wants_checkpoint = true;
        }
        for milestone in &mut self.milestones {
            milestone.file.take_if(|file| file.id == id);
        }
    }

    /// The snapshot for `peer`: the one that it is taking if that is still here, or else the latest.
    pub fn pin(&mut self, peer: NodeId, taking: Option<SnapshotId>) -> Option<StoredFile> {
        let pinned = self
            .pins
            .remove(&peer)
            .filter(|id| Some(SnapshotId(id.number)) == taking);
        let file = pinned
            .and_then(|id| self.find(id))
            .unwrap_or(self.latest())
            .file;
        self.pins.extend(file.map(|file| (peer, file.id)));
        file
    }

    pub fn uses(&self, id: FileId) -> bool {
        let mut kept = self.replayed.iter().chain([self.latest()]);
        kept.any(|milestone| milestone.is(id)) || self.pins.values().any(|pinned| *pinned == id)
    }

    /// Lets go of what no peer needs, or may be kept no longer.
    pub fn prune(&mut self, parts: &mut Parts<'_>) {
        let (now, log) = (parts.now.monotonic, &parts.journal.log);
        let interval_bytes = parts
            .tuning
            .snapshot_bytes
            .max(parts.machine().memory_bytes());
        let reached = |progress: &Progress, milestone: &Milestone| {
            !progress.chosen.is_empty()
                && milestone
                    .chosen
                    .iter()
                    .zip(&progress.chosen)
                    .all(|(there, its)| its >= there)
        };
        while let (Some(oldest), Some(next)) = (self.milestones.front(), self.milestones.get(1)) {
            let intervals_for = |peer| {
                let progress = parts.links.reports(now).find(|(node, _)| *node == peer);
                let Some((_, progress)) = progress.filter(|(_, progress)| !progress.disk_full)
                else {
                    return KEPT_FOR_SILENT;
                };
                let pinned = self.pins.get(&peer).is_some_and(|id| oldest.is(*id));
                let needs = !reached(progress, next) && (pinned || reached(progress, oldest));
                u64::from(needs) * KEPT_FOR_LIVE
            };
            let intervals = parts.links.members().map(intervals_for).max().unwrap_or(0);
            if !parts.full
                && log.bytes_after(oldest.record) < intervals.saturating_mul(interval_bytes)
            {
                break;
            }
            self.milestones.pop_front();
        }
        let milestones = &self.milestones;
        (self.pins).retain(|_, id| milestones.iter().any(|milestone| milestone.is(*id)));
        for (lane, &oldest) in parts.lanes.ids().zip(&self.milestones[0].chosen) {
            let from = &mut self.readable_from[lane.index()];
            *from = oldest.max(*from);
            parts.journal.index.forget_before(lane, oldest);
            parts.lanes.forget_ballots(lane, oldest);
        }
    }

    fn find(&self, id: FileId) -> Option<&Milestone> {
        self.milestones.iter().find(|milestone| milestone.is(id))
    }
}

impl Milestone {
    fn is(&self, id: FileId) -> bool {
        self.file.is_some_and(|file| file.id == id)
    }
}
