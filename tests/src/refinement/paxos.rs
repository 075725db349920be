//! MultiPaxos as a specification: the paper's Figure 1, with every step's enabling condition.
//!
//! It shares no code with the engine. Messages are never lost here, only ignored.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Result, bail, ensure};
use rota_wire::NodeId;
use rota_wire::protocol::Term;

/// An instance's number.
pub type Index = u64;

/// What an instance can hold. A skip is a no-op: its tag is an optimisation's state, not Paxos's.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Val {
    Noop,
    /// A digest of client batches.
    Client(u64),
}

pub type Instances = BTreeMap<Index, (Term, Val)>;

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Server {
    pub ballot: Term,
    pub instances: Instances,
    /// Every instance below this is in its chosen set.
    pub chosen: Index,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct Promise {
    instances: Instances,
    sent: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct Proposal {
    value: Val,
    acceptors: BTreeSet<NodeId>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Paxos {
    majority: usize,
    servers: BTreeMap<NodeId, Server>,
    promises: BTreeMap<Term, BTreeMap<NodeId, Promise>>,
    proposals: BTreeMap<Index, BTreeMap<Term, Proposal>>,
    learned: BTreeSet<Index>,
}

impl Paxos {
    pub fn new(nodes: u16) -> Self {
        Self {
            majority: usize::from(nodes) / 2 + 1,
            servers: (1..=nodes)
                .map(|id| (NodeId(id), Server::default()))
                .collect(),
            promises: BTreeMap::new(),
            proposals: BTreeMap::new(),
            learned: BTreeSet::new(),
        }
    }

    pub fn server(&self, node: NodeId) -> &Server {
        &self.servers[&node]
    }

    /// Phase1b, or Phase1a and the candidate's own Phase1b. Another's promise counts once it is sent.
    pub fn phase1b(&mut self, node: NodeId, ballot: Term) -> Result<()> {
        let server = self.servers.entry(node).or_default();
        ensure!(
            ballot > server.ballot,
            "Phase1b: the ballot fell from {} to {ballot}",
            server.ballot
        );
        server.ballot = ballot;
        let promise = Promise {
            instances: server.instances.clone(),
            sent: ballot.node == node,
        };
        self.promises
            .entry(ballot)
            .or_default()
            .insert(node, promise);
        Ok(())
    }

    pub fn send_promise(&mut self, node: NodeId, ballot: Term) -> Result<()> {
        let Some(promise) = self
            .promises
            .get_mut(&ballot)
            .and_then(|all| all.get_mut(&node))
        else {
            bail!("Phase1b: a promise of {ballot}, which was never its ballot");
        };
        promise.sent = true;
        Ok(())
    }

    pub fn phase1_succeed(&self, node: NodeId, ballot: Term) -> Result<()> {
        ensure!(
            ballot.node == node,
            "Phase1Succeed: ballot {ballot} is another's"
        );
        let promised = self.promised(ballot).count();
        ensure!(
            promised >= self.majority,
            "Phase1Succeed: ballot {ballot} has {promised} promises"
        );
        Ok(())
    }

    /// A value is safe if some majority's promises show it as the highest accepted, or show nothing.
    pub fn phase2a(&mut self, index: Index, ballot: Term, value: Val) -> Result<()> {
        self.phase1_succeed(ballot.node, ballot)?;
        let reported: Vec<_> = self
            .promised(ballot)
            .map(|instances| instances.get(&index))
            .collect();
        let best = reported
            .iter()
            .flatten()
            .filter(|(_, held)| *held == value)
            .map(|(at, _)| *at)
            .max();
        let allow = |report: &&Option<&(Term, Val)>| {
            report.is_none_or(|&(at, held)| held == value || Some(at) < best)
        };
        ensure!(
            reported.iter().filter(allow).count() >= self.majority,
            "Phase2a: {value:?} is not safe for instance {index} in ballot {ballot}, given \
             {reported:?}"
        );
        let proposal = Proposal {
            value,
            acceptors: BTreeSet::new(),
        };
        let earlier = self
            .proposals
            .entry(index)
            .or_default()
            .entry(ballot)
            .or_insert(proposal)
            .value;
        ensure!(
            earlier == value,
            "Phase2a: instance {index} got two values in ballot {ballot}"
        );
        Ok(())
    }

    pub fn is_proposed(&self, index: Index, ballot: Term, value: Val) -> bool {
        let proposal = self.proposals.get(&index).and_then(|all| all.get(&ballot));
        proposal.is_some_and(|proposal| proposal.value == value)
    }

    pub fn phase2b(&mut self, node: NodeId, index: Index, ballot: Term, value: Val) -> Result<()> {
        let promised = self.server(node).ballot;
        ensure!(
            ballot == promised,
            "Phase2b: instance {index} was accepted in ballot {ballot} after a promise of \
             {promised}"
        );
        ensure!(
            self.is_proposed(index, ballot, value),
            "Phase2b: nobody proposed {value:?} for instance {index} in ballot {ballot}"
        );
        let proposal = self.proposals.entry(index).or_default().entry(ballot);
        proposal.and_modify(|proposal| _ = proposal.acceptors.insert(node));
        self.servers
            .entry(node)
            .or_default()
            .instances
            .insert(index, (ballot, value));
        Ok(())
    }

    /// The first ballot in which a majority accepted the instance, and its value.
    pub fn chosen(&self, index: Index) -> Option<(Term, Val)> {
        let mut proposals = self.proposals.get(&index)?.iter();
        let (ballot, proposal) =
            proposals.find(|(_, proposal)| proposal.acceptors.len() >= self.majority)?;
        Some((*ballot, proposal.value))
    }

    /// Learn, of the node's next instance.
    pub fn learn(&mut self, node: NodeId, value: Val) -> Result<()> {
        let index = self.server(node).chosen;
        let Some((ballot, _)) = self.chosen(index).filter(|(_, chosen)| *chosen == value) else {
            bail!("Learn: no majority accepted {value:?} for instance {index} in one ballot");
        };
        let server = self.servers.entry(node).or_default();
        let held = server
            .instances
            .get(&index)
            .map_or(ballot, |(held, _)| ballot.max(*held));
        server.instances.insert(index, (held, value));
        server.chosen += 1;
        self.learned.insert(index);
        Ok(())
    }

    /// Paxos has no crashes. So the steps that a crash undid must be ones that nobody relied on, and
    /// the history without them must still be Paxos's.
    pub fn undo(&mut self, node: NodeId, recovered: Server) -> Result<()> {
        for (ballot, promises) in self
            .promises
            .iter_mut()
            .filter(|(ballot, _)| **ballot > recovered.ballot)
        {
            let sent = promises.remove(&node).is_some_and(|promise| promise.sent);
            let used = ballot.node != node || promises.values().any(|promise| promise.sent);
            ensure!(
                !(sent && used),
                "a crash undid the promise of ballot {ballot}"
            );
        }
        for (index, proposals) in self.proposals.range_mut(recovered.chosen..) {
            let kept = recovered.instances.get(index).map(|(ballot, _)| *ballot);
            for (_, proposal) in proposals
                .iter_mut()
                .filter(|(ballot, _)| Some(**ballot) > kept)
            {
                proposal.acceptors.remove(&node);
            }
        }
        if let Some(index) = self
            .learned
            .iter()
            .find(|&&index| self.chosen(index).is_none())
        {
            bail!("a crash undid an acceptance without which instance {index} was not chosen");
        }
        self.promises.retain(|_, promises| !promises.is_empty());
        self.servers.insert(node, recovered);
        Ok(())
    }

    fn promised(&self, ballot: Term) -> impl Iterator<Item = &Instances> {
        let promises = self
            .promises
            .get(&ballot)
            .into_iter()
            .flat_map(BTreeMap::values);
        promises
            .filter(|promise| promise.sent)
            .map(|promise| &promise.instances)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const X: Val = Val::Client(1);
    const A: NodeId = NodeId(1);
    const B: NodeId = NodeId(2);

    fn elect(paxos: &mut Paxos, number: u64, node: NodeId) -> Term {
        let ballot = Term { number, node };
        for voter in [A, B] {
            paxos.phase1b(voter, ballot).unwrap();
            paxos.send_promise(voter, ballot).unwrap();
        }
        ballot
    }

    #[test]
    fn each_illegal_step_is_refused() {
        let mut paxos = Paxos::new(3);
        let first = Term { number: 1, node: A };
        assert!(paxos.phase2a(0, first, X).is_err(), "no phase 1");
        elect(&mut paxos, 1, A);
        assert!(paxos.phase2b(A, 0, first, X).is_err(), "no proposal");
        paxos.phase2a(0, first, X).unwrap();
        assert!(paxos.phase2a(0, first, Val::Noop).is_err(), "two values");
        paxos.phase2b(A, 0, first, X).unwrap();
        assert!(paxos.learn(A, X).is_err(), "no majority");
        paxos.phase2b(B, 0, first, X).unwrap();
        paxos.learn(A, X).unwrap();
        assert!(
            paxos
                .clone()
                .undo(
                    B,
                    Server {
                        ballot: first,
                        ..Server::default()
                    }
                )
                .is_err(),
            "not durable"
        );

        let second = elect(&mut paxos, 2, B);
        assert!(paxos.phase2b(B, 0, first, X).is_err(), "an old ballot");
        assert!(paxos.phase2a(0, second, Val::Noop).is_err(), "not safe");
        paxos.phase2a(0, second, X).unwrap();
    }
}
