//! What a replica does at every heartbeat, and how often that is.

use std::collections::BTreeSet;
use std::time::Duration;

use rota_wire::protocol::{Progress, Standing};

use super::{Now, Shard};

impl Shard {
    pub(super) fn note_activity(&mut self, now: Duration) {
        let waits =
            !self.writes.is_empty() || self.barriers.is_asking() || self.lanes.has_unapplied();
        if waits {
            self.end_rest(now);
        }
    }

    /// The next heartbeat comes soon, since it also repeats whatever was lost.
    pub(super) fn end_rest(&mut self, now: Duration) {
        self.active = now;
        self.heartbeat_due = self.heartbeat_due.min(now + self.config.tuning.heartbeat);
    }

    fn is_resting(&self, now: Duration) -> bool {
        let level = |(_, peer): (_, &Progress)| {
            peer.state.slots == self.applier.slots && peer.standing == Standing::Sound
        };
        now >= self.active + 2 * self.config.tuning.election_timeout
            && self.links.reports(now).all(level)
            && self.unready(now).is_none()
    }

    pub(super) fn heartbeat(&mut self, now: Now) {
        let (progress, now) = (self.progress(now), now.monotonic);
        // Writes wait while an epoch ends, so peers hear often how far that has got.
        let hurry = if self.lanes.has_ended() && now < self.linger_until {
            10
        } else {
            1
        };
        let interval = if self.is_resting(now) {
            self.config.tuning.resting_heartbeat
        } else {
            self.config.tuning.heartbeat
        };
        self.heartbeat_due = now + interval / hurry;
        self.judge_keeping_up(now);
        self.promote_if_due(now);
        for peer in self.group.peers() {
            self.lanes.heartbeat(now, peer);
        }
        self.links.broadcast_progress(now, &progress);
        self.writes.resend_overdue(now);
        self.writes.reassure(now, &mut self.links);
        self.barriers.ask_everyone(&mut self.links);
        self.reads.expire(now);
        let stuck = self.space.sits_out || self.space.stranded;
        if !self.lanes.is_voting() || (stuck && self.lanes.has_unapplied()) {
            let waiting: BTreeSet<_> = self.writes.clients().chain(self.reads.clients()).collect();
            waiting.into_iter().for_each(|client| self.send_on(client));
        }
        if self.space.sits_out || !self.lanes.is_voting() {
            self.gateway.turn_away(&self.why_not_here());
        }
    }
}
