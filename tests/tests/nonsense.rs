//! Messages that are well framed and make no sense. They may mislead a replica, but must not end its
//! process, or leave a log that it cannot recover.

use std::time::Duration;

use fastrand::Rng;
use rota_engine::shard::{ClientId, Now, Output, Shard, ShardConfig};
use rota_storage::{Disk, Recovery};
use rota_tests::world;
use rota_wire::protocol::*;
use rota_wire::{NodeId, Offset, Protocol, Reads, ShardId};

/// Draws fields near the replica's own state, where they get past its first checks, or at the limits.
struct Nonsense<'a> {
    rng: &'a mut Rng,
    near: Round,
    term: Term,
    /// The replica's own, and the nonce of its last question about records.
    seed: u64,
    nonce: u64,
}

impl Nonsense<'_> {
    fn round(&mut self) -> Round {
        match self.rng.u8(..40) {
            0 => Round(Round::MAX.0 - self.rng.u64(..3)),
            1..=4 => Round(0),
            _ => Round((self.near.0 + self.rng.u64(..4)).saturating_sub(self.rng.u64(..4))),
        }
    }

    fn term(&mut self) -> Term {
        let number = match self.rng.u8(..40) {
            0 => u64::MAX,
            1 => 0,
            2..=4 => self.term.number + 1,
            _ => return self.term,
        };
        Term {
            number,
            node: NodeId(self.rng.u16(..5)),
        }
    }

    fn lane(&mut self) -> LaneId {
        LaneId(self.rng.u8(..4))
    }

    fn slot(&mut self) -> Option<Slot> {
        (self.rng.u8(..4) == 0).then(|| Slot::new(self.round(), self.lane()))
    }

    fn standing(&mut self) -> Standing {
        let standings = [Standing::Unsure, Standing::Damaged];
        standings
            .get(self.rng.usize(..12))
            .copied()
            .unwrap_or_default()
    }

    fn number(&mut self) -> u64 {
        let small = self.rng.u64(..4);
        if self.rng.u8(..4) == 0 {
            u64::MAX - small
        } else {
            small
        }
    }

    fn transfer(&mut self) -> Transfer {
        let (snapshot, part, count) = (SnapshotId(self.number()), self.number(), self.rng.u8(..4));
        let stretch = |this: &mut Self| Stretch {
            stream: StreamId(this.number()),
            from: Offset(this.number()),
            to: Offset(this.number()),
        };
        match self.rng.u8(..4) {
            0 => Transfer::AskSnapshot {
                snapshot: Some(snapshot),
                part,
            },
            1 => Transfer::Snapshot {
                snapshot,
                part,
                last: self.rng.bool(),
                bytes: Blob::new(vec![self.rng.u8(..2); self.rng.usize(..9)]),
            },
            2 => Transfer::AskRecords {
                nonce: 0,
                stretches: (0..count).map(|_| stretch(self)).collect(),
            },
            _ => {
                let Stretch { stream, from, to } = stretch(self);
                let appended = Appended {
                    stream,
                    end: to,
                    count: 1,
                    bytes: 1,
                    kind: RecordKind::Bytes,
                    time_ms: self.number(),
                    total_bytes: self.number(),
                };
                Transfer::Records {
                    nonce: self.nonce,
                    supplied: vec![
                        Supplied {
                            start: from,
                            reached: to,
                            lack: None
                        };
                        count.into()
                    ],
                    parcels: vec![Parcel {
                        appended,
                        blob: Blob::new("x"),
                    }],
                }
            }
        }
    }

    fn batch(&mut self) -> Batch {
        BatchBuilder::default().finish(Origin::Open {
            nonce: self.rng.u64(..4),
        })
    }

    fn entries(&mut self) -> Vec<Entry> {
        let count = self.rng.u8(..4);
        let entry = |_| match self.rng.u8(..4) {
            0 => Entry::Noop(self.rng.u64(1..4)),
            1 => Entry::Skip(self.rng.u64(1..4)),
            _ => Entry::Value(Value::new(self.rng.u64(..), [self.batch()])),
        };
        (0..count).map(entry).collect()
    }

    fn lane_message(&mut self) -> LaneMessage {
        let (ballot, from, end, entries) =
            (self.term(), self.round(), self.round(), self.entries());
        let (rank, attempt) = (LogRank { ballot, end }, self.rng.u32(..3));
        let asked_at = if self.rng.bool() {
            Duration::MAX
        } else {
            Duration::ZERO
        };
        match self.rng.u8(..17) {
            0 => LaneMessage::PreVote { rank, forced: true },
            1..=2 => LaneMessage::PreVoteOk(self.standing()),
            3 => LaneMessage::RequestVote {
                rank,
                received: from,
            },
            4..=5 => LaneMessage::Vote(VotePart {
                ballot,
                from,
                entries,
                end,
                standing: self.standing(),
            }),
            6..=7 => LaneMessage::AppendOk {
                from,
                end,
                note: Note(self.rng.u64(..)),
            },
            8 => LaneMessage::AppendRefused {
                attempt,
                resume: from,
                pad_to: end,
            },
            9 => LaneMessage::Chosen {
                ballot,
                from,
                entries,
            },
            12 if self.rng.bool() => LaneMessage::Recall { life: 0 },
            12 => LaneMessage::Reach {
                life: self.seed,
                end,
            },
            10 if self.rng.bool() => LaneMessage::Resign,
            10 => LaneMessage::LeaseAsk { asked_at },
            11 => LaneMessage::LeaseGrant { asked_at },
            _ => {
                let (previous, commit, elected_end) = (self.term(), self.round(), self.round());
                let heartbeat = self.rng.bool();
                LaneMessage::Append(Append {
                    from,
                    previous,
                    ballot,
                    entries,
                    commit,
                    elected_end,
                    end,
                    attempt,
                    heartbeat,
                })
            }
        }
    }

    fn message(&mut self, lane: LaneId) -> PeerMessage {
        let ask = Ask {
            life: 0,
            at: Duration::MAX,
        };
        let body = match self.rng.u8(..23) {
            0 => PeerBody::Forward {
                relayed: self.rng.bool(),
                batches: vec![self.batch()],
            },
            1 => PeerBody::Progress(Progress {
                chosen: (0..self.lane().0).map(|_| self.round()).collect(),
                oldest: (0..self.lane().0).map(|_| self.round()).collect(),
                voting: self.rng.u8(..8) > 0,
                ended: self.rng.u8(..16) == 0,
                leaving: self.rng.u8(..8) == 0,
                takes_writes: true,
                disk_full: self.rng.u8(..8) == 0,
                standing: self.standing(),
                state: StateHash {
                    slots: self.number(),
                    hash: 0,
                },
                unix_ms: self.number(),
                transit: Transit {
                    sent_us: self.number(),
                    echo: self.rng.bool().then(|| Echo {
                        sent_us: self.number(),
                        heard_us: self.number().rotate_right(1),
                    }),
                },
            }),
            2..=3 => PeerBody::Fetch {
                lane: self.lane(),
                from: self.round(),
            },
            4 => PeerBody::ReadIndexReply {
                nonce: 0,
                leased: self.slot(),
            },
            5 if self.rng.bool() => PeerBody::Aside(Aside::LeaseRelease { life: 0 }),
            5 => PeerBody::Aside(Aside::LeaseAsk {
                ask,
                applied: self.slot(),
            }),
            6 if self.rng.bool() => PeerBody::Aside(match self.rng.bool() {
                true => Aside::Call {
                    at: ask.at,
                    late: self.rng.bool(),
                },
                false => Aside::Present { at: ask.at },
            }),
            6 => PeerBody::Aside(Aside::LeaseReply {
                ask,
                index: self.slot(),
            }),
            7..=9 => PeerBody::Transfer(self.transfer()),
            _ => PeerBody::Lane {
                lane,
                term: self.term(),
                message: self.lane_message(),
            },
        };
        PeerMessage {
            epoch: Epoch((self.rng.u8(..32) == 0).into()),
            horizon: self.slot(),
            body,
        }
    }
}

/// Returns how many slots the replica was talked into applying.
fn pester(protocol: Protocol, reads: Reads, seed: u64) -> u64 {
    let (node, settings) = (NodeId(1), world::settings(3, protocol, reads).unwrap());
    let mut config = ShardConfig::new(settings, node, ShardId(0), seed);
    let tuning = &mut config.tuning;
    (tuning.cache_bytes, tuning.chunk_bytes) = (600, 300);
    (tuning.reserve_rounds, tuning.snapshot_bytes) = (4, 64 << 10);
    let (mut disk, log) = world::new_disk(&config, 1 << 20).unwrap();
    let (mut rng, mut now) = (Rng::with_seed(seed), Now::default());
    let (mut applied, mut nonce) = (0, 0);
    for _life in 0..3 {
        let recovery = Recovery::start(&mut disk, log.clone()).unwrap();
        let mut shard = Shard::recover(config.clone(), recovery, now).unwrap();
        (2..=3).for_each(|peer| shard.handle_peer_connected(now, NodeId(peer)));
        for step in 0..500 {
            now.monotonic += Duration::from_millis(rng.u64(..30));
            let lane = LaneId(rng.u8(..shard.lanes().len() as u8));
            let state = shard.lanes().nth(lane.index()).unwrap();
            let near = if rng.bool() {
                state.log.end()
            } else {
                state.log.commit()
            };
            let from = if state.term.node == node {
                NodeId(rng.u16(2..=3))
            } else {
                state.term.node
            };
            let message = Nonsense {
                rng: &mut rng,
                near,
                term: state.term,
                seed,
                nonce,
            }
            .message(lane);
            if let Ok(message) = PeerMessage::from_frame(message.to_frame()) {
                shard.handle_peer(
                    now,
                    if rng.u8(..8) == 0 { NodeId(2) } else { from },
                    message,
                );
            }
            if step % 50 == 0 {
                let mut query = BatchBuilder::default();
                query.push(Command::Read {
                    stream: b"s",
                    from: Offset(u64::MAX),
                    limit: u32::MAX,
                    wait: true,
                });
                shard.handle_batch(now, ClientId(0), query.finish(Origin::Query { id: 0 }));
                shard.campaign(now, lane, true);
            }
            shard.step(now).unwrap();
            std::iter::from_fn(|| shard.poll_io()).for_each(|request| disk.submit(request));
            disk.poll()
                .into_iter()
                .for_each(|done| shard.handle_io(done).unwrap());
            while let Some(output) = shard.poll_output() {
                if let Output::Peer(_, message) = output {
                    if let PeerBody::Transfer(Transfer::AskRecords { nonce: asked, .. }) =
                        message.body
                    {
                        nonce = asked;
                    }
                    PeerMessage::from_frame(message.to_frame())
                        .expect("its peers could read what it sends");
                }
            }
        }
        applied = shard.status(now).applied_slots;
        disk.power_cut();
    }
    applied
}

#[test]
fn a_replica_outlives_any_messages() {
    for (protocol, reads) in Protocol::combinations() {
        let applied: u64 = (0..12).map(|seed| pester(protocol, reads, seed)).sum();
        assert!(
            applied > 0,
            "nothing got through to {protocol} with {reads}"
        );
    }
}
