//! A node's going, so that a rolling restart is not noticed. It first leaves, which hands its work to
//! its peers, and then shuts down, which seals its log.

use rota_wire::Reads;

use super::parts::parts;
use super::{Now, Phase, Shard};

impl Shard {
    /// Gives up its lanes and leases, and takes no more clients. It goes on voting until it is shut down.
    pub fn leave(&mut self, now: Now) {
        self.leaving_since.get_or_insert(now.monotonic);
        (self.heartbeat_due, self.unfinished) = (now.monotonic, true);
    }

    /// Whether, having begun to leave, it has nothing more that another node could take over.
    pub fn has_handed_over(&self, now: Now) -> bool {
        let (now, me) = (now.monotonic, self.config.node);
        let staying = self
            .links
            .voters_reports(now)
            .filter(|(_, peer)| !peer.leaving)
            .count();
        let relieved = self.lanes.ids().all(|lane| {
            self.lanes
                .leader(now, lane)
                .is_some_and(|leader| leader != me)
        });
        // Writes that still name it as a holder need its acknowledgement.
        let released = |since| {
            self.config.settings.reads != Reads::QuorumLease
                || now >= since + self.config.tuning.heartbeat
        };
        self.leaving_since.is_some_and(|since| {
            staying < self.group.majority()
                || !self.lanes.is_voting()
                || (relieved && released(since))
        })
    }

    /// Stops taking part. Keep stepping and driving the disk, and hand in nothing else, until
    /// [`Self::is_shut_down`].
    pub fn shut_down(&mut self) {
        if self.phase == Phase::Running {
            self.perform_effects();
            (self.phase, self.unfinished) = (Phase::Stopping, true);
        }
    }

    /// Whether the log is sealed on disk, or there is no space to seal it.
    pub fn is_shut_down(&self) -> bool {
        let log = &self.journal.log;
        self.phase == Phase::Sealed && (log.durable() >= log.ticket() || log.is_out_of_space())
    }

    /// Seals the log once there is nothing more to write.
    pub(super) fn wind_down(&mut self, now: Now) {
        let parts = &mut parts!(self, now);
        let done = parts.journal.log.full().is_some() || self.upkeep.wind_down(parts);
        parts.write_index();
        self.unfinished |= parts.unfinished;
        if done {
            self.journal.seal(&self.lanes);
            self.phase = Phase::Sealed;
        }
    }
}
