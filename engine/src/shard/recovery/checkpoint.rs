//! Loading the checkpoint in force, and the snapshots that were installed after it.

use std::cmp::Ordering;

use rota_storage::{Location, Recovery, StoredFile};
use rota_wire::protocol::{Entry, LaneId, Message, Round, Slot};

use super::{Fault, Rebuilt};
use crate::shard::record::{Held, Record, Tail};
use crate::shard::snapshot::{Restorer, Unusable};
use crate::shard::upkeep::{History, Milestone, Segments};

/// How many pages are read at once.
const READ_PAGES: u32 = 256;

impl Rebuilt {
    pub(super) fn load_checkpoint(&mut self, recovery: &mut Recovery<'_>) -> Result<(), Fault> {
        let Some((record, file)) = self.promises.catalog.checkpoint else {
            return Ok(());
        };
        let chosen = self.load_snapshot(recovery, file)?;
        let mut milestone = Milestone {
            file: Some(file),
            record: Some(record),
            chosen,
            later: Segments::after_checkpoint(record, &[]),
        };
        self.history = History::new(milestone.clone());

        let first = recovery
            .next_frame()?
            .filter(|(location, _)| *location == record);
        let (_, frame) = first.ok_or_else(|| {
            Fault::Lost(format!(
                "{}: the checkpoint is not there",
                place(recovery, record)
            ))
        })?;
        let Ok(Record::Checkpoint { tails, scrubbed }) = Record::from_frame(frame) else {
            return Err(format!("{} is no checkpoint", place(recovery, record)).into());
        };
        if tails.len() != self.lanes.ids().len() {
            return Err(format!("the checkpoint has {} lanes", tails.len()).into());
        }
        milestone.later = Segments::after_checkpoint(record, &tails);
        (self.history, self.scrubbed) = (History::new(milestone), scrubbed);
        (self.lanes.ids().zip(tails))
            .try_for_each(|(lane, tail)| self.load_tail(recovery, lane, tail))
    }

    /// Goes on from a snapshot, and returns where that stands in each lane.
    pub(super) fn load_snapshot(
        &mut self,
        recovery: &mut Recovery<'_>,
        file: StoredFile,
    ) -> Result<Vec<Round>, Fault> {
        let name = format!(
            "{:?}",
            std::path::Path::new(recovery.label()).join(file.id.to_string())
        );
        let fault = |why| match why {
            Unusable::WrongHash => Fault::Lost(format!("{name} is damaged: {why}")),
            Unusable::Malformed(_) => Fault::Inconsistent(format!("{name} is no snapshot: {why}")),
        };
        let mut restorer = Restorer::new(self.applier.blank.clone(), self.config.settings.protocol);
        for start in (0..file.pages).step_by(READ_PAGES as usize) {
            let pages = start..file.pages.min(start.saturating_add(READ_PAGES));
            for page in recovery.read_pages(file.id, pages)? {
                restorer.feed(&page).map_err(fault)?;
            }
        }
        let restored = restorer.finish().map_err(fault)?;
        match restored.applier.epoch().cmp(&self.applier.epoch()) {
            Ordering::Less => return Err(format!("{name} is of an earlier epoch").into()),
            Ordering::Equal if restored.applier.slots <= self.applier.slots => {}
            Ordering::Equal => self.applier = restored.applier,
            Ordering::Greater => {
                self.applier = restored.applier;
                self.enter_epoch();
            }
        }
        self.lanes.replay_marks(&restored.marks);
        self.lanes.observe(restored.horizon);
        if self.applier.members.next.is_some() {
            self.lanes.end();
        }
        Ok(restored.marks.iter().map(|mark| mark.chosen).collect())
    }

    fn load_tail(
        &mut self,
        recovery: &mut Recovery<'_>,
        lane: LaneId,
        tail: Tail,
    ) -> Result<(), Fault> {
        let (mut round, mut entries, mut values) =
            (self.lanes.log(lane).commit(), Vec::new(), Vec::new());
        for held in tail.entries {
            let entry = match held {
                Held::Noop(rounds) => Entry::Noop(rounds),
                Held::Skip(rounds) => Entry::Skip(rounds),
                Held::Value(location) => {
                    let slot = Slot::new(round, lane);
                    let value = Record::value_of(recovery.read_frame(location)?, slot);
                    values.push((slot, location));
                    Entry::Value(value.ok_or_else(|| {
                        format!("slot {slot} is not at {}", place(recovery, location))
                    })?)
                }
            };
            round = Round(round.0.saturating_add(entry.rounds()));
            entries.push(entry);
        }
        if !self.lanes.restore_tail(lane, tail.outline, entries) {
            return Err(format!("the checkpoint's lane {lane} makes no sense").into());
        }
        for (slot, location) in values {
            self.index.insert(slot, location);
            self.lanes.observe(Some(slot));
        }
        Ok(())
    }
}

/// The file and byte, for a message.
pub(super) fn place(recovery: &Recovery<'_>, location: Location) -> String {
    let path = std::path::Path::new(recovery.label()).join(location.file_name());
    format!("{path:?}, byte {}", location.file_offset())
}
