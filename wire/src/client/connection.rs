//! One socket to one address: resolving, connecting, and moving frames.

use std::collections::HashMap;
use std::io::ErrorKind::{BrokenPipe, ConnectionReset};
use std::io::{self, IoSlice};
use std::net::{SocketAddr, ToSocketAddrs};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use mio::net::TcpStream;
use mio::{Interest, Registry, Token};

use super::inbox::Inbox;
use super::stream::{Credentials, Stream};
use crate::NodeId;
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

/// Why an address is of no use at the moment. It reads on from the address.
#[derive(Clone, Debug, thiserror::Error)]
pub(super) enum Fault {
    #[error("cannot be resolved: {0}")]
    Resolve(String),
    #[error("cannot be connected to: {0}")]
    Connect(String),
    #[error("does not answer")]
    NoGreeting,
    #[error("was reached, but no quorum answered")]
    NoReply,
    #[error("was lost: {0}")]
    Lost(String),
    #[error("is node {0}")]
    OtherNode(NodeId),
    #[error("is not the client port of a Rota node of this release: {0}")]
    NotRota(String),
    #[error("belongs to another cluster: {0}")]
    OtherCluster(String),
    #[error("refused this client: {0:?}")]
    Refused(String),
    #[error("failed the TLS handshake: {0}")]
    Tls(String),
    #[error("is busy: {0:?}")]
    Busy(String),
}

impl Fault {
    /// Whether trying again could only give the same.
    pub(super) fn is_definite(&self) -> bool {
        matches!(
            self,
            Self::NotRota(_) | Self::OtherCluster(_) | Self::Refused(_) | Self::Tls(_)
        )
    }

    /// Whether the node may be up, and only slow or overloaded.
    pub(super) fn may_pass(&self) -> bool {
        self.is_silence() || self.is_busy()
    }

    pub(super) fn is_busy(&self) -> bool {
        matches!(self, Self::Busy(_))
    }

    pub(super) fn is_silence(&self) -> bool {
        matches!(self, Self::NoGreeting | Self::NoReply)
    }
}

type Lookup = Arc<OnceLock<Result<Vec<SocketAddr>, String>>>;

/// Looks host names up on short-lived threads, because the system's resolver blocks.
#[derive(Debug)]
pub(super) struct Resolver {
    inbox: Arc<Inbox>,
    /// The lookups under way, so that a slow resolver costs one thread for each name.
    lookups: HashMap<String, Lookup>,
}

impl Resolver {
    pub(super) fn new(inbox: Arc<Inbox>) -> Self {
        let lookups = HashMap::new();
        Self { inbox, lookups }
    }

    fn resolve(&mut self, address: &str) -> Lookup {
        if let Ok(literal) = address.parse() {
            return Arc::new(Ok(vec![literal]).into());
        }
        self.lookups.retain(|_, lookup| lookup.get().is_none());
        let start = |address: &String| {
            let lookup = Lookup::default();
            let (address, result, inbox) = (address.clone(), lookup.clone(), self.inbox.clone());
            let thread = std::thread::Builder::new().name("rota-resolve".into());
            let spawned = thread.spawn(move || {
                let found = address.to_socket_addrs().map(Iterator::collect);
                result.get_or_init(|| found.map_err(|error| error.to_string()));
                inbox.wake();
            });
            if let Err(error) = spawned {
                lookup.get_or_init(|| Err(error.to_string()));
            }
            lookup
        };
        let entry = self.lookups.entry(address.to_owned());
        entry.or_insert_with_key(start).clone()
    }
}

#[derive(Debug)]
pub(super) struct Connection {
    lookup: Lookup,
    /// How many of the lookup's IP addresses have been dialled.
    dialled: usize,
    dialled_at: Instant,
    stream: Option<Stream>,
    /// What the stream opens with.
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
            stream: None,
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
        let dialling = self.stream.is_some() && self.connect_time.is_none();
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
        if let Some(stream) = &mut self.stream {
            match is_connected(&stream.socket) {
                Ok(true) => {
                    let opened = stream.open(&self.preamble.encode(), self.tunnel.take());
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
                Ok(stream) => {
                    (self.stream, self.dialled_at, self.moved_at) =
                        (Some(Stream::new(stream)), now, now);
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
            let Some(stream) = self.stream.as_mut().filter(|_| self.readable) else {
                return Ok(None);
            };
            match stream.read(self.reader.space()) {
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
        while let Some(stream) = self
            .stream
            .as_mut()
            .filter(|stream| self.writable && stream.may_write())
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
            match stream.write(self.queue.slices(&mut [IoSlice::new(&[]); 32])) {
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
        match (
            Response::from_frame(frame.clone()),
            Greeting::from_frame(frame),
        ) {
            (Ok(topology @ Response::Topology(_)), _)
                if !self.stream.as_ref().is_some_and(Stream::is_declined) =>
            {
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
    let mut stream = TcpStream::connect(ip)?;
    registry.register(&mut stream, token, Interest::READABLE | Interest::WRITABLE)?;
    Ok(stream)
}

fn is_connected(stream: &TcpStream) -> io::Result<bool> {
    if let Some(error) = stream.take_error()? {
        return Err(error);
    }
    match stream.peer_addr() {
        // Dialling a free local port can, by chance, connect the socket to itself.
        Ok(peer) if peer == stream.local_addr()? => Err(io::ErrorKind::ConnectionRefused.into()),
        Ok(_) => stream.set_nodelay(true).map(|()| true),
        Err(error) if error.kind() == io::ErrorKind::NotConnected => Ok(false),
        Err(error) => Err(error),
    }
}
