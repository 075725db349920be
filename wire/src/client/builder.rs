//! A client's options.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use rustls::ClientConfig;

use super::directory::Directory;
use super::driver::{Driver, WAKER};
use super::inbox::Inbox;
use super::stream::Credentials;
use super::{Client, Error, ErrorKind, Handle, TIMEOUT_MAX, check};
use crate::NodeId;
use crate::limits::TOKEN_BYTES;
use crate::protocol::{Token, authorities};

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
    pub(super) fn new(addresses: &str) -> Self {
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
    /// takes writes again and nothing is in flight.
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

    fn credentials(&self) -> Result<Credentials, Error> {
        if self.token.as_ref().is_some_and(|token| {
            !TOKEN_BYTES.contains(&token.0.len()) || !token.0.iter().all(u8::is_ascii_graphic)
        }) {
            let (least, most) = TOKEN_BYTES.into_inner();
            return Err(Error::invalid(format!(
                "a token is {least} to {most} characters of ASCII, with no space"
            )));
        }
        let configure = |pem: &str| {
            let provider = crate::protocol::cryptography();
            let builder =
                ClientConfig::builder_with_provider(provider).with_safe_default_protocol_versions();
            let builder = builder.map_err(|error| error.to_string())?;
            Ok(Arc::new(
                builder
                    .with_root_certificates(authorities(pem)?)
                    .with_no_client_auth(),
            ))
        };
        let tls = self.authorities.as_deref().map(configure).transpose();
        Ok(Credentials {
            tls: tls.map_err(|why: String| {
                Error::invalid(format!("cannot use the authorities for TLS: {why}"))
            })?,
            token: self.token.clone(),
        })
    }

    /// Runs `start` on the I/O thread before anything else: to pin it to a core, for example.
    pub fn on_io_thread_start(mut self, start: impl FnOnce() + Send + 'static) -> Self {
        self.on_start = Some(Box::new(start));
        self
    }

    /// Starts the client. This does not wait for the network: calls do.
    pub fn connect(self) -> Result<Client, Error> {
        let cannot_start = |error: std::io::Error| {
            let message = format!("cannot start the client's I/O thread: {error}");
            Error::new(ErrorKind::Closed, message)
        };
        let mut directory = Directory::new(check::addresses(&self.addresses)?, self.preferred);
        directory.credentials = self.credentials()?;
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
