//! What a client can ask of streams and keys.

use std::ops::Range;

use rkyv::{Archive, Archived, Deserialize, Serialize};

use super::StreamId;
use crate::{Offset, Retention};

/// What a record's bytes mean.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub enum RecordKind {
    /// Nothing that Rota knows of.
    Bytes,
    /// The fields and values of a Redis entry, as one RESP array.
    Fields,
}

/// What is done to a consumer group.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub enum GroupAction {
    /// Makes it, and its stream if need be, unless it exists.
    Create {
        /// The first offset to deliver; none for the stream's end.
        from: Option<Offset>,
    },
    /// Removes it.
    Delete,
    /// Makes consecutive records pending with the consumer.
    Deliver {
        /// The most records.
        limit: u32,
        /// Records that have been pending this long come before new ones.
        idle_ms: Option<u64>,
    },
    /// Ends the pending of these records.
    Acknowledge {
        /// The first offset.
        from: Offset,
        /// The offset after the last.
        to: Offset,
    },
}

/// What a node has looked up about the records that it proposes to drop.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub enum Grounds {
    /// They, and all before them, count for this much in [`Retention`].
    Bytes(u64),
    /// The last of them was appended at this time.
    TimeMs(u64),
}

/// One command of a batch, borrowed from it or about to be copied into it.
///
/// `R` holds an append's records or a Redis command's words: [`Records`] when reading, any iterator
/// of slices when building.
#[derive(Clone, Debug)]
pub enum Command<'a, R = Records<'a>> {
    /// Adds records to a stream, all or none, making the stream if need be.
    Append {
        /// The stream.
        stream: &'a [u8],
        /// What the records are.
        kind: RecordKind,
        /// If given, the append fails unless its first record would get this offset.
        expected: Option<Offset>,
        /// The records.
        records: R,
    },
    /// Sets a key.
    Put {
        /// The key.
        key: &'a [u8],
        /// Its new value.
        value: &'a [u8],
    },
    /// Removes a key.
    Delete {
        /// The key.
        key: &'a [u8],
    },
    /// Changes a key only if it holds what the client expects. `None` is an absent key.
    CompareAndSet {
        /// The key.
        key: &'a [u8],
        /// What it must hold.
        expected: Option<&'a [u8]>,
        /// What it then holds.
        value: Option<&'a [u8]>,
    },
    /// Drops a stream's records before an offset, which is not beyond its end.
    Trim {
        /// The stream.
        stream: &'a [u8],
        /// The first offset to keep.
        before: Offset,
    },
    /// Sets a stream's retention, making the stream if need be.
    Retain {
        /// The stream.
        stream: &'a [u8],
        /// When its records are dropped.
        retention: Retention,
    },
    /// A node's own trim, which takes effect only if the stream's retention and the log's time allow.
    Expire {
        /// The stream.
        stream: &'a [u8],
        /// Which stream of that name is meant.
        id: StreamId,
        /// The first offset to keep.
        before: Offset,
        /// What the retention is held against.
        grounds: Grounds,
    },
    /// Takes the place of consecutive writes that there is no disk space for, and has an outcome for
    /// each. The refusal goes through the log because only that knows whether an earlier try took effect.
    Refused {
        /// The first one's stream or key.
        name: &'a [u8],
        /// How many there are.
        count: u16,
    },
    /// Changes a consumer group.
    Group {
        /// The stream.
        stream: &'a [u8],
        /// The group's name.
        group: &'a [u8],
        /// For a delivery, the consumer's name.
        consumer: &'a [u8],
        /// What is done.
        action: GroupAction,
    },
    /// A command that a node has taken in the Redis protocol. Only that node makes its reply.
    Redis {
        /// Its one key, or nothing if it may have several.
        key: &'a [u8],
        /// Whether a full disk refuses it.
        grows: bool,
        /// Its name and its arguments.
        words: R,
    },
    /// A write of a custom state machine.
    Execute {
        /// What chooses the shard.
        key: &'a [u8],
        /// The machine's own bytes.
        command: &'a [u8],
    },
    /// A read of a custom state machine.
    Query {
        /// What chooses the shard.
        key: &'a [u8],
        /// The machine's own bytes.
        query: &'a [u8],
    },
    /// Changes the shard's members. It is alone in its batch.
    Members {
        /// An encoded [`Motion`](super::Motion).
        motion: &'a [u8],
    },
    /// Lists some of a shard's streams, in order of making.
    Streams {
        /// What chooses the shard.
        key: &'a [u8],
        /// The first that may be listed.
        from: StreamId,
    },
    /// Lists a stream's consumer groups.
    Groups {
        /// The stream.
        stream: &'a [u8],
    },
    /// Reads a key.
    Get {
        /// The key.
        key: &'a [u8],
    },
    /// Reads consecutive records, as many as fit in one answer.
    Read {
        /// The stream.
        stream: &'a [u8],
        /// The first offset wanted.
        from: Offset,
        /// The most records wanted. With 0, the answer only says where the stream ends.
        limit: u32,
        /// Whether to wait a while if there is no record yet. Such a read is alone in its batch.
        wait: bool,
    },
    /// Says which records a stream holds.
    Describe {
        /// The stream.
        stream: &'a [u8],
    },
    /// Finds the first retained record appended at or after a time.
    Seek {
        /// The stream.
        stream: &'a [u8],
        /// Milliseconds since the Unix epoch.
        time_ms: u64,
    },
}

impl<'a, R> Command<'a, R> {
    /// The stream or key.
    #[inline]
    pub fn name(&self) -> &'a [u8] {
        match *self {
            Self::Append { stream, .. }
            | Self::Trim { stream, .. }
            | Self::Retain { stream, .. }
            | Self::Expire { stream, .. }
            | Self::Read { stream, .. }
            | Self::Describe { stream }
            | Self::Group { stream, .. }
            | Self::Groups { stream }
            | Self::Seek { stream, .. } => stream,
            Self::Refused { name, .. } | Self::Members { motion: name } => name,
            Self::Put { key, .. }
            | Self::Delete { key }
            | Self::CompareAndSet { key, .. }
            | Self::Redis { key, .. }
            | Self::Execute { key, .. }
            | Self::Query { key, .. }
            | Self::Streams { key, .. }
            | Self::Get { key } => key,
        }
    }
}

/// Consecutive items of a batch, read in place.
#[derive(Clone, Debug)]
pub struct Records<'a> {
    pub(super) bytes: &'a [u8],
    /// Where the first item starts.
    pub(super) start: usize,
    /// Where each item ends.
    pub(super) ends: &'a [Archived<u32>],
}

impl<'a> Records<'a> {
    /// Where the items are in their batch.
    pub fn byte_range(&self) -> Range<usize> {
        let end = self.ends.last().map(|end| end.to_native() as usize);
        self.start..end.unwrap_or(self.start)
    }

    /// Where in their batch the table of their ends is: little-endian `u32`s, counted from its start.
    pub fn table_range(&self) -> Range<usize> {
        let start = self.ends.as_ptr().addr() - self.bytes.as_ptr().addr();
        start..start + size_of_val(self.ends)
    }

    /// Splits off the first `count` items, which there must be, in constant time.
    #[inline]
    pub fn split_front(&mut self, count: usize) -> Self {
        let (ends, rest) = self.ends.split_at(count);
        let front = Self { ends, ..*self };
        self.start = ends
            .last()
            .map_or(self.start, |end| end.to_native() as usize);
        self.ends = rest;
        front
    }
}

impl<'a> Iterator for Records<'a> {
    type Item = &'a [u8];

    #[inline]
    fn next(&mut self) -> Option<&'a [u8]> {
        let (end, rest) = self.ends.split_first()?;
        let start = std::mem::replace(&mut self.start, end.to_native() as usize);
        self.ends = rest;
        Some(&self.bytes[start..self.start])
    }

    fn nth(&mut self, skipped: usize) -> Option<&'a [u8]> {
        self.split_front(skipped.min(self.ends.len()));
        self.next()
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        (self.ends.len(), Some(self.ends.len()))
    }
}

impl ExactSizeIterator for Records<'_> {}

/// A command without its bytes. Its items are its name, then its records or values.
#[derive(Clone, Copy, Debug, Archive, Serialize, Deserialize)]
pub(super) enum Op {
    Append {
        kind: RecordKind,
        expected: Option<Offset>,
        records: u32,
    },
    Put,
    Delete,
    CompareAndSet {
        has_expected: bool,
        has_value: bool,
    },
    Trim {
        before: Offset,
    },
    Retain {
        retention: Retention,
    },
    Expire {
        before: Offset,
        grounds: Grounds,
    },
    Refused {
        count: u16,
    },
    Group {
        action: GroupAction,
    },
    Redis {
        grows: bool,
        words: u32,
    },
    Groups,
    Get,
    Describe,
    Read {
        from: Offset,
        limit: u32,
        wait: bool,
    },
    Seek {
        time_ms: u64,
    },
    Execute,
    Query,
    Members,
    Streams {
        from: StreamId,
    },
}

impl Op {
    #[inline]
    pub(super) fn is_write(self) -> bool {
        !matches!(
            self,
            Self::Get
                | Self::Query
                | Self::Streams { .. }
                | Self::Groups
                | Self::Describe
                | Self::Read { .. }
                | Self::Seek { .. }
        )
    }

    /// How many results it has.
    #[inline]
    pub(super) fn results(self) -> usize {
        match self {
            Self::Refused { count } => count.into(),
            _ => 1,
        }
    }

    /// How many items follow the name.
    #[inline]
    pub(super) fn arguments(self) -> usize {
        match self {
            Self::Append { records, .. } => records as usize,
            Self::Redis { words, .. } => words as usize,
            // An expiry's id is an item, so that it does not make every command larger.
            Self::Put | Self::Execute | Self::Query | Self::Expire { .. } => 1,
            Self::Group { .. } => 2,
            Self::CompareAndSet {
                has_expected,
                has_value,
            } => usize::from(has_expected) + usize::from(has_value),
            Self::Delete
            | Self::Members
            | Self::Streams { .. }
            | Self::Trim { .. }
            | Self::Retain { .. }
            | Self::Refused { .. }
            | Self::Groups
            | Self::Get
            | Self::Describe
            | Self::Read { .. }
            | Self::Seek { .. } => 0,
        }
    }

    /// Takes this command's items off the front of `items`, which validation found long enough.
    #[inline(always)]
    pub(super) fn command<'a>(self, items: &mut Records<'a>) -> Command<'a> {
        let name = items.next().expect("a validated command has a name");
        let mut arguments = items.split_front(self.arguments());
        match self {
            Self::Append { kind, expected, .. } => Command::Append {
                stream: name,
                kind,
                expected,
                records: arguments,
            },
            Self::Put => {
                let value = arguments.next().expect("a validated put has a value");
                Command::Put { key: name, value }
            }
            Self::Delete => Command::Delete { key: name },
            Self::CompareAndSet { has_expected, .. } => Command::CompareAndSet {
                key: name,
                expected: has_expected.then(|| arguments.next()).flatten(),
                value: arguments.next(),
            },
            Self::Trim { before } => Command::Trim {
                stream: name,
                before,
            },
            Self::Retain { retention } => Command::Retain {
                stream: name,
                retention,
            },
            Self::Expire { before, grounds } => Command::Expire {
                stream: name,
                id: StreamId(
                    (arguments.next().and_then(|id| id.try_into().ok()))
                        .map_or(u64::MAX, u64::from_le_bytes),
                ),
                before,
                grounds,
            },
            Self::Refused { count } => Command::Refused { name, count },
            Self::Group { action } => Command::Group {
                stream: name,
                group: arguments.next().unwrap_or_default(),
                consumer: arguments.next().unwrap_or_default(),
                action,
            },
            Self::Redis { grows, .. } => Command::Redis {
                key: name,
                grows,
                words: arguments,
            },
            Self::Execute => Command::Execute {
                key: name,
                command: arguments.next().unwrap_or_default(),
            },
            Self::Query => Command::Query {
                key: name,
                query: arguments.next().unwrap_or_default(),
            },
            Self::Members => Command::Members { motion: name },
            Self::Streams { from } => Command::Streams { key: name, from },
            Self::Groups => Command::Groups { stream: name },
            Self::Get => Command::Get { key: name },
            Self::Describe => Command::Describe { stream: name },
            Self::Read { from, limit, wait } => Command::Read {
                stream: name,
                from,
                limit,
                wait,
            },
            Self::Seek { time_ms } => Command::Seek {
                stream: name,
                time_ms,
            },
        }
    }
}
