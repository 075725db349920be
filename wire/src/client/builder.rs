//! Starting a client, and its options.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use super::credentials::Credentials;
use super::directory::Directory;
use super::driver::{Driver, WAKER};
use super::inbox::Inbox;
use super::{Client, Error, ErrorKind, Handle, check};
use crate::NodeId;
use crate::protocol::Token;

/// As good as for ever, and safe to add to an `Instant`.
const TIMEOUT_MAX: Duration = Duration::from_secs(30 * 365 * 24 * 3600);

impl Client {
    /// Starts a client of the cluster that has a node at any of `addresses`, given as
    /// `HOST:PORT,HOST:PORT`. This does not wait for the network: calls do.
    pub fn connect(addresses: &str) -> Result<Self, Error> {
        Self::builder(addresses).connect()
    }

    /// The same, with options.
    pub fn builder(addresses: &str) -> ClientBuilder {
        ClientBuilder::new(addresses)
    }

    /// A clone whose calls have another timeout.
    #[must_use]
    pub fn with_timeout(&self, timeout: Duration) -> Self {
        Self {
            handle: self.handle.clone(),
            timeout: timeout.min(TIMEOUT_MAX),
        }
    }
}

/// Makes a [`Client`] with other than the default options.
#[must_use]
pub struct ClientBuilder {
    addresses: String,
    timeout: Duration,
    queue_bytes_max: usize,
    preferred: Option<NodeId>,
    authorities: Option<String>,
    token: Option<Token>,
    on_start: Option<Box<dyn FnOnce() + Send>>,
}

impl ClientBuilder {
    fn new(addresses: &str) -> Self {
        Self {
            addresses: addresses.to_owned(),
            timeout: Duration::from_secs(10),
            queue_bytes_max: 64 << 20,
            preferred: None,
            authorities: None,
            token: None,
            on_start: None,
        }
    }

    /// How long a call may take, time in the queue included. The default is 10 seconds.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.timeout = timeout.min(TIMEOUT_MAX);
        self
    }

    /// How much the unanswered calls may hold before more fail as [`ErrorKind::Busy`]. The default
    /// is 64 MiB.
    pub fn queue_bytes_max(mut self, bytes: usize) -> Self {
        self.queue_bytes_max = bytes;
        self
    }

    /// Uses this node for every shard. The client still fails over, and comes back once the node
    /// takes writes again and nothing is in flight. If the cluster has no such node when the client
    /// starts, every call fails as [`ErrorKind::Invalid`].
    pub fn prefer_node(mut self, node: NodeId) -> Self {
        self.preferred = Some(node);
        self
    }

    /// Connects with TLS, to nodes whose certificates come from the authorities in this PEM text.
    pub fn tls(mut self, authorities: &str) -> Self {
        self.authorities = Some(authorities.to_owned());
        self
    }

    /// Presents this token. A byte-order mark and white space around it are ignored, so a file's text will do.
    pub fn token(mut self, token: &str) -> Self {
        self.token = Some(Token(token.trim_start_matches('\u{feff}').trim().into()));
        self
    }

    /// Runs `start` on the I/O thread before anything else: to pin it to a core, for example.
    pub fn on_io_thread_start(mut self, start: impl FnOnce() + Send + 'static) -> Self {
        self.on_start = Some(Box::new(start));
        self
    }

    /// Starts the client. This does not wait for the network: calls do. It fails as
    /// [`ErrorKind::Invalid`] if an address, the token or the PEM text is malformed.
    pub fn connect(self) -> Result<Client, Error> {
        let cannot_start = |error: std::io::Error| {
            let message = format!("cannot start the client's I/O thread: {error}");
            Error::new(ErrorKind::Closed, message)
        };
        let addresses = check::addresses(&self.addresses)?;
        let credentials = Credentials::new(self.authorities.as_deref(), self.token)?;
        let directory = Directory::new(addresses, credentials, self.preferred);
        let poll = mio::Poll::new().map_err(cannot_start)?;
        let waker = mio::Waker::new(poll.registry(), WAKER).map_err(cannot_start)?;
        let inbox = Arc::new(Inbox::new(waker, self.queue_bytes_max));
        let driver = Driver::new(poll, inbox.clone(), directory);
        let thread = std::thread::Builder::new().name("rota-client".into());
        let run = move || {
            if let Some(start) = self.on_start {
                start();
            }
            driver.run();
        };
        thread.spawn(run).map_err(cannot_start)?;
        Ok(Client {
            handle: Arc::new(Handle(inbox)),
            timeout: self.timeout,
        })
    }
}

impl fmt::Debug for ClientBuilder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ClientBuilder")
            .field("addresses", &self.addresses)
            .field("timeout", &self.timeout)
            .field("queue_bytes_max", &self.queue_bytes_max)
            .field("preferred", &self.preferred)
            .finish_non_exhaustive()
    }
}
