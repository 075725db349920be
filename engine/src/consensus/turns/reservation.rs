//! An owner uses each slot once in its life.
//!
//! Values and skips leave before they are durable at their owner, and a skip is acted on by whoever
//! sees it. If an owner could forget one and use the slot again, one replica might apply the skip and
//! another the new value. So it uses only slots below a **ceiling** that is already durable, and
//! whenever it wins its lane it treats everything below its last ceiling as used.

use std::ops::Range;

use rota_wire::protocol::Round;

#[derive(Debug)]
pub(super) struct Reservation {
    /// Below this, slots may have been used in an earlier term. They get what the election
    /// recovered, or an ordinary no-op.
    floor: Round,
    /// The highest ceiling asked for. It may not be durable yet.
    ceiling: Round,
    stride: u64,
}

impl Reservation {
    pub fn new(ceiling: Round, stride: u64) -> Self {
        Self {
            floor: ceiling,
            ceiling,
            stride,
        }
    }

    /// The slots that may be given a value or a skip, when `durable` is the ceiling on disk.
    pub fn fresh(&self, durable: Round) -> Range<Round> {
        self.floor..durable
    }

    /// Gives up whatever was reserved before this term.
    pub fn abandon(&mut self) {
        self.floor = self.ceiling;
    }

    /// A higher ceiling once `wanted` is within half a stride of this one, so that it is durable
    /// long before it is needed.
    pub fn renew(&mut self, wanted: Round) -> Option<Round> {
        if wanted + self.stride / 2 < self.ceiling {
            return None;
        }
        self.ceiling = wanted + self.stride;
        Some(self.ceiling)
    }
}
