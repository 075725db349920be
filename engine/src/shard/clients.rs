//! What arrives from clients, and whether to take it.

use rota_wire::protocol::{
    Batch, Command, ExportAsk, Exported, MemberChange, Motion, Origin, Response,
};

use super::{Caller, ClientId, Done, Job, Now, Shard, ShardConfig};

impl Shard {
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

    /// Until the next call, a step begins no answer to a query once its answers come to `bytes`.
    pub fn limit_answers(&mut self, bytes: usize) {
        self.reads.limit(bytes);
    }

    /// Tells a client that would wait here for ever to go to another node.
    pub(super) fn send_on(&mut self, client: ClientId) {
        self.links
            .dismiss(client, Response::Busy(self.why_not_here()));
    }

    pub(super) fn why_not_here(&self) -> String {
        let why = match () {
            () if self.leaving_since.is_some() => " is stopping",
            () if self.is_removed() => " has been removed",
            () if !self.lanes.is_voting() => " is catching up",
            () => "'s disk is full",
        };
        format!("node {}{why}; the other nodes serve", self.config.node)
    }
}
