//! Getting a lane's chosen entries from any peer that has them.
//!
//! A leader sends only what it has in memory. A replica that is further behind, or that cannot hear
//! the leader at all, fetches the rest a chunk at a time, and so sets its own pace.

use std::collections::BTreeMap;
use std::time::Duration;

use rota_wire::NodeId;
use rota_wire::protocol::{Entry, LaneId, LaneMessage, PeerBody, Round, Slot};

use super::journal::Journal;
use super::links::Links;
use super::loader::{LOAD_SLOTS_MAX, LoadId, Loader};
use crate::consensus::{Lanes, Tuning};

#[derive(Clone, Copy, Debug)]
struct Asked {
    peer: NodeId,
    from: Round,
    until: Duration,
}

/// The asking side, for one lane.
#[derive(Clone, Copy, Debug, Default)]
struct Need {
    /// The commit index, and since when it has stood while a peer's was higher.
    behind: Option<(Round, Duration)>,
    asked: Option<Asked>,
    /// The peer that last failed to answer.
    avoid: Option<NodeId>,
}

/// The answering side, for one peer and lane.
#[derive(Clone, Copy, Debug)]
struct Order {
    from: Round,
    load: Option<LoadId>,
}

#[derive(Debug)]
pub(super) struct CatchUp {
    tuning: Tuning,
    needs: Vec<Need>,
    orders: BTreeMap<(NodeId, LaneId), Order>,
}

impl CatchUp {
    pub fn new(lanes: &Lanes, tuning: Tuning) -> Self {
        Self {
            tuning,
            needs: vec![Need::default(); lanes.ids().len()],
            orders: BTreeMap::new(),
        }
    }

    /// Fetches for each lane that stands still while a peer is ahead. Where a leader is heard, it
    /// first gets a heartbeat's time to deliver.
    pub fn ask(&mut self, now: Duration, lanes: &Lanes, links: &mut Links) {
        for (lane, need) in lanes.ids().zip(&mut self.needs) {
            let commit = lanes.log(lane).commit();
            if let Some(asked) = need.asked.take_if(|asked| now >= asked.until) {
                need.avoid = Some(asked.peer);
            }
            let ahead = links.reports(now).filter_map(|(peer, progress)| {
                let chosen = *progress.chosen.get(lane.index())?;
                (chosen > commit).then_some((Some(peer) != need.avoid, chosen, peer))
            });
            let Some((_, _, peer)) = ahead.max() else {
                need.behind = None;
                continue;
            };
            need.behind.take_if(|(stood_at, _)| *stood_at != commit);
            let (_, since) = *need.behind.get_or_insert((commit, now));
            let due = lanes.leader(now, lane).is_none() || now >= since + self.tuning.heartbeat;
            if due && need.asked.is_none() && !lanes.is_congested(lane) {
                need.fetch(
                    now + self.tuning.election_timeout,
                    links,
                    peer,
                    lane,
                    commit,
                );
            }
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
        if asked.from == before && commit > before && !lanes.is_congested(lane) {
            need.fetch(
                now + self.tuning.election_timeout,
                links,
                asked.peer,
                lane,
                commit,
            );
        }
    }

    pub fn handle_fetch(&mut self, peer: NodeId, lane: LaneId, from: Round) {
        self.orders
            .entry((peer, lane))
            .or_insert(Order { from, load: None });
    }

    /// Answers the fetches that can be answered. Every change must be in the journal.
    pub fn serve(
        &mut self,
        lanes: &Lanes,
        journal: &mut Journal,
        loader: &mut Loader,
        links: &mut Links,
    ) {
        self.orders.retain(|&(peer, lane), order| {
            let Some(entries) = order.entries(lanes, journal, loader, lane, &self.tuning) else {
                return true;
            };
            let (ballot, _) = lanes.log(lane).ballot_run(order.from);
            let message = LaneMessage::Chosen {
                ballot,
                from: order.from,
                entries,
            };
            links.send(
                peer,
                PeerBody::Lane {
                    lane,
                    term: lanes.state(lane).term,
                    message,
                },
            );
            false
        });
    }
}

impl Need {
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

impl Order {
    /// The answer, which has one ballot and may be empty, or `None` while it waits for the disk.
    fn entries(
        &mut self,
        lanes: &Lanes,
        journal: &mut Journal,
        loader: &mut Loader,
        lane: LaneId,
        tuning: &Tuning,
    ) -> Option<Vec<Entry>> {
        let log = lanes.log(lane);
        if self.load.is_none() {
            if self.from >= log.start() {
                let from = self.from.min(log.commit());
                return Some(log.chunk(from..log.commit(), tuning.chunk_bytes).1);
            }
            let end = log.start().min(log.ballot_run(self.from).1.end);
            let values = journal
                .index
                .lane(lane)
                .from(self.from)
                .take(LOAD_SLOTS_MAX);
            let rounds = values
                .map(|(round, _)| round)
                .take_while(|&round| round < end);
            let slots: Vec<_> = rounds.map(|round| Slot::new(round, lane)).collect();
            if slots.is_empty() {
                return Some(vec![Entry::Noop(end - self.from)]);
            }
            self.load = loader.admits().then(|| loader.start(lanes, journal, slots));
        }
        let (mut next, mut entries) = (self.from, Vec::new());
        for (Slot { round, .. }, value) in loader.take(self.load?)? {
            if round > next {
                entries.push(Entry::Noop(round - next));
            }
            entries.push(Entry::Value(value));
            next = round + 1;
        }
        Some(entries)
    }
}
