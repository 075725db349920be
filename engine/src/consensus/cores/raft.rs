//! Plain Raft, as the baseline: the paper's Figure 2 without its additions.
//!
//! An entry keeps the term in which it was made, and a follower erases what conflicts with its
//! leader. Neither is a step of Paxos, so no optimisation can be added to this core.

use std::ops::Range;

use rota_wire::protocol::{Append, Entry, LogRank, Round, Term};

use super::{Core, Report};
use crate::consensus::acceptor::Acceptor;
use crate::consensus::context::Context;
use crate::consensus::log::{clip, end_of};
use crate::consensus::{LaneLog, Reason};

#[derive(Debug, Default)]
pub(in crate::consensus) struct Raft {
    /// How much of the log is known to be this term's leader's. The rest may be a stale tail.
    matched: Round,
}

impl Core for Raft {
    fn refines_paxos(&self) -> bool {
        false
    }

    fn rank(&self, log: &LaneLog) -> LogRank {
        LogRank {
            ballot: log.ballot_before(log.end()),
            end: log.end(),
        }
    }

    fn would_vote_for(&self, log: &LaneLog, candidate: LogRank) -> bool {
        candidate >= self.rank(log)
    }

    fn reported(&self, _: &LaneLog, candidate: LogRank) -> Range<Round> {
        candidate.end..candidate.end
    }

    /// Earlier terms' entries commit only behind one of this term, so the leader makes one at once.
    fn become_leader(&mut self, me: &mut Acceptor, cx: &mut Context<'_>, _: Vec<Report>) {
        me.extend(cx, vec![Entry::Noop(1)]);
    }

    fn receive_append(&mut self, me: &mut Acceptor, cx: &mut Context<'_>, append: &Append) {
        self.matched = self.matched.max(me.log.commit());
        let follows = append.from <= self.matched
            || (append.from <= me.log.end()
                && me.log.ballot_before(append.from) == append.previous);
        let mut answer = append.heartbeat;
        if cx.congested {
            // Refusing would only bring the same entries again. The gap is reported once there is room.
        } else if follows {
            self.take(me, cx, append.ballot, append.from, &append.entries);
            answer |= !append.entries.is_empty();
        } else {
            me.refuse(cx, me.term.node, append, self.matched, Round(0));
        }
        me.log.commit_to(append.commit.min(self.matched));
        if answer {
            me.acknowledge(cx, Round(0)..self.matched);
        }
    }

    fn learn(&mut self, me: &mut Acceptor, cx: &mut Context<'_>, term: Term, entries: Vec<Entry>) {
        let commit = me.log.commit();
        self.matched = self.matched.max(commit);
        self.take(me, cx, term, commit, &entries);
        me.log.commit_to(end_of(commit, &entries));
    }

    fn pass(&self, log: &mut LaneLog, chosen: Round, ballot: Term) {
        if chosen <= log.end() && log.ballot_before(chosen) == ballot {
            log.pass(chosen);
        } else {
            log.pass_erasing(chosen, ballot);
        }
    }

    fn matched(&self, me: &Acceptor) -> Option<Round> {
        Some(self.matched.max(me.log.commit()))
    }

    fn may_commit(&self, me: &Acceptor, end: Round) -> bool {
        me.log.ballot_before(end) == me.term
    }

    fn forget_term(&mut self) {
        *self = Self::default();
    }
}

impl Raft {
    /// Takes entries of one term that follow on from the log. An entry with the same round and term
    /// is the same entry; from the first that differs, the old ones go.
    fn take(
        &mut self,
        me: &mut Acceptor,
        cx: &mut Context<'_>,
        term: Term,
        from: Round,
        entries: &[Entry],
    ) {
        let mut new_from = from.max(self.matched);
        let (held, run) = me.log.ballot_run(new_from);
        if held == term {
            new_from = new_from.max(run.end);
        }
        let new = clip(from, entries, new_from);
        if !new.is_empty() {
            me.write(cx, Reason::Replace, term, new_from, new);
        }
        self.matched = self.matched.max(end_of(from, entries)).min(me.log.end());
    }
}
