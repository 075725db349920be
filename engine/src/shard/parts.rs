//! What the readers and the background work of a shard draw on.

use rota_wire::protocol::StreamId;
use rota_wire::{Offset, Protocol};

use super::Now;
use super::applier::Applier;
use super::archive::Archive;
use super::journal::Journal;
use super::links::Links;
use crate::consensus::{Lanes, Tuning};
use crate::state::StateMachine;

/// Lent out at the end of a step, when every change is in the journal.
pub(super) struct Parts<'a> {
    pub now: Now,
    pub tuning: &'a Tuning,
    pub protocol: Protocol,
    pub lanes: &'a mut Lanes,
    pub applier: &'a mut Applier,
    pub journal: &'a mut Journal,
    pub archive: &'a mut Archive,
    pub links: &'a mut Links,
    /// Whether the node's disk is full.
    pub full: bool,
    /// Set by whoever stops only to give the rest a turn.
    pub unfinished: bool,
}

/// A macro, so that the shard's other fields stay free to borrow.
macro_rules! parts {
    ($shard:ident, $now:expr) => {
        $crate::shard::parts::Parts {
            now: $now,
            tuning: &$shard.config.tuning,
            protocol: $shard.config.settings.protocol,
            lanes: &mut $shard.lanes,
            applier: &mut $shard.applier,
            journal: &mut $shard.journal,
            archive: &mut $shard.archive,
            links: &mut $shard.links,
            full: $shard.space.full,
            unfinished: false,
        }
    };
}

pub(super) use parts;

impl Parts<'_> {
    pub fn machine(&self) -> &dyn StateMachine {
        self.applier.machine()
    }

    /// How far the log has trimmed a stream, by this node's state or a peer's word.
    pub fn start_of(&self, stream: StreamId) -> Offset {
        self.archive.start_of(self.machine(), stream)
    }

    /// Writes some of the index, and saves its runs if they have changed.
    pub fn write_index(&mut self) {
        let (machine, slots) = (self.applier.machine(), self.applier.slots);
        self.unfinished |= self.archive.step(&mut self.journal.log, machine, slots);
        self.journal.save_index(self.lanes, self.archive);
    }
}
