//! Keys and their values, and the commands on all names.

use super::expiry::deadline_of;
use crate::redis::dispatch::{Reading, Writing, as_value};
use crate::redis::glob;
use crate::redis::words::{self, Result, SYNTAX, Words, ensure, error, is, text, wrong_arity};
use crate::state::{Object, Row};

pub fn get(cx: &mut Reading<'_>, words: Words<'_>) -> Result {
    cx.value(words[1]).map(|value| cx.out.value(value))
}

pub fn length(cx: &mut Reading<'_>, words: Words<'_>) -> Result {
    cx.value(words[1])
        .map(|value| cx.out.count(value.map_or(0, |value| value.len())))
}

pub fn get_all(cx: &mut Reading<'_>, words: Words<'_>) -> Result {
    cx.out.array(words.len() - 1);
    words[1..].iter().for_each(|key| get_or_null(cx, key));
    Ok(())
}

/// One shard's share of an `MGET`: a piece for each key.
pub fn get_each(cx: &mut Reading<'_>, words: Words<'_>) -> Result {
    get_or_null(cx, words[1]);
    for key in &words[2..] {
        cx.out.end_piece();
        get_or_null(cx, key);
    }
    Ok(())
}

fn get_or_null(cx: &mut Reading<'_>, key: &[u8]) {
    let value = cx.value(key).ok().flatten();
    cx.out.value(value);
}

pub fn set(cx: &mut Writing<'_, '_>, words: Words<'_>) -> Result {
    let (mut exists, mut get, mut expiry) = (None, false, None::<(&[u8], &[u8])>);
    let mut rest = &words[3..];
    while let Some(option) = rest.split_off_first() {
        if is(option, "nx") || is(option, "xx") {
            let wanted = is(option, "xx");
            ensure(exists.replace(wanted) != Some(!wanted), SYNTAX)?;
        } else if is(option, "get") {
            get = true;
        } else {
            let timed = ["ex", "px", "exat", "pxat"]
                .iter()
                .any(|name| is(option, name));
            ensure(timed || is(option, "keepttl"), SYNTAX)?;
            let time = if timed {
                *rest.split_off_first().ok_or(SYNTAX)?
            } else {
                b""
            };
            let earlier = expiry.replace((option, time));
            ensure(
                earlier.is_none_or(|(earlier, _)| earlier.eq_ignore_ascii_case(option)),
                SYNTAX,
            )?;
        }
    }
    let timed = expiry.filter(|(option, _)| !is(option, "keepttl"));
    let deadline = timed.map(|(option, time)| {
        let unit_ms = if is(&option[..1], "e") { 1000 } else { 1 };
        future(
            words,
            time,
            unit_ms,
            if option.len() == 2 { cx.now_ms() } else { 0 },
        )
    });
    let mut deadline_ms = deadline.transpose()?;

    let place = cx.store.place_of(words[1]);
    let row = place.map(|place| cx.store.at(place).1);
    let applies = exists.is_none_or(|wanted| wanted == row.is_some());
    match get {
        true => cx.out.value(row.map(as_value).transpose()?),
        false if applies => cx.out.ok(),
        false => cx.out.null(),
    }
    if expiry.is_some() && timed.is_none() {
        deadline_ms = row.and_then(Row::deadline_ms);
    }
    if applies {
        cx.store.set(words[1], place, words[2], deadline_ms);
    }
    Ok(())
}

/// A deadline from a time that must be positive.
fn future(words: Words<'_>, time: &[u8], unit_ms: i64, base_ms: u64) -> Result<u64> {
    let time = Some(words::integer(time)?).filter(|time| *time > 0);
    Ok(deadline_of(words, time, unit_ms, base_ms)? as u64)
}

pub fn set_expiring<const UNIT_MS: i64>(cx: &mut Writing<'_, '_>, words: Words<'_>) -> Result {
    let deadline_ms = future(words, words[2], UNIT_MS, cx.now_ms())?;
    let place = cx.store.place_of(words[1]);
    cx.store.set(words[1], place, words[3], Some(deadline_ms));
    cx.out.ok();
    Ok(())
}

pub fn get_set(cx: &mut Writing<'_, '_>, words: Words<'_>) -> Result {
    set(cx, &[words[0], words[1], words[2], b"get"])
}

pub fn get_delete(cx: &mut Writing<'_, '_>, words: Words<'_>) -> Result {
    let place = cx.store.place_of(words[1]);
    cx.out.value(
        place
            .map(|place| as_value(cx.store.at(place).1))
            .transpose()?,
    );
    place.into_iter().for_each(|place| cx.store.remove(place));
    Ok(())
}

pub fn set_all(cx: &mut Writing<'_, '_>, words: Words<'_>) -> Result {
    set_pairs(cx, pairs(words)?);
    cx.out.ok();
    Ok(())
}

pub fn set_all_if_new(cx: &mut Writing<'_, '_>, words: Words<'_>) -> Result {
    let pairs = pairs(words)?;
    let all_new = pairs.iter().all(|[key, _]| cx.store.get(key).is_none());
    set_pairs(cx, if all_new { pairs } else { &[] });
    cx.out.count(all_new);
    Ok(())
}

fn pairs<'a>(words: Words<'a>) -> Result<&'a [[&'a [u8]; 2]]> {
    match words[1..].as_chunks() {
        (pairs, []) => Ok(pairs),
        _ => Err(wrong_arity(&text(words[0]).to_lowercase())),
    }
}

fn set_pairs(cx: &mut Writing<'_, '_>, pairs: &[[&[u8]; 2]]) {
    for [key, value] in pairs {
        let place = cx.store.place_of(key);
        cx.store.set(key, place, value, None);
    }
}

pub fn delete(cx: &mut Writing<'_, '_>, words: Words<'_>) -> Result {
    let remove = |key: &&[u8]| cx.store.place_of(key).map(|place| cx.store.remove(place));
    let count = words[1..].iter().filter_map(remove).count();
    cx.out.count(count);
    Ok(())
}

pub fn exists(cx: &mut Reading<'_>, words: Words<'_>) -> Result {
    let count = words[1..]
        .iter()
        .filter(|key| cx.row(key).is_some())
        .count();
    cx.out.count(count);
    Ok(())
}

pub fn kind(cx: &mut Reading<'_>, words: Words<'_>) -> Result {
    let kind = cx.row(words[1]).map_or("none", kind_of);
    cx.out.status(kind);
    Ok(())
}

fn kind_of(row: &Row) -> &'static str {
    match row.object {
        Object::Key(_) => "string",
        Object::Stream(_) => "stream",
    }
}

pub fn size(cx: &mut Reading<'_>, _: Words<'_>) -> Result {
    let store = cx.store;
    // Looking at no row still notices deadlines that are overdue.
    cx.rows(0..0).for_each(drop);
    cx.out
        .count(store.places() - store.deadlines(0..store.time_ms()).count());
    Ok(())
}

pub fn list(cx: &mut Reading<'_>, words: Words<'_>) -> Result {
    let pattern = words::name(words[1])?;
    let names = cx.rows(0..cx.store.places()).map(|(name, _)| name);
    let names = Vec::from_iter(names.filter(|name| glob::matches(pattern, name)));
    cx.out.array(names.len());
    names.into_iter().for_each(|name| cx.out.string(name));
    Ok(())
}

pub fn flush(cx: &mut Writing<'_, '_>, words: Words<'_>) -> Result {
    ensure(
        words.len() <= 2
            && words[1..]
                .iter()
                .all(|mode| is(mode, "sync") || is(mode, "async")),
        SYNTAX,
    )?;
    (0..cx.store.places())
        .rev()
        .for_each(|place| cx.store.remove(place));
    cx.out.ok();
    Ok(())
}

/// `shard: 8 bits | arrangement: 12 | place: 32`, which JavaScript's numbers can hold.
///
/// A shard is scanned from its last place to its first. A removal moves only the last name, and towards
/// the start, so no name that stays is missed. Another node, or another life of this one, has its names in
/// other places, and starts the shard again.
#[derive(Clone, Copy, Debug)]
pub struct Cursor(pub u64);

impl Cursor {
    const ARRANGEMENTS: u64 = 1 << 12;
    const SHARD_SHIFT: u32 = 44;

    pub fn shard(self) -> u16 {
        (self.0 >> Self::SHARD_SHIFT).min(u16::MAX.into()) as u16
    }

    pub fn next_shard(self, shards: u16) -> Self {
        let next = Some(u64::from(self.shard()) + 1).filter(|next| *next < shards.into());
        Self(next.unwrap_or(0) << Self::SHARD_SHIFT)
    }

    fn place(self, arrangement: u64) -> Option<usize> {
        let place = self.0 as u32 as usize;
        (place > 0 && self.at(arrangement, place).0 == self.0).then_some(place)
    }

    fn at(self, arrangement: u64, place: usize) -> Self {
        let shard = u64::from(self.shard()) << Self::SHARD_SHIFT;
        Self(if place == 0 {
            0
        } else {
            shard | (arrangement % Self::ARRANGEMENTS) << 32 | place as u64
        })
    }
}

pub struct ScanOptions<'a> {
    pub cursor: Cursor,
    pub count: u64,
    pattern: &'a [u8],
    kind: Option<&'a [u8]>,
}

impl<'a> ScanOptions<'a> {
    pub fn parse(words: Words<'a>) -> Result<Self> {
        let cursor = str::from_utf8(words[1])
            .ok()
            .and_then(|text| text.parse().ok());
        let mut options = Self {
            cursor: Cursor(cursor.ok_or(error("ERR invalid cursor"))?),
            count: 10,
            pattern: b"*",
            kind: None,
        };
        for pair in words[2..].chunks(2) {
            match *pair {
                [option, count] if is(option, "count") => options.count = words::count(count)?,
                [option, pattern] if is(option, "match") => options.pattern = words::name(pattern)?,
                [option, kind] if is(option, "type") => options.kind = Some(kind),
                _ => return Err(SYNTAX),
            }
            ensure(options.count > 0, SYNTAX)?;
        }
        Ok(options)
    }
}

/// Unless this shard is the `WHOLE` cluster, the reply is for a [`Procedure`](crate::redis::Procedure).
pub fn scan<const WHOLE: bool>(cx: &mut Reading<'_>, words: Words<'_>) -> Result {
    let (options, store) = (ScanOptions::parse(words)?, cx.store);
    let end = (options.cursor.place(store.arrangement()))
        .map_or(store.places(), |place| place.min(store.places()));
    let start = end - options.count.min(end as u64) as usize;
    let wanted = |(name, row): &(&[u8], &Row)| {
        glob::matches(options.pattern, name)
            && options.kind.is_none_or(|kind| is(kind, kind_of(row)))
    };
    let found = Vec::from_iter(cx.rows(start..end).filter(wanted));
    let next = options.cursor.at(store.arrangement(), start);
    if WHOLE {
        cx.out.array(2);
        cx.out.string(next.0.to_string());
        cx.out.array(found.len());
    } else {
        cx.out.raw(b"+");
        cx.out.raw(
            [next.0, (end - start) as u64, found.len() as u64]
                .map(u64::to_le_bytes)
                .as_flattened(),
        );
    }
    found.into_iter().for_each(|(name, _)| cx.out.string(name));
    Ok(())
}
