//! Phase 2 at the leader.

use std::time::Duration;

use rota_wire::NodeId;
use rota_wire::limits::NODES_MAX;
use rota_wire::protocol::{Append, Entry, LaneMessage, Round};

use super::{RaftStar, Role};
use crate::consensus::context::Context;
use crate::consensus::log::end_of;
use crate::consensus::window::Window;
use crate::consensus::{LaneLog, PaxosView, Reason};

#[derive(Clone, Debug)]
pub(super) struct Leader {
    /// The log's length at election, which a follower must reach before it counts.
    elected_end: Round,
    /// The commit index as of the last entry that followers wait to hear about. Skips need no notice.
    commit_awaited: Round,
    /// Every member, this node included.
    replicas: Vec<Replica>,
}

/// What the leader knows of one member.
#[derive(Clone, Debug)]
struct Replica {
    node: NodeId,
    /// How much it holds durably under this term.
    matched: Round,
    /// Where the next append starts.
    next: Round,
    /// It acknowledges nothing before this round, so up to here the window does not hold entries back.
    install_end: Round,
    window: Window,
    attempt: u32,
    commit_sent: Round,
    heartbeat_owed: bool,
    heard: Duration,
}

impl Leader {
    pub fn new(cx: &Context<'_>, log: &LaneLog) -> Self {
        let replica = |&node| Replica {
            node,
            matched: Round(0),
            next: log.commit(),
            install_end: log.end(),
            window: Window::default(),
            attempt: 0,
            commit_sent: Round(0),
            heartbeat_owed: true,
            heard: cx.now,
        };
        let replicas = cx.group.members.iter().map(replica).collect();
        Self {
            elected_end: log.end(),
            commit_awaited: log.commit(),
            replicas,
        }
    }

    pub fn owe_heartbeat(&mut self, peer: NodeId) {
        if let Some(replica) = self.replica(peer) {
            replica.heartbeat_owed = true;
        }
    }

    fn replica(&mut self, node: NodeId) -> Option<&mut Replica> {
        self.replicas
            .iter_mut()
            .find(|replica| replica.node == node)
    }

    /// The longest prefix that a majority holds.
    fn majority_end(&self, majority: usize) -> Round {
        let mut matched = [Round(0); NODES_MAX];
        for (slot, replica) in matched.iter_mut().zip(&self.replicas) {
            *slot = replica.matched;
        }
        matched.sort_unstable();
        matched[NODES_MAX - majority]
    }
}

impl RaftStar {
    /// The paper's AppendEntries. The entry goes out at the next step, beside its own disk write.
    pub fn propose(&mut self, cx: &mut Context<'_>, entry: Entry) {
        assert!(self.phase1_succeeded(), "only a leader proposes");
        self.write(cx, Reason::Extend, self.log.end(), vec![entry]);
        self.acknowledge(cx);
    }

    /// Sends each follower the entries that its window allows, or else the news that it is owed.
    pub(super) fn replicate(&mut self, cx: &mut Context<'_>) {
        let Role::Leader(leader) = &mut self.role else {
            return;
        };
        let (commit, end) = (self.log.commit(), self.log.end());
        for replica in &mut leader.replicas {
            if !cx.connected.contains(&replica.node) {
                continue;
            }
            // Such a follower fetches chosen entries by itself. Asking where it has got to at every
            // commit lets the stream resume the moment that it is within reach.
            let out_of_reach = replica.next < self.log.start();
            loop {
                let room =
                    replica.window.bytes() < cx.window_bytes || replica.next < replica.install_end;
                let entries = match room && !out_of_reach {
                    true => self.log.entries(replica.next..end, cx.tuning.chunk_bytes),
                    false => Vec::new(),
                };
                let news = replica.commit_sent < leader.commit_awaited
                    && (replica.commit_sent < replica.next || out_of_reach);
                if entries.is_empty() && !news && !replica.heartbeat_owed {
                    break;
                }
                let from = replica.next;
                if !entries.is_empty() {
                    replica.next = end_of(from, &entries);
                    replica
                        .window
                        .add(replica.next, entries.iter().map(Entry::weight).sum());
                }
                replica.commit_sent = commit;
                let append = Append {
                    from,
                    heartbeat: entries.is_empty()
                        && (std::mem::take(&mut replica.heartbeat_owed) || out_of_reach),
                    entries,
                    commit,
                    elected_end: leader.elected_end,
                    end,
                    attempt: replica.attempt,
                };
                cx.send(replica.node, self.term, LaneMessage::Append(append));
            }
        }
    }

    /// The paper's LeaderLearn.
    pub(super) fn leader_learn(&mut self, cx: &mut Context<'_>, from: NodeId, end: Round) {
        let Role::Leader(leader) = &mut self.role else {
            return;
        };
        let Some(replica) = leader.replica(from).filter(|_| end <= self.log.end()) else {
            return;
        };
        replica.heard = cx.now;
        replica.matched = replica.matched.max(end);
        replica.next = replica.next.max(end);
        replica.window.acknowledge(end);

        let newly = self.log.commit()..leader.majority_end(cx.group.majority());
        if self
            .log
            .within(newly.clone())
            .any(|entry| !cx.optimisation.is_executable(&entry))
        {
            leader.commit_awaited = newly.end;
        }
        self.log.commit_to(newly.end);
    }

    /// A follower lacks what comes before an append, or is longer than this log and so can never
    /// install it.
    pub(super) fn go_back(
        &mut self,
        cx: &mut Context<'_>,
        from: NodeId,
        attempt: u32,
        resume: Round,
        end: Round,
    ) {
        let Role::Leader(leader) = &mut self.role else {
            return;
        };
        let Some(replica) = leader.replica(from) else {
            return;
        };
        replica.heard = cx.now;
        if attempt == replica.attempt {
            replica.attempt = attempt.wrapping_add(1);
            replica.next = resume.min(self.log.end());
            replica.install_end = replica.install_end.max(end);
            replica.window = Window::default();
        }
        if end > self.log.end() {
            self.propose(cx, Entry::Noop(end - self.log.end()));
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
        if !followed || (cx.disk.stalled && cx.disk.backlogged) {
            self.step_down(cx);
        }
    }
}
