//! Raft*: the paper's Figure 2, made safe against crashes, heartbeats and bounded messages.
//!
//! Raft* is Raft with two changes that make it a refinement of MultiPaxos. A log never gets shorter:
//! a new leader adopts the entries that its voters hold beyond its own end. And an append re-stamps
//! the whole log with the leader's term, so a leader commits whatever a majority has acknowledged,
//! with no rule about entries of its own term.
//!
//! Safety rests on one invariant: **a log whose ballot is T holds everything that T's leader held
//! when it was elected**, and so everything chosen before T. Hence:
//!
//! - Votes compare (log ballot, length), not the last entry's term, which a heartbeat leaves behind.
//! - A follower takes a new leader's entries aside until they reach both its own end and the leader's
//!   end at election. Only then does it install them, raise its ballot and acknowledge, in one step.
//! - Chosen entries and snapshots fetched from a peer never raise the ballot.
//! - A leader that meets a longer follower pads its own log with no-ops.

use rota_wire::protocol::{Append, Entry, LogRank, Round, Term};

use super::{Core, Report, safe_entries};
use crate::consensus::acceptor::Acceptor;
use crate::consensus::context::Context;
use crate::consensus::log::{clip, end_of};
use crate::consensus::{LaneLog, Reason};

#[derive(Debug, Default)]
pub(in crate::consensus) struct RaftStar {
    /// The new leader's entries, until there are enough to install. They are not accepted: nobody is
    /// told of them, and a crash or another term loses them.
    staged: Vec<Entry>,
    staged_from: Round,
}

impl Core for RaftStar {
    fn rank(&self, log: &LaneLog) -> LogRank {
        LogRank {
            ballot: log.installed(),
            end: log.end(),
        }
    }

    /// The paper's ReceiveVote. A candidate that lacks chosen entries cannot win, so refusing it costs
    /// nothing, and keeps the extra entries within what is in memory.
    fn would_vote_for(&self, log: &LaneLog, candidate: LogRank) -> bool {
        candidate >= self.rank(log) && candidate.end >= log.commit()
    }

    /// The paper's BecomeLeader. Installing is the leader's own accept of its whole log.
    fn become_leader(&mut self, me: &mut Acceptor, cx: &mut Context<'_>, reports: Vec<Report>) {
        let end = me.log.end();
        me.write(
            cx,
            Reason::Install,
            me.term,
            end,
            safe_entries(end, reports),
        );
    }

    /// The paper's ReceiveAppend.
    fn receive_append(&mut self, me: &mut Acceptor, cx: &mut Context<'_>, append: &Append) {
        if me.log.installed() == me.term {
            continue_log(me, cx, append);
        } else if !cx.congested {
            self.change_leader(me, cx, append);
        }
    }

    fn learn(&mut self, me: &mut Acceptor, cx: &mut Context<'_>, _: Term, entries: Vec<Entry>) {
        me.write(
            cx,
            Reason::Learn,
            me.log.installed(),
            me.log.commit(),
            entries,
        );
    }

    /// Under an older ballot, the log would lose to candidates that lack its entries.
    fn matched(&self, me: &Acceptor) -> Option<Round> {
        (me.log.installed() == me.term).then(|| me.log.end())
    }

    fn forget_term(&mut self) {
        *self = Self::default();
    }
}

/// The usual case: the log is already a prefix of this leader's.
fn continue_log(me: &mut Acceptor, cx: &mut Context<'_>, append: &Append) {
    let end = me.log.end();
    let mut answer = append.heartbeat;
    if cx.congested {
        // Refusing would only bring the same entries again. The gap is reported once there is room.
    } else if append.from > end {
        me.refuse(cx, me.term.node, append, end, end);
    } else {
        let entries = clip(append.from, &append.entries, end);
        if !entries.is_empty() {
            me.extend(cx, entries);
        }
        answer |= !append.entries.is_empty();
    }
    me.log.commit_to(append.commit);
    if answer {
        me.acknowledge_all(cx);
    }
}

impl RaftStar {
    fn change_leader(&mut self, me: &mut Acceptor, cx: &mut Context<'_>, append: &Append) {
        let (commit, end) = (me.log.commit(), me.log.end());
        let staged_end = self.stage(commit, append);
        if staged_end >= end.max(append.elected_end) {
            me.write(
                cx,
                Reason::Install,
                me.term,
                commit,
                std::mem::take(&mut self.staged),
            );
            me.log.commit_to(append.commit);
            me.acknowledge_all(cx);
        } else if append.from > staged_end || append.heartbeat || append.end < end {
            me.refuse(cx, me.term.node, append, staged_end, end);
        } else {
            me.say_listening(cx);
        }
    }

    /// Adds what continues the staged entries, and returns where they end. They start at the commit
    /// index, since below it all logs agree and above it nothing is known.
    fn stage(&mut self, commit: Round, append: &Append) -> Round {
        if self.staged_from < commit {
            self.staged = clip(self.staged_from, &self.staged, commit);
            self.staged_from = commit;
        }
        let end = end_of(commit, &self.staged);
        if append.from <= end {
            self.staged.extend(clip(append.from, &append.entries, end));
        }
        end_of(commit, &self.staged)
    }
}
