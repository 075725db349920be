//! The flags' values, as people type them.

use std::time::{Duration, SystemTime};

use anyhow::{Context, Result, bail, ensure};
use rota_engine::cli::units;
use rota_wire::limits::{NODES_MAX, RECORD_BYTES_MAX};

const DURATION_MIN: Duration = Duration::from_millis(10);
const DURATION_MAX: Duration = Duration::from_hours(24);

/// A value for every node, and exceptions for some, which are named by number or by region.
#[derive(Clone, Debug, PartialEq)]
pub struct PerNode<T> {
    pub all: Option<T>,
    pub named: Vec<(String, T)>,
}

impl<T> PerNode<T> {
    pub fn every(value: T) -> Self {
        let (all, named) = (Some(value), Vec::new());
        Self { all, named }
    }

    /// Parses `VALUE`, `NODE=VALUE`, or several of them with commas between.
    pub fn parse(text: &str, value: fn(&str) -> Result<T>) -> Result<Self> {
        if let Ok(all) = value(text) {
            return Ok(Self::every(all));
        }
        let mut items = text.split(',').peekable();
        let all = items.next_if(|first| !first.contains('='));
        let named = |item: &str| {
            let (node, text) = item.split_once('=').with_context(|| {
                format!("{item:?} is not NODE=VALUE; write a decimal with a point")
            })?;
            Ok((node.trim().to_owned(), value(text)?))
        };
        Ok(Self {
            named: items.map(named).collect::<Result<_>>()?,
            all: all.map(value).transpose()?,
        })
    }
}

/// The lengths of records.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Sizes(pub Vec<usize>);

pub fn sizes(text: &str) -> Result<Sizes> {
    let size = |text: &str| {
        let bytes = units::parse_size(text)?;
        ensure!(
            (1..=RECORD_BYTES_MAX as u64).contains(&bytes),
            "the size is from 1 B to {} MiB",
            RECORD_BYTES_MAX >> 20
        );
        Ok(bytes as usize)
    };
    let items = match units::parse_size(text) {
        Ok(_) if text.contains(",0") => vec![text],
        Ok(whole) if text.contains(',') => {
            let list = text.replace(',', "B,");
            bail!("that may be one size or several; write {whole}, or {list}")
        }
        _ => text.split(',').collect(),
    };
    let sizes = items.into_iter().map(size);
    sizes.collect::<Result<_>>().map(Sizes)
}

pub fn retained_size(text: &str) -> Result<u64> {
    let bytes = units::parse_size(text)?;
    ensure!(bytes >= 1 << 20, "retain 1 MiB or more, such as 256M");
    Ok(bytes)
}

pub fn duration(text: &str) -> Result<Duration> {
    let duration = units::parse_duration(text)?;
    ensure!(
        (DURATION_MIN..=DURATION_MAX).contains(&duration),
        "it is from 10 ms to 24 hours"
    );
    Ok(duration)
}

/// A duration that may be zero.
pub fn delay(text: &str) -> Result<Duration> {
    let delay = units::parse_duration(text)?;
    ensure!(delay <= DURATION_MAX, "it is at most 24 hours");
    Ok(delay)
}

pub fn call_cost(text: &str) -> Result<Duration> {
    let cost = units::parse_duration(text)?;
    ensure!(
        cost <= Duration::from_millis(100),
        "it is at most 100ms; give a unit, as in 20us"
    );
    Ok(cost)
}

pub fn nodes(text: &str) -> Result<u16> {
    let count = text.trim().parse().unwrap_or(0u16);
    ensure!(
        count % 2 == 1 && usize::from(count) <= NODES_MAX,
        "a cluster has 1, 3, 5 or 7 nodes"
    );
    Ok(count)
}

pub fn count(text: &str, most: u64) -> Result<usize> {
    let count = units::parse_count(text).ok().or_else(|| {
        let (number, unit) = quantity(text)?;
        let count = number * multiple(&unit)?;
        (count.fract() == 0.0).then_some(count as u64)
    });
    let count = count.filter(|count| (1..=most).contains(count));
    Ok(count.with_context(|| format!("give a whole number from 1 to {most}"))? as usize)
}

/// Calls a second.
pub fn rate(text: &str) -> Result<u64> {
    let text = text.trim().to_lowercase();
    let text = text.trim_end_matches("/s").trim_end_matches("ops");
    Ok(count(text, 1_000_000_000)? as u64)
}

/// Bytes a second, from bits with decimal prefixes as networks have them, or from a size a second,
/// whose prefixes are binary however they are spelled.
pub fn bandwidth(text: &str) -> Result<u64> {
    let text = text.trim();
    let bits = || {
        let (number, unit) = quantity(text.trim_end_matches("/s"))?;
        let mut suffixes = ["bits", "bit", "bps", "b"].into_iter();
        let prefix = suffixes.find_map(|suffix| unit.strip_suffix(suffix))?;
        Some((number * multiple(prefix)? / 8.0) as u64)
    };
    // As in `MB/s` and `Mb/s`, only the letter's case tells bytes from bits.
    let bytes = match text.strip_suffix("/s").or(text.strip_suffix("ps")) {
        Some(size) if size.ends_with('B') => units::parse_size(size).ok(),
        None if !text.to_lowercase().contains("bit") => None,
        _ => bits(),
    };
    let bytes = bytes.context("give a rate with its unit, such as 100mbit, 1gbit or 12MiB/s")?;
    ensure!(bytes >= 12_500, "the least is 100kbit");
    Ok(bytes)
}

pub fn cores(text: &str) -> Result<f64> {
    let cores = quantity(text).and_then(|(number, unit)| match unit.as_str() {
        "" | "core" | "cores" => Some(number),
        "%" => Some(number / 100.0),
        "m" => Some(number / 1000.0),
        _ => None,
    });
    (cores.filter(|cores| (0.01..=1024.0).contains(cores)))
        .context("give a number of cores from 0.01 to 1024, such as 0.5, 50% or 500m")
}

/// A part of a whole, from 0 to 1.
pub fn share(text: &str) -> Result<f64> {
    let share = quantity(text).and_then(|(number, unit)| match unit.as_str() {
        "%" => Some(number / 100.0),
        "" => Some(number),
        _ => None,
    });
    (share.filter(|share| *share <= 1.0)).context("give a share such as 90% or 0.9")
}

pub fn moment(text: &str) -> Result<SystemTime> {
    let moment = match text.trim().strip_prefix('@') {
        Some(seconds) => (units::parse_duration(seconds).ok()).map(|s| SystemTime::UNIX_EPOCH + s),
        None => humantime::parse_rfc3339(&text.trim().replace(' ', "T")).ok(),
    };
    moment.context("give @ and Unix seconds, or a time in UTC such as 2026-01-31T14:00:00Z")
}

/// A number, and its unit in lower case.
fn quantity(text: &str) -> Option<(f64, String)> {
    let text = text.trim();
    let end = text.find(|c: char| !c.is_ascii_digit() && c != '.');
    let (number, unit) = text.split_at(end.unwrap_or(text.len()));
    Some((number.parse().ok()?, unit.trim().to_lowercase()))
}

fn multiple(prefix: &str) -> Option<f64> {
    let power = ["", "k", "m", "g"].iter().position(|it| *it == prefix)?;
    Some(1000f64.powi(power as i32))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bits_and_bytes_are_told_apart() {
        for text in ["100mbit", "100 Mbit/s", "100Mbps", "100 Mb/s", "0.1Gbit"] {
            assert_eq!(bandwidth(text).unwrap(), 12_500_000, "{text}");
        }
        for text in ["12MB/s", "12 MiB/s", "12MBps"] {
            assert_eq!(bandwidth(text).unwrap(), 12 << 20, "{text}");
        }
        for text in ["100", "100M", "100mb", "fast", "1kbit", "-5mbit"] {
            assert!(bandwidth(text).is_err(), "{text}");
        }
    }

    #[test]
    fn counts_and_shares_are_taken_as_typed() {
        let rates = ["1500000", "1,500,000", "1.5M", "1500k ops/s"].map(|text| rate(text).unwrap());
        assert_eq!(rates, [1_500_000; 4]);
        assert_eq!(["90%", "0.9", ".9"].map(|t| share(t).unwrap()), [0.9; 3]);
        assert_eq!(["50 %", "0.5", "500m"].map(|t| cores(t).unwrap()), [0.5; 3]);
        assert!(rate("0").is_err() && rate("1.5").is_err() && share("90").is_err());
    }

    #[test]
    fn a_comma_is_never_guessed_at() {
        assert_eq!(sizes("8,4k").unwrap().0, [8, 4096]);
        assert_eq!(sizes("4,096").unwrap().0, [4096]);
        let error = sizes("65,536").unwrap_err().to_string();
        assert!(error.contains("65536, or 65B,536"), "{error}");
        let limits = PerNode::parse("0.5, Seoul=0.05", cores).unwrap();
        assert_eq!(limits.all, Some(0.5));
        assert_eq!(limits.named, [("Seoul".to_owned(), 0.05)]);
        let error = PerNode::parse("1,5", cores).unwrap_err().to_string();
        assert!(error.contains("with a point"), "{error}");
    }
}
