//! Deadlines, which are in the log's time.

use crate::redis::dispatch::{Reading, Writing};
use crate::redis::words::{self, Result, Words, ensure, error, is, text};

/// `time` in its unit after `base_ms`, if there is a time and that is a number.
pub(super) fn deadline_of(
    words: Words<'_>,
    time: Option<i64>,
    unit_ms: i64,
    base_ms: u64,
) -> Result<i64> {
    let deadline = time.and_then(|time| time.checked_mul(unit_ms)?.checked_add_unsigned(base_ms));
    deadline.ok_or_else(|| {
        format!(
            "ERR invalid expire time in '{}' command",
            text(words[0]).to_lowercase()
        )
        .into()
    })
}

pub fn expire<const UNIT_MS: i64, const FROM_NOW: bool>(
    cx: &mut Writing<'_, '_>,
    words: Words<'_>,
) -> Result {
    let mut given = [false; 4];
    for option in &words[3..] {
        let place = ["nx", "xx", "gt", "lt"]
            .iter()
            .position(|name| is(option, name));
        given[place.ok_or_else(|| format!("ERR Unsupported option {}", text(option)))?] = true;
    }
    let [nx, xx, gt, lt] = given;
    ensure(
        !(nx && (xx || gt || lt)),
        error("ERR NX and XX, GT or LT options at the same time are not compatible"),
    )?;
    ensure(
        !(gt && lt),
        error("ERR GT and LT options at the same time are not compatible"),
    )?;
    let base_ms = if FROM_NOW { cx.now_ms() } else { 0 };
    let new = deadline_of(words, Some(words::integer(words[2])?), UNIT_MS, base_ms)?;

    let place = cx.store.place_of(words[1]);
    let allows = |place: &usize| match cx.store.at(*place).1.deadline_ms().map(|old| old as i64) {
        None => !xx && !gt,
        Some(old) => !nx && (!gt || new > old) && (!lt || new < old),
    };
    let place = place.filter(allows);
    match (place, u64::try_from(new)) {
        (Some(place), Ok(new)) if new > cx.now_ms() => cx.store.set_deadline(place, Some(new)),
        (Some(place), _) => cx.store.remove(place),
        (None, _) => {}
    }
    cx.out.count(place.is_some());
    Ok(())
}

pub fn persist(cx: &mut Writing<'_, '_>, words: Words<'_>) -> Result {
    let place =
        (cx.store.place_of(words[1])).filter(|place| cx.store.at(*place).1.deadline_ms().is_some());
    place
        .into_iter()
        .for_each(|place| cx.store.set_deadline(place, None));
    cx.out.count(place.is_some());
    Ok(())
}

pub fn time<const UNIT_MS: u64, const FROM_NOW: bool>(
    cx: &mut Reading<'_>,
    words: Words<'_>,
) -> Result {
    let base_ms = if FROM_NOW { cx.now_ms } else { 0 };
    match cx.row(words[1]).map(|row| row.deadline_ms()) {
        None => cx.out.integer(-2),
        Some(None) => cx.out.integer(-1),
        Some(Some(ms)) => cx
            .out
            .count(ms.saturating_sub(base_ms).saturating_add(UNIT_MS / 2) / UNIT_MS),
    }
    Ok(())
}
