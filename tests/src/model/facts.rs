//! The invariants. Every node's state says things of slots, and the search remembers all that any
//! node has ever said, through crashes too.
//!
//! | invariant | what holds |
//! | --- | --- |
//! | agreement | all that is chosen, applied or skipped at a slot is one value, or else nothing |
//! | single use | a slot that has an owner never holds two values, or a value and a skip |
//! | completeness | a leader in the highest term holds all that is chosen |
//! | fresh reads | a read under a lease waits for every value that is chosen |
//!
//! A panic in the engine, or a disk that recovery refuses, is a violation too.

use std::collections::BTreeSet;
use std::fmt;

use rota_engine::consensus::LaneLog;
use rota_wire::NodeId;
use rota_wire::protocol::{Entry, LaneId, Round, Slot};

use super::node::Memory;

/// Something that shows that a search got to where its invariants could have failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Milestone {
    /// A client value was applied.
    ValueApplied,
    /// A node won a lane in which a client value had been chosen.
    LeaderAfterChoice,
    /// A skip was applied where it was not known to be chosen.
    SkipApplied,
    /// A lease covered a read after a client value had been chosen.
    LeaseReadAfterChoice,
    /// A node crashed, and recovered a chosen value.
    Recovered,
    /// A crash lost a write.
    WriteLost,
    /// A node took a chosen entry from a peer.
    Fetched,
}

/// What applying a slot does.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) enum Content {
    Nothing,
    Value(u8),
}

impl Content {
    pub fn of(entry: &Entry) -> Self {
        match entry {
            Entry::Value(value) => Self::Value(value.time_ms() as u8),
            Entry::Noop(_) | Entry::Skip(_) => Self::Nothing,
        }
    }
}

impl fmt::Display for Content {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Nothing => f.write_str("nothing"),
            Self::Value(number) => write!(f, "v{number}"),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
enum Claim {
    /// It is below a commit index.
    Chosen,
    /// It is applied, or is a skip and may be.
    Decided,
    /// The slot's owner put it there.
    Used,
}

/// What has been said of slots.
#[derive(Clone, Debug, Default, Hash)]
pub(super) struct Facts(BTreeSet<(Slot, Claim, Content)>);

impl Facts {
    /// What one node says.
    pub fn of(memory: &Memory) -> Self {
        let (lanes, mut facts) = (&memory.lanes, BTreeSet::new());
        for (lane, chosen) in lanes.ids().zip(&memory.chosen) {
            let log = lanes.log(lane);
            for slot in (0..log.end().0).map(|round| Slot::new(Round(round), lane)) {
                let mut say = |claim, content| facts.insert((slot, claim, content));
                if let Some(&content) = chosen.get(slot.round.0 as usize) {
                    say(Claim::Chosen, content);
                    say(Claim::Decided, content);
                }
                if slot < lanes.frontier() {
                    let value = memory.applied.iter().find(|(at, _)| *at == slot);
                    say(Claim::Decided, value.map_or(Content::Nothing, |it| it.1));
                }
                let Some((entry, _)) = log.get(slot.round) else {
                    continue;
                };
                if slot.round < log.commit() || lanes.is_executable(entry) {
                    say(Claim::Decided, Content::of(entry));
                }
                if lanes.owner(lane).is_some() && !matches!(entry, Entry::Noop(_)) {
                    say(Claim::Used, Content::of(entry));
                }
            }
        }
        Self(facts)
    }

    /// Adds what a node says, and checks agreement and single use.
    pub fn with(&self, said: &Self) -> Result<Self, String> {
        let all = &self.0 | &said.0;
        for (&(slot, claim, one), next) in all.iter().zip(all.iter().skip(1)) {
            let (round, lane, other) = (slot.round, slot.lane, next.2);
            if (slot, claim) == (next.0, next.1) {
                let wrong = match claim {
                    Claim::Chosen | Claim::Decided => "is decided as",
                    Claim::Used => "is used by its owner for",
                };
                return Err(format!(
                    "round {round} of lane {lane} {wrong} both {one} and {other}"
                ));
            }
        }
        Ok(Self(all))
    }

    fn chosen(&self) -> impl Iterator<Item = (Slot, Content)> {
        let chosen = self.0.iter().filter(|fact| fact.1 == Claim::Chosen);
        chosen.map(|&(slot, _, content)| (slot, content))
    }

    pub fn chosen_values(&self) -> impl Iterator<Item = (Slot, Content)> {
        self.chosen().filter(|fact| fact.1 != Content::Nothing)
    }

    /// Checks the log of a leader in the highest term.
    pub fn check_leader(&self, node: NodeId, lane: LaneId, log: &LaneLog) -> Result<(), String> {
        let unlearned = |slot: Slot| slot.lane == lane && slot.round >= log.commit();
        for (Slot { round, .. }, content) in self.chosen().filter(|fact| unlearned(fact.0)) {
            if log.get(round).map(|(entry, _)| Content::of(entry)) != Some(content) {
                return Err(format!(
                    "node {node} leads lane {lane} without round {round}'s choice of {content}"
                ));
            }
        }
        Ok(())
    }

    /// Checks a read that would see everything before `frontier`.
    pub fn check_read(&self, node: NodeId, frontier: Slot) -> Result<(), String> {
        match self.chosen_values().find(|(slot, _)| *slot >= frontier) {
            None => Ok(()),
            Some((Slot { round, lane, .. }, value)) => Err(format!(
                "a read at node {node} would miss {value}, chosen in round {round} of lane {lane}"
            )),
        }
    }
}
