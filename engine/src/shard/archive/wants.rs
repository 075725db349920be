//! The stretches of records that this node needs from its peers.

use std::collections::BTreeMap;
use std::time::Duration;

use rota_wire::protocol::{Lack, StreamId, Stretch, Supplied, Transfer};
use rota_wire::{NodeId, Offset};

/// Losses beyond these are found again once there is room.
const WANTS_MAX: usize = 4096;

#[derive(Debug)]
struct Want {
    from: Offset,
    /// About how much it comes to.
    bytes: usize,
    /// What happened to the records, if this node ought to have them.
    loss: Option<String>,
    asked: bool,
    /// Each peer's last refusal, and when to ask it again.
    refusals: BTreeMap<NodeId, (Lack, Duration)>,
}

/// By stream and upper bound, so that two who find one gap want it once.
#[derive(Debug, Default)]
pub(in crate::shard) struct Wants {
    wants: BTreeMap<(StreamId, Offset), Want>,
    losses: usize,
}

impl Wants {
    pub fn is_empty(&self) -> bool {
        self.wants.is_empty()
    }

    /// Whether a transfer may add to them. It leaves room for losses.
    pub fn has_room(&self) -> bool {
        self.wants.len() < WANTS_MAX / 2
    }

    /// Whether any of them were never here.
    pub fn has_transfers(&self) -> bool {
        self.wants.len() > self.losses
    }

    pub fn first_loss(&self) -> Option<&str> {
        let mut losses = self
            .wants
            .values()
            .take(if self.losses > 0 { usize::MAX } else { 0 });
        losses.find_map(|want| want.loss.as_deref())
    }

    pub fn add_transfer(&mut self, stretch: Stretch, bytes: usize) {
        self.add(stretch).bytes = bytes;
    }

    /// Says whether the loss is news.
    pub fn add_loss(&mut self, stretch: Stretch, describe: impl FnOnce() -> String) -> bool {
        if self.wants.len() >= WANTS_MAX {
            return false;
        }
        let want = self.add(stretch);
        let news = want.loss.is_none();
        want.loss.get_or_insert_with(describe);
        self.losses += usize::from(news);
        news
    }

    fn add(&mut self, Stretch { stream, from, to }: Stretch) -> &mut Want {
        let want = self.wants.entry((stream, to)).or_insert(Want {
            from,
            bytes: 0,
            loss: None,
            asked: false,
            refusals: BTreeMap::new(),
        });
        want.from = want.from.min(from);
        want
    }

    pub fn drop_transfers(&mut self) {
        self.wants.retain(|_, want| want.loss.is_some());
    }

    pub fn drop_trimmed(&mut self, start_of: impl Fn(StreamId) -> Offset) {
        let trimmed = self
            .wants
            .extract_if(.., |&(stream, to), _| to <= start_of(stream));
        self.losses -= trimmed.filter(|(_, want)| want.loss.is_some()).count();
    }

    /// About `bytes` of those that nobody is being asked for, and that `peer` has not just refused.
    pub fn take_for(&mut self, now: Duration, peer: NodeId, mut bytes: usize) -> Vec<Stretch> {
        let mut stretches = Vec::new();
        for (&(stream, to), want) in &mut self.wants {
            if want.asked
                || want
                    .refusals
                    .get(&peer)
                    .is_some_and(|(_, again)| now < *again)
            {
                continue;
            }
            want.asked = true;
            stretches.push(Stretch {
                stream,
                from: want.from,
                to,
            });
            bytes = bytes.saturating_sub(want.bytes);
            if bytes == 0 || stretches.len() == Transfer::STRETCHES_MAX {
                break;
            }
        }
        stretches
    }

    /// Takes what `peer` said about a stretch, or the lack of any word on it.
    pub fn answered(
        &mut self,
        peer: NodeId,
        stretch: Stretch,
        supplied: Option<Supplied>,
        again: Duration,
    ) {
        let key = (stretch.stream, stretch.to);
        let Some(want) = self.wants.get_mut(&key) else {
            return;
        };
        want.asked = false;
        let Some(Supplied { reached, lack, .. }) = supplied else {
            return;
        };
        // It may have grown downwards since it was asked for.
        if stretch.from <= want.from && want.from < reached {
            (want.from, want.bytes) = (reached, want.bytes / 2);
            want.refusals.clear();
        }
        want.refusals.extend(lack.map(|lack| (peer, (lack, again))));
        if want.from >= stretch.to {
            self.losses -= usize::from(want.loss.is_some());
            self.wants.remove(&key);
        }
    }

    /// A loss that each of these peers shares.
    pub fn hopeless(&self, peers: &[NodeId]) -> Option<&str> {
        self.unobtainable(peers)
            .find_map(|want| want.loss.as_deref())
    }

    /// Whether one that was never here is lost at each of these peers.
    pub fn any_transfer_hopeless(&self, peers: &[NodeId]) -> bool {
        self.unobtainable(peers).any(|want| want.loss.is_none())
    }

    fn unobtainable(&self, peers: &[NodeId]) -> impl Iterator<Item = &Want> {
        let lost_at = |want: &Want, peer| matches!(want.refusals.get(peer), Some((Lack::Lost, _)));
        self.wants
            .values()
            .filter(move |want| peers.iter().all(|peer| lost_at(want, peer)))
    }
}
