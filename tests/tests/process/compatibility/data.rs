//! A cluster's data directories, and a backup.
//!
//! The cluster has two shards, and node 4 has replaced node 1. What is named `saved-` is in snapshots
//! and index runs. What is named `logged-` is only in the log, since the nodes were then killed.

use std::fs::File;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixListener};
use std::path::Path;

use flate2::Compression;
use flate2::read::GzDecoder;
use flate2::write::GzEncoder;

use super::{contents, fixture};
use crate::support::{Fleet, Sandbox, eventually};

const NODES: [u16; 3] = [2, 3, 4];
const PREFIXES: [&str; 2] = ["saved-", "logged-"];

/// Directories name their peers' ports, so these are fixed, on loopback addresses that nothing else uses.
fn peer_address(node: u16) -> String {
    format!("127.82.79.{node}:7591")
}

/// Keeps any other run of these tests off those ports.
fn claim_peer_ports() -> UnixListener {
    let name = SocketAddr::from_abstract_name("rota-fixture-ports").unwrap();
    let mut claim = None;
    eventually("the fixture's ports are free", || {
        claim = UnixListener::bind_addr(&name).ok();
        claim.is_some()
    });
    claim.unwrap()
}

fn fill(sandbox: &Sandbox) -> Fleet<'_> {
    let mut fleet = Fleet::new(sandbox, "fixture");
    let peers = [1, 2, 3].map(peer_address).join(",");
    for node in 1..=3 {
        let dir = fleet.dir(node);
        let flags = format!("--cluster fixture --id {node} --peers {peers} --shards 2");
        fleet
            .offline(&format!("init --data-dir {dir} {flags}"))
            .ok();
        fleet.start(node);
    }
    contents::write(&fleet, PREFIXES[0]);
    fleet.add_at(4, &peer_address(4));
    fleet.rota("status --ready").ok();
    fleet.rota("member remove 1").ok();
    fleet.kill(1);
    for node in NODES {
        fleet.stop(node);
        fleet.start(node);
        fleet.rota("status --ready").ok();
    }
    contents::write(&fleet, PREFIXES[1]);
    fleet
}

fn record_directories(sandbox: &Sandbox, path: &Path) {
    let mut fleet = fill(sandbox);
    fleet.running.clear();
    let file = GzEncoder::new(File::create(path).unwrap(), Compression::best());
    let mut archive = tar::Builder::new(file);
    archive.mode(tar::HeaderMode::Deterministic);
    for node in NODES {
        let name = format!("fixture-{node}");
        archive.append_dir_all(name, fleet.dir(node)).unwrap();
        std::fs::remove_dir_all(fleet.dir(node)).unwrap();
    }
    archive.into_inner().unwrap().finish().unwrap();
}

#[track_caller]
fn assert_whole_and_writable(fleet: &Fleet<'_>) {
    contents::write(fleet, "new-");
    for prefix in PREFIXES.into_iter().chain(["new-"]) {
        contents::assert_whole(fleet, prefix);
    }
}

#[test]
fn data_directories_open_whole() {
    let (sandbox, _ports) = (Sandbox::new(), claim_peer_ports());
    let path = fixture("directories.tar.gz", |path| {
        record_directories(&sandbox, path)
    });
    let mut archive = tar::Archive::new(GzDecoder::new(File::open(path).unwrap()));
    archive.unpack(sandbox.path("")).unwrap();

    let mut fleet = Fleet::new(&sandbox, "fixture");
    NODES.into_iter().for_each(|node| fleet.start(node));
    fleet.rota("status --ready").ok();
    assert_whole_and_writable(&fleet);
    // Peers would repair a node that took its own files for damaged.
    for node in NODES {
        for shard in [0, 1].map(rota_wire::ShardId) {
            let status = fleet.client().status(rota_wire::NodeId(node), shard);
            let status = status.wait().unwrap();
            assert_eq!((status.damage_found, status.snapshots_installed), (0, 0));
        }
    }
}

#[test]
fn a_backup_restores_whole() {
    let sandbox = Sandbox::new();
    let path = fixture("backup", |path| {
        let _ports = claim_peer_ports();
        let (fleet, taken) = (fill(&sandbox), sandbox.path("taken"));
        fleet.rota(&format!("backup {taken}")).ok();
        std::fs::copy(taken, path).unwrap();
    });
    let copy = sandbox.path("backup");
    std::fs::copy(path, &copy).unwrap();
    let mut fleet = Fleet::new(&sandbox, "restored");
    fleet.found(1, &format!("--restore {copy}"));
    assert_whole_and_writable(&fleet);
}
