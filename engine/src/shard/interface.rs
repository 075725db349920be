//! What goes into a shard and what comes out.

use std::time::Duration;

use rota_storage::StorageError;
use rota_wire::protocol::{PeerMessage, Response};
use rota_wire::{ClusterSettings, NodeId, ShardId};

use crate::consensus::Tuning;

/// Which replica this is.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ShardConfig {
    /// The cluster.
    pub settings: ClusterSettings,
    /// This node.
    pub node: NodeId,
    /// A random number that the node's directory got when it joined, or 0 if the cluster was made with it.
    pub incarnation: u64,
    /// The shard.
    pub shard: ShardId,
    /// The source of all the replica's random numbers. It must differ at every start.
    pub seed: u64,
    /// Timers and limits.
    pub tuning: Tuning,
}

impl ShardConfig {
    /// A replica with the default tuning.
    pub fn new(settings: ClusterSettings, node: NodeId, shard: ShardId, seed: u64) -> Self {
        Self {
            settings,
            node,
            incarnation: 0,
            shard,
            seed,
            tuning: Tuning::default(),
        }
    }
}

/// The time, as the caller reads it. Safety depends on neither clock, except that the lease read
/// modes need the monotonic one to keep within [`Tuning::DRIFT_PERCENT_MAX`].
#[derive(Clone, Copy, Debug, Default)]
pub struct Now {
    /// For timers, from any fixed start.
    pub monotonic: Duration,
    /// For the timestamps of the slots that this node proposes.
    pub unix_ms: u64,
}

/// One client connection. An id is never used again.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ClientId(pub u64);

/// Something to send.
#[derive(Clone, Debug)]
pub enum Output {
    /// To a peer that is connected.
    Peer(NodeId, PeerMessage),
    /// To a client.
    Client(ClientId, Response),
    /// Close this connection, once what is queued for it has gone.
    Close(ClientId),
}

/// Why a replica cannot go on. It ends the process.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ShardError {
    /// The disk failed, or what it holds is damaged.
    #[error(transparent)]
    Storage(#[from] StorageError),
    /// Something is damaged, and no peer can supply it.
    #[error(
        "{cause}; no other node has a good copy, so this one stops. \
         Check the disks, and leave the files as they are"
    )]
    NoGoodCopy {
        /// The file, the byte and the damage.
        cause: String,
    },
    /// The log passes its checksums, but is not one that this replica can have written.
    #[error("shard {shard}'s log cannot be trusted: {reason}; this node must not vote with it")]
    Inconsistent {
        /// The shard.
        shard: ShardId,
        /// What is wrong.
        reason: String,
    },
}
