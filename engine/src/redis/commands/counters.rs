//! Values that are numbers.

use rustc_apfloat::ieee::X87DoubleExtended;
use rustc_apfloat::{Float, Round, Status};

use crate::redis::dispatch::{Writing, as_value};
use crate::redis::words::{self, Result, Words, ensure, error};

/// Replaces a value with what `change` makes of it, and keeps its deadline.
fn update<T: ToString>(
    cx: &mut Writing<'_, '_>,
    key: &[u8],
    change: impl FnOnce(&[u8]) -> Result<T>,
) -> Result<T> {
    let place = cx.store.place_of(key);
    let row = place.map(|place| cx.store.at(place).1);
    let new = change(row.map(as_value).transpose()?.map_or(b"0", |value| value))?;
    cx.store.set(
        key,
        place,
        new.to_string().as_bytes(),
        row.and_then(|row| row.deadline_ms()),
    );
    Ok(new)
}

pub fn add<const SIGN: i64>(cx: &mut Writing<'_, '_>, words: Words<'_>) -> Result {
    let step = words.get(2).map_or(Ok(1), |word| words::integer(word))?;
    let step = step
        .checked_mul(SIGN)
        .ok_or(error("ERR decrement would overflow"))?;
    let sum = update(cx, words[1], |value| {
        (words::integer(value)?.checked_add(step))
            .ok_or(error("ERR increment or decrement would overflow"))
    })?;
    cx.out.integer(sum);
    Ok(())
}

/// Redis adds in C's `long double`. This is x86's, in software, so that every replica gets the same digits.
pub fn add_float(cx: &mut Writing<'_, '_>, words: Words<'_>) -> Result {
    let sum = update(cx, words[1], |value| {
        let sum = (float(value)? + float(words[2])?).value;
        ensure(
            sum.is_finite(),
            error("ERR increment would produce NaN or Infinity"),
        )?;
        Ok(decimal(sum))
    })?;
    cx.out.string(sum);
    Ok(())
}

fn float(word: &[u8]) -> Result<X87DoubleExtended> {
    // The standard library says what a number looks like.
    let text = str::from_utf8(word)
        .ok()
        .filter(|text| text.len() < 5 << 10);
    let parsed = text.and_then(|text| match text.parse::<f64>().ok()? {
        _ if text.contains(['i', 'I']) => Some(X87DoubleExtended::INFINITY),
        rough if rough.is_nan() => None,
        _ => {
            let exact = X87DoubleExtended::from_str_r(text, Round::NearestTiesToEven).ok()?;
            let vanished = exact.status.contains(Status::UNDERFLOW) && exact.value.is_zero();
            (exact.value.is_finite() && !vanished).then_some(exact.value)
        }
    });
    parsed.ok_or(error("ERR value is not a valid float"))
}

/// Seventeen places after the point, less the zeros at their end.
fn decimal(number: X87DoubleExtended) -> String {
    const PLACES: usize = 17;
    let bits = number.to_bits();
    let exponent = ((bits >> 64) as i32 & 0x7fff).max(1) - 16383 - 63;
    let mut scaled = u128::from(bits as u64) * 10_u128.pow(PLACES as u32);
    if exponent < 0 {
        let shift = exponent.unsigned_abs().min(127);
        let (whole, rest, half) = (
            scaled >> shift,
            scaled & ((1 << shift) - 1),
            1 << (shift - 1),
        );
        scaled = whole + u128::from(rest > half || (rest == half && whole % 2 == 1));
    }
    // The least digit first.
    let mut digits = Vec::from_iter(
        format!("{scaled:018}")
            .bytes()
            .rev()
            .map(|digit| u64::from(digit - b'0')),
    );
    for doublings in (0..exponent)
        .step_by(32)
        .map(|done| (exponent - done).min(32))
    {
        let mut carry = 0;
        for digit in &mut digits {
            carry += *digit << doublings;
            (*digit, carry) = (carry % 10, carry / 10);
        }
        while carry > 0 {
            digits.push(carry % 10);
            carry /= 10;
        }
    }
    let mut text = String::from_iter(
        digits
            .iter()
            .rev()
            .map(|digit| char::from(b'0' + *digit as u8)),
    );
    text.insert(text.len() - PLACES, '.');
    let sign = if number.is_negative() && scaled > 0 {
        "-"
    } else {
        ""
    };
    format!("{sign}{}", text.trim_end_matches('0').trim_end_matches('.'))
}
