//! The client.
//!
//! A call copies its bytes into its shard's open draft in the `inbox`, and gets a claim on that
//! draft's completion. The `driver`, on the I/O thread, seals drafts into `group`s and hands each
//! to its shard's `channel`. A channel pairs a `session`, which decides what to send and has no
//! I/O and no clock, with a `connection` to whichever node the `directory` offers next.

mod admin;
mod builder;
mod channel;
mod check;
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
use std::time::{Duration, SystemTime};

use bytes::Bytes;

pub use builder::ClientBuilder;
pub use consumer::Consumer;
pub use directory::ClusterInfo;
use error::Effect;
pub use error::{Error, ErrorKind};
use group::{Kind, Tail};
use inbox::{Call, Inbox};
pub use page::Page;
use pending::Claim;
pub use pending::Pending;

use crate::protocol::{BatchBuilder, Command, RecordKind};
use crate::{Offset, Retention, StreamInfo};

/// As good as for ever, and safe to add to an `Instant`.
const TIMEOUT_MAX: Duration = Duration::from_secs(30 * 365 * 24 * 3600);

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

    /// Adds a record to a stream, making the stream if need be, and returns its offset.
    pub fn append(&self, stream: impl AsRef<[u8]>, record: impl AsRef<[u8]>) -> Pending<Offset> {
        let claim = self.append_one(stream.as_ref(), record.as_ref());
        Pending::new(claim, reply::appended)
    }

    /// Adds records to a stream, all or none and with no other between them, and returns the first
    /// one's offset. With no records it changes nothing, and returns the stream's next offset.
    pub fn append_batch(
        &self,
        stream: impl AsRef<[u8]>,
        records: impl IntoIterator<Item: AsRef<[u8]>>,
    ) -> Pending<Offset> {
        self.append_many(stream.as_ref(), None, records)
    }

    /// Like [`append_batch`](Self::append_batch), but fails as [`ErrorKind::UnexpectedOffset`]
    /// unless the first record would get the offset `expected`.
    pub fn append_at(
        &self,
        stream: impl AsRef<[u8]>,
        expected: Offset,
        records: impl IntoIterator<Item: AsRef<[u8]>>,
    ) -> Pending<Offset> {
        self.append_many(stream.as_ref(), Some(expected), records)
    }

    /// Reads up to `limit` records, as many as fit in one answer. With a limit of 0 the page only
    /// says where the stream ends. Otherwise this fails as [`ErrorKind::Trimmed`] if the record at
    /// `from` has been dropped. A stream that does not exist reads as empty.
    pub fn read(&self, stream: impl AsRef<[u8]>, from: Offset, limit: u32) -> Pending<Page> {
        let command = Command::Read {
            stream: stream.as_ref(),
            from,
            limit,
            wait: false,
        };
        Pending::new(self.query(command), reply::page)
    }

    /// Like [`read`](Self::read), but waits for a record. At its deadline it returns an empty page
    /// if the cluster is answering. It sees this client's earlier writes, and holds up no later call.
    pub fn follow(&self, stream: impl AsRef<[u8]>, from: Offset, limit: u32) -> Pending<Page> {
        let name = stream.as_ref();
        if limit == 0 {
            return self.read(name, from, limit);
        }
        let claim = check::name(name).and_then(|()| {
            let stream = name.to_vec();
            let kind = Kind::Follow(Box::new(Tail {
                stream,
                from,
                limit,
            }));
            self.push(kind, name, 0, |_| 0)
        });
        Pending::new(claim, reply::page)
    }

    /// The offset of the first retained record appended at or after `time`, or else the stream's end.
    pub fn seek(&self, stream: impl AsRef<[u8]>, time: SystemTime) -> Pending<Offset> {
        let since_epoch = time.duration_since(SystemTime::UNIX_EPOCH);
        let time_ms = since_epoch.unwrap_or_default().as_millis();
        let command = Command::Seek {
            stream: stream.as_ref(),
            time_ms: time_ms.try_into().unwrap_or(u64::MAX),
        };
        Pending::new(self.query(command), reply::offset)
    }

    /// Drops a stream's records before the offset `before`, and returns its oldest offset. That is
    /// later than `before` if more had been dropped already. The other records keep their offsets.
    pub fn trim(&self, stream: impl AsRef<[u8]>, before: Offset) -> Pending<Offset> {
        let stream = stream.as_ref();
        let claim = self.write(Ok(0), Command::Trim { stream, before });
        Pending::new(claim, reply::trimmed)
    }

    /// Replaces a stream's retention, making the stream if need be. Records beyond it are dropped
    /// soon after, not by the time that this returns.
    pub fn retain(&self, stream: impl AsRef<[u8]>, retention: Retention) -> Pending<()> {
        let stream = stream.as_ref();
        let claim = self.write(Ok(0), Command::Retain { stream, retention });
        Pending::new(claim, reply::stored)
    }

    /// Which records a stream holds, and its retention, if there is such a stream.
    pub fn describe(&self, stream: impl AsRef<[u8]>) -> Pending<Option<StreamInfo>> {
        let stream = stream.as_ref();
        Pending::new(self.query(Command::Describe { stream }), reply::stream)
    }

    /// Sets a key.
    pub fn put(&self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Pending<()> {
        let (key, value) = (key.as_ref(), value.as_ref());
        let claim = self.write(check::item("value", value), Command::Put { key, value });
        Pending::new(claim, reply::stored)
    }

    /// A key's value, if it has one.
    pub fn get(&self, key: impl AsRef<[u8]>) -> Pending<Option<Bytes>> {
        let key = key.as_ref();
        Pending::new(self.query(Command::Get { key }), reply::value)
    }

    /// Removes a key, and says whether there was one.
    pub fn delete(&self, key: impl AsRef<[u8]>) -> Pending<bool> {
        let key = key.as_ref();
        Pending::new(self.write(Ok(0), Command::Delete { key }), reply::deleted)
    }

    /// Gives a key `value` if it holds `expected`, and says whether it did. `None` is an absent key.
    pub fn compare_and_set(
        &self,
        key: impl AsRef<[u8]>,
        expected: Option<&[u8]>,
        value: Option<&[u8]>,
    ) -> Pending<bool> {
        let values = expected.into_iter().chain(value);
        let bytes = values.map(|value| check::item("value", value)).sum();
        let command = Command::CompareAndSet {
            key: key.as_ref(),
            expected,
            value,
        };
        Pending::new(self.write(bytes, command), reply::swapped)
    }

    /// Gives a write to the cluster's custom state machine, on the shard of `key`, and returns its reply.
    pub fn execute(&self, key: impl AsRef<[u8]>, command: impl AsRef<[u8]>) -> Pending<Vec<u8>> {
        let (key, command) = (key.as_ref(), command.as_ref());
        let bytes = check::item("command", command);
        let claim = self.write(bytes, Command::Execute { key, command });
        Pending::new(claim, reply::replied)
    }

    /// Puts a question to the cluster's custom state machine, on the shard of `key`.
    pub fn ask(&self, key: impl AsRef<[u8]>, query: impl AsRef<[u8]>) -> Pending<Bytes> {
        let (key, query) = (key.as_ref(), query.as_ref());
        let claim = check::name(key)
            .and(check::item("query", query))
            .and_then(|bytes| {
                self.push(Kind::Read, key, bytes, |builder| {
                    builder.push(Command::Query { key, query });
                    0
                })
            });
        Pending::new(claim, reply::answered)
    }

    fn append_one(&self, stream: &[u8], record: &[u8]) -> Result<Claim, Error> {
        self.push_write(stream, check::item("record", record), |builder| {
            builder.extend_append(stream, record).unwrap_or_else(|| {
                builder.push_with(append(stream, None, [record]));
                0
            })
        })
    }

    fn append_many(
        &self,
        stream: &[u8],
        expected: Option<Offset>,
        records: impl IntoIterator<Item: AsRef<[u8]>>,
    ) -> Pending<Offset> {
        let (records, bytes) = match check::records(records) {
            Ok((records, bytes)) => (records, Ok(bytes)),
            Err(error) => (Vec::new(), Err(error)),
        };
        let claim = self.push_write(stream, bytes, |builder| {
            builder.push_with(append(stream, expected, &records));
            0
        });
        Pending::new(claim, reply::appended)
    }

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

fn append<R>(stream: &[u8], expected: Option<Offset>, records: R) -> Command<'_, R> {
    Command::Append {
        stream,
        kind: RecordKind::Bytes,
        expected,
        records,
    }
}

/// A panic in a caller's waker must not take the client's other callers with it.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
