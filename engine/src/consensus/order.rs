//! Merging the lanes into the one order in which slots apply.

use rota_wire::protocol::{Entry, LaneId, Round, Slot, Value};

use super::LaneLog;

/// How far each lane is applied.
#[derive(Clone, Debug)]
pub(crate) struct Order {
    applied: Vec<Round>,
}

impl Order {
    pub fn new(lanes: usize) -> Self {
        Self {
            applied: vec![Round(0); lanes],
        }
    }

    pub fn applied(&self, lane: LaneId) -> Round {
        self.applied[lane.index()]
    }

    /// Moves on to `other` wherever that is further.
    pub fn catch_up(&mut self, other: &Self) {
        for (ours, theirs) in self.applied.iter_mut().zip(&other.applied) {
            *ours = *theirs.max(ours);
        }
    }

    /// Moves one lane on to `round`, if that is further.
    pub fn pass(&mut self, lane: LaneId, round: Round) {
        self.applied[lane.index()] = self.applied(lane).max(round);
    }

    /// The first slot that is not applied.
    pub fn frontier(&self) -> Slot {
        let slot = |(&round, lane)| Slot::new(round, LaneId(lane));
        self.applied
            .iter()
            .zip(0..)
            .map(slot)
            .min()
            .expect("a shard has a lane")
    }

    /// Moves to the next client value, if it is chosen and every slot before it is decided. A run of
    /// no-ops is passed in one step, however far it reaches beyond the other lanes.
    pub fn next_value<'a>(
        &mut self,
        log_of: impl Fn(LaneId) -> &'a LaneLog,
        is_executable: impl Fn(&Entry) -> bool,
    ) -> Option<(Slot, Value)> {
        loop {
            let slot = self.frontier();
            let log = log_of(slot.lane);
            let (entry, end) = log.get(slot.round)?;
            let decided = if is_executable(entry) {
                end
            } else {
                end.min(log.commit())
            };
            if decided <= slot.round {
                return None;
            }
            self.applied[slot.lane.index()] = decided;
            if let Entry::Value(value) = entry {
                return Some((slot, value.clone()));
            }
        }
    }
}
