//! Calls on streams, keys and custom state machines.

use std::time::SystemTime;

use bytes::Bytes;

use super::group::{Kind, Tail};
use super::pending::Claim;
use super::{Client, Error, Page, Pending, check, reply};
use crate::protocol::{Command, RecordKind};
use crate::{Offset, Retention, StreamInfo};

impl Client {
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

    /// Like [`append_batch`](Self::append_batch), but only if the first record would get the offset
    /// `expected`. Otherwise it fails as [`UnexpectedOffset`](crate::ErrorKind::UnexpectedOffset).
    pub fn append_at(
        &self,
        stream: impl AsRef<[u8]>,
        expected: Offset,
        records: impl IntoIterator<Item: AsRef<[u8]>>,
    ) -> Pending<Offset> {
        self.append_many(stream.as_ref(), Some(expected), records)
    }

    /// Reads up to `limit` records, as many as fit in one answer. With a limit of 0 the page only
    /// says where the stream ends. Otherwise this fails as [`Trimmed`](crate::ErrorKind::Trimmed) if
    /// the record at `from` has been dropped. A stream that does not exist reads as empty.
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
    pub fn execute(&self, key: impl AsRef<[u8]>, command: impl AsRef<[u8]>) -> Pending<Bytes> {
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
}

fn append<R>(stream: &[u8], expected: Option<Offset>, records: R) -> Command<'_, R> {
    Command::Append {
        stream,
        kind: RecordKind::Bytes,
        expected,
        records,
    }
}
