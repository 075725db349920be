//! Phase 1, with a pre-vote before it so that a node that cannot win disturbs nobody.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use rota_wire::NodeId;
use rota_wire::protocol::{Entry, LaneMessage, LogRank, Round, Term};

use super::leader::Leader;
use super::{RaftStar, Role};
use crate::consensus::context::Context;
use crate::consensus::log::{clip, end_of};
use crate::consensus::{PaxosView, Reason};

/// A pre-vote.
#[derive(Clone, Debug)]
pub(super) struct Canvass {
    pub forced: bool,
    supporters: BTreeSet<NodeId>,
    /// The term that a campaign must beat.
    highest: Term,
    ends: Duration,
}

#[derive(Clone, Debug)]
pub(super) struct Candidate {
    /// The log as the voters were told of it. Their extra entries start at its end.
    rank: LogRank,
    votes: BTreeMap<NodeId, Vote>,
}

/// A vote, whose extra entries may come in several messages.
#[derive(Clone, Debug)]
struct Vote {
    rank: LogRank,
    extras: Vec<Entry>,
    received: Round,
}

impl Vote {
    fn is_whole(&self) -> bool {
        self.received >= self.rank.end
    }
}

impl RaftStar {
    /// Starts a pre-vote, and from there a campaign.
    pub fn campaign(&mut self, cx: &mut Context<'_>, forced: bool) {
        if self.phase1_succeeded() || cx.disk.stalled {
            return;
        }
        let ends = cx.now + cx.tuning.election_timeout;
        let supporters = BTreeSet::new();
        self.canvass = Some(Canvass {
            forced,
            supporters,
            highest: self.term,
            ends,
        });
        for peer in cx.group.peers() {
            self.ask_again(cx, peer);
        }
        self.count_pre_vote(cx, cx.group.me, self.term);
    }

    pub(super) fn run_election_timers(&mut self, cx: &mut Context<'_>) {
        self.canvass.take_if(|canvass| cx.now >= canvass.ends);
        if cx.now >= self.next_wake() {
            self.election_due = cx.election_deadline();
            if self.canvass.is_none() {
                self.campaign(cx, false);
            }
        }
    }

    /// Asks `peer` for whichever support it has not given yet.
    pub(super) fn ask_again(&self, cx: &mut Context<'_>, peer: NodeId) {
        if let Some(Canvass {
            forced, supporters, ..
        }) = &self.canvass
            && !supporters.contains(&peer)
        {
            let (rank, forced) = (self.log.rank(), *forced);
            cx.send(peer, self.term, LaneMessage::PreVote { rank, forced });
        }
        if let Role::Candidate(Candidate { rank, votes }) = &self.role
            && !votes.get(&peer).is_some_and(Vote::is_whole)
        {
            // Waiting for the disk is what keeps a node from standing in one term twice.
            cx.send_when_durable(peer, self.term, LaneMessage::RequestVote { rank: *rank });
        }
    }

    pub(super) fn receive_pre_vote(
        &mut self,
        cx: &mut Context<'_>,
        from: NodeId,
        term: Term,
        rank: LogRank,
        forced: bool,
    ) {
        let loyal = self.phase1_succeeded() || cx.now < self.loyal_until;
        // A complaint about an earlier leader is no reason to depose this one.
        let overruled = forced && term >= self.term;
        if cx.disk.stalled || (loyal && !overruled) {
            return;
        }
        if self.would_vote_for(rank) {
            cx.send(from, self.term, LaneMessage::PreVoteOk);
        } else if !loyal {
            self.stand_instead(cx, from);
        }
    }

    pub(super) fn count_pre_vote(&mut self, cx: &mut Context<'_>, from: NodeId, term: Term) {
        let Some(canvass) = &mut self.canvass else {
            return;
        };
        canvass.supporters.insert(from);
        canvass.highest = canvass.highest.max(term);
        let next = canvass.highest.next_for(cx.group.me);
        if canvass.supporters.len() >= cx.group.majority() && next > canvass.highest {
            self.request_vote(cx, next);
        }
    }

    /// The paper's RequestVote.
    fn request_vote(&mut self, cx: &mut Context<'_>, term: Term) {
        self.raise_term(cx, term);
        self.loyal_until = cx.now + cx.tuning.election_timeout;
        let rank = self.log.rank();
        self.role = Role::Candidate(Candidate {
            rank,
            votes: BTreeMap::new(),
        });
        for peer in cx.group.peers() {
            self.ask_again(cx, peer);
        }
        self.vote(cx, rank);
    }

    /// The paper's ReceiveVote, for this term's candidate.
    pub(super) fn receive_vote(&mut self, cx: &mut Context<'_>, rank: LogRank) {
        if self.would_vote_for(rank) {
            self.loyal_until = cx.now + cx.tuning.election_timeout;
            self.election_due = cx.election_deadline();
            self.vote(cx, rank);
        } else if self.leader(cx.now).is_none() {
            self.stand_instead(cx, self.term.node);
        }
    }

    /// A candidate that lacks chosen entries cannot win, so refusing it costs nothing, and keeps the
    /// extra entries within what is in memory.
    fn would_vote_for(&self, rank: LogRank) -> bool {
        rank >= self.log.rank() && rank.end >= self.log.commit()
    }

    /// The lane wants a leader, and this node has a better log than the one that noticed.
    fn stand_instead(&mut self, cx: &mut Context<'_>, refused: NodeId) {
        self.election_due = self.election_due.min(cx.turn_after(refused));
    }

    fn vote(&self, cx: &mut Context<'_>, candidate: LogRank) {
        let rank = self.log.rank();
        let mut from = candidate.end;
        loop {
            let extras = self.log.entries(from..rank.end, cx.tuning.chunk_bytes);
            let next = end_of(from, &extras);
            let vote = LaneMessage::Vote { rank, from, extras };
            cx.send_when_durable(self.term.node, self.term, vote);
            from = next;
            if from >= rank.end {
                return;
            }
        }
    }

    pub(super) fn count_vote(
        &mut self,
        cx: &mut Context<'_>,
        voter: NodeId,
        rank: LogRank,
        from: Round,
        extras: Vec<Entry>,
    ) {
        let Role::Candidate(candidate) = &mut self.role else {
            return;
        };
        let fresh = Vote {
            rank,
            extras: Vec::new(),
            received: candidate.rank.end,
        };
        let vote = candidate.votes.entry(voter).or_insert(fresh);
        if from <= vote.received {
            let new = clip(from, &extras, vote.received);
            vote.received = end_of(vote.received, &new);
            vote.extras.extend(new);
        }
        let whole: Vec<_> = candidate
            .votes
            .values()
            .filter(|vote| vote.is_whole())
            .collect();
        if whole.len() >= cx.group.majority() {
            let adopted = safe_entries(candidate.rank.end, whole, self.log.end());
            self.become_leader(cx, adopted);
        }
    }

    /// The paper's BecomeLeader. Installing is the leader's own accept of its whole log.
    fn become_leader(&mut self, cx: &mut Context<'_>, adopted: Vec<Entry>) {
        self.write(cx, Reason::Install, self.log.end(), adopted);
        self.acknowledge(cx);
        self.canvass = None;
        self.role = Role::Leader(Leader::new(cx, &self.log));
        cx.optimisation.became_leader(cx.now, cx.lane, self);
    }
}

/// For each round from `end` on, the entry with the highest ballot among extras that start at `from`.
fn safe_entries(from: Round, mut votes: Vec<&Vote>, end: Round) -> Vec<Entry> {
    votes.sort_by_key(|vote| std::cmp::Reverse(vote.rank.ballot));
    let mut entries = Vec::new();
    for vote in votes {
        entries.extend(clip(from, &vote.extras, end_of(end, &entries)));
    }
    entries
}

#[cfg(test)]
mod tests {
    use rota_wire::protocol::Value;

    use super::*;

    #[test]
    fn each_extra_entry_comes_from_the_highest_ballot_that_has_one() {
        let value = |tag| Entry::Value(Value::new(tag, []));
        let vote = |number, extras: Vec<Entry>| {
            let (ballot, end) = (
                Term {
                    number,
                    node: NodeId(1),
                },
                end_of(Round(4), &extras),
            );
            Vote {
                rank: LogRank { ballot, end },
                extras,
                received: end,
            }
        };
        let old = vote(1, vec![value(1), Entry::Skip(3), value(2)]);
        let new = vote(2, vec![Entry::Noop(2)]);
        assert_eq!(
            safe_entries(Round(4), vec![&old, &new], Round(4)),
            [Entry::Noop(2), Entry::Skip(2), value(2)]
        );
    }
}
