//! Text as people save it, decoded to UTF-8 as it arrives.

use encoding_rs::{Decoder, DecoderResult, Encoding, UTF_8};

/// Every byte-order mark. The first two are UTF-32's, which must not pass for UTF-16's.
const MARKS: [&[u8]; 5] = [
    b"\xff\xfe\0\0",
    b"\0\0\xfe\xff",
    b"\xef\xbb\xbf",
    b"\xff\xfe",
    b"\xfe\xff",
];

/// How far to look for the zero bytes of UTF-16 before the first line is let through.
const SNIFF_BYTES: usize = 256;

/// Why the input is not text. Each reads on from "line N".
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub(super) enum TextError {
    #[error(
        "is not valid {}; name its encoding, as in --encoding windows-1252, \
         or keep its bytes with --raw", .0.name()
    )]
    Malformed(&'static Encoding),
    #[error(
        "looks like UTF-16 with no byte-order mark; if it is, give --encoding {0}, \
         or else keep its bytes with --raw"
    )]
    UnmarkedUtf16(&'static str),
    #[error(
        "has a zero byte, so it is not plain text; name its encoding with --encoding, \
         or keep its bytes with --raw"
    )]
    ZeroByte,
    #[error("is UTF-32; convert it with `iconv -f UTF-32 -t UTF-8`, or keep its bytes with --raw")]
    Utf32,
}

/// Parses the name of an encoding, such as `latin-1`, `UTF_16LE` or `Shift_JIS`.
pub(super) fn parse_encoding(label: &str) -> Result<&'static Encoding, String> {
    let name = label.trim().to_lowercase();
    let bare = name.replace(['-', '_', ' '], "");
    let usual = match bare.as_str() {
        "utf8sig" | "utf8bom" => "utf-8",
        "utf16" | "utf16le" => "utf-16le",
        "utf16be" => "utf-16be",
        "cp932" => "shift_jis",
        "cp936" => "gbk",
        "cp949" => "euc-kr",
        "cp950" => "big5",
        "macroman" => "macintosh",
        other => other,
    };
    [&name, &name.replace(['_', ' '], "-"), usual]
        .into_iter()
        .find_map(|name| Encoding::for_label_no_replacement(name.as_bytes()))
        .ok_or_else(|| {
            format!(
                "{label:?} is not a known encoding; try utf-8, utf-16le, windows-1252 or \
                 shift_jis, or convert the text with iconv"
            )
        })
}

/// Decodes by the byte-order mark, or else by the named encoding, or else as UTF-8. It never guesses.
pub(super) struct TextDecoder {
    named: Option<&'static Encoding>,
    /// The first bytes, while they may yet turn out to be a byte-order mark.
    start: Option<Vec<u8>>,
    decoder: Decoder,
}

impl TextDecoder {
    pub fn new(named: Option<&'static Encoding>) -> Self {
        Self {
            named,
            start: Some(Vec::new()),
            decoder: named.unwrap_or(UTF_8).new_decoder(),
        }
    }

    /// Replaces `text` with what `bytes` decode to; after an error, with what came before it.
    pub fn decode(&mut self, bytes: &[u8], last: bool, text: &mut String) -> Result<(), TextError> {
        text.clear();
        let Some(mut start) = self.start.take() else {
            return self.convert(bytes, last, text);
        };
        start.extend_from_slice(bytes);
        let unfinished = |mark: &&[u8]| mark.len() > start.len() && mark.starts_with(&start);
        if !last && MARKS.iter().any(unfinished) {
            self.start = Some(start);
            return Ok(());
        }
        match MARKS.iter().position(|mark| start.starts_with(mark)) {
            Some(0 | 1) => return Err(TextError::Utf32),
            None if self.named.is_none() => refuse_utf16(&start)?,
            _ => {}
        }
        self.convert(&start, last, text)
    }

    fn convert(&mut self, bytes: &[u8], last: bool, text: &mut String) -> Result<(), TextError> {
        let decoder = &mut self.decoder;
        let room = decoder.max_utf8_buffer_length_without_replacement(bytes.len());
        text.reserve(room.expect("a chunk is far smaller than memory"));
        let (result, _) = decoder.decode_to_string_without_replacement(bytes, text, last);
        if self.named.is_none()
            && let Some(zero) = text.find('\0')
        {
            text.truncate(zero);
            return Err(TextError::ZeroByte);
        }
        match result {
            DecoderResult::InputEmpty => Ok(()),
            DecoderResult::Malformed(..) => Err(TextError::Malformed(decoder.encoding())),
            DecoderResult::OutputFull => unreachable!("room was made for the longest output"),
        }
    }
}

/// Much UTF-16 is also valid UTF-8. It shows in the zero beside each ASCII character, line ends
/// included, which is always on the same side.
fn refuse_utf16(start: &[u8]) -> Result<(), TextError> {
    let (pairs, _) = start[..start.len().min(SNIFF_BYTES)].as_chunks();
    let little = pairs
        .iter()
        .filter(|pair| matches!(pair, [1..=255, 0]))
        .count();
    let big = pairs
        .iter()
        .filter(|pair| matches!(pair, [0, 1..=255]))
        .count();
    let ends_line = |pair: &[u8; 2]| matches!(pair, [b'\n' | b'\r', 0] | [0, b'\n' | b'\r']);
    if little.max(big) * 2 <= pairs.len() && !pairs.iter().any(ends_line) {
        return Ok(());
    }
    let label = if little >= big {
        "utf-16le"
    } else {
        "utf-16be"
    };
    Err(TextError::UnmarkedUtf16(label))
}
