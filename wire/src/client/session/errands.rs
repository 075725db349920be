//! Questions about the cluster itself, which wait for no other call and hold up none.

use std::collections::VecDeque;
use std::time::Instant;

use crate::ShardStatus;
use crate::client::ClusterInfo;
use crate::client::group::{Calls, Sweep};
use crate::client::reply::Reply;
use crate::protocol::{Batch, Exported, Request, Verdict, WriteId};

const SENT_MAX: usize = 64;

#[derive(Debug, Default)]
pub(super) struct Errands {
    due: VecDeque<(Request, Calls)>,
    sent: VecDeque<(Request, Calls, Instant)>,
    /// These need no request: a connected node keeps the topology up to date.
    cluster: Vec<Calls>,
}

impl Errands {
    pub(super) fn push(&mut self, request: Request, calls: Calls) {
        self.due.push_back((request, calls));
    }

    pub(super) fn push_cluster(&mut self, calls: Calls) {
        self.cluster.push(calls);
    }

    pub(super) fn poll_request(&mut self, now: Instant) -> Option<Request> {
        let (errand, calls) = self.due.pop_front_if(|_| self.sent.len() < SENT_MAX)?;
        self.sent.push_back((errand.clone(), calls, now));
        Some(errand)
    }

    pub(super) fn handle_probed(&mut self, now: Instant, nonce: u64, verdict: &Verdict) -> bool {
        let is_its = |batch: &Batch| batch.origin().write_id() == Some(WriteId::Nonce(nonce));
        let asked = |sent: &Request| matches!(sent, Request::Batch(batch) if is_its(batch));
        matches!(verdict, Verdict::Applied(_)) && self.finish(now, asked, Reply::Probed)
    }

    pub(super) fn handle_status(&mut self, now: Instant, status: Box<ShardStatus>) -> bool {
        self.finish(now, |sent| *sent == Request::Status, Reply::Status(status))
    }

    pub(super) fn handle_exported(&mut self, now: Instant, exported: Exported) -> bool {
        self.finish(
            now,
            |sent| matches!(sent, Request::Export(_)),
            Reply::Exported(Box::new(exported)),
        )
    }

    pub(super) fn handle_cluster(&mut self, now: Instant, info: impl Fn() -> ClusterInfo) -> bool {
        let any = !self.cluster.is_empty();
        for mut calls in self.cluster.drain(..) {
            calls.succeed(now, vec![Reply::Cluster(Box::new(info()))]);
        }
        any
    }

    pub(super) fn handle_disconnected(&mut self) {
        for (errand, calls, _) in self.sent.drain(..).rev() {
            if calls.is_waiting() {
                self.due.push_front((errand, calls));
            }
        }
    }

    /// An errand that was sent stays, so that its late reply is not taken for another's.
    pub(super) fn sweep(&mut self, sweep: &mut Sweep) {
        self.due.retain_mut(|(_, calls)| sweep.spares(calls));
        self.cluster.retain_mut(|calls| sweep.spares(calls));
        for (_, calls, _) in &mut self.sent {
            sweep.spares(calls);
        }
    }

    pub(super) fn unanswered_since(&self) -> Option<Instant> {
        self.sent.front().map(|&(_, _, at)| at)
    }

    pub(super) fn is_empty(&self) -> bool {
        self.due.is_empty() && self.sent.is_empty() && self.cluster.is_empty()
    }

    pub(super) fn calls(&self) -> impl Iterator<Item = &Calls> {
        let due = self.due.iter().map(|(_, calls)| calls);
        let sent = self.sent.iter().map(|(_, calls, _)| calls);
        due.chain(sent).chain(&self.cluster)
    }

    fn finish(&mut self, now: Instant, asked: impl Fn(&Request) -> bool, reply: Reply) -> bool {
        let index = self.sent.iter().position(|(sent, ..)| asked(sent));
        let Some((_, mut calls, _)) = index.and_then(|index| self.sent.remove(index)) else {
            return false;
        };
        calls.succeed(now, vec![reply]);
        true
    }
}
