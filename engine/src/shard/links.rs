//! What a replica knows of its peers, and everything that it is about to send.

use std::collections::VecDeque;
use std::time::Duration;

use rota_wire::limits::NODES_MAX;
use rota_wire::protocol::{Epoch, PeerBody, PeerMessage, Progress, Response, Slot};
use rota_wire::{Membership, NodeId};

use super::gauge::Gauge;
use super::{ClientId, Output};
use crate::consensus::Outgoing;

#[derive(Debug, Default)]
struct Peer {
    node: NodeId,
    connected: bool,
    /// Whether it is a member, and so is waited for when it is away, and whether it is a voter.
    member: bool,
    voter: bool,
    /// The epoch of its latest message.
    epoch: Epoch,
    /// Its latest report on this connection, and until when to believe it.
    report: Option<(Progress, Duration)>,
    gauge: Gauge,
}

#[derive(Debug)]
pub(super) struct Links {
    me: NodeId,
    epoch: Epoch,
    /// The other members, and whoever else is connected.
    peers: Vec<Peer>,
    /// Until when a long message counts as on its way in.
    receiving_until: Duration,
    outputs: VecDeque<Output>,
}

impl Links {
    pub fn new(me: NodeId, membership: &Membership) -> Self {
        let mut links = Self {
            me,
            epoch: membership.epoch,
            peers: Vec::new(),
            receiving_until: Duration::ZERO,
            outputs: VecDeque::new(),
        };
        links.set_members(membership, None);
        links
    }

    /// What is still queued keeps the `horizon` of the epoch in which it was said.
    pub fn set_members(&mut self, membership: &Membership, horizon: Option<Slot>) {
        if membership.epoch != self.epoch {
            for output in &mut self.outputs {
                if let Output::Peer(_, message) = output
                    && message.epoch == self.epoch
                {
                    message.horizon = horizon;
                }
            }
            self.epoch = membership.epoch;
            let reports = self.peers.iter_mut().flat_map(|peer| &mut peer.report);
            reports.for_each(|(progress, _)| forget_lanes(progress));
        }
        let me = self.me;
        for member in membership.members().filter(|member| member.id != me) {
            self.entry(member.id);
        }
        for peer in &mut self.peers {
            peer.voter = membership.is_voter(peer.node);
            peer.member = peer.voter || membership.is_joining(peer.node);
        }
        self.peers.retain(|peer| peer.member || peer.connected);
    }

    fn entry(&mut self, node: NodeId) -> &mut Peer {
        let place = self
            .peers
            .binary_search_by_key(&node, |peer| peer.node)
            .unwrap_or_else(|place| {
                self.peers.insert(
                    place,
                    Peer {
                        node,
                        ..Peer::default()
                    },
                );
                place
            });
        &mut self.peers[place]
    }

    pub fn is_peer(&self, node: NodeId) -> bool {
        self.peers.iter().any(|peer| peer.node == node)
    }

    /// The other members.
    pub fn members(&self) -> impl Iterator<Item = NodeId> {
        self.peers
            .iter()
            .filter(|peer| peer.member)
            .map(|peer| peer.node)
    }

    pub fn connected(&self) -> impl Iterator<Item = NodeId> {
        self.peers
            .iter()
            .filter(|peer| peer.connected)
            .map(|peer| peer.node)
    }

    pub fn set_connected(&mut self, node: NodeId, connected: bool) {
        let peer = self.entry(node);
        (peer.connected, peer.report, peer.gauge) = (connected, None, Gauge::default());
        self.peers.retain(|peer| peer.member || peer.connected);
    }

    pub fn report(
        &mut self,
        now: Duration,
        node: NodeId,
        epoch: Epoch,
        mut progress: Progress,
        believed_until: Duration,
    ) {
        if epoch != self.epoch {
            forget_lanes(&mut progress);
        }
        let peer = self.entry(node);
        peer.gauge.hear(now, progress.transit);
        (peer.epoch, peer.report) = (epoch, Some((progress, believed_until)));
    }

    /// The reports of the voters, whichever epoch they have reached.
    pub fn voters_reports(&self, now: Duration) -> impl Iterator<Item = (NodeId, &Progress)> {
        let votes = |peer: &Peer, progress: &Progress| {
            peer.voter && (progress.voting || peer.epoch != self.epoch)
        };
        self.heard(now)
            .filter(move |(peer, progress)| votes(peer, progress))
            .map(|(peer, progress)| (peer.node, progress))
    }

    /// The peer that has got furthest, of those in a later epoch.
    pub fn later_epoch(&self, now: Duration) -> Option<NodeId> {
        let later = self.heard(now).filter(|(peer, _)| peer.epoch > self.epoch);
        let best = later.max_by_key(|(peer, progress)| {
            (
                !progress.disk_full,
                peer.epoch,
                progress.voting,
                progress.state.slots,
            )
        });
        best.map(|(peer, _)| peer.node)
    }

    /// Whether a member that is heard, and is in this epoch, has yet to apply its end.
    pub fn any_unended(&self, now: Duration) -> bool {
        self.heard(now)
            .any(|(peer, progress)| peer.member && peer.epoch == self.epoch && !progress.ended)
    }

    /// The peers that were heard from lately, and what they said.
    pub fn reports(&self, now: Duration) -> impl Iterator<Item = (NodeId, &Progress)> {
        self.heard(now)
            .map(|(peer, progress)| (peer.node, progress))
    }

    fn heard(&self, now: Duration) -> impl Iterator<Item = (&Peer, &Progress)> {
        self.peers.iter().filter_map(move |peer| {
            let (progress, until) = peer.report.as_ref()?;
            (now < *until).then_some((peer, progress))
        })
    }

    /// How long this node's messages queue on their way to the majority that waits least. With no
    /// majority heard, nothing is known.
    pub fn majority_queue(&self, now: Duration, majority: usize) -> Option<Duration> {
        let voters = self
            .heard(now)
            .filter(|(peer, progress)| peer.voter && progress.voting);
        let known = voters.filter_map(|(peer, _)| peer.gauge.queue());
        let mut queues = [Duration::MAX; NODES_MAX];
        for (queue, known) in queues.iter_mut().zip(known.chain([Duration::ZERO])) {
            *queue = known;
        }
        queues.sort_unstable();
        Some(queues[majority - 1]).filter(|&queue| queue < Duration::MAX)
    }

    pub fn note_receiving(&mut self, until: Duration) {
        self.receiving_until = until;
    }

    /// Whether a long message is on its way in, so that an answer may be queued behind it.
    pub fn is_receiving(&self, now: Duration) -> bool {
        now < self.receiving_until
    }

    /// Whether `slot` may be in a message that is arriving, or can be fetched from a peer.
    pub fn may_bring(&self, now: Duration, slot: Slot) -> bool {
        let has_it =
            |progress: &Progress| progress.chosen.get(slot.lane.index()) > Some(&slot.round);
        self.is_receiving(now)
            || self
                .voters_reports(now)
                .any(|(_, progress)| has_it(progress))
    }

    /// Drops the message if there is no connection. Its horizon is filled in as it leaves.
    pub fn send(&mut self, to: NodeId, body: PeerBody) {
        if self
            .peers
            .iter()
            .any(|peer| peer.node == to && peer.connected)
        {
            let message = PeerMessage {
                epoch: self.epoch,
                horizon: None,
                body,
            };
            self.outputs.push_back(Output::Peer(to, message));
        }
    }

    pub fn send_lane(&mut self, outgoing: Outgoing) {
        let Outgoing {
            to,
            lane,
            term,
            message,
        } = outgoing;
        self.send(
            to,
            PeerBody::Lane {
                lane,
                term,
                message,
            },
        );
    }

    pub fn broadcast(&mut self, body: &PeerBody) {
        for place in 0..self.peers.len() {
            self.send(self.peers[place].node, body.clone());
        }
    }

    pub fn send_progress(&mut self, now: Duration, to: NodeId, mut progress: Progress) {
        if let Some(peer) = self.peers.iter_mut().find(|peer| peer.node == to) {
            progress.transit = peer.gauge.stamp(now);
            self.send(to, PeerBody::Progress(progress));
        }
    }

    pub fn broadcast_progress(&mut self, now: Duration, progress: &Progress) {
        for place in 0..self.peers.len() {
            self.send_progress(now, self.peers[place].node, progress.clone());
        }
    }

    pub fn respond(&mut self, client: ClientId, response: Response) {
        self.outputs.push_back(Output::Client(client, response));
    }

    /// Closes the connection, with this as its last word.
    pub fn dismiss(&mut self, client: ClientId, why: Response) {
        self.respond(client, why);
        self.outputs.push_back(Output::Close(client));
    }

    pub fn poll(&mut self, horizon: Option<Slot>) -> Option<Output> {
        let mut output = self.outputs.pop_front()?;
        if let Output::Peer(_, message) = &mut output
            && message.epoch == self.epoch
        {
            message.horizon = horizon;
        }
        Some(output)
    }
}

/// Another epoch's lanes have nothing to do with this one's.
fn forget_lanes(progress: &mut Progress) {
    (progress.chosen, progress.oldest, progress.takes_writes) = Default::default();
}
