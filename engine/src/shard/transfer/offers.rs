//! Sending parts of a snapshot, each read from its file and verified when it is asked for.

use std::collections::BTreeMap;
use std::task::Poll;

use rota_storage::{PAGE_PAYLOAD_BYTES, PagesRead, StoredFile};
use rota_wire::NodeId;
use rota_wire::protocol::{Blob, PeerBody, SnapshotId, Transfer};

use crate::shard::parts::Parts;
use crate::shard::upkeep::History;

/// One part on its way from the disk.
#[derive(Debug)]
pub(super) struct Offer {
    file: StoredFile,
    part: u64,
    pub last: bool,
    reading: PagesRead,
}

impl Offer {
    /// None if the file has no such part.
    pub fn start(parts: &mut Parts<'_>, file: StoredFile, part: u64) -> Option<Self> {
        let pages = parts.tuning.chunk_bytes.div_ceil(PAGE_PAYLOAD_BYTES) as u64;
        let page = |part: u64| part.saturating_mul(pages).min(file.pages.into()) as u32;
        let pages =
            Some(page(part)..page(part.saturating_add(1))).filter(|pages| !pages.is_empty())?;
        Some(Self {
            file,
            part,
            last: pages.end == file.pages,
            reading: parts.journal.log.read_pages(file.id, pages),
        })
    }

    /// None if it is damaged.
    pub fn poll(&self, parts: &mut Parts<'_>, history: &mut History) -> Poll<Option<Blob>> {
        self.reading.poll(&parts.journal.log).map(|pages| {
            let pages = pages.into_iter().collect::<Result<Vec<_>, _>>();
            let pages =
                pages.inspect_err(|damage| history.snapshot_failed(parts, self.file.id, damage));
            pages.ok().map(|pages| Blob::new(pages.concat()))
        })
    }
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
        self.0
            .extend(Offer::start(parts, file, part).map(|offer| (peer, offer)));
    }

    pub fn step(&mut self, parts: &mut Parts<'_>, history: &mut History) {
        self.0.retain(|&peer, offer| {
            let Poll::Ready(bytes) = offer.poll(parts, history) else {
                return true;
            };
            if let Some(bytes) = bytes {
                let (snapshot, part, last) =
                    (SnapshotId(offer.file.id.number), offer.part, offer.last);
                parts.links.send(
                    peer,
                    PeerBody::Transfer(Transfer::Snapshot {
                        snapshot,
                        part,
                        last,
                        bytes,
                    }),
                );
            }
            false
        });
    }
}
