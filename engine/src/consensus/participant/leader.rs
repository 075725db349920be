//! Phase 2 at the leader.

use std::ops::Range;
use std::time::Duration;

use rota_wire::NodeId;
use rota_wire::limits::NODES_MAX;
use rota_wire::protocol::{Append, Entry, LaneMessage, Note, Round, Term};

use super::replica::{Replica, Slack};
use super::{Participant, Role};
use crate::consensus::context::Context;
use crate::consensus::log::end_of;
use crate::consensus::{Acceptance, LaneLog};

#[derive(Debug)]
pub(super) struct Leader {
    /// The log's length at election. It covers everything chosen in earlier terms.
    pub elected_end: Round,
    /// Every member, this node included, in order of id.
    pub replicas: Vec<Replica>,
    pub lease_renewal_due: Duration,
    /// The commit index as of the last entry that followers wait to hear about. Skips need no notice.
    commit_awaited: Round,
}

impl Leader {
    pub fn new(cx: &Context<'_>, log: &LaneLog) -> Self {
        let members = cx.group.members.iter();
        Self {
            elected_end: log.end(),
            replicas: members
                .map(|&node| Replica::new(node, cx.now, log))
                .collect(),
            lease_renewal_due: cx.now,
            commit_awaited: log.commit(),
        }
    }

    pub fn owe_heartbeat(&mut self, peer: NodeId) {
        if let Some(replica) = self.replica(peer) {
            replica.heartbeat_owed = true;
        }
    }

    pub fn replica(&mut self, node: NodeId) -> Option<&mut Replica> {
        self.replicas
            .iter_mut()
            .find(|replica| replica.node == node)
    }

    /// How far one majority's acceptances count, from `commit` on.
    fn majority_end(&self, cx: &Context<'_>, commit: Round) -> Round {
        let mut all = [Acceptance::default(); NODES_MAX];
        for (acceptance, replica) in all.iter_mut().zip(&self.replicas) {
            *acceptance = replica.acceptance(commit);
        }
        let members = &all[..self.replicas.len()];
        let mut ends = all.map(|acceptance| cx.optimisation.counts_through(&acceptance, members));
        ends.sort_unstable();
        ends[NODES_MAX - cx.group.majority()]
    }
}

impl Participant {
    /// The paper's AppendEntries. The entry goes out at the next step, beside its own disk write.
    pub fn propose(&mut self, cx: &mut Context<'_>, entry: Entry) {
        assert!(self.me.leads, "only a leader proposes");
        self.me.extend(cx, vec![entry]);
        self.me.acknowledge_all(cx);
    }

    /// Sends each follower the entries that its window allows, or else the news that it is owed.
    pub(super) fn replicate(&mut self, cx: &mut Context<'_>) {
        let Role::Leader(leader) = &mut self.role else {
            return;
        };
        let log = &self.me.log;
        let (commit, end) = (log.commit(), log.end());
        for replica in leader
            .replicas
            .iter_mut()
            .filter(|replica| cx.connected.contains(&replica.node))
        {
            if replica.next < log.start() && self.core.allows_holes() {
                replica.resume_at(commit);
            }
            // Such a follower fetches chosen entries by itself. Asking where it has got to at every
            // commit lets the stream resume the moment that it is within reach.
            let out_of_reach = replica.next < log.start();
            loop {
                let from = replica.next;
                let (ballot, entries) = match replica.has_room(cx.window_bytes) && !out_of_reach {
                    true => log.chunk(from..end, cx.tuning.chunk_bytes),
                    false => (Term::default(), Vec::new()),
                };
                let news = replica.commit_sent < leader.commit_awaited
                    && (replica.commit_sent < from || out_of_reach);
                if entries.is_empty() && !news && !replica.heartbeat_owed {
                    break;
                }
                if !entries.is_empty() {
                    replica.sent(
                        end_of(from, &entries),
                        entries.iter().map(Entry::weight).sum(),
                    );
                }
                replica.commit_sent = commit;
                let append = Append {
                    from,
                    previous: log.ballot_before(from),
                    ballot,
                    heartbeat: entries.is_empty()
                        && (std::mem::take(&mut replica.heartbeat_owed) || out_of_reach),
                    entries,
                    commit,
                    elected_end: leader.elected_end,
                    end,
                    attempt: replica.attempt,
                };
                cx.send(replica.node, self.me.term, LaneMessage::Append(append));
            }
            replica.count_waiting(cx.now, log, cx.slack);
        }
    }

    /// Whether this node leads, and holds new values back for a follower that is `connected`.
    pub fn awaits_follower(&self, now: Duration, connected: &[NodeId], slack: Slack) -> bool {
        let awaited = |replica: &Replica| {
            connected.contains(&replica.node) && replica.is_awaited(now, &self.me.log, slack)
        };
        matches!(&self.role, Role::Leader(leader) if leader.replicas.iter().any(awaited))
    }

    /// The paper's LeaderLearn.
    pub(super) fn leader_learn(
        &mut self,
        cx: &mut Context<'_>,
        from: NodeId,
        rounds: Range<Round>,
        note: Note,
    ) {
        let Role::Leader(leader) = &mut self.role else {
            return;
        };
        let Some(replica) = leader
            .replica(from)
            .filter(|_| rounds.end <= self.me.log.end())
        else {
            return;
        };
        replica.heard = cx.now;
        replica.acknowledged(rounds, note, self.me.log.commit());
        // Where members have holes, consecutive instances may be chosen by different majorities.
        loop {
            let newly = self.me.log.commit()..leader.majority_end(cx, self.me.log.commit());
            if newly.is_empty() || !self.core.may_commit(&self.me, newly.end) {
                return;
            }
            if self
                .me
                .log
                .within(newly.clone())
                .any(|entry| !cx.optimisation.is_executable(&entry))
            {
                leader.commit_awaited = newly.end;
            }
            self.me.log.commit_to(newly.end);
        }
    }

    /// A follower lacks what comes before an append, or can take nothing until this log is longer.
    pub(super) fn go_back(
        &mut self,
        cx: &mut Context<'_>,
        from: NodeId,
        attempt: u32,
        resume: Round,
        pad_to: Round,
    ) {
        let Role::Leader(leader) = &mut self.role else {
            return;
        };
        let Some(replica) = leader.replica(from) else {
            return;
        };
        let log = &self.me.log;
        replica.heard = cx.now;
        replica.install_end = replica.install_end.max(pad_to);
        let fetches_its_hole = self.core.allows_holes() && resume < log.start();
        if attempt == replica.attempt && !fetches_its_hole {
            replica.resume_at(resume.min(log.end()));
        }
        if pad_to > log.end() {
            self.propose(cx, Entry::Noop(pad_to - log.end()));
        }
    }

    pub(super) fn heard_from(&mut self, cx: &Context<'_>, peer: NodeId) {
        if let Role::Leader(leader) = &mut self.role
            && let Some(replica) = leader.replica(peer)
        {
            replica.heard = cx.now;
        }
    }

    /// A leader that no majority answers, or whose disk lets it write no more, makes way.
    pub(super) fn check_quorum(&mut self, cx: &mut Context<'_>) {
        let Role::Leader(leader) = &self.role else {
            return;
        };
        // Acknowledgements wait for the followers' disks, so they get longer than a heartbeat does.
        let patience = cx.tuning.election_timeout * 2;
        let answers =
            |replica: &&Replica| replica.node == cx.group.me || cx.now < replica.heard + patience;
        let followed = leader.replicas.iter().filter(answers).count() >= cx.group.majority();
        if !followed || cx.health.yields || (cx.health.stalled && cx.health.backlogged) {
            self.step_down(cx);
        }
    }
}
