//! Strategies for what nodes say to each other.

use std::time::Duration;

use proptest::collection::vec;
use proptest::option;
use proptest::prelude::*;
use rota_wire::Offset;
use rota_wire::protocol::*;

use super::{item, node, offset, writes};

fn round() -> impl Strategy<Value = Round> {
    (0..Round::MAX.0 / 2).prop_map(Round)
}

fn term() -> impl Strategy<Value = Term> {
    (any::<u64>(), node()).prop_map(|(number, node)| Term { number, node })
}

fn standing() -> impl Strategy<Value = Standing> {
    proptest::sample::select(&[Standing::Sound, Standing::Unsure, Standing::Damaged])
}

fn progress() -> impl Strategy<Value = Progress> {
    let rounds = || vec(round(), 0..4);
    (
        rounds(),
        rounds(),
        standing(),
        any::<(bool, bool, u64, u64)>(),
    )
        .prop_map(
            |(chosen, oldest, standing, (takes_writes, disk_full, slots, hash))| Progress {
                unix_ms: hash.rotate_left(7),
                transit: Transit {
                    sent_us: hash.rotate_left(13),
                    echo: (hash & 8 == 0).then_some(Echo {
                        sent_us: slots,
                        heard_us: !hash,
                    }),
                },
                voting: hash & 1 == 0,
                ended: hash & 2 == 0,
                leaving: hash & 4 == 0,
                chosen,
                oldest,
                takes_writes,
                disk_full,
                standing,
                state: StateHash { slots, hash },
            },
        )
}

pub fn parcel() -> impl Strategy<Value = Parcel> {
    let counter = || prop_oneof![Just(0), 0..1u64 << 61];
    let fields = (
        vec(item(), 1..4),
        [counter(), counter(), counter()],
        any::<u64>(),
    );
    fields.prop_map(|(records, [stream, first, bytes_before], time_ms)| {
        let mut blob = records.concat();
        let (count, bytes) = (records.len() as u32, blob.len() as u32);
        let mut end = 0;
        for record in records.iter().filter(|_| count > 1) {
            end += record.len() as u32;
            blob.extend(end.to_le_bytes());
        }
        let appended = Appended {
            stream: StreamId(stream),
            end: Offset(first + u64::from(count)),
            count,
            bytes,
            kind: RecordKind::Bytes,
            time_ms,
            total_bytes: bytes_before + u64::from(bytes + count),
        };
        let blob = Blob::new(blob);
        Parcel { appended, blob }
    })
}

pub fn transfer() -> impl Strategy<Value = Transfer> {
    let id = || any::<u64>().prop_map(SnapshotId);
    let stretch = (any::<u64>().prop_map(StreamId), offset(), offset())
        .prop_map(|(stream, from, to)| Stretch { stream, from, to });
    let lack = proptest::sample::select(&[None, Some(Lack::Behind), Some(Lack::Lost)]);
    let supplied = (offset(), offset(), lack).prop_map(|(start, reached, lack)| Supplied {
        start,
        reached,
        lack,
    });
    prop_oneof![
        1 => (option::of(id()), any::<u64>())
            .prop_map(|(snapshot, part)| Transfer::AskSnapshot { snapshot, part }),
        1 => (id(), any::<(u64, bool)>(), item().prop_map(Blob::new))
            .prop_map(|(snapshot, (part, last), bytes)| {
                Transfer::Snapshot { snapshot, part, last, bytes }
            }),
        1 => (any::<u64>(), vec(stretch, 0..3))
            .prop_map(|(nonce, stretches)| Transfer::AskRecords { nonce, stretches }),
        3 => (any::<u64>(), vec(supplied, 0..3), vec(parcel(), 0..3))
            .prop_map(|(nonce, supplied, parcels)| Transfer::Records { nonce, supplied, parcels }),
    ]
}

fn lane_message() -> impl Strategy<Value = LaneMessage> {
    let entry = prop_oneof![
        (any::<u64>(), writes())
            .prop_map(|(time_ms, batches)| Entry::Value(Value::new(time_ms, batches))),
        (1..1000u64).prop_map(Entry::Noop),
        (1..1000u64).prop_map(Entry::Skip),
    ];
    let fields = (
        term(),
        [round(), round(), round(), round()],
        any::<(u32, bool)>(),
    );
    (0..13, vec(entry, 0..3), standing(), fields).prop_map(
        |(variant, entries, standing, fields)| {
            let (ballot, [from, end, commit, elected_end], (attempt, flag)) = fields;
            let rank = LogRank { ballot, end };
            match variant {
                0 => LaneMessage::PreVote { rank, forced: flag },
                1 => LaneMessage::PreVoteOk(standing),
                2 => LaneMessage::RequestVote {
                    rank,
                    received: from,
                },
                3 => LaneMessage::Vote(VotePart {
                    ballot,
                    from,
                    entries,
                    end,
                    standing,
                }),
                4 => LaneMessage::Append(Append {
                    from,
                    previous: Term::default(),
                    ballot,
                    entries,
                    commit,
                    elected_end,
                    end,
                    attempt,
                    heartbeat: flag,
                }),
                5 => LaneMessage::AppendOk {
                    from,
                    end,
                    note: Note(attempt.into()),
                },
                6 => LaneMessage::AppendRefused {
                    attempt,
                    resume: from,
                    pad_to: end,
                },
                7 => LaneMessage::LeaseAsk {
                    asked_at: Duration::from_nanos(end.0),
                },
                8 => LaneMessage::LeaseGrant {
                    asked_at: Duration::from_nanos(end.0),
                },
                9 => LaneMessage::Recall { life: from.0 },
                10 => LaneMessage::Reach { life: from.0, end },
                11 => LaneMessage::Listening,
                _ => LaneMessage::Chosen {
                    ballot,
                    from,
                    entries,
                },
            }
        },
    )
}

pub fn peer_message() -> impl Strategy<Value = PeerMessage> {
    let lane = || any::<u8>().prop_map(LaneId);
    let slot = || option::of((round(), lane()).prop_map(|(round, lane)| Slot::new(round, lane)));
    let ask = || {
        any::<u64>().prop_map(|life| Ask {
            life,
            at: Duration::from_nanos(life),
        })
    };
    let body = prop_oneof![
        8 => (lane(), term(), lane_message())
            .prop_map(|(lane, term, message)| PeerBody::Lane { lane, term, message }),
        1 => (any::<bool>(), writes())
            .prop_map(|(relayed, batches)| PeerBody::Forward { relayed, batches }),
        1 => progress().prop_map(PeerBody::Progress),
        1 => any::<u64>().prop_map(|life| PeerBody::Aside(Aside::LeaseRelease { life })),
        4 => transfer().prop_map(PeerBody::Transfer),
        1 => (lane(), round()).prop_map(|(lane, from)| PeerBody::Fetch { lane, from }),
        1 => any::<u64>().prop_map(|nonce| PeerBody::ReadIndex { nonce }),
        1 => (any::<u64>(), slot())
            .prop_map(|(nonce, leased)| PeerBody::ReadIndexReply { nonce, leased }),
        1 => (ask(), any::<bool>())
            .prop_map(|(ask, late)| PeerBody::Aside(Aside::Call { at: ask.at, late })),
        1 => ask().prop_map(|ask| PeerBody::Aside(Aside::Present { at: ask.at })),
        1 => (ask(), slot())
            .prop_map(|(ask, applied)| PeerBody::Aside(Aside::LeaseAsk { ask, applied })),
        1 => (ask(), slot())
            .prop_map(|(ask, index)| PeerBody::Aside(Aside::LeaseReply { ask, index })),
    ];
    (any::<u32>(), option::of((round(), lane())), body).prop_map(|(epoch, horizon, body)| {
        let epoch = Epoch(epoch);
        PeerMessage {
            epoch,
            horizon: horizon.map(|(round, lane)| Slot { round, lane }),
            body,
        }
    })
}
