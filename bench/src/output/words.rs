//! Figures, as people read them.

use clap::ValueEnum;
use indicatif::HumanCount;

use crate::analysis::Spread;

/// A size, exactly, in the largest unit that divides it.
pub fn size(bytes: usize) -> String {
    match bytes.trailing_zeros() {
        20.. => format!("{} MiB", bytes >> 20),
        10.. => format!("{} KiB", bytes >> 10),
        _ => format!("{bytes} B"),
    }
}

pub fn bytes(bytes: f64) -> String {
    scaled(bytes, &[" B", " kB", " MB", " GB", " TB"])
}

pub fn bits_per_sec(bytes_per_sec: u64) -> String {
    scaled(
        bytes_per_sec as f64 * 8.0,
        &[" bit/s", " kbit/s", " Mbit/s", " Gbit/s"],
    )
}

pub fn nanoseconds(ns: f64) -> String {
    scaled(ns, &[" ns", " us", " ms", " s"])
}

pub fn latency(us: f64) -> String {
    nanoseconds(us * 1e3)
}

/// A count in a few characters.
pub fn short(count: f64) -> String {
    scaled(count, &["", "k", "M", "G"])
}

pub fn whole(count: f64) -> String {
    HumanCount(count.round() as u64).to_string()
}

pub fn percent(share: f64) -> String {
    format!("{:.0}%", share * 100.0)
}

/// A ratio, with its range if the repeats differ.
pub fn times(ratio: Spread) -> String {
    let [median, lowest, highest] = [ratio.median, ratio.lowest, ratio.highest].map(three_digits);
    match lowest == highest {
        true => format!("{median}x"),
        false => format!("{median}x ({lowest}-{highest})"),
    }
}

pub fn counted(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

/// A choice, as the command line spells it.
pub fn name(choice: &impl ValueEnum) -> String {
    let value = choice.to_possible_value();
    value.map_or_else(String::new, |value| value.get_name().to_owned())
}

/// Text that may be anyone's, with nothing in it that a terminal would act on.
pub fn printable(text: &str) -> String {
    let reorders = |c| matches!(c, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
    let show = |c: char| match c.is_control() || reorders(c) {
        true => c.escape_default().to_string(),
        false => c.to_string(),
    };
    text.chars().map(show).collect()
}

pub fn three_digits(value: f64) -> String {
    match value {
        0.0 => "0".to_owned(),
        ..0.0995 => format!("{value:.3}"),
        0.0995..9.995 => format!("{value:.2}"),
        9.995..99.95 => format!("{value:.1}"),
        _ => format!("{value:.0}"),
    }
}

/// In the first of `units`, each a thousand times the last, that leaves three digits.
fn scaled(mut value: f64, units: &[&str]) -> String {
    let mut unit = 0;
    while value >= 999.5 && unit + 1 < units.len() {
        (value, unit) = (value / 1e3, unit + 1);
    }
    three_digits(value) + units[unit]
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn figures_take_the_unit_that_suits_them() {
        let latencies = [48.26, 999.7, 12_345.0, 2_500_000.0].map(latency);
        assert_eq!(latencies, ["48.3 us", "1.00 ms", "12.3 ms", "2.50 s"]);
        let sizes = [8, 4096, 4097, 4 << 20].map(size);
        assert_eq!(sizes, ["8 B", "4 KiB", "4097 B", "4 MiB"]);
    }
}
