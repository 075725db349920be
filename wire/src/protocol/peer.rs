//! What nodes say to each other.
//!
//! Two nodes share one connection for each shard. The dialler sends its preamble, each side sends a
//! [`Greeting`], and the rest is [`PeerMessage`]s. Any of those may be lost, repeated or reordered.

use rkyv::{Archive, Deserialize, Serialize};

use super::{
    Append, Aside, Batch, Entry, Epoch, Frame, LaneId, LaneMessage, Message, Round, Slot, Standing,
    Term, Transfer, VotePart, WireError, decode_head, encode_head,
};
use crate::{ClusterSettings, NodeId};

/// The first frame in each direction.
#[derive(Clone, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub enum Greeting {
    /// Who is speaking.
    Hello(PeerHello),
    /// Why the connection is about to close.
    Refused(String),
}

/// A node's account of itself.
#[derive(Clone, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct PeerHello {
    /// Its id.
    pub node: NodeId,
    /// Its settings, which must equal the receiver's.
    pub settings: ClusterSettings,
    /// Where clients reach it.
    pub client_address: String,
}

impl Message for Greeting {
    fn to_frame(&self) -> Frame {
        Frame {
            head: encode_head(self),
            blobs: Vec::new(),
        }
    }

    fn from_frame(frame: Frame) -> Result<Self, WireError> {
        decode_head(&frame.head)
    }
}

/// A message between two replicas of a shard.
#[derive(Clone, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct PeerMessage {
    /// The sender's epoch. Between two that differ, only progress and transfers mean anything.
    pub epoch: Epoch,
    /// The latest slot that the sender knows to have been given a client value. Every message
    /// passes it on, so it gets round a broken link.
    pub horizon: Option<Slot>,
    /// The rest.
    pub body: PeerBody,
}

/// What a [`PeerMessage`] is about.
#[derive(Clone, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub enum PeerBody {
    /// A step of one lane's consensus.
    Lane {
        /// The lane.
        lane: LaneId,
        /// The sender's term in it.
        term: Term,
        /// The step.
        message: LaneMessage,
    },
    /// Client writes, for a node that can propose them.
    Forward {
        /// Whether another node has already passed these on for their first holder.
        relayed: bool,
        /// The writes.
        #[rkyv(with = rkyv::with::Skip)]
        batches: Vec<Batch>,
    },
    /// Sent at every heartbeat.
    Progress(Progress),
    /// Asks for a lane's chosen entries, which come as [`LaneMessage::Chosen`].
    Fetch {
        /// The lane.
        lane: LaneId,
        /// The first round wanted.
        from: Round,
    },
    /// Asks for the receiver's horizon on behalf of waiting reads.
    ReadIndex {
        /// Unique to one asking.
        nonce: u64,
    },
    /// Answers [`Self::ReadIndex`] with this message's horizon.
    ReadIndexReply {
        /// The question's nonce.
        nonce: u64,
        /// From a leader that holds a lease: the frontier that is enough, with no other answer.
        leased: Option<Slot>,
    },
    /// An optimisation's own message.
    Aside(Aside),
    /// A step of passing on a snapshot or records.
    Transfer(Transfer),
}

/// What a replica's state came to.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct StateHash {
    /// After how many slots with client values.
    pub slots: u64,
    /// The hash.
    pub hash: u64,
}

/// What a replica can do for its peers.
#[derive(Clone, Debug, Default, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct Progress {
    /// For each lane, how far it can serve a fetch.
    pub chosen: Vec<Round>,
    /// For each lane, from where. A replica that is further behind needs a snapshot.
    pub oldest: Vec<Round>,
    /// Whether it votes.
    pub voting: bool,
    /// Whether it has applied the change that ends its epoch.
    pub ended: bool,
    /// Whether it is about to stop.
    pub leaving: bool,
    /// Whether it proposes writes, or hears from a node that does.
    pub takes_writes: bool,
    /// Whether its disk is full.
    pub disk_full: bool,
    /// Whether it has all that it has acknowledged.
    pub standing: Standing,
    /// Its state now.
    pub state: StateHash,
    /// Its wall clock.
    pub unix_ms: u64,
    /// How long these reports take, which shows a queue on either direction of the link.
    pub transit: Transit,
}

/// Readings of two nodes' monotonic clocks, which have unrelated zeros. The arithmetic wraps.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct Transit {
    /// The sender's clock.
    pub sent_us: u64,
    /// The latest report from the receiver, if one has come since the last of these.
    pub echo: Option<Echo>,
}

/// When one report left and arrived.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct Echo {
    /// By the clock of its sender.
    pub sent_us: u64,
    /// By the clock of its receiver.
    pub heard_us: u64,
}

impl Message for PeerMessage {
    fn to_frame(&self) -> Frame {
        let blobs = match &self.body {
            PeerBody::Lane { message, .. } => {
                message.entries().iter().flat_map(Entry::blobs).collect()
            }
            PeerBody::Forward { batches, .. } => {
                batches.iter().map(|batch| batch.blob().clone()).collect()
            }
            PeerBody::Transfer(transfer) => transfer.blobs(),
            _ => Vec::new(),
        };
        Frame {
            head: encode_head(self),
            blobs,
        }
    }

    fn from_frame(frame: Frame) -> Result<Self, WireError> {
        let mut decoded: Self = decode_head(&frame.head)?;
        match &mut decoded.body {
            PeerBody::Lane {
                message:
                    LaneMessage::Vote(VotePart { from, entries, .. })
                    | LaneMessage::Append(Append { from, entries, .. })
                    | LaneMessage::Chosen { from, entries, .. },
                ..
            } => Entry::attach(*from, entries, frame.blobs)?,
            PeerBody::Forward { batches, .. } => *batches = Entry::writes(frame.blobs.into_iter())?,
            PeerBody::Transfer(transfer) => transfer.attach(frame.blobs)?,
            _ => {}
        }
        WireError::ensure(
            decoded.latest_round() <= Round::MAX,
            "a round is out of range",
        )?;
        Ok(decoded)
    }
}

impl PeerMessage {
    /// The latest round that the receiver might fill, or count from, because of this message.
    pub fn latest_round(&self) -> Round {
        let in_body = match &self.body {
            PeerBody::Lane { message, .. } => Some(message.latest_round()),
            PeerBody::Progress(progress) => progress
                .chosen
                .iter()
                .chain(&progress.oldest)
                .copied()
                .max(),
            PeerBody::Fetch { from, .. } => Some(*from),
            PeerBody::Forward { .. }
            | PeerBody::ReadIndex { .. }
            | PeerBody::ReadIndexReply { .. }
            | PeerBody::Aside(_)
            | PeerBody::Transfer(_) => None,
        };
        in_body
            .max(self.horizon.map(|slot| slot.round))
            .unwrap_or_default()
    }
}
