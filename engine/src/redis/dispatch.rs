//! Running a batch's commands on the state.

use std::ops::Range;
use std::sync::Arc;

use rota_wire::protocol::{Batch, Command, Records};

use super::Replies;
use super::table::{self, Handler, Spec};
use super::words::{NO_MEMORY, Result, SYNTAX, WRONG_TYPE, Words, ensure, error};
use crate::state::{Object, Row, Source, Store, Stream};

/// What a read has to work with.
pub(crate) struct Reading<'a> {
    pub store: &'a Store,
    pub out: &'a mut Replies,
    /// The log's time, or this node's if that is later.
    pub now_ms: u64,
    /// Whether it has met a deadline that has passed by this node's clock, and not yet by the log's.
    overdue: bool,
}

impl<'a> Reading<'a> {
    pub fn row(&mut self, key: &[u8]) -> Option<&'a Row> {
        let row = self.store.get(key)?;
        self.overdue |= row.is_expired(self.now_ms);
        Some(row)
    }

    pub fn value(&mut self, key: &[u8]) -> Result<Option<&'a Arc<[u8]>>> {
        self.row(key).map(as_value).transpose()
    }

    pub fn stream(&mut self, key: &[u8]) -> Result<Option<&'a Stream>> {
        self.row(key).map(as_stream).transpose()
    }

    /// The names at `places` that have not expired.
    pub fn rows(
        &mut self,
        places: Range<usize>,
    ) -> impl Iterator<Item = (&'a [u8], &'a Row)> + use<'a> {
        let store = self.store;
        self.overdue |= store
            .deadlines(store.time_ms()..self.now_ms)
            .next()
            .is_some();
        (places.map(|place| store.at(place))).filter(|(_, row)| !row.is_expired(store.time_ms()))
    }
}

/// What a write has to work with.
pub(crate) struct Writing<'a, 's> {
    pub store: &'a mut Store,
    pub source: &'a mut Source<'s>,
    pub out: &'a mut Replies,
    /// The command's words, as they are in the batch.
    pub items: Records<'a>,
}

impl Writing<'_, '_> {
    pub fn now_ms(&self) -> u64 {
        self.store.time_ms()
    }

    /// The stream's place, and the stream as it is at this moment.
    pub fn stream(&mut self, key: &[u8]) -> Result<Option<(usize, Stream)>> {
        let place = self.store.place_of(key);
        place
            .map(|place| Ok((place, *as_stream(self.store.at(place).1)?)))
            .transpose()
    }

    pub fn ensure_memory(&self) -> Result {
        ensure(!self.store.is_full(), NO_MEMORY)
    }

    /// Runs the commands of a transaction, which are each a count and that many words. The first piece
    /// says whether it was taken, and each command has one more.
    pub fn transaction(&mut self, _: Words<'_>) -> Result {
        let mut rest = self.items.clone();
        rest.next();
        let mut commands = Vec::new();
        while let Some(count) = rest.next() {
            let count = count
                .try_into()
                .map(|count| u32::from_le_bytes(count) as usize);
            let items = rest.split_front(
                count
                    .ok()
                    .filter(|count| *count <= rest.len())
                    .ok_or(SYNTAX)?,
            );
            let words = Vec::from_iter(items.clone());
            let spec = table::find(&words)?;
            if spec.grows() && self.store.is_full() {
                return Err(format!(
                    "EXECABORT Transaction discarded because of: {}",
                    NO_MEMORY.0
                )
                .into());
            }
            commands.push((spec, words, items));
        }
        self.out.ok();
        for (spec, words, items) in commands {
            self.out.end_piece();
            self.items = items;
            if let Err(error) = self.run(spec, &words) {
                self.out.error(&error);
            }
        }
        Ok(())
    }

    fn run(&mut self, spec: &Spec, words: Words<'_>) -> Result {
        match spec.handler {
            Handler::Write(write) => write(self, words),
            Handler::Read(_) if self.out.is_muted() => Ok(()),
            Handler::Read(read) => {
                let mut reading = Reading {
                    now_ms: self.store.time_ms(),
                    store: self.store,
                    out: self.out,
                    overdue: false,
                };
                read(&mut reading, words)
            }
            _ => Err(error("ERR that is no command for a shard")),
        }
    }
}

pub(super) fn as_value(row: &Row) -> Result<&Arc<[u8]>> {
    match &row.object {
        Object::Key(value) => Ok(value),
        Object::Stream(_) => Err(WRONG_TYPE),
    }
}

pub(super) fn as_stream(row: &Row) -> Result<&Stream> {
    match &row.object {
        Object::Stream(stream) => Ok(stream),
        Object::Key(_) => Err(WRONG_TYPE),
    }
}

/// Who gets the reply to each command of a batch. On the other replicas, nobody does.
pub(crate) struct Audience<'a> {
    replies: &'a mut [Replies],
    at: usize,
    /// What the replies before that weigh.
    earlier_weight: usize,
    nobody: Replies,
}

impl<'a> Audience<'a> {
    pub fn new(replies: &'a mut [Replies]) -> Self {
        Self {
            replies,
            at: 0,
            earlier_weight: 0,
            nobody: Replies::muted(),
        }
    }

    pub fn next(&mut self) -> &mut Replies {
        while self.replies.get(self.at).is_some_and(Replies::is_complete) {
            self.earlier_weight += self.replies[self.at].weight();
            self.at += 1;
        }
        let Some(replies) = self.replies.get_mut(self.at) else {
            return &mut self.nobody;
        };
        replies.owed -= 1;
        replies.crowded |= self.earlier_weight > super::WEIGHT_MAX;
        replies
    }
}

/// Carries out a command from the log. `words` is only for its allocation.
pub(crate) fn apply<'b>(
    store: &mut Store,
    source: &mut Source<'_>,
    items: Records<'b>,
    words: &mut Vec<&'b [u8]>,
    out: &mut Replies,
) {
    words.clear();
    words.extend(items.clone());
    let mut writing = Writing {
        store,
        source,
        out,
        items,
    };
    let result = table::find_any(words).and_then(|spec| {
        ensure(!spec.grows() || !writing.store.is_full(), NO_MEMORY)?;
        writing.run(spec, words)
    });
    out.conclude(result);
}

/// Answers a batch of reads from the state as it is. `None` says that a key's deadline has passed by
/// `unix_ms` and not by the log's time: only the log can tell whether it is gone, so they must go through it.
pub fn answer(store: &Store, unix_ms: u64, batch: &Batch, mut out: Replies) -> Option<Replies> {
    let mut reading = Reading {
        store,
        out: &mut out,
        now_ms: unix_ms.max(store.time_ms()),
        overdue: false,
    };
    let mut scratch = Vec::new();
    for command in batch.commands() {
        scratch.clear();
        if let Command::Redis { words, .. } = command {
            scratch.extend(words);
        }
        let result = table::find_any(&scratch).and_then(|spec| match spec.handler {
            Handler::Read(read) => read(&mut reading, &scratch),
            _ => Err(error("ERR that is no read")),
        });
        reading.out.conclude(result);
    }
    reading.out.owed = 0;
    (!reading.overdue).then_some(out)
}
