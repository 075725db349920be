//! One replica of one shard. It does no I/O, reads no clock and never waits.
//!
//! The caller hands in whatever has arrived (`handle_*`), calls [`Shard::step`] once, and takes out
//! what to send and what to write (`poll_*`). The more that arrives between two steps, the larger the
//! slots and the group commits, so batching follows the load by itself. The server and the simulator
//! drive the same code.

mod agreement;
mod answer;
mod applier;
mod archive;
mod barrier;
mod catch_up;
mod clock;
mod early;
mod epochs;
mod errand;
mod gateway;
mod heartbeat;
mod interface;
mod journal;
mod links;
mod offline;
mod parts;
mod readiness;
mod reads;
mod record;
mod recovery;
mod route;
mod serving;
mod snapshot;
mod space;
mod status;
mod throttle;
mod transfer;
mod upkeep;
mod writes;

use std::time::Duration;

use rota_storage::{IoCompletion, IoRequest, Recovery};
use rota_wire::NodeId;
use rota_wire::protocol::{
    Batch, Command, Entry, ExportAsk, Exported, LaneId, LaneMessage, MemberChange, Motion, Origin,
    Outcome, PeerBody, PeerMessage, Response, Slot, Standing, Verdict,
};

use self::agreement::Agreement;
use self::applier::Applier;
use self::archive::Archive;
use self::barrier::Barriers;
use self::catch_up::CatchUp;
use self::clock::Clocks;
use self::early::EarlyReplies;
use self::gateway::Gateway;
pub(crate) use self::gateway::{Caller, Done, Job};
pub use self::interface::{ClientId, Now, Output, ShardConfig, ShardError};
use self::journal::Journal;
use self::links::Links;
pub(crate) use self::offline::{Contents, Import};
use self::readiness::Pace;
use self::reads::Reads;
use self::recovery::Rebuilt;
pub use self::snapshot::snapshot_hashes;
use self::space::Space;
use self::transfer::{Exports, Transfers};
use self::upkeep::Upkeep;
use self::writes::Writes;
pub use crate::consensus::Tuning;
use crate::consensus::{Deferred, Effect, Group, LaneState, Lanes, Optimisation, Outgoing};
use crate::state::{Blank, StateMachine, Store};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Phase {
    Running,
    /// It takes no part, and writes its last checkpoint.
    Stopping,
    Sealed,
}

/// Makes one more optimisation for a node's lanes.
pub type MakeOptimisation = fn(NodeId) -> Box<dyn Optimisation>;

/// One replica of one shard.
pub struct Shard {
    config: ShardConfig,
    group: Group,
    lanes: Lanes,
    journal: Journal,
    applier: Applier,
    archive: Archive,
    links: Links,
    writes: Writes,
    reads: Reads,
    gateway: Gateway,
    barriers: Barriers,
    early: Option<EarlyReplies>,
    catch_up: CatchUp,
    transfers: Transfers,
    exports: Exports,
    upkeep: Upkeep,
    space: Space,
    agreement: Agreement,
    clocks: Clocks,
    heartbeat_due: Duration,
    /// When it last had anything to do for a client.
    active: Duration,
    pace: Pace,
    /// When these lanes started, and until when they wait for peers once they have ended.
    started: Duration,
    linger_until: Duration,
    leaving_since: Option<Duration>,
    /// That of this node's last change of members.
    motion_nonce: u64,
    optimisation: Option<MakeOptimisation>,
    rng: fastrand::Rng,
    phase: Phase,
    /// Whether the last step left something that can be done at once.
    unfinished: bool,
    hopeless_since: Option<Duration>,
    snapshots_installed: u64,
    /// Kept for its allocation.
    effects: Vec<Effect>,
}

impl Shard {
    /// Rebuilds a replica of the built-in streams and keys from its log.
    pub fn recover(
        config: ShardConfig,
        recovery: Recovery<'_>,
        now: Now,
    ) -> Result<Self, ShardError> {
        let blank = Store::blank(config.seed, config.settings.memory_bytes_max);
        Self::recover_with(config, recovery, now, blank, None)
    }

    /// Rebuilds a replica from its directory, into a `blank` state. Its core is given one more `optimisation`, if it
    /// refines Paxos.
    pub fn recover_with(
        config: ShardConfig,
        recovery: Recovery<'_>,
        now: Now,
        blank: Blank,
        optimisation: Option<MakeOptimisation>,
    ) -> Result<Self, ShardError> {
        let tuning = config.tuning;
        let (rebuilt, log) = recovery::recover(&config, recovery, blank)?;
        let Rebuilt {
            mut lanes,
            index,
            applier,
            archive,
            history,
            scrubbed,
            promises,
            cut_off,
            ..
        } = rebuilt;
        let group = epochs::group_of(config.node, &applier.members.now);
        optimisation
            .iter()
            .for_each(|make| lanes.add(make(config.node)));
        let mut rng = fastrand::Rng::with_seed(config.seed);
        lanes.start(now.monotonic, rng.u64(..));
        Ok(Self {
            journal: Journal::new(
                log,
                index,
                promises,
                cut_off,
                (applier.epoch(), &lanes),
                group.me,
                tuning,
            ),
            agreement: Agreement::new(applier.hash()),
            links: Links::new(group.me, &applier.members.now),
            applier,
            archive,
            writes: Writes::new(&group, tuning),
            reads: Reads::new(&tuning),
            barriers: Barriers::new(config.settings.reads, &group, rng.u64(..)),
            early: EarlyReplies::new(&lanes, rng.u64(..)),
            catch_up: CatchUp::new(&lanes, tuning),
            heartbeat_due: now.monotonic,
            transfers: Transfers::new(rng.u64(..)),
            upkeep: Upkeep::new(now.monotonic, history, scrubbed, rng.u64(..)),
            gateway: Gateway::new(config.shard, rng.u64(..)),
            exports: Exports::default(),
            active: now.monotonic,
            pace: Pace::default(),
            started: now.monotonic,
            linger_until: Duration::ZERO,
            leaving_since: None,
            motion_nonce: rng.u64(..),
            optimisation,
            rng,
            space: Space::default(),
            clocks: Clocks::default(),
            phase: Phase::Running,
            unfinished: false,
            hopeless_since: None,
            snapshots_installed: 0,
            effects: Vec::new(),
            lanes,
            group,
            config,
        })
    }

    /// A message has arrived from a peer.
    pub fn handle_peer(&mut self, now: Now, from: NodeId, message: PeerMessage) {
        if message.epoch > self.epoch() && self.links.is_peer(from) {
            self.enter_if_due(now, true);
        }
        if !self.is_plausible(from, &message) {
            return;
        }
        let PeerMessage {
            epoch,
            horizon,
            body,
        } = message;
        if let PeerBody::Progress(progress) = &body {
            self.clocks.hear(now, from, progress.unix_ms);
        }
        let now = now.monotonic;
        if epoch == self.epoch() {
            if horizon > self.lanes.horizon() {
                self.end_rest(now);
            }
            self.lanes.observe(horizon);
        }
        match body {
            PeerBody::Lane {
                lane,
                term,
                message,
            } => {
                let fetched = matches!(message, LaneMessage::Chosen { .. });
                if fetched {
                    self.space
                        .fetched(message.entries().iter().map(Entry::weight).sum());
                }
                let commit = self.lanes.log(lane).commit();
                self.lanes.handle(now, from, lane, term, message);
                if fetched && self.space.may_fetch(&self.journal) {
                    self.catch_up
                        .answered(now, &self.lanes, &mut self.links, lane, commit);
                }
            }
            PeerBody::Forward { relayed, batches } => {
                self.writes
                    .accept_forwarded(&mut self.links, relayed, batches);
            }
            PeerBody::Progress(progress) if self.is_stray(now, from, epoch, &progress) => {}
            PeerBody::Progress(progress) => {
                let timeout = self.config.tuning.election_timeout;
                self.agreement
                    .compare(from, progress.state, now + 4 * timeout);
                self.links.report(from, epoch, progress, now + timeout);
            }
            PeerBody::Fetch { lane, from: round } => self.catch_up.handle_fetch(from, lane, round),
            // Its horizon may not cover all that it has accepted.
            PeerBody::ReadIndex { .. }
                if !self.lanes.is_voting() || self.lanes.standing() != Standing::Sound => {}
            PeerBody::ReadIndex { nonce } => {
                let leased = self.lanes.leased_frontier(now);
                self.links
                    .send(from, PeerBody::ReadIndexReply { nonce, leased });
            }
            PeerBody::ReadIndexReply { nonce, leased } => {
                self.barriers.handle_reply(from, nonce, horizon, leased)
            }
            PeerBody::Transfer(transfer) => self.transfers.handle(from, transfer),
            PeerBody::Aside(aside) => self.lanes.handle_aside(now, from, &aside),
        }
    }

    /// Part of a message has arrived from a peer, and no whole one for a heartbeat or more. Saying so
    /// keeps a large record on a slow link from passing for a failure.
    pub fn handle_peer_sending(&mut self, now: Now, peer: NodeId) {
        if self.links.is_peer(peer) {
            self.lanes.peer_sending(now.monotonic, peer);
            self.links
                .note_transfer(now.monotonic + self.config.tuning.election_timeout / 2);
        }
    }

    /// There is a new connection to a peer. Nothing is sent to one until this is called.
    pub fn handle_peer_connected(&mut self, now: Now, peer: NodeId) {
        self.set_connected(now, peer, true);
    }

    /// The connection to a peer has closed. Saying so at once is what makes failover fast.
    pub fn handle_peer_disconnected(&mut self, now: Now, peer: NodeId) {
        self.set_connected(now, peer, false);
    }

    /// Whether to hand in this batch now. If not, stop reading its socket and ask after a later step.
    pub fn has_room_for(&self, client: ClientId, batch: &Batch) -> bool {
        match batch.origin() {
            Origin::Query { .. } => self.reads.has_room(client),
            _ => self.writes.has_room(),
        }
    }

    /// A client has sent writes or a query.
    pub fn handle_batch(&mut self, now: Now, client: ClientId, batch: Batch) {
        let ShardConfig {
            settings, shard, ..
        } = &self.config;
        if !self.lanes.is_voting() || self.leaving_since.is_some() {
            return self.send_on(client);
        }
        if let Origin::Members { .. } = batch.origin() {
            return self.handle_motion(now, client, batch);
        }
        if batch
            .commands()
            .any(|command| matches!(command, Command::Redis { .. }))
        {
            let reason = "Redis commands must come in the Redis protocol".into();
            return self.links.dismiss(client, Response::Refused(reason));
        }
        if settings.shards > 1
            && let Some(name) = batch.names().find(|name| settings.shard_of(name) != *shard)
        {
            let (name, home) = (String::from_utf8_lossy(name), settings.shard_of(name));
            let reason = format!("{name:?} belongs to shard {home}, and this is shard {shard}");
            return self.links.dismiss(client, Response::Refused(reason));
        }

        let now = now.monotonic;
        match batch.origin() {
            Origin::Query { id } => {
                let by_key = self.machine().conflicts_by_key()
                    && !batch
                        .commands()
                        .any(|command| matches!(command, Command::Streams { .. }));
                let barrier =
                    self.barriers
                        .barrier(now, &self.lanes, Some(&batch).filter(|_| by_key));
                self.reads.accept(now, client, id, batch, barrier);
            }
            Origin::Upkeep { .. } => {
                let reason = "only a node may propose an expiry".into();
                self.links.dismiss(client, Response::Refused(reason));
            }
            _ if self.space.sits_out => self.send_on(client),
            _ => self.writes.accept(now, Some(client), batch),
        }
    }

    fn handle_motion(&mut self, now: Now, client: ClientId, batch: Batch) {
        let is_an_operators = |motion: Motion| !matches!(motion.change, MemberChange::Promote(..));
        if self.config.shard.0 > 0 || !Motion::of(&batch).is_some_and(is_an_operators) {
            let reason = "a client may only add or remove a member, through the first shard".into();
            return self.links.dismiss(client, Response::Refused(reason));
        }
        self.writes.accept(now.monotonic, Some(client), batch);
    }

    /// A client is taking a backup.
    pub fn handle_export(&mut self, now: Now, client: ClientId, ask: ExportAsk) {
        let barrier = || self.barriers.barrier(now.monotonic, &self.lanes, None);
        if let Err(reason) = self.exports.ask(now.monotonic, client, ask, barrier) {
            self.links
                .respond(client, Response::Exported(Exported::Refused(reason.into())));
        }
    }

    /// One of this node's Redis connections wants something done.
    pub(crate) fn handle_job(&mut self, now: Now, caller: Caller, job: Job) {
        let barrier = || self.barriers.barrier(now.monotonic, &self.lanes, None);
        self.gateway.accept(caller, job, barrier);
        if !self.lanes.is_voting() {
            self.gateway.turn_away(&self.why_not_here());
        }
    }

    /// The next result for one of them.
    pub(crate) fn poll_done(&mut self) -> Option<(Caller, Done)> {
        self.gateway.poll()
    }

    /// A client's connection has closed. Its writes that are on their way may still take effect.
    pub fn handle_client_closed(&mut self, client: ClientId) {
        self.writes.client_closed(client);
        self.reads.client_closed(client);
        self.exports.client_closed(client);
    }

    /// While a client is blocked, because it is not taking its answers, no more are made for it.
    pub fn set_client_blocked(&mut self, client: ClientId, blocked: bool) {
        self.reads.set_blocked(client, blocked);
    }

    /// Whether this shard has found its disk full.
    pub fn is_disk_full(&self) -> bool {
        self.journal.log.full().is_some()
    }

    /// Says whether another shard of this node has. That one has given up its reserve, and this one must
    /// not fill the space.
    pub fn set_neighbour_full(&mut self, full: bool) {
        self.space.neighbour_full = full;
    }

    /// Until the next call, a step begins no answer to a query once its answers come to `bytes`.
    pub fn limit_answers(&mut self, bytes: usize) {
        self.reads.limit(bytes);
    }

    /// The disk has completed a request from [`Self::poll_io`].
    pub fn handle_io(&mut self, completion: IoCompletion) -> Result<(), ShardError> {
        Ok(self.journal.log.handle_io(completion)?)
    }

    /// Stands for election in `lane`. If `forced`, even against a leader that the others still hear.
    pub fn campaign(&mut self, now: Now, lane: LaneId, forced: bool) {
        self.lanes.campaign(now.monotonic, lane, forced);
    }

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
                .min(self.journal.next_wake()),
            Phase::Stopping | Phase::Sealed => Duration::MAX,
        }
    }

    /// The next thing to send.
    pub fn poll_output(&mut self) -> Option<Output> {
        self.links.poll(self.lanes.horizon())
    }

    /// The next thing for the disk to do.
    pub fn poll_io(&mut self) -> Option<IoRequest> {
        self.journal.log.poll_io()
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

    /// Each lane's term, role and recent entries.
    pub fn lanes(&self) -> impl ExactSizeIterator<Item = LaneState<'_>> {
        self.lanes.ids().map(|lane| self.lanes.state(lane))
    }

    /// The state, as of the frontier.
    pub fn machine(&self) -> &dyn StateMachine {
        self.applier.machine()
    }

    /// The first slot that is not applied.
    pub fn frontier(&self) -> Slot {
        self.lanes.frontier()
    }

    /// Whether a message can be from a member of this cluster. One that is absurdly far ahead would be
    /// believed, written down and passed on, and leave no room for any later round or term.
    fn is_plausible(&self, from: NodeId, message: &PeerMessage) -> bool {
        const LEAP_MAX: u64 = 1 << 44;
        let known = |lane| self.lanes.has(lane);
        let votes = self.group.place_of(from).is_some();
        let body_fits = match message.body {
            PeerBody::Progress(_) | PeerBody::Transfer(_) if message.epoch != self.epoch() => {
                return self.links.is_peer(from);
            }
            PeerBody::Lane { lane, term, .. } => {
                votes
                    && known(lane)
                    && term
                        .number
                        .saturating_sub(self.lanes.state(lane).term.number)
                        < LEAP_MAX
            }
            PeerBody::Fetch { lane, .. } => known(lane),
            PeerBody::ReadIndexReply { .. } | PeerBody::Aside(_) => votes,
            _ => true,
        };
        body_fits
            && self.links.is_peer(from)
            && message.epoch == self.epoch()
            && message.horizon.is_none_or(|slot| known(slot.lane))
            && message.latest_round() < self.lanes.frontier().round + LEAP_MAX
    }

    fn set_connected(&mut self, now: Now, peer: NodeId, connected: bool) {
        if peer != self.config.node {
            self.links.set_connected(peer, connected);
            self.links
                .send(peer, PeerBody::Progress(self.progress(now)));
            self.lanes.set_connected(now.monotonic, peer, connected);
            self.writes.link_reset(peer);
            self.transfers.link_reset(peer);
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
        let mut disk = self.journal.health(time);
        let aside = self.space.sits_out;
        (disk.backlogged, disk.stalled) = (disk.backlogged || aside, disk.stalled || aside);
        disk.mending = self.archive.wants.first_loss().is_some();
        disk.yields = self.makes_way(time);
        disk.leaving = self.leaving_since.is_some() && self.group.members.len() > 1;
        self.lanes.set_disk(disk);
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
                Deferred::Send(outgoing) => self.send(outgoing),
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

    fn perform_effects(&mut self) {
        let mut effects = std::mem::take(&mut self.effects);
        self.lanes.take_effects(&mut effects);
        for effect in effects.drain(..) {
            match effect {
                Effect::Send(outgoing) => self.send(outgoing),
                Effect::SendAside(to, aside) => self.links.send(to, PeerBody::Aside(aside)),
                Effect::Write(lane, change) => self.journal.write(&self.lanes, lane, &change),
                Effect::SavePromises => self.journal.save_promises(),
                Effect::Defer(deferred) => self.journal.defer(deferred),
            }
        }
        self.effects = effects;
    }

    fn send(
        &mut self,
        Outgoing {
            to,
            lane,
            term,
            message,
        }: Outgoing,
    ) {
        self.links.send(
            to,
            PeerBody::Lane {
                lane,
                term,
                message,
            },
        );
    }
}

/// Whether a client has trimmed a stream, and so may be waiting for the space.
fn is_trim(batch: &Batch, verdict: &Verdict) -> bool {
    let trimmed = |outcome: &Outcome| matches!(outcome, Outcome::Trimmed(_));
    matches!(verdict, Verdict::Applied(outcomes) if outcomes.iter().any(trimmed))
        && matches!(batch.origin(), Origin::Session { .. })
}
