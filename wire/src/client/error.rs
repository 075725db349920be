//! Why a call failed, and whether it may have taken effect.

use std::sync::Arc;

use crate::Offset;
use crate::limits::{GROUPS_MAX, RECORD_BYTES_MAX};
use crate::protocol::Failure;

/// What went wrong with a call.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ErrorKind {
    /// The deadline passed. The message says why, as far as the client knows.
    Timeout,
    /// The client's queue is full, or moves too slowly for the call's deadline. Wait for earlier
    /// calls, and call again.
    Busy,
    /// The call is malformed, goes over a limit, names a node or shard that does not exist, or is not
    /// for the cluster's state machine.
    Invalid,
    /// A stream call named a key, or a key call named a stream.
    WrongKind,
    /// A conditional append found the stream at another offset.
    UnexpectedOffset {
        /// The offset that the stream's next record will get.
        next: Offset,
    },
    /// A trim named a stream that does not exist.
    NoStream,
    /// The stream has no such consumer group.
    NoGroup,
    /// A trim, or a new group's start, went beyond the stream's end.
    BeyondEnd {
        /// The offset that the stream's next record will get.
        next: Offset,
    },
    /// A read or follow asked for a record that a trim or the stream's retention has dropped.
    Trimmed {
        /// The oldest offset that was still there.
        oldest: Offset,
    },
    /// The shard's keys and streams are at their limit in memory. Deletes still work.
    MemoryFull,
    /// Too few nodes have disk space. Reads, trims and deletes still work.
    DiskFull,
    /// The cluster forgot the client's session while this write was being retried.
    SessionExpired,
    /// Every known address turns this client away: it is not a client port of this cluster in a version
    /// that the client speaks, the token is missing or wrong, or TLS fails.
    Refused,
    /// The client's token is good, but lacks the right that the call needs.
    Denied,
    /// The one node that the call is for cannot be reached.
    Unreachable,
    /// A node's reply does not fit the call, or a custom state machine's reply to a write was too long.
    Protocol,
    /// The client's I/O thread could not start, or has stopped.
    Closed,
}

/// What a failed call may have done.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Effect {
    /// It is not a write, or the message already says that nothing changed.
    Harmless,
    NotApplied,
    Unknown,
}

/// A failed call.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{message}{}", match .effect {
    Effect::Harmless => "",
    Effect::NotApplied => "; the write was not applied",
    Effect::Unknown => "; the write's outcome is unknown",
})]
pub struct Error {
    kind: ErrorKind,
    effect: Effect,
    message: Arc<str>,
}

impl Error {
    pub(super) fn new(kind: ErrorKind, message: impl Into<Arc<str>>) -> Self {
        Self {
            kind,
            effect: Effect::Harmless,
            message: message.into(),
        }
    }

    pub(super) fn invalid(message: String) -> Self {
        Self::new(ErrorKind::Invalid, message)
    }

    pub(super) fn stopped() -> Self {
        Self::new(ErrorKind::Closed, "the client's I/O thread has stopped")
    }

    pub(super) fn from_failure(failure: Failure) -> Self {
        match failure {
            Failure::IsKey => Self::new(ErrorKind::WrongKind, "that name is a key, not a stream"),
            Failure::IsStream => {
                Self::new(ErrorKind::WrongKind, "that name is a stream, not a key")
            }
            Failure::NextOffsetIs(next) => Self::new(
                ErrorKind::UnexpectedOffset { next },
                format!("the stream's next offset is {next}, not the expected one"),
            ),
            Failure::Unsupported => {
                Self::invalid("that call is not for this cluster's state machine".into())
            }
            Failure::TooLarge => Self::invalid(format!(
                "the state machine's answer is over the limit of {RECORD_BYTES_MAX} bytes"
            )),
            Failure::Other => Self::invalid(
                "the cluster refused the call, for a reason that only a newer client can name"
                    .into(),
            ),
            Failure::NoStream => Self::new(ErrorKind::NoStream, "there is no such stream"),
            Failure::NoGroup => Self::new(ErrorKind::NoGroup, "there is no such consumer group"),
            Failure::TooManyGroups => Self::invalid(format!(
                "the stream is at its limit of {GROUPS_MAX} consumer groups: delete one"
            )),
            Failure::IdsExhausted => Self::new(
                ErrorKind::Invalid,
                "the stream's last Redis id is the largest that there is, so it takes no more \
                 records",
            ),
            Failure::BeyondEnd(next) => Self::new(
                ErrorKind::BeyondEnd { next },
                format!("that is beyond the stream's end: its next offset is {next}"),
            ),
            Failure::TrimmedTo(oldest) => Self::new(
                ErrorKind::Trimmed { oldest },
                format!("that record has been trimmed: the stream's oldest offset is {oldest}"),
            ),
            Failure::MemoryFull => Self::new(
                ErrorKind::MemoryFull,
                "the shard's keys and streams are at their limit in memory, which is the \
                 cluster's --shard-memory: delete keys to make room",
            ),
            Failure::DiskFull => Self::new(
                ErrorKind::DiskFull,
                "too few nodes have disk space: trim streams, or free space on the disks that \
                 `rota status` shows as full",
            ),
        }
    }

    pub(super) fn with_effect(self, effect: Effect) -> Self {
        Self { effect, ..self }
    }

    /// What went wrong.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    /// Whether the write may have taken effect, or may yet. If not, it never will. For a read it is false.
    pub fn outcome_unknown(&self) -> bool {
        self.effect == Effect::Unknown
    }
}
