//! A snapshot: the state after some slot, which any replica can go on from.
//!
//! Its first item is a [`Header`], and the rest are the state machine's. It has no records and names
//! no file, so it means the same on every node.

use std::error::Error;

use rkyv::{Archive, Deserialize, Serialize};
use rota_wire::protocol::{Round, Slot, StateHash, decode_head, encode_head};
use rota_wire::{Membership, Protocol};

use super::applier::Applier;
use crate::consensus::{LaneMark, Lanes};
use crate::state::{Blank, ItemReader, Items, Members, SavedSessions, Sessions};

#[derive(Debug, Archive, Serialize, Deserialize)]
struct Header {
    members: Members,
    state: StateHash,
    lanes: Vec<LaneMark>,
    horizon: Option<Slot>,
    sessions: SavedSessions,
}

/// The first item of a snapshot of what is applied. The state machine's must start before anything more is.
pub(super) fn header(applier: &Applier, lanes: &Lanes) -> Items {
    let header = Header {
        members: applier.members.clone(),
        state: applier.hash(),
        lanes: lanes.marks(),
        horizon: lanes.horizon(),
        sessions: applier.sessions.save(),
    };

    let mut items = Items::default();
    items.push(&[&encode_head(&header)]);
    items
}

/// A snapshot, read.
pub(super) struct Restored {
    pub applier: Applier,
    pub marks: Vec<LaneMark>,
    pub horizon: Option<Slot>,
}

/// Why a snapshot cannot be used.
#[derive(Debug, thiserror::Error)]
pub(super) enum Unusable {
    #[error("{0}")]
    Malformed(Box<dyn Error + Send + Sync>),
    #[error("its state does not have the hash that it was written with")]
    WrongHash,
}

/// Reads a snapshot as its bytes arrive, into a state of its own.
pub(super) struct Restorer {
    reader: ItemReader,
    restored: Restored,
    protocol: Protocol,
    expected: Option<StateHash>,
}

impl Restorer {
    pub fn new(blank: Blank, protocol: Protocol) -> Self {
        Self {
            reader: ItemReader::default(),
            restored: Restored {
                applier: Applier::new(blank, Membership::default()),
                marks: Vec::new(),
                horizon: None,
            },
            protocol,
            expected: None,
        }
    }

    pub fn feed(&mut self, bytes: &[u8]) -> Result<(), Unusable> {
        let fed = self.reader.feed(bytes, |item| {
            if self.expected.is_some() {
                return self.restored.applier.machine.restore(item);
            }
            let header = decode_head(item).ok();
            let header: Header = (header.filter(|header: &Header| header.fits(self.protocol)))
                .ok_or("its header is not of this cluster")?;
            let Restored {
                applier,
                marks,
                horizon,
            } = &mut self.restored;
            applier.sessions =
                Sessions::restore(header.sessions).ok_or("its sessions make no sense")?;
            (applier.slots, *marks, *horizon) = (header.state.slots, header.lanes, header.horizon);
            applier.members = header.members;
            self.expected = Some(header.state);
            Ok(())
        });
        fed.map_err(Unusable::Malformed)
    }

    pub fn finish(self) -> Result<Restored, Unusable> {
        match self.expected.filter(|_| self.reader.has_ended()) {
            None => Err(Unusable::Malformed("it is cut short".into())),
            Some(expected) if expected != self.restored.applier.hash() => Err(Unusable::WrongHash),
            Some(_) => Ok(self.restored),
        }
    }
}

/// The hash that a snapshot names and the one that its state has, so that a fuzzer can make them agree.
#[doc(hidden)]
pub fn snapshot_hashes(blank: Blank, protocol: Protocol, bytes: &[u8]) -> Option<[u64; 2]> {
    let mut restorer = Restorer::new(blank, protocol);
    restorer.feed(bytes).ok()?;
    Some([restorer.expected?, restorer.restored.applier.hash()].map(|state| state.hash))
}

impl Header {
    /// Whether its numbers leave room for the rounds and terms that must follow.
    fn fits(&self, protocol: Protocol) -> bool {
        const COUNTER_MAX: u64 = Round::MAX.0 / 2;
        let lanes = if protocol.takes_turns() {
            self.members.now.voters.len()
        } else {
            1
        };
        let mark_fits = |mark: &LaneMark| {
            [mark.chosen.0, mark.applied.0, COUNTER_MAX].is_sorted()
                && mark.term.number < COUNTER_MAX
        };
        let slot_fits = |slot: Slot| slot.lane.index() < lanes && slot.round.0 < COUNTER_MAX;
        self.members.is_possible()
            && self.state.slots < COUNTER_MAX
            && self.lanes.len() == lanes
            && self.lanes.iter().all(mark_fits)
            && self.horizon.is_none_or(slot_fits)
    }
}
