//! What a node reports about itself.

use std::time::Duration;

use rkyv::{Archive, Deserialize, Serialize};

use crate::{Membership, NodeId, ShardId, Usage};

/// One node's view of one shard.
#[derive(Clone, Debug, Default, PartialEq, Eq, Archive, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ShardStatus {
    /// The node that answered.
    pub node: NodeId,
    /// The shard.
    pub shard: ShardId,
    /// The nodes, as far as this one has applied the log.
    pub membership: Membership,
    /// Whether this node is one of the membership's voters, and has that on its disk.
    pub voting: bool,
    /// Why this node is not ready, if it is not. No other node should be stopped until it is.
    pub unready: Option<String>,
    /// How many slots with client writes it has yet to apply, of those that a peer has.
    pub lag_slots: u64,
    /// Whether it holds a lease under which it reads alone.
    pub holds_lease: bool,
    /// One lane for each node under Mencius, and one in all under a single leader.
    pub lanes: Vec<LaneStatus>,
    /// The peers that this node has heard from lately.
    pub peers_heard: Vec<NodeId>,
    /// How many slots with client writes this node has applied.
    pub applied_slots: u64,
    /// Whether a write to this node's disk is overdue.
    pub disk_stalled: bool,
    /// Why this node's disk counts as full, if it does.
    pub disk_full: Option<String>,
    /// Those of the peers heard that say their disks are full.
    pub peers_full: Vec<NodeId>,
    /// What this node may have lost, if anything. It does not vote until its peers have made that good.
    pub repairing: Option<String>,
    /// How often since it started this node has found damage.
    pub damage_found: u64,
    /// The peer from which this node is fetching a snapshot and its records, if it is.
    pub transfer_from: Option<NodeId>,
    /// How many snapshots this node has installed since it started.
    pub snapshots_installed: u64,
    /// How this node's state compares with each peer's.
    pub comparisons: Vec<(NodeId, Comparison)>,
    /// What the shard's keys and streams count for against their limit in memory.
    pub memory_bytes: u64,
    /// The length of the shard's files on this node.
    pub disk_bytes: u64,
    /// The median time from a batch's arrival at this node to its reply, since the node started.
    pub write_p50: Duration,
    /// The 99th percentile of the same.
    pub write_p99: Duration,
    /// What this shard has sent to peers and clients since the node started.
    pub sent_bytes: u64,
    /// The processor time of the node's whole process, user and kernel.
    pub process_cpu: Duration,
    /// The most memory that the node's process has had resident.
    pub process_peak_rss_bytes: u64,
    /// Where the time has gone.
    #[doc(hidden)]
    pub usage: Box<Usage>,
}

/// How two replicas' states compare, after the same slots.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Comparison {
    /// Their hashes were equal a moment ago.
    Same,
    /// Their hashes differed after this many slots with client writes, and have not agreed since.
    Different(u64),
    /// The peer is silent, or one of the two is too far behind the other.
    Unknown,
}

/// One node's view of one lane.
#[derive(Clone, Debug, Default, PartialEq, Eq, Archive, Serialize, Deserialize)]
#[non_exhaustive]
pub struct LaneStatus {
    /// The node whose turns these are; none under a single leader.
    pub owner: Option<NodeId>,
    /// The node that leads the lane now, if one does. A lane led by another than its owner is revoked.
    pub leader: Option<NodeId>,
    /// How many elections the lane has seen.
    pub elections: u64,
}
