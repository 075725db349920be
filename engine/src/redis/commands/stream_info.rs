//! `XINFO`.

use super::groups::named_group;
use crate::redis::Replies;
use crate::redis::dispatch::Reading;
use crate::redis::words::{self, NO_KEY, Result, Words, is, subcommand_syntax};
use crate::state::{EntryId, Group, Name, Store, Stream};

fn first_id(store: &Store, stream: &Stream) -> EntryId {
    store.numbering.id_of(stream, stream.start)
}

pub fn stream(cx: &mut Reading<'_>, words: Words<'_>) -> Result {
    let (stream, store) = (cx.stream(words[2])?.ok_or(NO_KEY)?, cx.store);
    let full = match words[3..] {
        [] => None,
        [full] if is(full, "full") => Some(10),
        [full, option, count] if is(full, "full") && is(option, "count") => {
            Some(match words::integer(count)? {
                ..0 => 10,
                0 => usize::MAX,
                count => count as usize,
            })
        }
        _ => return Err(subcommand_syntax(words)),
    };
    let (out, numbering, all) = (&mut *cx.out, &store.numbering, stream.start..stream.end);
    out.map(if full.is_some() { 9 } else { 10 });
    out.field("length").count(stream.len());
    // There is no such tree, and clients expect the fields.
    out.field("radix-tree-keys").integer(0);
    out.field("radix-tree-nodes").integer(0);
    out.field("last-generated-id").id(stream.last_id);
    out.field("max-deleted-entry-id").id(stream.deleted_id);
    out.field("entries-added").count(stream.entries_added);
    out.field("recorded-first-entry-id")
        .id(first_id(store, stream));
    let Some(count) = full else {
        out.field("groups").count(store.groups.of(stream).count());
        let ends = [
            ("first-entry", numbering.first(stream, all.clone(), 1)),
            ("last-entry", numbering.last(stream, all, 1)),
        ];
        for (name, offsets) in ends {
            match numbering.spans(stream, offsets).next() {
                Some(span) => out.field(name).entry(stream.id, span),
                None => out.field(name).null(),
            }
        }
        return Ok(());
    };
    let spans = numbering.spans(stream, numbering.first(stream, all, count as u64));
    out.field("entries").entries(stream.id, spans, false);
    out.field("groups").array(store.groups.of(stream).count());
    for (name, group) in store.groups.of(stream) {
        out.map(7);
        out.field("name").string(name);
        progress(out, store, stream, group);
        pending(out, store, group, None, count);
        out.field("consumers")
            .array(store.groups.consumers(group).count());
        for (consumer, seen_ms) in store.groups.consumers(group) {
            out.map(4);
            out.field("name").string(consumer);
            out.field("seen-time").count(seen_ms);
            pending(out, store, group, Some(consumer), count);
        }
    }
    Ok(())
}

/// Three fields.
fn progress(out: &mut Replies, store: &Store, stream: &Stream, group: &Group) {
    out.field("last-delivered-id").id(group.last_id);
    (out.field("entries-read"))
        .maybe_integer(Some(group.entries_read).filter(|read| *read != Group::UNKNOWN));
    out.field("lag")
        .maybe_integer(group.lag(stream, first_id(store, stream)));
}

/// Two fields.
fn pending(out: &mut Replies, store: &Store, group: &Group, consumer: Option<&Name>, count: usize) {
    let groups = &store.groups;
    let total = consumer.map_or_else(
        || groups.count_pending(group),
        |name| groups.count_held(group, name),
    );
    let listed = Vec::from_iter(
        groups
            .pending(group, consumer, EntryId::ZERO..=EntryId::MAX)
            .take(count),
    );
    out.field("pel-count").count(total);
    out.field("pending").array(listed.len());
    for (id, delivery) in listed {
        out.array(3 + usize::from(consumer.is_none()));
        out.id(id);
        if consumer.is_none() {
            out.string(&delivery.consumer);
        }
        out.count(delivery.time_ms);
        out.count(delivery.count);
    }
}

pub fn groups(cx: &mut Reading<'_>, words: Words<'_>) -> Result {
    let (stream, store) = (cx.stream(words[2])?.ok_or(NO_KEY)?, cx.store);
    cx.out.array(store.groups.of(stream).count());
    for (name, group) in store.groups.of(stream) {
        cx.out.map(6);
        cx.out.field("name").string(name);
        cx.out
            .field("consumers")
            .count(store.groups.consumers(group).count());
        cx.out
            .field("pending")
            .count(store.groups.count_pending(group));
        progress(cx.out, store, stream, group);
    }
    Ok(())
}

pub fn consumers(cx: &mut Reading<'_>, words: Words<'_>) -> Result {
    let (stream, store) = (cx.stream(words[2])?.ok_or(NO_KEY)?, cx.store);
    let group = named_group(store, stream, words)?;
    cx.out.array(store.groups.consumers(&group).count());
    for (name, seen_ms) in store.groups.consumers(&group) {
        cx.out.map(3);
        cx.out.field("name").string(name);
        cx.out
            .field("pending")
            .count(store.groups.count_held(&group, name));
        cx.out
            .field("idle")
            .count(cx.now_ms.saturating_sub(seen_ms));
    }
    Ok(())
}
