//! Allocations go by the batch, and never by the record.

use std::time::Duration;

use allocation_counter::measure;
use rota_engine::local::ReservedPort;
use rota_engine::shard::{ClientId, Now, Output, Shard, ShardConfig};
use rota_storage::{Disk, MemoryDisk, Recovery};
use rota_tests::world;
use rota_wire::protocol::*;
use rota_wire::{Client, NodeId, Offset, Protocol, Reads, ShardId};

/// Three replicas, between which every message goes by way of its bytes.
struct Replicas {
    nodes: Vec<(Shard, MemoryDisk)>,
    now: Now,
    /// Outside the simulated disks.
    allocations: u64,
}

fn through_a_socket<M: Message>(message: &M) -> M {
    M::from_frame(Frame::decode(message.to_frame().encode()).unwrap()).unwrap()
}

impl Replicas {
    fn new(protocol: Protocol) -> Self {
        let settings = world::settings(3, protocol, Reads::default()).unwrap();
        let now = Now::default();
        let start = |id| {
            let config = ShardConfig::new(settings.clone(), NodeId(id), ShardId(0), id.into());
            let (mut disk, log) = world::new_disk(&config, 16 << 20).unwrap();
            let recovery = Recovery::start(&mut disk, log).unwrap();
            let mut shard = Shard::recover(config, recovery, now).unwrap();
            (1..=3).for_each(|peer| shard.handle_peer_connected(now, NodeId(peer)));
            (shard, disk)
        };
        let mut replicas = Self {
            nodes: (1..=3).map(start).collect(),
            now,
            allocations: 0,
        };
        for _ in 0..4 {
            replicas.now.monotonic += Duration::from_millis(50);
            replicas.settle();
        }
        replicas
    }

    /// Returns the verdict that a client got, if any did.
    fn settle(&mut self) -> Option<Verdict> {
        let (now, mut verdict, mut busy) = (self.now, None, true);
        while std::mem::take(&mut busy) {
            for place in 0..self.nodes.len() {
                let nodes = &mut self.nodes;
                self.allocations += measure(|| {
                    nodes[place].0.step(now).unwrap();
                    while let Some(output) = nodes[place].0.poll_output() {
                        busy = true;
                        match output {
                            Output::Peer(to, message) => {
                                nodes[usize::from(to.0) - 1].0.handle_peer(
                                    now,
                                    NodeId(place as u16 + 1),
                                    through_a_socket(&message),
                                )
                            }
                            Output::Client(_, response) => {
                                if let Response::Written(_, written) = through_a_socket(&response) {
                                    verdict = Some(written)
                                }
                            }
                            Output::Close(_) => panic!("the client was sent away"),
                        }
                    }
                })
                .count_total;
                let (shard, disk) = &mut nodes[place];
                while let Some(request) = shard.poll_io() {
                    disk.submit(request);
                    shard.handle_io(disk.wait()).unwrap();
                    busy = true;
                }
            }
        }
        verdict
    }

    fn write(&mut self, batch: Batch) -> Verdict {
        let (now, shard) = (self.now, &mut self.nodes[1].0);
        self.allocations += measure(|| {
            let Request::Batch(batch) = through_a_socket(&Request::Batch(batch)) else {
                unreachable!()
            };
            shard.handle_batch(now, ClientId(1), batch);
        })
        .count_total;
        self.settle().unwrap()
    }
}

/// What the nodes allocate for 20 batches, after as many to warm up.
fn allocations(protocol: Protocol, appends: usize, records: usize) -> u64 {
    let mut replicas = Replicas::new(protocol);
    let Verdict::Opened(session) =
        replicas.write(BatchBuilder::default().finish(Origin::Open { nonce: 1 }))
    else {
        panic!("no session was opened");
    };
    for sequence in 0..40 {
        if sequence == 20 {
            replicas.allocations = 0;
        }
        let mut batch = BatchBuilder::default();
        for number in 0..appends {
            let stream = number.to_string();
            batch.push_with(Command::Append {
                stream: stream.as_bytes(),
                kind: RecordKind::Bytes,
                expected: None,
                records: std::iter::repeat_n(b"8 bytes.", records),
            });
        }
        let verdict = replicas.write(batch.finish(Origin::Session {
            session,
            sequence,
            answered: sequence,
        }));
        let Verdict::Applied(outcomes) = verdict else {
            panic!("{verdict:?}");
        };
        assert_eq!(
            outcomes[0],
            Outcome::Appended(Offset(sequence * records as u64))
        );
    }
    replicas.allocations
}

#[test]
fn nodes_allocate_nothing_for_a_record() {
    for &protocol in Protocol::ALL {
        let [few, many] = [10, 5000].map(|records| allocations(protocol, 1, records));
        assert!(many <= few, "{protocol}: {many} against {few}");
        // The count does see more work.
        assert!(allocations(protocol, 100, 10) > few, "{protocol}");
    }
}

#[test]
fn a_caller_allocates_only_as_its_batches_grow() {
    let nobody = ReservedPort::any().unwrap();
    let client = Client::connect(&nobody.address()).unwrap();
    let mut calls = Vec::with_capacity(200_000);
    let counted = measure(|| calls.extend((0..200_000).map(|_| client.append("s", b"8 bytes."))));
    assert!(
        !calls[calls.len() - 1].is_ready(),
        "the last call was refused"
    );
    assert!(counted.count_total < 200_000 / 50, "{counted:?}");
}
