//! The time that this node puts in the log.
//!
//! The log's time never goes back, and retention and sessions go by it. One slot stamped a year ahead
//! would drop every record with an age limit, and then stop the clock for a year. So a node whose wall
//! clock is well ahead of a majority's uses theirs. So does one that is behind, whose deadlines would
//! otherwise have passed as they were set.

use std::collections::BTreeMap;

use rota_wire::NodeId;
use rota_wire::limits::NODES_MAX;

use super::Now;
use crate::consensus::Group;

/// How far a node trusts its own clock beyond the majority's, which it hears of only after a delay.
const LEAD_MS_MAX: u64 = 5000;

/// Each peer's wall clock less this node's monotonic one, as last heard.
#[derive(Debug, Default)]
pub(super) struct Clocks(BTreeMap<NodeId, i128>);

impl Clocks {
    pub fn hear(&mut self, now: Now, peer: NodeId, unix_ms: u64) {
        self.0.insert(
            peer,
            i128::from(unix_ms) - now.monotonic.as_millis() as i128,
        );
    }

    /// Only the voters' clocks count. Any other peer may be a voter in a moment, with no new report first.
    pub fn correct(&self, now: Now, group: &Group) -> Now {
        let majority = group.majority();
        let mut clocks = [0; NODES_MAX];
        let leads = || group.peers().filter_map(|peer| self.0.get(&peer));
        let peers = leads().map(|lead| lead + now.monotonic.as_millis() as i128);
        for (clock, unix_ms) in clocks.iter_mut().zip(peers.chain([now.unix_ms.into()])) {
            *clock = unix_ms.clamp(0, u64::MAX.into()) as u64;
        }
        clocks.sort_unstable();
        // A majority's clocks have reached this. A node that has heard no majority can commit nothing.
        let reached = clocks[NODES_MAX - majority];
        let ahead =
            leads().count() + 1 >= majority && now.unix_ms.saturating_sub(reached) > LEAD_MS_MAX;
        let unix_ms = if ahead {
            reached
        } else {
            now.unix_ms.max(reached)
        };
        Now { unix_ms, ..now }
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn a_clock_that_is_behind_a_majority_or_far_ahead_is_overruled() {
        let at = |seconds, unix_ms| Now {
            monotonic: Duration::from_secs(seconds),
            unix_ms,
        };
        let group = Group {
            me: NodeId(1),
            members: (1..=3).map(NodeId).collect(),
        };
        let mut clocks = Clocks::default();
        clocks.hear(at(1, 0), NodeId(4), u64::MAX);
        clocks.hear(at(1, 0), NodeId(2), 50_000);
        clocks.hear(at(1, 0), NodeId(3), 7);
        assert_eq!(clocks.correct(at(2, 56_000), &group).unix_ms, 56_000);
        assert_eq!(clocks.correct(at(2, 9_000_000), &group).unix_ms, 51_000);
        clocks.hear(at(2, 0), NodeId(3), u64::MAX);
        assert_eq!(clocks.correct(at(3, 52_000), &group).unix_ms, 52_000);
        assert_eq!(clocks.correct(at(3, 9), &group).unix_ms, 52_000);
    }
}
