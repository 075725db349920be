//! Noticing an owner that is alive, and much slower than a majority.
//!
//! An owner that has written lately calls its peers, and times their answers. A call queues behind
//! whatever else a peer has to get through, so the time covers a busy processor as well as a long link.
//! A peer is judged against the nearest majority, which every write must wait for anyway. So it finds only a
//! minority late, and nobody when a load or a distance slows everybody.
//!
//! The calls also tell a late owner that it is, and it leaves its lane alone for as long as they do.

use std::collections::VecDeque;
use std::time::Duration;

use rota_wire::NodeId;
use rota_wire::limits::NODES_MAX;
use rota_wire::protocol::{Aside, Round, Slot};

use crate::consensus::{Group, Tuning};

/// An answer is slow if it takes this many times what a majority's do, and a margin: a quarter of a heartbeat, or
/// twice what this node's values take to be chosen.
const SLOW_FACTOR: u32 = 4;

/// Each call adds a strike if the peer's last answer was slow, or its lane has held up a value for as long, and
/// otherwise takes one away. So a node that runs in bursts is caught, even if the calls fall in step with them, and one
/// that pauses once is not.
const STRIKES_LATE: u8 = 6;
const STRIKES_FORGIVEN: u8 = 2;
const STRIKES_MAX: u8 = 8;

/// In election timeouts: how long the calls go on after a write, and how long an answer is remembered.
const CALLING_TIME: u32 = 20;
const ANSWER_LIFE: u32 = 2;

#[derive(Debug)]
pub(super) struct RollCall {
    me: NodeId,
    interval: Duration,
    tuning: Tuning,
    /// How many peers make a majority with this node.
    needed_peers: usize,
    peers: Vec<Peer>,
    /// This node's latest value, and whether that is news.
    last_value: Option<Slot>,
    wrote: bool,
    /// A value that is being timed, and the mean time that they take to be chosen.
    timed: Option<(Round, Duration)>,
    choosing: Duration,
    /// The least that one has ever taken.
    unloaded: Duration,
    /// What its lane has carried lately.
    carried_bytes: usize,
    /// The slot that a value waits behind, its owner, and since when.
    waiting: Option<(Slot, NodeId, Duration)>,
    next_accusation: Duration,
    calling_until: Duration,
    next_call: Duration,
    /// Until when some peer's word stands that this node is late.
    late_until: Duration,
    outbox: VecDeque<(NodeId, Aside)>,
}

#[derive(Debug)]
struct Peer {
    node: NodeId,
    timing: Option<Timing>,
    /// The longest that a value of this node's has waited at one of its slots, since the last call.
    held_up: Duration,
    carried_bytes: usize,
    strikes: u8,
    late_since: Option<Duration>,
}

#[derive(Clone, Copy, Debug)]
struct Timing {
    heard: Duration,
    latest: Duration,
    mean: Duration,
}

impl RollCall {
    pub fn new(group: &Group, tuning: &Tuning) -> Option<Self> {
        let peer = |node| Peer {
            node,
            timing: None,
            held_up: Duration::ZERO,
            carried_bytes: 0,
            strikes: 0,
            late_since: None,
        };
        Some(Self {
            me: group.me,
            interval: tuning.roll_call?,
            tuning: *tuning,
            needed_peers: group.majority() - 1,
            peers: group.peers().map(peer).collect(),
            last_value: None,
            wrote: false,
            timed: None,
            unloaded: Duration::MAX,
            carried_bytes: 0,
            waiting: None,
            choosing: Duration::ZERO,
            next_accusation: Duration::ZERO,
            calling_until: Duration::ZERO,
            next_call: Duration::ZERO,
            late_until: Duration::ZERO,
            outbox: VecDeque::new(),
        })
    }

    pub fn wrote(&mut self, slot: Slot) {
        (self.last_value, self.wrote) = (self.last_value.max(Some(slot)), true);
    }

    /// A value of `owner`'s, who may be this node, has been accepted.
    pub fn carried(&mut self, owner: NodeId, bytes: usize) {
        let peer = self.peers.iter_mut().find(|peer| peer.node == owner);
        let sum = peer.map_or(&mut self.carried_bytes, |peer| &mut peer.carried_bytes);
        *sum = sum.saturating_add(bytes);
    }

    /// Whether a peer finds this node late.
    pub fn is_told_late(&self, now: Duration) -> bool {
        now < self.late_until
    }

    /// Takes note of where the log stands, and of that lane's `owner` if it leads.
    pub fn watch(&mut self, now: Duration, frontier: Slot, owner: Option<NodeId>) {
        if let Some((_, node, since)) = self.waiting.take_if(|(slot, ..)| *slot != frontier)
            && let Some(peer) = self.peers.iter_mut().find(|peer| peer.node == node)
        {
            peer.held_up = peer.held_up.max(now.saturating_sub(since));
        }
        let owner = owner.filter(|_| self.last_value > Some(frontier));
        self.waiting = owner.map(|owner| self.waiting.unwrap_or((frontier, owner, now)));
    }

    /// Whether to revoke the lane of `owner`, in which `frontier` is. Others that find the same go first for `turn`.
    pub fn accuses(
        &mut self,
        now: Duration,
        owner: NodeId,
        turn: Duration,
        frontier: Slot,
    ) -> bool {
        // If the owner finds this node late in turn, its word has time to come.
        let notice = self.interval * 3;
        let due = self.last_value > Some(frontier)
            && now >= self.next_accusation
            && self.finds_late(now, owner, notice + turn);
        if due {
            self.next_accusation = now + self.tuning.election_timeout;
        }
        due
    }

    /// Whether `node` has been late for `longer`. A late node judges nobody, so some owner always keeps its turns.
    fn finds_late(&self, now: Duration, node: NodeId, longer: Duration) -> bool {
        let peer = self.peers.iter().find(|peer| peer.node == node);
        let since = peer.and_then(|peer| peer.late_since);
        !self.is_told_late(now) && since.is_some_and(|since| now >= since + longer)
    }

    pub fn receive(&mut self, now: Duration, from: NodeId, aside: &Aside) {
        let Some(peer) = self.peers.iter_mut().find(|peer| peer.node == from) else {
            return;
        };
        match *aside {
            Aside::Call { at, late } => {
                // The two ends of one slow link find each other late, and the first of them keeps its turns.
                if late && !(self.me < from && peer.strikes > STRIKES_FORGIVEN) {
                    self.late_until = now + self.tuning.election_timeout;
                }
                self.outbox.push_back((from, Aside::Present { at }));
            }
            Aside::Present { at } if at <= now => {
                let latest = now - at;
                let mean = peer.timing.map_or(latest, |it| smoothed(it.mean, latest));
                peer.timing = Some(Timing {
                    heard: now,
                    latest,
                    mean,
                });
            }
            _ => {}
        }
    }

    /// `chosen` is how far this node's own lane is.
    pub fn next_message(&mut self, now: Duration, chosen: Round) -> Option<(NodeId, Aside)> {
        if let Some((_, since)) = self.timed.take_if(|(round, _)| *round < chosen) {
            let took = now.saturating_sub(since).min(self.tuning.election_timeout);
            (self.choosing, self.unloaded) =
                (smoothed(self.choosing, took), self.unloaded.min(took));
        }
        if std::mem::take(&mut self.wrote) {
            // After a restart it may be chosen already, and would seem to have taken no time.
            let unchosen = self.last_value.filter(|slot| slot.round >= chosen);
            self.timed = self.timed.or(unchosen.map(|slot| (slot.round, now)));
            self.calling_until = now + self.tuning.election_timeout * CALLING_TIME;
        }
        if now >= self.next_call {
            self.next_call = now + self.interval;
            self.judge(now);
            for peer in self.peers.iter().filter(|_| now < self.calling_until) {
                let late = self.finds_late(now, peer.node, Duration::ZERO);
                self.outbox
                    .push_back((peer.node, Aside::Call { at: now, late }));
            }
        }
        self.outbox.pop_front()
    }

    /// A silent peer is not slow: the election timeout sees to that one.
    fn judge(&mut self, now: Duration) {
        let life = self.tuning.election_timeout * ANSWER_LIFE;
        let mut means = [Duration::MAX; NODES_MAX];
        for (peer, mean) in self.peers.iter_mut().zip(&mut means) {
            peer.timing.take_if(|timing| now > timing.heard + life);
            *mean = peer.timing.map_or(Duration::MAX, |timing| timing.mean);
        }
        means.sort_unstable();
        let usual = means[self.needed_peers.saturating_sub(1)];

        let margin = self.tuning.heartbeat / 4;
        let limit =
            (usual.saturating_mul(SLOW_FACTOR)).saturating_add(margin.max(self.choosing * 2));
        let crowded = self.choosing > self.unloaded.saturating_mul(2).saturating_add(margin);
        let own_bytes = fade(&mut self.carried_bytes);
        for peer in &mut self.peers {
            let held_up = std::mem::take(&mut peer.held_up);
            let slow = (peer.timing).is_some_and(|timing| timing.latest.max(held_up) > limit);
            // Where queues are full the longest is chance, or belongs to whoever carries most. Forwarding that
            // one's writes would only add to the load.
            let busiest = fade(&mut peer.carried_bytes) / 3 > own_bytes / 2;
            let excused = (crowded || busiest) && peer.late_since.is_none();
            peer.strikes = match slow && !excused {
                true => STRIKES_MAX.min(peer.strikes + 1),
                false => peer.strikes.saturating_sub(1),
            };
            peer.late_since = match peer.strikes {
                ..=STRIKES_FORGIVEN => None,
                STRIKES_LATE.. => peer.late_since.or(Some(now)),
                _ => peer.late_since,
            };
        }
    }
}

/// Returns a running sum, and lets an eighth of it go.
fn fade(sum: &mut usize) -> usize {
    std::mem::replace(sum, *sum - sum.div_ceil(8))
}

fn smoothed(mean: Duration, latest: Duration) -> Duration {
    (mean * 3 + latest) / 4
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The peers that node 1 finds late after two seconds, given their round trips at each time.
    fn late(peers: u16, round_trip_ms: impl Fn(u16, u64) -> u64) -> Vec<u16> {
        let members = (1..=1 + peers).map(NodeId).collect();
        let group = Group {
            me: NodeId(1),
            members,
        };
        let mut roll_call = RollCall::new(&group, &Tuning::default()).unwrap();
        roll_call.wrote(Slot::default());
        let (mut answers, mut late) = (Vec::new(), Vec::new());
        for ms in 0..2000 {
            let now = Duration::from_millis(ms);
            while let Some((to, Aside::Call { at, late: found })) =
                roll_call.next_message(now, Round(1))
            {
                answers.push((ms + round_trip_ms(to.0, ms), to, at));
                late.extend((found && !late.contains(&to.0)).then_some(to.0));
            }
            for (_, from, at) in answers.extract_if(.., |(due, ..)| *due <= ms) {
                roll_call.receive(now, from, &Aside::Present { at });
            }
        }
        late
    }

    #[test]
    fn a_value_that_was_chosen_before_a_restart_is_not_timed() {
        let group = Group {
            me: NodeId(1),
            members: (1..=3).map(NodeId).collect(),
        };
        let mut roll_call = RollCall::new(&group, &Tuning::default()).unwrap();
        roll_call.wrote(Slot::default());
        while roll_call.next_message(Duration::ZERO, Round(1)).is_some() {}
        assert_eq!(roll_call.unloaded, Duration::MAX);
    }

    #[test]
    fn only_a_minority_that_stays_far_behind_is_late() {
        let steady =
            |times: &[u64]| late(times.len() as u16, |node, _| times[usize::from(node) - 2]);
        assert_eq!(steady(&[1, 200]), [3]);
        assert_eq!(steady(&[1, 1, 200, 200]), [4, 5]);
        for times in [
            &[200][..],
            &[1, 10],
            &[200, 200],
            &[1, 200, 200, 200],
            &[1, 9000],
        ] {
            assert_eq!(steady(times), [0; 0], "{times:?}");
        }
        // From Ohio and from Ireland, among the paper's five regions.
        assert_eq!(steady(&[51, 80, 27, 165]), [0; 0]);
        assert_eq!(steady(&[118, 80, 69, 232]), [0; 0]);
        let paused = |node, ms| {
            if node == 3 && (500..900).contains(&ms) {
                900 - ms
            } else {
                1
            }
        };
        assert_eq!(late(2, paused), [0; 0]);
        let bursts = |node, ms| if node == 3 && ms % 500 > 0 { 40 } else { 1 };
        assert_eq!(late(2, bursts), [3]);
    }
}
