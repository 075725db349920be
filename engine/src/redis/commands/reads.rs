//! `XREAD` and `XREADGROUP`. A handler never waits: it says what it would wait for, and the connection
//! [tries again](crate::redis::Procedure).

use std::borrow::Cow;
use std::ops::Range;
use std::time::Duration;

use rota_wire::limits::DELIVERY_RECORDS_MAX;
use rota_wire::resp;

use crate::redis::dispatch::{Reading, Writing, as_stream};
use crate::redis::words::{self, Error, Result, SYNTAX, Words, ensure, error, is, text};
use crate::redis::{Replies, Watch};
use crate::state::{Delivery, EntryId, Name, Recipient, Span, Store, Stream};

const STREAMS_MAX: usize = 1024;

const UNBALANCED: Error = error(
    "ERR Unbalanced XREAD list of streams: for each stream key an ID or '$' must be specified.",
);
const NEW_WITHOUT_GROUP: Error = error(
    "ERR The > ID can be specified only when calling XREADGROUP using the GROUP <group> \
     <consumer> option.",
);
const LAST_WITH_GROUP: Error = error(
    "ERR The $ ID is meaningless in the context of XREADGROUP: you want to read the history of \
     this consumer by specifying a proper ID, or use the > ID to get new messages. The $ ID would \
     just return an empty result set.",
);

pub struct Options<'a> {
    words: Words<'a>,
    count: u64,
    /// Zero is for ever.
    pub block: Option<Duration>,
    /// The group and the consumer.
    reader: Option<[&'a [u8]; 2]>,
    trusted: bool,
    streams: usize,
}

impl<'a> Options<'a> {
    pub fn parse(words: Words<'a>) -> Result<Self> {
        let (grouped, mut rest) = (!is(words[0], "xread"), &words[1..]);
        let only_grouped = |option: &str| {
            let text = || {
                format!(
                    "ERR The {option} option is only supported by XREADGROUP. You called XREAD \
                     instead."
                )
            };
            grouped.then_some(()).ok_or_else(text)
        };
        let (mut count, mut block, mut reader, mut trusted) = (0, None, None, false);
        let lists = loop {
            rest = match rest {
                [option, lists @ ..] if is(option, "streams") && !lists.is_empty() => break lists,
                [option, value, rest @ ..] if is(option, "count") => {
                    count = words::count(value)?;
                    rest
                }
                [option, value, rest @ ..] if is(option, "block") => {
                    let ms = resp::integer(value)
                        .ok_or(error("ERR timeout is not an integer or out of range"))?;
                    block = Some(Duration::from_millis(
                        ms.try_into().or(Err(error("ERR timeout is negative")))?,
                    ));
                    rest
                }
                [option, group, consumer, rest @ ..] if is(option, "group") => {
                    only_grouped("GROUP")?;
                    reader = Some([words::name(group)?, words::name(consumer)?]);
                    rest
                }
                [option, rest @ ..] if is(option, "noack") => {
                    only_grouped("NOACK")?;
                    trusted = true;
                    rest
                }
                _ => return Err(SYNTAX),
            };
        };
        ensure(lists.len().is_multiple_of(2), UNBALANCED)?;
        ensure(
            reader.is_some() == grouped,
            error("ERR Missing GROUP option for XREADGROUP"),
        )?;
        let streams = lists.len() / 2;
        if streams > STREAMS_MAX {
            return Err(format!(
                "ERR a read of {streams} streams is over the limit of {STREAMS_MAX}"
            )
            .into());
        }
        let most = u64::from(DELIVERY_RECORDS_MAX) / streams as u64;
        let count = if count == 0 { most } else { count.min(most) };
        Ok(Self {
            words,
            count,
            block,
            reader,
            trusted,
            streams,
        })
    }

    pub fn key_places(&self) -> Range<usize> {
        let ids = self.words.len() - self.streams;
        ids - self.streams..ids
    }

    /// Each key with its id.
    pub fn streams(&self) -> impl Iterator<Item = (&'a [u8], &'a [u8])> + use<'a> {
        let (keys, ids) = self.words[self.key_places().start..].split_at(self.streams);
        keys.iter().copied().zip(ids.iter().copied())
    }

    /// The same read of other streams.
    pub fn words_for(
        &self,
        streams: impl Iterator<Item = (&'a [u8], &'a [u8])> + Clone,
    ) -> Vec<Cow<'a, [u8]>> {
        let reader = self
            .reader
            .iter()
            .flat_map(|&[group, consumer]| [b"group", group, consumer]);
        let head = [self.words[0]]
            .into_iter()
            .chain(reader)
            .chain(self.trusted.then_some(&b"noack"[..]));
        let mut words = Vec::from_iter(head.map(Cow::from));
        words.extend([
            b"count".into(),
            self.count.to_string().into_bytes().into(),
            b"streams".into(),
        ]);
        words.extend(streams.clone().map(|(key, _)| key.into()));
        words.extend(streams.map(|(_, id)| id.into()));
        words
    }
}

/// Replies with the streams that have something, or with nothing.
fn reply<T>(out: &mut Replies, found: Vec<(&[u8], T)>, mut entries: impl FnMut(&mut Replies, T)) {
    match found.len() {
        0 => out.null_array(),
        streams => out.pairs(streams),
    }
    for (key, its) in found {
        out.pair(key);
        entries(out, its);
    }
}

fn spans_after(store: &Store, stream: &Stream, id: EntryId, count: u64) -> Vec<Span> {
    let numbering = &store.numbering;
    let offsets = numbering.first(
        stream,
        numbering.offset_after(stream, id)..stream.end,
        count,
    );
    numbering.spans(stream, offsets).collect()
}

pub fn read(cx: &mut Reading<'_>, words: Words<'_>) -> Result {
    let options = Options::parse(words)?;
    let (mut found, mut watches) = (Vec::new(), Vec::new());
    for (key, id) in options.streams() {
        let stream = cx.stream(key)?;
        let after = match id {
            b"$" => stream.map_or(EntryId::ZERO, |stream| stream.last_id),
            b">" => return Err(NEW_WITHOUT_GROUP),
            id => words::id(id)?,
        };
        match stream.map(|stream| {
            (
                stream.id,
                spans_after(cx.store, stream, after, options.count),
            )
        }) {
            Some((id, spans)) if !spans.is_empty() => found.push((key, (id, spans))),
            _ => watches.push(Watch {
                key: key.into(),
                group: None,
                after,
            }),
        }
    }
    cx.out.watches.append(&mut watches);
    reply(cx.out, found, |out, (stream, spans)| {
        out.entries(stream, spans.into_iter(), false)
    });
    Ok(())
}

/// A stream that has the group, and the id after which the consumer's own pending entries are wanted.
type Asked<'a> = (&'a [u8], Stream, Option<EntryId>);

fn check<'a>(store: &Store, options: &Options<'a>, group: &[u8]) -> Result<Vec<Asked<'a>>> {
    let check = |(key, id): (&'a [u8], &[u8])| {
        let stream = store.get(key).map(as_stream).transpose()?;
        let stream = stream
            .filter(|stream| store.groups.get(stream, group).is_some())
            .ok_or_else(|| {
                format!(
                    "NOGROUP No such key '{}' or consumer group '{}' \
                     in XREADGROUP with GROUP option",
                    text(key),
                    text(group)
                )
            })?;
        let history = match id {
            b">" => None,
            b"$" => return Err(LAST_WITH_GROUP),
            id => Some(words::id(id)?).filter(|id| *id != EntryId::MAX),
        };
        Ok((key, *stream, history))
    };
    options.streams().map(check).collect()
}

/// Only the errors of an `XREADGROUP`.
pub fn check_groups(cx: &mut Reading<'_>, words: Words<'_>) -> Result {
    let options = Options::parse(words)?;
    check(cx.store, &options, options.reader.unwrap_or_default()[0])?;
    cx.out.null_array();
    Ok(())
}

enum Delivered {
    New(Vec<Span>),
    /// Each id, and its record unless that is gone.
    Again(Vec<(EntryId, Option<Span>)>),
}

pub fn read_group(cx: &mut Writing<'_, '_>, words: Words<'_>) -> Result {
    let options = Options::parse(words)?;
    let [group_name, consumer] = options.reader.unwrap_or_default();
    let asked = check(cx.store, &options, group_name)?;
    let to = Recipient {
        group: group_name,
        consumer: &Name::from(consumer),
        time_ms: cx.now_ms(),
        trusted: options.trusted,
    };
    // With no memory, a known consumer can still work off what it has pending.
    let mut groups = asked.iter().filter_map(|(_, stream, history)| {
        Some((cx.store.groups.get(stream, group_name)?, history))
    });
    if groups.any(|(group, history)| {
        (history.is_none() && !to.trusted) || !cx.store.groups.has_consumer(&group, to.consumer)
    }) {
        cx.ensure_memory()?;
    }
    let (store, mut found) = (&mut *cx.store, Vec::new());
    for (key, stream, history) in asked {
        let Some(group) = store.groups.get(&stream, group_name) else {
            continue;
        };
        let Some(after) = history else {
            let count = if store.is_full() && !to.trusted {
                0
            } else {
                options.count
            };
            let spans = spans_after(store, &stream, group.last_id, count);
            store
                .groups
                .deliver((&stream, &store.numbering), &spans, to);
            if !spans.is_empty() {
                found.push((key, (stream.id, Delivered::New(spans))));
            } else if !cx.out.is_muted() {
                let (key, group) = (key.into(), Some(group_name.into()));
                cx.out.watches.push(Watch {
                    key,
                    group,
                    after: EntryId::ZERO,
                });
            }
            continue;
        };
        let pending = store.groups.pending(
            &group,
            Some(to.consumer),
            EntryId(after.0 + 1)..=EntryId::MAX,
        );
        let pending = Vec::from_iter(
            pending
                .take(options.count as usize)
                .map(|(id, delivery)| (id, delivery.clone())),
        );
        let again = |(id, delivery): (EntryId, Delivery)| {
            let record = store.numbering.find(&stream, id);
            if record.is_some() {
                let (time_ms, count) = (to.time_ms, delivery.count.saturating_add(1));
                store.groups.assign(
                    &group,
                    id,
                    Delivery {
                        time_ms,
                        count,
                        ..delivery
                    },
                );
            }
            (id, record.map(Span::from))
        };
        found.push((
            key,
            (
                stream.id,
                Delivered::Again(pending.into_iter().map(again).collect()),
            ),
        ));
        store.groups.see(&group, to.consumer, to.time_ms);
    }
    reply(cx.out, found, |out, (stream, delivered)| match delivered {
        Delivered::New(spans) => out.entries(stream, spans.into_iter(), false),
        Delivered::Again(records) => {
            out.array(records.len());
            for (id, record) in records {
                match record {
                    Some(span) => out.entry(stream, span),
                    None => {
                        out.array(2);
                        out.id(id);
                        out.null_array();
                    }
                }
            }
        }
    });
    Ok(())
}
