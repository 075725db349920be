//! Strategies for every valid message.

mod peers;

use std::time::Duration;

use proptest::collection::vec;
use proptest::option;
use proptest::prelude::*;
use rota_wire::protocol::*;
use rota_wire::{
    ClusterSettings, Comparison, LaneStatus, Member, NodeId, Offset, Protocol, Retention,
    ShardStatus, StreamInfo,
};

pub use peers::{parcel, peer_message, transfer};

/// A command that owns its bytes.
#[derive(Clone, Debug, PartialEq)]
pub enum Owned {
    Append(Vec<u8>, Option<Offset>, Vec<Vec<u8>>),
    Put(Vec<u8>, Vec<u8>),
    Delete(Vec<u8>),
    CompareAndSet(Vec<u8>, Option<Vec<u8>>, Option<Vec<u8>>),
    Trim(Vec<u8>, Offset),
    Retain(Vec<u8>, Retention),
    Expire(Vec<u8>, Offset, Grounds),
    Refused(Vec<u8>),
    Group(Vec<u8>, [Vec<u8>; 2], GroupAction),
    Redis(Vec<u8>, bool, Vec<Vec<u8>>),
    Execute(Vec<u8>, Vec<u8>),
    Members(Vec<u8>),
    Query(Vec<u8>, Vec<u8>),
    Streams(Vec<u8>, StreamId),
    Groups(Vec<u8>),
    Get(Vec<u8>),
    Describe(Vec<u8>),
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
            &Self::Trim(ref stream, before) => Command::Trim { stream, before },
            &Self::Retain(ref stream, retention) => Command::Retain { stream, retention },
            &Self::Expire(ref stream, before, grounds) => Command::Expire {
                stream,
                id: StreamId(before.0),
                before,
                grounds,
            },
            Self::Refused(name) => Command::Refused { name, count: 1 },
            &Self::Group(ref stream, [ref group, ref consumer], action) => Command::Group {
                stream,
                group,
                consumer,
                action,
            },
            &Self::Redis(ref key, grows, ref words) => Command::Redis { key, grows, words },
            Self::Execute(key, command) => Command::Execute { key, command },
            Self::Members(motion) => Command::Members { motion },
            Self::Query(key, query) => Command::Query { key, query },
            &Self::Streams(ref key, from) => Command::Streams { key, from },
            Self::Groups(stream) => Command::Groups { stream },
            Self::Get(key) => Command::Get { key },
            Self::Describe(stream) => Command::Describe { stream },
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
                Command::Trim { before, .. } => Self::Trim(name, before),
                Command::Retain { retention, .. } => Self::Retain(name, retention),
                Command::Expire {
                    before, grounds, ..
                } => Self::Expire(name, before, grounds),
                Command::Refused { .. } => Self::Refused(name),
                Command::Group {
                    group,
                    consumer,
                    action,
                    ..
                } => Self::Group(name, [group, consumer].map(own), action),
                Command::Redis { grows, words, .. } => {
                    Self::Redis(name, grows, words.map(own).collect())
                }
                Command::Execute { command, .. } => Self::Execute(name, own(command)),
                Command::Members { .. } => Self::Members(name),
                Command::Query { query, .. } => Self::Query(name, own(query)),
                Command::Streams { from, .. } => Self::Streams(name, from),
                Command::Groups { .. } => Self::Groups(name),
                Command::Get { .. } => Self::Get(name),
                Command::Describe { .. } => Self::Describe(name),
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

fn retention() -> impl Strategy<Value = Retention> {
    any::<(Option<u64>, Option<u64>)>().prop_map(|(bytes, age_ms)| {
        let all = Retention::default();
        let sized = bytes.map_or(all, |bytes| all.with_bytes(bytes));
        age_ms.map_or(sized, |ms| sized.with_age(Duration::from_millis(ms)))
    })
}

fn expiry() -> impl Strategy<Value = Owned> {
    let grounds = prop_oneof![
        any::<u64>().prop_map(Grounds::Bytes),
        any::<u64>().prop_map(Grounds::TimeMs),
    ];
    (name(), offset(), grounds)
        .prop_map(|(stream, before, grounds)| Owned::Expire(stream, before, grounds))
}

fn group_action() -> impl Strategy<Value = GroupAction> {
    prop_oneof![
        option::of(offset()).prop_map(|from| GroupAction::Create { from }),
        Just(GroupAction::Delete),
        any::<(u32, Option<u64>)>()
            .prop_map(|(limit, idle_ms)| GroupAction::Deliver { limit, idle_ms }),
        (offset(), offset()).prop_map(|(from, to)| GroupAction::Acknowledge { from, to }),
    ]
}

pub fn write() -> impl Strategy<Value = Owned> {
    prop_oneof![
        5 => (name(), option::weighted(0.2, offset()), vec(item(), 0..4))
            .prop_map(|(stream, expected, records)| Owned::Append(stream, expected, records)),
        1 => (name(), item()).prop_map(|(key, value)| Owned::Put(key, value)),
        1 => name().prop_map(Owned::Delete),
        1 => (name(), option::of(item()), option::of(item()))
            .prop_map(|(key, expected, value)| Owned::CompareAndSet(key, expected, value)),
        1 => (name(), offset()).prop_map(|(stream, before)| Owned::Trim(stream, before)),
        1 => (name(), retention()).prop_map(|(stream, retention)| Owned::Retain(stream, retention)),
        1 => name().prop_map(Owned::Refused),
        1 => (name(), item()).prop_map(|(key, command)| Owned::Execute(key, command)),
        1 => (name(), [name(), name()], group_action())
            .prop_map(|(stream, names, action)| Owned::Group(stream, names, action)),
        1 => (name(), any::<bool>(), vec(item(), 1..4))
            .prop_map(|(key, grows, words)| Owned::Redis(key, grows, words)),
    ]
}

fn read(wait: bool) -> impl Strategy<Value = Owned> {
    prop_oneof![
        name().prop_map(Owned::Get),
        name().prop_map(Owned::Describe),
        name().prop_map(Owned::Groups),
        (name(), item()).prop_map(|(key, query)| Owned::Query(key, query)),
        (name(), any::<u64>()).prop_map(|(key, from)| Owned::Streams(key, StreamId(from))),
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
        1 => (any::<u64>().prop_map(|nonce| Origin::Upkeep { nonce }), vec(expiry(), 0..4)),
        1 => (any::<u64>(), name())
            .prop_map(|(nonce, motion)| (Origin::Members { nonce }, vec![Owned::Members(motion)])),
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
    let fields = ("[a-zé]{1,12}", 0..4u16, 1..=256u16, protocol, any::<u64>());
    fields.prop_map(|(name, half, shards, protocol, memory_bytes_max)| {
        let members = (1..=2 * half + 1).map(|id| Member::new(NodeId(id), format!("host{id}:1")));
        let mut settings = ClusterSettings::new(&name, members.collect(), shards).unwrap();
        settings.protocol = protocol;
        settings.memory_bytes_max = memory_bytes_max;
        settings
    })
}

fn failure() -> impl Strategy<Value = Failure> {
    prop_oneof![
        Just(Failure::IsKey),
        Just(Failure::IsStream),
        offset().prop_map(Failure::NextOffsetIs),
        Just(Failure::NoStream),
        offset().prop_map(Failure::BeyondEnd),
        offset().prop_map(Failure::TrimmedTo),
        Just(Failure::MemoryFull),
        Just(Failure::DiskFull),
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
        offset().prop_map(Outcome::Trimmed),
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
        (offset(), offset(), retention()).prop_map(|fields| {
            let mut info = StreamInfo::default();
            (info.start, info.end, info.retention) = fields;
            Found::Stream(info)
        }),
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
    let comparison = prop_oneof![
        Just(Comparison::Same),
        any::<u64>().prop_map(Comparison::Different),
        Just(Comparison::Unknown),
    ];
    let reason = || option::of(".{0,20}");
    let health = (
        reason(),
        reason(),
        option::of(node()),
        vec((node(), comparison), 0..3),
    );
    (vec(node(), 0..4), any::<[u64; 5]>(), health).prop_map(|(nodes, numbers, health)| {
        let [number, counts @ ..] = numbers;
        let mut lane = LaneStatus::default();
        (lane.owner, lane.elections) = (nodes.first().copied(), number);
        let mut status = ShardStatus::default();
        status.peers_full = nodes.iter().copied().skip(1).collect();
        (status.lanes, status.peers_heard) = (vec![lane], nodes);
        status.write_p99 = Duration::from_nanos(number);
        (
            status.disk_full,
            status.repairing,
            status.transfer_from,
            status.comparisons,
        ) = health;
        [
            status.damage_found,
            status.snapshots_installed,
            status.memory_bytes,
            status.disk_bytes,
        ] = counts;
        status
    })
}

pub fn response() -> impl Strategy<Value = Response> {
    let topology = (node(), settings(), vec((node(), ".{0,20}"), 0..3)).prop_map(
        |(node, settings, client_addresses)| {
            Box::new(Topology {
                node,
                membership: rota_wire::Membership::founding(&settings),
                right: Right::Write,
                settings,
                client_addresses,
            })
        },
    );
    prop_oneof![
        topology.prop_map(Response::Topology),
        ".{0,20}".prop_map(Response::Refused),
        ".{0,20}".prop_map(Response::Busy),
        Just(Response::Working),
        written(),
        answer().prop_map(Response::Answer),
        status().prop_map(|status| Response::Status(Box::new(status))),
        (any::<bool>(), item()).prop_map(|(last, bytes)| Response::Exported(Exported::Snapshot {
            last,
            bytes: Blob::new(bytes)
        })),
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

fn writes() -> impl Strategy<Value = Vec<Batch>> {
    vec(write_contents().prop_map(finish), 0..3)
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
