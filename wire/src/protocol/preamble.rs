//! The first bytes of a connection, always in clear text.
//!
//! They name the shard, so that a node can hand the socket to the right core before it reads
//! anything else.
//!
//! ```text
//! magic: 5 bytes | role: u8 | version: u16 | cluster: u64 | shard: u16 | guards: u16 | CRC-32C: u32
//! ```

use bytes::{Buf, BufMut};

use super::{WIRE_VERSION, WireError};
use crate::ShardId;
use crate::ids::number;

/// No text protocol, and no TLS handshake, starts with this first byte.
const MAGIC: &[u8; 5] = b"\xF7ROTA";

number! {
    /// A cluster's identity, which starts every file and connection.
    ClusterId(u64)
}

impl ClusterId {
    /// What a client says until it has learned which cluster it is talking to.
    pub const ANY: Self = Self(0);

    /// The identity of the cluster with this name. It is never [`Self::ANY`].
    pub fn of(name: &str) -> Self {
        Self(crc_fast::crc64_nvme(name.as_bytes()).max(1))
    }
}

/// Who is dialling.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// A client, which belongs on the client port.
    Client = 1,
    /// Another node, which belongs on the peer port.
    Peer = 2,
}

/// What a dialler goes on with, before anything else.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Guards {
    /// A TLS handshake.
    pub tls: bool,
    /// After that, a token.
    pub token: bool,
}

/// What the dialling side sends first.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Preamble {
    /// Who is dialling.
    pub role: Role,
    /// The cluster that it expects.
    pub cluster: ClusterId,
    /// The shard that it wants.
    pub shard: ShardId,
    /// What it goes on with.
    pub guards: Guards,
}

impl Preamble {
    /// The encoded length.
    pub const BYTES: usize = 24;
    const CHECKED_BYTES: usize = Self::BYTES - 4;

    /// The bytes to send.
    pub fn encode(&self) -> [u8; Self::BYTES] {
        let mut bytes = [0; Self::BYTES];
        let mut out = &mut bytes[..];
        out.put_slice(MAGIC);
        out.put_u8(self.role as u8);
        out.put_u16_le(WIRE_VERSION);
        out.put_u64_le(self.cluster.0);
        out.put_u16_le(self.shard.0);
        out.put_u16_le(u16::from(self.guards.tls) | u16::from(self.guards.token) << 1);
        let checksum = crc_fast::crc32_iscsi(&bytes[..Self::CHECKED_BYTES]);
        bytes[Self::CHECKED_BYTES..].copy_from_slice(&checksum.to_le_bytes());
        bytes
    }

    /// Whether a connection with this first byte can be Rota's.
    pub fn may_start_with(byte: u8) -> bool {
        byte == MAGIC[0]
    }

    /// Reads the bytes that have arrived so far; `None` asks for more. Another protocol is refused
    /// at its first wrong byte.
    pub fn decode(bytes: &[u8]) -> Result<Option<Self>, WireError> {
        if !MAGIC.starts_with(&bytes[..bytes.len().min(MAGIC.len())]) {
            return Err(WireError::NotRota);
        }
        if bytes.len() < Self::BYTES {
            return Ok(None);
        }
        let (checked, mut checksum) = bytes.split_at(Self::CHECKED_BYTES);
        let mut fields = &checked[MAGIC.len()..];
        let (role, version) = (fields.get_u8(), fields.get_u16_le());
        if version != WIRE_VERSION {
            return Err(WireError::Version(version));
        }
        if checksum.get_u32_le() != crc_fast::crc32_iscsi(checked) {
            return Err(WireError::Checksum("preamble"));
        }
        let role = [Role::Client, Role::Peer]
            .into_iter()
            .find(|known| *known as u8 == role);
        Ok(Some(Self {
            role: role.ok_or(WireError::Malformed("unknown role"))?,
            cluster: ClusterId(fields.get_u64_le()),
            shard: ShardId(fields.get_u16_le()),
            guards: match fields.get_u16_le() {
                bits @ ..4 => Guards {
                    tls: bits & 1 != 0,
                    token: bits & 2 != 0,
                },
                _ => return Err(WireError::Malformed("unknown guards")),
            },
        }))
    }
}
