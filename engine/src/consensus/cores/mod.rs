//! Where Raft, Raft* and MultiPaxos differ, and nothing else.
//!
//! | | Raft | Raft* | MultiPaxos |
//! | --- | --- | --- | --- |
//! | a vote goes to | a later last term, or a longer log | a later log ballot, or a longer log | anyone |
//! | a vote reports | nothing | entries beyond the candidate's end | all that the candidate has not seen chosen |
//! | a new leader | appends a no-op | adopts those, and re-stamps its log | proposes the highest of those again |
//! | a follower takes entries | in order, erasing what conflicts | in order, never getting shorter | in any order, leaving holes |
//! | a majority commits | only entries of the leader's term | anything | anything |

mod multi_paxos;
mod raft;
mod raft_star;

use std::fmt::Debug;
use std::ops::Range;

use rota_wire::protocol::{Append, Entry, LogRank, Round, Term};

pub(super) use self::multi_paxos::MultiPaxos;
pub(super) use self::raft::Raft;
pub(super) use self::raft_star::RaftStar;
use super::acceptor::Acceptor;
use super::context::Context;
use super::{Change, LaneLog, Reason};

/// Entries that a voter accepted under one ballot.
#[derive(Clone, Debug)]
pub(super) struct Report {
    pub ballot: Term,
    pub from: Round,
    pub entries: Vec<Entry>,
}

/// One protocol's rules. Its own state, if any, lasts for one term.
pub(super) trait Core: Debug {
    /// Whether its steps are Paxos's, so that optimisations may be added.
    fn refines_paxos(&self) -> bool {
        true
    }

    /// What a candidate tells voters about its log.
    fn rank(&self, log: &LaneLog) -> LogRank;

    fn would_vote_for(&self, log: &LaneLog, candidate: LogRank) -> bool;

    /// The entries that go with a vote. They start at the end that the candidate stated.
    fn reported(&self, log: &LaneLog, candidate: LogRank) -> Range<Round> {
        candidate.end..log.end()
    }

    /// Makes the log the new leader's, from what a majority reported.
    fn become_leader(&mut self, me: &mut Acceptor, cx: &mut Context<'_>, reports: Vec<Report>);

    /// An append from this term's leader.
    fn receive_append(&mut self, me: &mut Acceptor, cx: &mut Context<'_>, append: &Append);

    /// Chosen entries that start at the commit index, and that their sender holds under `ballot`.
    fn learn(&mut self, me: &mut Acceptor, cx: &mut Context<'_>, ballot: Term, entries: Vec<Entry>);

    /// A snapshot stands for the rounds up to `chosen`, which is beyond the commit index. `ballot` is
    /// that of the last of them.
    fn pass(&self, log: &mut LaneLog, chosen: Round, _ballot: Term) {
        log.pass(chosen);
    }

    /// How much of this term's leader's log a follower has, and would vote by.
    fn matched(&self, me: &Acceptor) -> Option<Round>;

    /// An extra condition on the leader's committing up to `end`, which a majority holds.
    fn may_commit(&self, _me: &Acceptor, _end: Round) -> bool {
        true
    }

    /// Whether a follower that lacks old entries can still take new ones.
    fn allows_holes(&self) -> bool {
        false
    }

    /// The term has changed.
    fn forget_term(&mut self) {}
}

/// The paper's safeEntry: for each round from `from` on, the reported entry with the highest ballot,
/// or a no-op where nothing is reported.
fn safe_entries(from: Round, mut reports: Vec<Report>) -> Vec<Entry> {
    reports.sort_by_key(|report| report.ballot);
    let mut merged = LaneLog::default();
    for Report {
        ballot,
        from,
        entries,
    } in reports
    {
        merged.apply(&Change {
            reason: Reason::Accept,
            term: ballot,
            ballot,
            from,
            entries,
        });
    }
    merged.within(from..merged.end()).collect()
}

#[cfg(test)]
mod tests {
    use rota_wire::NodeId;
    use rota_wire::protocol::Value;

    use super::*;

    #[test]
    fn each_entry_comes_from_the_highest_ballot_that_has_one() {
        let value = |tag| Entry::Value(Value::new(tag, []));
        let report = |number, from, entries| Report {
            ballot: Term {
                number,
                node: NodeId(1),
            },
            from: Round(from),
            entries,
        };
        let reports = vec![
            report(2, 4, vec![Entry::Noop(2)]),
            report(1, 4, vec![value(1), Entry::Skip(3), value(2)]),
            report(1, 11, vec![value(3)]),
        ];
        assert_eq!(
            safe_entries(Round(4), reports),
            [
                Entry::Noop(2),
                Entry::Skip(2),
                value(2),
                Entry::Noop(2),
                value(3)
            ]
        );
    }
}
