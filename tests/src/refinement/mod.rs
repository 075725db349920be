//! Checks that each step of a real core is a sequence of legal MultiPaxos steps, or none.
//!
//! The mapping is the paper's Figure 3: the term is the ballot, leading is phase 1 having succeeded, a
//! round is an instance, and what is below the commit index is the chosen set. The checker compares a
//! node's mapped state before and after a step, works out which Paxos steps would explain the
//! difference, and takes them in a specification that refuses any that is not enabled.
//!
//! Raft* and MultiPaxos pass. Plain Raft, with each entry's term as its ballot, does not.
//!
//! Runs of no-ops are taken instance by instance, and entries must not leave memory unseen. So a
//! checked run needs short reservations and a large cache.

mod paxos;

use std::hash::{DefaultHasher, Hash, Hasher};

use anyhow::{Context, Result, bail, ensure};
use rota_engine::consensus::LaneState;
use rota_wire::NodeId;
use rota_wire::protocol::{Entry, LaneMessage, Round, Term};

use self::paxos::{Index, Paxos, Server, Val};

/// One lane of a cluster, followed as Paxos.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Refinement {
    paxos: Paxos,
}

impl Refinement {
    /// For nodes 1 to `nodes`, all empty.
    pub fn new(nodes: u16) -> Self {
        Self {
            paxos: Paxos::new(nodes),
        }
    }

    /// `node` has handled an event, and is now in `state`. Returns how many Paxos steps that was.
    pub fn step(&mut self, node: NodeId, state: LaneState<'_>) -> Result<u64> {
        self.explain(node, state)
            .with_context(|| format!("node {node}'s step is not Paxos's"))
    }

    /// `node` has sent a message of this lane, in a step that [`Self::step`] has seen.
    pub fn sent(&mut self, node: NodeId, term: Term, message: &LaneMessage) -> Result<()> {
        match message {
            LaneMessage::Vote(_) => self.paxos.send_promise(node, term),
            _ => Ok(()),
        }
    }

    /// `node` has come back from a crash in `state`.
    pub fn recovered(&mut self, node: NodeId, state: LaneState<'_>) -> Result<()> {
        let mut server = Server {
            ballot: state.term,
            chosen: state.log.commit().0,
            ..Server::default()
        };
        for index in 0..state.log.end().0 {
            let Some((mut ballot, value)) = instance(state, index)? else {
                continue;
            };
            let chosen = self
                .paxos
                .chosen(index)
                .filter(|(_, chosen)| *chosen == value);
            let explained = chosen.is_some()
                || (index >= server.chosen && self.paxos.is_proposed(index, ballot, value));
            ensure!(
                explained,
                "node {node} recovered {value:?} in instance {index}, which it never accepted"
            );
            if let Some((chosen_in, _)) = chosen.filter(|_| index < server.chosen) {
                ballot = ballot.max(chosen_in);
            }
            server.instances.insert(index, (ballot, value));
        }
        self.paxos
            .undo(node, server)
            .with_context(|| format!("node {node}'s recovery is not Paxos's"))
    }

    fn explain(&mut self, node: NodeId, state: LaneState<'_>) -> Result<u64> {
        let before = self.paxos.server(node);
        let (old_ballot, old_chosen, commit) = (before.ballot, before.chosen, state.log.commit().0);
        ensure!(
            commit >= old_chosen,
            "instance {commit} left the chosen set"
        );
        let old_end = before
            .instances
            .last_key_value()
            .map_or(0, |(index, _)| index + 1);
        let mut changed = Vec::new();
        for index in old_chosen..old_end.max(state.log.end().0) {
            match (
                before.instances.get(&index).copied(),
                instance(state, index)?,
            ) {
                (Some((ballot, value)), None) => {
                    bail!("it erased {value:?}, accepted for instance {index} in ballot {ballot}")
                }
                (old, Some(new)) if old != Some(new) => changed.push((index, new)),
                _ => {}
            }
        }

        let mut steps = 0;
        let (earlier, later): (Vec<_>, Vec<_>) = changed
            .into_iter()
            .partition(|(_, (ballot, _))| *ballot == old_ballot);
        for (index, (ballot, value)) in earlier {
            steps += self.accept(node, index, ballot, value, index < commit)?;
        }
        if state.term != old_ballot {
            self.paxos.phase1b(node, state.term)?;
            steps += 1;
        }
        if state.leads {
            self.paxos.phase1_succeed(node, state.term)?;
        }
        for (index, (ballot, value)) in later {
            steps += self.accept(node, index, ballot, value, index < commit)?;
        }
        for index in old_chosen..commit {
            let (_, value) = instance(state, index)?.context("it learned a hole")?;
            self.paxos.learn(node, value)?;
            steps += 1;
        }
        Ok(steps)
    }

    /// An instance has changed. A leader's own append implies Phase2a as well as Phase2b (section 3).
    fn accept(
        &mut self,
        node: NodeId,
        index: Index,
        ballot: Term,
        value: Val,
        learned: bool,
    ) -> Result<u64> {
        let chosen = self
            .paxos
            .chosen(index)
            .is_some_and(|(_, chosen)| chosen == value);
        let proposed = self.paxos.is_proposed(index, ballot, value);
        let current = ballot == self.paxos.server(node).ballot;
        if learned && chosen && !(proposed && current) {
            // Learn writes the instance by itself.
            return Ok(0);
        }
        // A leader that sends an instance which it knew to be chosen proposes it only then.
        let proposes = !proposed && (ballot.node == node || chosen);
        if proposes {
            self.paxos.phase2a(index, ballot, value)?;
        }
        self.paxos.phase2b(node, index, ballot, value)?;
        Ok(1 + u64::from(proposes))
    }
}

/// Figure 3's entry.bal and entry.val.
fn instance(state: LaneState<'_>, index: Index) -> Result<Option<(Term, Val)>> {
    ensure!(
        Round(index) >= state.log.start(),
        "instance {index} left memory before it could be checked"
    );
    Ok(state.log.instance(Round(index)).map(|(ballot, entry)| {
        let Entry::Value(value) = entry else {
            return (ballot, Val::Noop);
        };
        let mut digest = DefaultHasher::new();
        value.time_ms().hash(&mut digest);
        value
            .batches()
            .iter()
            .for_each(|batch| batch.blob().checksum().hash(&mut digest));
        (ballot, Val::Client(digest.finish()))
    }))
}
