//! Rebuilding the lanes from what the disk holds, before they start.

use rota_wire::protocol::{Entry, LaneId, Round, Standing, Term};

use super::{Lanes, last_value};
use crate::consensus::{Change, LaneLog, LaneMark, LaneOutline};

impl Lanes {
    /// The lane had reached this term and this commit index.
    pub fn restore(&mut self, lane: LaneId, term: Term, commit: Round) {
        self.participants[lane.index()].restore(term, commit);
    }

    /// The lane's log had changed so.
    pub fn replay(&mut self, lane: LaneId, change: &Change) {
        self.participants[lane.index()].replay(change);
        self.observe(last_value(lane, change));
    }

    /// The lanes had given way to a snapshot.
    pub(crate) fn replay_marks(&mut self, marks: &[LaneMark]) {
        for (lane, mark) in self.ids().zip(marks) {
            self.participants[lane.index()].replay_mark(mark);
            self.order.pass(lane, mark.applied);
        }
    }

    /// After [`Self::replay_marks`] for the node's own snapshot: what the lane held beyond
    /// it. Says whether that is possible.
    pub(crate) fn restore_tail(
        &mut self,
        lane: LaneId,
        outline: LaneOutline,
        entries: Vec<Entry>,
    ) -> bool {
        let log = LaneLog::from_outline(self.log(lane).commit(), outline, entries);
        log.map(|log| self.participants[lane.index()].restore_log(log))
            .is_some()
    }

    /// The log may have lost something. `life` differs at every start.
    pub(crate) fn set_standing(&mut self, standing: Standing, life: u64) {
        self.participants
            .iter_mut()
            .for_each(|lane| lane.set_standing(standing, life));
    }
}
