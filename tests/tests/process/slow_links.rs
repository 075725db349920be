//! Links between nodes on which one frame takes longer than the election timeout.

use std::time::Duration;

use rota_engine::local::LocalCluster;
use rota_tests::rig::{Flow, Network};
use rota_wire::limits::RECORD_BYTES_MAX;
use rota_wire::{NodeId, Offset, Protocol};

use crate::support::{Mode, Sandbox, client_of, log_of, random_bytes, read_all, status_of};

/// Appends the largest record through the leader of the first lane.
fn the_largest_record_passes(protocol: Protocol, frame_time: Duration) {
    let sandbox = Sandbox::new();
    let mode = Mode {
        protocol,
        ..Mode::DEFAULT
    };
    let mut options = sandbox.options(mode, 3, 1);
    let network = Network::between(&mut options).unwrap();
    let bytes_per_sec = RECORD_BYTES_MAX as u64 / frame_time.as_secs();
    network.set_all(Flow::Limited { bytes_per_sec });
    let cluster = LocalCluster::start(options).unwrap();
    let first = client_of(&cluster, NodeId(1));
    let status = status_of(&first, NodeId(1));
    let client = client_of(&cluster, status.lanes[0].leader.unwrap_or(NodeId(1)));

    let record = random_bytes(RECORD_BYTES_MAX);
    assert_eq!(client.append("stream", &record).wait(), Ok(Offset(0)));
    assert!(read_all(&client, "stream") == [record]);
    for node in cluster.running() {
        let log = log_of(&cluster, node);
        assert!(!log.contains("silent for too long"), "{log}");
    }
}

const SEVERAL_ELECTION_TIMEOUTS: Duration = Duration::from_secs(2);

#[test]
fn mencius() {
    the_largest_record_passes(Protocol::Mencius, SEVERAL_ELECTION_TIMEOUTS);
}

#[test]
fn raft_star() {
    the_largest_record_passes(Protocol::RaftStar, SEVERAL_ELECTION_TIMEOUTS);
}

#[test]
fn multi_paxos() {
    the_largest_record_passes(Protocol::MultiPaxos, SEVERAL_ELECTION_TIMEOUTS);
}

#[test]
#[ignore = "part of the long run"]
fn a_frame_may_take_longer_than_a_peer_may_be_silent() {
    the_largest_record_passes(Protocol::RaftStar, Duration::from_secs(5));
}
