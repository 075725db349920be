//! What a shard replicates: the built-in streams and keys, or a program's own state.

use std::any::Any;
use std::error::Error;
use std::fmt;
use std::rc::Rc;
use std::time::{Duration, SystemTime};

use rota_wire::limits::{RECORD_BYTES_MAX, REPLY_BYTES_MAX};
use rota_wire::protocol::{Appended, Batch, Command, Failure, Found, Outcome, Records, StreamId};

use super::{Items, Lookup, Position, Store, StreamView};
use crate::redis::Replies;

/// A state that a cluster replicates. Each shard has one, and each call's key chooses the shard.
///
/// All replicas must come to the same state, so [`apply`](Self::apply) may depend only on the state and on what
/// it is given: on no clock, random number or order of a hash table. Every method runs on the shard's core, and
/// must not block. A panic stops the node, and in `apply` it stops every replica, at each restart too.
pub trait StateMachine: Any {
    /// Applies some writes that a majority has on disk. Each comes once, and in the same order on every node.
    fn apply(&mut self, writes: Writes<'_>) -> Applied;

    /// Answers a question. The state has every write that was acknowledged before it was asked.
    fn query(&self, query: Query<'_>) -> Answer<'_>;

    /// Writes the state out, as any number of items.
    fn snapshot(&mut self, out: &mut Snapshot);

    /// Takes a snapshot's next item, in the order of pushing, into a state that began empty. An
    /// error says what is wrong with it.
    fn restore(&mut self, item: &[u8]) -> Result<(), Box<dyn Error + Send + Sync>>;

    /// Whether calls conflict only if they have the same key. Under quorum leases, a query then waits for no
    /// write to any other key.
    fn conflicts_by_key(&self) -> bool {
        false
    }

    /// A hash of the whole state, by which replicas find that they differ. It is asked for after each slot, so it
    /// should be kept up to date as the state changes. It must survive a snapshot and a restore.
    fn hash(&self) -> u64 {
        0
    }

    /// About how large the state is. The larger, the rarer its snapshots.
    fn memory_bytes(&self) -> u64 {
        0
    }

    /// Takes the log's time, before each slot's writes.
    #[doc(hidden)]
    fn advance(&mut self, _time_ms: u64) {}

    /// The built-in streams and keys, if that is what this is.
    #[doc(hidden)]
    fn built_in(&self) -> Option<&Store> {
        None
    }
}

/// Makes an empty state.
pub type Blank = Rc<dyn Fn() -> Box<dyn StateMachine>>;

/// Consecutive writes of one client.
pub struct Writes<'a> {
    #[doc(hidden)]
    pub position: Position,
    #[doc(hidden)]
    pub time_ms: u64,
    #[doc(hidden)]
    pub batch: &'a Batch,
    /// Records that are handed to this stay readable until their stream is trimmed past them.
    pub(super) keep: &'a mut dyn FnMut(Appended, &Records<'_>),
    /// On the node whose Redis clients the batch is from: where their replies go.
    pub(super) replies: &'a mut [Replies],
}

impl fmt::Debug for Writes<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Writes")
            .field("position", &self.position)
            .field("time_ms", &self.time_ms)
            .finish_non_exhaustive()
    }
}

/// What became of some [`Writes`]. It comes from [`Writes::each`].
#[derive(Debug)]
pub struct Applied(pub(crate) Vec<Outcome>);

impl<'a> Writes<'a> {
    pub(crate) fn new(
        position: Position,
        time_ms: u64,
        batch: &'a Batch,
        keep: &'a mut dyn FnMut(Appended, &Records<'_>),
        replies: &'a mut [Replies],
    ) -> Self {
        Self {
            position,
            time_ms,
            batch,
            keep,
            replies,
        }
    }

    /// Lends the writes out, so that a test can have them applied twice.
    #[doc(hidden)]
    pub fn again(&mut self) -> Writes<'_> {
        Writes::new(
            self.position,
            self.time_ms,
            self.batch,
            self.keep,
            self.replies,
        )
    }

    /// The log's time, which is the same on every replica and never goes back.
    pub fn time(&self) -> SystemTime {
        SystemTime::UNIX_EPOCH + Duration::from_millis(self.time_ms)
    }

    /// Calls `apply` with each write's key and command, which may be any bytes, and takes its reply.
    ///
    /// In place of a reply of over 1 KiB the client gets an error, and the write stays applied.
    pub fn each(self, mut apply: impl FnMut(&[u8], &[u8]) -> Vec<u8>) -> Applied {
        let mut outcomes = Vec::new();
        for command in self.batch.commands() {
            match command {
                Command::Execute { key, command } => {
                    let reply =
                        Some(apply(key, command)).filter(|reply| reply.len() <= REPLY_BYTES_MAX);
                    outcomes.push(Outcome::Replied(reply.map(Box::from)));
                }
                Command::Refused { count, .. } => {
                    outcomes.extend((0..count).map(|_| Outcome::Failed(Failure::DiskFull)))
                }
                _ => outcomes.push(Outcome::Failed(Failure::Unsupported)),
            }
        }
        Applied(outcomes)
    }
}

/// A client's question.
#[derive(Debug)]
pub struct Query<'a>(pub(crate) &'a Command<'a>);

/// The answer to a [`Query`]. It comes from [`Query::answer`].
#[derive(Debug)]
pub struct Answer<'a>(pub(crate) Lookup<'a>);

impl Query<'_> {
    /// Calls `answer` with the question's key and its bytes, which may be any.
    ///
    /// In place of an answer of over 4 MiB the client gets an error.
    pub fn answer(self, answer: impl FnOnce(&[u8], &[u8]) -> Vec<u8>) -> Answer<'static> {
        let failed = |failure| Lookup::Found(Found::Failed(failure));
        Answer(match *self.0 {
            Command::Query { key, query } => match answer(key, query) {
                bytes if bytes.len() > RECORD_BYTES_MAX => failed(Failure::TooLarge),
                bytes => Lookup::Encoded(bytes.into()),
            },
            _ => failed(Failure::Unsupported),
        })
    }
}

/// A snapshot in the making.
///
/// A small state [pushes](Self::push) all its items at once. A large one pushes until this
/// [is full](Self::is_full), asks to [continue later](Self::continue_later), and goes on from there
/// at the next call, unless that [is a new start](Self::is_start).
#[derive(Debug)]
pub struct Snapshot {
    pub(crate) items: Items,
    start: bool,
    pub(super) wanted_bytes: usize,
    unfinished: bool,
}

impl Snapshot {
    /// Asks `machine` for about `wanted_bytes`, and ends the items if there are no more, which it says.
    pub(crate) fn take(
        machine: &mut dyn StateMachine,
        start: bool,
        wanted_bytes: usize,
    ) -> (Items, bool) {
        let mut piece = Self {
            items: Items::default(),
            start,
            wanted_bytes,
            unfinished: false,
        };
        machine.snapshot(&mut piece);
        if !piece.unfinished {
            piece.items.end();
        }
        (piece.items, !piece.unfinished)
    }

    /// Adds an item.
    ///
    /// # Panics
    ///
    /// If it is empty, or over 64 MiB.
    pub fn push(&mut self, item: &[u8]) {
        self.items.push(&[item]);
    }

    /// Whether a new snapshot starts with this call, in place of any that is unfinished.
    pub fn is_start(&self) -> bool {
        self.start
    }

    /// Whether this call has written as much as it should, if it is not to hold up the shard.
    pub fn is_full(&self) -> bool {
        self.items.bytes().len() >= self.wanted_bytes
    }

    /// Asks for another call. Writes are applied meanwhile, and the snapshot must still be of the state at its start.
    pub fn continue_later(&mut self) {
        self.unfinished = true;
    }
}

/// Only the built-in state has streams.
impl dyn StateMachine {
    /// The first stream with this id or a later one. If `retained`, only one with retention counts.
    pub(crate) fn stream_from(&self, id: StreamId, retained: bool) -> Option<StreamView<'_>> {
        self.built_in()?.stream_from(id, retained)
    }

    pub(crate) fn stream(&self, id: StreamId) -> Option<StreamView<'_>> {
        self.stream_from(id, false).filter(|stream| stream.id == id)
    }

    /// Whether a stream had this id and is gone. No other will have it.
    pub(crate) fn is_removed(&self, id: StreamId) -> bool {
        self.built_in().is_some_and(|store| store.is_removed(id))
    }
}
