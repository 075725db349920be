//! `XGROUP`, `XACK` and `XPENDING`.

use rota_wire::limits::GROUPS_MAX;

use crate::redis::dispatch::{Reading, Writing};
use crate::redis::words::{
    self, Error, Result, SYNTAX, Words, ensure, error, is, subcommand_syntax, text,
};
use crate::state::{EntryId, Group, Name, Store, Stream};

const NO_STREAM: Error = error(
    "ERR The XGROUP subcommand requires the key to exist. Note that for CREATE you may want to \
     use the MKSTREAM option to create an empty stream automatically.",
);

/// The group that a subcommand names, after its key.
pub(super) fn named_group(store: &Store, stream: &Stream, words: Words<'_>) -> Result<Group> {
    let missing = || {
        format!(
            "NOGROUP No such consumer group '{}' for key name '{}'",
            text(words[3]),
            text(words[2])
        )
    };
    Ok(store.groups.get(stream, words[3]).ok_or_else(missing)?)
}

/// The stream and the group that a command's first two arguments name.
pub(super) fn stream_and_group(
    store: &Store,
    stream: Option<Stream>,
    words: Words<'_>,
) -> Result<(Stream, Group)> {
    let missing = || {
        format!(
            "NOGROUP No such key '{}' or consumer group '{}'",
            text(words[1]),
            text(words[2])
        )
    };
    let found = stream.and_then(|stream| Some((stream, store.groups.get(&stream, words[2])?)));
    Ok(found.ok_or_else(missing)?)
}

/// Whether `MKSTREAM` is given, and what `ENTRIESREAD` is.
fn options(words: Words<'_>, creates: bool) -> Result<(bool, i64)> {
    let (mut rest, mut makes_stream, mut entries_read) = (&words[5..], false, Group::UNKNOWN);
    loop {
        rest = match rest {
            [] => return Ok((makes_stream, entries_read)),
            [option, rest @ ..] if creates && is(option, "mkstream") => {
                makes_stream = true;
                rest
            }
            [option, count, rest @ ..] if is(option, "entriesread") => {
                entries_read = words::integer(count)?;
                ensure(
                    entries_read >= Group::UNKNOWN,
                    error("ERR value for ENTRIESREAD must be positive or -1"),
                )?;
                rest
            }
            _ => return Err(subcommand_syntax(words)),
        };
    }
}

fn existing(cx: &mut Writing<'_, '_>, words: Words<'_>) -> Result<(Stream, Group)> {
    let (_, stream) = cx.stream(words[2])?.ok_or(NO_STREAM)?;
    Ok((stream, named_group(cx.store, &stream, words)?))
}

pub fn create(cx: &mut Writing<'_, '_>, words: Words<'_>) -> Result {
    let (makes_stream, entries_read) = options(words, true)?;
    let (stream, name) = (
        cx.stream(words[2])?.map(|(_, stream)| stream),
        words::name(words[3])?,
    );
    ensure(makes_stream || stream.is_some(), NO_STREAM)?;
    if words.len() > 8 {
        return Err(subcommand_syntax(words));
    }
    let last_id = match words[4] {
        b"$" => stream.map_or(EntryId::ZERO, |stream| stream.last_id),
        id => words::id(id)?,
    };
    let stream = stream.unwrap_or_else(|| cx.store.make_stream(words[2]).1);
    ensure(
        cx.store.groups.get(&stream, name).is_none(),
        error("BUSYGROUP Consumer Group name already exists"),
    )?;
    if !cx.store.make_group(&stream, name, last_id, entries_read) {
        return Err(
            format!("ERR the stream is at its limit of {GROUPS_MAX} consumer groups").into(),
        );
    }
    cx.out.ok();
    Ok(())
}

pub fn set_id(cx: &mut Writing<'_, '_>, words: Words<'_>) -> Result {
    let (_, entries_read) = options(words, false)?;
    let (stream, mut group) = existing(cx, words)?;
    if words.len() > 7 {
        return Err(subcommand_syntax(words));
    }
    group.entries_read = entries_read;
    group.last_id = if words[4] == b"$" {
        stream.last_id
    } else {
        words::id_or_end(words[4], 0)?
    };
    cx.store.groups.set(&stream, words[3], group);
    cx.out.ok();
    Ok(())
}

pub fn destroy(cx: &mut Writing<'_, '_>, words: Words<'_>) -> Result {
    let (_, stream) = cx.stream(words[2])?.ok_or(NO_STREAM)?;
    cx.out.count(cx.store.groups.remove(&stream, words[3]));
    Ok(())
}

pub fn create_consumer(cx: &mut Writing<'_, '_>, words: Words<'_>) -> Result {
    let ((_, group), now_ms) = (existing(cx, words)?, cx.now_ms());
    let consumer = Name::from(words::name(words[4])?);
    let is_new = !cx.store.groups.has_consumer(&group, &consumer);
    if is_new {
        cx.store.groups.see(&group, &consumer, now_ms);
    }
    cx.out.count(is_new);
    Ok(())
}

pub fn delete_consumer(cx: &mut Writing<'_, '_>, words: Words<'_>) -> Result {
    let (_, group) = existing(cx, words)?;
    cx.out
        .count(cx.store.groups.remove_consumer(&group, &words[4].into()));
    Ok(())
}

pub fn acknowledge(cx: &mut Writing<'_, '_>, words: Words<'_>) -> Result {
    let stream = cx.stream(words[1])?;
    let mut count = 0;
    if let Some(group) = stream.and_then(|(_, stream)| cx.store.groups.get(&stream, words[2])) {
        let ids = words[3..]
            .iter()
            .map(|word| words::id(word))
            .collect::<Result<Vec<_>>>()?;
        count = ids
            .into_iter()
            .filter(|id| cx.store.groups.acknowledge(&group, *id))
            .count();
    }
    cx.out.count(count);
    Ok(())
}

pub fn pending(cx: &mut Reading<'_>, words: Words<'_>) -> Result {
    ensure(matches!(words.len(), 3 | 6..=9), SYNTAX)?;
    let (idle_ms, first, last, count, rest) = match &words[3..] {
        [] => return summarise(cx, words),
        [option, idle, rest @ ..] if is(option, "idle") => match (words::count(idle)?, rest) {
            (idle_ms, [first, last, count, rest @ ..]) => (idle_ms, first, last, count, rest),
            _ => return Err(SYNTAX),
        },
        [first, last, count, rest @ ..] => (0, first, last, count, rest),
        _ => return Err(SYNTAX),
    };
    let (count, ids) = (words::count(count)?, words::interval(first, last)?);
    let (store, now_ms) = (cx.store, cx.now_ms);
    let (_, group) = stream_and_group(store, cx.stream(words[1])?.copied(), words)?;
    let consumer = rest.first().map(|name| Name::from(*name));
    let found = (store.groups.pending(&group, consumer.as_ref(), ids))
        .filter(|(_, delivery)| now_ms.saturating_sub(delivery.time_ms) >= idle_ms)
        .take(count as usize);
    let found = Vec::from_iter(found);
    cx.out.array(found.len());
    for (id, delivery) in found {
        cx.out.array(4);
        cx.out.id(id);
        cx.out.string(&delivery.consumer);
        cx.out.count(now_ms.saturating_sub(delivery.time_ms));
        cx.out.count(delivery.count);
    }
    Ok(())
}

fn summarise(cx: &mut Reading<'_>, words: Words<'_>) -> Result {
    let groups = &cx.store.groups;
    let (_, group) = stream_and_group(cx.store, cx.stream(words[1])?.copied(), words)?;
    let all = || groups.pending(&group, None, EntryId::ZERO..=EntryId::MAX);
    cx.out.array(4);
    cx.out.count(groups.count_pending(&group));
    let (Some((first, _)), Some((last, _))) = (all().next(), all().next_back()) else {
        cx.out.null();
        cx.out.null();
        cx.out.null_array();
        return Ok(());
    };
    cx.out.id(first);
    cx.out.id(last);
    let counts = groups
        .consumers(&group)
        .map(|(name, _)| (name, groups.count_held(&group, name)));
    let holders = Vec::from_iter(counts.filter(|(_, count)| *count > 0));
    cx.out.array(holders.len());
    for (name, count) in holders {
        cx.out.array(2);
        cx.out.string(name);
        cx.out.string(count.to_string());
    }
    Ok(())
}
