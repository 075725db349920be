//! A client's commands in one flat buffer.
//!
//! The buffer holds every name, record and value end to end, then an rkyv table that says where
//! each one ends and which command it belongs to. A node validates it once and reads it in place.

use std::fmt;

use rkyv::rancor::{Failure, Panic};
use rkyv::{Archive, Deserialize, Serialize};

use super::command::{ArchivedOp, Op};
use super::{Blob, Command, Records, SessionId, WireError, WriteId};
use crate::limits::{
    BATCH_BYTES_MAX, BATCH_COMMANDS_MAX, NAME_BYTES_MAX, RECORD_BYTES_MAX, RECORD_OVERHEAD_BYTES,
    SESSION_WINDOW,
};

/// What a batch is for, and how its reply finds it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub enum Origin {
    /// Opens a session. It has no commands; a repeat merely opens another.
    Open {
        /// A random number.
        nonce: u64,
    },
    /// Passes through the log and changes nothing: proof that the shard takes writes.
    Probe {
        /// A random number.
        nonce: u64,
    },
    /// A node's own [`Command::Expire`]s, which are harmless to repeat.
    Upkeep {
        /// A random number.
        nonce: u64,
    },
    /// One [`Command::Members`], which is harmless to repeat.
    Members {
        /// A random number.
        nonce: u64,
    },
    /// Writes, which take effect once and in order of `sequence`.
    Session {
        /// The session.
        session: SessionId,
        /// The batch's number within the session, from 0.
        sequence: u64,
        /// The client has the replies to all batches below this number.
        answered: u64,
    },
    /// Reads. They never enter the log.
    Query {
        /// Unique on its connection.
        id: u64,
    },
}

impl Origin {
    /// What the reply to a write is addressed to. A query has none.
    pub fn write_id(self) -> Option<WriteId> {
        match self {
            Self::Open { nonce }
            | Self::Probe { nonce }
            | Self::Upkeep { nonce }
            | Self::Members { nonce } => Some(WriteId::Nonce(nonce)),
            Self::Session {
                session, sequence, ..
            } => Some(WriteId::Session(session, sequence)),
            Self::Query { .. } => None,
        }
    }
}

#[derive(Archive, Serialize)]
struct Table {
    origin: Origin,
    ops: Vec<Op>,
    ends: Vec<u32>,
}

/// A valid batch. Cloning copies none of its bytes.
#[derive(Clone, PartialEq, Eq)]
pub struct Batch(Blob);

impl Batch {
    /// Checks a batch that came from a socket or a file.
    pub fn validate(blob: Blob) -> Result<Self, WireError> {
        let bytes = blob.bytes();
        WireError::check_size("batch", bytes.len(), BATCH_BYTES_MAX)?;
        let table = rkyv::access::<ArchivedTable, Failure>(bytes)
            .map_err(|_| WireError::Malformed("a batch's table is damaged"))?;
        check_ends(table, bytes.len())?;
        check_commands(table, bytes)?;
        Ok(Self(blob))
    }

    /// The bytes and their checksum.
    pub fn blob(&self) -> &Blob {
        &self.0
    }

    /// What the batch counts for against a limit: its bytes, and the cost of keeping track of it.
    pub fn weight(&self) -> usize {
        self.0.bytes().len() + 128
    }

    /// What the batch is for.
    pub fn origin(&self) -> Origin {
        plain(&self.table().origin)
    }

    /// The commands, in order. An append costs the same however many records it has.
    #[inline]
    pub fn commands(&self) -> impl ExactSizeIterator<Item = Command<'_>> {
        let table = self.table();
        let mut items = table.items(self.0.bytes());
        table
            .ops
            .iter()
            .map(move |op| plain_op(op).command(&mut items))
    }

    /// The commands' names, which cost less than the commands.
    #[inline]
    pub fn names(&self) -> impl ExactSizeIterator<Item = &[u8]> {
        let table = self.table();
        let mut items = table.items(self.0.bytes());
        table.ops.iter().map(move |op| {
            let name = items.next().unwrap_or_default();
            items.split_front(plain_op(op).arguments());
            name
        })
    }

    #[inline]
    #[allow(unsafe_code)]
    fn table(&self) -> &ArchivedTable {
        // SAFETY: a `Batch` is made only by `validate`, which checked these bytes as this type, or by
        // `finish`, which serialised one into them. They are immutable, and need no alignment.
        unsafe { rkyv::access_unchecked(self.0.bytes()) }
    }
}

impl fmt::Debug for Batch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "Batch({:?}, {} bytes)",
            self.origin(),
            self.0.bytes().len()
        )
    }
}

impl ArchivedTable {
    fn items<'a>(&'a self, bytes: &'a [u8]) -> Records<'a> {
        Records {
            bytes,
            start: 0,
            ends: &self.ends,
        }
    }
}

/// Copies out a value that has no pointers.
fn plain<T: Archive>(archived: &T::Archived) -> T
where
    T::Archived: Deserialize<T, rkyv::api::low::LowDeserializer<Panic>>,
{
    let Ok(value) = rkyv::api::low::deserialize(archived);
    value
}

/// The same, with no call for the commands that come by the thousand.
#[inline]
fn plain_op(op: &ArchivedOp) -> Op {
    match op {
        ArchivedOp::Put => Op::Put,
        ArchivedOp::Get => Op::Get,
        op => plain(op),
    }
}

/// rkyv knows nothing of our offsets. The loop has no branch, so that it vectorises.
fn check_ends(table: &ArchivedTable, batch_bytes: usize) -> Result<(), WireError> {
    let Some((first, rest)) = table.ends.split_first() else {
        return Ok(());
    };
    let (mut ordered, mut longest) = (true, first.to_native());
    for (start, end) in table.ends.iter().zip(rest) {
        ordered &= start.to_native() <= end.to_native();
        longest = longest.max(end.to_native().wrapping_sub(start.to_native()));
    }
    // Items that covered their own offsets could make an answer twice the size of any batch.
    let items_bytes = rest.last().unwrap_or(first).to_native() as usize;
    let inside = items_bytes + table.ends.len() * RECORD_OVERHEAD_BYTES <= batch_bytes;
    WireError::ensure(
        ordered && inside,
        "a batch's offsets are out of order or out of bounds",
    )?;
    WireError::check_size("record", longest as usize, RECORD_BYTES_MAX)
}

fn check_commands(table: &ArchivedTable, bytes: &[u8]) -> Result<(), WireError> {
    let ensure = WireError::ensure;
    ensure(
        table.ops.len() <= BATCH_COMMANDS_MAX,
        "a batch has too many commands",
    )?;
    let origin: Origin = plain(&table.origin);
    match origin {
        Origin::Open { .. } | Origin::Probe { .. } => {
            ensure(table.ops.is_empty(), "commands outside a session")?;
        }
        Origin::Session {
            sequence, answered, ..
        } => {
            let within = sequence
                .checked_sub(answered)
                .is_some_and(|n| n < SESSION_WINDOW);
            ensure(within, "a batch is outside its session's window")?;
        }
        Origin::Upkeep { .. } => {}
        Origin::Members { .. } => ensure(table.ops.len() == 1, "a change of members is not alone")?,
        Origin::Query { .. } => ensure(!table.ops.is_empty(), "a query has no commands")?,
    }
    let writes = origin.write_id().is_some();
    let (mut items, mut results) = (table.items(bytes), 0);
    for op in table.ops.iter().map(plain_op) {
        results += op.results();
        ensure(
            results <= BATCH_COMMANDS_MAX,
            "a batch has too many commands",
        )?;
        ensure(
            op.is_write() == writes,
            "reads and writes are mixed in a batch",
        )?;
        ensure(
            matches!(op, Op::Expire { .. }) == matches!(origin, Origin::Upkeep { .. })
                && matches!(op, Op::Members) == matches!(origin, Origin::Members { .. }),
            "a node's own commands are mixed with a client's",
        )?;
        let waits = matches!(op, Op::Read { wait: true, .. });
        ensure(
            !waits || table.ops.len() == 1,
            "a read that waits is not alone",
        )?;
        ensure(
            op.arguments() < items.len(),
            "a command lacks its name or its records",
        )?;
        let command = op.command(&mut items);
        let nameless = matches!(op, Op::Redis { .. } | Op::Refused { .. });
        ensure(nameless || !command.name().is_empty(), "a name is empty")?;
        let mut longest = command.name().len();
        if let Command::Group {
            group, consumer, ..
        } = command
        {
            longest = longest.max(group.len()).max(consumer.len());
        }
        WireError::check_size("name", longest, NAME_BYTES_MAX)?;
    }
    ensure(
        items.len() == 0,
        "a batch has items that belong to no command",
    )
}

/// Packs commands into a batch, with no allocation for each.
///
/// It checks no limit: a node refuses a batch that breaks one.
#[derive(Clone, Debug, Default)]
pub struct BatchBuilder {
    bytes: Vec<u8>,
    ends: Vec<u32>,
    ops: Vec<Op>,
}

impl BatchBuilder {
    /// A builder with room for a batch of `bytes`.
    pub fn with_capacity(bytes: usize) -> Self {
        Self {
            bytes: Vec::with_capacity(bytes),
            ..Self::default()
        }
    }

    /// How many commands there are.
    pub fn commands(&self) -> usize {
        self.ops.len()
    }

    /// The length that the finished batch would have.
    pub fn encoded_len(&self) -> usize {
        self.bytes.len()
            + self.ends.len() * RECORD_OVERHEAD_BYTES
            + self.ops.len() * size_of::<rkyv::Archived<Op>>()
            + size_of::<ArchivedTable>()
    }

    /// Adds a command that has no records or words, and so no type for them. [`Self::push_with`] takes any.
    pub fn push(&mut self, command: Command<'_, [&[u8]; 0]>) {
        self.push_with(command);
    }

    /// Adds a command.
    pub fn push_with(&mut self, command: Command<'_, impl IntoIterator<Item: AsRef<[u8]>>>) {
        self.push_item(command.name());
        let op = match command {
            Command::Append {
                kind,
                expected,
                records,
                ..
            } => {
                let before = self.ends.len();
                records
                    .into_iter()
                    .for_each(|record| self.push_item(record.as_ref()));
                let records = (self.ends.len() - before) as u32;
                Op::Append {
                    kind,
                    expected,
                    records,
                }
            }
            Command::Put { value, .. } => {
                self.push_item(value);
                Op::Put
            }
            Command::Delete { .. } => Op::Delete,
            Command::CompareAndSet {
                expected, value, ..
            } => {
                expected
                    .into_iter()
                    .chain(value)
                    .for_each(|item| self.push_item(item));
                Op::CompareAndSet {
                    has_expected: expected.is_some(),
                    has_value: value.is_some(),
                }
            }
            Command::Trim { before, .. } => Op::Trim { before },
            Command::Retain { retention, .. } => Op::Retain { retention },
            Command::Expire {
                id,
                before,
                grounds,
                ..
            } => {
                self.push_item(&id.0.to_le_bytes());
                Op::Expire { before, grounds }
            }
            Command::Group {
                group,
                consumer,
                action,
                ..
            } => {
                self.push_item(group);
                self.push_item(consumer);
                Op::Group { action }
            }
            Command::Redis { grows, words, .. } => {
                let before = self.ends.len();
                (words.into_iter()).for_each(|word| self.push_item(word.as_ref()));
                let words = (self.ends.len() - before) as u32;
                Op::Redis { grows, words }
            }
            Command::Execute { command, .. } => {
                self.push_item(command);
                Op::Execute
            }
            Command::Query { query, .. } => {
                self.push_item(query);
                Op::Query
            }
            Command::Members { .. } => Op::Members,
            Command::Streams { from, .. } => Op::Streams { from },
            Command::Groups { .. } => Op::Groups,
            Command::Refused { count, .. } => Op::Refused { count },
            Command::Get { .. } => Op::Get,
            Command::Describe { .. } => Op::Describe,
            Command::Read {
                from, limit, wait, ..
            } => Op::Read { from, limit, wait },
            Command::Seek { time_ms, .. } => Op::Seek { time_ms },
        };
        self.ops.push(op);
    }

    /// Adds a record to the last command if that is an unconditional append to `stream`, and returns
    /// the record's place within it. This is how many single appends come to cost a node one.
    #[inline]
    pub fn extend_append(&mut self, stream: &[u8], record: &[u8]) -> Option<u32> {
        let Some(Op::Append {
            expected: None,
            records,
            ..
        }) = self.ops.last_mut()
        else {
            return None;
        };
        let name = self.ends.len() - *records as usize - 1;
        let start = name
            .checked_sub(1)
            .map_or(0, |previous| self.ends[previous]);
        if &self.bytes[start as usize..self.ends[name] as usize] != stream {
            return None;
        }
        let place = *records;
        *records += 1;
        self.push_item(record);
        Some(place)
    }

    /// Adds a word to the last command.
    ///
    /// # Panics
    ///
    /// Unless that is a [`Command::Redis`].
    pub fn extend_redis(&mut self, word: &[u8]) {
        let Some(Op::Redis { words, .. }) = self.ops.last_mut() else {
            panic!("the last command is not in the Redis protocol");
        };
        *words += 1;
        self.push_item(word);
    }

    /// Adds all of another builder's commands.
    pub fn append(&mut self, other: &Self) {
        let start = self.bytes.len() as u32;
        self.bytes.extend_from_slice(&other.bytes);
        self.ends.extend(other.ends.iter().map(|end| start + end));
        self.ops.extend_from_slice(&other.ops);
    }

    /// Ends the batch. The records stay where they are.
    pub fn finish(self, origin: Origin) -> Batch {
        let length = self.encoded_len();
        let Self {
            mut bytes,
            ends,
            ops,
        } = self;
        bytes.reserve_exact(length - bytes.len());
        let table = Table { origin, ops, ends };
        let Ok(bytes) = rkyv::api::high::to_bytes_in::<_, Panic>(&table, bytes);
        Batch(Blob::new(bytes))
    }

    #[inline]
    fn push_item(&mut self, item: &[u8]) {
        self.bytes.extend_from_slice(item);
        self.ends.push(self.bytes.len() as u32);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::protocol::RecordKind;

    #[test]
    fn records_may_not_overlap_the_table() {
        let batch = |record_bytes: u32| {
            let table = Table {
                origin: Origin::Session {
                    session: SessionId(1),
                    sequence: 0,
                    answered: 0,
                },
                ops: vec![Op::Append {
                    kind: RecordKind::Bytes,
                    expected: None,
                    records: 999,
                }],
                ends: (1..=1000).map(|item| item * record_bytes).collect(),
            };
            let Ok(bytes) = rkyv::api::high::to_bytes_in::<_, Panic>(&table, vec![b'x'; 1000]);
            Batch::validate(Blob::new(bytes))
        };
        assert!(batch(1).is_ok());
        assert!(batch(4).is_err());
    }
}
