//! Whether a node does its full share, so that another may be stopped.

use std::time::Duration;

use rota_wire::Reads;
use rota_wire::protocol::Standing;

use super::Shard;

/// Whether this node applies within an election timeout whatever its peers have.
#[derive(Debug, Default)]
pub(super) struct KeepingUp {
    /// How many slots a peer had applied, and when reaching that no longer counts.
    trial: Option<(u64, Duration)>,
    good_until: Duration,
}

impl KeepingUp {
    /// `furthest` is none unless a majority is heard.
    fn update(&mut self, now: Duration, own: u64, furthest: Option<u64>, timeout: Duration) {
        self.trial.take_if(|(_, deadline)| now > *deadline);
        self.trial = furthest.map(|slots| self.trial.unwrap_or((slots, now + timeout)));
        if self.trial.take_if(|(slots, _)| own >= *slots).is_some() {
            self.good_until = now + 2 * timeout;
        }
    }

    pub fn holds(&self, now: Duration) -> bool {
        now < self.good_until
    }
}

impl Shard {
    pub(super) fn judge_keeping_up(&mut self, now: Duration) {
        let current = self
            .links
            .voters_reports(now)
            .filter(|(_, peer)| !peer.chosen.is_empty());
        let (heard, furthest) = current.fold((0, 0), |(heard, furthest), (_, peer)| {
            (heard + 1, peer.state.slots.max(furthest))
        });
        let furthest = (heard + usize::from(self.lanes.is_voting()) >= self.group.majority())
            .then_some(furthest);
        self.keeping_up.update(
            now,
            self.applier.slots,
            furthest,
            self.config.tuning.election_timeout,
        );
    }

    /// Why no other node should be stopped now, if that is so.
    pub(super) fn unready(&self, now: Duration) -> Option<&'static str> {
        let lanes = &self.lanes;
        let health = self.journal.health(now);
        let leases = matches!(
            self.config.settings.reads,
            Reads::LeaderLease | Reads::QuorumLease
        ) && self.group.members.len() > 1;
        let heard = self.links.voters_reports(now).count();
        let reasons = [
            (self.leaving_since.is_some(), "it is stopping"),
            (self.is_removed(), "it has been removed"),
            (
                lanes.standing() != Standing::Sound || self.archive.wants.first_loss().is_some(),
                "it is repairing itself",
            ),
            (!lanes.is_voting(), "it does not vote yet"),
            (self.space.full, "its disk is full"),
            (health.stalled, "its disk is stalled"),
            (heard + 1 < self.group.majority(), "it hears no majority"),
            (
                lanes.has_ended() || self.links.later_epoch(now).is_some(),
                "the members are changing",
            ),
            (
                self.transfers.source().is_some() || !self.keeping_up.holds(now),
                "it is catching up",
            ),
            (
                lanes.ids().any(|lane| lanes.leader(now, lane).is_none()),
                "it hears no leader",
            ),
            (lanes.awaits_turns(now), "it does not have its turns back"),
            // Until then it takes every node for a holder, or votes for nobody.
            (
                leases && now < self.started + self.config.tuning.lease,
                "leases that it has forgotten may still run",
            ),
        ];
        reasons
            .into_iter()
            .find_map(|(holds, reason)| holds.then_some(reason))
    }
}
