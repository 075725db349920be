//! One client's keys.

use std::collections::VecDeque;

use anyhow::{Context, Result};
use rota_wire::{Client, Error};

use super::{CLEAN_UP_TIMEOUT, Content};
use crate::control::Control;
use crate::load::Mismatch;

/// Storing, reading back and removing all keys keeps this much in flight.
const WINDOW_CALLS: usize = 4096;
const WINDOW_BYTES: usize = 1 << 20;

/// `count` names with the hash tag that puts them all on one shard.
pub fn names(tag: &str, count: usize) -> Vec<String> {
    (0..count)
        .map(|number| format!("{{{tag}}}{number}"))
        .collect()
}

/// Makes `calls`, which move values of `size_bytes`, many at a time, and hands each to `finish`.
pub fn pipeline<C>(
    size_bytes: usize,
    mut calls: impl Iterator<Item = C>,
    mut finish: impl FnMut(C) -> Result<()>,
) -> Result<()> {
    let window = (WINDOW_BYTES / size_bytes).clamp(1, WINDOW_CALLS);
    let mut in_flight: VecDeque<_> = calls.by_ref().take(window).collect();
    while let Some(call) = in_flight.pop_front() {
        finish(call)?;
        in_flight.extend(calls.next());
    }
    Ok(())
}

/// Checks that each key holds the record of its index, and says how many there were.
pub fn read_back<'k, V, F>(
    expected: impl Iterator<Item = (&'k String, u64)>,
    content: &mut Content,
    control: &Control,
    get: impl Fn(&str) -> F,
) -> Result<u64>
where
    V: AsRef<[u8]>,
    F: Future<Output = Result<Option<V>, Error>> + Unpin,
{
    let (gets, mut count) = (expected.map(|(key, index)| (key, index, get(key))), 0);
    pipeline(content.size_bytes(), gets, |(key, index, get)| {
        let value = control.wait(get)?;
        let checked = match value.with_context(|| format!("cannot read key {key:?} back"))? {
            Some(value) => content.check(index, value.as_ref()),
            None => Err(format!("is absent, though call {index} set it")),
        };
        count += 1;
        Ok(checked.map_err(|wrong| Mismatch(format!("key {key:?} {wrong}")))?)
    })?;
    Ok(count)
}

pub fn remove(client: &Client, keys: &[String]) -> Result<()> {
    let client = client.with_timeout(CLEAN_UP_TIMEOUT);
    let deletes = keys.iter().map(|key| (key, client.delete(key)));
    pipeline(1, deletes, |(key, delete)| {
        let deleted = delete.wait().map(drop);
        deleted.with_context(|| format!("cannot delete key {key:?} and its like"))
    })
}
