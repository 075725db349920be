//! Places in a shard's log, and the terms under which they are filled.

use std::fmt;

use rkyv::{Archive, Deserialize, Serialize};

use crate::NodeId;
use crate::ids::number;

number! {
    /// One set of voters. Each has a log of its own, which ends with the change that makes the next.
    Epoch(u32)
}

number! {
    /// One sequence of a shard's log, with a consensus group of its own.
    LaneId(u8)
}

impl LaneId {
    /// The lane's place among its shard's lanes.
    pub fn index(self) -> usize {
        usize::from(self.0)
    }
}

number! {
    /// An index into a lane, from 0. As a bound it is exclusive: a lane that ends at 3 holds 0, 1 and 2.
    Round(u64)
}

impl Round {
    /// No message may name a later round, so arithmetic on rounds cannot overflow.
    pub const MAX: Self = Self(1 << 62);
}

impl std::ops::Add<u64> for Round {
    type Output = Self;

    fn add(self, rounds: u64) -> Self {
        Self(self.0 + rounds)
    }
}

impl std::ops::Sub for Round {
    type Output = u64;

    fn sub(self, earlier: Self) -> u64 {
        self.0 - earlier.0
    }
}

/// A place in the order in which a shard applies the log of one [`Epoch`].
#[derive(
    Clone,
    Copy,
    Debug,
    Default,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    Hash,
    Archive,
    Serialize,
    Deserialize,
)]
pub struct Slot {
    /// The index within the lane.
    pub round: Round,
    /// The lane.
    pub lane: LaneId,
}

impl Slot {
    /// A lane's slot in one round.
    pub fn new(round: Round, lane: LaneId) -> Self {
        Self { round, lane }
    }

    /// A bound that a frontier reaches exactly when `slot`, if there is one, is applied.
    pub fn after(slot: Option<Self>) -> Self {
        slot.map_or(Self::default(), |slot| Self {
            lane: LaneId(slot.lane.0.saturating_add(1)),
            ..slot
        })
    }

    /// How many rounds of `lane` come at or before this slot.
    pub fn rounds_through(self, lane: LaneId) -> Round {
        self.round + u64::from(lane <= self.lane)
    }
}

impl fmt::Display for Slot {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.round, self.lane)
    }
}

/// Raft's term and Paxos's ballot.
///
/// A term names its candidate, so no two nodes ever stand in the same one: votes cannot split, and
/// remembering the term is remembering the vote.
#[derive(
    Clone,
    Copy,
    Debug,
    Default,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    Hash,
    Archive,
    Serialize,
    Deserialize,
)]
pub struct Term {
    /// Counts elections, from 1.
    pub number: u64,
    /// The only node that may lead in this term.
    pub node: NodeId,
}

impl Term {
    /// The term in which `node` stands against this one.
    pub fn next_for(self, node: NodeId) -> Self {
        let number = self.number.saturating_add(1);
        Self { number, node }
    }
}

impl fmt::Display for Term {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}.{}", self.number, self.node)
    }
}
