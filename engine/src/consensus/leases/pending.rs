//! Which streams and keys have writes that are accepted and perhaps not applied.

use std::collections::HashMap;
use std::fmt;
use std::hash::BuildHasher;

use foldhash::fast::FixedState;
use rota_wire::protocol::{Batch, Command, Slot};

/// A table is not swept until it is at least this large.
const SWEEP_ENTRIES_MIN: usize = 4096;

/// The latest slot that writes to each name. Names are kept as hashes: a collision only makes a read
/// wait when it need not.
pub(super) struct PendingWrites {
    latest: HashMap<u64, Slot, FixedState>,
    /// The latest slot with any write.
    last: Option<Slot>,
    /// The latest unapplied one that may change every name. A Redis command may name any keys, and give
    /// them deadlines. After a change of members, writes need not reach this node.
    wildcard: Option<Slot>,
    sweep_at: usize,
}

impl PendingWrites {
    pub fn new(seed: u64) -> Self {
        Self {
            latest: HashMap::with_hasher(FixedState::with_seed(seed)),
            last: None,
            wildcard: None,
            sweep_at: SWEEP_ENTRIES_MIN,
        }
    }

    pub fn add(&mut self, slot: Slot, batch: &Batch) {
        self.last = self.last.max(Some(slot));
        for command in batch.commands() {
            if let Command::Redis { .. } | Command::Members { .. } = command {
                self.wildcard = self.wildcard.max(Some(slot));
                continue;
            }
            let latest = self.latest.entry(self.hash(command.name())).or_default();
            *latest = slot.max(*latest);
        }
    }

    /// The latest slot that writes to anything that `query` reads. One with no commands reads everything.
    pub fn latest(&self, query: &Batch) -> Option<Slot> {
        if self.wildcard.is_some() || query.commands().len() == 0 {
            return self.last;
        }
        query
            .commands()
            .filter_map(|command| self.latest.get(&self.hash(command.name())).copied())
            .max()
    }

    /// Forgets what is applied whenever the table has doubled, which costs a constant for each write.
    pub fn sweep(&mut self, frontier: Slot) {
        self.wildcard.take_if(|slot| *slot < frontier);
        if self.latest.len() >= self.sweep_at {
            self.latest.retain(|_, slot| *slot >= frontier);
            self.sweep_at = SWEEP_ENTRIES_MIN.max(2 * self.latest.len());
        }
    }

    fn hash(&self, name: &[u8]) -> u64 {
        self.latest.hasher().hash_one(name)
    }
}

impl fmt::Debug for PendingWrites {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let sorted: std::collections::BTreeMap<_, _> = self.latest.iter().collect();
        sorted.fmt(f)
    }
}
