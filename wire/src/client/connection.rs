//! One socket to one address: connecting, and moving frames.

use std::io::ErrorKind::{BrokenPipe, ConnectionReset};
use std::io::{self, IoSlice};
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use mio::net::TcpStream;
use mio::{Interest, Registry, Token};

use super::credentials::Credentials;
use super::fault::Fault;
use super::resolver::{Lookup, Resolver};
use super::transport::Transport;
use crate::limits::FRAME_BYTES_MAX;
use crate::protocol::{
    Frame, FrameReader, Greeting, Message, Preamble, Request, Response, SendQueue, Tunnel,
    WireError,
};

/// The limit on the first frame, which may come from anything.
const GREETING_BYTES_MAX: usize = 64 << 10;

/// How long one of a host's IP addresses gets while there are others to try.
const NEXT_IP_AFTER: Duration = Duration::from_millis(600);

/// Requests are gathered for one system call up to this size.
const GATHER_BYTES: usize = 16 << 10;

#[derive(Debug)]
pub(super) struct Connection {
    lookup: Lookup,
    /// How many of the lookup's IP addresses have been dialled.
    dialled: usize,
    dialled_at: Instant,
    transport: Option<Transport>,
    /// What the transport opens with.
    preamble: Preamble,
    tunnel: Option<Tunnel>,
    /// How long the handshake took, once it is done.
    connect_time: Option<Duration>,
    reader: FrameReader,
    queue: SendQueue,
    readable: bool,
    writable: bool,
    /// Whether the last write found the socket full.
    stalled: bool,
    /// Whether bytes have arrived since the last whole frame.
    mid_frame: bool,
    greeted: bool,
    /// When a large transfer last moved. A slow link is not a silent node.
    moved_at: Instant,
}

impl Connection {
    pub(super) fn new(
        now: Instant,
        address: &str,
        preamble: Preamble,
        credentials: &Credentials,
        resolver: &mut Resolver,
    ) -> Result<Self, Fault> {
        let mut queue = SendQueue::default();
        if let Some(token) = &credentials.token {
            queue.push(&Request::Token(token.clone()).to_frame());
        }
        let tunnel = credentials
            .tls
            .clone()
            .map(|config| Tunnel::dialling(config, address))
            .transpose();
        Ok(Self {
            preamble,
            tunnel: tunnel.map_err(|error| Fault::Tls(error.to_string()))?,
            lookup: resolver.resolve(address),
            dialled: 0,
            dialled_at: now,
            transport: None,
            connect_time: None,
            reader: FrameReader::new(GREETING_BYTES_MAX),
            queue,
            readable: false,
            writable: false,
            stalled: false,
            mid_frame: false,
            greeted: false,
            moved_at: now,
        })
    }

    pub(super) fn handle_event(&mut self, event: &mio::event::Event) {
        let failed = event.is_error() || event.is_read_closed();
        self.readable |= event.is_readable() || failed;
        self.writable |= event.is_writable() || failed;
    }

    pub(super) fn connect_time(&self) -> Option<Duration> {
        self.connect_time
    }

    pub(super) fn moved_at(&self) -> Instant {
        self.moved_at
    }

    /// Whether there may be more to receive, of which no event will tell.
    pub(super) fn is_readable(&self) -> bool {
        self.readable && self.connect_time.is_some()
    }

    /// When to give up on the IP address being dialled, if the host has another.
    pub(super) fn next_ip_at(&self) -> Option<Instant> {
        let ips = self.lookup.get()?.as_ref().ok()?;
        let dialling = self.transport.is_some() && self.connect_time.is_none();
        (dialling && self.dialled < ips.len()).then(|| self.dialled_at + NEXT_IP_AFTER)
    }

    /// Takes connecting as far as it will go, and says whether it is done.
    pub(super) fn establish(
        &mut self,
        now: Instant,
        registry: &Registry,
        token: Token,
    ) -> Result<bool, Fault> {
        if self.connect_time.is_some() {
            return Ok(true);
        }
        let mut failure = io::Error::other("the name has no address");
        if let Some(transport) = &mut self.transport {
            match is_connected(&transport.socket) {
                Ok(true) => {
                    let opened = transport.open(&self.preamble.encode(), self.tunnel.take());
                    opened.map_err(|error| Fault::Connect(error.to_string()))?;
                    self.connect_time = Some(now - self.dialled_at);
                    // Reading drives the handshake.
                    (self.readable, self.writable) = (true, true);
                    return Ok(true);
                }
                Ok(false) if self.next_ip_at().is_none_or(|at| now < at) => return Ok(false),
                Ok(false) => failure = io::ErrorKind::TimedOut.into(),
                Err(error) => failure = error,
            }
        }
        let Some(ips) = self.lookup.get() else {
            return Ok(false);
        };
        for &ip in &ips.as_ref().map_err(|e| Fault::Resolve(e.clone()))?[self.dialled..] {
            self.dialled += 1;
            match dial(ip, registry, token) {
                Ok(socket) => {
                    (self.transport, self.dialled_at, self.moved_at) =
                        (Some(Transport::new(socket)), now, now);
                    return Ok(false);
                }
                Err(error) => failure = error,
            }
        }
        Err(Fault::Connect(failure.to_string()))
    }

    /// The next response that has arrived.
    pub(super) fn receive(&mut self, now: Instant) -> Result<Option<Response>, Fault> {
        loop {
            if let Some(frame) = self.reader.next_frame().map_err(|e| self.garbled(&e))? {
                self.mid_frame = false;
                return self.decode(frame).map(Some);
            }
            let Some(transport) = self.transport.as_mut().filter(|_| self.readable) else {
                return Ok(None);
            };
            match transport.read(self.reader.space()) {
                Ok(0) if self.mid_frame && !self.greeted => {
                    return Err(self.garbled(&WireError::NotRota));
                }
                Ok(0) => return Err(Fault::Lost("it closed the connection".into())),
                Ok(bytes) => {
                    self.reader.advance(bytes);
                    if std::mem::replace(&mut self.mid_frame, true) {
                        self.moved_at = now;
                    }
                }
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => self.readable = false,
                Err(error) if error.kind() == io::ErrorKind::InvalidData && !self.greeted => {
                    return Err(Fault::Tls(error.to_string()));
                }
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(Fault::Lost(error.to_string())),
            }
        }
    }

    /// Writes until the socket is full. A request is taken from `next` only when the earlier ones
    /// are all but written, so that a call which is held up can still fail as not applied.
    pub(super) fn send(
        &mut self,
        now: Instant,
        mut next: impl FnMut() -> Option<Request>,
    ) -> Result<(), Fault> {
        while let Some(transport) = self
            .transport
            .as_mut()
            .filter(|transport| self.writable && transport.may_write())
        {
            if self.queue.is_empty() {
                while self.queue.len() < GATHER_BYTES
                    && let Some(request) = next()
                {
                    self.queue.push(&request.to_frame());
                }
            }
            if self.queue.is_empty() {
                break;
            }
            match transport.write(self.queue.slices(&mut [IoSlice::new(&[]); 32])) {
                Ok(bytes) => {
                    self.queue.consume(bytes);
                    if std::mem::take(&mut self.stalled) {
                        self.moved_at = now;
                    }
                }
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                    (self.writable, self.stalled) = (false, true);
                }
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                // The node may have said why it closed. Reading finds that, and then the end.
                Err(error) if matches!(error.kind(), BrokenPipe | ConnectionReset) => {
                    (self.writable, self.readable) = (false, true);
                }
                Err(error) => return Err(Fault::Lost(error.to_string())),
            }
        }
        Ok(())
    }

    fn decode(&mut self, frame: Frame) -> Result<Response, Fault> {
        if self.greeted {
            return match Response::from_frame(frame).map_err(|e| self.garbled(&e))? {
                Response::Refused(reason) => Err(Fault::Lost(format!("it said {reason:?}"))),
                Response::Busy(reason) => Err(Fault::Busy(reason)),
                response => Ok(response),
            };
        }
        let declined = self.transport.as_ref().is_some_and(Transport::is_declined);
        match (
            Response::from_frame(frame.clone()),
            Greeting::from_frame(frame),
        ) {
            (Ok(topology @ Response::Topology(_)), _) if !declined => {
                self.greeted = true;
                self.reader.set_frame_bytes_max(FRAME_BYTES_MAX);
                Ok(topology)
            }
            (Ok(Response::Busy(reason)), _) => Err(Fault::Busy(reason)),
            // A peer port refuses in the peers' words.
            (Ok(Response::Refused(reason)), _) | (_, Ok(Greeting::Refused(reason))) => {
                Err(Fault::Refused(reason))
            }
            _ => Err(Fault::NotRota("its first message is no topology".into())),
        }
    }

    fn garbled(&self, error: &WireError) -> Fault {
        if self.greeted {
            Fault::Lost(error.to_string())
        } else {
            Fault::NotRota(error.to_string())
        }
    }
}

fn dial(ip: SocketAddr, registry: &Registry, token: Token) -> io::Result<TcpStream> {
    let mut socket = TcpStream::connect(ip)?;
    registry.register(&mut socket, token, Interest::READABLE | Interest::WRITABLE)?;
    Ok(socket)
}

fn is_connected(socket: &TcpStream) -> io::Result<bool> {
    if let Some(error) = socket.take_error()? {
        return Err(error);
    }
    match socket.peer_addr() {
        // Dialling a free local port can, by chance, connect the socket to itself.
        Ok(peer) if peer == socket.local_addr()? => Err(io::ErrorKind::ConnectionRefused.into()),
        Ok(_) => socket.set_nodelay(true).map(|()| true),
        Err(error) if error.kind() == io::ErrorKind::NotConnected => Ok(false),
        Err(error) => Err(error),
    }
}
