//! Where each lane's recent client values are in the write-ahead log.

use rota_storage::{FrameIndex, Location};
use rota_wire::protocol::{Entry, LaneId, Round, Slot};

use crate::consensus::{Change, Lanes, Reason, placed};

/// One index for each lane. A recent round that is not in it is a no-op.
#[derive(Debug)]
pub(super) struct SlotIndex(Vec<FrameIndex>);

impl SlotIndex {
    pub fn new(lanes: &Lanes) -> Self {
        Self(lanes.ids().map(|_| FrameIndex::default()).collect())
    }

    pub fn lane(&self, lane: LaneId) -> &FrameIndex {
        &self.0[lane.index()]
    }

    /// Where a value is that has not been forgotten.
    pub fn location(&self, lane: LaneId, round: Round) -> Location {
        self.lane(lane)
            .get(round)
            .expect("every value is in the index")
    }

    pub fn insert(&mut self, slot: Slot, location: Location) {
        self.0[slot.lane.index()].insert(slot.round, location);
    }

    pub fn forget_before(&mut self, lane: LaneId, round: Round) {
        self.0[lane.index()].remove(Round(0)..round);
    }

    /// Takes note of a change whose entries are at `locations`.
    pub fn update(
        &mut self,
        lane: LaneId,
        change: &Change,
        locations: impl Iterator<Item = Location>,
    ) {
        let index = &mut self.0[lane.index()];
        let erases = change.reason == Reason::Replace;
        index.remove(change.from..if erases { Round::MAX } else { change.end() });
        for ((round, entry), location) in placed(change.from, &change.entries).zip(locations) {
            if let Entry::Value(_) = entry {
                index.insert(round, location);
            }
        }
    }
}
