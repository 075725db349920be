//! What can go wrong with one address, and what that says about trying it again.

use crate::NodeId;

/// Why an address is of no use at the moment. It reads on from the address.
#[derive(Clone, Debug, thiserror::Error)]
pub(super) enum Fault {
    #[error("cannot be resolved: {0}")]
    Resolve(String),
    #[error("cannot be connected to: {0}")]
    Connect(String),
    #[error("does not answer")]
    NoGreeting,
    #[error("was reached, but no quorum answered")]
    NoReply,
    #[error("was lost: {0}")]
    Lost(String),
    #[error("is node {0}")]
    OtherNode(NodeId),
    #[error("is not the client port of a Rota node of this release: {0}")]
    NotRota(String),
    #[error("belongs to another cluster: {0}")]
    OtherCluster(String),
    #[error("refused this client: {0:?}")]
    Refused(String),
    #[error("failed the TLS handshake: {0}")]
    Tls(String),
    #[error("is busy: {0:?}")]
    Busy(String),
}

impl Fault {
    /// Whether trying again could only give the same.
    pub(super) fn is_definite(&self) -> bool {
        matches!(
            self,
            Self::NotRota(_) | Self::OtherCluster(_) | Self::Refused(_) | Self::Tls(_)
        )
    }

    /// Whether the node may be up, and only slow or overloaded.
    pub(super) fn may_pass(&self) -> bool {
        self.is_silence() || self.is_busy()
    }

    pub(super) fn is_busy(&self) -> bool {
        matches!(self, Self::Busy(_))
    }

    pub(super) fn is_silence(&self) -> bool {
        matches!(self, Self::NoGreeting | Self::NoReply)
    }
}
