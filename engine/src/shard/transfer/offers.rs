//! Sending parts of a snapshot, each read from its file and verified when it is asked for.

use std::collections::BTreeMap;
use std::task::Poll;

use rota_storage::{PAGE_PAYLOAD_BYTES, PagesRead, StoredFile};
use rota_wire::NodeId;
use rota_wire::protocol::{Blob, PeerBody, SnapshotId, Transfer};

use crate::shard::parts::Parts;
use crate::shard::upkeep::History;

#[derive(Debug)]
struct Offer {
    file: StoredFile,
    part: u64,
    last: bool,
    reading: PagesRead,
}

#[derive(Debug, Default)]
pub(super) struct Offers(BTreeMap<NodeId, Offer>);

impl Offers {
    pub fn ask(
        &mut self,
        parts: &mut Parts<'_>,
        history: &mut History,
        peer: NodeId,
        snapshot: Option<SnapshotId>,
        part: u64,
    ) {
        let Some(file) = history
            .pin(peer, snapshot)
            .filter(|_| !self.0.contains_key(&peer))
        else {
            return;
        };
        let part = if snapshot == Some(SnapshotId(file.id.number)) {
            part
        } else {
            0
        };
        let pages = parts.tuning.chunk_bytes.div_ceil(PAGE_PAYLOAD_BYTES) as u64;
        let page = |part: u64| part.saturating_mul(pages).min(file.pages.into()) as u32;
        let pages = page(part)..page(part.saturating_add(1));
        if !pages.is_empty() {
            let last = pages.end == file.pages;
            let reading = parts.journal.log.read_pages(file.id, pages);
            self.0.insert(
                peer,
                Offer {
                    file,
                    part,
                    last,
                    reading,
                },
            );
        }
    }

    pub fn step(&mut self, parts: &mut Parts<'_>, history: &mut History) {
        self.0.retain(|&peer, offer| {
            let Poll::Ready(pages) = offer.reading.poll(&parts.journal.log) else {
                return true;
            };
            match pages.into_iter().collect::<Result<Vec<_>, _>>() {
                Ok(pages) => parts.links.send(
                    peer,
                    PeerBody::Transfer(Transfer::Snapshot {
                        snapshot: SnapshotId(offer.file.id.number),
                        part: offer.part,
                        last: offer.last,
                        bytes: Blob::new(pages.concat()),
                    }),
                ),
                Err(damage) => history.snapshot_failed(parts, offer.file.id, &damage),
            }
            false
        });
    }
}
