//! Cutting input into records as it arrives.

use encoding_rs::Encoding;
use rota_wire::limits::{RECORD_BYTES_MAX, RECORD_OVERHEAD_BYTES};

use super::text::{TextDecoder, TextError};

/// Where one record ends and the next begins.
#[derive(Clone, Copy, Debug)]
pub(super) enum Framing {
    /// At LF, CRLF or CR, in text of this encoding or of the one that it shows.
    Text(Option<&'static Encoding>),
    /// At LF. No other byte is touched.
    Raw,
    /// Nowhere.
    Whole,
}

/// Why the input cannot be taken any further. Lines count from 1.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub(super) enum InputError {
    #[error("line {0} {1}")]
    Text(u64, TextError),
    #[error("line {0} is over the limit of {RECORD_BYTES_MAX} bytes for a record; split it")]
    LongLine(u64),
    #[error("the input is over the limit of {RECORD_BYTES_MAX} bytes for a record; split it")]
    LongInput,
}

/// The records that are complete and not yet taken, and the beginning of the next.
pub(super) struct Lines {
    framing: Framing,
    decoder: Option<TextDecoder>,
    /// The decoder's output, kept for its allocation.
    text: String,
    /// The records end to end, then the unfinished one.
    bytes: Vec<u8>,
    ends: Vec<usize>,
    /// The number of the unfinished line.
    line: u64,
    /// A line ends as soon as its CR arrives, so an LF that follows ends nothing.
    after_cr: bool,
}

impl Lines {
    pub fn new(framing: Framing) -> Self {
        let decoder = match framing {
            Framing::Text(encoding) => Some(TextDecoder::new(encoding)),
            Framing::Raw | Framing::Whole => None,
        };
        Self {
            framing,
            decoder,
            text: String::new(),
            bytes: Vec::new(),
            ends: Vec::new(),
            line: 1,
            after_cr: false,
        }
    }

    /// Takes more input; an empty slice is its end. After an error the records before the faulty
    /// line are still there, and nothing more may be fed.
    pub fn feed(&mut self, input: &[u8]) -> Result<(), InputError> {
        let last = input.is_empty();
        if let Some(decoder) = &mut self.decoder {
            let mut text = std::mem::take(&mut self.text);
            let decoded = decoder.decode(input, last, &mut text);
            self.split(text.as_bytes(), |byte| byte == b'\n' || byte == b'\r')?;
            self.text = text;
            decoded.map_err(|error| InputError::Text(self.line, error))?;
        } else if let Framing::Raw = self.framing {
            self.split(input, |byte| byte == b'\n')?;
        } else {
            self.extend(input).map_err(|_| InputError::LongInput)?;
        }
        let whole = matches!(self.framing, Framing::Whole);
        if last && (whole || self.bytes.len() > self.complete_bytes()) {
            self.end_record();
        }
        Ok(())
    }

    /// How many records are complete.
    pub fn len(&self) -> usize {
        self.ends.len()
    }

    /// What they would count for in a batch.
    pub fn batch_bytes(&self) -> usize {
        self.complete_bytes() + self.len() * RECORD_OVERHEAD_BYTES
    }

    /// The complete records.
    pub fn records(&self) -> impl Iterator<Item = &[u8]> + Clone {
        self.ends.iter().scan(0, |start, &end| {
            Some(&self.bytes[std::mem::replace(start, end)..end])
        })
    }

    /// Forgets the complete records.
    pub fn clear(&mut self) {
        self.bytes.drain(..self.complete_bytes());
        self.ends.clear();
    }

    fn complete_bytes(&self) -> usize {
        self.ends.last().copied().unwrap_or(0)
    }

    fn split(&mut self, mut rest: &[u8], ends_line: impl Fn(u8) -> bool) -> Result<(), InputError> {
        while let Some(&first) = rest.first() {
            if std::mem::take(&mut self.after_cr) && first == b'\n' {
                rest = &rest[1..];
                continue;
            }
            let Some(end) = rest.iter().position(|&byte| ends_line(byte)) else {
                return self.extend(rest);
            };
            self.extend(&rest[..end])?;
            self.end_record();
            self.after_cr = rest[end] == b'\r';
            rest = &rest[end + 1..];
        }
        Ok(())
    }

    fn extend(&mut self, part: &[u8]) -> Result<(), InputError> {
        if self.bytes.len() - self.complete_bytes() + part.len() > RECORD_BYTES_MAX {
            return Err(InputError::LongLine(self.line));
        }
        self.bytes.extend_from_slice(part);
        Ok(())
    }

    fn end_record(&mut self) {
        self.ends.push(self.bytes.len());
        self.line += 1;
    }
}

#[cfg(test)]
mod tests {
    use encoding_rs::UTF_8;

    use super::super::text::parse_encoding;
    use super::*;

    const TEXT: Framing = Framing::Text(None);

    type Cut = (Vec<Vec<u8>>, Result<(), InputError>);

    fn cut_in_chunks(framing: Framing, input: &[u8], chunk_bytes: usize) -> Cut {
        let (mut lines, mut records) = (Lines::new(framing), Vec::new());
        let mut chunks = input.chunks(chunk_bytes).chain([&[][..]]);
        let result = chunks.try_for_each(|chunk| {
            let fed = lines.feed(chunk);
            records.extend(lines.records().map(<[u8]>::to_vec));
            lines.clear();
            fed
        });
        (records, result)
    }

    /// The result must not depend on where the reads happen to end.
    fn cut(framing: Framing, input: &[u8]) -> Cut {
        let at_once = cut_in_chunks(framing, input, usize::MAX);
        for chunk_bytes in 1..=5 {
            assert_eq!(cut_in_chunks(framing, input, chunk_bytes), at_once);
        }
        at_once
    }

    fn records(records: &[&str]) -> Vec<Vec<u8>> {
        records.iter().map(|&record| record.into()).collect()
    }

    fn utf16(text: &str, bytes: fn(u16) -> [u8; 2]) -> Vec<u8> {
        text.encode_utf16().flat_map(bytes).collect()
    }

    #[test]
    fn every_way_to_save_a_text_gives_the_same_records() {
        let expected = ["café 🦀", "", " x\t"];
        for newline in ["\n", "\r\n", "\r"] {
            for last in ["", newline] {
                let text = expected.join(newline) + last;
                let marked = format!("\u{feff}{text}");
                for input in [
                    text.as_bytes(),
                    marked.as_bytes(),
                    &utf16(&marked, u16::to_le_bytes),
                    &utf16(&marked, u16::to_be_bytes),
                ] {
                    assert_eq!(cut(TEXT, input), (records(&expected), Ok(())), "{input:?}");
                }
            }
        }
        assert_eq!(cut(TEXT, b""), (records(&[]), Ok(())));
        assert_eq!(cut(TEXT, b"\xef\xbb\xbf"), (records(&[]), Ok(())));
        assert_eq!(cut(TEXT, b"\n"), (records(&[""]), Ok(())));
    }

    #[test]
    fn a_line_is_complete_as_soon_as_it_ends() {
        for input in ["\n", "a\r"] {
            let mut lines = Lines::new(TEXT);
            lines.feed(input.as_bytes()).unwrap();
            assert_eq!(lines.len(), 1);
        }
    }

    #[test]
    fn a_named_encoding_is_used_unless_a_mark_says_otherwise() {
        let named = |label| Framing::Text(Some(parse_encoding(label).unwrap()));
        for (label, input) in [
            ("Latin-1", &b"caf\xe9\n"[..]),
            ("cp1252", "\u{feff}café".as_bytes()),
            ("UTF_16_BE", &utf16("café\r\n", u16::to_be_bytes)),
        ] {
            assert_eq!(cut(named(label), input), (records(&["café"]), Ok(())));
        }
        assert_eq!(cut(named("utf8"), b"a\0b"), (records(&["a\0b"]), Ok(())));
    }

    #[test]
    fn what_is_not_text_stops_at_its_line() {
        for (input, error) in [
            (&b"one\r\ncaf\xe9\nthree"[..], TextError::Malformed(UTF_8)),
            (b"one\ncut short \xc3", TextError::Malformed(UTF_8)),
            (b"one\ntw\0o\n", TextError::ZeroByte),
        ] {
            let expected = (records(&["one"]), Err(InputError::Text(2, error)));
            assert_eq!(cut(TEXT, input), expected);
        }
        let utf32 = (vec![], Err(InputError::Text(1, TextError::Utf32)));
        assert_eq!(cut(TEXT, b"\xff\xfe\0\0a\0\0\0"), utf32);
    }

    #[test]
    fn unmarked_utf16_yields_no_record() {
        for text in ["plain", "\nsecond", "привет\nмир\n"] {
            for (label, input) in [
                ("utf-16le", utf16(text, u16::to_le_bytes)),
                ("utf-16be", utf16(text, u16::to_be_bytes)),
            ] {
                let error = InputError::Text(1, TextError::UnmarkedUtf16(label));
                assert_eq!(cut_in_chunks(TEXT, &input, 4096), (vec![], Err(error)));
            }
        }
    }

    #[test]
    fn raw_and_whole_keep_every_byte() {
        let input = b"\xff\xfea\r\n\n\0\rb";
        let lines = vec![b"\xff\xfea\r".to_vec(), vec![], b"\0\rb".to_vec()];
        assert_eq!(cut(Framing::Raw, input), (lines, Ok(())));
        assert_eq!(cut(Framing::Whole, input), (vec![input.to_vec()], Ok(())));
        assert_eq!(cut(Framing::Whole, b""), (vec![vec![]], Ok(())));
    }

    #[test]
    fn the_limit_is_exact_and_needs_no_line_end() {
        let largest = vec![b'x'; RECORD_BYTES_MAX];
        let input = [&largest[..], b"\r\n", &largest, b"x"].concat();
        let (records, result) = cut_in_chunks(TEXT, &input, 1 << 16);
        assert!(records == [largest]);
        assert_eq!(result, Err(InputError::LongLine(2)));
    }
}
