//! `node.toml`: which node of which cluster a data directory belongs to.

use anyhow::{Context, Result, ensure};
use rota_wire::protocol::Blob;
use rota_wire::{ClusterSettings, Member, NodeId};
use serde::{Deserialize, Serialize};

/// The version of the data directory's layout.
const FORMAT: u32 = 2;

const HEADING: &str =
    "# Written by `rota init`. These settings are fixed: a node refuses a changed file.\n";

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
    checksum: u32,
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
        Blob::new([&fixed[..], &self.peers].concat().join("\n")).checksum()
    }
}

pub(super) fn encode(node: NodeId, settings: &ClusterSettings) -> Result<String> {
    let peer = |member: &Member| format!("{}={}", member.id, member.peer_address);
    let mut manifest = Manifest {
        format: FORMAT,
        cluster: settings.name.clone(),
        id: node.0,
        peers: settings.members.iter().map(peer).collect(),
        shards: settings.shards,
        shard_memory_bytes: settings.memory_bytes_max,
        protocol: settings.protocol.to_string(),
        reads: settings.reads.to_string(),
        checksum: 0,
    };
    manifest.checksum = manifest.sum();
    Ok(format!("{HEADING}{}", toml::to_string(&manifest)?))
}

pub(super) fn decode(text: &str) -> Result<(NodeId, ClusterSettings)> {
    const DAMAGED: &str = "it was edited or damaged; put back the file that `rota init` wrote";
    let Versioned { format } = toml::from_str(text).context(DAMAGED)?;
    ensure!(
        format <= FORMAT,
        "its format is {format}, and this release reads format {FORMAT}; use a newer release of Rota"
    );
    ensure!(
        format == FORMAT,
        "its format is {format}, and this release reads format {FORMAT}; copy the data out with the release that wrote it"
    );
    let manifest: Manifest = toml::from_str(text).context(DAMAGED)?;
    ensure!(
        manifest.checksum == manifest.sum(),
        "its checksum does not match: {DAMAGED}"
    );
    let member = |peer: &String| {
        let (id, address) = peer.split_once('=')?;
        Some(Member::new(NodeId(id.parse().ok()?), address))
    };
    let members: Option<_> = manifest.peers.iter().map(member).collect();
    let members = members.context(DAMAGED)?;
    let mut settings = ClusterSettings::new(&manifest.cluster, members, manifest.shards)?;
    settings.memory_bytes_max = manifest.shard_memory_bytes;
    settings.protocol = manifest.protocol.parse()?;
    settings.reads = manifest.reads.parse()?;
    settings.protocol.check_reads(settings.reads)?;
    let node = NodeId(manifest.id);
    check_member(node, &settings)?;
    Ok((node, settings))
}

pub(super) fn check_member(node: NodeId, settings: &ClusterSettings) -> Result<()> {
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
        let text = encode(NodeId(2), &settings).unwrap();
        for text in [text.replace('\n', "\r\n") + "# mine", text] {
            assert_eq!(decode(&text).unwrap(), (NodeId(2), settings.clone()));
        }
    }

    #[test]
    fn every_edit_is_refused() {
        let text = encode(NodeId(2), &test_settings("blue", 3)).unwrap();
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
            ("format = 2", "format = 3\nepoch = 1", "newer release"),
            ("format = 2", "format = 1", "the release that wrote it"),
        ] {
            let error = decode(&text.replace(from, to)).unwrap_err().to_string();
            assert!(error.contains(reason), "{to}: {error}");
        }
    }
}
