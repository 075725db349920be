//! What nodes say to each other.
//!
//! Two nodes share one connection for each shard. The dialler sends its preamble, each side sends a
//! [`Greeting`], and the rest is [`PeerMessage`]s. Any of those may be lost, repeated or reordered.

use rkyv::{Archive, Deserialize, Serialize};

use super::{
    Batch, Entry, Epoch, Frame, LaneId, Message, Round, Slot, Term, WireError, decode_head,
    encode_head,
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
    /// The sender's membership.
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
    },
}

/// What a replica can do for its peers.
#[derive(Clone, Debug, Default, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct Progress {
    /// For each lane, how far it can serve a fetch.
    pub chosen: Vec<Round>,
    /// Whether it proposes writes, or hears from a node that does.
    pub takes_writes: bool,
}

/// How up to date a lane's log is. A vote goes only to a rank at least the voter's own.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Archive, Serialize, Deserialize,
)]
pub struct LogRank {
    /// The term of the last accepted append.
    pub ballot: Term,
    /// The log's length.
    pub end: Round,
}

/// A step of one lane's consensus.
#[derive(Clone, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub enum LaneMessage {
    /// Asks whether a campaign would succeed, and changes nothing.
    PreVote {
        /// The sender's log.
        rank: LogRank,
        /// Whether to ignore a live leader: set for a revocation or a hand-over.
        forced: bool,
    },
    /// It would.
    PreVoteOk,
    /// Paxos's prepare.
    RequestVote {
        /// The candidate's log.
        rank: LogRank,
    },
    /// Paxos's promise, with a part of the entries that the voter holds beyond the candidate's end.
    Vote {
        /// The voter's log. The vote counts once its extra entries have arrived up to this end.
        rank: LogRank,
        /// Where `extras` start.
        from: Round,
        /// The entries.
        extras: Vec<Entry>,
    },
    /// Paxos's accept.
    Append(Append),
    /// The sender durably holds the leader's log up to `end`.
    AppendOk {
        /// The end of what it holds.
        end: Round,
    },
    /// The sender cannot acknowledge an append.
    AppendRefused {
        /// The refused append's `attempt`.
        attempt: u32,
        /// Where the leader should resume.
        resume: Round,
        /// The sender's length, which the leader must reach.
        end: Round,
    },
    /// Entries that are decided, from any node that knows it.
    Chosen {
        /// Where they start.
        from: Round,
        /// The entries.
        entries: Vec<Entry>,
    },
}

/// A part of the leader's log, possibly empty.
#[derive(Clone, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct Append {
    /// Where the entries start.
    pub from: Round,
    /// The entries.
    pub entries: Vec<Entry>,
    /// Everything below this round is chosen.
    pub commit: Round,
    /// The leader's length when it was elected.
    pub elected_end: Round,
    /// The leader's length now.
    pub end: Round,
    /// Rises whenever the leader goes back, so that it does so once for a run of refusals.
    pub attempt: u32,
    /// Whether the leader wants an answer even if there are no entries.
    pub heartbeat: bool,
}

impl LaneMessage {
    /// The entries that the message carries.
    pub fn entries(&self) -> &[Entry] {
        match self {
            Self::Vote {
                extras: entries, ..
            }
            | Self::Append(Append { entries, .. })
            | Self::Chosen { entries, .. } => entries,
            _ => &[],
        }
    }

    /// The latest round that the message names outside its entries.
    fn latest_round(&self) -> Round {
        match self {
            Self::PreVoteOk | Self::Chosen { .. } => Round(0),
            Self::PreVote { rank, .. } | Self::RequestVote { rank } | Self::Vote { rank, .. } => {
                rank.end
            }
            Self::Append(append) => append.commit.max(append.elected_end).max(append.end),
            Self::AppendOk { end } => *end,
            Self::AppendRefused { resume, end, .. } => *resume.max(end),
        }
    }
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
            _ => Vec::new(),
        };
        Frame {
            head: encode_head(self),
            blobs,
        }
    }

    fn from_frame(frame: Frame) -> Result<Self, WireError> {
        let mut decoded: Self = decode_head(&frame.head)?;
        let mut latest = decoded.horizon.map_or(Round(0), |slot| slot.round);
        match &mut decoded.body {
            PeerBody::Lane { message, .. } => {
                latest = latest.max(message.latest_round());
                if let LaneMessage::Vote {
                    from,
                    extras: entries,
                    ..
                }
                | LaneMessage::Append(Append { from, entries, .. })
                | LaneMessage::Chosen { from, entries } = message
                {
                    Entry::attach(*from, entries, frame.blobs)?;
                }
            }
            PeerBody::Forward { batches, .. } => {
                *batches = Entry::writes(frame.blobs.into_iter())?;
            }
            PeerBody::Progress(progress) => {
                latest = progress.chosen.iter().copied().fold(latest, Round::max);
            }
            PeerBody::Fetch { from, .. } => latest = latest.max(*from),
            PeerBody::ReadIndex { .. } | PeerBody::ReadIndexReply { .. } => {}
        }
        WireError::ensure(latest <= Round::MAX, "a round is out of range")?;
        Ok(decoded)
    }
}
