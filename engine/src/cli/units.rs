//! Sizes, durations and times, as people type them.

use std::time::{Duration, SystemTime};

/// No deadline needs more, and adding this much to a clock cannot overflow it.
const DURATION_MAX: Duration = Duration::from_secs(100 * 365 * 24 * 3600);

/// Below this, the unit was likely left out.
const SHARD_MEMORY_BYTES_MIN: u64 = 8 << 10;
const SHARD_MEMORY_BYTES_MAX: u64 = 1 << 50;

/// Text that is not the quantity that was asked for, with examples of what is.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{text:?} is not {expected}")]
pub struct UnitError {
    text: String,
    expected: &'static str,
}

fn refuse(text: &str, expected: &'static str) -> UnitError {
    let text = text.to_owned();
    UnitError { text, expected }
}

/// Parses a number of bytes. `4096`, `4k`, `4KB` and `4 KiB` are all 4,096.
pub fn parse_size(text: &str) -> Result<u64, UnitError> {
    let size = || {
        let (number, unit) = split_number(text)?;
        let unit = unit.trim_end_matches("bytes").trim_end_matches("byte");
        let power = match unit {
            "" | "b" => 0,
            "k" | "kb" | "ki" | "kib" => 1,
            "m" | "mb" | "mi" | "mib" => 2,
            "g" | "gb" | "gi" | "gib" => 3,
            "t" | "tb" | "ti" | "tib" => 4,
            _ => return None,
        };
        scale(&number, 1 << (10 * power))
    };
    size().ok_or_else(|| refuse(text, "a size such as 4096, 4k or 1.5 MiB"))
}

/// Parses a duration such as `250ms`, `1.5s` or `1m 30s`. A bare number is seconds.
pub fn parse_duration(text: &str) -> Result<Duration, UnitError> {
    let duration = match split_number(text) {
        Some((number, unit)) if unit.is_empty() => {
            let seconds = number.parse().ok();
            seconds.and_then(|seconds| Duration::try_from_secs_f64(seconds).ok())
        }
        // In lower case, since humantime takes `5M` for five months.
        Some((number, unit)) => humantime::parse_duration(&(number + &unit)).ok(),
        None => None,
    };
    (duration.filter(|duration| *duration <= DURATION_MAX))
        .ok_or_else(|| refuse(text, "a duration such as 5, 5s, 250ms or 1m30s"))
}

/// Parses a duration that is more than zero.
pub(super) fn parse_timeout(text: &str) -> Result<Duration, UnitError> {
    match parse_duration(text)? {
        Duration::ZERO => Err(refuse(text, "a duration above zero, such as 5s")),
        duration => Ok(duration),
    }
}

/// Parses how much of a stream to keep. Zero could mean nothing as well as no limit.
pub(super) fn parse_retained_size(text: &str) -> Result<u64, UnitError> {
    match parse_size(text)? {
        0 => Err(refuse(
            text,
            "a size above zero, such as 10G; for no limit in size, leave --size out",
        )),
        bytes => Ok(bytes),
    }
}

/// Parses how long to keep records. Taking `6M` for minutes would drop what was to last for months.
pub(super) fn parse_age(text: &str) -> Result<Duration, UnitError> {
    if text
        .split(|c: char| !c.is_alphabetic())
        .any(|unit| unit == "M")
    {
        return Err(refuse(
            text,
            "clear about its unit; write m for minutes, or months in full",
        ));
    }
    let age =
        parse_duration(text).map_err(|_| refuse(text, "an age such as 30m, 12h, 7d or 2 weeks"))?;
    if age < Duration::from_millis(1) {
        return Err(refuse(
            text,
            "an age of 1ms or more, such as 7d; for no limit in age, leave --age out",
        ));
    }
    Ok(age)
}

/// Parses what a shard's keys and streams may take in memory.
pub(super) fn parse_shard_memory(text: &str) -> Result<u64, UnitError> {
    match parse_size(text)? {
        bytes @ SHARD_MEMORY_BYTES_MIN..=SHARD_MEMORY_BYTES_MAX => Ok(bytes),
        _ => Err(refuse(text, "a size from 8k to 1024T, such as 512M")),
    }
}

/// Parses a count or an offset, with or without separators: `1,000,000`.
pub fn parse_count(text: &str) -> Result<u64, UnitError> {
    let whole = split_number(text).filter(|(_, unit)| unit.is_empty());
    (whole.and_then(|(number, _)| number.parse().ok()))
        .ok_or_else(|| refuse(text, "a whole number such as 0, 1000 or 1,000"))
}

/// Parses a moment: how long ago, a date and time with its zone, or `@` and Unix seconds.
pub(super) fn parse_time(text: &str) -> Result<SystemTime, UnitError> {
    time_before(text, SystemTime::now()).ok_or_else(|| {
        refuse(
            text,
            "a time such as 10m (ago), 2026-01-31T14:00:00Z, \"2026-01-31 15:00 +01:00\" \
             or @1769868000; a date needs its time zone, and a number its unit",
        )
    })
}

fn time_before(text: &str, now: SystemTime) -> Option<SystemTime> {
    let text = text.trim().to_lowercase();
    if text == "now" {
        return Some(now);
    }
    if let Some(seconds) = text.strip_prefix('@') {
        return Some(SystemTime::UNIX_EPOCH + parse_duration(seconds).ok()?);
    }
    if text.get(4..5) == Some("-") {
        return calendar_time(&text.to_uppercase());
    }
    let ago = text.trim_end_matches("ago").trim();
    // A bare number could as well be seconds since 1970.
    if !ago.ends_with(char::is_alphabetic) {
        return None;
    }
    let time = now.checked_sub(parse_duration(ago).ok()?)?;
    Some(time.max(SystemTime::UNIX_EPOCH))
}

fn calendar_time(text: &str) -> Option<SystemTime> {
    let (date, rest) = text.split_at_checked("2026-01-31".len())?;
    let rest = rest.trim_start_matches(['T', ' ']);
    let (clock, zone) = rest.split_at(rest.find(['Z', 'U', '+', '-'])?);
    let clock = match clock.trim() {
        "" => "00:00:00".to_owned(),
        clock if clock.len() == "14:00".len() => format!("{clock}:00"),
        clock => clock.to_owned(),
    };
    let time = humantime::parse_rfc3339(&format!("{date}T{clock}Z")).ok()?;
    if ["Z", "UTC"].contains(&zone) {
        return Some(time);
    }
    let digits = format!("{:0<4}", zone[1..].replace(':', ""));
    let (hours, minutes) = digits.split_at_checked(2).filter(|_| zone.len() > 2)?;
    let hours = hours.parse().ok().filter(|hours| *hours < 24)?;
    let minutes = minutes.parse().ok().filter(|minutes| *minutes < 60)?;
    let ahead = Duration::from_hours(hours) + Duration::from_mins(minutes);
    match &zone[..1] {
        "+" => time.checked_sub(ahead),
        "-" => time.checked_add(ahead),
        _ => None,
    }
}

/// The leading number without its separators, and the rest in lower case.
fn split_number(text: &str) -> Option<(String, String)> {
    let text = text.trim();
    let end = text.find(|c: char| !c.is_ascii_digit() && !".,_".contains(c));
    let (number, unit) = text.split_at(end.unwrap_or(text.len()));
    // A comma that does not group thousands may be a decimal comma: 1,5 is not 15.
    let whole = number.split('.').next()?;
    let grouped = whole.split(',').skip(1).all(|group| group.len() == 3);
    let plain = grouped && !number[whole.len()..].contains(',') && !number.starts_with("0,");
    let zero = if whole.is_empty() { "0" } else { "" };
    (plain && number.contains(|c: char| c.is_ascii_digit())).then(|| {
        let number = format!("{zero}{}", number.replace([',', '_'], ""));
        (number, unit.trim().to_lowercase())
    })
}

/// A decimal number of units, to the nearest byte. Bytes themselves have no fractions.
fn scale(number: &str, unit_bytes: u64) -> Option<u64> {
    if let Ok(whole) = number.parse::<u64>() {
        return whole.checked_mul(unit_bytes);
    }
    let bytes = number.parse::<f64>().ok()? * unit_bytes as f64;
    (unit_bytes > 1 && bytes < u64::MAX as f64).then_some(bytes.round() as u64)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes() {
        for text in [
            "4096",
            "4k",
            "4KB",
            " 4 KiB ",
            "4,096",
            "4_096 bytes",
            "4.0Ki",
        ] {
            assert_eq!(parse_size(text), Ok(4096), "{text}");
        }
        assert_eq!(parse_size("1.5 MiB"), Ok(3 << 19));
        assert_eq!(parse_size("8B"), Ok(8));
        for text in [
            "",
            "k",
            "-1",
            "1,5k",
            "4.096",
            "4 kbit",
            "1.2.3k",
            "99999999t",
        ] {
            assert!(parse_size(text).is_err(), "{text}");
        }
    }

    #[test]
    fn durations() {
        for (text, millis) in [
            ("5", 5000),
            (" 5 S", 5000),
            ("5 seconds", 5000),
            (".5", 500),
            ("1.5s", 1500),
            ("1,000ms", 1000),
            ("1m 30s", 90_000),
            ("2M", 120_000),
        ] {
            assert_eq!(parse_duration(text), Ok(Duration::from_millis(millis)));
        }
        for text in [
            "",
            "s",
            "-1",
            "1,5",
            "0,500",
            "inf",
            "5 parsecs",
            "1000000y",
        ] {
            assert!(parse_duration(text).is_err(), "{text}");
        }
        assert!(parse_timeout("0s").is_err());
    }

    #[test]
    fn limits_refuse_zero_and_what_could_be_misread() {
        for (text, hours) in [
            ("7d", 168),
            ("7 Days", 168),
            ("1w", 168),
            ("1.5d", 36),
            ("60m", 1),
            ("60 MIN", 1),
        ] {
            assert_eq!(parse_age(text), Ok(Duration::from_hours(hours)), "{text}");
        }
        assert!(parse_age("6 months").unwrap() > Duration::from_hours(180 * 24));
        for text in ["0", "0d", "10us", "6M", "1y 6 M", "-1d", "forever"] {
            assert!(parse_age(text).is_err(), "{text}");
        }
        assert_eq!(parse_retained_size("10G"), Ok(10 << 30));
        for text in ["0", "0G", "0.0001k"] {
            assert!(parse_retained_size(text).is_err(), "{text}");
        }
        assert_eq!(parse_shard_memory("8k"), Ok(8192));
        for text in ["0", "4096", "1025T"] {
            assert!(parse_shard_memory(text).is_err(), "{text}");
        }
    }

    #[test]
    fn counts() {
        assert_eq!(parse_count(" 1,000,000"), Ok(1_000_000));
        assert!(parse_count("1.000").is_err());
        assert!(parse_count("10k").is_err());
    }

    #[test]
    fn times() {
        let moment = SystemTime::UNIX_EPOCH + Duration::from_secs(1_769_868_000);
        let now = moment + Duration::from_mins(10);
        for text in [
            "10m",
            "10 minutes ago",
            "@1769868000",
            "2026-01-31T14:00:00Z",
            "2026-01-31t14:00:00.000z",
            "2026-01-31 14:00 UTC",
            "2026-01-31 15:00 +01",
            "2026-01-31T19:30:00+05:30",
            "2026-01-31 06:00:00 -0800",
            "2026-01-31 -14:00",
        ] {
            assert_eq!(time_before(text, now), Some(moment), "{text}");
        }
        for text in [
            "1769868000",
            "2026-01-31 14:00",
            "2026-02-31Z",
            "2026-é",
            "2026-01-31+",
        ] {
            assert_eq!(time_before(text, now), None, "{text}");
        }
    }
}
