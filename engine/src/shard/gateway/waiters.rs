//! Blocked reads, by the streams that they wait for.

use std::collections::{BTreeMap, BTreeSet};

use rota_wire::protocol::Batch;

use super::Caller;
use crate::redis::{Wake, Watch};
use crate::state::{Name, Store};

#[derive(Debug, Default)]
pub(in crate::shard) struct Waiters {
    /// The longest waiting first. One that waits for several streams is under each.
    by_key: BTreeMap<Name, Vec<(Caller, Watch)>>,
    /// The streams that may have changed since the last check.
    changed: BTreeSet<Name>,
    all_changed: bool,
}

impl Waiters {
    pub(super) fn add(&mut self, caller: Caller, watches: Vec<Watch>) {
        for watch in watches {
            self.changed.insert(watch.key.clone());
            self.by_key
                .entry(watch.key.clone())
                .or_default()
                .push((caller.clone(), watch));
        }
    }

    pub fn written(&mut self, batch: &Batch) {
        if self.by_key.is_empty() {
            return;
        }
        for command in batch.commands() {
            self.all_changed |= command.name().is_empty();
            self.changed.extend(
                self.by_key
                    .get_key_value(command.name())
                    .map(|(key, _)| key.clone()),
            );
        }
    }

    /// Those that should look again. Of one group's consumers, it wakes no more than there are records.
    /// Checking `all` now and then covers a consumer that was woken and has gone, and whatever changes with no
    /// command: a deadline, or a snapshot.
    pub(super) fn check(&mut self, store: &Store, all: bool) -> Vec<(Caller, Wake)> {
        if std::mem::take(&mut self.all_changed) || all {
            self.changed = self.by_key.keys().cloned().collect();
        }
        let mut woken = Vec::new();
        for key in std::mem::take(&mut self.changed) {
            let Some(waiters) = self.by_key.get_mut(&key) else {
                continue;
            };
            let mut served = BTreeMap::<Name, u64>::new();
            waiters.retain(|(caller, watch)| {
                let Some(wake) = watch.check(store).filter(|_| caller.is_waiting()) else {
                    return caller.is_waiting();
                };
                if let (Wake::Records(records), Some(group)) = (wake, &watch.group) {
                    let earlier = served.entry(group.clone()).or_default();
                    if std::mem::replace(earlier, *earlier + 1) >= records {
                        return true;
                    }
                }
                woken.push((caller.clone(), wake));
                false
            });
            if waiters.is_empty() {
                self.by_key.remove(&key);
            }
        }
        woken
    }
}
