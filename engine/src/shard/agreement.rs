//! Comparing this replica's state with its peers', after equal numbers of slots.
//!
//! Replicas are seldom at the same slot at the same moment, so each remembers its recent hashes.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use rota_wire::protocol::StateHash;
use rota_wire::{Comparison, NodeId};

const HASHES_MAX: usize = 8192;

#[derive(Debug, Default)]
struct Peer {
    /// A hash from a slot that this node has yet to reach.
    ahead: Option<StateHash>,
    different: Option<u64>,
    same_until: Duration,
}

#[derive(Debug)]
pub(super) struct Agreement {
    /// After each of the slots up to `slots`.
    hashes: VecDeque<u64>,
    slots: u64,
    peers: BTreeMap<NodeId, Peer>,
}

impl Agreement {
    pub fn new(state: StateHash) -> Self {
        Self {
            hashes: [state.hash].into(),
            slots: state.slots,
            peers: BTreeMap::new(),
        }
    }

    /// Takes the state after a slot or a snapshot.
    pub fn record(&mut self, state: StateHash) {
        if std::mem::replace(&mut self.slots, state.slots) + 1 != state.slots {
            self.hashes.clear();
        }
        if self.hashes.len() == HASHES_MAX {
            self.hashes.pop_front();
        }
        self.hashes.push_back(state.hash);
    }

    /// Takes a peer's report. If they agree, that is believed until `until`.
    pub fn compare(&mut self, node: NodeId, reported: StateHash, until: Duration) {
        let peer = self.peers.entry(node).or_default();
        let earlier = peer.ahead.take_if(|ahead| ahead.slots <= self.slots);
        for theirs in earlier.into_iter().chain([reported]) {
            let Some(age) = self.slots.checked_sub(theirs.slots) else {
                peer.ahead.get_or_insert(theirs);
                continue;
            };
            match self.hashes.iter().nth_back(age as usize) {
                Some(ours) if *ours == theirs.hash => {
                    (peer.different, peer.same_until) = (None, until)
                }
                Some(ours) if peer.different.is_none() => {
                    peer.different = Some(theirs.slots);
                    tracing::error!(
                        "after {} slots this node's state has the hash {ours:016x}, \
                         and node {node}'s has {:016x}; one of them is wrong, \
                         and `rota status` shows which is alone",
                        theirs.slots,
                        theirs.hash
                    );
                }
                _ => {}
            }
        }
    }

    pub fn comparison(&self, now: Duration, node: NodeId) -> Comparison {
        match self.peers.get(&node) {
            Some(Peer {
                different: Some(slots),
                ..
            }) => Comparison::Different(*slots),
            Some(peer) if now < peer.same_until => Comparison::Same,
            _ => Comparison::Unknown,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_equal_slots_are_compared_whoever_is_ahead() {
        let (peer, second) = (NodeId(2), Duration::from_secs(1));
        let state = |slots, hash| StateHash { slots, hash };
        let mut agreement = Agreement::new(state(0, 100));
        agreement.compare(peer, state(1, 101), second);
        assert_eq!(
            agreement.comparison(Duration::ZERO, peer),
            Comparison::Unknown
        );
        agreement.record(state(1, 101));
        agreement.record(state(2, 102));
        agreement.compare(peer, state(9, 109), second);
        assert_eq!(agreement.comparison(Duration::ZERO, peer), Comparison::Same);
        assert_eq!(agreement.comparison(second, peer), Comparison::Unknown);
        agreement.compare(peer, state(1, 666), 2 * second);
        assert_eq!(
            agreement.comparison(9 * second, peer),
            Comparison::Different(1)
        );
    }
}
