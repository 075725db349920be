//! What a replica does when no peer seems to have what it has lost.

use std::time::Duration;

use rota_wire::protocol::Standing;

use super::{Now, Shard, ShardError};

impl Shard {
    /// A peer may hold a lost record in an entry that it cannot apply while this node leads, and has
    /// only a snapshot to offer. So a node that nobody can help first makes way.
    pub(super) fn makes_way(&self, now: Duration) -> bool {
        let patience = self.config.tuning.repair_patience();
        let early = self
            .hopeless_since
            .is_some_and(|since| now < since + patience / 2);
        early && self.group.members.len() > 1 && self.lanes.standing() != Standing::Damaged
    }

    /// Fails once it has seemed for long that no node has what this one has lost.
    pub(super) fn check_hope(&mut self, now: Now) -> Result<(), ShardError> {
        let now = now.monotonic;
        let reports = self.links.voters_reports(now);
        let damaged_peers = reports
            .filter(|(_, peer)| peer.standing == Standing::Damaged)
            .count();
        let log_is_lost = self.lanes.is_voting()
            && self.lanes.standing() == Standing::Damaged
            && damaged_peers + 1 >= self.group.majority();
        let doubt = self.journal.doubt().filter(|_| log_is_lost);
        // The peers of an epoch that is over may be gone, and others have the records.
        let peers = Vec::from_iter(self.group.peers());
        let settled = self.journal.ahead().is_none() && self.links.later_epoch(now).is_none();
        let Some(cause) = doubt
            .or(self.archive.wants.hopeless(&peers))
            .filter(|_| settled)
        else {
            self.hopeless_since = None;
            return Ok(());
        };
        if now >= *self.hopeless_since.get_or_insert(now) + self.config.tuning.repair_patience() {
            return Err(ShardError::NoGoodCopy {
                cause: cause.into(),
            });
        }
        Ok(())
    }
}
