//! Redis's patterns: `*`, `?`, `[a-z]`, `[^a]` and `\`.

/// It goes back only to the last `*`, so no pattern takes longer than the product of the two lengths.
pub(super) fn matches(mut pattern: &[u8], mut name: &[u8]) -> bool {
    if name.is_empty() {
        return matches!(pattern, b"" | b"*");
    }
    let mut star = None;
    loop {
        match (pattern, name) {
            ([b'*', rest @ ..], _) => (star, pattern) = (Some((rest, name)), rest),
            ([], []) => return true,
            ([_, ..], [byte, later @ ..]) if let (true, rest) = first_matches(pattern, *byte) => {
                (pattern, name) = (rest, later);
            }
            _ => {
                let Some((rest, [_, later @ ..])) = star else {
                    return false;
                };
                (star, pattern, name) = (Some((rest, later)), rest, later);
            }
        }
    }
}

/// Whether the pattern's first element matches, and the rest of the pattern.
fn first_matches(pattern: &[u8], byte: u8) -> (bool, &[u8]) {
    match pattern {
        [b'?', rest @ ..] => (true, rest),
        [b'[', b'^', set @ ..] => {
            let (found, rest) = in_set(set, byte);
            (!found, rest)
        }
        [b'[', set @ ..] => in_set(set, byte),
        [b'\\', literal, rest @ ..] | [literal, rest @ ..] => (*literal == byte, rest),
        [] => (false, pattern),
    }
}

fn in_set(mut set: &[u8], byte: u8) -> (bool, &[u8]) {
    let mut found = false;
    loop {
        let (low, high, rest) = match set {
            [] => return (found, set),
            [b'\\', only, rest @ ..] => (only, only, rest),
            [b']', rest @ ..] => return (found, rest),
            [low, b'-', high, rest @ ..] => (low, high, rest),
            [only, rest @ ..] => (only, only, rest),
        };
        found |= (low.min(high)..=low.max(high)).contains(&&byte);
        set = rest;
    }
}

#[cfg(test)]
mod tests {
    use super::matches;

    #[test]
    fn patterns_match_as_in_redis() {
        for (pattern, name, expected) in [
            ("h?llo*", "hello", true),
            ("*a*b", "xaab", true),
            ("*a*b", "xaabc", false),
            ("h[^e]llo", "hello", false),
            ("h[z-a]llo", "hello", true),
            ("\\*", "*", true),
            ("\\*", "a", false),
            ("[ab", "b", true),
            ("*a*a*a*a*a*a*a*a*a*a*a*a*b", &"a".repeat(1000), false),
        ] {
            assert_eq!(
                matches(pattern.as_bytes(), name.as_bytes()),
                expected,
                "{pattern}"
            );
        }
    }
}
