//! Clients' writes, from their arrival to their reply.
//!
//! The node that holds a client's connection keeps each batch until it applies that batch itself,
//! and then replies. Whenever a batch may have been lost on its way into the log, the node sends it
//! again. Repeats are harmless, because the session applies each batch once.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::ops::RangeInclusive;
use std::time::Duration;

use hdrhistogram::Histogram;
use rota_wire::NodeId;
use rota_wire::protocol::{Batch, PeerBody, Response, SessionId, Term, Value, Verdict, WriteId};

use super::links::Links;
use super::route::Route;
use super::space::{Space, without_growth};
use super::throttle::Throttle;
use super::{ClientId, Now};
use crate::consensus::{Group, Lanes, Tuning};

/// In election timeouts: how long a write waits before a sign that it was lost is believed, and how
/// long it is taken to be merely queued when there is no such sign.
const RESEND_AFTER: u32 = 2;
const QUEUED_MAX: u32 = 16;

#[derive(Debug)]
struct Held {
    /// None for this node's own: a read marker, an expiry, a motion, or its Redis clients' commands.
    client: Option<ClientId>,
    batch: Batch,
    arrived: Duration,
    /// When it last left; none while it is queued.
    sent: Option<Duration>,
    resent: bool,
}

#[derive(Debug)]
enum Queued {
    Own(WriteId),
    /// Its holder is another node, which resends it if need be.
    Forwarded(Batch),
}

pub(super) struct Writes {
    me: NodeId,
    tuning: Tuning,
    /// In order of session and sequence, which is the order of a resend.
    held: BTreeMap<WriteId, Held>,
    held_bytes: usize,
    queue: VecDeque<Queued>,
    forwarded_bytes: usize,
    forwarded_bytes_max: usize,
    /// The route now, and the last along which anything may be on its way.
    route: Option<Route>,
    used_route: Option<Route>,
    /// For that route. A single leader holds up no other proposer, and needs none.
    throttle: Option<Throttle>,
    /// When it lets the queue move again, if it has stopped it.
    throttled_until: Duration,
    majority: usize,
    /// When any batch was last applied, and the latest time of sending of those that were this node's.
    log_moved: Duration,
    overtaking: Duration,
    reassure_due: Duration,
    refusal_due: Duration,
    latency_us: Histogram<u64>,
}

impl Writes {
    pub fn new(group: &Group, tuning: Tuning) -> Self {
        Self {
            me: group.me,
            tuning,
            held: BTreeMap::new(),
            held_bytes: 0,
            queue: VecDeque::new(),
            forwarded_bytes: 0,
            forwarded_bytes_max: tuning.intake_bytes * group.members.len(),
            route: None,
            used_route: None,
            throttle: None,
            throttled_until: Duration::MAX,
            majority: group.majority(),
            log_moved: Duration::ZERO,
            overtaking: Duration::ZERO,
            reassure_due: Duration::ZERO,
            refusal_due: Duration::ZERO,
            latency_us: Histogram::new_with_max(3_600_000_000, 2).expect("the bounds are valid"),
        }
    }

    /// Whatever was on its way into the last epoch's log is sent again.
    pub fn enter_epoch(&mut self, group: &Group) {
        (self.route, self.used_route) = (None, None);
        self.majority = group.majority();
        self.forwarded_bytes_max = self.tuning.intake_bytes * group.members.len();
    }

    pub fn is_empty(&self) -> bool {
        self.held.is_empty()
    }

    pub fn next_wake(&self) -> Duration {
        self.throttled_until
    }

    pub fn has_room(&self) -> bool {
        self.held_bytes < self.tuning.intake_bytes
    }

    /// Whether peers may relay their writes through this node.
    pub fn has_direct_route(&self) -> bool {
        matches!(self.route, Some(Route::Local(..) | Route::Forward(..)))
    }

    pub fn latency(&self, quantile: f64) -> Duration {
        Duration::from_micros(self.latency_us.value_at_quantile(quantile))
    }

    pub fn holds(&self, id: WriteId) -> bool {
        self.held.contains_key(&id)
    }

    /// The clients that wait for a reply, with repeats.
    pub fn clients(&self) -> impl Iterator<Item = ClientId> {
        self.held.values().filter_map(|held| held.client)
    }

    pub fn resend_all(&mut self) {
        self.resend(EVERY_WRITE);
    }

    pub fn accept(&mut self, now: Duration, client: Option<ClientId>, batch: Batch) {
        let id = batch.origin().write_id().expect("only writes come here");
        if let Some(held) = self.held.get_mut(&id) {
            // The client has reconnected before its old connection was seen to close.
            // That one may still be delivering too, so the reply goes to whichever is newer.
            held.client = held.client.max(client);
            return;
        }
        self.held_bytes += batch.weight();
        self.held.insert(
            id,
            Held {
                client,
                batch,
                arrived: now,
                sent: None,
                resent: false,
            },
        );
        self.queue.push_back(Queued::Own(id));
    }

    pub fn accept_forwarded(&mut self, links: &mut Links, relayed: bool, batches: Vec<Batch>) {
        match self.route {
            Some(Route::Local(..)) if self.forwarded_bytes < self.forwarded_bytes_max => {
                self.forwarded_bytes += batches.iter().map(Batch::weight).sum::<usize>();
                self.queue
                    .extend(batches.into_iter().map(Queued::Forwarded));
            }
            Some(Route::Forward(_, term)) if !relayed => {
                links.send(
                    term.node,
                    PeerBody::Forward {
                        relayed: true,
                        batches,
                    },
                );
            }
            _ => {}
        }
    }

    pub fn client_closed(&mut self, client: ClientId) {
        for (_, held) in self
            .held
            .extract_if(.., |_, held| held.client == Some(client))
        {
            self.held_bytes -= held.batch.weight();
        }
        self.queue.retain(|queued| match queued {
            Queued::Own(id) => self.held.contains_key(id),
            Queued::Forwarded(_) => true,
        });
    }

    /// Whatever was on its way to `peer` may be gone.
    pub fn link_reset(&mut self, peer: NodeId) {
        self.used_route.take_if(|route| route.peer() == Some(peer));
    }

    /// Replies, if this node holds the batch that was just decided.
    pub fn decided(&mut self, now: Duration, links: &mut Links, id: WriteId, verdict: Verdict) {
        self.log_moved = now;
        if !self.holds(id) {
            return;
        }
        if let (WriteId::Session(session, _), &Verdict::OutOfOrder { expected }) = (id, &verdict)
            && let Some(missing) = self.held.get(&WriteId::Session(session, expected))
        {
            // Every batch behind the lost one reports the same gap: one resend is enough.
            if !missing.resent {
                self.resend(whole(session));
            }
            return;
        }
        if let Some(held) = self.held.remove(&id) {
            self.held_bytes -= held.batch.weight();

            if let Some(sent) = held.sent.filter(|_| !held.resent) {
                self.overtaking = self.overtaking.max(sent);
            }
            if let Some(client) = held.client {
                self.latency_us
                    .saturating_record(now.saturating_sub(held.arrived).as_micros() as u64);
                links.respond(client, Response::Written(id, verdict));
            }
        }
    }

    /// Covers the losses that nothing announces, such as a forward that its receiver had no room for.
    /// What this node proposes itself is lost only with its term, and so with the route.
    ///
    /// Age alone proves little, and resending a queue that is only slow makes it slower. So a write
    /// counts as lost if the log stands still, or a later one has overtaken it.
    pub fn resend_overdue(&mut self, now: Duration) {
        let past =
            |since: Duration, timeouts| now >= since + self.tuning.election_timeout * timeouts;
        let lost = |sent: Duration| {
            let suspicious = past(self.log_moved, RESEND_AFTER) || sent < self.overtaking;
            past(sent, if suspicious { RESEND_AFTER } else { QUEUED_MAX })
        };
        let forwards = self.route.and_then(Route::peer).is_some();
        if forwards && self.held.values().filter_map(|held| held.sent).any(lost) {
            self.resend(EVERY_WRITE);
        }
    }

    /// Tells clients whose writes are queued behind a moving log to stay, for the same reason.
    pub fn reassure(&mut self, now: Duration, links: &mut Links) {
        let timeout = self.tuning.election_timeout;
        if now < self.reassure_due
            || now >= self.log_moved + timeout * RESEND_AFTER
            || self.route.is_none()
        {
            return;
        }
        self.reassure_due = now + timeout;
        let sessions = self
            .held
            .iter()
            .filter(|(id, _)| matches!(id, WriteId::Session(..)));
        let queued = sessions.filter(|(_, held)| {
            (held.arrived + timeout..held.arrived + timeout * QUEUED_MAX).contains(&now)
        });
        for client in queued
            .filter_map(|(_, held)| held.client)
            .collect::<BTreeSet<_>>()
        {
            links.respond(client, Response::Working);
        }
    }

    /// Proposes or forwards what is queued. A slot takes what has arrived: there is no linger timer,
    /// so a batch grows only while the window, or the processor, is busy with earlier ones.
    ///
    /// With no space, what would add data is proposed as its own refusal. Even those take space, so
    /// they go at the pace of the heartbeat.
    pub fn dispatch(&mut self, now: Now, lanes: &mut Lanes, links: &mut Links, space: &Space) {
        self.throttled_until = Duration::MAX;
        self.route = Route::choose(now.monotonic, self.me, lanes, links, self.used_route);
        if self.forwarded_bytes > 0 && !matches!(self.route, Some(Route::Local(..))) {
            self.queue.retain(|queued| matches!(queued, Queued::Own(_)));
            self.forwarded_bytes = 0;
        }
        let Some(route) = self.route else {
            return;
        };
        if self.used_route.replace(route) != Some(route) {
            self.resend(EVERY_WRITE);
            let shares_the_log = matches!(route, Route::Local(..)) && lanes.ids().len() > 1;
            self.throttle = shares_the_log.then(|| Throttle::new(&self.tuning));
        }
        if let (Route::Local(lane, _), Some(throttle)) = (route, &mut self.throttle) {
            let queue = || links.majority_queue(now.monotonic, self.majority);
            throttle.chosen(now.monotonic, lanes.log(lane).commit(), queue);
        }
        while !self.queue.is_empty() {
            // Refusals are small, and have a pace of their own.
            let throttle = self.throttle.as_ref().filter(|_| !space.refuses);
            let opens = throttle.map_or(Duration::ZERO, Throttle::opens);
            if now.monotonic < opens {
                self.throttled_until = opens;
                return;
            }
            let room = throttle.map_or(usize::MAX, Throttle::slot_bytes);
            if let Route::Local(lane, _) = route
                && (!lanes.may_propose(now.monotonic, lane)
                    || space.pauses
                    || (space.refuses && now.monotonic < self.refusal_due))
            {
                return;
            }
            let mut batches = self.take_chunk(now.monotonic, room.min(self.tuning.chunk_bytes));
            match route {
                _ if batches.is_empty() => {}
                Route::Local(lane, _) => {
                    if space.refuses {
                        self.refusal_due = now.monotonic + self.tuning.heartbeat / 2;
                        batches = batches.into_iter().map(without_growth).collect();
                    }
                    if let Some(throttle) = &mut self.throttle {
                        let bytes = batches.iter().map(Batch::weight).sum();
                        throttle.proposed(now.monotonic, lanes.log(lane).end(), bytes);
                    }
                    lanes.propose(now.monotonic, lane, Value::new(now.unix_ms, batches));
                }
                Route::Forward(_, Term { node, .. }) | Route::Relay(node) => {
                    links.send(
                        node,
                        PeerBody::Forward {
                            relayed: false,
                            batches,
                        },
                    );
                }
            }
        }
    }

    fn take_chunk(&mut self, now: Duration, bytes_max: usize) -> Vec<Batch> {
        let (mut batches, mut bytes) = (Vec::new(), 0);
        while let Some(queued) = self.queue.front() {
            let batch = match queued {
                Queued::Own(id) => self.held.get(id).map(|held| &held.batch),
                Queued::Forwarded(batch) => Some(batch),
            };
            if let Some(batch) = batch {
                bytes += batch.weight();
                if bytes > bytes_max && !batches.is_empty() {
                    break;
                }
                batches.push(batch.clone());
            }
            match queued {
                Queued::Own(id) => {
                    self.held
                        .entry(*id)
                        .and_modify(|held| held.sent = Some(now));
                }
                Queued::Forwarded(batch) => self.forwarded_bytes -= batch.weight(),
            }
            self.queue.pop_front();
        }
        batches
    }

    /// Queues the held writes among `ids` afresh, in order.
    fn resend(&mut self, ids: RangeInclusive<WriteId>) {
        self.queue
            .retain(|queued| !matches!(queued, Queued::Own(id) if ids.contains(id)));
        for (&id, held) in self.held.range_mut(ids) {
            held.resent |= held.sent.take().is_some();
            self.queue.push_back(Queued::Own(id));
        }
    }
}

const EVERY_WRITE: RangeInclusive<WriteId> =
    WriteId::Nonce(0)..=WriteId::Session(SessionId(u64::MAX), u64::MAX);

fn whole(session: SessionId) -> RangeInclusive<WriteId> {
    WriteId::Session(session, 0)..=WriteId::Session(session, u64::MAX)
}
