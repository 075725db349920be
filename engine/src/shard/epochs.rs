//! Changing the members.
//!
//! A change is a value in the log. One that changes the voters **ends its epoch**: every later slot of that log is
//! void, in every lane, and whoever holds a write that was in one sends it again. The next epoch has new lanes, which
//! start empty from the state that the last one ended with.
//!
//! | a node that | does this |
//! | --- | --- |
//! | has applied the end | serves no read, and stays in the old lanes until its peers have applied it too |
//! | is left behind in an epoch | takes a snapshot from a peer in a later one |
//! | is joining | fetches what is chosen, and proposes its own promotion once it keeps up |
//! | is thrown back by damage | takes no part until it is in the epoch of its promises again |
//!
//! A node promises nothing in an epoch until the state that it starts from is on its disk. So no chosen write
//! depends on a node that has been removed.

use std::time::Duration;

use rota_wire::protocol::{
    Epoch, MemberChange, Message, Motion, Progress, Round, Standing, WriteId,
};
use rota_wire::{Membership, NodeId};

use super::catch_up::CatchUp;
use super::early::EarlyReplies;
use super::record::{Made, Record};
use super::{Now, Shard, ShardConfig};
use crate::consensus::{Group, Lanes};

/// For how many election timeouts more a node stays in an ended epoch, if the next would have no majority yet.
const LONG_LINGER: u32 = 8;

pub(super) fn group_of(me: NodeId, membership: &Membership) -> Group {
    Group {
        me,
        members: membership.voters.iter().map(|voter| voter.id).collect(),
    }
}

/// An epoch's lanes, before anything is in them.
pub(super) fn lanes_of(config: &ShardConfig, membership: &Membership, made: &Made) -> Lanes {
    let ceiling = if made.epoch == membership.epoch {
        made.ceiling
    } else {
        Round(0)
    };
    let (settings, group) = (&config.settings, group_of(config.node, membership));
    let mut lanes = Lanes::new(
        settings.protocol,
        settings.reads,
        group,
        config.tuning,
        ceiling,
    );
    if made.epoch > membership.epoch || !membership.votes(config.node, config.incarnation) {
        lanes.set_passive();
    }
    lanes
}

impl Shard {
    /// The members, as far as this node has applied the log.
    pub fn membership(&self) -> &Membership {
        &self.applier.members.now
    }

    /// The epoch that the frontier and the lanes are in.
    pub fn epoch(&self) -> Epoch {
        self.applier.epoch()
    }

    /// Proposes the next change, if any, that takes this shard towards the first shard's members.
    pub fn follow_members(&mut self, now: Now, target: &Membership) {
        if let Some(change) = self
            .membership()
            .step_towards(target)
            .filter(|_| self.lanes.is_voting())
        {
            self.propose_change(now.monotonic, change);
        }
    }

    pub(super) fn is_removed(&self) -> bool {
        self.membership().removed.contains(&self.config.node)
    }

    /// A joining node has caught up once it keeps up.
    pub(super) fn promote_if_due(&mut self, now: Duration) {
        let whole = self.transfers.source().is_none()
            && self.archive.wants.is_empty()
            && !self.journal.is_cut_off();
        if self.membership().is_joining(self.config.node)
            && whole
            && !self.space.full
            && self.keeping_up.holds(now)
        {
            self.propose_change(
                now,
                MemberChange::Promote(self.config.node, self.config.incarnation),
            );
        }
    }

    fn propose_change(&mut self, now: Duration, change: MemberChange) {
        if !self.lanes.has_ended() && !self.writes.holds(WriteId::Nonce(self.motion_nonce)) {
            self.motion_nonce = self.rng.u64(..);
            let motion = Motion {
                change,
                after_changes: Some(self.membership().changes),
            };
            self.writes
                .accept(now, None, motion.to_batch(self.motion_nonce));
        }
    }

    /// The state has changed by a slot or a snapshot, and the members may have.
    pub(super) fn note_members(&mut self, now: Duration) {
        self.links.set_members(&self.applier.members.now, None);
        if self.applier.members.next.is_some() && !self.lanes.has_ended() {
            self.lanes.end();
            // Peers need its skips chosen, and to hear that it need not be waited for.
            self.journal.save_promises();
            (self.linger_until, self.heartbeat_due) =
                (now + self.config.tuning.election_timeout / 2, now);
        }
    }

    /// Whether the next voters have no majority without a peer that can still reach the end through the log. Once
    /// this node has gone on, that peer would need a whole snapshot first.
    fn next_epoch_awaits_a_peer(&self, now: Duration) -> bool {
        let Some(next) = &self.applier.members.next else {
            return false;
        };
        let peers = self
            .links
            .reports(now)
            .filter(|(peer, _)| next.is_voter(*peer));
        let (heard, ended) = peers.fold((0, 0), |(heard, ended), (_, report)| {
            (heard + 1, ended + usize::from(report.ended))
        });
        ended < heard
            && ended + usize::from(next.is_voter(self.config.node)) <= next.voters.len() / 2
    }

    /// Whether a report from a later epoch is not to be followed. Its sender is no member, and may be left over from an
    /// earlier cluster of this name, whose state must not replace this one's. Nothing true is missed: a later epoch
    /// has every slot of this one, and a sound majority reaches a real end by itself.
    pub(super) fn is_stray(
        &self,
        now: Duration,
        from: NodeId,
        epoch: Epoch,
        report: &Progress,
    ) -> bool {
        let remaining = || {
            let here = |(_, peer): &(_, &Progress)| {
                !peer.chosen.is_empty() && !peer.ended && peer.standing == Standing::Sound
            };
            let own = self.lanes.is_witness() && !self.lanes.has_ended();
            self.links.voters_reports(now).filter(here).count() + usize::from(own)
        };
        epoch > self.epoch()
            && self.links.members().all(|member| member != from)
            && (report.state.slots < self.applier.slots || remaining() >= self.group.majority())
    }

    /// Enters the next epoch, if this one has ended and nobody is to be waited for.
    pub(super) fn enter_if_due(&mut self, now: Now, overtaken: bool) {
        let time = now.monotonic;
        let due = || {
            overtaken
                || time >= self.linger_until + self.config.tuning.election_timeout * LONG_LINGER
                || (time >= self.linger_until && !self.next_epoch_awaits_a_peer(time))
                || self.links.later_epoch(time).is_some()
                || !self.links.any_unended(time)
        };
        if !self.lanes.has_ended() || self.journal.is_cut_off() || !due() {
            return;
        }
        // A replay must get as far as the change.
        self.perform_effects();
        self.journal.sync_now(&self.lanes);
        let members = &mut self.applier.members;
        members.now = members.next.take().expect("only a change ends an epoch");
        let record = self
            .journal
            .log
            .append(&Record::Epoch(members.now.epoch).to_frame());
        self.enter_epoch(now);
        self.upkeep
            .history
            .enter_epoch(record, self.lanes.ids().len());
    }

    /// Replaces all that belongs to one epoch. The state is in the new one, and so is the log.
    pub(super) fn enter_epoch(&mut self, now: Now) {
        let (membership, time) = (&self.applier.members.now, now.monotonic);
        let ahead = self
            .journal
            .ahead()
            .filter(|(made, _)| made.epoch >= membership.epoch);
        let mut lanes = lanes_of(
            &self.config,
            membership,
            ahead.map_or(&Made::default(), |(made, _)| made),
        );
        if let Some((made, standing)) = ahead {
            lanes.set_standing(standing, self.rng.u64(..));
            for (lane, promise) in lanes
                .ids()
                .zip(&made.lanes)
                .filter(|_| made.epoch == membership.epoch)
            {
                lanes.restore(lane, promise.term, Round(0));
            }
        }
        self.optimisation
            .iter()
            .for_each(|make| lanes.add(make(self.config.node)));
        lanes.start(time, self.rng.u64(..));

        self.group = group_of(self.config.node, membership);
        self.links.set_members(membership, self.lanes.horizon());
        self.journal.enter_epoch(membership.epoch, &lanes);
        self.writes.enter_epoch(&self.group);
        self.barriers.enter_epoch(&self.group);
        self.early = EarlyReplies::new(&lanes, self.rng.u64(..));
        self.catch_up = CatchUp::new(&lanes, self.config.tuning);
        self.links
            .connected()
            .for_each(|peer| lanes.set_connected(time, peer, true));
        (self.lanes, self.started) = (lanes, time);
        (self.heartbeat_due, self.unfinished) = (time, true);
        let voters = Vec::from_iter(self.group.members.iter().map(NodeId::to_string)).join(",");
        let (shard, epoch) = (self.config.shard.0, self.epoch().0);
        tracing::info!(shard, epoch, %voters, "the voters have changed");
    }
}
