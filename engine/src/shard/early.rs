//! Replying before earlier slots are decided: the paper's commuting commands under Mencius.
//!
//! A batch's reply normally waits until every earlier slot is chosen, half a round trip after those
//! slots were seen. If its own slot is chosen, and no earlier one can change its outcomes whichever way
//! it is decided, the reply can go now. It is applied later, in order, like any other.
//!
//! An owner uses a slot once, so a slot that was **seen** with a value ends as that value or as a
//! no-op. A skip is seen too, and so is a chosen no-op. A no-op that is not chosen is not: a later
//! ballot may bring back a value that this node has never met.

use std::collections::HashMap;
use std::hash::BuildHasher;

use foldhash::fast::FixedState;
use rota_wire::protocol::{Batch, Command, Entry, Origin, SessionId, Slot, Verdict, WriteId};

use super::applier::Applier;
use crate::consensus::{Lanes, Order};

/// With more than this unapplied, the cluster is bound by throughput, and looking only slows it.
const UNAPPLIED_BYTES_MAX: usize = 1 << 20;

/// The tables are cleared of what is applied when they have grown by this many entries.
const SWEEP_ENTRIES: usize = 4096;

/// A batch's place in this epoch's log.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Position {
    slot: Slot,
    batch: u16,
}

/// A batch of this node's clients, in a slot that has been seen along with all before it.
#[derive(Debug)]
struct Candidate {
    position: Position,
    batch: Batch,
    session: SessionId,
    sequence: u64,
    /// The latest earlier command on any of its streams and keys. It must be applied first.
    conflict: Option<Slot>,
    /// The latest earlier batch of its session. It must be applied first, or have had its reply.
    previous: Option<Position>,
}

#[derive(Clone, Copy, Debug)]
struct SessionSeen {
    latest: Position,
    /// The last batch that had an early reply, and its sequence number.
    replied: Option<(Position, u64)>,
}

#[derive(Debug)]
pub(super) struct EarlyReplies {
    seen: Order,
    /// By the hash of the name: a collision only costs an early reply.
    names: HashMap<u64, Slot, FixedState>,
    sessions: HashMap<SessionId, SessionSeen, FixedState>,
    sweep_at: usize,
    /// The latest time in any slot that has been seen.
    time_ms: u64,
    /// The latest that holds a command whose few bytes may stand for thousands of outcomes or changes.
    wildcard: Option<Slot>,
    candidates: Vec<Candidate>,
}

impl EarlyReplies {
    /// Only where there are several lanes can a chosen slot have to wait.
    pub fn new(lanes: &Lanes, seed: u64) -> Option<Self> {
        (lanes.ids().len() > 1).then(|| Self {
            seen: lanes.order().clone(),
            names: HashMap::with_hasher(FixedState::with_seed(seed)),
            sessions: HashMap::with_hasher(FixedState::with_seed(seed)),
            sweep_at: SWEEP_ENTRIES,
            time_ms: 0,
            wildcard: None,
            candidates: Vec::new(),
        })
    }

    /// The replies that can go now, to batches that `is_held`. All that can be applied has been.
    pub fn take(
        &mut self,
        lanes: &Lanes,
        applier: &Applier,
        is_held: impl Fn(WriteId) -> bool,
    ) -> Vec<(WriteId, Verdict)> {
        let frontier = lanes.frontier();
        self.candidates
            .retain(|candidate| candidate.position.slot >= frontier);
        let weigh = |from: &dyn Fn(_) -> _| {
            lanes
                .ids()
                .map(|lane| lanes.log(lane).weight_from(from(lane)))
                .sum::<usize>()
        };
        let unapplied_bytes = weigh(&|lane| lanes.order().applied(lane));
        let any_chosen = unapplied_bytes > weigh(&|lane| lanes.log(lane).commit());
        if !any_chosen || lanes.has_ended() || unapplied_bytes > UNAPPLIED_BYTES_MAX {
            return Vec::new();
        }
        self.look_ahead(lanes, is_held);

        let mut replies = Vec::new();
        self.candidates.retain(|candidate| {
            let Candidate {
                position,
                session,
                sequence,
                ..
            } = *candidate;
            let Slot { round, lane, .. } = position.slot;
            let log = lanes.log(lane);
            let chosen =
                round < log.commit() && matches!(log.get(round), Some((Entry::Value(_), _)));
            let Some(seen) = self
                .sessions
                .get_mut(&session)
                .filter(|_| chosen && candidate.conflict < Some(frontier))
            else {
                return true;
            };
            let next = match candidate
                .previous
                .filter(|previous| previous.slot >= frontier)
            {
                None => applier.sessions.next_sequence(session),
                Some(previous) => seen
                    .replied
                    .filter(|(at, _)| *at == previous)
                    .map(|(_, last)| last + 1),
            };
            if next != Some(sequence) {
                return true;
            }
            if let Some(outcomes) =
                applier.predict(session, &candidate.batch, unapplied_bytes, self.time_ms)
            {
                seen.replied = Some((position, sequence));
                replies.push((
                    WriteId::Session(session, sequence),
                    Verdict::Applied(outcomes),
                ));
            }
            false
        });
        replies
    }

    /// Goes through the slots that have been seen since the last look, in order.
    fn look_ahead(&mut self, lanes: &Lanes, is_held: impl Fn(WriteId) -> bool) {
        self.sweep(lanes.frontier());
        self.seen.catch_up(lanes.order());
        let is_seen =
            |entry: &Entry| matches!(entry, Entry::Value(_)) || lanes.is_executable(entry);
        while let Some((slot, value)) = self.seen.next_value(|lane| lanes.log(lane), is_seen) {
            self.time_ms = self.time_ms.max(value.time_ms());
            for (batch, place) in value.batches().iter().zip(0..=u16::MAX) {
                let names = batch.commands().map(|command| {
                    if let Command::Refused { .. }
                    | Command::Members { .. }
                    | Command::Redis { .. }
                    | Command::Group { .. } = command
                    {
                        self.wildcard = Some(slot);
                    }
                    let hash = self.names.hasher().hash_one(command.name());
                    self.names.insert(hash, slot)
                });
                let conflict = names.max().flatten().max(self.wildcard);
                let Origin::Session {
                    session, sequence, ..
                } = batch.origin()
                else {
                    continue;
                };
                let position = Position { slot, batch: place };
                let previous = self.sessions.get(&session).copied();
                let replied = previous.and_then(|seen| seen.replied);
                self.sessions.insert(
                    session,
                    SessionSeen {
                        latest: position,
                        replied,
                    },
                );
                if is_held(WriteId::Session(session, sequence)) {
                    let (batch, previous) = (batch.clone(), previous.map(|seen| seen.latest));
                    self.candidates.push(Candidate {
                        position,
                        batch,
                        session,
                        sequence,
                        conflict,
                        previous,
                    });
                }
            }
        }
    }

    fn sweep(&mut self, frontier: Slot) {
        if self.names.len() + self.sessions.len() >= self.sweep_at {
            self.names.retain(|_, slot| *slot >= frontier);
            self.sessions.retain(|_, seen| seen.latest.slot >= frontier);
            self.sweep_at = 2 * (self.names.len() + self.sessions.len()) + SWEEP_ENTRIES;
        }
    }
}
