//! What the commands that concern no shard know of their connection and their node.

use std::fmt;

use rota_wire::ClusterSettings;
use rota_wire::protocol::{Right, Token};

use super::Version;

/// What a client has said about itself.
#[derive(Clone, Debug, Default)]
pub struct Profile {
    /// No other connection to this node has had it since the node started.
    pub id: u64,
    /// Where it connects from.
    pub address: String,
    pub(super) token: Option<Token>,
    /// What that allows; none until the client has shown one that it needs.
    pub(super) right: Option<Right>,
    pub(super) version: Version,
    pub(super) name: String,
    pub(super) library: String,
    pub(super) library_version: String,
}

impl Profile {
    /// A client that has said nothing.
    pub fn new(id: u64, address: String) -> Self {
        Self {
            id,
            address,
            ..Self::default()
        }
    }
}

/// A line of `CLIENT LIST`.
impl fmt::Display for Profile {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self {
            id,
            address,
            name,
            library,
            library_version,
            ..
        } = self;
        let resp = self.version as u8;
        writeln!(
            f,
            "id={id} addr={address} name={name} db=0 resp={resp} lib-name={library} \
             lib-ver={library_version}"
        )
    }
}

/// What a node knows of itself without asking the others.
#[derive(Clone, Debug, Default)]
#[allow(missing_docs, reason = "they are INFO's")]
pub struct Figures {
    pub node: u16,
    /// How many vote now. The settings list only the founders.
    pub nodes: usize,
    pub process_id: u32,
    pub tcp_port: u16,
    pub unix_us: u64,
    pub uptime_in_seconds: u64,
    pub connected_clients: usize,
    pub blocked_clients: usize,
    pub maxclients: usize,
    pub used_memory: u64,
    pub keys: u64,
    pub expires: u64,
}

/// The node that a conversation is with.
pub trait Site {
    /// Its cluster.
    fn settings(&self) -> &ClusterSettings;
    /// What a client with this token, or with none, may do.
    fn right_of(&self, _token: Option<&Token>) -> Option<Right> {
        Some(Right::Admin)
    }

    /// A number that changes whenever that may have.
    fn tokens_generation(&self) -> u64 {
        0
    }

    /// Its figures at this moment.
    fn figures(&self) -> Figures;
    /// Its Redis clients.
    fn clients(&self) -> Vec<Profile>;
    /// Takes note that one has changed.
    fn update(&self, profile: &Profile);
}
