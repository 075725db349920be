//! What a client can ask of streams and keys.

use rkyv::{Archive, Archived, Deserialize, Serialize};

use crate::Offset;

/// What a record's bytes mean.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub enum RecordKind {
    /// Nothing that Rota knows of.
    Bytes,
}

/// One command of a batch, borrowed from it or about to be copied into it.
///
/// `R` holds an append's records: [`Records`] when reading, any iterator of slices when building.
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
    /// Finds the first record appended at or after a time.
    Seek {
        /// The stream.
        stream: &'a [u8],
        /// Milliseconds since the Unix epoch.
        time_ms: u64,
    },
}

impl<'a, R> Command<'a, R> {
    /// The stream or key.
    pub fn name(&self) -> &'a [u8] {
        match *self {
            Self::Append { stream, .. } | Self::Read { stream, .. } | Self::Seek { stream, .. } => {
                stream
            }
            Self::Put { key, .. }
            | Self::Delete { key }
            | Self::CompareAndSet { key, .. }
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
    /// Splits off the first `count` items, in constant time.
    pub(super) fn split_front(&mut self, count: usize) -> Self {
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
    Get,
    Read {
        from: Offset,
        limit: u32,
        wait: bool,
    },
    Seek {
        time_ms: u64,
    },
}

impl Op {
    pub(super) fn is_write(self) -> bool {
        !matches!(self, Self::Get | Self::Read { .. } | Self::Seek { .. })
    }

    /// How many items follow the name.
    pub(super) fn arguments(self) -> usize {
        match self {
            Self::Append { records, .. } => records as usize,
            Self::Put => 1,
            Self::CompareAndSet {
                has_expected,
                has_value,
            } => usize::from(has_expected) + usize::from(has_value),
            Self::Delete | Self::Get | Self::Read { .. } | Self::Seek { .. } => 0,
        }
    }

    /// Takes this command's items off the front of `items`, which validation found long enough.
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
            Self::Get => Command::Get { key: name },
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
