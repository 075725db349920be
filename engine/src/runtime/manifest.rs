//! `node.toml`: which node of which cluster a data directory belongs to.

use anyhow::{Context, Result, ensure};
use rota_wire::protocol::Blob;
use rota_wire::{ClusterSettings, Member, NodeId, ShardId};
use serde::{Deserialize, Serialize};

use crate::shard::ShardConfig;

/// The version of the data directory's layout.
const FORMAT: u32 = 1;

const HEADING: &str = "# Written by `rota init` or `rota join`. \
    These settings are fixed: a node refuses a changed file.\n";

/// Whose a data directory is.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Identity {
    pub node: NodeId,
    pub settings: ClusterSettings,
    /// None for a node that the cluster was made with.
    pub joined: Option<Joined>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Joined {
    pub peer_address: String,
    pub incarnation: u64,
    /// The voters when it joined. It dials them all, since one that was down then has not heard of it.
    pub seniors: Vec<String>,
}

impl Identity {
    pub fn founder(node: NodeId, settings: &ClusterSettings) -> Self {
        Self {
            node,
            settings: settings.clone(),
            joined: None,
        }
    }

    pub fn shard_config(&self, shard: ShardId) -> ShardConfig {
        let mut config = ShardConfig::new(
            self.settings.clone(),
            self.node,
            shard,
            super::process::random_seed(),
        );
        config.incarnation = self.joined.as_ref().map_or(0, |joined| joined.incarnation);
        config
    }

    /// This node's peer port, and the nodes that it dials. Of two founders, the lower id dials.
    pub fn neighbours(&self) -> (Member, Vec<Member>) {
        let founders = &self.settings.members;
        match &self.joined {
            Some(joined) => (
                Member::new(self.node, &joined.peer_address),
                joined
                    .seniors
                    .iter()
                    .filter_map(|peer| parse_member(peer))
                    .collect(),
            ),
            None => {
                let place = founders.partition_point(|member| member.id < self.node);
                (founders[place].clone(), founders[place + 1..].to_vec())
            }
        }
    }

    pub fn check(&self) -> Result<()> {
        self.settings.protocol.check_reads(self.settings.reads)?;
        self.joined
            .as_ref()
            .map_or_else(|| check_member(self.node, &self.settings), |_| Ok(()))
    }
}

pub(super) fn show_member(member: &Member) -> String {
    format!("{}={}", member.id, member.peer_address)
}

fn parse_member(peer: &str) -> Option<Member> {
    let (id, address) = peer.split_once('=')?;
    Some(Member::new(NodeId(id.parse().ok()?), address))
}

/// Read first, since another format may have other fields.
#[derive(Deserialize)]
struct Versioned {
    format: u32,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Manifest {
    format: u32,
    cluster: String,
    id: u16,
    peers: Vec<String>,
    shards: u16,
    shard_memory_bytes: u64,
    protocol: String,
    reads: String,
    machine: Option<String>,
    backup: Option<u64>,
    checksum: u32,
    joined: Option<Joined>,
}

impl Manifest {
    /// Sums the values and not the text, so that comments and line endings may change.
    fn sum(&self) -> u32 {
        let fixed = [
            self.format.to_string(),
            self.cluster.clone(),
            self.id.to_string(),
            self.shards.to_string(),
            self.shard_memory_bytes.to_string(),
            self.protocol.clone(),
            self.reads.clone(),
        ];
        let joined = self.joined.iter().flat_map(|it| {
            [
                it.peer_address.clone(),
                it.incarnation.to_string(),
                it.seniors.join(","),
            ]
        });
        let rest = Vec::from_iter(
            self.machine
                .iter()
                .cloned()
                .chain(self.backup.map(|number| number.to_string()))
                .chain(joined),
        );
        Blob::new([&fixed[..], &self.peers, &rest].concat().join("\n")).checksum()
    }
}

pub(super) fn encode(
    Identity {
        node,
        settings,
        joined,
    }: &Identity,
) -> Result<String> {
    let mut manifest = Manifest {
        format: FORMAT,
        cluster: settings.name.clone(),
        id: node.0,
        peers: settings.members.iter().map(show_member).collect(),
        machine: settings.machine.clone(),
        backup: settings.backup,
        joined: joined.clone(),
        shards: settings.shards,
        shard_memory_bytes: settings.memory_bytes_max,
        protocol: settings.protocol.to_string(),
        reads: settings.reads.to_string(),
        checksum: 0,
    };
    manifest.checksum = manifest.sum();
    Ok(format!("{HEADING}{}", toml::to_string(&manifest)?))
}

pub(super) fn decode(text: &str) -> Result<Identity> {
    const DAMAGED: &str = "it was edited or damaged; put back the file that `rota init` wrote";
    let Versioned { format } = toml::from_str(text).context(DAMAGED)?;
    ensure!(
        format <= FORMAT,
        "its format is {format}, and this release reads format {FORMAT}; use a newer release of \
         Rota"
    );

    let manifest: Manifest = toml::from_str(text).context(DAMAGED)?;
    ensure!(
        manifest.checksum == manifest.sum(),
        "its checksum does not match: {DAMAGED}"
    );
    let members: Option<_> = manifest
        .peers
        .iter()
        .map(|peer| parse_member(peer))
        .collect();
    let members = members.context(DAMAGED)?;
    let mut settings = ClusterSettings::new(&manifest.cluster, members, manifest.shards)?;
    settings.memory_bytes_max = manifest.shard_memory_bytes;
    settings.protocol = manifest.protocol.parse()?;
    settings.reads = manifest.reads.parse()?;
    (settings.machine, settings.backup) = (manifest.machine, manifest.backup);
    let identity = Identity {
        node: NodeId(manifest.id),
        settings,
        joined: manifest.joined,
    };
    identity.check().map(|()| identity)
}

fn check_member(node: NodeId, settings: &ClusterSettings) -> Result<()> {
    let ids = settings.members.iter().map(|member| member.id);
    ensure!(
        ids.clone().any(|id| id == node),
        "--id {node} is not in --peers, which lists nodes {}",
        ids.map(|id| id.to_string()).collect::<Vec<_>>().join(", ")
    );
    Ok(())
}

#[cfg(test)]
mod tests {
    use rota_wire::Protocol;

    use super::*;
    use crate::runtime::test_settings;

    #[test]
    fn settings_survive_any_name_and_an_editors_line_endings() {
        let mut settings = test_settings("a \"b\" \\ = 'é' #", 3);
        settings.protocol = Protocol::RaftStar;
        settings.memory_bytes_max = 5 << 30;
        settings.backup = Some(7);
        let joined = Joined {
            peer_address: "host9:1".into(),
            incarnation: 5,
            seniors: vec!["2=host2:7501".into()],
        };
        let identity = Identity {
            node: NodeId(9),
            settings,
            joined: Some(joined),
        };
        let text = encode(&identity).unwrap();
        for text in [text.replace('\n', "\r\n") + "# mine", text] {
            assert_eq!(decode(&text).unwrap(), identity);
        }
    }

    #[test]
    fn every_edit_is_refused() {
        let text = encode(&Identity::founder(NodeId(2), &test_settings("blue", 3))).unwrap();
        for (from, to, reason) in [
            ("blue", "green", "checksum"),
            ("id = 2", "id = 1", "checksum"),
            ("host3", "host4", "checksum"),
            ("shards = 3", "shards = 2", "checksum"),
            ("= 1073741824", "= 2073741824", "checksum"),
            ("mencius", "raft-star", "checksum"),
            ("read-index", "log", "checksum"),
            ("shards = 3", "", "edited or damaged"),
            ("id = 2", "id = 2\nlisten = 1", "edited or damaged"),
            ("format = 1", "format = 2\nepoch = 1", "newer release"),
            ("format = 1", "format = 0", "checksum"),
        ] {
            let error = decode(&text.replace(from, to)).unwrap_err().to_string();
            assert!(error.contains(reason), "{to}: {error}");
        }
    }
}
