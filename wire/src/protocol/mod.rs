//! What crosses a socket. This module is for Rota's own crates, and its Rust API is no promise.
//!
//! A connection opens with the dialler's [`Preamble`]. Everything after it is a [`Frame`]: a small
//! rkyv message, and the [`Batch`]es that it refers to. A batch keeps the bytes and the checksum
//! that its client gave it, on every socket and in every log that it passes through.
//!
//! The bytes are a promise, and they follow from the declarations of the archived types. rkyv has no
//! field tags, so any of these is a new [`WIRE_VERSION`]: changing a struct's fields, reordering an
//! enum's variants, and adding a variant that is larger than the largest. Another variant at the end
//! leaves the old ones as they were, but an older release cannot read any message that holds it.

mod access;
mod batch;
mod command;
mod entry;
mod error;
mod export;
mod frame;
mod lane;
mod message;
mod motion;
mod peer;
mod position;
mod preamble;
mod request;
mod socket;
mod transfer;
mod tunnel;

pub use access::{Right, Token};
pub use batch::{Batch, BatchBuilder, Origin};
pub use command::{Command, Grounds, GroupAction, RecordKind, Records};
pub use entry::{Entry, Value};
pub use error::WireError;
pub use export::{ExportAsk, Exported};
pub use frame::{Blob, Frame};
pub use lane::{Append, Aside, Ask, LaneMessage, LogRank, Note, Standing, VotePart};
pub use message::{Message, decode_head, encode_head};
pub use motion::{MemberChange, Motion};
pub use peer::{Echo, Greeting, PeerBody, PeerHello, PeerMessage, Progress, StateHash, Transit};
pub use position::{Epoch, LaneId, Round, Slot, Term};
pub use preamble::{ClusterId, Guards, Preamble, Role};
pub use request::{
    Answer, Failure, Found, Outcome, Request, Response, SessionId, Topology, Verdict, WriteId,
};
pub use socket::{FrameReader, SendQueue};
pub use transfer::{Appended, Lack, Parcel, SnapshotId, StreamId, Stretch, Supplied, Transfer};
pub use tunnel::{NO_HANDSHAKE, Tunnel, authorities, certificates, cryptography};

/// The version of everything in this module. Frames are stored as they travel, so it is on disk too.
pub const WIRE_VERSION: u16 = 1;
