//! Real directories and real frames to start from, made by running small clusters.

use std::collections::BTreeMap;
use std::sync::LazyLock;

use rota_engine::shard::{ClientId, Output, ShardConfig};
use rota_storage::{LogConfig, MemoryDisk};
use rota_wire::protocol::*;
use rota_wire::{ClusterSettings, Member, NodeId, Protocol, Reads, ShardId};

use super::forgery::Original;
use super::replica::{Directory, Replica, clock, reads, writes};

/// No specimen's clock has got this far.
pub const TURNS: u64 = 200;

/// The third node is so late that it needs a snapshot.
const JOINING_TURN: u64 = 130;

pub struct Specimen {
    pub original: Original,
    /// The client's session, and its next batch.
    pub session: (SessionId, u64),
}

#[derive(Default)]
pub struct Specimens {
    pub directories: Vec<Specimen>,
    /// One of each shape.
    pub frames: BTreeMap<String, Frame>,
}

pub static SPECIMENS: LazyLock<Specimens> = LazyLock::new(|| {
    let mut specimens = Specimens::default();
    specimens.run(1, Protocol::Raft, Reads::ReadIndex, 0);
    specimens.run(3, Protocol::Mencius, Reads::ReadIndex, 0);
    specimens.run(3, Protocol::RaftStar, Reads::QuorumLease, 2);
    specimens
});

fn new_replica(settings: &ClusterSettings, node: NodeId) -> Replica {
    let (shard, seed) = (ShardId(0), node.0.into());
    let mut config = ShardConfig::new(settings.clone(), node, shard, seed);
    let tuning = &mut config.tuning;
    (tuning.snapshot_bytes, tuning.index_extents) = (64 << 10, 8);
    (tuning.chunk_bytes, tuning.cache_bytes) = (2000, 2000);
    let log = LogConfig {
        cluster: ClusterId::of(&settings.name),
        node,
        shard,
        segment_bytes: 32 << 10,
        seed,
        label: "disk".into(),
    };
    let mut disk = MemoryDisk::new(seed);
    rota_storage::format(&mut disk, &log).unwrap();
    Replica::start(Directory { config, log, disk }, clock(0)).unwrap()
}

impl Specimens {
    /// Keeps the directory of the replica at `kept` while it is busy, or has just installed a snapshot.
    fn run(&mut self, nodes: u16, protocol: Protocol, mode: Reads, kept: usize) {
        let ids = (1..=nodes).map(NodeId);
        let members = ids
            .clone()
            .map(|id| Member::new(id, format!("node-{id}:1")));
        let mut settings = ClusterSettings::new("fuzzed", members.collect(), 1).unwrap();
        (settings.protocol, settings.reads) = (protocol, mode);
        let mut replicas = Vec::from_iter(ids.map(|id| new_replica(&settings, id)));
        let (client, mut session) = (ClientId(0), None);
        for turn in 0..TURNS {
            let now = clock(turn);
            let up = replicas.len().min(if turn < JOINING_TURN { 2 } else { 3 });
            if [0, JOINING_TURN].contains(&turn) {
                for replica in &mut replicas[..up] {
                    (1..=up as u16)
                        .for_each(|peer| replica.shard.handle_peer_connected(now, NodeId(peer)));
                }
            }
            let batch = match &mut session {
                None if turn == 0 => {
                    Some(BatchBuilder::default().finish(Origin::Open { nonce: 1 }))
                }
                Some((id, next)) if turn % 2 == 0 => {
                    Some(writes(*id, std::mem::replace(next, *next + 1)))
                }
                _ => (turn % 10 == 1).then(|| reads(turn)),
            };
            if let Some(batch) = batch {
                self.note(Request::Batch(batch.clone()));
                replicas[0].shard.handle_batch(now, client, batch);
            }
            for place in 0..up {
                for output in replicas[place].turn(now).unwrap() {
                    match output {
                        Output::Peer(to, message) => {
                            self.note(message.clone());
                            let (from, to) = (NodeId(place as u16 + 1), usize::from(to.0) - 1);
                            replicas[to].shard.handle_peer(now, from, message);
                        }
                        Output::Client(_, response) => {
                            if let Response::Written(_, Verdict::Opened(id)) = response {
                                session.get_or_insert((id, 0));
                            }
                            self.note(response);
                        }
                        Output::Close(_) => panic!("the client is dismissed"),
                    }
                }
            }
            if replicas[kept].shard.status(now).snapshots_installed > 0 {
                break;
            }
        }
        let Replica { directory, shard } = replicas.swap_remove(kept);
        let status = shard.status(clock(TURNS));
        assert!(status.applied_slots > 20, "{status:?}");
        self.directories.push(Specimen {
            original: Original::new(directory, shard.lanes().len()),
            session: session.expect("a session opens"),
        });

        let (node, client_address) = (NodeId(1), String::from("node-1:2"));
        let client_addresses = vec![(node, client_address.clone())];
        self.note(Request::Status);
        self.note(Response::Status(Box::new(status)));
        self.note(Response::Topology(Box::new(Topology {
            node,
            membership: rota_wire::Membership::founding(&settings),
            right: Right::Admin,
            settings: settings.clone(),
            client_addresses,
        })));
        self.note(Greeting::Hello(PeerHello {
            node,
            settings,
            client_address,
        }));
    }

    /// The capitals in a message's description tell its variants apart.
    fn note(&mut self, message: impl Message + std::fmt::Debug) {
        let capitals = format!("{message:?}")
            .into_bytes()
            .into_iter()
            .filter(u8::is_ascii_uppercase);
        let shape = capitals.take(30).map(char::from).collect();
        self.frames
            .entry(shape)
            .or_insert_with(|| message.to_frame());
    }
}
