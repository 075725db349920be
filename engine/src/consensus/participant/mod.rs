//! One node's part in one lane, whatever the core: terms, roles, timers and who is sent what.
//!
//! | the paper | here | the core's part |
//! | --- | --- | --- |
//! | RequestVote, Phase1a | `election.rs` | `rank` |
//! | ReceiveVote, Phase1b | `election.rs` | `would_vote_for`, `reported` |
//! | BecomeLeader, Phase1Succeed | `election.rs` | `become_leader` |
//! | AppendEntries, Phase2a | `leader.rs` | |
//! | ReceiveAppend, Phase2b | this file | `receive_append` |
//! | LeaderLearn, Learn | `leader.rs` | `may_commit` |

mod doubt;
mod election;
mod leader;
mod leader_lease;
mod replica;

use std::time::Duration;

use rota_wire::NodeId;
use rota_wire::protocol::{Append, Entry, LaneMessage, Round, Term};

use self::doubt::Doubt;
use self::election::{Candidate, Canvass};
use self::leader::Leader;
use self::leader_lease::Pledge;
pub(super) use self::replica::Slack;
use super::acceptor::Acceptor;
use super::context::Context;
use super::cores::Core;
use super::log::clip;
use super::{Change, Effect, LaneLog, LaneMark};

#[derive(Debug)]
enum Role {
    /// `heard` says whether this term's candidate is known to have won.
    Follower {
        heard: bool,
    },
    Candidate(Candidate),
    Leader(Leader),
}

/// One node's part in replicating one lane.
#[derive(Debug)]
pub(super) struct Participant {
    core: Box<dyn Core>,
    me: Acceptor,
    role: Role,
    /// A pre-vote under way. It changes no term, so the role goes on beside it.
    canvass: Option<Canvass>,
    /// When to start one, unless a leader is heard first.
    election_due: Duration,
    /// Until when this node refuses pre-votes for the sake of its leader or its candidate.
    loyal_until: Duration,
    /// How much of this node's vote the candidate last had, and when the rest may be sent again.
    voted: Option<(Round, Duration)>,
    /// What this node has promised a leader that reads under a lease.
    pledge: Pledge,
    /// Set while the log may lack something that was acknowledged.
    doubt: Option<Doubt>,
}

impl Participant {
    /// A node always starts as a follower, so it leads again only in a new term.
    pub fn new(core: Box<dyn Core>) -> Self {
        Self {
            core,
            me: Acceptor::default(),
            role: Role::Follower { heard: false },
            canvass: None,
            election_due: Duration::ZERO,
            loyal_until: Duration::ZERO,
            voted: None,
            pledge: Pledge::default(),
            doubt: None,
        }
    }

    /// Recovery: the node had reached this term and this commit index.
    pub fn restore(&mut self, term: Term, commit: Round) {
        self.me.term = self.me.term.max(term);
        self.me.log.commit_to(commit);
    }

    /// Recovery: the log had changed so.
    pub fn replay(&mut self, change: &Change) {
        self.me.term = self.me.term.max(change.term);
        self.me.log.apply(change);
    }

    /// Recovery: this was the log when a snapshot was taken.
    pub fn restore_log(&mut self, log: LaneLog) {
        self.me.log = log;
    }

    /// Recovery: the log had given way to a snapshot.
    pub fn replay_mark(&mut self, mark: &LaneMark) {
        self.me.term = self.me.term.max(mark.term);
        if mark.chosen > self.me.log.commit() {
            self.core.pass(&mut self.me.log, mark.chosen, mark.ballot);
        }
    }

    /// Gives way to a peer's snapshot. The term catches up first, as for any chosen entries.
    pub fn install(&mut self, cx: &mut Context<'_>, mark: &LaneMark) {
        if mark.term > self.me.term {
            self.raise_term(cx, mark.term);
        }
        if self.me.leads && mark.chosen > self.me.log.end() {
            self.step_down(cx);
        }
        self.replay_mark(mark);
    }

    pub fn forget_ballots(&mut self, oldest: Round) {
        self.me.log.forget_ballots(oldest);
    }

    /// Starts the timers, once recovery is over.
    pub fn start(&mut self, cx: &mut Context<'_>) {
        self.step_down(cx);
        self.pledge = Pledge::after_restart(cx, self.me.term);
    }

    pub fn acceptor(&self) -> &Acceptor {
        &self.me
    }

    pub fn trim(&mut self, applied: Round, cache_bytes: usize) {
        self.me.log.trim(applied, cache_bytes);
    }

    /// The leader, if it is this node or has been heard from lately.
    pub fn leader(&self, now: Duration) -> Option<NodeId> {
        let live = match self.role {
            Role::Leader(_) => true,
            Role::Follower { heard } => heard && now < self.loyal_until,
            Role::Candidate(_) => false,
        };
        live.then_some(self.me.term.node)
    }

    pub fn handle(&mut self, cx: &mut Context<'_>, from: NodeId, term: Term, message: LaneMessage) {
        match message {
            LaneMessage::PreVote { rank, forced } => {
                return self.receive_pre_vote(cx, from, term, rank, forced);
            }
            LaneMessage::PreVoteOk(standing) => {
                return self.count_pre_vote(cx, from, term, standing);
            }
            _ if term > self.me.term => self.raise_term(cx, term),
            _ => {}
        }
        let current = term == self.me.term;
        let from_its_candidate = current && from == term.node;
        match message {
            // The sender's term is at least the one in which these were chosen, and ours has just
            // caught up with it. So no leader that we can still acknowledge disagrees with them.
            LaneMessage::Chosen {
                ballot,
                from,
                entries,
            } => self.learn(cx, ballot, from, &entries),
            LaneMessage::RequestVote { rank, received } if from_its_candidate => {
                self.receive_vote(cx, rank, received)
            }
            LaneMessage::Vote(part) if current => self.count_vote(cx, from, part),
            LaneMessage::Append(append) if from_its_candidate => self.receive_append(cx, &append),
            LaneMessage::Append(append) if append.heartbeat => {
                self.me
                    .refuse(cx, from, &append, self.me.log.commit(), Round(0));
            }
            LaneMessage::AppendOk {
                from: start,
                end,
                note,
            } if current => {
                self.leader_learn(cx, from, start..end, note);
            }
            LaneMessage::AppendRefused {
                attempt,
                resume,
                pad_to,
            } if current => {
                self.go_back(cx, from, attempt, resume, pad_to);
            }
            LaneMessage::Resign if from_its_candidate => self.receive_resignation(cx, from),
            LaneMessage::Listening if current => self.heard_from(cx, from),
            LaneMessage::Recall { life } if current && self.me.leads => {
                let end = self.me.log.end();
                cx.send(from, term, LaneMessage::Reach { life, end });
            }
            LaneMessage::Reach { life, end } if from_its_candidate => self.receive_reach(life, end),
            LaneMessage::LeaseAsk { asked_at } if from_its_candidate => {
                self.grant_lease(cx, asked_at)
            }
            LaneMessage::LeaseGrant { asked_at } if current => self.count_grant(cx, from, asked_at),
            _ => {}
        }
    }

    /// Acts on the passing of time, and sends a leader's followers what they lack.
    pub fn step(&mut self, cx: &mut Context<'_>) {
        self.settle_doubt(cx);
        self.check_quorum(cx);
        self.run_election_timers(cx);
        self.replicate(cx);
        self.renew_lease(cx);
        if cx.health.leaving {
            self.resign(cx);
        }
    }

    /// The next time at which [`Self::step`] has something to do, other than at a heartbeat.
    pub fn next_wake(&self) -> Duration {
        if self.me.leads {
            Duration::MAX
        } else {
            self.election_due
        }
    }

    /// Says again whatever an idle or a new connection needs to hear.
    pub fn heartbeat(&mut self, cx: &mut Context<'_>, peer: NodeId) {
        if peer == self.me.term.node {
            self.recall(cx);
        }
        let Role::Leader(leader) = &mut self.role else {
            return self.ask_again(cx, peer);
        };
        leader.owe_heartbeat(peer);
        if self.me.log.commit() < self.me.log.end() {
            // What holds up the commit may be a note, and the leader's own needs refreshing like any.
            self.me.acknowledge_all(cx);
        }
    }

    /// A closed connection usually means a dead process, so there is no need to wait out the silence.
    /// If only the link broke, the others' loyalty keeps the leader in place.
    pub fn peer_lost(&mut self, cx: &mut Context<'_>, peer: NodeId) {
        if peer == self.me.term.node {
            self.loyal_until = Duration::ZERO;
            self.election_due = self.election_due.min(cx.turn_after(peer));
        }
    }

    /// A long message is on its way in from `peer`, and whatever else it says waits behind that.
    pub fn peer_sending(&mut self, cx: &mut Context<'_>, peer: NodeId) {
        match self.role {
            Role::Leader(_) => self.heard_from(cx, peer),
            Role::Candidate(_) => self.election_due = cx.election_deadline(cx.group.me),
            Role::Follower { .. } if peer == self.me.term.node && cx.now < self.loyal_until => {
                self.stand_by(cx);
                self.me.say_listening(cx);
            }
            Role::Follower { .. } => {}
        }
    }

    /// The followers have just been sent the leader's entries, so any of them can take over.
    fn resign(&mut self, cx: &mut Context<'_>) {
        if self.me.leads {
            let mut peers = Vec::from_iter(cx.group.peers());
            // The next in turn campaigns at once, and the others must be free to vote by then.
            peers.sort_by_key(|&peer| std::cmp::Reverse((peer < cx.group.me, peer)));
            peers
                .into_iter()
                .for_each(|peer| cx.send(peer, self.me.term, LaneMessage::Resign));
        }
        if self.canvass.is_some() || !matches!(self.role, Role::Follower { .. }) {
            self.step_down(cx);
        }
    }

    /// The sender led this term, so no earlier lease is left, and it has given up its own.
    fn receive_resignation(&mut self, cx: &mut Context<'_>, leader: NodeId) {
        self.pledge = Pledge::default();
        self.peer_lost(cx, leader);
        if cx.group.places_after(leader) == 0 && self.canvass.is_none() {
            self.campaign(cx, true);
        }
    }

    fn receive_append(&mut self, cx: &mut Context<'_>, append: &Append) {
        if let Role::Follower { heard } = &mut self.role {
            if !std::mem::replace(heard, true) {
                self.recall(cx);
            }
            self.canvass.take_if(|canvass| !canvass.forced);
            self.stand_by(cx);
            self.core.receive_append(&mut self.me, cx, append);
        }
    }

    /// Takes chosen entries from any peer. A leader has them all already.
    fn learn(&mut self, cx: &mut Context<'_>, ballot: Term, from: Round, entries: &[Entry]) {
        let commit = self.me.log.commit();
        let entries = clip(from, entries, commit);
        if from <= commit && !entries.is_empty() && !cx.congested && !self.me.leads {
            self.core.learn(&mut self.me, cx, ballot, entries);
        }
    }

    /// Gives this term's candidate or leader one more election timeout.
    fn stand_by(&mut self, cx: &Context<'_>) {
        self.loyal_until = cx.now + cx.tuning.election_timeout;
        self.election_due = cx.election_deadline(self.me.term.node);
    }

    fn raise_term(&mut self, cx: &mut Context<'_>, term: Term) {
        self.me.term = term;
        self.voted = None;
        self.doubt.iter_mut().for_each(|doubt| doubt.reach = None);
        self.core.forget_term();
        self.step_down(cx);
        cx.effects.push(Effect::SavePromises);
        cx.optimisation.ballot_raised(cx.now, cx.lane, &self.me);
    }

    fn step_down(&mut self, cx: &Context<'_>) {
        (self.role, self.me.leads) = (Role::Follower { heard: false }, false);
        self.canvass = None;
        self.loyal_until = Duration::ZERO;
        self.election_due = cx.election_deadline(self.me.term.node);
    }
}
