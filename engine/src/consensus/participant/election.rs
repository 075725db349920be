//! Phase 1, with a pre-vote before it so that a node that cannot win disturbs nobody.

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::Duration;

use rota_wire::NodeId;
use rota_wire::protocol::{LaneMessage, LogRank, Round, Standing, Term, VotePart};

use super::doubt::is_quorum;
use super::leader::Leader;
use super::{Participant, Role};
use crate::consensus::context::Context;
use crate::consensus::cores::Report;
use crate::consensus::log::end_of;

/// A pre-vote.
#[derive(Debug)]
pub(super) struct Canvass {
    pub forced: bool,
    supporters: BTreeMap<NodeId, Standing>,
    /// The term that a campaign must beat.
    highest: Term,
    ends: Duration,
}

#[derive(Debug)]
pub(super) struct Candidate {
    /// The log as the voters were told of it. Their reports start at its end.
    rank: LogRank,
    votes: BTreeMap<NodeId, Vote>,
}

/// A vote, whose entries may come in several messages.
#[derive(Debug)]
struct Vote {
    reports: Vec<Report>,
    received: Round,
    end: Round,
    /// For an abstention: how much is chosen.
    chosen: Round,
    standing: Standing,
}

impl Vote {
    fn is_whole(&self) -> bool {
        self.received >= self.end
    }
}

/// How far from `start` the votes report an accepted entry for every round.
fn accepted_from<'a>(start: Round, votes: impl Iterator<Item = &'a Vote>) -> Round {
    let reports = votes.flat_map(|vote| &vote.reports);
    let mut accepted = Vec::from_iter(reports.filter(|report| report.ballot != Term::default()));
    accepted.sort_by_key(|report| report.from);
    accepted
        .iter()
        .fold(start, |reached, report| match report.from <= reached {
            true => reached.max(end_of(report.from, &report.entries)),
            false => reached,
        })
}

impl Participant {
    /// Starts a pre-vote, and from there a campaign.
    pub fn campaign(&mut self, cx: &mut Context<'_>, forced: bool) {
        if self.me.leads || cx.health.stalled || cx.health.yields || cx.health.leaving {
            return;
        }
        if let Some(until) = self.pledge.forbids(cx.now, cx.group.me) {
            self.election_due = until + (cx.turn_after(self.me.term.node) - cx.now);
            return;
        }
        let ends = cx.now + cx.tuning.election_timeout;
        let supporters = BTreeMap::new();
        self.canvass = Some(Canvass {
            forced,
            supporters,
            highest: self.me.term,
            ends,
        });
        for peer in cx.group.peers() {
            self.ask_again(cx, peer);
        }
        self.count_pre_vote(cx, cx.group.me, self.me.term, self.voting_standing(cx));
    }

    pub(super) fn run_election_timers(&mut self, cx: &mut Context<'_>) {
        self.canvass.take_if(|canvass| cx.now >= canvass.ends);
        if cx.now >= self.next_wake() {
            self.election_due = cx.election_deadline(self.me.term.node);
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
            && supporters.get(&peer) != Some(&Standing::Sound)
        {
            let (rank, forced) = (self.core.rank(&self.me.log), *forced);
            cx.send(peer, self.me.term, LaneMessage::PreVote { rank, forced });
        }
        if let Role::Candidate(Candidate { rank, votes }) = &self.role
            && !votes.get(&peer).is_some_and(Vote::is_whole)
        {
            let received = votes.get(&peer).map_or(rank.end, |vote| vote.received);
            // Waiting for the disk is what keeps a node from standing in one term twice.
            cx.send_when_durable(
                peer,
                self.me.term,
                LaneMessage::RequestVote {
                    rank: *rank,
                    received,
                },
            );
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
        if from == self.me.term.node && term == self.me.term {
            // A leader that asks for votes is one no longer.
            self.loyal_until = Duration::ZERO;
        }
        let loyal = self.me.leads || cx.now < self.loyal_until;
        // A complaint about an earlier leader is no reason to depose this one.
        let overruled = forced && term >= self.me.term;
        if cx.health.stalled || (loyal && !overruled) || self.pledge.forbids(cx.now, from).is_some()
        {
            return;
        }
        if self.core.would_vote_for(&self.me.log, rank) {
            cx.send(
                from,
                self.me.term,
                LaneMessage::PreVoteOk(self.voting_standing(cx)),
            );
        } else if cx.health.yields {
            cx.send(
                from,
                self.me.term,
                LaneMessage::PreVoteOk(Standing::Damaged),
            );
        } else if !loyal {
            self.stand_instead(cx, from);
        }
    }

    pub(super) fn count_pre_vote(
        &mut self,
        cx: &mut Context<'_>,
        from: NodeId,
        term: Term,
        standing: Standing,
    ) {
        let Some(canvass) = &mut self.canvass else {
            return;
        };
        canvass.supporters.insert(from, standing);
        canvass.highest = canvass.highest.max(term);
        let next = canvass.highest.next_for(cx.group.me);
        // A campaign is a vote for oneself, and a pledge may have been made since the pre-vote began.
        let free = self.pledge.forbids(cx.now, cx.group.me).is_none();
        if is_quorum(cx.group, canvass.supporters.values().copied())
            && next > canvass.highest
            && free
        {
            self.request_vote(cx, next);
        }
    }

    /// The paper's RequestVote.
    fn request_vote(&mut self, cx: &mut Context<'_>, term: Term) {
        self.raise_term(cx, term);
        self.stand_by(cx);
        let rank = self.core.rank(&self.me.log);
        self.role = Role::Candidate(Candidate {
            rank,
            votes: BTreeMap::new(),
        });
        for peer in cx.group.peers() {
            self.ask_again(cx, peer);
        }
        self.vote(cx, self.core.reported(&self.me.log, rank));
    }

    /// The paper's ReceiveVote, for this term's candidate.
    pub(super) fn receive_vote(&mut self, cx: &mut Context<'_>, rank: LogRank, received: Round) {
        if self.pledge.forbids(cx.now, self.me.term.node).is_some() {
            return;
        }
        if self.core.would_vote_for(&self.me.log, rank) {
            self.vote_for(cx, rank, received);
        } else if cx.health.yields {
            self.abstain(cx, rank);
        } else if self.leader(cx.now).is_none() {
            self.stand_instead(cx, self.me.term.node);
        }
    }

    /// A candidate asks at every heartbeat until it has the whole vote, which on a slow link takes many.
    /// Only its progress earns it more time, and entries go again only when that has stopped.
    fn vote_for(&mut self, cx: &mut Context<'_>, rank: LogRank, received: Round) {
        let mut reported = self.core.reported(&self.me.log, rank);
        reported.start = reported.start.max(received);
        let progress = self.voted.is_none_or(|(earlier, _)| received > earlier);
        let due = self
            .voted
            .is_none_or(|(_, again)| !progress && cx.now >= again);
        if progress {
            self.stand_by(cx);
        }
        if progress || due {
            self.voted = Some((received, cx.now + cx.tuning.election_timeout / 2));
        }
        if due || reported.is_empty() {
            self.vote(cx, reported);
        }
    }

    /// The lane wants a leader, and this node has a better log than the one that noticed.
    fn stand_instead(&mut self, cx: &Context<'_>, refused: NodeId) {
        self.election_due = self.election_due.min(cx.turn_after(refused));
    }

    fn vote(&self, cx: &mut Context<'_>, reported: Range<Round>) {
        let (start, end) = (reported.start, reported.end);
        let mut chunks: Vec<_> = self
            .me
            .log
            .chunks(reported, cx.tuning.chunk_bytes)
            .collect();
        if chunks.is_empty() {
            chunks.push((Term::default(), start, Vec::new()));
        }
        for (ballot, from, entries) in chunks {
            let part = VotePart {
                ballot,
                from,
                entries,
                end,
                standing: self.voting_standing(cx),
            };
            cx.send_when_durable(self.me.term.node, self.me.term, LaneMessage::Vote(part));
        }
    }

    pub(super) fn count_vote(&mut self, cx: &mut Context<'_>, voter: NodeId, part: VotePart) {
        let Role::Candidate(candidate) = &mut self.role else {
            return;
        };
        let VotePart {
            ballot,
            from,
            entries,
            end,
            standing,
        } = part;
        let fresh = Vote {
            reports: Vec::new(),
            received: candidate.rank.end,
            end,
            chosen: if from > end { from } else { Round(0) },
            standing,
        };
        let vote = candidate.votes.entry(voter).or_insert(fresh);
        vote.standing = vote.standing.max(standing);
        if (from..end_of(from, &entries)).contains(&vote.received) {
            vote.received = end_of(from, &entries);
            vote.reports.push(Report {
                ballot,
                from,
                entries,
            });
            self.election_due = cx.election_deadline(cx.group.me);
        }
        let whole = candidate.votes.values().filter(|vote| vote.is_whole());
        let reached = accepted_from(candidate.rank.end, whole.clone());
        let covered = whole.clone().all(|vote| vote.chosen <= reached);
        if covered && is_quorum(cx.group, whole.map(|vote| vote.standing)) {
            let votes = std::mem::take(&mut candidate.votes).into_values();
            let reports = votes
                .filter(Vote::is_whole)
                .flat_map(|vote| vote.reports)
                .collect();
            self.become_leader(cx, reports);
        }
    }

    /// The paper's BecomeLeader.
    fn become_leader(&mut self, cx: &mut Context<'_>, reports: Vec<Report>) {
        self.core.become_leader(&mut self.me, cx, reports);
        self.me.acknowledge_all(cx);
        self.canvass = None;
        (self.role, self.me.leads) = (Role::Leader(Leader::new(cx, &self.me.log)), true);
        cx.optimisation.became_leader(cx.now, cx.lane, &self.me);
    }
}
