//! What a leader knows of one member.

use std::collections::VecDeque;
use std::ops::Range;
use std::time::Duration;

use rota_wire::NodeId;
use rota_wire::protocol::{Note, Round};

use crate::consensus::{Acceptance, LaneLog, Tuning};

/// The most separate runs of acceptances kept for one member. A run that is dropped is acknowledged
/// again once the holes before it are filled.
const RUNS_MAX: usize = 64;

/// A leader waits for one follower for at most this share of its time, and this many heartbeats on end.
const WAITING_ONE_IN: u32 = 6;
const WAITING_HEARTBEATS_MAX: u32 = 2;

/// How far a follower may be behind, and still be sure to be served from memory.
#[derive(Clone, Copy, Debug)]
pub(in crate::consensus) struct Slack {
    bytes: usize,
    heartbeat: Duration,
}

impl Slack {
    pub fn new(tuning: &Tuning, lanes: usize) -> Self {
        let spare = (tuning.cache_bytes / lanes).checked_sub(tuning.chunk_bytes);
        Self {
            bytes: spare.map_or(usize::MAX, |spare| {
                spare.saturating_add(tuning.window_bytes / lanes)
            }),
            heartbeat: tuning.heartbeat,
        }
    }
}

#[derive(Debug)]
pub(super) struct Replica {
    pub node: NodeId,
    /// Where the next append starts.
    pub next: Round,
    /// It may acknowledge nothing before this round, so up to here the window holds nothing back.
    pub install_end: Round,
    pub attempt: u32,
    pub commit_sent: Round,
    pub heartbeat_owed: bool,
    pub heard: Duration,
    /// Until when the leader may count on its lease from this member.
    pub lease_until: Duration,
    /// What it holds durably under this term. Each run stays with the note that came with it.
    accepted: Vec<(Range<Round>, Note)>,
    /// Where each unacknowledged message ends, and its weight.
    in_flight: VecDeque<(Round, usize)>,
    in_flight_bytes: usize,
    /// Since when the leader has waited for it, and when all earlier waiting will have been made up for.
    awaited_since: Option<Duration>,
    made_up: Duration,
}

impl Replica {
    pub fn new(node: NodeId, now: Duration, log: &LaneLog) -> Self {
        Self {
            node,
            next: log.commit(),
            install_end: log.end(),
            attempt: 0,
            commit_sent: Round(0),
            heartbeat_owed: true,
            heard: now,
            lease_until: Duration::ZERO,
            accepted: Vec::new(),
            in_flight: VecDeque::new(),
            in_flight_bytes: 0,
            awaited_since: None,
            made_up: Duration::ZERO,
        }
    }

    pub fn has_room(&self, window_bytes: usize) -> bool {
        self.in_flight_bytes < window_bytes || self.next < self.install_end
    }

    /// Whether to propose nothing, because what this follower needs next is about to leave memory. It would then
    /// have to fetch from a disk, and under a full load it would never be back.
    pub fn is_awaited(&self, now: Duration, log: &LaneLog, slack: Slack) -> bool {
        let patient =
            self.made_up < now + slack.heartbeat * WAITING_HEARTBEATS_MAX * WAITING_ONE_IN;
        patient
            && self.next >= log.start()
            && self
                .in_flight_bytes
                .saturating_add(log.weight_from(self.next))
                > slack.bytes
    }

    /// Charges the time since the last step, if that was spent waiting.
    pub fn count_waiting(&mut self, now: Duration, log: &LaneLog, slack: Slack) {
        if let Some(since) = self.awaited_since {
            // A longer gap was a lost connection.
            let waited = now
                .saturating_sub(since)
                .min(slack.heartbeat * WAITING_HEARTBEATS_MAX);
            self.made_up = self.made_up.max(since) + waited * WAITING_ONE_IN;
        }
        self.awaited_since = self.is_awaited(now, log, slack).then_some(now);
    }

    pub fn sent(&mut self, end: Round, bytes: usize) {
        self.next = end;
        self.in_flight.push_back((end, bytes));
        self.in_flight_bytes += bytes;
    }

    /// Gives up on what is in flight, and on any refusal of it.
    pub fn resume_at(&mut self, round: Round) {
        self.attempt = self.attempt.wrapping_add(1);
        self.next = round;
        self.in_flight.clear();
        self.in_flight_bytes = 0;
    }

    pub fn acknowledged(&mut self, rounds: Range<Round>, note: Note, commit: Round) {
        if rounds.start <= self.next {
            self.next = self.next.max(rounds.end);
        }
        while let Some((_, bytes)) = self.in_flight.pop_front_if(|(end, _)| *end <= rounds.end) {
            self.in_flight_bytes -= bytes;
        }
        let covers = |outer: &Range<Round>, inner: &Range<Round>| {
            outer.start <= inner.start && inner.end <= outer.end
        };
        self.accepted
            .retain(|(run, _)| run.end > commit && !covers(&rounds, run));
        let known = self.accepted.iter().any(|(run, _)| covers(run, &rounds));
        if !known
            && rounds.end > commit
            && (self.accepted.len() < RUNS_MAX || rounds.start <= commit)
        {
            self.accepted.push((rounds, note));
        }
    }

    /// How far its acceptances reach from `commit` without a hole.
    pub fn acceptance(&self, commit: Round) -> Acceptance {
        let runs = self
            .accepted
            .iter()
            .filter(|(run, _)| run.contains(&commit));
        let longest = runs.max_by_key(|(run, _)| run.end);
        let (end, note) = longest.map_or((commit, Note::default()), |(run, note)| (run.end, *note));
        Acceptance { end, note }
    }
}
