//! What a replica knows of its peers, and everything that it is about to send.

use std::collections::VecDeque;
use std::time::Duration;

use rota_wire::NodeId;
use rota_wire::protocol::{Epoch, PeerBody, PeerMessage, Progress, Response, Slot};

use super::{ClientId, Output};

#[derive(Debug)]
struct Peer {
    node: NodeId,
    connected: bool,
    /// Its latest report on this connection, and until when to believe it.
    report: Option<(Progress, Duration)>,
}

#[derive(Debug)]
pub(super) struct Links {
    peers: Vec<Peer>,
    /// Until when a long message counts as on its way in.
    transfer_until: Duration,
    outputs: VecDeque<Output>,
}

impl Links {
    pub fn new(peers: impl Iterator<Item = NodeId>) -> Self {
        let peers = peers
            .map(|node| Peer {
                node,
                connected: false,
                report: None,
            })
            .collect();
        Self {
            peers,
            transfer_until: Duration::ZERO,
            outputs: VecDeque::new(),
        }
    }

    pub fn is_peer(&self, node: NodeId) -> bool {
        self.peers.iter().any(|peer| peer.node == node)
    }

    pub fn peers(&self) -> impl Iterator<Item = NodeId> {
        self.peers.iter().map(|peer| peer.node)
    }

    pub fn set_connected(&mut self, node: NodeId, connected: bool) {
        for peer in self.peers.iter_mut().filter(|peer| peer.node == node) {
            *peer = Peer {
                node,
                connected,
                report: None,
            };
        }
    }

    pub fn report(&mut self, node: NodeId, progress: Progress, believed_until: Duration) {
        if let Some(peer) = self.peers.iter_mut().find(|peer| peer.node == node) {
            peer.report = Some((progress, believed_until));
        }
    }

    /// The peers that were heard from lately, and what they said.
    pub fn reports(&self, now: Duration) -> impl Iterator<Item = (NodeId, &Progress)> {
        self.peers.iter().filter_map(move |peer| {
            let (progress, until) = peer.report.as_ref()?;
            (now < *until).then_some((peer.node, progress))
        })
    }

    pub fn note_transfer(&mut self, until: Duration) {
        self.transfer_until = until;
    }

    /// Whether a long message is on its way in, so that an answer may be queued behind it.
    pub fn is_receiving(&self, now: Duration) -> bool {
        now < self.transfer_until
    }

    /// Whether `slot` may be in a message that is arriving, or can be fetched from a peer.
    pub fn may_bring(&self, now: Duration, slot: Slot) -> bool {
        let has_it =
            |progress: &Progress| progress.chosen.get(slot.lane.index()) > Some(&slot.round);
        self.is_receiving(now) || self.reports(now).any(|(_, progress)| has_it(progress))
    }

    /// Drops the message if there is no connection. Its horizon is filled in as it leaves.
    pub fn send(&mut self, to: NodeId, body: PeerBody) {
        if self
            .peers
            .iter()
            .any(|peer| peer.node == to && peer.connected)
        {
            let message = PeerMessage {
                epoch: Epoch::default(),
                horizon: None,
                body,
            };
            self.outputs.push_back(Output::Peer(to, message));
        }
    }

    pub fn broadcast(&mut self, body: &PeerBody) {
        for place in 0..self.peers.len() {
            self.send(self.peers[place].node, body.clone());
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
        if let Output::Peer(_, message) = &mut output {
            message.horizon = horizon;
        }
        Some(output)
    }
}
