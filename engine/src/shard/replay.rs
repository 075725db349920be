//! Recovery: going through the write-ahead log as the replica once lived it.
//!
//! Slots are applied as soon as the log shows them decided, so recovery holds no more in memory than
//! the running replica did.

use rota_storage::{Location, Log, Recovery};
use rota_wire::protocol::{Entry, Epoch, LaneId, Message, Round, Slot, decode_head};

use super::applier::Applier;
use super::journal::SlotIndex;
use super::record::{Promises, Record};
use super::{ShardConfig, ShardError};
use crate::consensus::{Change, Group, Lanes, Reason};

/// Rebuilds the lanes and their index, and brings `applier` up to date.
pub(super) fn replay(
    config: &ShardConfig,
    group: Group,
    mut recovery: Recovery<'_>,
    applier: &mut Applier,
) -> Result<(Lanes, SlotIndex, Log), ShardError> {
    let inconsistent = |reason: String| ShardError::Inconsistent {
        shard: config.shard,
        reason,
    };
    let promises: Promises = match recovery.promises() {
        [] => Promises::default(),
        bytes => decode_head(bytes).map_err(|error| inconsistent(format!("promises: {error}")))?,
    };
    if promises.ceiling > Round::MAX {
        return Err(inconsistent(
            "the reservation ceiling is out of range".into(),
        ));
    }
    let (protocol, reads) = (config.settings.protocol, config.settings.reads);
    let lanes = Lanes::new(protocol, reads, group, config.tuning, promises.ceiling);
    let mut replay = Replay {
        index: SlotIndex::new(&lanes),
        lanes,
        staged: Vec::new(),
        gathered: None,
    };

    while let Some((location, frame)) = recovery.next_frame()? {
        let record = Record::from_frame(frame).map_err(|error| error.to_string());
        record
            .and_then(|record| replay.take(location, record))
            .map_err(|reason| inconsistent(format!("{reason}, at {location:?}")))?;
        replay.apply(applier);
    }
    replay.flush();
    replay.apply(applier);
    replay.keep(&promises).map_err(inconsistent)?;
    Ok((replay.lanes, replay.index, recovery.finish()?))
}

struct Replay {
    lanes: Lanes,
    index: SlotIndex,
    /// Entries that wait for their install record. A crash may have left some that never get one.
    staged: Vec<(Location, Entry)>,
    gathered: Option<Gathered>,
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

impl Replay {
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
            Record::Commits { epoch, lanes } => {
                self.flush();
                for ((term, commit), lane) in lanes.into_iter().zip((0..=u8::MAX).map(LaneId)) {
                    self.check(epoch, lane)?;
                    if commit > self.lanes.log(lane).end() {
                        return Err(format!("lane {lane} is committed beyond its end"));
                    }
                    self.lanes.restore(lane, term, commit);
                }
                Ok(())
            }
        }
    }

    fn change(&mut self, at: Slot, change: Change, locations: Vec<Location>) -> Result<(), String> {
        self.check(at.epoch, at.lane)?;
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
        if !self.lanes.log(at.lane).admits(&change) {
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
            self.lanes.replay(lane, &change);
            self.index.update(lane, &change, locations.into_iter());
        }
    }

    fn apply(&mut self, applier: &mut Applier) {
        while let Some((slot, value)) = self.lanes.next_value() {
            applier.apply(slot, &value, |_, _| {});
        }
        self.lanes.trim();
    }

    fn keep(&mut self, promises: &Promises) -> Result<(), String> {
        for (promise, lane) in promises.lanes.iter().zip((0..=u8::MAX).map(LaneId)) {
            self.check(promises.epoch, lane)?;
            let (found, promised) = (self.lanes.log(lane).installed(), promise.log_ballot);
            if found < promised {
                return Err(format!(
                    "lane {lane} ends in term {found} but had reached {promised}"
                ));
            }
            self.lanes.restore(lane, promise.term, Round(0));
        }
        Ok(())
    }

    fn check(&self, epoch: Epoch, lane: LaneId) -> Result<(), String> {
        if epoch != Epoch::default() || !self.lanes.has(lane) {
            return Err(format!("this cluster has no lane {lane} in epoch {epoch}"));
        }
        Ok(())
    }
}
