//! A shard's connections to its peers: one to each.

use std::cell::RefCell;
use std::rc::Rc;
use std::time::Duration;

use rota_wire::NodeId;
use rota_wire::limits::FRAME_BYTES_MAX;
use rota_wire::protocol::{Greeting, PeerHello, PeerMessage};

use super::connection::{Connection, Ended, Limit};
use super::greeting::check_hello;
use super::host::Host;
use super::node::Node;

const GREETING_BYTES_MAX: usize = 16 << 10;

/// Shards send many heartbeats a second, so a connection with no byte for this long is dead.
const SILENCE_MAX: Duration = Duration::from_secs(4);

/// The shard bounds what it sends to a peer that acknowledges. This bounds all the rest.
const QUEUED_BYTES_MAX: usize = 48 << 20;

/// The task of one peer connection. `dialled` is the node that this one meant to reach.
pub(super) async fn serve(
    node: &Node,
    host: &RefCell<Host>,
    connection: &Rc<Connection>,
    dialled: Option<NodeId>,
) {
    connection.allow(GREETING_BYTES_MAX, Some(Limit::Total(SILENCE_MAX)));
    let hello = match greet(node, connection, dialled).await {
        Ok(hello) => hello,
        Err(failure) => return turn_away(node, connection, dialled, failure).await,
    };
    let peer = hello.node;
    let silence_max = SILENCE_MAX.max(2 * node.tuning.election_timeout);
    connection.allow(FRAME_BYTES_MAX, Some(Limit::Silence(silence_max)));
    connection.pace(&node.link, Some(peer));
    host.borrow_mut().add_peer(hello, connection);
    let progress = || host.borrow_mut().handle_peer_sending(peer);
    let ended = loop {
        match connection.receive_noting::<PeerMessage>(progress).await {
            Ok(message) => host.borrow_mut().handle_peer(peer, message),
            Err(ended) => break ended,
        }
    };
    if let Ended::Malformed(error) = &ended {
        node.warn(format!("cannot understand node {peer}: {error}"));
    }
    host.borrow_mut().remove_peer(peer, connection, &ended);
}

enum Failure {
    WeRefuse(String),
    TheyRefuse(String),
    Ended(Ended),
}

/// The node that was dialled speaks first. So it never gives up a good connection for one whose
/// dialler is about to find that it has reached the wrong node.
async fn greet(
    node: &Node,
    connection: &Connection,
    dialled: Option<NodeId>,
) -> Result<PeerHello, Failure> {
    let ours = &node.hello;
    let say_hello = || {
        connection.send(&Greeting::Hello(ours.clone()));
        connection.flush();
    };
    if dialled.is_none() {
        say_hello();
    }
    let theirs = match connection.receive().await {
        Ok(Greeting::Hello(theirs)) => theirs,
        Ok(Greeting::Refused(reason)) => return Err(Failure::TheyRefuse(reason)),
        Err(Ended::Malformed(error)) => return Err(Failure::WeRefuse(error.to_string())),
        Err(ended) => return Err(Failure::Ended(ended)),
    };
    check_hello(ours, &theirs, dialled).map_err(Failure::WeRefuse)?;
    if node.has_removed(theirs.node) {
        return Err(Failure::WeRefuse(format!(
            "node {} has been removed from the cluster, and may be stopped",
            theirs.node
        )));
    }
    if dialled.is_some() {
        say_hello();
    }
    Ok(theirs)
}

async fn turn_away(
    node: &Node,
    connection: &Connection,
    dialled: Option<NodeId>,
    failure: Failure,
) {
    // A dialler's own port changes with every try, and would make each warning a new one.
    let other = match dialled {
        Some(peer) => format!("node {peer} at {}", connection.remote),
        None => format!("a node at {}", connection.remote.ip()),
    };
    match failure {
        Failure::WeRefuse(reason) => {
            node.warn(format!("refused {other}: {reason}"));
            connection.send(&Greeting::Refused(reason));
            connection.part().await;
        }
        Failure::TheyRefuse(reason) => node.warn(format!("was refused by {other}: {reason:?}")),
        Failure::Ended(ended @ (Ended::TimedOut | Ended::Tls(_))) => {
            node.warn(format!("got no greeting from {other}: {ended}"));
        }
        // A node that is stopping or dying does this, and its going is logged elsewhere.
        Failure::Ended(_) => {}
    }
}

/// The connections that have been greeted.
#[derive(Default)]
pub(super) struct Peers(Vec<Peer>);

struct Peer {
    id: NodeId,
    connection: Rc<Connection>,
    /// When the shard last got a sign of life from it.
    heard_at: Duration,
}

impl Peers {
    pub fn get(&self, id: NodeId) -> Option<&Rc<Connection>> {
        let found = self.0.iter().find(|peer| peer.id == id);
        found.map(|peer| &peer.connection)
    }

    pub fn add(&mut self, id: NodeId, connection: &Rc<Connection>) {
        self.0.push(Peer {
            id,
            connection: Rc::clone(connection),
            heard_at: Duration::ZERO,
        });
    }

    pub fn remove(&mut self, id: NodeId) {
        self.0.retain(|peer| peer.id != id);
    }

    /// Notes a sign of life, unless the last was less than `interval` ago, and says whether it did.
    pub fn hear(&mut self, id: NodeId, now: Duration, interval: Duration) -> bool {
        let due = |peer: &&mut Peer| peer.id == id && now >= peer.heard_at + interval;
        let found = self.0.iter_mut().find(due);
        found.map(|peer| peer.heard_at = now).is_some()
    }

    pub fn flush(&self) {
        for Peer { connection, .. } in &self.0 {
            connection.flush();
            if connection.queued_bytes() > QUEUED_BYTES_MAX {
                connection.close(Ended::Backlog);
            }
        }
    }
}
