//! Replies in the making.
//!
//! They are a series of **pieces**, usually one for each command. Large values and streams' entries are
//! not in the bytes, only their places are: the connection fills them in as fast as its client reads.

use std::collections::VecDeque;
use std::sync::Arc;

use rota_wire::protocol::StreamId;
use rota_wire::{Offset, ShardId};

use super::Watch;
use super::words::{Error, Result};
use crate::state::{EntryId, Span};

/// A longer value is shared with the state, and not copied.
const COPIED_BYTES_MAX: usize = 256;

/// What one shard's replies to one round may take in memory.
pub(crate) const WEIGHT_MAX: usize = 64 << 20;

/// The same, while the shard holds as much for others already.
const CROWDED_WEIGHT_MAX: usize = 1 << 20;

/// Which version of the protocol a client speaks.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Version {
    /// What every connection starts with.
    #[default]
    Resp2 = 2,
    /// After `HELLO 3`.
    Resp3 = 3,
}

#[derive(Debug)]
pub(crate) enum Insert {
    Value(Arc<[u8]>),
    Entries(Entries),
}

/// Records to be sent, each as an id and its fields.
#[derive(Debug)]
pub(crate) struct Entries {
    pub shard: ShardId,
    pub stream: StreamId,
    /// In the order of sending. There is at least one.
    pub spans: Vec<Span>,
    /// Whether each span goes from its end to its start.
    pub reversed: bool,
    /// While this lives, the shard keeps the records, even if they are trimmed.
    pub hold: Arc<()>,
}

impl Entries {
    pub fn oldest(&self) -> Offset {
        let firsts = self.spans.iter().map(|span| span.first.offset);
        firsts.min().unwrap_or_default()
    }
}

/// The replies to some of one connection's commands.
#[derive(Debug, Default)]
pub struct Replies {
    pub(super) version: Version,
    /// Whether nobody will read them, or there is no more room.
    muted: bool,
    /// Whether the shard holds too much for others.
    pub(crate) crowded: bool,
    /// How many commands of a batch are still to add theirs.
    pub(super) owed: usize,
    bytes: Vec<u8>,
    /// Each goes before the byte at its place.
    inserts: VecDeque<(usize, Insert)>,
    /// The number of bytes and of inserts at the end of each piece.
    ends: Vec<(u32, u32)>,
    weight: usize,
    /// What the reads that found nothing would wait for.
    pub(crate) watches: Vec<Watch>,
}

impl Replies {
    /// Room for the replies to so many commands of a batch.
    pub fn new(version: Version, owed: usize) -> Self {
        Self {
            version,
            owed,
            ends: Vec::with_capacity(owed),
            ..Self::default()
        }
    }

    pub(super) fn muted() -> Self {
        Self {
            muted: true,
            ..Self::default()
        }
    }

    pub(crate) fn is_muted(&self) -> bool {
        self.muted
    }

    /// Whether the batch's commands have been carried out here.
    pub(crate) fn is_complete(&self) -> bool {
        self.owed == 0
    }

    /// The replies, less large values and streams' entries.
    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    pub(crate) fn weight(&self) -> usize {
        self.weight
    }

    /// Counts what has been moved here.
    pub(super) fn add_weight(&mut self, bytes: usize) {
        self.weight += bytes;
    }

    pub(crate) fn all_entries(&mut self) -> impl Iterator<Item = &mut Entries> {
        self.inserts
            .iter_mut()
            .filter_map(|(_, insert)| match insert {
                Insert::Entries(entries) => Some(entries),
                Insert::Value(_) => None,
            })
    }

    pub(crate) fn into_parts(self) -> (Vec<u8>, VecDeque<(usize, Insert)>) {
        (self.bytes, self.inserts)
    }

    /// A piece with no bytes says that the disks were too full for its command.
    pub(crate) fn end_piece(&mut self) {
        if !self.muted {
            self.ends
                .push((self.bytes.len() as u32, self.inserts.len() as u32));
        }
    }

    /// Ends a command, which has added nothing if it has failed.
    pub(super) fn conclude(&mut self, result: Result) {
        if let Err(error) = result {
            self.error(&error);
        }
        self.end_piece();
    }

    fn has_room(&mut self, bytes: usize) -> bool {
        let most = if self.crowded {
            CROWDED_WEIGHT_MAX
        } else {
            WEIGHT_MAX
        };
        self.muted |= self.weight + bytes > most;
        if !self.muted {
            self.weight += bytes;
        }
        !self.muted
    }

    pub(super) fn raw(&mut self, bytes: &[u8]) {
        if self.has_room(bytes.len()) {
            self.bytes.extend_from_slice(bytes);
        }
    }

    fn header(&mut self, mark: &[u8], number: u64) {
        if self.has_room(8) {
            push_header(&mut self.bytes, mark, number);
        }
    }

    pub(super) fn ok(&mut self) {
        self.raw(b"+OK\r\n");
    }

    pub(super) fn status(&mut self, text: &str) {
        self.line(b"+", text);
    }

    pub(super) fn error(&mut self, error: &Error) {
        self.line(b"-", &error.0);
    }

    /// A client's words may be in the text, and must not end the line.
    fn line(&mut self, mark: &[u8], text: &str) {
        if self.has_room(text.len()) {
            let safe = |byte| {
                if matches!(byte, b'\r' | b'\n') {
                    b' '
                } else {
                    byte
                }
            };
            self.bytes.extend(
                mark.iter()
                    .copied()
                    .chain(text.bytes().map(safe))
                    .chain(*b"\r\n"),
            );
        }
    }

    pub(super) fn integer(&mut self, number: i64) {
        self.header(if number < 0 { b":-" } else { b":" }, number.unsigned_abs());
    }

    pub(super) fn count(&mut self, count: impl TryInto<i64>) {
        self.integer(count.try_into().unwrap_or(i64::MAX));
    }

    pub(super) fn maybe_integer(&mut self, number: Option<i64>) {
        match number {
            Some(number) => self.integer(number),
            None => self.null(),
        }
    }

    pub(super) fn string(&mut self, bytes: impl AsRef<[u8]>) {
        if self.has_room(bytes.as_ref().len() + 8) {
            push_string(&mut self.bytes, bytes.as_ref());
        }
    }

    /// Text for a person.
    pub(super) fn text(&mut self, text: &str) {
        match self.version {
            Version::Resp2 => self.string(text),
            Version::Resp3 => self.raw(format!("={}\r\ntxt:{text}\r\n", text.len() + 4).as_bytes()),
        }
    }

    pub(super) fn value(&mut self, value: Option<&Arc<[u8]>>) {
        match value {
            None => self.null(),
            Some(value) if value.len() <= COPIED_BYTES_MAX => self.string(value),
            Some(value) => {
                self.header(b"$", value.len() as u64);
                self.insert(Insert::Value(value.clone()));
                self.raw(b"\r\n");
            }
        }
    }

    pub(super) fn id(&mut self, id: EntryId) {
        if self.has_room(24) {
            push_id(&mut self.bytes, id);
        }
    }

    pub(super) fn null(&mut self) {
        self.raw(self.by_version(b"$-1\r\n", b"_\r\n"));
    }

    pub(super) fn null_array(&mut self) {
        self.raw(self.by_version(b"*-1\r\n", b"_\r\n"));
    }

    fn by_version(&self, resp2: &'static [u8], resp3: &'static [u8]) -> &'static [u8] {
        match self.version {
            Version::Resp2 => resp2,
            Version::Resp3 => resp3,
        }
    }

    pub(super) fn array(&mut self, length: usize) {
        self.header(b"*", length as u64);
    }

    pub(super) fn set(&mut self, length: usize) {
        self.header(self.by_version(b"*", b"~"), length as u64);
    }

    pub(super) fn map(&mut self, pairs: usize) {
        match self.version {
            Version::Resp2 => self.array(2 * pairs),
            Version::Resp3 => self.header(b"%", pairs as u64),
        }
    }

    /// A map that RESP2 gives as an array of pairs. Each starts with [`Self::pair`].
    pub(super) fn pairs(&mut self, pairs: usize) {
        self.header(self.by_version(b"*", b"%"), pairs as u64);
    }

    pub(super) fn pair(&mut self, name: &[u8]) {
        self.raw(self.by_version(b"*2\r\n", b""));
        self.string(name);
    }

    /// Starts one member of a map.
    pub(super) fn field(&mut self, name: &str) -> &mut Self {
        self.string(name);
        self
    }

    /// An array of the entries of `spans`, which are in order.
    pub(super) fn entries(
        &mut self,
        stream: StreamId,
        spans: impl Iterator<Item = Span>,
        reversed: bool,
    ) {
        let room = if self.muted {
            0
        } else {
            WEIGHT_MAX / size_of::<Span>() + 1
        };
        let mut spans = Vec::from_iter(spans.take(room));
        self.header(
            b"*",
            spans
                .iter()
                .fold(0, |sum, span| sum.saturating_add(span.len())),
        );
        if reversed {
            spans.reverse();
        }
        self.insert_spans(stream, spans, reversed);
    }

    /// One entry.
    pub(super) fn entry(&mut self, stream: StreamId, span: Span) {
        let piece_start = self.ends.last().map_or(0, |(_, inserts)| *inserts as usize);
        if self.has_room(size_of::<Span>())
            && self.inserts.len() > piece_start
            && let Some((at, Insert::Entries(last))) = self.inserts.back_mut()
            && (*at, last.stream, last.reversed) == (self.bytes.len(), stream, false)
        {
            return last.spans.push(span);
        }
        self.insert_spans(stream, vec![span], false);
    }

    fn insert_spans(&mut self, stream: StreamId, spans: Vec<Span>, reversed: bool) {
        if !spans.is_empty() && self.has_room(size_of_val(&spans[..])) {
            self.insert(Insert::Entries(Entries {
                shard: ShardId(0),
                stream,
                spans,
                reversed,
                hold: Arc::default(),
            }));
        }
    }

    fn insert(&mut self, insert: Insert) {
        if self.has_room(size_of::<(usize, Insert)>()) {
            self.inserts.push_back((self.bytes.len(), insert));
        }
    }
}

/// Finished replies, from which the pieces are taken in order.
#[derive(Debug)]
pub(super) struct Pieces {
    replies: Replies,
    taken: usize,
}

impl Pieces {
    pub fn new(replies: Replies) -> Self {
        Self { replies, taken: 0 }
    }

    pub fn weight(&self) -> usize {
        self.replies.weight
    }

    /// Where the next piece starts and ends.
    fn bounds(&self) -> [(usize, usize); 2] {
        let end_of = |pieces: usize| {
            let end = self.replies.ends[..pieces.min(self.replies.ends.len())].last();
            end.map_or((0, 0), |&(bytes, inserts)| {
                (bytes as usize, inserts as usize)
            })
        };
        [end_of(self.taken), end_of(self.taken + 1)]
    }

    /// The next piece's bytes.
    pub fn peek(&self) -> &[u8] {
        let [start, end] = self.bounds();
        &self.replies.bytes[start.0..end.0]
    }

    pub fn skip(&mut self) {
        let [start, end] = self.bounds();
        self.replies.inserts.drain(..end.1 - start.1);
        self.taken += 1;
    }

    /// Moves the next piece, less its first `skipped` bytes. That adds no weight, and so always fits.
    pub fn move_to(&mut self, out: &mut Replies, skipped: usize) {
        let [start, end] = self.bounds();
        let (from, to) = (start.0 + skipped, out.bytes.len());
        out.bytes
            .extend_from_slice(&self.replies.bytes[from..end.0]);
        if end.1 > start.1 {
            let inserts = self.replies.inserts.drain(..end.1 - start.1);
            out.inserts
                .extend(inserts.map(|(at, insert)| (at - from + to, insert)));
        }
        self.taken += 1;
    }
}

fn digits(mut number: u64, room: &mut [u8; 20]) -> &[u8] {
    let mut start = room.len();
    loop {
        start -= 1;
        (room[start], number) = (b'0' + (number % 10) as u8, number / 10);
        if number == 0 {
            return &room[start..];
        }
    }
}

pub(super) fn push_header(out: &mut Vec<u8>, mark: &[u8], number: u64) {
    out.extend_from_slice(mark);
    out.extend_from_slice(digits(number, &mut [0; 20]));
    out.extend_from_slice(b"\r\n");
}

pub(super) fn push_string(out: &mut Vec<u8>, bytes: &[u8]) {
    push_header(out, b"$", bytes.len() as u64);
    out.extend_from_slice(bytes);
    out.extend_from_slice(b"\r\n");
}

pub(super) fn push_id(out: &mut Vec<u8>, id: EntryId) {
    let (mut ms, mut sequence) = ([0; 20], [0; 20]);
    let (ms, sequence) = (
        digits(id.ms(), &mut ms),
        digits(id.sequence(), &mut sequence),
    );
    push_header(out, b"$", (ms.len() + 1 + sequence.len()) as u64);
    [ms, b"-", sequence, b"\r\n"]
        .into_iter()
        .for_each(|part| out.extend_from_slice(part));
}
