//! What a replica says of itself, to its peers and to whoever asks.

use rota_wire::protocol::{Progress, Transit};
use rota_wire::{LaneStatus, ShardStatus};

use super::{Now, Shard};

impl Shard {
    /// The replica's view of itself, less what only the runtime knows.
    pub fn status(&self, now: Now) -> ShardStatus {
        let now = now.monotonic;
        let lane_status = |lane| {
            let mut status = LaneStatus::default();
            status.owner = self.lanes.owner(lane);
            status.leader = self.lanes.leader(now, lane);
            status.elections = self.lanes.state(lane).term.number;
            status
        };
        let mut status = ShardStatus::default();
        (status.node, status.shard) = (self.config.node, self.config.shard);
        status.lanes = self.lanes.ids().map(lane_status).collect();
        (status.membership, status.voting) = (
            self.membership().clone(),
            self.lanes.is_voting() && self.journal.has_entered(),
        );
        status.unready = self.unready(now).map(String::from);
        let furthest = self
            .links
            .reports(now)
            .map(|(_, peer)| peer.state.slots)
            .max();
        status.lag_slots = furthest.unwrap_or(0).saturating_sub(self.applier.slots);
        status.holds_lease = self.barriers.has_lease(now, &self.lanes);
        status.peers_heard = self.links.reports(now).map(|(peer, _)| peer).collect();
        status.applied_slots = self.applier.slots;
        status.disk_stalled = self.journal.health(now).stalled;
        let neighbour = (self.space.full).then(|| "another shard has found no space".into());
        status.disk_full = self
            .journal
            .log
            .full()
            .map(ToString::to_string)
            .or(neighbour);
        status.repairing =
            (self.journal.doubt().or(self.archive.wants.first_loss())).map(String::from);
        let full = self.links.reports(now).filter(|(_, peer)| peer.disk_full);
        status.peers_full = full.map(|(peer, _)| peer).collect();
        status.damage_found = self.archive.damage_found;
        status.transfer_from = self.transfers.source();
        status.snapshots_installed = self.snapshots_installed;
        let compare = |peer| (peer, self.agreement.comparison(now, peer));
        status.comparisons = self.group.peers().map(compare).collect();
        status.memory_bytes = self.applier.machine().memory_bytes();
        let files = (self.archive.index.runs().iter()).chain(&self.upkeep.history.latest().file);
        status.disk_bytes =
            self.journal.log.disk_bytes() + files.map(|file| file.bytes()).sum::<u64>();
        (status.write_p50, status.write_p99) =
            (self.writes.latency(0.5), self.writes.latency(0.99));
        status
    }

    pub(super) fn progress(&self, now: Now) -> Progress {
        let (lanes, history) = (&self.lanes, &self.upkeep.history);
        let oldest = |lane| lanes.log(lane).start().min(history.oldest_round(lane));
        Progress {
            chosen: lanes.ids().map(|lane| lanes.log(lane).commit()).collect(),
            oldest: lanes.ids().map(oldest).collect(),
            voting: lanes.is_voting(),
            ended: lanes.has_ended(),
            leaving: self.leaving_since.is_some(),
            takes_writes: self.writes.has_direct_route() && self.leaving_since.is_none(),
            disk_full: self.space.full,
            standing: lanes.standing(),
            state: self.applier.hash(),
            unix_ms: now.unix_ms,
            transit: Transit::default(),
        }
    }
}
