//! One replica of one shard. It does no I/O, reads no clock and never waits.
//!
//! The caller hands in whatever has arrived (`handle_*`), calls [`Shard::step`] once, and takes out
//! what to send and what to write (`poll_*`). The more that arrives between two steps, the larger the
//! slots and the group commits, so batching follows the load by itself. The server and the simulator
//! drive the same code.

mod answer;
mod applier;
mod barrier;
mod catch_up;
mod early;
mod interface;
mod journal;
mod links;
mod loader;
mod reads;
mod record;
mod replay;
mod route;
mod writes;

use std::time::Duration;

use rota_storage::{IoCompletion, IoRequest, Recovery};
use rota_wire::protocol::{
    Batch, Epoch, LaneId, LaneMessage, Origin, PeerBody, PeerMessage, Progress, Slot,
};
use rota_wire::{LaneStatus, NodeId, ShardStatus};

use self::applier::Applier;
use self::barrier::Barriers;
use self::catch_up::CatchUp;
use self::early::EarlyReplies;
pub use self::interface::{ClientId, Now, Output, ShardConfig, ShardError};
use self::journal::Journal;
use self::links::Links;
use self::loader::Loader;
use self::reads::{Reads, Sources};
use self::writes::Writes;
pub use crate::consensus::Tuning;
use crate::consensus::{Deferred, Effect, Group, LaneState, Lanes, Optimisation, Outgoing};
use crate::state::{StateMachine, Store};

/// One replica of one shard.
pub struct Shard {
    config: ShardConfig,
    group: Group,
    lanes: Lanes,
    journal: Journal,
    applier: Applier,
    links: Links,
    writes: Writes,
    reads: Reads,
    barriers: Barriers,
    /// Only where there are several lanes can a chosen slot have to wait.
    early: Option<EarlyReplies>,
    loader: Loader,
    catch_up: CatchUp,
    heartbeat_due: Duration,
    sealed: bool,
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
        let store = Box::new(Store::new(config.seed));
        Self::recover_with(config, recovery, now, store, None)
    }

    /// Rebuilds a replica from its log, which is applied to `machine` from the start. Its core is
    /// given one more `optimisation`, if it refines Paxos.
    pub fn recover_with(
        config: ShardConfig,
        recovery: Recovery<'_>,
        now: Now,
        machine: Box<dyn StateMachine>,
        optimisation: Option<Box<dyn Optimisation>>,
    ) -> Result<Self, ShardError> {
        let members = config
            .settings
            .members
            .iter()
            .map(|member| member.id)
            .collect();
        let group = Group {
            me: config.node,
            members,
        };
        let tuning = config.tuning;
        let mut applier = Applier::new(machine);
        let (mut lanes, index, log) =
            replay::replay(&config, group.clone(), recovery, &mut applier)?;
        optimisation
            .into_iter()
            .for_each(|optimisation| lanes.add(optimisation));
        let mut rng = fastrand::Rng::with_seed(config.seed);
        lanes.start(now.monotonic, rng.u64(..));
        Ok(Self {
            journal: Journal::new(log, index, &lanes, group.me, tuning),
            applier,
            links: Links::new(group.peers()),
            writes: Writes::new(&group, tuning),
            reads: Reads::new(&tuning),
            barriers: Barriers::new(config.settings.reads, &group, rng.u64(..)),
            early: (lanes.ids().len() > 1).then(|| EarlyReplies::new(&lanes, rng.u64(..))),
            loader: Loader::new(config.shard, &tuning),
            catch_up: CatchUp::new(&lanes, tuning),
            heartbeat_due: now.monotonic,
            sealed: false,
            effects: Vec::new(),
            lanes,
            group,
            config,
        })
    }

    /// A message has arrived from a peer.
    pub fn handle_peer(&mut self, now: Now, from: NodeId, message: PeerMessage) {
        if !self.is_plausible(from, &message) {
            return;
        }
        let PeerMessage { horizon, body, .. } = message;
        let now = now.monotonic;
        self.lanes.observe(horizon);
        match body {
            PeerBody::Lane {
                lane,
                term,
                message,
            } => {
                let fetched = matches!(message, LaneMessage::Chosen { .. });
                let commit = self.lanes.log(lane).commit();
                self.lanes.handle(now, from, lane, term, message);
                if fetched {
                    self.catch_up
                        .answered(now, &self.lanes, &mut self.links, lane, commit);
                }
            }
            PeerBody::Forward { relayed, batches } => {
                self.writes
                    .accept_forwarded(&mut self.links, relayed, batches);
            }
            PeerBody::Progress(progress) => {
                self.links
                    .report(from, progress, now + self.config.tuning.election_timeout);
            }
            PeerBody::Fetch { lane, from: round } => self.catch_up.handle_fetch(from, lane, round),
            PeerBody::ReadIndex { nonce } => {
                let leased = self.lanes.leased_frontier(now);
                self.links
                    .send(from, PeerBody::ReadIndexReply { nonce, leased });
            }
            PeerBody::ReadIndexReply { nonce, leased } => {
                self.barriers.handle_reply(from, nonce, horizon, leased)
            }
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
        let mut names = batch.commands().map(|command| command.name());
        if let Some(name) = names.find(|name| settings.shard_of(name) != *shard) {
            let (name, home) = (String::from_utf8_lossy(name), settings.shard_of(name));
            let reason = format!("{name:?} belongs to shard {home}, and this is shard {shard}");
            return self.links.refuse(client, reason);
        }
        drop(names);
        let now = now.monotonic;
        if let Origin::Query { id } = batch.origin() {
            let barrier = self.barriers.barrier(now, &self.lanes, &batch);
            self.reads.accept(now, client, id, batch, barrier);
        } else {
            self.writes.accept(now, Some(client), batch);
        }
    }

    /// A client's connection has closed. Its writes that are on their way may still take effect.
    pub fn handle_client_closed(&mut self, client: ClientId) {
        self.writes.client_closed(client);
        self.reads.client_closed(client, &mut self.loader);
    }

    /// While a client is blocked, because it is not taking its answers, no more are made for it.
    pub fn set_client_blocked(&mut self, client: ClientId, blocked: bool) {
        self.reads.set_blocked(client, blocked);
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
        if self.sealed {
            return Ok(());
        }
        let time = now.monotonic;
        self.lanes.set_disk(self.journal.health(time));
        self.lanes
            .set_lagging(self.links.may_bring(time, self.lanes.frontier()));
        self.run_heartbeat(time);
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
            self.writes.dispatch(now, &mut self.lanes, &mut self.links);
            self.lanes.step(time);
            self.perform_effects(time);
            if !self.journal.has_durable() {
                break;
            }
        }
        self.reply_early(time);
        self.serve(time)?;
        self.lanes.trim();
        Ok(())
    }

    /// The time by which [`Self::step`] must be called again, even if nothing arrives.
    pub fn next_wake(&self) -> Duration {
        if self.sealed {
            Duration::MAX
        } else if self.reads.is_unfinished() || self.loader.has_reopened() {
            Duration::ZERO
        } else {
            self.heartbeat_due
                .min(self.lanes.next_wake())
                .min(self.journal.next_wake())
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

    /// Stops taking part, and seals the log. Keep driving the disk until [`Self::is_shut_down`].
    pub fn shut_down(&mut self) {
        if !std::mem::replace(&mut self.sealed, true) {
            self.perform_effects(Duration::ZERO);
            self.journal.seal(&self.lanes);
        }
    }

    /// Whether the log is sealed on disk.
    pub fn is_shut_down(&self) -> bool {
        self.sealed && self.journal.log.durable() >= self.journal.log.ticket()
    }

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
        status.peers_heard = self.links.reports(now).map(|(peer, _)| peer).collect();
        status.applied_slots = self.applier.slots();
        status.disk_stalled = self.journal.health(now).stalled;
        (status.write_p50, status.write_p99) =
            (self.writes.latency(0.5), self.writes.latency(0.99));
        status
    }

    /// Each lane's term, role and recent entries.
    pub fn lanes(&self) -> impl ExactSizeIterator<Item = LaneState<'_>> {
        self.lanes.ids().map(|lane| self.lanes.state(lane))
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
        let body_fits = match message.body {
            PeerBody::Lane { lane, term, .. } => {
                known(lane)
                    && term
                        .number
                        .saturating_sub(self.lanes.state(lane).term.number)
                        < LEAP_MAX
            }
            PeerBody::Fetch { lane, .. } => known(lane),
            _ => true,
        };
        body_fits
            && self.links.is_peer(from)
            && message.epoch == Epoch::default()
            && message
                .horizon
                .is_none_or(|slot| slot.epoch == message.epoch && known(slot.lane))
            && message.latest_round() < self.lanes.frontier().round + LEAP_MAX
    }

    fn set_connected(&mut self, now: Now, peer: NodeId, connected: bool) {
        if self.links.is_peer(peer) {
            self.links.set_connected(peer, connected);
            self.lanes.set_connected(now.monotonic, peer, connected);
            self.writes.link_reset(peer);
        }
    }

    fn run_heartbeat(&mut self, now: Duration) {
        if now < self.heartbeat_due {
            return;
        }
        self.heartbeat_due = now + self.config.tuning.heartbeat;
        for peer in self.group.peers() {
            self.lanes.heartbeat(now, peer);
        }
        self.links.broadcast(&PeerBody::Progress(Progress {
            chosen: self
                .lanes
                .ids()
                .map(|lane| self.lanes.log(lane).commit())
                .collect(),
            takes_writes: self.writes.has_direct_route(),
        }));
        self.writes.resend_overdue(now);
        self.writes.reassure(now, &mut self.links);
        self.barriers.ask_everyone(&mut self.links);
        self.reads.expire(now);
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

    fn apply(&mut self, now: Duration) {
        while let Some((slot, value)) = self.lanes.next_value() {
            self.applier.apply(slot, &value, |batch, verdict| {
                self.reads.written(batch);
                self.barriers.applied(batch);
                if let Some(id) = batch.origin().write_id() {
                    self.writes.decided(now, &mut self.links, id, verdict);
                }
            });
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

    fn perform_effects(&mut self, now: Duration) {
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
        self.journal.flush(now, &self.lanes);
    }

    /// Serves readers and lagging peers from what is decided.
    fn serve(&mut self, now: Duration) -> Result<(), ShardError> {
        let Self {
            lanes,
            journal,
            loader,
            links,
            barriers,
            ..
        } = self;
        loader.step(journal)?;
        self.catch_up.ask(now, lanes, links);
        self.catch_up.serve(lanes, journal, loader, links);
        barriers.step(now, lanes, links);
        let machine = self.applier.machine();
        self.reads.serve(&mut Sources {
            now,
            machine,
            barriers,
            lanes,
            journal,
            loader,
            links,
        });
        Ok(())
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
