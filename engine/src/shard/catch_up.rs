//! Getting a lane's chosen entries from any peer that has them.
//!
//! A leader sends only what it has in memory. A replica that is further behind, or that cannot hear
//! the leader at all, fetches the rest a chunk at a time, and so sets its own pace. One that is
//! behind every peer's log needs a [snapshot](super::transfer).

use std::collections::{BTreeMap, VecDeque};
use std::task::{Poll, ready};
use std::time::Duration;

use rota_storage::FrameRead;
use rota_wire::NodeId;
use rota_wire::protocol::{Entry, LaneId, LaneMessage, PeerBody, Round, Slot, Term};

use super::links::Links;
use super::parts::Parts;
use super::record::Record;
use super::upkeep::History;
use crate::consensus::{Lanes, Outgoing, Tuning};

/// The most slots in one answer from the disk. Each is a read.
const ANSWER_SLOTS_MAX: usize = 256;

#[derive(Clone, Copy, Debug)]
struct Asked {
    peer: NodeId,
    from: Round,
    until: Duration,
}

/// In heartbeats: how long a leader whose appends were enough may take over the next.
const FEEDING_GAP_MAX: u32 = 4;

/// In election timeouts: how far such a leader may leave a replica behind a peer.
const QUEUED_MAX: u32 = 2;

/// The asking side, for one lane.
#[derive(Clone, Copy, Debug, Default)]
struct Need {
    /// The commit index, and since when it has stood while a peer's was higher.
    behind: Option<(Round, Duration)>,
    asked: Option<Asked>,
    /// The peer that last failed to answer.
    avoid: Option<NodeId>,
    /// The commit index in the leader's last append.
    told: Round,
    /// When the last one raised it, if this replica has all that is chosen below.
    fed: Option<Duration>,
    /// A commit index that a peer has and this replica has yet to reach, and since when.
    owed: Option<(Round, Duration)>,
}

/// The answering side, for one peer and lane.
#[derive(Debug)]
struct Delivery {
    from: Round,
    /// The ballot of the entries from there, once the disk has been asked.
    ballot: Option<Term>,
    /// The entries that are back, where they end, and the rest.
    entries: Vec<Entry>,
    end: Round,
    reading: VecDeque<(Round, FrameRead)>,
}

#[derive(Debug)]
pub(super) struct CatchUp {
    tuning: Tuning,
    needs: Vec<Need>,
    /// Since when a peer has been in a later epoch, whose log this node cannot follow.
    outrun_since: Option<Duration>,
    /// Whether it would have fetched at the last [`Self::ask`], and was not allowed to.
    pub starved: bool,
    deliveries: BTreeMap<(NodeId, LaneId), Delivery>,
}

impl CatchUp {
    pub fn new(lanes: &Lanes, tuning: Tuning) -> Self {
        Self {
            tuning,
            needs: vec![Need::default(); lanes.ids().len()],
            outrun_since: None,
            starved: false,
            deliveries: BTreeMap::new(),
        }
    }

    /// Fetches for each lane that stands still while a peer is ahead. Where a leader is heard, it
    /// first gets a heartbeat's time to deliver. Returns a peer to take a snapshot from, if only that helps.
    pub fn ask(
        &mut self,
        now: Duration,
        lanes: &Lanes,
        links: &mut Links,
        may_fetch: bool,
    ) -> Option<NodeId> {
        let later = links.later_epoch(now).filter(|_| !lanes.has_ended());
        self.outrun_since = later.and(self.outrun_since.or(Some(now)));
        let mut source = later.filter(|_| {
            self.outrun_since
                .is_some_and(|since| now >= since + 2 * self.tuning.heartbeat)
        });
        self.starved = false;
        for (lane, need) in lanes.ids().zip(&mut self.needs) {
            let commit = lanes.log(lane).commit();
            if let Some(asked) = need.asked.take_if(|asked| now >= asked.until) {
                need.avoid = Some(asked.peer);
            }
            let ahead = links.voters_reports(now).filter_map(|(peer, progress)| {
                let chosen = *progress.chosen.get(lane.index())?;
                let has_log = *progress.oldest.get(lane.index())? <= commit;
                (chosen > commit).then_some((has_log, Some(peer) != need.avoid, chosen, peer))
            });
            need.owed.take_if(|(owed, _)| *owed <= commit);
            let Some((has_log, _, chosen, peer)) = ahead.max() else {
                need.behind = None;
                continue;
            };
            need.owed.get_or_insert((chosen, now));
            need.behind.take_if(|(stood_at, _)| *stood_at != commit);
            let (_, since) = *need.behind.get_or_insert((commit, now));
            let due = lanes.leader(now, lane).is_none()
                || (now >= since + self.tuning.heartbeat && !need.is_fed(now, links, &self.tuning));
            self.starved |= due && !may_fetch;
            if !due || (has_log && !may_fetch) || need.asked.is_some() || lanes.is_congested(lane) {
                continue;
            }
            if has_log {
                need.fetch(
                    now + self.tuning.election_timeout,
                    links,
                    peer,
                    lane,
                    commit,
                );
            } else if now >= since + 2 * self.tuning.heartbeat {
                // By then every peer that is up has been heard from.
                source = Some(peer);
            }
        }
        source
    }

    /// An append has said that the lane is chosen below `told`. A replica that keeps up with those lacks
    /// only what is queued on its link, and fetching that too would double the traffic on full links.
    pub fn appended(&mut self, now: Duration, lanes: &Lanes, lane: LaneId, told: Round) {
        let need = &mut self.needs[lane.index()];
        let is_news = std::mem::replace(&mut need.told, told) < told;
        if lanes.log(lane).commit() < told {
            need.fed = None;
        } else if is_news {
            need.fed = Some(now);
        }
    }

    /// An answer took the lane's commit index from `before` to where it is. If nothing else has
    /// moved it since the question, the leader is still out of reach, and the next question goes at once.
    pub fn answered(
        &mut self,
        now: Duration,
        lanes: &Lanes,
        links: &mut Links,
        lane: LaneId,
        before: Round,
    ) {
        let (need, commit) = (&mut self.needs[lane.index()], lanes.log(lane).commit());
        let Some(asked) = need.asked.take() else {
            return;
        };
        if asked.from == commit {
            // The peer's log has moved on since its report, and only the next will say so.
            let until = asked.until.min(now + self.tuning.heartbeat);
            need.asked = Some(Asked { until, ..asked });
        } else if asked.from == before
            && commit > before
            && !(lanes.leader(now, lane).is_some() && need.is_fed(now, links, &self.tuning))
            && !lanes.is_congested(lane)
        {
            need.fetch(
                now + self.tuning.election_timeout,
                links,
                asked.peer,
                lane,
                commit,
            );
        }
    }

    /// Prefers any other peer from here on.
    pub fn avoid(&mut self, peer: NodeId) {
        self.needs
            .iter_mut()
            .for_each(|need| need.avoid = Some(peer));
    }

    pub fn handle_fetch(&mut self, peer: NodeId, lane: LaneId, from: Round) {
        self.deliveries.entry((peer, lane)).or_insert(Delivery {
            from,
            ballot: None,
            entries: Vec::new(),
            end: from,
            reading: VecDeque::new(),
        });
    }

    pub fn forget_deliveries(&mut self) {
        self.deliveries.clear();
    }

    /// Answers the fetches that can be answered.
    pub fn serve(&mut self, parts: &mut Parts<'_>, history: &mut History) {
        self.deliveries.retain(|&(peer, lane), delivery| {
            let Poll::Ready((ballot, entries)) = delivery.poll(parts, history, lane) else {
                return true;
            };
            let message = LaneMessage::Chosen {
                ballot,
                from: delivery.from,
                entries,
            };
            let term = parts.lanes.state(lane).term;
            parts.links.send_lane(Outgoing {
                to: peer,
                lane,
                term,
                message,
            });
            false
        });
    }
}

impl Need {
    /// Whether the leader's next append is likely on its way, perhaps behind a long message.
    fn is_fed(&self, now: Duration, links: &Links, tuning: &Tuning) -> bool {
        let gap_max = tuning.heartbeat * FEEDING_GAP_MAX;
        let overdue = |(_, since)| now >= since + tuning.election_timeout * QUEUED_MAX;
        !self.owed.is_some_and(overdue)
            && self
                .fed
                .is_some_and(|at| now < at + gap_max || links.is_receiving(now))
    }

    fn fetch(
        &mut self,
        until: Duration,
        links: &mut Links,
        peer: NodeId,
        lane: LaneId,
        from: Round,
    ) {
        self.asked = Some(Asked { peer, from, until });
        links.send(peer, PeerBody::Fetch { lane, from });
    }
}

impl Delivery {
    /// The answer, which has one ballot and may be empty.
    fn poll(
        &mut self,
        parts: &mut Parts<'_>,
        history: &mut History,
        lane: LaneId,
    ) -> Poll<(Term, Vec<Entry>)> {
        let log = parts.lanes.log(lane);
        let ballot = match self.ballot {
            Some(ballot) => ballot,
            None if self.from >= log.start() => {
                let rounds = self.from.min(log.commit())..log.commit();
                return Poll::Ready(log.chunk(rounds, parts.tuning.chunk_bytes));
            }
            None if self.from < history.oldest_round(lane) => {
                return Poll::Ready(Default::default());
            }
            None => self.start_reading(parts, lane),
        };
        while let Some((round, reading)) = self.reading.front() {
            let (slot, frame) = (
                Slot::new(*round, lane),
                ready!(reading.poll(&parts.journal.log)),
            );
            let frame = frame.inspect_err(|damage| parts.archive.note_damage(damage));
            let Some(value) = frame.ok().and_then(|frame| Record::value_of(frame, slot)) else {
                history.slot_failed(slot);
                break;
            };
            self.entries
                .extend((slot.round > self.end).then(|| Entry::Noop(slot.round - self.end)));
            self.entries.push(Entry::Value(value));
            self.end = slot.round + 1;
            self.reading.pop_front();
        }
        Poll::Ready((ballot, std::mem::take(&mut self.entries)))
    }

    fn start_reading(&mut self, parts: &mut Parts<'_>, lane: LaneId) -> Term {
        let (log, journal) = (parts.lanes.log(lane), &mut *parts.journal);
        let (ballot, run) = log.ballot_run(self.from);
        let (end, mut bytes) = (log.start().min(run.end), 0);
        for (round, location) in journal
            .index
            .lane(lane)
            .from(self.from)
            .take(ANSWER_SLOTS_MAX)
        {
            bytes += location.bytes();
            if round >= end || (bytes > parts.tuning.chunk_bytes && !self.reading.is_empty()) {
                break;
            }
            self.reading.push_back((round, journal.log.read(location)));
        }
        if self.reading.is_empty() {
            self.entries.push(Entry::Noop(end - self.from));
        }
        *self.ballot.insert(ballot)
    }
}
