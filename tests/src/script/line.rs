//! One line of a scenario: a verb, `name=value` options and plain words.

use std::collections::BTreeMap;
use std::str::FromStr;

use anyhow::{Context, Result, anyhow, ensure};

/// A parsed line. Taking its parts uses them up, so that a mistyped one is noticed.
pub(super) struct Line<'a> {
    pub verb: &'a str,
    options: BTreeMap<&'a str, &'a str>,
    words: Vec<&'a str>,
}

impl<'a> Line<'a> {
    /// Nothing, if the line is blank or a comment.
    pub fn parse(text: &'a str) -> Option<Self> {
        let mut parts = text
            .split_whitespace()
            .take_while(|part| !part.starts_with('#'));
        let mut line = Self {
            verb: parts.next()?,
            options: BTreeMap::new(),
            words: Vec::new(),
        };
        for part in parts {
            match part.split_once('=') {
                Some((name, value)) => drop(line.options.insert(name, value)),
                None => line.words.insert(0, part.trim_matches('"')),
            }
        }
        Some(line)
    }

    pub fn option<T: FromStr>(&mut self, name: &str) -> Result<Option<T>> {
        let parse = |value: &str| value.parse().map_err(|_| anyhow!("bad {name}: {value:?}"));
        self.options.remove(name).map(parse).transpose()
    }

    /// The values of an option that lists several, with commas.
    pub fn list<T: FromStr>(&mut self, name: &str) -> Result<Option<Vec<T>>> {
        let parse = |value: &str| value.parse().map_err(|_| anyhow!("bad {name}: {value:?}"));
        self.options
            .remove(name)
            .map(|values| values.split(',').map(parse).collect())
            .transpose()
    }

    pub fn word(&mut self) -> Result<&'a str> {
        self.words.pop().context("a word is missing")
    }

    pub fn words(&mut self) -> impl Iterator<Item = &'a str> {
        self.words.drain(..).rev()
    }

    pub fn finish(self) -> Result<()> {
        ensure!(
            self.options.is_empty() && self.words.is_empty(),
            "unknown: {:?} {:?}",
            self.options,
            self.words
        );
        Ok(())
    }
}
