//! A thread for each peer that this node dials, which keeps every shard connected to it.
//!
//! Resolving a name can block for seconds. Here that holds up no shard and no other peer.

use std::io::{self, Write};
use std::net::{SocketAddr, TcpStream, ToSocketAddrs};
use std::thread;
use std::time::{Duration, Instant};

use crossbeam::channel::{self, Sender};
use rota_wire::protocol::{ClusterId, Guards, Preamble, Role};
use rota_wire::{Member, ShardId};
use rustix::net::sockopt;

use super::inbox::{Arrival, ArrivalKind};
use super::node::Node;

const PAUSE_MIN: Duration = Duration::from_millis(10);
const PAUSE_MAX: Duration = Duration::from_millis(250);
const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);

/// A peer that is just starting is not worth a warning.
const QUIET_FAILURE: Duration = Duration::from_secs(5);

/// Travels with a dialled connection. Dropping it asks for another.
pub(super) struct Redial {
    pub peer: Member,
    shard: ShardId,
    wanted: Sender<ShardId>,
}

impl Drop for Redial {
    fn drop(&mut self) {
        // It fails only when the node is stopping.
        let _ = self.wanted.send(self.shard);
    }
}

/// Dials `peer` for each shard that has no connection to it, until the node stops or the peer is removed.
pub(super) fn run(node: &Node, peer: &Member) {
    let shards = node.hello.settings.shards;
    let (wanted, lost) = channel::bounded(shards.into());
    let mut unconnected: Vec<_> = (0..shards).map(ShardId).collect();
    let mut pause = PAUSE_MIN;
    let mut trying_since = Instant::now();
    while !node.is_stopping() && !node.has_removed(peer.id) {
        if unconnected.is_empty() {
            // Only connections that last end the backing off: a refused one comes straight back.
            unconnected.extend(lost.recv_timeout(PAUSE_MAX));
            if unconnected.is_empty() {
                pause = PAUSE_MIN;
            }
            trying_since = Instant::now();
            continue;
        }
        thread::sleep(pause);
        pause = PAUSE_MAX.min(2 * pause);
        unconnected.extend(lost.try_iter());
        if let Err(error) = dial(node, peer, &mut unconnected, &wanted)
            && trying_since.elapsed() > QUIET_FAILURE
        {
            let (id, address) = (peer.id, &peer.peer_address);
            node.warn(format!("cannot reach node {id} at {address}: {error}"));
        }
    }
}

/// Connects the shards one by one, up to the first failure.
fn dial(
    node: &Node,
    peer: &Member,
    unconnected: &mut Vec<ShardId>,
    wanted: &Sender<ShardId>,
) -> io::Result<()> {
    let mut addresses: Vec<_> = peer.peer_address.to_socket_addrs()?.collect();
    while let Some(&shard) = unconnected.last() {
        let (mut socket, remote) = connect(&addresses)?;
        addresses = vec![remote];
        let preamble = Preamble {
            role: Role::Peer,
            cluster: ClusterId::of(&node.hello.settings.name),
            shard,
            guards: Guards {
                token: false,
                ..node.keyring.guards()
            },
        };
        socket.write_all(&preamble.encode())?;
        socket.set_nonblocking(true)?;
        unconnected.pop();
        let kind = ArrivalKind::DialledPeer(Redial {
            peer: peer.clone(),
            shard,
            wanted: wanted.clone(),
        });
        // If the inbox is full, the arrival is dropped, and so dialled again.
        let _ = node.inbox(shard).deliver(Arrival {
            socket,
            remote,
            kind,
        });
    }
    Ok(())
}

fn connect(addresses: &[SocketAddr]) -> io::Result<(TcpStream, SocketAddr)> {
    let mut failure = io::Error::other("the name has no address");
    for &address in addresses {
        match TcpStream::connect_timeout(&address, CONNECT_TIMEOUT) {
            // Dialling an idle local port can connect a socket to itself. Unless it is reset, it
            // keeps that port from the peer for a minute.
            Ok(socket) if socket.local_addr()? == address => {
                sockopt::set_socket_linger(&socket, Some(Duration::ZERO))?;
                failure = io::ErrorKind::ConnectionRefused.into();
            }
            Ok(socket) => return Ok((socket, address)),
            Err(error) => failure = error,
        }
    }
    Err(failure)
}
