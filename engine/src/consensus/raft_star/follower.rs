//! Phase 2 at a follower.

use rota_wire::NodeId;
use rota_wire::protocol::{Append, Entry, LaneMessage, Round};

use super::{RaftStar, Role};
use crate::consensus::Reason;
use crate::consensus::context::Context;
use crate::consensus::log::{clip, end_of};

#[derive(Clone, Debug, Default)]
pub(super) struct Follower {
    /// Whether this term's candidate is known to have won.
    heard: bool,
    /// The new leader's entries, until there are enough to install. They are not accepted: nobody is
    /// told of them, and a crash or another term loses them.
    staged: Vec<Entry>,
    staged_from: Round,
}

impl Follower {
    pub fn has_leader(&self) -> bool {
        self.heard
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

impl RaftStar {
    /// The paper's ReceiveAppend, from this term's leader.
    pub(super) fn receive_append(&mut self, cx: &mut Context<'_>, append: Append) {
        let Role::Follower(follower) = &mut self.role else {
            return;
        };
        follower.heard = true;
        self.canvass.take_if(|canvass| !canvass.forced);
        self.loyal_until = cx.now + cx.tuning.election_timeout;
        self.election_due = cx.election_deadline();

        if self.log.rank().ballot == self.term {
            self.extend(cx, &append);
        } else if !cx.congested {
            let staged_end = follower.stage(self.log.commit(), &append);
            if staged_end < self.log.end().max(append.elected_end) {
                let gap = append.from > staged_end;
                if gap || append.heartbeat || append.end < self.log.end() {
                    self.refuse(cx, self.term.node, append.attempt, staged_end);
                }
                return;
            }
            let staged = std::mem::take(&mut follower.staged);
            self.write(cx, Reason::Install, self.log.commit(), staged);
            self.log.commit_to(append.commit);
            self.acknowledge(cx);
        }
    }

    /// The usual case: the log is already a prefix of this leader's.
    fn extend(&mut self, cx: &mut Context<'_>, append: &Append) {
        let end = self.log.end();
        let mut answer = append.heartbeat;
        if cx.congested {
            // Refusing would only bring the same entries again. The gap is reported once there is room.
        } else if append.from > end {
            self.refuse(cx, self.term.node, append.attempt, end);
        } else {
            let entries = clip(append.from, &append.entries, end);
            if !entries.is_empty() {
                self.write(cx, Reason::Extend, end, entries);
            }
            answer |= !append.entries.is_empty();
        }
        self.log.commit_to(append.commit);
        if answer {
            self.acknowledge(cx);
        }
    }

    pub(super) fn refuse(&self, cx: &mut Context<'_>, to: NodeId, attempt: u32, resume: Round) {
        let end = self.log.end();
        cx.send(
            to,
            self.term,
            LaneMessage::AppendRefused {
                attempt,
                resume,
                end,
            },
        );
    }

    /// Takes chosen entries from any peer. A leader has them all already.
    pub(super) fn learn(&mut self, cx: &mut Context<'_>, from: Round, entries: &[Entry]) {
        let commit = self.log.commit();
        if from > commit || cx.congested || matches!(self.role, Role::Leader(_)) {
            return;
        }
        let entries = clip(from, entries, commit);
        if !entries.is_empty() {
            self.write(cx, Reason::Learn, commit, entries);
        }
    }
}
