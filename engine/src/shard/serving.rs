//! The second half of a step: readers, peers that are behind, and the background work.

use rota_storage::StoredFile;
use rota_wire::protocol::{Message, Standing};

use super::parts::parts;
use super::record::Record;
use super::snapshot::Restored;
use super::{Now, Shard};

impl Shard {
    /// Works from what is decided. Every change must be in the journal.
    pub(super) fn serve(&mut self, now: Now, beat: bool) {
        let time = now.monotonic;
        // A node that has been removed has no use for the log, once it owes no reply.
        let follows = !self.is_removed() || !self.writes.is_empty();
        let parts = &mut parts!(self, now);
        self.barriers.step(time, parts.lanes, parts.links);
        let _stage = crate::meter::enter(rota_wire::Stage::Apply);
        self.reads.serve(parts, &self.barriers);
        self.gateway.serve(parts, &self.barriers, beat);
        let _stage = crate::meter::enter(rota_wire::Stage::Consensus);

        let (history, cut_off) = (&mut self.upkeep.history, parts.journal.is_cut_off());
        self.catch_up.serve(parts, history);
        let may_fetch = self.space.may_fetch(parts.journal);
        if let Some(barren) = self.transfers.barren_source(parts) {
            self.catch_up.avoid(barren);
        }
        let source = follows
            .then(|| self.catch_up.ask(time, parts.lanes, parts.links, may_fetch))
            .flatten();
        self.space
            .note_lag(source.is_some() || self.catch_up.starved);
        if let Some(source) = source.filter(|_| !self.space.full) {
            self.transfers.start(parts, source);
        }
        let may_install = !cut_off && !self.upkeep.is_checkpointing();
        let ready = self
            .transfers
            .step(parts, &mut self.upkeep.history, may_install);
        if let Some((restored, file)) = ready {
            return self.install(now, restored, file);
        }

        let _stage = crate::meter::enter(rota_wire::Stage::Log);
        let damaged = cut_off || parts.lanes.standing() == Standing::Damaged;
        let may_propose = !self.writes.holds(self.upkeep.proposal());
        self.exports.step(parts, &self.barriers, &mut self.upkeep);
        if let Some(expiries) =
            self.upkeep
                .step(parts, damaged, may_propose && parts.lanes.is_voting())
        {
            self.writes.accept(time, None, expiries);
            parts.unfinished = true;
        }
        parts.write_index();
        if beat {
            parts.archive.tidy(parts.applier.machine());
            self.upkeep.history.prune(parts);
            parts
                .journal
                .log
                .reserve_for_snapshot(parts.applier.machine().memory_bytes());
            // A damaged node deletes nothing until it is whole.
            if !damaged {
                self.upkeep
                    .sweep(parts, [self.transfers.file(), self.exports.file()]);
            }
        }
        self.unfinished |= parts.unfinished;
    }

    /// Goes on from a peer's snapshot. In the log that is one record, so a crash leaves the old state
    /// or the new one, and whatever is acknowledged from here on waits for it.
    fn install(&mut self, now: Now, restored: Restored, file: StoredFile) {
        let Restored {
            applier,
            marks,
            horizon,
        } = restored;
        self.archive.record_trims(&mut self.journal.log);
        let record = self.journal.log.append(&Record::Snapshot(file).to_frame());
        let entered = applier.epoch() > self.epoch();
        if entered || applier.slots > self.applier.slots {
            self.applier = applier;
            self.agreement.record(self.applier.hash());
        }
        if entered {
            self.enter_epoch(now);
            self.upkeep.history.enter_epoch(record, marks.len());
        }
        self.lanes.install(now.monotonic, &marks);
        self.lanes.observe(horizon);
        self.note_members(now.monotonic);
        let chosen = marks.iter().map(|mark| mark.chosen).collect();
        self.upkeep.installed(file, record, chosen);
        self.catch_up.forget_deliveries();
        // Their slots may be among those that the snapshot stands for.
        self.writes.resend_all();
        self.reads.wake_all();
        self.gateway.session.snapshot_installed();
        self.perform_effects();
        self.snapshots_installed += 1;
        self.unfinished = true;
        tracing::info!(
            "shard {} has caught up to slot {} by a snapshot",
            self.config.shard,
            self.lanes.frontier()
        );
    }
}
