//! Passing on what has left the log.
//!
//! A replica that is too far behind for any peer's log takes a snapshot instead. It then fetches the
//! retained records that it lacks, and only then installs the snapshot: it may hold the only other
//! copy of an entry that the snapshot stands for. Repair fetches records in just the same way.
//!
//! | | asks | answers |
//! | --- | --- | --- |
//! | a snapshot | `incoming.rs` | `offers.rs` |
//! | records | `fetch.rs` | `supply.rs` |
//! | both, for a backup | a client | `export.rs` |

mod export;
mod fetch;
mod incoming;
mod inventory;
mod offers;
mod supply;

use rota_storage::{FileId, StoredFile};
use rota_wire::NodeId;
use rota_wire::protocol::Transfer;

pub(super) use self::export::Exports;
use self::fetch::Fetch;
use self::incoming::Incoming;
use self::offers::Offers;
use self::supply::Supply;
use super::parts::Parts;
use super::snapshot::Restored;
use super::upkeep::History;

/// Both sides of all of a replica's transfers.
pub(super) struct Transfers {
    incoming: Option<Incoming>,
    fetch: Fetch,
    offers: Offers,
    supply: Supply,
    /// What has arrived since the last step.
    inbox: Vec<(NodeId, Transfer)>,
}

impl Transfers {
    pub fn new(first_nonce: u64) -> Self {
        Self {
            incoming: None,
            fetch: Fetch::new(first_nonce),
            offers: Offers::default(),
            supply: Supply::default(),
            inbox: Vec::new(),
        }
    }

    /// The peer whose snapshot this node is taking.
    pub fn source(&self) -> Option<NodeId> {
        self.incoming.as_ref().map(Incoming::source)
    }

    /// The file that it goes into.
    pub fn file(&self) -> Option<FileId> {
        self.incoming.as_ref().and_then(Incoming::file)
    }

    pub fn handle(&mut self, from: NodeId, transfer: Transfer) {
        self.inbox.push((from, transfer));
    }

    /// Whatever was on its way to or from `peer` may be gone.
    pub fn link_reset(&mut self, peer: NodeId) {
        self.fetch.link_reset(peer);
        self.incoming
            .iter_mut()
            .for_each(|incoming| incoming.link_reset(peer));
    }

    /// The source, if its snapshot needs records that no peer can supply. They may be in entries that
    /// another's snapshot would let this node apply.
    pub fn barren_source(&self, parts: &Parts<'_>) -> Option<NodeId> {
        let source = self.source()?;
        let peers = Vec::from_iter(
            parts
                .links
                .reports(parts.now.monotonic)
                .map(|(peer, _)| peer),
        );
        (!peers.is_empty() && parts.archive.wants.any_transfer_hopeless(&peers)).then_some(source)
    }

    /// Asks for a snapshot, unless one is on its way that may be of use.
    pub fn start(&mut self, parts: &mut Parts<'_>, source: NodeId) {
        if self.source() != Some(source) && self.barren_source(parts).is_some() {
            self.incoming = None;
            parts.archive.wants.drop_transfers();
        }
        self.incoming
            .get_or_insert_with(|| Incoming::new(parts, source));
    }

    /// Returns a snapshot when it is ready to be installed, and `may_install`.
    pub fn step(
        &mut self,
        parts: &mut Parts<'_>,
        history: &mut History,
        may_install: bool,
    ) -> Option<(Restored, StoredFile)> {
        for (peer, transfer) in self.inbox.drain(..) {
            match transfer {
                Transfer::AskSnapshot { snapshot, part } => {
                    self.offers.ask(parts, history, peer, snapshot, part)
                }
                Transfer::Snapshot {
                    snapshot,
                    part,
                    last,
                    bytes,
                } => {
                    if let Some(incoming) = self
                        .incoming
                        .as_mut()
                        .filter(|incoming| incoming.source() == peer)
                    {
                        incoming.receive(parts, snapshot, part, last, bytes.bytes());
                    }
                }
                Transfer::AskRecords { nonce, stretches } => {
                    self.supply.ask(parts, peer, nonce, stretches)
                }
                Transfer::Records {
                    nonce,
                    supplied,
                    parcels,
                } => self.fetch.receive(parts, peer, nonce, supplied, parcels),
            }
        }
        self.offers.step(parts, history);
        self.supply.step(parts, self.incoming.is_some());
        if self
            .incoming
            .take_if(|incoming| incoming.is_futile(parts))
            .is_some()
        {
            parts.archive.wants.drop_transfers();
        }
        let ready = self
            .incoming
            .as_mut()
            .is_some_and(|incoming| incoming.step(parts));
        self.fetch.step(parts);
        self.incoming
            .take_if(|_| ready && may_install)
            .and_then(Incoming::finish)
    }
}
