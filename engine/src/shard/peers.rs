//! What arrives from peers, and whether to believe it.

use rota_wire::NodeId;
use rota_wire::protocol::{Entry, LaneMessage, PeerBody, PeerMessage};

use super::{Now, Shard};

impl Shard {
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
                let told = match &message {
                    LaneMessage::Append(append) => Some(append.commit),
                    _ => None,
                };
                self.lanes.handle(now, from, lane, term, message);
                if let Some(told) = told {
                    self.catch_up.appended(now, &self.lanes, lane, told);
                }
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
                self.links.report(now, from, epoch, progress, now + timeout);
            }
            PeerBody::Fetch { lane, from: round } => self.catch_up.handle_fetch(from, lane, round),
            // Its horizon may not cover all that it has accepted.
            PeerBody::ReadIndex { .. } if !self.lanes.is_witness() => {}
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
                .note_receiving(now.monotonic + self.config.tuning.election_timeout / 2);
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
                .send_progress(now.monotonic, peer, self.progress(now));
            self.lanes.set_connected(now.monotonic, peer, connected);
            self.writes.link_reset(peer);
            self.transfers.link_reset(peer);
        }
    }
}
