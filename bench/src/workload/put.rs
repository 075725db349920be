//! Sets a client's keys in rotation, so that each must end with the value of its last turn.

use std::collections::VecDeque;
use std::fmt;
use std::sync::atomic::Ordering::Relaxed;

use anyhow::{Context, Result};
use rota_wire::{Client, Pending};

use super::{Content, Mismatch, Workload};
use crate::control::Control;
use crate::plan::Plan;

/// Over all clients. Nodes hold values in memory, so there are fewer keys when they are large.
const KEYS_MAX: usize = 100_000;
const VALUES_BYTES_MAX: usize = 32 << 20;

const GETS_IN_FLIGHT: usize = 512;

pub struct Put {
    /// The hash tag that puts all the keys on one shard.
    tag: String,
    keys: Vec<String>,
    content: Content,
}

impl Workload for Put {
    type Reply = ();

    fn new(plan: &Plan, tag: String, content: Content) -> Self {
        let count = KEYS_MAX.min(VALUES_BYTES_MAX / plan.size_bytes) / plan.clients;
        let key = |number| format!("{{{tag}}}{number}");
        let keys = (0..count.max(1)).map(key).collect();
        Self { tag, keys, content }
    }

    #[inline]
    fn call(&mut self, client: &Client, index: u64) -> Pending<()> {
        let key = &self.keys[(index % self.keys.len() as u64) as usize];
        client.put(key, self.content.record(index))
    }

    fn check_reply(&self, _: u64, (): ()) -> Result<(), Mismatch> {
        Ok(())
    }

    fn stored(&self, calls: u64) -> u64 {
        calls.min(self.keys.len() as u64)
    }

    fn verify(&mut self, client: &Client, calls: u64, control: &Control) -> Result<()> {
        self.read_back(calls, control, |key| client.get(key))
    }
}

impl Put {
    /// Checks the values of the last turn round the keys, which are all that `calls` calls leave.
    fn read_back<V, F>(
        &mut self,
        calls: u64,
        control: &Control,
        get: impl Fn(&str) -> F,
    ) -> Result<()>
    where
        V: AsRef<[u8]>,
        F: Future<Output = Result<Option<V>, rota_wire::Error>> + Unpin,
    {
        let last_turn = calls - self.stored(calls)..calls;
        let mut asks = last_turn.map(|index| {
            let key = &self.keys[(index % self.keys.len() as u64) as usize];
            (index, key, get(key))
        });
        let mut gets: VecDeque<_> = asks.by_ref().take(GETS_IN_FLIGHT).collect();
        while let Some((index, key, pending)) = gets.pop_front() {
            let value = control
                .wait(pending)?
                .with_context(|| format!("cannot read key {key:?} back"))?;
            let checked = match value {
                Some(value) => self.content.check(index, value.as_ref()),
                None => Err(format!("is absent, though call {index} set it")),
            };
            checked.map_err(|wrong| Mismatch(format!("key {key:?} {wrong}")))?;
            control.verified.fetch_add(1, Relaxed);
            gets.extend(asks.next());
        }
        Ok(())
    }
}

impl fmt::Display for Put {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "the keys tagged {:?}", self.tag)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashMap;
    use std::future;

    use super::*;
    use crate::plan::tests::plan;

    const KEYS: u64 = 1000;

    /// Verifies `calls` calls against a store that has carried out those in `applied`.
    fn verify(calls: u64, applied: impl Iterator<Item = u64>) -> Result<u64, String> {
        let plan = plan(2, "--clients 100");
        let mut put = Put::new(&plan, "t".to_owned(), Content::new(1, 0, 8));
        let pair = |index| {
            (
                format!("{{t}}{}", index % KEYS),
                put.content.record(index).to_vec(),
            )
        };
        let store: HashMap<_, _> = applied.map(pair).collect();
        let control = Control::default();
        let outcome = put.read_back(calls, &control, |key| future::ready(Ok(store.get(key))));
        outcome.map_err(|error| error.downcast::<Mismatch>().unwrap().0)?;
        Ok(control.verified.into_inner())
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
