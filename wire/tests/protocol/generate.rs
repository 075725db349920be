//! Strategies for every valid message.

use std::time::Duration;

use proptest::collection::vec;
use proptest::option;
use proptest::prelude::*;
use rota_wire::protocol::*;
use rota_wire::{ClusterSettings, LaneStatus, Member, NodeId, Offset, Protocol, ShardStatus};

/// A command that owns its bytes.
#[derive(Clone, Debug, PartialEq)]
pub enum Owned {
    Append(Vec<u8>, Option<Offset>, Vec<Vec<u8>>),
    Put(Vec<u8>, Vec<u8>),
    Delete(Vec<u8>),
    CompareAndSet(Vec<u8>, Option<Vec<u8>>, Option<Vec<u8>>),
    Get(Vec<u8>),
    Read(Vec<u8>, Offset, u32, bool),
    Seek(Vec<u8>, u64),
}

impl Owned {
    pub fn push_to(&self, builder: &mut BatchBuilder) {
        builder.push_with(match self {
            Self::Append(stream, expected, records) => Command::Append {
                stream,
                kind: RecordKind::Bytes,
                expected: *expected,
                records,
            },
            Self::Put(key, value) => Command::Put { key, value },
            Self::Delete(key) => Command::Delete { key },
            Self::CompareAndSet(key, expected, value) => Command::CompareAndSet {
                key,
                expected: expected.as_deref(),
                value: value.as_deref(),
            },
            Self::Get(key) => Command::Get { key },
            &Self::Read(ref stream, from, limit, wait) => Command::Read {
                stream,
                from,
                limit,
                wait,
            },
            &Self::Seek(ref stream, time_ms) => Command::Seek { stream, time_ms },
        });
    }

    /// Reads every byte of a batch's commands.
    pub fn all(batch: &Batch) -> Vec<Self> {
        let own = <[u8]>::to_vec;
        let owned = |command: Command<'_>| {
            let name = command.name().to_vec();
            match command {
                Command::Append {
                    expected, records, ..
                } => Self::Append(name, expected, records.map(own).collect()),
                Command::Put { value, .. } => Self::Put(name, own(value)),
                Command::Delete { .. } => Self::Delete(name),
                Command::CompareAndSet {
                    expected, value, ..
                } => Self::CompareAndSet(name, expected.map(own), value.map(own)),
                Command::Get { .. } => Self::Get(name),
                Command::Read {
                    from, limit, wait, ..
                } => Self::Read(name, from, limit, wait),
                Command::Seek { time_ms, .. } => Self::Seek(name, time_ms),
            }
        };
        batch.commands().map(owned).collect()
    }
}

pub fn build(commands: &[Owned]) -> BatchBuilder {
    let mut builder = BatchBuilder::default();
    commands.iter().for_each(|c| c.push_to(&mut builder));
    builder
}

/// So few that they often repeat.
pub fn name() -> impl Strategy<Value = Vec<u8>> {
    vec(b'a'..=b'b', 1..3)
}

pub fn item() -> impl Strategy<Value = Vec<u8>> {
    vec(any::<u8>(), 0..12)
}

fn offset() -> impl Strategy<Value = Offset> {
    any::<u64>().prop_map(Offset)
}

pub fn write() -> impl Strategy<Value = Owned> {
    prop_oneof![
        3 => (name(), option::weighted(0.2, offset()), vec(item(), 0..4))
            .prop_map(|(stream, expected, records)| Owned::Append(stream, expected, records)),
        1 => (name(), item()).prop_map(|(key, value)| Owned::Put(key, value)),
        1 => name().prop_map(Owned::Delete),
        1 => (name(), option::of(item()), option::of(item()))
            .prop_map(|(key, expected, value)| Owned::CompareAndSet(key, expected, value)),
    ]
}

fn read(wait: bool) -> impl Strategy<Value = Owned> {
    prop_oneof![
        name().prop_map(Owned::Get),
        (name(), offset(), any::<u32>())
            .prop_map(move |(stream, from, limit)| Owned::Read(stream, from, limit, wait)),
        (name(), any::<u64>()).prop_map(|(stream, time_ms)| Owned::Seek(stream, time_ms)),
    ]
}

fn write_contents() -> impl Strategy<Value = (Origin, Vec<Owned>)> {
    let session = (any::<u64>(), 0..u64::MAX - 64, 0..64u64).prop_map(|(id, answered, ahead)| {
        Origin::Session {
            session: SessionId(id),
            sequence: answered + ahead,
            answered,
        }
    });
    prop_oneof![
        1 => any::<u64>().prop_map(|nonce| (Origin::Open { nonce }, Vec::new())),
        1 => any::<u64>().prop_map(|nonce| (Origin::Probe { nonce }, Vec::new())),
        6 => (session, vec(write(), 0..5)),
    ]
}

pub fn contents() -> impl Strategy<Value = (Origin, Vec<Owned>)> {
    let query = || any::<u64>().prop_map(|id| Origin::Query { id });
    prop_oneof![
        4 => write_contents(),
        1 => (query(), vec(read(false), 1..5)),
        1 => (query(), vec(read(true), 1)),
    ]
}

fn finish((origin, commands): (Origin, Vec<Owned>)) -> Batch {
    build(&commands).finish(origin)
}

pub fn batch() -> impl Strategy<Value = Batch> {
    contents().prop_map(finish)
}

pub fn request() -> impl Strategy<Value = Request> {
    option::weighted(0.9, batch()).prop_map(|batch| batch.map_or(Request::Status, Request::Batch))
}

fn node() -> impl Strategy<Value = NodeId> {
    any::<u16>().prop_map(NodeId)
}

fn settings() -> impl Strategy<Value = ClusterSettings> {
    let protocol = proptest::sample::select(Protocol::ALL);
    ("[a-zé]{1,12}", 0..4u16, 1..=256u16, protocol).prop_map(|(name, half, shards, protocol)| {
        let members = (1..=2 * half + 1).map(|id| Member::new(NodeId(id), format!("host{id}:1")));
        let mut settings = ClusterSettings::new(&name, members.collect(), shards).unwrap();
        settings.protocol = protocol;
        settings
    })
}

fn failure() -> impl Strategy<Value = Failure> {
    prop_oneof![
        Just(Failure::IsKey),
        Just(Failure::IsStream),
        offset().prop_map(Failure::NextOffsetIs),
    ]
}

fn written() -> impl Strategy<Value = Response> {
    let id = any::<(Option<u64>, u64)>().prop_map(|(session, number)| match session {
        Some(session) => WriteId::Session(SessionId(session), number),
        None => WriteId::Nonce(number),
    });
    let outcome = prop_oneof![
        offset().prop_map(Outcome::Appended),
        Just(Outcome::Stored),
        any::<bool>().prop_map(Outcome::Deleted),
        any::<bool>().prop_map(Outcome::Swapped),
        failure().prop_map(Outcome::Failed),
    ];
    let verdict = prop_oneof![
        vec(outcome, 0..5).prop_map(Verdict::Applied),
        any::<u64>().prop_map(|id| Verdict::Opened(SessionId(id))),
        Just(Verdict::SessionExpired),
        any::<u64>().prop_map(|expected| Verdict::OutOfOrder { expected }),
        Just(Verdict::Forgotten),
    ];
    (id, verdict).prop_map(|(id, verdict)| Response::Written(id, verdict))
}

fn answer() -> impl Strategy<Value = Answer> {
    let found = prop_oneof![
        Just(Found::Value),
        Just(Found::Nothing),
        (offset(), 0..4u32, offset()).prop_map(|(first, count, end)| Found::Records {
            first,
            count,
            end
        }),
        offset().prop_map(Found::Offset),
        failure().prop_map(Found::Failed),
    ];
    (any::<u64>(), vec(found, 0..4), vec(item(), 9)).prop_map(|(id, found, items)| {
        let (mut bytes, mut ends) = (Vec::new(), Vec::new());
        for item in &items[..found.iter().map(|found| found.items()).sum()] {
            bytes.extend_from_slice(item);
            ends.push(bytes.len() as u32);
        }
        Answer {
            id,
            found,
            ends,
            bytes: Blob::new(bytes),
        }
    })
}

fn status() -> impl Strategy<Value = ShardStatus> {
    (vec(node(), 0..4), any::<u64>()).prop_map(|(nodes, number)| {
        let mut lane = LaneStatus::default();
        (lane.owner, lane.elections) = (nodes.first().copied(), number);
        let mut status = ShardStatus::default();
        (status.lanes, status.peers_heard) = (vec![lane], nodes);
        status.write_p99 = Duration::from_nanos(number);
        status
    })
}

pub fn response() -> impl Strategy<Value = Response> {
    let topology = (node(), settings(), vec((node(), ".{0,20}"), 0..3)).prop_map(
        |(node, settings, client_addresses)| Topology {
            node,
            settings,
            client_addresses,
        },
    );
    prop_oneof![
        topology.prop_map(Response::Topology),
        ".{0,20}".prop_map(Response::Refused),
        ".{0,20}".prop_map(Response::Busy),
        Just(Response::Working),
        written(),
        answer().prop_map(Response::Answer),
        status().prop_map(Response::Status),
    ]
}

pub fn greeting() -> impl Strategy<Value = Greeting> {
    let hello = (node(), settings(), ".{0,20}").prop_map(|(node, settings, client_address)| {
        Greeting::Hello(PeerHello {
            node,
            settings,
            client_address,
        })
    });
    prop_oneof![hello, ".{0,20}".prop_map(Greeting::Refused)]
}

fn round() -> impl Strategy<Value = Round> {
    (0..Round::MAX.0 / 2).prop_map(Round)
}

fn term() -> impl Strategy<Value = Term> {
    (any::<u64>(), node()).prop_map(|(number, node)| Term { number, node })
}

fn writes() -> impl Strategy<Value = Vec<Batch>> {
    vec(write_contents().prop_map(finish), 0..3)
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
    (0..10, vec(entry, 0..3), fields).prop_map(|(variant, entries, fields)| {
        let (ballot, [from, end, commit, elected_end], (attempt, flag)) = fields;
        let rank = LogRank { ballot, end };
        match variant {
            0 => LaneMessage::PreVote { rank, forced: flag },
            1 => LaneMessage::PreVoteOk,
            2 => LaneMessage::RequestVote {
                rank,
                received: from,
            },
            3 => LaneMessage::Vote(VotePart {
                ballot,
                from,
                entries,
                end,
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
            _ => LaneMessage::Chosen {
                ballot,
                from,
                entries,
            },
        }
    })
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
        1 => (vec(round(), 0..4), any::<bool>())
            .prop_map(|(chosen, takes_writes)| PeerBody::Progress(Progress { chosen, takes_writes })),
        1 => (lane(), round()).prop_map(|(lane, from)| PeerBody::Fetch { lane, from }),
        1 => any::<u64>().prop_map(|nonce| PeerBody::ReadIndex { nonce }),
        1 => (any::<u64>(), slot()).prop_map(|(nonce, leased)| PeerBody::ReadIndexReply { nonce, leased }),
        1 => (ask(), slot()).prop_map(|(ask, applied)| PeerBody::Aside(Aside::LeaseAsk { ask, applied })),
        1 => (ask(), slot()).prop_map(|(ask, index)| PeerBody::Aside(Aside::LeaseReply { ask, index })),
    ];
    (any::<u32>(), option::of((round(), lane())), body).prop_map(|(epoch, horizon, body)| {
        let epoch = Epoch(epoch);
        PeerMessage {
            epoch,
            horizon: horizon.map(|(round, lane)| Slot { epoch, round, lane }),
            body,
        }
    })
}

/// The frame of any message.
pub fn frame() -> impl Strategy<Value = Frame> {
    prop_oneof![
        2 => request().prop_map(|message| message.to_frame()),
        2 => response().prop_map(|message| message.to_frame()),
        1 => greeting().prop_map(|message| message.to_frame()),
        3 => peer_message().prop_map(|message| message.to_frame()),
    ]
}
