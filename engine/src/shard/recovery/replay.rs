//! Going through the write-ahead log after the checkpoint, as the replica once lived it.
//!
//! Slots are applied as soon as the log shows them decided, so recovery holds no more in memory than
//! the running replica did.

use rota_storage::{BlobPlace, Extent, Location, Recovery};
use rota_wire::protocol::{Batch, Entry, LaneId, Message, Round, Slot};

use super::checkpoint::place;
use super::{Fault, Rebuilt};
use crate::consensus::{Change, Lanes, Reason};
use crate::shard::applier::Keeper;
use crate::shard::record::Record;

pub(super) struct Replay<'a> {
    rebuilt: &'a mut Rebuilt,
    /// Entries that wait for their install record. A crash may have left some that never get one.
    staged: Vec<(Location, Entry)>,
    gathered: Option<Gathered>,
}

/// For slots that the index's runs already cover.
struct AlreadyIndexed;

impl Keeper for AlreadyIndexed {
    fn keep(&mut self, _: Extent, _: BlobPlace, _: &Batch) {}
}

/// Consecutive entries, put back together as the one change that they were. A change that fills a hole
/// moves everything behind the hole, which must not be done once for each entry.
struct Gathered {
    lane: LaneId,
    change: Change,
    end: Round,
    locations: Vec<Location>,
    bytes: usize,
}

const GATHERED_BYTES_MAX: usize = 1 << 20;

impl Replay<'_> {
    /// Takes in all that comes before any fault.
    pub fn run(rebuilt: &mut Rebuilt, recovery: &mut Recovery<'_>) -> Result<(), Fault> {
        let mut replay = Replay {
            rebuilt,
            staged: Vec::new(),
            gathered: None,
        };
        let outcome = replay.take_all(recovery);
        replay.flush();
        replay.apply();
        outcome
    }

    fn take_all(&mut self, recovery: &mut Recovery<'_>) -> Result<(), Fault> {
        while let Some((location, frame)) = recovery.next_frame()? {
            let record = Record::from_frame(frame).map_err(|error| error.to_string());
            if let Ok(Record::Snapshot(file)) = record {
                self.flush();
                let (epoch, chosen) = (
                    self.rebuilt.applier.epoch(),
                    self.rebuilt.load_snapshot(recovery, file)?,
                );
                if self.rebuilt.applier.epoch() > epoch {
                    self.rebuilt.history.enter_epoch(location, chosen.len());
                }
                self.rebuilt.history.restart(file, location, chosen);
            } else if let Err(reason) = record.and_then(|record| self.take(location, record)) {
                return Err(format!("{reason}, at {}", place(recovery, location)).into());
            }
            self.apply();
        }
        Ok(())
    }

    fn take(&mut self, location: Location, record: Record) -> Result<(), String> {
        let mut staged = std::mem::take(&mut self.staged);
        match record {
            Record::Entry {
                reason: Reason::Install,
                entry,
                ..
            } => {
                staged.push((location, entry));
                self.staged = staged;
                Ok(())
            }
            Record::Entry {
                slot,
                term,
                ballot,
                reason,
                entry,
            } => {
                let change = Change {
                    reason,
                    term,
                    ballot,
                    from: slot.round,
                    entries: vec![entry],
                };
                self.change(slot, change, vec![location])
            }
            Record::Install {
                from,
                term,
                entries,
            } => {
                let start = staged.len().checked_sub(entries as usize);
                let start = start.ok_or("an install lacks its entries")?;
                let (locations, entries): (Vec<_>, Vec<Entry>) = staged.drain(start..).unzip();
                let rounds = entries.iter().map(Entry::rounds);
                if rounds.fold(from.round.0, u64::saturating_add) > Round::MAX.0 {
                    return Err("an install is out of range".into());
                }
                let change = Change {
                    reason: Reason::Install,
                    term,
                    ballot: term,
                    from: from.round,
                    entries,
                };
                self.change(from, change, locations)
            }
            Record::Epoch(epoch) => {
                self.flush();
                self.apply();
                let members = &mut self.rebuilt.applier.members;
                members.now = members
                    .next
                    .take_if(|next| next.epoch == epoch)
                    .ok_or_else(|| format!("no change leads to epoch {epoch}"))?;
                self.rebuilt.enter_epoch();
                self.rebuilt
                    .history
                    .enter_epoch(location, self.rebuilt.lanes.ids().len());
                Ok(())
            }
            Record::Commits { epoch, .. } if epoch != self.rebuilt.applier.epoch() => {
                Err(format!("the log is not in epoch {epoch}"))
            }
            Record::Commits { lanes, .. } => {
                self.flush();
                for ((term, commit), lane) in lanes.into_iter().zip((0..=u8::MAX).map(LaneId)) {
                    check_lane(&self.rebuilt.lanes, lane)?;
                    if commit > self.rebuilt.lanes.log(lane).end() {
                        return Err(format!("lane {lane} is committed beyond its end"));
                    }
                    self.rebuilt.lanes.restore(lane, term, commit);
                }
                Ok(())
            }
            Record::Parcels(parcels) => {
                self.rebuilt.archive.take_parcels(location, &parcels);
                Ok(())
            }
            Record::Trims(trims) => {
                let Rebuilt {
                    archive, applier, ..
                } = self.rebuilt;
                for (stream, start) in trims {
                    archive.learn_start(applier.machine(), stream, start);
                }
                Ok(())
            }
            Record::Checkpoint { .. } | Record::Snapshot(_) => Ok(()),
        }
    }

    fn change(&mut self, at: Slot, change: Change, locations: Vec<Location>) -> Result<(), String> {
        check_lane(&self.rebuilt.lanes, at.lane)?;
        let (end, bytes) = (change.end(), change.entries.iter().map(Entry::weight).sum());
        let kind = |change: &Change| (change.reason, change.term, change.ballot);
        if let Some(gathered) = &mut self.gathered
            && (gathered.lane, gathered.end, kind(&gathered.change))
                == (at.lane, change.from, kind(&change))
            && change.reason != Reason::Install
            && gathered.bytes < GATHERED_BYTES_MAX
        {
            gathered.change.entries.extend(change.entries);
            gathered.locations.extend(locations);
            (gathered.end, gathered.bytes) = (end, gathered.bytes + bytes);
            return Ok(());
        }
        self.flush();
        if !self.rebuilt.lanes.log(at.lane).admits(&change) {
            return Err(format!(
                "slot {at} does not follow from the records before it"
            ));
        }
        self.gathered = Some(Gathered {
            lane: at.lane,
            change,
            end,
            locations,
            bytes,
        });
        Ok(())
    }

    fn flush(&mut self) {
        if let Some(Gathered {
            lane,
            change,
            locations,
            ..
        }) = self.gathered.take()
        {
            self.rebuilt.lanes.replay(lane, &change);
            self.rebuilt
                .index
                .update(lane, &change, locations.into_iter());
        }
    }

    fn apply(&mut self) {
        let Rebuilt {
            lanes,
            index,
            applier,
            archive,
            ..
        } = self.rebuilt;
        while let Some((slot, value)) = lanes.next_value() {
            let keeper: &mut dyn Keeper = match applier.slots < archive.indexed.slots {
                true => &mut AlreadyIndexed,
                false => archive,
            };
            applier.apply(
                (slot, &value),
                index.location(slot.lane, slot.round),
                keeper,
                None,
                |_, _| {},
            );
            if applier.members.next.is_some() {
                lanes.end();
            }
        }
        lanes.trim();
    }
}

pub(super) fn check_lane(lanes: &Lanes, lane: LaneId) -> Result<(), String> {
    if !lanes.has(lane) {
        return Err(format!("this cluster has no lane {lane}"));
    }
    Ok(())
}
