//! The file of tokens. No message quotes it, since any word of a bad line may be a secret.

use std::collections::HashMap;

use anyhow::{Context, Result, bail, ensure};
use ring::digest::{SHA256, digest};
use rota_wire::limits::TOKEN_BYTES;
use rota_wire::protocol::{Right, Token};

/// By their hashes, so that the time of a lookup says nothing about a token.
pub(super) struct Tokens(HashMap<Vec<u8>, Right>);

impl Tokens {
    pub fn parse(text: &str) -> Result<Self> {
        let mut tokens = HashMap::new();
        for (number, line) in (1..).zip(text.lines()) {
            let mut words = line
                .split_whitespace()
                .take_while(|word| !word.starts_with('#'));
            let (right, token) = match (words.next(), words.next(), words.next()) {
                (None, ..) => continue,
                (Some(right), Some(token), None) => (right, token),
                _ => bail!("line {number} is not a right and a token, with a space between them"),
            };
            let mut rights = [Right::Read, Right::Write, Right::Admin].into_iter();
            let right = rights.find(|known| right.eq_ignore_ascii_case(&known.to_string()));
            let right = right.with_context(|| {
                format!("line {number} does not start with read, write or admin")
            })?;
            let (least, most) = TOKEN_BYTES.into_inner();
            ensure!(
                TOKEN_BYTES.contains(&token.len())
                    && token.bytes().all(|byte| byte.is_ascii_graphic()),
                "the token on line {number} is not {least} to {most} characters of ASCII"
            );
            let earlier = tokens.insert(hash(token.as_bytes()), right);
            ensure!(
                earlier.is_none_or(|earlier| earlier == right),
                "the token on line {number} has another right on an earlier line"
            );
        }
        ensure!(!tokens.is_empty(), "it has none");
        Ok(Self(tokens))
    }

    pub fn right_of(&self, token: &Token) -> Option<Right> {
        self.0.get(&hash(&token.0)).copied()
    }
}

fn hash(token: &[u8]) -> Vec<u8> {
    digest(&SHA256, token).as_ref().to_vec()
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECRET: &str = "0123456789abcdef";

    #[test]
    fn comments_blank_lines_and_case_do_not_matter() {
        let tokens = Tokens::parse(&format!("# ours\n\n  Write\t{SECRET}  # billing\n")).unwrap();
        let right = |token: &str| tokens.right_of(&Token(token.into()));
        assert_eq!(
            (right(SECRET), right(&SECRET[1..])),
            (Some(Right::Write), None)
        );
    }

    #[test]
    fn a_bad_line_is_named_and_never_quoted() {
        for (text, reason) in [
            (SECRET.to_owned(), "line 1 is not a right and a token"),
            (format!("\n{SECRET} read"), "line 2 does not start with"),
            ("read 0123".into(), "16 to 512"),
            (format!("read {SECRET}\nadmin {SECRET}"), "another right"),
            ("# nothing".into(), "none"),
        ] {
            let error = Tokens::parse(&text).err().unwrap().to_string();
            assert!(error.contains(reason) && !error.contains("0123"), "{error}");
        }
    }
}
