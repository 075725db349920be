//! Writing results and diagnostics, to readers that may have gone away.

use std::fmt::Display;
use std::io::{self, Write};
use std::time::Duration;

use anyhow::{Context, Result};
use comfy_table::{Table, presets};

/// Prints a diagnostic. With standard error closed there is nobody left to tell.
pub(super) fn warn(message: impl Display) {
    let _ = writeln!(io::stderr(), "rota: {message}");
}

/// Prints a result and a newline.
pub(super) fn print(result: impl Display) -> Result<()> {
    write(format!("{result}\n").as_bytes()).map(drop)
}

/// Whether standard output still has a reader.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Reader {
    Present,
    /// It has all that it wants, as `head` does. That is no failure.
    Gone,
}

/// Writes to standard output at once.
pub(super) fn write(bytes: &[u8]) -> Result<Reader> {
    let mut out = io::stdout().lock();
    match out.write_all(bytes).and_then(|()| out.flush()) {
        Ok(()) => Ok(Reader::Present),
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(Reader::Gone),
        Err(error) => Err(error).context("cannot write to standard output"),
    }
}

/// A table with no lines.
pub(super) fn table(header: &[&str]) -> Table {
    let mut table = Table::new();
    table
        .load_style(presets::NOTHING)
        .set_header(header.to_vec());
    for column in table.column_iter_mut() {
        column.set_padding((0, 2));
    }
    table
}

/// `1 record`, `2 records`.
pub(super) fn count(count: u64, noun: &str) -> String {
    let plural = if count == 1 { "" } else { "s" };
    format!("{count} {noun}{plural}")
}

/// `1 byte`, `10 GiB`, `1.5 MiB`: to a tenth of the unit.
pub(super) fn size(bytes: u64) -> String {
    let units = [(40, "TiB"), (30, "GiB"), (20, "MiB"), (10, "KiB")];
    match units.into_iter().find(|(shift, _)| bytes >> shift > 0) {
        Some((shift, unit)) => {
            let tenths = (bytes as f64 * 10.0 / (1u64 << shift) as f64).round();
            format!("{} {unit}", tenths / 10.0)
        }
        None => count(bytes, "byte"),
    }
}

/// `90d`, `1m 30s`. Months and years are left out, since their length is a matter of opinion.
pub(super) fn duration(duration: Duration) -> String {
    let units = [
        (86_400_000, "d"),
        (3_600_000, "h"),
        (60_000, "m"),
        (1000, "s"),
        (1, "ms"),
    ];
    let (mut parts, mut rest_ms) = (Vec::new(), duration.as_millis());
    for (unit_ms, unit) in units {
        if rest_ms >= unit_ms || (unit_ms == 1 && parts.is_empty()) {
            parts.push(format!("{}{unit}", rest_ms / unit_ms));
        }
        rest_ms %= unit_ms;
    }
    parts.join(" ")
}

/// Adds a JSON field: `"name":"text"`, or `"name_hex":"ff00"` for bytes that are not UTF-8.
pub(super) fn push_json_field(out: &mut Vec<u8>, name: &str, bytes: &[u8]) -> io::Result<()> {
    if let Ok(text) = str::from_utf8(bytes) {
        write!(out, "\"{name}\":")?;
        return Ok(serde_json::to_writer(out, text)?);
    }
    write!(out, "\"{name}_hex\":\"")?;
    let digit = |nibble: u8| b"0123456789abcdef"[usize::from(nibble)];
    out.extend(bytes.iter().flat_map(|b| [digit(b >> 4), digit(b & 15)]));
    out.write_all(b"\"")
}

/// Adds bytes in a form that a terminal shows and does not obey.
pub(super) fn push_escaped(out: &mut Vec<u8>, bytes: &[u8]) -> io::Result<()> {
    for chunk in bytes.utf8_chunks() {
        for c in chunk.valid().chars() {
            if c.is_control() && c != '\t' && c != '\n' {
                write!(out, "{}", c.escape_debug())?;
            } else {
                write!(out, "{c}")?;
            }
        }
        write!(out, "{}", chunk.invalid().escape_ascii())?;
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_and_durations_read_as_they_are_typed() {
        let sizes = [0, 1, 1023, 1024, 3 << 19, 10 << 30, u64::MAX].map(size);
        assert_eq!(
            sizes.join(", "),
            "0 bytes, 1 byte, 1023 bytes, 1 KiB, 1.5 MiB, 10 GiB, 16777216 TiB"
        );
        let durations = [0, 1500, 90_000, 90 * 86_400_000].map(Duration::from_millis);
        assert_eq!(
            durations.map(duration),
            ["0ms", "1s 500ms", "1m 30s", "90d"]
        );
    }

    #[test]
    fn a_terminal_gets_no_control_characters() {
        let mut out = Vec::new();
        push_escaped(&mut out, b"caf\xc3\xa9\t\x1b[2J\r\xff").unwrap();
        assert_eq!(out, "café\t\\u{1b}[2J\\r\\xff".as_bytes());
    }
}
