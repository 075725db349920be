//! Requests in the Redis protocol, which are the same in RESP2 and RESP3. This module is for Rota's
//! own crates, and is no promise.
//!
//! A request is an array of bulk strings, or else a line of words as a person would type it. Nothing is
//! allocated for bytes that have not arrived, and no byte of an array is looked at twice.

use std::ops::Range;

use crate::limits::{RECORD_BYTES_MAX, REDIS_LINE_BYTES_MAX, REDIS_REQUEST_BYTES_MAX};

/// Why bytes are no request. The texts are Redis's, and the connection is of no more use.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum ProtocolError {
    /// An array's length is no number, or more than a request has room for.
    #[error("Protocol error: invalid multibulk length")]
    ArrayLength,
    /// A string's length is no number, or is over the limit for a string or for a request.
    #[error("Protocol error: invalid bulk length")]
    StringLength,
    /// An element of the array starts with this byte.
    #[error("Protocol error: expected '$', got '{}'", char::from(*.0))]
    NotAString(u8),
    /// A line has no end.
    #[error("Protocol error: too big {0}")]
    LongLine(&'static str),
    /// A typed line has a quotation that does not end, or that runs into the next word.
    #[error("Protocol error: unbalanced quotes in request")]
    Quotes,
}

/// The least that an element takes: `$0\r\n\r\n`.
const ELEMENT_BYTES_MIN: usize = 6;

/// Finds one request after another.
#[derive(Debug, Default)]
pub struct Parser {
    words: Vec<Range<u32>>,
    /// The words of a typed line, with their escapes undone.
    typed: Option<Vec<u8>>,
    /// Within an array: how many elements are to come, and where the next starts.
    unfinished: Option<(usize, usize)>,
}

impl Parser {
    /// The length of the request at the start of `input`, once all of it is there. Until then, call it
    /// again with the same start and more bytes. A request may have no words.
    pub fn parse(&mut self, input: &[u8]) -> Result<Option<usize>, ProtocolError> {
        let (mut left, mut at) = match self.unfinished.take() {
            Some(unfinished) => unfinished,
            None => {
                self.words.clear();
                self.words.shrink_to(1024);
                self.typed = None;
                match input.first() {
                    None => return Ok(None),
                    Some(b'*') => {}
                    Some(_) => return self.parse_typed(input),
                }
                let Some((count, length)) = header(input, "mbulk count string")? else {
                    return Ok(None);
                };
                let fits =
                    |count: &i64| *count <= (REDIS_REQUEST_BYTES_MAX / ELEMENT_BYTES_MIN) as i64;
                let count = count.filter(fits).ok_or(ProtocolError::ArrayLength)?;
                (count.max(0) as usize, length)
            }
        };
        while left > 0 {
            let Some(word) = string_at(input, at)? else {
                self.unfinished = Some((left, at));
                return Ok(None);
            };
            (left, at) = (left - 1, word.end + 2);
            self.words.push(word.start as u32..word.end as u32);
        }
        Ok(Some(at))
    }

    /// The words of the request that was just found in `input`.
    pub fn words<'a>(&'a self, input: &'a [u8]) -> impl ExactSizeIterator<Item = &'a [u8]> {
        let bytes = self.typed.as_deref().unwrap_or(input);
        (self.words.iter()).map(move |word| &bytes[word.start as usize..word.end as usize])
    }

    fn parse_typed(&mut self, input: &[u8]) -> Result<Option<usize>, ProtocolError> {
        let Some(end) = line_end(input, b'\n', "inline request")? else {
            return Ok(None);
        };
        let (mut rest, mut bytes) = (input[..end].trim_ascii_start(), Vec::new());
        while !rest.is_empty() {
            let start = bytes.len() as u32;
            rest = typed_word(rest, &mut bytes)?.trim_ascii_start();
            self.words.push(start..bytes.len() as u32);
        }
        self.typed = Some(bytes);
        Ok(Some(end + 1))
    }
}

/// A number as Redis reads it: no sign but a minus, no leading zero and no spaces.
pub fn integer(text: &[u8]) -> Option<i64> {
    let (negative, digits) = match text {
        [b'0'] => return Some(0),
        [b'-', digits @ ..] => (true, digits),
        digits => (false, digits),
    };
    digits.first().filter(|first| **first != b'0')?;
    // It is summed below zero, where there is room for one more.
    let below = digits.iter().try_fold(0_i64, |sum, digit| {
        let digit = digit.is_ascii_digit().then(|| digit - b'0')?;
        sum.checked_mul(10)?.checked_sub(digit.into())
    })?;
    if negative {
        Some(below)
    } else {
        below.checked_neg()
    }
}

/// Whether `bytes` are exactly one array of strings, with an even number of them and at least two. That
/// is how an entry with several fields is stored.
pub fn is_fields(bytes: &[u8]) -> bool {
    let Ok(Some((Some(count), mut at))) = header(bytes, "") else {
        return false;
    };
    for _ in 0..count {
        match string_at(bytes, at) {
            Ok(Some(word)) if bytes[word.end..].starts_with(b"\r\n") => at = word.end + 2,
            _ => return false,
        }
    }
    bytes[0] == b'*' && count > 0 && count % 2 == 0 && at == bytes.len()
}

fn line_end(input: &[u8], end: u8, what: &'static str) -> Result<Option<usize>, ProtocolError> {
    match (input.iter().take(REDIS_LINE_BYTES_MAX + 1)).position(|&byte| byte == end) {
        None if input.len() > REDIS_LINE_BYTES_MAX => Err(ProtocolError::LongLine(what)),
        found => Ok(found),
    }
}

/// The number after the first byte, if it is one, and the length of the line.
fn header(input: &[u8], what: &'static str) -> Result<Option<(Option<i64>, usize)>, ProtocolError> {
    let end = line_end(input, b'\r', what)?.filter(|end| end + 2 <= input.len());
    Ok(end.map(|end| (input.get(1..end).and_then(integer), end + 2)))
}

fn string_at(input: &[u8], at: usize) -> Result<Option<Range<usize>>, ProtocolError> {
    let Some((length, header_bytes)) = header(&input[at..], "bulk count string")? else {
        return Ok(None);
    };
    if input[at] != b'$' {
        return Err(ProtocolError::NotAString(input[at]));
    }
    let start = at + header_bytes;
    let room = RECORD_BYTES_MAX.min(REDIS_REQUEST_BYTES_MAX.saturating_sub(start));
    let length = length.and_then(|length| usize::try_from(length).ok());
    let fits = |length: &usize| *length <= room && start < REDIS_REQUEST_BYTES_MAX;
    let end = start + length.filter(fits).ok_or(ProtocolError::StringLength)?;
    Ok((end + 2 <= input.len()).then_some(start..end))
}

/// Adds one word to `out`, and returns the rest of the line.
fn typed_word<'a>(mut line: &'a [u8], out: &mut Vec<u8>) -> Result<&'a [u8], ProtocolError> {
    let hex = |digit: &u8| char::from(*digit).to_digit(16);
    let mut quote = None;
    loop {
        let (byte, rest) = match (quote, line) {
            (None, []) => return Ok(line),
            (None, [space, ..]) if space.is_ascii_whitespace() => return Ok(line),
            (None, [mark @ (b'"' | b'\''), rest @ ..]) => {
                (quote, line) = (Some(*mark), rest);
                continue;
            }
            (Some(_), []) => return Err(ProtocolError::Quotes),
            (Some(b'"'), [b'\\', b'x', high, low, rest @ ..])
                if let (Some(high), Some(low)) = (hex(high), hex(low)) =>
            {
                ((high << 4 | low) as u8, rest)
            }
            (Some(b'"'), [b'\\', escaped, rest @ ..]) => {
                let place = b"nrtba".iter().position(|letter| letter == escaped);
                (
                    place.map_or(*escaped, |place| b"\n\r\t\x08\x07"[place]),
                    rest,
                )
            }
            (Some(b'\''), [b'\\', b'\'', rest @ ..]) => (b'\'', rest),
            (Some(mark), [byte, rest @ ..]) if mark == *byte => {
                let apart = rest.first().is_none_or(u8::is_ascii_whitespace);
                return apart.then_some(rest).ok_or(ProtocolError::Quotes);
            }
            (_, [byte, rest @ ..]) => (*byte, rest),
        };
        out.push(byte);
        line = rest;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Gives the parser one byte more at a time.
    fn requests(input: &[u8]) -> Result<Vec<String>, ProtocolError> {
        let (mut parser, mut start, mut found) = (Parser::default(), 0, Vec::new());
        for end in 0..=input.len() {
            if let Some(length) = parser.parse(&input[start..end])? {
                let words = Vec::from_iter(parser.words(&input[start..]));
                found.push(words.join(&b'|').escape_ascii().to_string());
                start += length;
            }
        }
        Ok(found)
    }

    #[test]
    fn arrays_and_typed_lines_mix() {
        let input = b"*2\r\n$3\r\nGET\r\n$2\r\n\r\n\r\n\r\n*0\r\n \
                      set  \"a\\x41\\n\" 'b\\'' \"\"\n*1\r\n$0\r\n\r\n";
        let expected = ["GET|\\r\\n", "", "", "set|aA\\n|b\\'|", ""];
        assert_eq!(requests(input).unwrap(), expected);
    }

    #[test]
    fn what_is_too_large_is_refused_from_its_header() {
        for (input, error) in [
            (&b"*99999999\r\n"[..], ProtocolError::ArrayLength),
            (b"*01\r\n", ProtocolError::ArrayLength),
            (b"*1\r\n$4194305\r\n", ProtocolError::StringLength),
            (b"*1\r\n$-1\r\n", ProtocolError::StringLength),
            (b"*1\r\n:1\r\n", ProtocolError::NotAString(b':')),
            (b"get \"a\"b\n", ProtocolError::Quotes),
        ] {
            assert_eq!(requests(input), Err(error), "{}", input.escape_ascii());
        }
        let largest = [&b"$4194304\r\n"[..], &vec![0; 4 << 20], b"\r\n"].concat();
        let three = [&b"*3\r\n"[..], &largest, b"$4194304\r\n"].concat();
        assert_eq!(
            Parser::default().parse(&three),
            Err(ProtocolError::StringLength)
        );
        let endless = Parser::default().parse(&vec![b'a'; 70_000]);
        assert_eq!(endless, Err(ProtocolError::LongLine("inline request")));
    }

    #[test]
    fn integers_have_one_spelling() {
        assert_eq!(integer(b"-9223372036854775808"), Some(i64::MIN));
        for text in ["", "-", "-0", "+1", "01", " 1", "1 ", "9223372036854775808"] {
            assert_eq!(integer(text.as_bytes()), None, "{text:?}");
        }
    }
}
