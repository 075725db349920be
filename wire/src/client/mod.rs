//! The client.
//!
//! A call copies its bytes into its shard's open draft in the `inbox`, and gets a claim on that
//! draft's completion. The `driver`, on the I/O thread, seals drafts into `group`s and hands each
//! to its shard's `channel`. A channel pairs a `session`, which decides what to send and has no
//! I/O and no clock, with a `connection` to whichever node the `directory` offers next.

mod builder;
mod calls;
mod channel;
mod check;
mod cluster;
mod completion;
mod connection;
mod consumer;
mod credentials;
mod directory;
mod driver;
mod error;
mod fault;
mod group;
mod homing;
mod inbox;
mod page;
mod pending;
mod reply;
mod resolver;
mod session;
mod transport;

use std::fmt;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

pub use builder::ClientBuilder;
pub use consumer::Consumer;
pub use directory::ClusterInfo;
use error::Effect;
pub use error::{Error, ErrorKind};
use group::Kind;
use inbox::{Call, Inbox};
pub use page::Page;
use pending::Claim;
pub use pending::Pending;

use crate::protocol::{BatchBuilder, Command};

/// A client of one cluster. Clones share its sessions, its queue and its I/O thread.
///
/// A call is queued when it is made, not when its [`Pending`] is polled, and never blocks. Calls
/// take effect at most once, and within a shard in the order in which they were made. A call that
/// fails does not stop the ones after it. Streams and keys share one namespace.
///
/// The I/O thread ends when the last clone is gone and every call has its result. It does not keep
/// the process alive, so wait for writes before exiting.
#[derive(Clone)]
pub struct Client {
    handle: Arc<Handle>,
    timeout: Duration,
}

struct Handle(Arc<Inbox>);

impl Drop for Handle {
    fn drop(&mut self) {
        self.0.abandon();
    }
}

impl Client {
    fn write(
        &self,
        payload_bytes: Result<usize, Error>,
        command: Command<'_, [&[u8]; 0]>,
    ) -> Result<Claim, Error> {
        self.push_write(command.name(), payload_bytes, |builder| {
            builder.push(command);
            0
        })
    }

    fn query(&self, command: Command<'_, [&[u8]; 0]>) -> Result<Claim, Error> {
        check::name(command.name())?;
        self.push(Kind::Read, command.name(), 0, |builder| {
            builder.push(command);
            0
        })
    }

    #[inline]
    fn push_write(
        &self,
        name: &[u8],
        payload_bytes: Result<usize, Error>,
        push: impl FnOnce(&mut BatchBuilder) -> u32,
    ) -> Result<Claim, Error> {
        check::name(name)
            .and(payload_bytes)
            .and_then(|bytes| self.push(Kind::Write, name, bytes, push))
            .map_err(|error| error.with_effect(Effect::NotApplied))
    }

    #[inline]
    fn push(
        &self,
        kind: Kind,
        name: &[u8],
        payload_bytes: usize,
        push: impl FnOnce(&mut BatchBuilder) -> u32,
    ) -> Result<Claim, Error> {
        let call = Call {
            kind,
            name,
            payload_bytes,
            timeout: self.timeout,
        };
        self.handle.0.push(call, push)
    }
}

impl fmt::Debug for Client {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Client")
            .field("timeout", &self.timeout)
            .finish_non_exhaustive()
    }
}

/// A panic in a caller's waker must not take the client's other callers with it.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
