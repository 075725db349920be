//! What must hold at every step, whatever the clients happen to see.

use std::collections::BTreeMap;

use anyhow::{Result, ensure};
use rota_engine::shard::Shard;
use rota_wire::NodeId;
use rota_wire::protocol::{
    Append, Entry, Epoch, LaneId, LaneMessage, PeerBody, PeerMessage, Progress, Round, Slot, Term,
};

use super::recorder::Applied;

/// What a node has told others about one lane, and so must still know after any crash.
#[derive(Clone, Copy, Debug, Default)]
struct Promised {
    term: Term,
    /// The term and the last round of its latest acknowledgement.
    accepted: Option<(Term, Round)>,
}

/// The checks, and what they remember.
#[derive(Debug, Default)]
pub struct Audit {
    /// The longest sequence that any replica has applied.
    applied: Vec<Applied>,
    /// The furthest that any replica has got.
    frontier: (Epoch, Slot),
    /// The first hash that was reported after so many slots.
    hashes: BTreeMap<u64, u64>,
    /// Whether a state was made to differ.
    pub altered: bool,
    promised: BTreeMap<(NodeId, Epoch, LaneId), Promised>,
    /// The latest epoch in which each node has voted or acknowledged.
    epochs: BTreeMap<NodeId, Epoch>,
    /// The values and skips that were ever sent in an owner's lane.
    used: BTreeMap<((Epoch, LaneId), Round), Entry>,
}

impl Audit {
    /// All replicas apply the same batches at the same slots, and none passes over one. `applied` is
    /// what the node has applied since the last look, and `count` how many its state stands for.
    pub fn check_applied(
        &mut self,
        node: NodeId,
        applied: impl IntoIterator<Item = Applied>,
        count: usize,
        frontier: (Epoch, Slot),
    ) -> Result<()> {
        for ours in applied {
            let slot = (ours.position.epoch, ours.position.slot);
            if let Some(theirs) = self.applied.get(ours.number) {
                ensure!(
                    ours == *theirs,
                    "node {node} applied {ours:?} where another applied {theirs:?}"
                );
                continue;
            }
            ensure!(
                slot >= self.frontier,
                "node {node} applied a value at slot {slot:?}, which another took as empty"
            );
            self.applied.push(ours);
        }
        ensure!(
            count <= self.applied.len(),
            "node {node} has a state that no log led to"
        );
        if let Some(next) = self.applied.get(count) {
            let slot = (next.position.epoch, next.position.slot);
            ensure!(
                frontier <= slot,
                "node {node} took slot {slot:?} as empty, where another applied a value"
            );
        }
        self.frontier = self.frontier.max(frontier);
        Ok(())
    }

    /// Takes note of promises. If lanes are `owned`, no slot is ever given two different things.
    pub fn check_sent(&mut self, node: NodeId, message: &PeerMessage, owned: bool) -> Result<()> {
        if let PeerBody::Progress(Progress { state, .. }) = message.body {
            let first = *self.hashes.entry(state.slots).or_insert(state.hash);
            ensure!(
                first == state.hash || self.altered,
                "node {node}'s state differs after {} slots",
                state.slots
            );
        }
        let epoch = message.epoch;
        let &PeerBody::Lane {
            lane,
            term,
            ref message,
        } = &message.body
        else {
            return Ok(());
        };
        if let LaneMessage::RequestVote { .. }
        | LaneMessage::Vote(_)
        | LaneMessage::AppendOk { .. } = message
        {
            self.check_epoch(node, epoch, false)?;
            self.epochs.insert(node, epoch);
        }
        let promised = self.promised.entry((node, epoch, lane)).or_default();
        match message {
            LaneMessage::RequestVote { .. } | LaneMessage::Vote(_) => {
                promised.term = promised.term.max(term);
            }
            &LaneMessage::AppendOk { from, end, .. } if from < end => {
                promised.accepted = promised.accepted.max(Some((term, Round(end.0 - 1))));
            }
            LaneMessage::Append(Append { from, entries, .. }) if owned => {
                let mut round = *from;
                for entry in entries {
                    self.check_use((epoch, lane), round, entry)?;
                    round = round + entry.rounds();
                }
            }
            _ => {}
        }
        Ok(())
    }

    /// A node goes back to an earlier epoch only if it is damaged and does not vote there, and so
    /// is `excused`.
    pub fn check_epoch(&self, node: NodeId, epoch: Epoch, excused: bool) -> Result<()> {
        ensure!(
            excused || self.epochs.get(&node) <= Some(&epoch),
            "node {node} is back in epoch {epoch}"
        );
        Ok(())
    }

    /// A damaged node that says so is not held to its earlier acknowledgements, only to its terms.
    pub fn excuse(&mut self, node: NodeId) {
        let lanes = self
            .promised
            .range_mut((node, Epoch(0), LaneId(0))..=(node, Epoch(u32::MAX), LaneId(0)));
        lanes.for_each(|(_, promised)| promised.accepted = None);
    }

    /// A recovered replica still has all that it promised and acknowledged. Unless it `refines_paxos`,
    /// a later leader may have erased the latter.
    pub fn check_recovered(
        &mut self,
        node: NodeId,
        shard: &Shard,
        refines_paxos: bool,
    ) -> Result<()> {
        let votes = shard.status(Default::default()).voting;
        for (state, lane) in shard.lanes().zip((0..).map(LaneId)).filter(|_| votes) {
            let Promised { term, accepted } = *self
                .promised
                .entry((node, shard.epoch(), lane))
                .or_default();
            ensure!(
                state.term >= term,
                "node {node} forgot term {term} of lane {lane}"
            );
            let Some((ballot, round)) = accepted else {
                continue;
            };
            let kept = match refines_paxos {
                true => state.log.ballot_run(round).0 >= ballot,
                false => state.term > ballot || state.log.end() > round,
            };
            ensure!(
                kept || round < state.log.commit(),
                "node {node} acknowledged round {round} of lane {lane} in term {ballot}, and has \
                 lost it"
            );
        }
        Ok(())
    }

    fn check_use(&mut self, lane: (Epoch, LaneId), round: Round, entry: &Entry) -> Result<()> {
        if matches!(entry, Entry::Noop(_)) {
            return Ok(());
        }
        // Runs of skips are kept merged, so that those in the map never overlap.
        let (mut start, mut end) = (round, round + entry.rounds());
        while let Some((&(_, earlier), other)) =
            self.used.range((lane, Round(0))..(lane, end)).next_back()
            && earlier + other.rounds() > start
        {
            let skips = matches!((entry, other), (Entry::Skip(_), Entry::Skip(_)));
            ensure!(
                skips || entry == other,
                "round {round} of lane {lane:?} was used for {other:?} and for {entry:?}"
            );
            (start, end) = (start.min(earlier), end.max(earlier + other.rounds()));
            self.used.remove(&(lane, earlier));
        }
        let merged = match entry {
            Entry::Skip(_) => Entry::Skip(end - start),
            value => value.clone(),
        };
        self.used.insert((lane, start), merged);
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use rota_engine::state::Position;
    use rota_wire::protocol::Value;

    use super::*;

    fn slot(round: u64) -> (Epoch, Slot) {
        (Epoch(0), Slot::new(Round(round), LaneId(0)))
    }

    fn applied(round: u64, checksum: u32) -> Applied {
        Applied {
            number: 0,
            position: Position {
                epoch: Epoch(0),
                slot: slot(round).1,
                batch: 0,
            },
            time_ms: 0,
            checksum,
        }
    }

    #[test]
    fn replicas_that_differ_are_caught_whichever_goes_first() {
        let (one, two) = (NodeId(1), NodeId(2));
        let mut audit = Audit::default();
        audit
            .check_applied(one, [applied(3, 7)], 1, slot(4))
            .unwrap();
        audit.check_applied(two, [], 0, slot(3)).unwrap();
        audit.check_applied(two, [], 1, slot(4)).unwrap();
        assert!(audit.check_applied(two, [], 0, slot(4)).is_err());
        assert!(audit.check_applied(two, [], 2, slot(4)).is_err());
        assert!(
            audit
                .check_applied(two, [applied(3, 8)], 1, slot(4))
                .is_err()
        );

        let mut audit = Audit::default();
        audit.check_applied(one, [], 0, slot(4)).unwrap();
        assert!(
            audit
                .check_applied(two, [applied(3, 7)], 1, slot(4))
                .is_err()
        );
    }

    #[test]
    fn a_slot_used_twice_is_caught() {
        let value = |tag| Entry::Value(Value::new(tag, []));
        let mut audit = Audit::default();
        for (round, entry) in [
            (0, Entry::Skip(5)),
            (2, Entry::Skip(8)),
            (10, value(1)),
            (10, value(1)),
        ] {
            audit
                .check_use((Epoch(0), LaneId(0)), Round(round), &entry)
                .unwrap();
        }
        assert!(
            audit
                .check_use((Epoch(0), LaneId(0)), Round(1), &value(2))
                .is_err()
        );
        assert!(
            audit
                .check_use((Epoch(0), LaneId(0)), Round(10), &value(2))
                .is_err()
        );
        assert!(
            audit
                .check_use((Epoch(0), LaneId(0)), Round(9), &Entry::Skip(2))
                .is_err()
        );
    }
}
