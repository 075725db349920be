//! A stream's entries: adding, reading, trimming and deleting them.
//!
//! An entry whose one field is `data` is stored as that field's value, like a native record. Any other is
//! stored as the array of its fields and values, which is also how it is sent.

use std::borrow::Cow;

use rota_wire::limits::RECORD_BYTES_MAX;
use rota_wire::protocol::RecordKind;
use rota_wire::{Offset, resp};

use super::trimming::Trimming;
use crate::redis::dispatch::{Reading, Writing};
use crate::redis::replies::{push_header, push_id, push_string};
use crate::redis::words::{
    self, Error, NO_KEY, Result, SYNTAX, Words, ensure, error, is, wrong_arity,
};
use crate::state::{EntryId, Stream};

const DATA: &[u8] = b"data";

const TOO_SMALL: Error =
    error("ERR The ID specified in XADD is equal or smaller than the target stream top item");
const EXHAUSTED: Error =
    error("ERR The stream has exhausted the last possible ID, unable to add more items");

/// Adds an entry of a reply.
pub(crate) fn push_entry(out: &mut Vec<u8>, id: EntryId, kind: RecordKind, record: &[u8]) {
    out.extend_from_slice(b"*2\r\n");
    push_id(out, id);
    if kind == RecordKind::Fields && resp::is_fields(record) {
        return out.extend_from_slice(record);
    }
    out.extend_from_slice(b"*2\r\n");
    push_string(out, DATA);
    push_string(out, record);
}

#[derive(Clone, Copy)]
enum NewId {
    Next,
    NextIn { ms: u64 },
    Exactly(EntryId),
}

impl NewId {
    fn parse(word: &[u8]) -> Result<Self> {
        if word == b"*" {
            return Ok(Self::Next);
        }
        match words::id_parts(word)? {
            (ms, Some(b"*")) => Ok(Self::NextIn { ms }),
            _ => words::id(word).map(Self::Exactly),
        }
    }

    fn after(self, last: EntryId, now_ms: u64) -> Result<EntryId> {
        let next = last.plus(1).ok_or(EXHAUSTED)?;
        let id = match self {
            Self::Next => next.max(EntryId::new(now_ms, 0)),
            Self::NextIn { ms } if ms == next.ms() => next,
            Self::NextIn { ms } => EntryId::new(ms, 0),
            Self::Exactly(id) => id,
        };
        (id > last).then_some(id).ok_or(TOO_SMALL)
    }
}

/// An `XADD`. On its way into the log its fields become one pair: `data` and the value, or an empty name
/// and the array of them all. So the record is one item of the batch, and is never written again.
pub struct Addition<'a> {
    words: Words<'a>,
    trimming: Trimming,
    makes_stream: bool,
    id: NewId,
    fields: Words<'a>,
}

impl<'a> Addition<'a> {
    pub fn parse(words: Words<'a>) -> Result<Self> {
        let (mut rest, mut trimming, mut makes_stream) = (&words[2..], Trimming::default(), true);
        let id = loop {
            if trimming.take(&mut rest)? {
                continue;
            }
            match rest.split_off_first() {
                Some(option) if is(option, "nomkstream") => makes_stream = false,
                word => break word.map(|word| NewId::parse(word)).transpose()?,
            }
        };
        trimming.check(false)?;
        let id = id
            .filter(|_| !rest.is_empty() && rest.len().is_multiple_of(2))
            .ok_or_else(|| wrong_arity("xadd"))?;
        let is_zero = matches!(id, NewId::Exactly(EntryId::ZERO));
        ensure(
            !is_zero,
            error("ERR The ID specified in XADD must be greater than 0-0"),
        )?;
        Ok(Self {
            words,
            trimming,
            makes_stream,
            id,
            fields: rest,
        })
    }

    /// The words before the fields.
    pub fn head(&self) -> Words<'a> {
        &self.words[..self.words.len() - self.fields.len()]
    }

    /// Whether it has no options, and leaves the id to the log.
    pub fn is_plain(&self) -> bool {
        self.head().len() == 3 && matches!(self.id, NewId::Next)
    }

    /// The one pair that stands for the fields.
    pub fn record(&self) -> Result<(&'static [u8], Cow<'a, [u8]>)> {
        if let [DATA, value] = *self.fields {
            return Ok((DATA, value.into()));
        }
        let mut array = Vec::with_capacity(
            self.fields
                .iter()
                .fold(16, |sum, word| sum + word.len() + 12),
        );
        push_header(&mut array, b"*", self.fields.len() as u64);
        self.fields
            .iter()
            .for_each(|word| push_string(&mut array, word));
        match array.len() {
            ..=RECORD_BYTES_MAX => Ok((b"", array.into())),
            bytes => Err(format!(
                "ERR an entry of {bytes} bytes is over the limit of {RECORD_BYTES_MAX}"
            )
            .into()),
        }
    }
}

/// Appends the command's last `count` words, and returns the stream's place and the first one's id.
fn append(
    cx: &mut Writing<'_, '_>,
    key: &[u8],
    field: &[u8],
    count: usize,
    id: NewId,
) -> Result<(usize, EntryId)> {
    let found = cx.stream(key)?;
    let first = id.after(
        found.map_or(EntryId::ZERO, |(_, stream)| stream.last_id),
        cx.now_ms(),
    )?;
    first.plus(count as u64 - 1).ok_or(EXHAUSTED)?;
    let (place, _) = found.unwrap_or_else(|| cx.store.make_stream(key));
    let mut records = cx.items.clone();
    records.split_front(records.len() - count);
    let kind = if field == DATA {
        RecordKind::Bytes
    } else {
        RecordKind::Fields
    };
    cx.store.append(place, (&records, kind), first, cx.source);
    Ok((place, first))
}

pub fn add(cx: &mut Writing<'_, '_>, words: Words<'_>) -> Result {
    let addition = Addition::parse(words)?;
    if !addition.makes_stream && cx.stream(words[1])?.is_none() {
        cx.out.null();
        return Ok(());
    }
    let (place, id) = append(cx, words[1], addition.fields[0], 1, addition.id)?;
    addition.trimming.apply(cx.store, place);
    cx.out.id(id);
    Ok(())
}

/// Plain `XADD`s that a node has joined: the key, the field's name, and a record and a piece for each.
pub fn add_many(cx: &mut Writing<'_, '_>, words: Words<'_>) -> Result {
    let count = words.len() - 3;
    let (_, first) = append(cx, words[1], words[2], count, NewId::Next)?;
    cx.out.id(first);
    for later in 1..if cx.out.is_muted() { 0 } else { count as u128 } {
        cx.out.end_piece();
        cx.out.id(EntryId(first.0 + later));
    }
    Ok(())
}

pub fn length(cx: &mut Reading<'_>, words: Words<'_>) -> Result {
    cx.stream(words[1])
        .map(|stream| cx.out.count(stream.map_or(0, Stream::len)))
}

pub fn range<const REVERSED: bool>(cx: &mut Reading<'_>, words: Words<'_>) -> Result {
    let ids = match REVERSED {
        true => words::interval(words[3], words[2])?,
        false => words::interval(words[2], words[3])?,
    };
    let mut count = u64::MAX;
    for pair in words[4..].chunks(2) {
        count = match *pair {
            [option, count] if is(option, "count") => words::count(count)?,
            _ => return Err(SYNTAX),
        };
    }
    let numbering = &cx.store.numbering;
    match cx.stream(words[1])? {
        None => cx.out.array(0),
        Some(_) if count == 0 => cx.out.null_array(),
        Some(stream) => {
            let offsets = numbering.offset_of(stream, *ids.start())
                ..numbering.offset_after(stream, *ids.end());
            let offsets = match REVERSED {
                true => numbering.last(stream, offsets, count),
                false => numbering.first(stream, offsets, count),
            };
            cx.out
                .entries(stream.id, numbering.spans(stream, offsets), REVERSED);
        }
    }
    Ok(())
}

pub fn trim(cx: &mut Writing<'_, '_>, words: Words<'_>) -> Result {
    let (mut rest, mut trimming) = (&words[2..], Trimming::default());
    while !rest.is_empty() {
        ensure(trimming.take(&mut rest)?, SYNTAX)?;
    }
    trimming.check(true)?;
    let dropped = cx
        .stream(words[1])?
        .map_or(0, |(place, _)| trimming.apply(cx.store, place));
    cx.out.count(dropped);
    Ok(())
}

pub fn delete(cx: &mut Writing<'_, '_>, words: Words<'_>) -> Result {
    let mut count = 0;
    if let Some((place, _)) = cx.stream(words[1])? {
        let ids = words[2..]
            .iter()
            .map(|word| words::id(word))
            .collect::<Result<Vec<_>>>()?;
        // Each may leave a hole to be remembered.
        cx.ensure_memory()?;
        count = ids
            .into_iter()
            .filter(|id| cx.store.delete_record(place, *id))
            .count();
    }
    cx.out.count(count);
    Ok(())
}

pub fn set_id(cx: &mut Writing<'_, '_>, words: Words<'_>) -> Result {
    let refuse = |what: &str, than: &str| {
        Err(format!("ERR The {what} specified in XSETID is smaller than the {than}").into())
    };
    let (id, mut added, mut deleted_id) = (words::id(words[2])?, None, EntryId::ZERO);
    for pair in words[3..].chunks(2) {
        match *pair {
            [option, count] if is(option, "entriesadded") => {
                added = Some(
                    u64::try_from(words::integer(count)?)
                        .or(Err(error("ERR entries_added must be positive")))?,
                );
            }
            [option, word] if is(option, "maxdeletedid") => deleted_id = words::id(word)?,
            _ => return Err(SYNTAX),
        }
        if id < deleted_id {
            return refuse("ID", "provided max_deleted_entry_id");
        }
    }
    let (place, stream) = cx.stream(words[1])?.ok_or(NO_KEY)?;
    // Ids rise with offsets, so a deleted record counts for as long as an older one is there.
    if stream.len() > 0 && id < cx.store.numbering.id_of(&stream, Offset(stream.end.0 - 1)) {
        return refuse("ID", "target stream top item");
    }
    if added.is_some_and(|added| added < stream.len()) {
        return refuse("entries_added", "target stream length");
    }
    cx.store.change_stream(place, |stream, _| {
        stream.last_id = id;
        stream.entries_added = added.unwrap_or(stream.entries_added);
        if deleted_id != EntryId::ZERO {
            stream.deleted_id = deleted_id;
        }
    });
    cx.out.ok();
    Ok(())
}
