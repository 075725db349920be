//! Answering a peer that wants records.

use std::task::{Poll, ready};

use rota_wire::NodeId;
use rota_wire::protocol::{Lack, Parcel, PeerBody, Stretch, Supplied, Transfer};

use super::fetch::QUESTIONS_MAX;
use crate::shard::archive::{Filled, Haul, Walk};
use crate::shard::parts::Parts;

/// One question's records, on their way from the disk.
#[derive(Debug)]
pub(super) struct Delivery {
    /// Whether the records are for a backup, for which they are all kept, whatever the state says by now.
    exported: bool,
    stretches: Vec<Stretch>,
    supplied: Vec<Supplied>,
    walk: Option<Walk>,
    haul: Haul,
}

#[derive(Debug, Default)]
pub(super) struct Supply(Vec<(NodeId, u64, Delivery)>);

impl Supply {
    pub fn ask(&mut self, parts: &Parts<'_>, peer: NodeId, nonce: u64, stretches: Vec<Stretch>) {
        if self.0.iter().filter(|(asker, ..)| *asker == peer).count() <= QUESTIONS_MAX {
            self.0
                .push((peer, nonce, Delivery::new(parts, stretches, false)));
        }
    }

    /// A node that is `transferring` can get what it has not applied only from a peer.
    pub fn step(&mut self, parts: &mut Parts<'_>, transferring: bool) {
        self.0.retain_mut(|(peer, nonce, delivery)| {
            let Poll::Ready(parcels) = delivery.poll(parts, transferring) else {
                return true;
            };
            let (nonce, supplied) = (*nonce, std::mem::take(&mut delivery.supplied));
            let answer = Transfer::Records {
                nonce,
                supplied,
                parcels,
            };
            parts.links.send(*peer, PeerBody::Transfer(answer));
            false
        });
    }
}

impl Delivery {
    pub fn new(parts: &Parts<'_>, stretches: Vec<Stretch>, exported: bool) -> Self {
        // The asker's estimate of a chunk is rough, and what is left over costs a round trip.
        let haul = Haul::new(parts, 2 * parts.tuning.chunk_bytes);
        Self {
            exported,
            stretches,
            supplied: Vec::new(),
            walk: None,
            haul,
        }
    }

    pub fn poll(&mut self, parts: &mut Parts<'_>, transferring: bool) -> Poll<Vec<Parcel>> {
        while !self.haul.is_reading()
            && let Some(&stretch) = self.stretches.get(self.supplied.len())
        {
            if ready!(self.choose(parts, stretch, transferring)) == Filled::NoRoom {
                break;
            }
        }
        let mut parcels = Vec::new();
        for result in ready!(self.haul.poll(parts)) {
            match result {
                Ok(recalled) => parcels.push(recalled.to_parcel()),
                Err(lost) => {
                    for (stretch, supplied) in self.stretches.iter().zip(&mut self.supplied) {
                        if stretch.stream == lost.stream
                            && stretch.from < lost.end
                            && lost.end <= supplied.reached
                        {
                            (supplied.reached, supplied.lack) = (lost.first(), Some(Lack::Lost));
                        }
                    }
                }
            }
        }
        Poll::Ready(parcels)
    }

    fn choose(
        &mut self,
        parts: &mut Parts<'_>,
        stretch: Stretch,
        transferring: bool,
    ) -> Poll<Filled> {
        let Stretch { stream, from, to } = stretch;
        let (start, end) = match self.exported {
            true => (from, Some(to)),
            false => (
                parts.start_of(stream),
                parts.machine().stream(stream).map(|own| own.end),
            ),
        };
        // One walk serves all the stretches, as long as each comes after the last.
        let walk = match &mut self.walk {
            Some(walk) => walk,
            walk => walk.insert(Walk::new(stream, from)),
        };
        walk.skip_to(stream, from.max(start));
        let filled = ready!(
            self.haul
                .fill(parts, walk, to.min(end.unwrap_or_default()), false)
        );
        let (reached, lack) = match filled {
            Filled::Done if walk.offset < to && !transferring => (walk.offset, Some(Lack::Behind)),
            Filled::Done | Filled::Gap(_) if walk.offset < to => (walk.offset, Some(Lack::Lost)),
            _ => (walk.offset, None),
        };
        self.supplied.push(Supplied {
            start,
            reached,
            lack,
        });
        let next = self.stretches.get(self.supplied.len());
        self.walk.take_if(|walk| {
            next.is_some_and(|next| (next.stream, next.from) < (walk.stream, walk.offset))
        });
        Poll::Ready(filled)
    }
}
