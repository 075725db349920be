//! Why bytes were not taken as a message.

use super::WIRE_VERSION;

/// Bytes that are not what the protocol allows.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum WireError {
    /// The other end speaks something else.
    #[error("the first bytes are not Rota's protocol")]
    NotRota,
    /// The other end is another release.
    #[error("format version {0} is not supported; this release speaks version {WIRE_VERSION}")]
    Version(u16),
    /// The bytes changed on their way.
    #[error("bad checksum in a {0}")]
    Checksum(&'static str),
    /// A stated limit is exceeded.
    #[error("a {what} of {bytes} bytes is over the limit of {limit}")]
    TooLarge {
        /// What is too large.
        what: &'static str,
        /// Its size.
        bytes: usize,
        /// The limit.
        limit: usize,
    },
    /// The bytes contradict themselves or the protocol.
    #[error("malformed message: {0}")]
    Malformed(&'static str),
}

impl WireError {
    pub(super) fn check_size(what: &'static str, bytes: usize, limit: usize) -> Result<(), Self> {
        if bytes > limit {
            return Err(Self::TooLarge { what, bytes, limit });
        }
        Ok(())
    }

    pub(super) fn ensure(holds: bool, otherwise: &'static str) -> Result<(), Self> {
        holds.then_some(()).ok_or(Self::Malformed(otherwise))
    }
}
