//! Raft*: the paper's Figure 2, made safe against crashes, heartbeats and bounded messages.
//!
//! Raft* is Raft with two changes that make it a refinement of MultiPaxos. A log never gets shorter:
//! a new leader adopts the entries that its voters hold beyond its own end. And an append re-stamps
//! the whole log with the leader's term, so a leader commits whatever a majority has acknowledged,
//! with no rule about entries of its own term.
//!
//! | the paper | here |
//! | --- | --- |
//! | RequestVote, ReceiveVote, BecomeLeader | `election.rs` |
//! | AppendEntries, LeaderLearn | `leader.rs` |
//! | ReceiveAppend | `follower.rs` |
//!
//! Safety rests on one invariant: **a log whose ballot is T holds everything that T's leader held
//! when it was elected**, and so everything chosen before T. Hence:
//!
//! - Votes compare (log ballot, length), not the last entry's term, which a heartbeat leaves behind.
//! - A follower takes a new leader's entries aside until they reach both its own end and the leader's
//!   end at election. Only then does it install them, raise its ballot and acknowledge, in one step.
//! - Chosen entries fetched from a peer never raise the ballot.
//! - A leader that meets a longer follower pads its own log with no-ops.

mod election;
mod follower;
mod leader;

use std::time::Duration;

use rota_wire::NodeId;
use rota_wire::protocol::{Entry, LaneMessage, Round, Term};

use self::election::{Candidate, Canvass};
use self::follower::Follower;
use self::leader::Leader;
use super::context::Context;
use super::{Change, Effect, LaneLog, PaxosView, Reason};

#[derive(Clone, Debug)]
enum Role {
    Follower(Follower),
    Candidate(Candidate),
    Leader(Leader),
}

/// A node always starts as a follower, so it leads again only in a new term.
impl Default for Role {
    fn default() -> Self {
        Self::Follower(Follower::default())
    }
}

/// One node's part in replicating one lane.
#[derive(Clone, Debug, Default)]
pub(super) struct RaftStar {
    term: Term,
    log: LaneLog,
    role: Role,
    /// A pre-vote under way. It changes no term, so the role goes on beside it.
    canvass: Option<Canvass>,
    /// When to start one, unless a leader is heard first.
    election_due: Duration,
    /// Until when this node refuses pre-votes for the sake of its leader or its candidate.
    loyal_until: Duration,
}

impl RaftStar {
    /// Recovery: the node had reached this term and this commit index.
    pub fn restore(&mut self, term: Term, commit: Round) {
        self.term = self.term.max(term);
        self.log.commit_to(commit);
    }

    /// Recovery: the log had changed so.
    pub fn replay(&mut self, change: &Change) {
        self.term = self.term.max(change.term);
        self.log.apply(change);
    }

    /// Starts the election timer, once recovery is over.
    pub fn start(&mut self, cx: &mut Context<'_>) {
        self.step_down(cx);
    }

    pub fn log(&self) -> &LaneLog {
        &self.log
    }

    pub fn trim(&mut self, applied: Round, cache_bytes: usize) {
        self.log.trim(applied, cache_bytes);
    }

    /// The leader, if it is this node or has been heard from lately.
    pub fn leader(&self, now: Duration) -> Option<NodeId> {
        let live = match &self.role {
            Role::Leader(_) => true,
            Role::Follower(follower) => follower.has_leader() && now < self.loyal_until,
            Role::Candidate(_) => false,
        };
        live.then_some(self.term.node)
    }

    pub fn handle(&mut self, cx: &mut Context<'_>, from: NodeId, term: Term, message: LaneMessage) {
        match message {
            LaneMessage::PreVote { rank, forced } => {
                return self.receive_pre_vote(cx, from, term, rank, forced);
            }
            LaneMessage::PreVoteOk => return self.count_pre_vote(cx, from, term),
            _ if term > self.term => self.raise_term(cx, term),
            _ => {}
        }
        let current = term == self.term;
        let from_its_candidate = current && from == term.node;
        match message {
            // The sender's term is at least the one in which these were chosen, and ours has just
            // caught up with it. So no leader that we can still acknowledge disagrees with them.
            LaneMessage::Chosen { from, entries } => self.learn(cx, from, &entries),
            LaneMessage::RequestVote { rank } if from_its_candidate => self.receive_vote(cx, rank),
            LaneMessage::Vote {
                rank,
                from: start,
                extras,
            } if current => {
                self.count_vote(cx, from, rank, start, extras);
            }
            LaneMessage::Append(append) if from_its_candidate => self.receive_append(cx, append),
            LaneMessage::Append(append) if append.heartbeat => {
                self.refuse(cx, from, append.attempt, self.log.commit());
            }
            LaneMessage::AppendOk { end } if current => self.leader_learn(cx, from, end),
            LaneMessage::AppendRefused {
                attempt,
                resume,
                end,
            } if current => {
                self.go_back(cx, from, attempt, resume, end);
            }
            _ => {}
        }
    }

    /// Acts on the passing of time, and sends a leader's followers what they lack.
    pub fn step(&mut self, cx: &mut Context<'_>) {
        self.check_quorum(cx);
        self.run_election_timers(cx);
        self.replicate(cx);
    }

    /// The next time at which [`Self::step`] has something to do, other than at a heartbeat.
    pub fn next_wake(&self) -> Duration {
        match self.role {
            Role::Leader(_) => Duration::MAX,
            _ => self.election_due,
        }
    }

    /// Says again whatever an idle or a new connection needs to hear.
    pub fn heartbeat(&mut self, cx: &mut Context<'_>, peer: NodeId) {
        match &mut self.role {
            Role::Leader(leader) => leader.owe_heartbeat(peer),
            _ => self.ask_again(cx, peer),
        }
    }

    /// A closed connection usually means a dead process, so there is no need to wait out the silence.
    /// If only the link broke, the others' loyalty keeps the leader in place.
    pub fn peer_lost(&mut self, cx: &mut Context<'_>, peer: NodeId) {
        if peer == self.term.node {
            self.loyal_until = Duration::ZERO;
            self.election_due = self.election_due.min(cx.turn_after(peer));
        }
    }

    fn raise_term(&mut self, cx: &mut Context<'_>, term: Term) {
        self.term = term;
        self.step_down(cx);
        cx.effects.push(Effect::SavePromises);
        cx.optimisation.ballot_raised(cx.now, cx.lane, self);
    }

    fn step_down(&mut self, cx: &mut Context<'_>) {
        self.role = Role::default();
        self.canvass = None;
        self.loyal_until = Duration::ZERO;
        self.election_due = cx.election_deadline();
    }

    /// Changes the log, in memory at once and on disk in due course.
    fn write(&mut self, cx: &mut Context<'_>, reason: Reason, from: Round, entries: Vec<Entry>) {
        let change = Change {
            reason,
            term: self.term,
            from,
            entries,
        };
        self.log.apply(&change);
        cx.effects.push(Effect::Write(cx.lane, change));
        if reason == Reason::Install {
            cx.effects.push(Effect::SavePromises);
        }
    }

    /// Tells this term's leader, who may be this node, how much of its log is durable here.
    fn acknowledge(&self, cx: &mut Context<'_>) {
        let end = self.log.end();
        cx.send_when_durable(self.term.node, self.term, LaneMessage::AppendOk { end });
    }
}

impl PaxosView for RaftStar {
    fn ballot(&self) -> Term {
        self.term
    }

    fn phase1_succeeded(&self) -> bool {
        matches!(self.role, Role::Leader(_))
    }

    fn instance(&self, round: Round) -> Option<(Term, &Entry)> {
        let (entry, _) = self.log.get(round)?;
        Some((self.log.rank().ballot, entry))
    }

    fn unused(&self) -> Round {
        self.log.end()
    }

    fn chosen(&self) -> Round {
        self.log.commit()
    }
}
