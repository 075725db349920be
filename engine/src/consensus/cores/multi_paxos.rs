//! MultiPaxos: the paper's Figure 1, with one phase 1 for all instances.
//!
//! Each instance has a ballot of its own. Any node may lead, because it learns what it lacks from the
//! promises. An acceptor takes instances in any order, so one that has missed some counts towards
//! new ones at once, and fills its holes later.

use std::ops::Range;

use rota_wire::protocol::{Append, Entry, LogRank, Round, Term};

use super::{Core, Report, safe_entries};
use crate::consensus::acceptor::Acceptor;
use crate::consensus::context::Context;
use crate::consensus::log::{clip, end_of};
use crate::consensus::{LaneLog, Reason};

/// How many windows of entries an acceptor keeps behind a hole.
const WINDOWS_BEHIND_HOLE_MAX: usize = 3;

#[derive(Debug, Default)]
pub(in crate::consensus) struct MultiPaxos;

impl Core for MultiPaxos {
    /// Phase 1a names the first instance that is not known to be chosen.
    fn rank(&self, log: &LaneLog) -> LogRank {
        LogRank {
            ballot: Term::default(),
            end: log.commit(),
        }
    }

    /// Phase 1b. The only candidate refused is one so far behind that the answer has left memory.
    fn would_vote_for(&self, log: &LaneLog, candidate: LogRank) -> bool {
        candidate.end >= log.start()
    }

    /// Phase1Succeed, and the leader's own phase 2b of every instance that may be in use.
    fn become_leader(&mut self, me: &mut Acceptor, cx: &mut Context<'_>, mut reports: Vec<Report>) {
        let commit = me.log.commit();
        let own = me.log.chunks(commit..me.log.end(), usize::MAX);
        reports.extend(own.map(|(ballot, from, entries)| Report {
            ballot,
            from,
            entries,
        }));
        let entries = safe_entries(commit, reports);
        if !entries.is_empty() {
            me.write(cx, Reason::Accept, me.term, commit, entries);
        }
    }

    /// Phase 2b, and learning from the leader what is chosen.
    fn receive_append(&mut self, me: &mut Acceptor, cx: &mut Context<'_>, append: &Append) {
        let from = append.from.max(me.log.commit());
        let end = end_of(append.from, &append.entries);
        let behind_hole = from > accepted_around(me, me.log.commit()).end;
        let full = behind_hole
            && me.log.weight_from(me.log.commit()) > WINDOWS_BEHIND_HOLE_MAX * cx.window_bytes;
        let taken = !cx.congested && !full;
        if taken && accepted_around(me, from).end < end {
            me.write(
                cx,
                Reason::Accept,
                me.term,
                from,
                clip(append.from, &append.entries, from),
            );
        }

        // An instance accepted under an older ballot may hold another value than the chosen one.
        let prefix = accepted_around(me, me.log.commit());
        me.log.commit_to(append.commit.min(prefix.end));
        if append.from > prefix.end && !cx.congested {
            me.refuse(cx, me.term.node, append, prefix.end, Round(0));
        }
        if append.heartbeat || (taken && !append.entries.is_empty()) {
            let latest = accepted_around(me, Round(end.0.saturating_sub(1)));
            if latest.start > prefix.end && !latest.is_empty() {
                me.acknowledge(cx, latest);
            }
            me.acknowledge(cx, prefix);
        }
    }

    /// The term is at least the one in which they were chosen, and from then on every ballot has the
    /// same value.
    fn learn(&mut self, me: &mut Acceptor, cx: &mut Context<'_>, _: Term, entries: Vec<Entry>) {
        me.write(cx, Reason::Learn, me.term, me.log.commit(), entries);
    }

    fn matched(&self, me: &Acceptor) -> Option<Round> {
        Some(accepted_around(me, me.log.commit()).end)
    }

    fn allows_holes(&self) -> bool {
        true
    }
}

/// The unbroken run of instances around `round` that are chosen, or accepted under the present ballot.
fn accepted_around(me: &Acceptor, round: Round) -> Range<Round> {
    let commit = me.log.commit();
    let round = round.max(commit);
    let (ballot, run) = me.log.ballot_run(round);
    let Range { start, end } = if ballot == me.term && round < run.end {
        run
    } else {
        round..round
    };
    if start <= commit {
        Round(0)..end
    } else {
        start..end
    }
}
