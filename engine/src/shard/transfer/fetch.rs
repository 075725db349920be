//! Asking peers for the records that are wanted, and storing what they send.

use std::cmp::Reverse;
use std::time::Duration;

use rota_wire::protocol::{Parcel, PeerBody, StreamId, Stretch, Supplied, Transfer};
use rota_wire::{NodeId, Offset};

use crate::shard::parts::Parts;

/// How many chunks may be on their way.
pub(super) const QUESTIONS_MAX: usize = 4;

#[derive(Debug)]
struct Question {
    nonce: u64,
    peer: NodeId,
    stretches: Vec<Stretch>,
    until: Duration,
}

#[derive(Debug)]
pub(super) struct Fetch {
    questions: Vec<Question>,
    last_nonce: u64,
    /// The peer that last failed to answer.
    avoid: Option<NodeId>,
    /// The next stream whose start to ask about, and when.
    poll_from: StreamId,
    poll_due: Duration,
}

impl Fetch {
    pub fn new(last_nonce: u64) -> Self {
        Self {
            questions: Vec::new(),
            last_nonce,
            avoid: None,
            poll_from: StreamId(0),
            poll_due: Duration::ZERO,
        }
    }

    pub fn link_reset(&mut self, peer: NodeId) {
        let lost = self
            .questions
            .iter_mut()
            .filter(|question| question.peer == peer);
        lost.for_each(|question| question.until = Duration::ZERO);
    }

    pub fn receive(
        &mut self,
        parts: &mut Parts<'_>,
        peer: NodeId,
        nonce: u64,
        supplied: Vec<Supplied>,
        parcels: Vec<Parcel>,
    ) {
        let asked = |question: &Question| (question.peer, question.nonce) == (peer, nonce);
        let Some(place) = self.questions.iter().position(asked) else {
            return;
        };
        let (now, stretches) = (parts.now.monotonic, self.questions.remove(place).stretches);
        for behind in self
            .questions
            .iter_mut()
            .filter(|question| question.peer == peer)
        {
            behind.until = now + parts.tuning.election_timeout;
        }
        parts.archive.store(&mut parts.journal.log, parcels);
        let (mut supplied, again) = (supplied.into_iter(), now + 2 * parts.tuning.heartbeat);
        for stretch in stretches {
            let supplied = supplied.next();
            if let Some(Supplied { start, .. }) = supplied {
                (parts.archive).learn_start(parts.applier.machine(), stretch.stream, start);
            }
            parts.archive.wants.answered(peer, stretch, supplied, again);
        }
    }

    pub fn step(&mut self, parts: &mut Parts<'_>) {
        let now = parts.now.monotonic;
        let receiving = parts.links.is_receiving(now);
        let overdue = |question: &mut Question| {
            now >= question.until && (question.until.is_zero() || !receiving)
        };
        for Question {
            peer, stretches, ..
        } in self.questions.extract_if(.., overdue)
        {
            self.avoid = Some(peer);
            for stretch in stretches {
                parts.archive.wants.answered(peer, stretch, None, now);
            }
        }
        let full = parts.full;
        if (parts.archive.wants.is_empty() && !full) || self.questions.len() >= QUESTIONS_MAX {
            return;
        }
        let reports = parts.links.reports(now);
        let mut peers: Vec<_> = reports
            .map(|(peer, progress)| {
                (
                    Some(peer) == self.avoid,
                    Reverse(progress.state.slots),
                    peer,
                )
            })
            .collect();
        peers.sort_unstable();
        if let Some(&(_, Reverse(slots), peer)) = peers.first()
            && full
            && slots > parts.applier.slots
        {
            self.poll_starts(parts, peer);
        }
        if parts.archive.is_behind() || !parts.journal.has_room_for_upkeep() {
            return;
        }
        for (.., peer) in peers {
            while self.questions.len() < QUESTIONS_MAX {
                let stretches = parts
                    .archive
                    .wants
                    .take_for(now, peer, parts.tuning.chunk_bytes);
                if stretches.is_empty() {
                    break;
                }
                self.ask(parts, peer, stretches);
            }
        }
    }

    /// A node whose disk is full has no room for the log that leads up to a trim, and must hear of the
    /// trim all the same.
    fn poll_starts(&mut self, parts: &mut Parts<'_>, peer: NodeId) {
        if parts.now.monotonic < self.poll_due {
            return;
        }
        self.poll_due = parts.now.monotonic + 4 * parts.tuning.heartbeat;
        let first = self.poll_from.0;
        let end = parts
            .archive
            .streams
            .max(first)
            .min(first + Transfer::STRETCHES_MAX as u64);
        self.poll_from = StreamId(if end < parts.archive.streams { end } else { 0 });
        let nothing_of = |id| Stretch {
            stream: StreamId(id),
            from: Offset(0),
            to: Offset(0),
        };
        let stretches = (first..end).map(nothing_of).collect();
        self.ask(parts, peer, stretches);
    }

    fn ask(&mut self, parts: &mut Parts<'_>, peer: NodeId, stretches: Vec<Stretch>) {
        self.last_nonce = self.last_nonce.wrapping_add(1);
        let (nonce, until) = (
            self.last_nonce,
            parts.now.monotonic + 2 * parts.tuning.election_timeout,
        );
        let ask = Transfer::AskRecords {
            nonce,
            stretches: stretches.clone(),
        };
        parts.links.send(peer, PeerBody::Transfer(ask));
        self.questions.push(Question {
            nonce,
            peer,
            stretches,
            until,
        });
    }
}
