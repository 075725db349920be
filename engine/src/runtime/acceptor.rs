//! A thread for each port, which reads preambles and hands sockets to their shards.
//!
//! On the client port, whatever does not start as a preamble is taken for the Redis protocol. Such a client
//! may stay silent for as long as it likes, as one in a pool does, unless it has yet to prove who it is.

use std::cell::Cell;
use std::io::{self, Read};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use rota_wire::ShardId;
use rota_wire::limits::NODES_MAX;
use rota_wire::protocol::{Guards, NO_HANDSHAKE, Preamble, Role};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::Errno;
use rustix::net::{SendFlags, send};

use super::greeting;
use super::inbox::{Arrival, ArrivalKind, Permit};
use super::node::Node;
use super::redis::GUEST_TIME_MAX;
use super::socket::keep_alive;

/// The time to send a preamble, and then to read a refusal.
const PATIENCE: Duration = Duration::from_secs(3);

/// How long the port rests after it has run out of descriptors or memory.
const REST: Duration = Duration::from_millis(100);

const PENDING_MAX: usize = 256;
const OPEN_MAX: usize = 4096;

/// The first byte of TLS.
const TLS_HANDSHAKE: u8 = 0x16;

/// How a connection has begun.
enum Opening {
    Native(Guards),
    /// With these bytes, which are no preamble.
    Redis(Vec<u8>),
}

/// A connection that no shard has taken.
struct Pending {
    socket: TcpStream,
    remote: SocketAddr,
    /// None while it has a permit and has sent nothing.
    deadline: Option<Instant>,
    permit: Option<Permit>,
    /// The preamble so far; `None` once the connection is refused.
    received: Option<Vec<u8>>,
}

pub(super) struct Acceptor<'n> {
    node: &'n Node,
    listener: TcpListener,
    role: Role,
    pending: Vec<Pending>,
    pending_max: usize,
    permits: Permit,
    open_max: usize,
    resting_until: Option<Instant>,
    /// Counts the Redis connections, which are dealt over the shards in turn.
    dealt: Cell<u16>,
}

impl<'n> Acceptor<'n> {
    /// The two ports' acceptors together stay within `descriptors`.
    pub fn new(node: &'n Node, listener: TcpListener, role: Role, descriptors: usize) -> Self {
        let settings = &node.hello.settings;
        let pending_max = PENDING_MAX.min(descriptors / 16);
        let open_max = match role {
            Role::Client => OPEN_MAX.min(descriptors / 4 * 3),
            // A new connection overlaps the one that it replaces.
            Role::Peer => pending_max + 2 * NODES_MAX * usize::from(settings.shards),
        };
        if let (Role::Client, Ok(address)) = (role, listener.local_addr()) {
            node.roster.set_port(address.port(), open_max);
        }
        Self {
            dealt: Cell::new(0),
            node,
            listener,
            role,
            pending: Vec::new(),
            pending_max,
            permits: Permit::default(),
            open_max,
            resting_until: None,
        }
    }

    /// Accepts connections until the node stops.
    pub fn run(mut self) -> Result<()> {
        while !self.node.is_stopping() {
            let readable = self.wait().context("cannot wait for connections")?;
            let now = Instant::now();
            for (pending, readable) in std::mem::take(&mut self.pending).into_iter().zip(readable) {
                let kept = if readable {
                    self.read(pending)
                } else {
                    Some(pending)
                };
                self.pending.extend(
                    kept.filter(|kept| kept.deadline.is_none_or(|deadline| now < deadline)),
                );
            }
            self.resting_until.take_if(|until| *until <= now);
            self.accept();
        }
        Ok(())
    }

    fn is_accepting(&self) -> bool {
        let unpermitted = self
            .pending
            .iter()
            .filter(|pending| pending.permit.is_none());
        self.resting_until.is_none() && unpermitted.count() < self.pending_max
    }

    /// Sleeps until there is something to do, and says which pending connections are readable.
    fn wait(&self) -> io::Result<Vec<bool>> {
        let pending = self.pending.iter();
        let mut watched: Vec<_> = (pending.clone())
            .map(|pending| PollFd::new(&pending.socket, PollFlags::IN))
            .collect();
        watched.push(PollFd::new(&self.node.stop_bell, PollFlags::IN));
        if self.is_accepting() {
            watched.push(PollFd::new(&self.listener, PollFlags::IN));
        }
        let deadlines = pending.filter_map(|pending| pending.deadline);
        let timeout = deadlines
            .chain(self.resting_until)
            .min()
            .and_then(|at| Timespec::try_from(at.saturating_duration_since(Instant::now())).ok());
        match poll(&mut watched, timeout.as_ref()) {
            Ok(_) | Err(Errno::INTR) => {}
            Err(error) => return Err(error.into()),
        }
        let pending = watched[..self.pending.len()].iter();
        Ok(pending.map(|fd| !fd.revents().is_empty()).collect())
    }

    fn accept(&mut self) {
        while self.is_accepting() {
            match self.listener.accept() {
                Ok((socket, remote))
                    if socket
                        .set_nonblocking(true)
                        .and(keep_alive(&socket))
                        .is_ok() =>
                {
                    let permit = self
                        .permits
                        .issue(self.open_max)
                        .filter(|_| self.role == Role::Client);
                    self.pending.push(Pending {
                        socket,
                        remote,
                        deadline: match permit {
                            None => Some(Instant::now() + PATIENCE),
                            Some(_) => (self.node.keyring.guards() != Guards::default())
                                .then(|| Instant::now() + GUEST_TIME_MAX),
                        },
                        permit,
                        received: Some(Vec::new()),
                    });
                }
                Ok(_) => {}
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => return,
                Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
                Err(error) => {
                    let port = greeting::name(self.role);
                    (self.node).warn(format!("cannot accept a {port}'s connection: {error}"));
                    self.resting_until = Some(Instant::now() + REST);
                }
            }
        }
    }

    /// Reads once, and gives the connection back if it is still pending.
    fn read(&self, mut pending: Pending) -> Option<Pending> {
        let mut buffer = [0; 64 << 10];
        // What follows a preamble is the shard's to read. What follows a refusal is thrown away:
        // closing with bytes unread sends a reset, which can overtake the refusal.
        let wanted = match &pending.received {
            Some(received) => Preamble::BYTES - received.len(),
            None => buffer.len(),
        };
        let count = match pending.socket.read(&mut buffer[..wanted]) {
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => return Some(pending),
            Ok(0) | Err(_) => return None,
            Ok(count) => count,
        };
        let Some(received) = &mut pending.received else {
            return Some(pending);
        };
        received.extend_from_slice(&buffer[..count]);
        pending
            .deadline
            .get_or_insert_with(|| Instant::now() + PATIENCE);
        let guards = self.node.keyring.guards();
        if self.role == Role::Client && !Preamble::may_start_with(received[0]) {
            if guards.tls != (received[0] == TLS_HANDSHAKE) {
                let reason = if guards.tls {
                    "this node takes only TLS"
                } else {
                    "this node does not use TLS"
                };
                return self.refuse(
                    pending.socket,
                    pending.remote,
                    reason,
                    format!("-ERR {reason}\r\n").as_bytes(),
                );
            }
            let shard = self
                .dealt
                .replace((self.dealt.get() + 1) % self.node.hello.settings.shards);
            let first = std::mem::take(received);
            return self.hand_over(pending, ShardId(shard), Opening::Redis(first));
        }
        match greeting::check_preamble(received, self.role, &self.node.hello.settings, guards) {
            Ok(None) => Some(pending),
            Ok(Some(preamble)) => {
                self.hand_over(pending, preamble.shard, Opening::Native(preamble.guards))
            }
            Err(refusal) => {
                let guards = Preamble::decode(received)
                    .ok()
                    .flatten()
                    .map(|preamble| preamble.guards);
                let message = in_place_of_handshake(guards.unwrap_or_default(), &refusal.encode());
                self.refuse(pending.socket, pending.remote, &refusal.reason, &message)
            }
        }
    }

    fn hand_over(&self, pending: Pending, shard: ShardId, opening: Opening) -> Option<Pending> {
        let Pending {
            socket,
            remote,
            permit,
            ..
        } = pending;
        let native = match opening {
            Opening::Native(guards) => Some(guards),
            Opening::Redis(_) => None,
        };
        let busy = |socket, reason: String| {
            let message = match native {
                None => "-ERR max number of clients reached\r\n".into(),
                Some(guards) => {
                    in_place_of_handshake(guards, &greeting::encode_busy(self.role, &reason))
                }
            };
            self.refuse(socket, remote, &reason, &message)
        };
        let Some(permit) = permit.or_else(|| self.permits.issue(self.open_max)) else {
            let reason = format!(
                "the node has reached its limit of {} connections on this port; close some",
                self.open_max
            );
            return busy(socket, reason);
        };
        let kind = match (self.role, opening) {
            (Role::Client, Opening::Native(guards)) => ArrivalKind::Client(permit, guards),
            (Role::Client, Opening::Redis(first)) => ArrivalKind::Redis(permit, first),
            (Role::Peer, _) => ArrivalKind::AcceptedPeer(permit),
        };
        let arrival = Arrival {
            socket,
            remote,
            kind,
        };
        let turned_back = self.node.inbox(shard).deliver(arrival).err()?;
        let reason = format!("shard {shard} is too busy to take a connection; try again");
        busy(turned_back.socket, reason)
    }

    fn refuse(
        &self,
        socket: TcpStream,
        remote: SocketAddr,
        reason: &str,
        message: &[u8],
    ) -> Option<Pending> {
        let ip = remote.ip();
        (self.node).warn(format!("refused a connection from {ip}: {reason}"));
        // A new socket's buffer has room for all of it.
        send(&socket, message, SendFlags::NOSIGNAL).ok()?;
        socket.shutdown(Shutdown::Write).ok()?;
        Some(Pending {
            socket,
            remote,
            deadline: Some(Instant::now() + PATIENCE),
            permit: None,
            received: None,
        })
    }
}

fn in_place_of_handshake(guards: Guards, message: &[u8]) -> Vec<u8> {
    (guards.tls.then_some(NO_HANDSHAKE).into_iter())
        .chain(message.iter().copied())
        .collect()
}
