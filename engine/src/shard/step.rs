//! A step. Its first half is here: consensus, applying and the journal. `serving.rs` has the second.

use std::time::Duration;

use rota_wire::protocol::{Batch, Origin, Outcome, PeerBody, Verdict};

use super::{Now, Phase, Shard, ShardError};
use crate::consensus::{Deferred, Effect, Outgoing};

impl Shard {
    /// Acts on everything handed in since the last step, and on the time.
    pub fn step(&mut self, now: Now) -> Result<(), ShardError> {
        self.unfinished = false;
        match self.phase {
            Phase::Running => self.run(now)?,
            Phase::Stopping => self.wind_down(now),
            Phase::Sealed => {}
        }
        Ok(())
    }

    /// The time by which [`Self::step`] must be called again, even if nothing arrives.
    pub fn next_wake(&self) -> Duration {
        match self.phase {
            Phase::Running | Phase::Stopping if self.unfinished => Duration::ZERO,
            Phase::Running if self.reads.is_unfinished() => Duration::ZERO,
            Phase::Running => self
                .heartbeat_due
                .min(self.lanes.next_wake())
                .min(self.journal.next_wake())
                .min(self.writes.next_wake()),
            Phase::Stopping | Phase::Sealed => Duration::MAX,
        }
    }

    fn run(&mut self, now: Now) -> Result<(), ShardError> {
        self.enter_if_due(now, false);
        let (time, tuning) = (now.monotonic, &self.config.tuning);
        let news = (self.space).update(
            time,
            &self.group,
            tuning,
            &mut self.journal,
            &self.links,
            self.applier.slots,
        );
        let mut health = self.journal.health(time);
        let aside = self.space.sits_out;
        (health.backlogged, health.stalled) = (health.backlogged || aside, health.stalled || aside);
        health.mending = self.archive.wants.first_loss().is_some();
        health.yields = self.makes_way(time);
        health.leaving = self.leaving_since.is_some() && self.group.members.len() > 1;
        self.lanes.set_health(health);
        let lagging = self.archive.is_behind() || self.links.may_bring(time, self.lanes.frontier());
        self.lanes.set_lagging(lagging);
        let beat = news || time >= self.heartbeat_due;
        if beat {
            self.check_hope(now)?;
            self.heartbeat(now);
        }
        let now = self.clocks.correct(now, &self.group);
        loop {
            self.release_durable(time);
            // Applying comes first so that the optimisation judges the lanes on all that has arrived,
            // and again because its skips may be just what the next slot waits for.
            self.apply(time);
            self.lanes.act(time);
            self.apply(time);
            if let Some(marker) = self.barriers.next_marker() {
                self.writes.accept(time, None, marker);
            }
            while !self.space.sits_out
                && let Some(batch) = self.gateway.session.next_batch(&self.config.tuning)
            {
                self.writes.accept(time, None, batch);
            }
            (self.writes).dispatch(now, &mut self.lanes, &mut self.links, &self.space);
            self.lanes.step(time);
            self.perform_effects();
            self.journal.flush(time, &self.lanes);
            if !self.journal.has_durable() {
                break;
            }
        }
        self.reply_early(time);
        self.serve(now, beat);
        self.note_activity(time);
        self.journal.flush(time, &self.lanes);
        self.lanes.trim();
        Ok(())
    }

    fn release_durable(&mut self, now: Duration) {
        while let Some(deferred) = self.journal.next_durable() {
            match deferred {
                Deferred::Send(Outgoing {
                    to,
                    lane,
                    term,
                    message,
                }) if to == self.group.me => {
                    self.lanes.handle(now, to, lane, term, message);
                }
                Deferred::Send(outgoing) => self.links.send_lane(outgoing),
                Deferred::Reserved(ceiling) => self.lanes.handle_reserved(ceiling),
            }
        }
    }

    /// The index points into the log, so a slot must be there before it is applied.
    fn apply(&mut self, now: Duration) {
        self.perform_effects();
        while !self.archive.is_behind()
            && let Some((slot, value)) = self.lanes.next_value()
        {
            let _stage = crate::meter::enter(rota_wire::Stage::Apply);
            let (location, mut trimmed) =
                (self.journal.index.location(slot.lane, slot.round), false);
            let changes = self.applier.members.latest().changes;
            let (session, mut decisions) = (self.gateway.session.state(), Vec::new());
            (self.applier).apply(
                (slot, &value),
                location,
                &mut self.archive,
                Some(&mut self.gateway.session),
                |batch, verdict| {
                    self.reads.written(batch);
                    self.gateway.waiters.written(batch);
                    trimmed |= is_trim(batch, &verdict);
                    self.barriers.applied(batch);
                    if let Some(id) = batch.origin().write_id() {
                        decisions.extend(session.decision(id, &verdict));
                        self.writes.decided(now, &mut self.links, id, verdict);
                    }
                },
            );
            decisions
                .into_iter()
                .for_each(|decision| self.gateway.session.decided(decision));
            self.archive.surprises += u64::from(trimmed);
            self.agreement.record(self.applier.hash());
            if self.applier.members.latest().changes != changes {
                self.note_members(now);
            }
        }
    }

    fn reply_early(&mut self, now: Duration) {
        if let Some(early) = &mut self.early {
            for (id, verdict) in early.take(&self.lanes, &self.applier, |id| self.writes.holds(id))
            {
                self.writes.decided(now, &mut self.links, id, verdict);
            }
        }
    }

    pub(super) fn perform_effects(&mut self) {
        let mut effects = std::mem::take(&mut self.effects);
        self.lanes.take_effects(&mut effects);
        for effect in effects.drain(..) {
            match effect {
                Effect::Send(outgoing) => self.links.send_lane(outgoing),
                Effect::SendAside(to, aside) => self.links.send(to, PeerBody::Aside(aside)),
                Effect::Write(lane, change) => self.journal.write(&self.lanes, lane, &change),
                Effect::SavePromises => self.journal.save_promises(),
                Effect::Defer(deferred) => self.journal.defer(deferred),
            }
        }
        self.effects = effects;
    }
}

/// Whether a client has trimmed a stream, and so may be waiting for the space.
fn is_trim(batch: &Batch, verdict: &Verdict) -> bool {
    let trimmed = |outcome: &Outcome| matches!(outcome, Outcome::Trimmed(_));
    matches!(verdict, Verdict::Applied(outcomes) if outcomes.iter().any(trimmed))
        && matches!(batch.origin(), Origin::Session { .. })
}
