//! What every node of a cluster must agree on.

use std::fmt;
use std::str::FromStr;

use rkyv::{Archive, Deserialize, Serialize};

use crate::limits::{NODES_MAX, SHARDS_MAX};
use crate::{NodeId, ShardId};

const CLUSTER_NAME_BYTES_MAX: usize = 128;
const HASH_SLOTS: u32 = 16384;

/// Why a setting cannot be parsed, or cannot make a cluster.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct SettingsError(String);

/// How a shard orders its writes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Archive, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Protocol {
    /// Every node owns a lane of the log, and each lane is a Raft* group.
    #[default]
    Mencius,
    /// Raft* with one leader, to which the others forward their clients' writes.
    RaftStar,
    /// Plain Raft, likewise.
    Raft,
    /// MultiPaxos, likewise.
    MultiPaxos,
    /// Every node owns a lane of the log, and each lane is a MultiPaxos group.
    PaxosMencius,
}

impl Protocol {
    /// Whether every node owns a lane of the log.
    #[doc(hidden)]
    pub fn takes_turns(self) -> bool {
        matches!(self, Self::Mencius | Self::PaxosMencius)
    }

    /// Says why, if a cluster cannot have both this protocol and `reads`.
    #[doc(hidden)]
    pub fn check_reads(self, reads: Reads) -> Result<(), SettingsError> {
        let reason = match reads {
            Reads::QuorumLease if self == Self::Raft => {
                "quorum leases are an optimisation of Paxos, which plain Raft does not refine; \
                 use raft-star"
            }
            Reads::LeaderLease if self.takes_turns() => {
                "every node leads a lane, so no one leader knows all writes; use quorum-lease"
            }
            _ => return Ok(()),
        };
        Err(SettingsError(format!(
            "{self} cannot have {reads} reads: {reason}"
        )))
    }

    /// Every protocol with every read mode that it can have.
    #[doc(hidden)]
    pub fn combinations() -> impl Iterator<Item = (Self, Reads)> {
        let pairs = Self::ALL
            .iter()
            .flat_map(|&protocol| Reads::ALL.iter().map(move |&reads| (protocol, reads)));
        pairs.filter(|(protocol, reads)| protocol.check_reads(*reads).is_ok())
    }
}

/// How a node makes sure that a read is not stale.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Archive, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Reads {
    /// It asks a majority how far the log reaches, and answers once it has applied that far.
    #[default]
    ReadIndex,
    /// It puts a marker in the log, and answers once it has applied that.
    Log,
    /// The leader holds a lease and answers alone; a follower asks it how far to apply.
    LeaderLease,
    /// Every node holds leases from a majority and answers alone; writes wait for all holders.
    QuorumLease,
}

/// Gives an enum its names, which parse in any case and with any punctuation.
macro_rules! named {
    ($type:ident, $what:literal, $($variant:ident => $name:literal),+) => {
        impl $type {
            /// Every choice.
            pub const ALL: &[Self] = &[$(Self::$variant),+];
        }

        impl fmt::Display for $type {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.pad(match self { $(Self::$variant => $name),+ })
            }
        }

        impl FromStr for $type {
            type Err = SettingsError;

            fn from_str(text: &str) -> Result<Self, SettingsError> {
                let wanted = letters(text);
                let found = Self::ALL.iter().find(|choice| letters(&choice.to_string()) == wanted);
                found.copied().ok_or_else(|| {
                    let choices = [$($name),+].join(", ");
                    SettingsError(format!("unknown {} {text:?}; the choices are: {choices}", $what))
                })
            }
        }
    };
}

named!(
    Protocol, "protocol",
    Mencius => "mencius",
    RaftStar => "raft-star",
    Raft => "raft",
    MultiPaxos => "multi-paxos",
    PaxosMencius => "paxos-mencius"
);

named!(
    Reads, "read mode",
    ReadIndex => "read-index",
    Log => "log",
    LeaderLease => "leader-lease",
    QuorumLease => "quorum-lease"
);

fn letters(name: &str) -> String {
    let name = name.to_lowercase().replace('*', "star");
    name.chars().filter(|c| c.is_alphanumeric()).collect()
}

/// A node, and where its peers reach it.
#[derive(Clone, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Member {
    /// The node's id.
    pub id: NodeId,
    /// Its peer port, as `HOST:PORT`.
    pub peer_address: String,
}

impl Member {
    /// Names a member. [`ClusterSettings::new`] checks it.
    #[doc(hidden)]
    pub fn new(id: NodeId, peer_address: impl Into<String>) -> Self {
        let peer_address = peer_address.into();
        Self { id, peer_address }
    }

    pub(crate) fn check(&self) -> Result<(), SettingsError> {
        if self.id == NodeId(0) {
            return Err(SettingsError("node ids start at 1".into()));
        }
        let plain = |host: &str| {
            (1..=255).contains(&host.len()) && host.bytes().all(|b| b.is_ascii_graphic())
        };
        match self.peer_address.rsplit_once(':') {
            Some((host, port)) if plain(host) && port.parse().is_ok_and(|p: u16| p > 0) => Ok(()),
            _ => Err(SettingsError(format!(
                "node {}'s address {:?} is not HOST:PORT",
                self.id, self.peer_address
            ))),
        }
    }
}

/// The settings that are fixed when a cluster is made.
#[derive(Clone, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ClusterSettings {
    /// The cluster's name, which is its identity.
    pub name: String,
    /// The nodes that it was made with, in order of id. [`Membership`](crate::Membership) has those of today.
    pub members: Vec<Member>,
    /// How many shards each node runs.
    pub shards: u16,
    /// How writes are ordered.
    pub protocol: Protocol,
    /// How reads are served.
    pub reads: Reads,
    /// The most that each shard's keys, values and streams' names may take in memory. Replicas must
    /// refuse the same writes, so it is the cluster's setting and not a node's.
    pub memory_bytes_max: u64,
    /// The name of the custom state machine that it replicates, if it does not hold streams and keys.
    pub machine: Option<String>,
    /// The number of the backup that it was made from, if it was.
    pub backup: Option<u64>,
}

impl ClusterSettings {
    /// Checks the settings of a cluster with the default protocol and read mode.
    #[doc(hidden)]
    pub fn new(name: &str, mut members: Vec<Member>, shards: u16) -> Result<Self, SettingsError> {
        let refuse = |reason: String| Err(SettingsError(reason));
        if name.is_empty() || name.len() > CLUSTER_NAME_BYTES_MAX || name.contains(char::is_control)
        {
            return refuse(format!(
                "a cluster's name is 1 to {CLUSTER_NAME_BYTES_MAX} bytes with no control characters"
            ));
        }
        if members.len().is_multiple_of(2) || members.len() > NODES_MAX {
            let count = members.len();
            return refuse(format!("a cluster has 1, 3, 5 or 7 nodes, not {count}"));
        }
        if !(1..=SHARDS_MAX).contains(&shards) {
            return refuse(format!(
                "a cluster has 1 to {SHARDS_MAX} shards, not {shards}"
            ));
        }
        members.sort_by_key(|member| member.id);
        for (index, member) in members.iter().enumerate() {
            member.check()?;
            for earlier in &members[..index] {
                if earlier.id == member.id {
                    return refuse(format!("node {} is listed twice", member.id));
                }
                if earlier.peer_address == member.peer_address {
                    return refuse(format!(
                        "nodes {} and {} have the same address, {}",
                        earlier.id, member.id, member.peer_address
                    ));
                }
            }
        }
        Ok(Self {
            name: name.to_owned(),
            members,
            shards,
            protocol: Protocol::default(),
            reads: Reads::default(),
            memory_bytes_max: crate::limits::MEMORY_BYTES_DEFAULT,
            machine: None,
            backup: None,
        })
    }

    /// The shard that holds a stream or key: Redis Cluster's hash slots, `{tag}` included,
    /// divided into equal ranges.
    pub fn shard_of(&self, name: &[u8]) -> ShardId {
        if self.shards <= 1 {
            return ShardId(0);
        }
        ShardId((hash_slot(name) * u32::from(self.shards) / HASH_SLOTS) as u16)
    }

    /// Some name that belongs to `shard`, which there must be.
    pub(crate) fn name_on(&self, shard: ShardId) -> String {
        let mut names = (0_u32..).map(|number| number.to_string());
        names
            .find(|name| self.shard_of(name.as_bytes()) == shard)
            .expect("every shard has names")
    }

    /// Says in words how `other` differs from these settings, if it does.
    #[doc(hidden)]
    pub fn difference(&self, other: &Self) -> Option<String> {
        let describe = |settings: &Self| {
            let members = settings.members.iter();
            let peers: Vec<_> = members
                .map(|m| format!("{}={}", m.id, m.peer_address))
                .collect();
            [
                ("cluster", settings.name.clone()),
                ("protocol", settings.protocol.to_string()),
                ("reads", settings.reads.to_string()),
                ("shard-memory", settings.memory_bytes_max.to_string()),
                ("shards", settings.shards.to_string()),
                ("peers", peers.join(",")),
                (
                    "restore",
                    settings
                        .backup
                        .map_or("none".into(), |number| format!("backup {number:016x}")),
                ),
            ]
        };
        if self.machine != other.machine {
            let [ours, theirs] =
                [self, other].map(|settings| settings.machine.as_deref().unwrap_or("built-in"));
            return Some(format!(
                "the state machine is {theirs:?} there and {ours:?} here"
            ));
        }
        let mut pairs = describe(self).into_iter().zip(describe(other));
        let ((flag, ours), (_, theirs)) = pairs.find(|(ours, theirs)| ours != theirs)?;
        Some(format!("--{flag} is {theirs:?} there and {ours:?} here"))
    }
}

fn hash_slot(name: &[u8]) -> u32 {
    static CRC16: crc::Crc<u16> = crc::Crc::<u16>::new(&crc::CRC_16_XMODEM);
    let tag = name.iter().position(|&b| b == b'{').and_then(|open| {
        let rest = &name[open + 1..];
        let close = rest.iter().position(|&b| b == b'}')?;
        (close > 0).then(|| &rest[..close])
    });
    u32::from(CRC16.checksum(tag.unwrap_or(name))) % HASH_SLOTS
}

#[cfg(test)]
mod tests {
    use super::*;

    fn members(ids: &[u16]) -> Vec<Member> {
        let member = |&id| Member::new(NodeId(id), format!("host{id}:7501"));
        ids.iter().map(member).collect()
    }

    #[test]
    fn hash_slots_are_redis_clusters() {
        assert_eq!(hash_slot(b"123456789"), 0x31c3);
        assert_eq!(hash_slot(b"foo"), 12182);
        assert_eq!(hash_slot(b"a{foo}b{bar}"), 12182);
        assert_eq!(hash_slot(b"x{{bar}}"), hash_slot(b"{bar"));
        assert_ne!(hash_slot(b"a{}{foo}"), 12182);
        let settings = ClusterSettings::new("c", members(&[1]), 4).unwrap();
        assert_eq!(settings.shard_of(b"foo"), ShardId(2));
    }

    #[test]
    fn names_parse_as_people_type_them() {
        for text in ["raft-star", "Raft*", " RAFT_STAR ", "raftstar"] {
            assert_eq!(text.parse(), Ok(Protocol::RaftStar));
        }
        let error = "zab".parse::<Protocol>().unwrap_err().to_string();
        assert!(error.contains("mencius, raft-star"), "{error}");
    }

    #[test]
    fn impossible_clusters_are_refused_with_the_reason() {
        let no_port = vec![Member::new(NodeId(1), "host")];
        for (name, members, shards, reason) in [
            ("", members(&[1]), 1, "name"),
            ("c", members(&[1, 2]), 1, "not 2"),
            ("c", members(&[1, 2, 2]), 1, "twice"),
            ("c", members(&[0]), 1, "start at 1"),
            ("c", members(&[1]), 0, "shards"),
            ("c", no_port, 1, "HOST:PORT"),
        ] {
            let error = ClusterSettings::new(name, members, shards).unwrap_err();
            assert!(error.to_string().contains(reason), "{error}");
        }
    }

    #[test]
    fn senseless_combinations_are_refused_with_the_reason() {
        assert_eq!(Protocol::combinations().count(), 17);
        for (protocol, reads, advice) in [
            (Protocol::Raft, Reads::QuorumLease, "use raft-star"),
            (Protocol::Mencius, Reads::LeaderLease, "use quorum-lease"),
            (
                Protocol::PaxosMencius,
                Reads::LeaderLease,
                "use quorum-lease",
            ),
        ] {
            let error = protocol.check_reads(reads).unwrap_err().to_string();
            assert!(error.ends_with(advice), "{error}");
        }
    }

    #[test]
    fn a_difference_names_the_flag() {
        let ours = ClusterSettings::new("c", members(&[1, 2, 3]), 4).unwrap();
        let mut theirs = ClusterSettings::new("c", members(&[3, 2, 1]), 4).unwrap();
        assert_eq!(ours.difference(&theirs), None);
        theirs.shards = 2;
        let expected = r#"--shards is "2" there and "4" here"#;
        assert_eq!(ours.difference(&theirs).unwrap(), expected);
    }
}
