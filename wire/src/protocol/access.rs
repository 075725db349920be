//! Tokens, and what they allow.

use std::fmt;

use rkyv::{Archive, Deserialize, Serialize};

/// What a client may do. Each right includes those before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Archive, Serialize, Deserialize)]
pub enum Right {
    /// Reading, and asking for the status.
    Read,
    /// Writing.
    Write,
    /// Changing the members, taking a backup, and flushing everything.
    Admin,
}

impl fmt::Display for Right {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Read => "read",
            Self::Write => "write",
            Self::Admin => "admin",
        })
    }
}

/// A secret. It has no form that can reach a log.
#[derive(Clone, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct Token(pub Vec<u8>);

impl fmt::Debug for Token {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Token(..)")
    }
}
