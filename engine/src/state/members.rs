//! The part of the replicated state that says who the members are.

use rkyv::{Archive, Deserialize, Serialize};
use rota_wire::Membership;
use rota_wire::protocol::{Batch, Motion};

/// The membership of the log that is being applied, and of the next.
#[derive(Clone, Debug, Archive, Serialize, Deserialize)]
pub(crate) struct Members {
    pub now: Membership,
    /// Set by the change that ends the epoch. Nothing more of this epoch's log is applied.
    pub next: Option<Membership>,
}

impl Members {
    pub fn new(now: Membership) -> Self {
        Self { now, next: None }
    }

    /// What the changes so far have led to. Replicas agree on it, whether they have entered its epoch or not.
    pub fn latest(&self) -> &Membership {
        self.next.as_ref().unwrap_or(&self.now)
    }

    /// A motion that cannot take effect changes nothing, so repeats are harmless.
    pub fn apply(&mut self, batch: &Batch) {
        let in_turn = |motion: &Motion| {
            self.next.is_none()
                && motion
                    .after_changes
                    .is_none_or(|count| count == self.now.changes)
        };
        match Motion::of(batch)
            .filter(in_turn)
            .map(|motion| self.now.changed(&motion.change))
        {
            Some(Ok(changed)) if changed.epoch == self.now.epoch => self.now = changed,
            Some(Ok(changed)) => self.next = Some(changed),
            _ => {}
        }
    }

    pub fn is_possible(&self) -> bool {
        self.now.is_possible()
            && (self.next.iter())
                .all(|next| next.is_possible() && next.epoch.0 == self.now.epoch.0 + 1)
    }
}
