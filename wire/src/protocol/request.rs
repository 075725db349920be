//! What clients and nodes say to each other.
//!
//! A client sends its preamble, and its token if it has one. The node's first [`Response`] is a
//! topology, a refusal, or word that it is busy. [`Request`]s do not wait for each other's responses.

use rkyv::{Archive, Deserialize, Serialize};

use super::{
    Batch, Blob, ExportAsk, Exported, Frame, Message, Origin, Right, Token, Transfer, WireError,
    decode_head, encode_head,
};
use crate::ids::number;
use crate::{ClusterSettings, Membership, NodeId, Offset, ShardStatus, StreamInfo};

number! {
    /// One client's sequence of writes to one shard. The shard's log gives these out.
    SessionId(u64)
}

/// From a client to a node.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Request {
    /// Writes, answered by [`Response::Written`], or reads, answered by [`Response::Answer`]s.
    Batch(Batch),
    /// Answered at once by [`Response::Status`], with or without a quorum.
    Status,
    /// Comes first, if the preamble says so.
    Token(Token),
    /// Answered by [`Response::Exported`].
    Export(ExportAsk),
}

impl Request {
    /// What a client must be allowed, to ask this.
    pub fn right(&self) -> Right {
        match self {
            Self::Status | Self::Token(_) => Right::Read,
            Self::Export(_) => Right::Admin,
            Self::Batch(batch) => match batch.origin() {
                Origin::Query { .. } | Origin::Probe { .. } => Right::Read,
                Origin::Open { .. } | Origin::Session { .. } => Right::Write,
                Origin::Members { .. } | Origin::Upkeep { .. } => Right::Admin,
            },
        }
    }
}

#[derive(Archive, Serialize, Deserialize)]
enum RequestHead {
    Batch,
    Status,
    Token(Token),
    Export(ExportAsk),
}

impl Message for Request {
    fn to_frame(&self) -> Frame {
        let (head, blobs) = match self {
            Self::Batch(batch) => (RequestHead::Batch, vec![batch.blob().clone()]),
            Self::Status => (RequestHead::Status, Vec::new()),
            Self::Token(token) => (RequestHead::Token(token.clone()), Vec::new()),
            Self::Export(ask) => (RequestHead::Export(ask.clone()), Vec::new()),
        };
        Frame {
            head: encode_head(&head),
            blobs,
        }
    }

    fn from_frame(mut frame: Frame) -> Result<Self, WireError> {
        match (
            decode_head(&frame.head)?,
            frame.blobs.pop(),
            frame.blobs.len(),
        ) {
            (RequestHead::Batch, Some(blob), 0) => Batch::validate(blob).map(Self::Batch),
            (RequestHead::Status, None, _) => Ok(Self::Status),
            (RequestHead::Token(token), None, _) => Ok(Self::Token(token)),
            (RequestHead::Export(ExportAsk::Records(stretches)), ..)
                if stretches.len() > Transfer::STRETCHES_MAX =>
            {
                Err(WireError::Malformed("too many stretches are asked for"))
            }
            (RequestHead::Export(ask), None, _) => Ok(Self::Export(ask)),
            _ => Err(WireError::Malformed(
                "a request has the wrong number of batches",
            )),
        }
    }
}

/// From a node to a client.
#[derive(Clone, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub enum Response {
    /// Sent first, and again whenever it changes.
    Topology(Box<Topology>),
    /// Why the connection is about to close.
    Refused(String),
    /// What became of a write. Replies to one session may come in any order.
    Written(WriteId, Verdict),
    /// The results of some of a query's commands.
    Answer(Answer),
    /// The node's view of this connection's shard.
    Status(Box<ShardStatus>),
    /// Why the node cannot take or serve the connection at the moment. It closes; another node, or a
    /// later connection, may do better.
    Busy(String),
    /// The connection's writes are waiting their turn in a log that is moving. Sending them to another
    /// node would only add to its load.
    Working,
    /// A part of a backup.
    Exported(Exported),
}

impl Message for Response {
    fn to_frame(&self) -> Frame {
        let blobs = match self {
            Self::Answer(answer) => vec![answer.bytes.clone()],
            Self::Exported(exported) => exported.blobs(),
            _ => Vec::new(),
        };
        Frame {
            head: encode_head(self),
            blobs,
        }
    }

    fn from_frame(mut frame: Frame) -> Result<Self, WireError> {
        let mut response = decode_head(&frame.head)?;
        if let Self::Answer(answer) = &mut response {
            answer.bytes = frame.blobs.pop().unwrap_or_default();
            answer.check()?;
        } else if let Self::Exported(exported) = &mut response {
            exported.attach(frame.blobs)?;
        }
        Ok(response)
    }
}

/// What a client needs to know to reach every shard on every node.
#[derive(Clone, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct Topology {
    /// The node that is speaking.
    pub node: NodeId,
    /// The cluster.
    pub settings: ClusterSettings,
    /// Its nodes.
    pub membership: Membership,
    /// What this connection may do.
    pub right: Right,
    /// The client ports, as `HOST:PORT`, of this node and of those that it has met since it started.
    pub client_addresses: Vec<(NodeId, String)>,
}

/// Which write a reply is for.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Archive, Serialize, Deserialize,
)]
pub enum WriteId {
    /// A batch outside any session, by its nonce.
    Nonce(u64),
    /// A session's batch, by its sequence number.
    Session(SessionId, u64),
}

/// What the log decided about a batch.
#[derive(Clone, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub enum Verdict {
    /// It took effect, now or on an earlier try, with one outcome for each command.
    Applied(Vec<Outcome>),
    /// The session is open.
    Opened(SessionId),
    /// The shard no longer knows the session. This try changed nothing; one that the client sent
    /// on an earlier connection may have.
    SessionExpired,
    /// A copy of the batch came too early in the log and changed nothing, so it must be sent again,
    /// after those before it. Another copy, from this try or an earlier one, may still apply.
    OutOfOrder {
        /// The sequence number that must come next.
        expected: u64,
    },
    /// It took effect earlier, and the client has said that it has the reply.
    Forgotten,
}

/// The result of one write command.
#[derive(Clone, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub enum Outcome {
    /// The first record's offset.
    Appended(Offset),
    /// The put is done, or the retention is set.
    Stored,
    /// Whether there was a key or consumer group to delete.
    Deleted(bool),
    /// Whether the compare-and-set found what it expected.
    Swapped(bool),
    /// The stream's oldest offset, after a trim.
    Trimmed(Offset),
    /// Whether the consumer group is new.
    Made(bool),
    /// Consecutive records are pending with the consumer.
    Delivered {
        /// The first one's offset, or with none the group's next.
        first: Offset,
        /// How many there are.
        count: u32,
    },
    /// How many records were pending.
    Acknowledged(u64),
    /// What a custom state machine said; none if that was over the limit.
    Replied(Option<Box<[u8]>>),
    /// The command changed nothing.
    Failed(Failure),
}

/// Why a command could not be carried out.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub enum Failure {
    /// A stream command named a key.
    IsKey,
    /// A key command named a stream.
    IsStream,
    /// A conditional append expected another offset than this, the stream's next.
    NextOffsetIs(Offset),
    /// A trim named no stream.
    NoStream,
    /// A trim or a new group's start went beyond this, the stream's next offset.
    BeyondEnd(Offset),
    /// A read started before this, the stream's oldest offset. One with a limit of 0 never fails so.
    TrimmedTo(Offset),
    /// The write would take the shard's keys and streams over their limit in memory.
    MemoryFull,
    /// Too few nodes have disk space for the write.
    DiskFull,
    /// The stream has no such consumer group.
    NoGroup,
    /// The stream has as many consumer groups as it may.
    TooManyGroups,
    /// A Redis client has used up the stream's ids.
    IdsExhausted,
    /// The command is not for the cluster's state machine.
    Unsupported,
    /// A custom state machine's answer is larger than a value may be.
    TooLarge,
    /// Never sent: it is what a later release tells a client of this one, for a reason that is new.
    Other,
}

/// The result of one read command.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub enum Found {
    /// A key's value, a list or a custom answer, which is one item of the answer.
    Value,
    /// There is no such key or stream.
    Nothing,
    /// Consecutive records, each an item of the answer.
    Records {
        /// The first one's offset. It is later than the one asked for if that record was deleted.
        first: Offset,
        /// How many there are.
        count: u32,
        /// The offset that the stream's next record will get.
        end: Offset,
    },
    /// What a seek found, or the stream's end.
    Offset(Offset),
    /// A stream's description.
    Stream(StreamInfo),
    /// The command could not be carried out.
    Failed(Failure),
}

impl Found {
    /// How many of the answer's items are this result's.
    pub fn items(self) -> usize {
        match self {
            Self::Value => 1,
            Self::Records { count, .. } => count as usize,
            Self::Nothing | Self::Offset(_) | Self::Stream(_) | Self::Failed(_) => 0,
        }
    }
}

/// The results of a query's next commands. A query with large results gets several answers, in order.
///
/// A connection's queries are carried out in the order sent, except that later ones pass a read
/// that is waiting for records.
#[derive(Clone, Debug, Default, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct Answer {
    /// The query.
    pub id: u64,
    /// One result for each command, starting with the first that had none yet.
    pub found: Vec<Found>,
    /// Where each item ends in `bytes`.
    pub ends: Vec<u32>,
    /// The values and records, end to end.
    #[rkyv(with = rkyv::with::Skip)]
    pub bytes: Blob,
}

impl Answer {
    fn check(&self) -> Result<(), WireError> {
        let items: usize = self.found.iter().map(|found| found.items()).sum();
        let end = self.ends.last().map_or(0, |&end| end as usize);
        let whole = items == self.ends.len() && end == self.bytes.bytes().len();
        WireError::ensure(
            whole && self.ends.is_sorted(),
            "an answer's offsets do not fit it",
        )
    }
}
