//! How far a search goes.

use std::fmt;
use std::time::Duration;

use rota_engine::consensus::Tuning;
use rota_wire::{NodeId, Protocol, Reads};

use super::Milestone;

/// How often each thing may happen in one run, over all nodes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Budgets {
    /// Client values, all different and all on one key.
    pub values: u8,
    /// Campaigns for the first lane, after the one that elects node 1.
    pub elections: u8,
    /// Power cuts. The node recovers from what its disk kept.
    pub crashes: u8,
    /// Times that a disk falls behind, until it catches up or a crash keeps some prefix of what it
    /// owes. At other times a write is durable within its step.
    pub stalls: u8,
    /// Rounds of heartbeats from a leader, or horizons passed on by anybody.
    pub heartbeats: u8,
    /// Refusals on which a leader goes back or pads its log.
    pub retries: u8,
    /// Chosen entries taken from any peer.
    pub fetches: u8,
}

impl Budgets {
    /// Nothing happens.
    pub const NONE: Self = Self {
        values: 0,
        elections: 0,
        crashes: 0,
        stalls: 0,
        heartbeats: 0,
        retries: 0,
        fetches: 0,
    };

    fn named(self) -> [(u8, &'static str); 7] {
        [
            (self.values, "values"),
            (self.elections, "elections"),
            (self.crashes, "crashes"),
            (self.stalls, "stalls"),
            (self.heartbeats, "heartbeats"),
            (self.retries, "retries"),
            (self.fetches, "fetches"),
        ]
    }

    /// Whether there is at least as much of everything as in `other`.
    pub(super) fn covers(self, other: Self) -> bool {
        self.values >= other.values
            && self.elections >= other.elections
            && self.crashes >= other.crashes
            && self.stalls >= other.stalls
            && self.heartbeats >= other.heartbeats
            && self.retries >= other.retries
            && self.fetches >= other.fetches
    }
}

/// What becomes of messages from earlier terms. Each choice assumes less than the next, and costs more.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stale {
    /// They may arrive at any time.
    Kept,
    /// One is dropped once its receiver has a later term on disk, and is seen to ignore it.
    Dropped,
    /// A campaign ends the earlier terms on every node at once.
    ///
    /// If stale messages are ignored, no step in a term depends on one in a later term, so any run
    /// of one lane can be sorted into this form with the same logs. That does not hold for leases,
    /// which depend on real time, nor between lanes.
    Sorted,
}

/// One search.
#[derive(Clone, Copy, Debug)]
pub struct Bounds {
    /// What to call it.
    pub name: &'static str,
    /// The protocol.
    pub protocol: Protocol,
    /// The read mode.
    pub reads: Reads,
    /// How many nodes there are, up to 5.
    pub nodes: u16,
    /// What may happen.
    pub budgets: Budgets,
    /// Who stands in each election, in order. Where this ends, anybody may.
    pub candidates: &'static [u16],
    /// The nodes that may propose values; all, if this is empty.
    pub writers: &'static [u16],
    /// The nodes that may crash or stall; all, if this is empty.
    pub faulty: &'static [u16],
    /// How far ahead an owner reserves its turns, and a recovery leader revokes them.
    pub reserve_rounds: u64,
    /// Whether an owner with no value waiting gives up its turns ahead of time.
    pub skips_ahead: bool,
    /// What becomes of messages from earlier terms.
    pub stale: Stale,
    /// Whether the messages of every lane but the first arrive at once.
    pub one_lane: bool,
    /// Whether an entry leaves memory as soon as it is chosen and applied.
    pub trims: bool,
    /// The nodes whose requests for quorum leases get through. Their clocks run slow, and the
    /// others' fast.
    pub holders: &'static [u16],
    /// By how much.
    pub drift_percent: u32,
    /// Real times that pass, with every message delivered, before the search starts.
    pub opening_ms: &'static [u64],
    /// The real times to which the search may then move on.
    pub times_ms: &'static [u64],
    /// Whether every step must also be a sequence of MultiPaxos steps.
    pub refinement: bool,
}

impl Bounds {
    /// Three nodes to which nothing happens.
    pub const fn of(protocol: Protocol) -> Self {
        Self {
            name: "",
            protocol,
            reads: Reads::ReadIndex,
            nodes: 3,
            budgets: Budgets::NONE,
            candidates: &[],
            writers: &[],
            faulty: &[],
            reserve_rounds: 1,
            skips_ahead: false,
            stale: Stale::Dropped,
            one_lane: false,
            trims: false,
            holders: &[],
            drift_percent: Tuning::DRIFT_PERCENT_MAX,
            opening_ms: &[],
            times_ms: &[],
            refinement: false,
        }
    }

    pub(super) fn members(&self) -> impl Iterator<Item = NodeId> + use<> {
        (1..=self.nodes).map(NodeId)
    }

    /// How many times there are, with the start and the opening.
    pub(super) fn ticks(&self) -> u8 {
        (1 + self.opening_ms.len() + self.times_ms.len()) as u8
    }

    pub(super) fn time(&self, tick: u8) -> Duration {
        let mut times = [0].iter().chain(self.opening_ms).chain(self.times_ms);
        Duration::from_millis(*times.nth(tick.into()).expect("a tick is within bounds"))
    }

    pub(super) fn clock(&self, node: NodeId, tick: u8) -> Duration {
        let percent = match self.holders.contains(&node.0) {
            true => 100 - self.drift_percent,
            false => 100 + self.drift_percent,
        };
        self.time(tick) * percent / 100
    }

    /// What the search must come across, or else it has shown nothing.
    pub(super) fn milestones(&self) -> impl Iterator<Item = Milestone> {
        let budgets = self.budgets;
        let leases = matches!(self.reads, Reads::QuorumLease | Reads::LeaderLease);
        // The first lane skips only for a value in another.
        let skips = self.protocol.takes_turns() && self.writers != [1];
        [
            (Milestone::ValueApplied, true),
            (Milestone::LeaderAfterChoice, budgets.elections > 0),
            (Milestone::SkipApplied, skips),
            (Milestone::LeaseReadAfterChoice, leases),
            (Milestone::Recovered, budgets.crashes > 0),
            (
                Milestone::WriteLost,
                budgets.crashes > 0 && budgets.stalls > 0,
            ),
            (Milestone::Fetched, budgets.fetches > 0),
        ]
        .into_iter()
        .filter_map(|(milestone, due)| due.then_some(milestone))
    }
}

impl fmt::Display for Bounds {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}, nodes={}", self.protocol, self.nodes)?;
        for (count, name) in self.budgets.named() {
            if count > 0 {
                write!(f, " {name}={count}")?;
            }
        }
        let lists = [
            (self.candidates, "candidates"),
            (self.writers, "writers"),
            (self.faulty, "faulty"),
        ];
        for (nodes, name) in lists.iter().filter(|(nodes, _)| !nodes.is_empty()) {
            write!(f, " {name}={nodes:?}")?;
        }
        if self.protocol.takes_turns() {
            write!(f, " reserve_rounds={}", self.reserve_rounds)?;
        }
        if self.reads != Reads::ReadIndex {
            write!(f, ", {} holders={:?}", self.reads, self.holders)?;
            write!(f, " opening_ms={:?}", self.opening_ms)?;
            write!(f, " times_ms={:?}", self.times_ms)?;
        }
        let options = [
            (self.stale == Stale::Kept, "stale messages kept"),
            (self.stale == Stale::Dropped, "stale messages dropped"),
            (self.stale == Stale::Sorted, "terms sorted"),
            (self.skips_ahead, "idle owners skip ahead"),
            (self.one_lane, "one lane searched"),
            (self.trims, "logs trimmed"),
            (self.refinement, "refinement checked"),
        ];
        options
            .iter()
            .filter(|(set, _)| *set)
            .try_for_each(|(_, option)| write!(f, ", {option}"))
    }
}
