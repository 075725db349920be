//! Sets a client's keys in rotation, so that each must end with the value of its last turn.

use std::task::Context;
use std::time::Instant;

use anyhow::{Context as _, Result};
use rota_wire::Client;

use super::{Content, Flight, Post, Way, keys};
use crate::control::Control;
use crate::load::{Answered, Caller, Kind};
use crate::plan::Plan;

pub struct Put {
    client: Client,
    keys: Vec<String>,
    content: Content,
    flight: Flight<()>,
    calls: u64,
    way_back: Way,
}

impl Put {
    pub fn new(plan: &Plan, post: Post) -> Result<Self> {
        Ok(Self {
            client: post.writer.connect()?,
            keys: keys::names(&post.name, plan.keys),
            content: post.content,
            flight: Flight::new(Kind::Write),
            calls: 0,
            way_back: post.reader,
        })
    }
}

impl Caller for Put {
    fn call(&mut self, due: Instant, count: usize) -> Result<()> {
        let put = |place| {
            let index = self.calls + place as u64;
            let key = &self.keys[(index % self.keys.len() as u64) as usize];
            (self.client.put(key, self.content.record(index)), ())
        };
        self.flight.extend(due, (0..count).map(put));
        self.calls += count as u64;
        Ok(())
    }

    fn collect(&mut self, cx: &mut Context<'_>, answers: &mut Vec<Answered>) -> Result<()> {
        (self.flight.collect(cx, answers, |(), ()| {})).context("a put failed")
    }

    fn verify(&mut self, control: &Control) -> Result<u64> {
        let (reader, expected) = (self.way_back.connect()?, last_turn(&self.keys, self.calls));
        keys::read_back(expected, &mut self.content, control, |key| reader.get(key))
    }

    fn clean_up(&mut self) -> Result<()> {
        let used = self.keys.len().min(self.calls as usize);
        keys::remove(&self.client, &self.keys[..used])
    }
}

/// The calls of the last turn round the keys, which are all that `calls` calls leave.
fn last_turn(keys: &[String], calls: u64) -> impl Iterator<Item = (&String, u64)> {
    let count = keys.len() as u64;
    (calls.saturating_sub(count)..calls).map(move |index| (&keys[(index % count) as usize], index))
}

#[cfg(test)]
mod tests {
    use std::collections::HashMap;
    use std::future;

    use super::*;
    use crate::load::Mismatch;

    const KEYS: u64 = 1000;

    /// Verifies `calls` calls against a store that has carried out those in `applied`.
    fn verify(calls: u64, applied: impl Iterator<Item = u64>) -> Result<u64, String> {
        let (names, mut content) = (keys::names("t", KEYS as usize), Content::new(1, 0, 8));
        let pair = |index| {
            (
                format!("{{t}}{}", index % KEYS),
                content.record(index).to_vec(),
            )
        };
        let store: HashMap<_, _> = applied.map(pair).collect();
        let get = |key: &str| future::ready(Ok(store.get(key)));
        keys::read_back(
            last_turn(&names, calls),
            &mut content,
            &Control::default(),
            get,
        )
        .map_err(|error| error.downcast::<Mismatch>().unwrap().0)
    }

    #[test]
    fn every_key_that_was_set_is_checked() {
        assert_eq!(verify(10, 0..10), Ok(10));
        assert_eq!(verify(2500, 0..2500), Ok(KEYS));
    }

    #[test]
    fn a_lost_or_repeated_put_is_caught() {
        let absent = r#"key "{t}9" is absent, though call 9 set it"#;
        assert_eq!(verify(10, 0..9), Err(absent.to_owned()));
        let stale = r#"key "{t}499" holds what call 1499 wrote, not call 2499"#;
        assert_eq!(verify(2500, 0..2499), Err(stale.to_owned()));
        assert_eq!(verify(2500, (0..2500).chain([1499])), Err(stale.to_owned()));
    }
}
