//! Reading a command's words as Redis does, and its errors.

use std::borrow::Cow;
use std::ops::RangeInclusive;

use rota_wire::limits::NAME_BYTES_MAX;
use rota_wire::resp;

use crate::state::EntryId;

/// A command's name, and then its arguments.
pub(crate) type Words<'a> = &'a [&'a [u8]];

/// An error reply, from its code on.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Error(pub Cow<'static, str>);

pub(crate) type Result<T = ()> = std::result::Result<T, Error>;

pub(super) const fn error(text: &'static str) -> Error {
    Error(Cow::Borrowed(text))
}

impl From<String> for Error {
    fn from(text: String) -> Self {
        Self(text.into())
    }
}

pub(super) const SYNTAX: Error = error("ERR syntax error");
const NOT_AN_INTEGER: Error = error("ERR value is not an integer or out of range");
pub(super) const WRONG_TYPE: Error =
    error("WRONGTYPE Operation against a key holding the wrong kind of value");
pub(super) const NO_KEY: Error = error("ERR no such key");
pub(super) const NO_MEMORY: Error =
    error("OOM command not allowed when used memory > 'maxmemory'.");
pub(super) const CROSS_SHARD: Error =
    error("CROSSSLOT Keys in request don't hash to the same slot");
const BAD_ID: Error = error("ERR Invalid stream ID specified as stream command argument");

pub(super) fn ensure(holds: bool, otherwise: Error) -> Result {
    if holds { Ok(()) } else { Err(otherwise) }
}

pub(super) fn wrong_arity(name: &str) -> Error {
    format!("ERR wrong number of arguments for '{name}' command").into()
}

pub(super) fn subcommand_syntax(words: Words<'_>) -> Error {
    let (command, subcommand) = (text(words[0]).to_uppercase(), text(words[1]));
    let problem = "unknown subcommand or wrong number of arguments";
    format!("ERR {problem} for '{subcommand}'. Try {command} HELP.").into()
}

/// A client's word, for an error.
pub(super) fn text(word: &[u8]) -> Cow<'_, str> {
    String::from_utf8_lossy(&word[..word.len().min(128)])
}

pub(super) fn is(word: &[u8], keyword: &str) -> bool {
    word.eq_ignore_ascii_case(keyword.as_bytes())
}

/// A key, or the name of a group or a consumer.
pub(super) fn name(word: &[u8]) -> Result<&[u8]> {
    match word.len() {
        ..=NAME_BYTES_MAX => Ok(word),
        bytes => {
            Err(format!("ERR a name of {bytes} bytes is over the limit of {NAME_BYTES_MAX}").into())
        }
    }
}

pub(super) fn integer(word: &[u8]) -> Result<i64> {
    resp::integer(word).ok_or(NOT_AN_INTEGER)
}

/// An integer, of which any below zero counts as zero.
pub(super) fn count(word: &[u8]) -> Result<u64> {
    Ok(integer(word)?.max(0) as u64)
}

/// The time and the sequence number of an id, which are read more leniently than other numbers.
pub(super) fn id_parts(word: &[u8]) -> Result<(u64, Option<&[u8]>)> {
    ensure(word.len() < 128, BAD_ID)?;
    let mut parts = word.splitn(2, |byte| *byte == b'-');
    Ok((id_number(parts.next().unwrap_or_default())?, parts.next()))
}

fn id_number(word: &[u8]) -> Result<u64> {
    let text = str::from_utf8(word.trim_ascii_start()).ok();
    text.and_then(|text| text.parse().ok()).ok_or(BAD_ID)
}

/// An id, in which a missing sequence number is `sequence`.
fn id_or(word: &[u8], sequence: u64) -> Result<EntryId> {
    let (ms, given) = id_parts(word)?;
    Ok(EntryId::new(ms, given.map_or(Ok(sequence), id_number)?))
}

pub(super) fn id(word: &[u8]) -> Result<EntryId> {
    id_or(word, 0)
}

/// An id, or `-` or `+` for the least or the greatest.
pub(super) fn id_or_end(word: &[u8], sequence: u64) -> Result<EntryId> {
    match word {
        b"-" => Ok(EntryId::ZERO),
        b"+" => Ok(EntryId::MAX),
        _ => id_or(word, sequence),
    }
}

/// The first id of an interval. A `(` leaves the id itself out.
pub(super) fn first_id(word: &[u8]) -> Result<EntryId> {
    match word {
        [b'(', rest @ ..] if !rest.is_empty() => {
            (id(rest)?.plus(1)).ok_or(error("ERR invalid start ID for the interval"))
        }
        _ => id_or_end(word, 0),
    }
}

pub(super) fn interval(first: &[u8], last: &[u8]) -> Result<RangeInclusive<EntryId>> {
    let first = first_id(first)?;
    let last = match last {
        [b'(', rest @ ..] if !rest.is_empty() => {
            let before = id_or(rest, u64::MAX)?.0.checked_sub(1);
            EntryId(before.ok_or(error("ERR invalid end ID for the interval"))?)
        }
        _ => id_or_end(last, u64::MAX)?,
    };
    Ok(first..=last)
}
