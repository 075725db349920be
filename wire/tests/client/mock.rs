//! Nodes on loopback that share one state, as if their log were instant.

use std::collections::HashMap;
use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, Instant};

use rota_wire::limits::FRAME_BYTES_MAX;
use rota_wire::protocol::{
    Answer, Batch, Blob, Command, Failure, Found, FrameReader, Message, Origin, Outcome, Preamble,
    Request, Response, SessionId, Topology, Verdict,
};
use rota_wire::{
    Client, ClientBuilder, ClusterSettings, Member, NodeId, Offset, Retention, ShardStatus,
    StreamInfo,
};

/// Only a test that is failing waits this long.
pub const LONG: Duration = Duration::from_secs(60);

#[derive(Clone, Debug, PartialEq)]
pub enum Mode {
    Serve,
    /// Opens sessions, and answers nothing else.
    Silent,
    /// Applies every batch, but closes the connection in place of one reply in this many.
    Flaky(usize),
    /// Serves all else, but says that it is busy and closes at a session's first batch.
    Full,
    /// Closes every connection.
    Down,
    /// Sends this in place of a topology, and closes.
    Say(Vec<u8>),
}

#[derive(Default)]
pub struct State {
    pub modes: Vec<Mode>,
    /// Every batch of writes that arrived, and where.
    pub batches: Vec<(NodeId, Batch)>,
    pub streams: HashMap<Vec<u8>, Vec<Vec<u8>>>,
    /// Each stream's oldest offset, if it was trimmed.
    pub starts: HashMap<Vec<u8>, Offset>,
    pub retentions: HashMap<Vec<u8>, Retention>,
    /// What appends and puts fail with.
    pub refusal: Option<Failure>,
    pub keys: HashMap<Vec<u8>, Vec<u8>>,
    pub advertised: Vec<(NodeId, String)>,
    pub open_connections: usize,
    sessions: Vec<Vec<Vec<Outcome>>>,
    sockets: Vec<(NodeId, TcpStream)>,
    stopped: bool,
}

pub struct Mock {
    pub addresses: Vec<String>,
    pub settings: ClusterSettings,
    state: Arc<Mutex<State>>,
}

impl Mock {
    pub fn start(nodes: u16, shards: u16) -> Self {
        Self::named("mock", nodes, shards)
    }

    pub fn named(name: &str, nodes: u16, shards: u16) -> Self {
        let members = (1..=nodes).map(|id| Member::new(NodeId(id), format!("peer{id}:1")));
        let mut mock = Self {
            addresses: Vec::new(),
            settings: ClusterSettings::new(name, members.collect(), shards).unwrap(),
            state: Arc::default(),
        };
        for node in (1..=nodes).map(NodeId) {
            let listener = TcpListener::bind("127.0.0.1:0").unwrap();
            let address = listener.local_addr().unwrap().to_string();
            mock.state().modes.push(Mode::Serve);
            mock.state().advertised.push((node, address.clone()));
            mock.addresses.push(address);
            let (state, settings) = (mock.state.clone(), mock.settings.clone());
            std::thread::spawn(move || accept(&listener, node, &settings, &state));
        }
        mock
    }

    /// A client that is given the first node's address.
    pub fn builder(&self) -> ClientBuilder {
        Client::builder(&self.addresses[0]).timeout(LONG)
    }

    pub fn client(&self) -> Client {
        self.builder().connect().unwrap()
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap()
    }

    /// Changes a node's behaviour, and cuts its connections.
    pub fn set(&self, node: u16, mode: Mode) {
        let mut state = self.state();
        state.modes[usize::from(node) - 1] = mode;
        for (_, socket) in state.sockets.extract_if(.., |(id, _)| id.0 == node) {
            let _ = socket.shutdown(Shutdown::Both);
        }
    }

    /// The node that got the latest batch of writes.
    pub fn last_node(&self) -> u16 {
        self.state().batches.last().unwrap().0.0
    }
}

impl Drop for Mock {
    fn drop(&mut self) {
        if let Ok(mut state) = self.state.lock() {
            state.stopped = true;
        }
        for address in &self.addresses {
            let _ = TcpStream::connect(address);
        }
    }
}

/// A port that refuses connections, and that nothing else can take while the guard lives.
pub fn closed_port() -> (String, impl Sized) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let socket = TcpStream::connect(listener.local_addr().unwrap()).unwrap();
    (socket.local_addr().unwrap().to_string(), (listener, socket))
}

pub fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let start = Instant::now();
    while !holds() {
        assert!(start.elapsed() < LONG, "it never happened that {what}");
        std::thread::sleep(Duration::from_millis(5));
    }
}

fn accept(
    listener: &TcpListener,
    node: NodeId,
    settings: &ClusterSettings,
    shared: &Arc<Mutex<State>>,
) {
    for socket in listener.incoming().flatten() {
        let mut state = shared.lock().unwrap();
        if state.stopped {
            return;
        }
        state.open_connections += 1;
        state.sockets.push((node, socket.try_clone().unwrap()));
        let mode = state.modes[usize::from(node.0) - 1].clone();
        let topology = Topology {
            node,
            membership: rota_wire::Membership::founding(settings),
            right: rota_wire::protocol::Right::Admin,
            settings: settings.clone(),
            client_addresses: state.advertised.clone(),
        };
        let shared = shared.clone();
        std::thread::spawn(move || {
            serve(&socket, &mode, &topology, &shared);
            let _ = socket.shutdown(Shutdown::Both);
            shared.lock().unwrap().open_connections -= 1;
        });
    }
}

fn serve(
    mut socket: &TcpStream,
    mode: &Mode,
    topology: &Topology,
    state: &Mutex<State>,
) -> Option<()> {
    socket.set_nodelay(true).ok()?;
    let mut preamble = [0; Preamble::BYTES];
    socket.read_exact(&mut preamble).ok()?;
    let shard = Preamble::decode(&preamble).unwrap()?.shard;
    let send = |response: Response| { socket }.write_all(&response.to_frame().encode()).ok();
    match mode {
        Mode::Down => return None,
        Mode::Say(bytes) => return { socket }.write_all(bytes).ok(),
        _ => send(Response::Topology(topology.clone().into()))?,
    }
    let mut reader = FrameReader::new(FRAME_BYTES_MAX);
    loop {
        let Some(frame) = reader.next_frame().unwrap() else {
            let bytes = { socket }.read(reader.space()).ok().filter(|&n| n > 0)?;
            reader.advance(bytes);
            continue;
        };
        let Request::Batch(batch) = Request::from_frame(frame).unwrap() else {
            let mut status = ShardStatus::default();
            (status.node, status.shard) = (topology.node, shard);
            send(Response::Status(status.into()))?;
            continue;
        };
        for command in batch.commands() {
            assert_eq!(topology.settings.shard_of(command.name()), shard);
            if let Command::Read { wait: true, .. } = command {
                std::thread::sleep(Duration::from_millis(10));
            }
        }
        let mut state = state.lock().unwrap();
        if let Origin::Session { .. } = batch.origin() {
            state.batches.push((topology.node, batch.clone()));
        }
        if *mode == Mode::Full && matches!(batch.origin(), Origin::Session { .. }) {
            state.sockets.retain(|(id, _)| *id != topology.node);
            return send(Response::Busy("its disk is full".into()));
        }
        if *mode == Mode::Silent && !matches!(batch.origin(), Origin::Open { .. }) {
            continue;
        }
        let responses = state.handle(&batch);
        if matches!(mode, Mode::Flaky(n) if state.batches.len() % n == n - 1)
            && matches!(batch.origin(), Origin::Session { .. })
        {
            return None;
        }
        drop(state);
        responses.into_iter().try_for_each(send)?;
    }
}

impl State {
    fn handle(&mut self, batch: &Batch) -> Vec<Response> {
        let verdict = match batch.origin() {
            Origin::Query { id } => {
                let answer = |command| Response::Answer(self.answer(id, command));
                return batch.commands().map(answer).collect();
            }
            Origin::Members { .. } => unimplemented!("this cluster keeps its members"),
            Origin::Upkeep { .. } => unreachable!("a client sent a node's batch"),
            Origin::Probe { .. } => Verdict::Applied(Vec::new()),
            Origin::Open { .. } => {
                self.sessions.push(Vec::new());
                Verdict::Opened(SessionId(self.sessions.len() as u64 - 1))
            }
            Origin::Session {
                session, sequence, ..
            } => {
                let session = session.0 as usize;
                let expected = self.sessions[session].len() as u64;
                if sequence == expected {
                    let outcomes = batch.commands().map(|c| self.apply(c)).collect();
                    self.sessions[session].push(outcomes);
                }
                let outcomes = self.sessions[session].get(sequence as usize).cloned();
                outcomes.map_or(Verdict::OutOfOrder { expected }, Verdict::Applied)
            }
        };
        let id = batch.origin().write_id().unwrap();
        vec![Response::Written(id, verdict)]
    }

    fn apply(&mut self, command: Command<'_>) -> Outcome {
        let name = command.name().to_vec();
        if let (Command::Append { .. } | Command::Put { .. }, Some(refusal)) =
            (&command, self.refusal)
        {
            return Outcome::Failed(refusal);
        }
        match command {
            Command::Trim { before, .. } => match self.describe(&name) {
                None => Outcome::Failed(Failure::NoStream),
                Some(info) if before > info.end => Outcome::Failed(Failure::BeyondEnd(info.end)),
                Some(info) => {
                    self.starts.insert(name, before.max(info.start));
                    Outcome::Trimmed(before.max(info.start))
                }
            },
            Command::Retain { retention, .. } => {
                self.streams.entry(name.clone()).or_default();
                self.retentions.insert(name, retention);
                Outcome::Stored
            }
            Command::Append { .. } if self.keys.contains_key(&name) => {
                Outcome::Failed(Failure::IsKey)
            }
            Command::Append {
                expected, records, ..
            } => {
                let stream = self.streams.entry(name).or_default();
                let next = Offset(stream.len() as u64);
                if expected.is_some_and(|expected| expected != next) {
                    return Outcome::Failed(Failure::NextOffsetIs(next));
                }
                stream.extend(records.map(<[u8]>::to_vec));
                Outcome::Appended(next)
            }
            Command::Put { value, .. } => {
                self.keys.insert(name, value.to_vec());
                Outcome::Stored
            }
            Command::Delete { .. } => Outcome::Deleted(self.keys.remove(&name).is_some()),
            Command::CompareAndSet {
                expected, value, ..
            } => {
                let matched = self.keys.get(&name).map(Vec::as_slice) == expected;
                if matched {
                    self.keys.remove(&name);
                    self.keys.extend(value.map(|value| (name, value.to_vec())));
                }
                Outcome::Swapped(matched)
            }
            _ => unreachable!("a read among writes"),
        }
    }

    fn describe(&self, name: &[u8]) -> Option<StreamInfo> {
        let mut info = StreamInfo::default();
        info.end = Offset(self.streams.get(name)?.len() as u64);
        info.start = self.starts.get(name).copied().unwrap_or_default();
        info.retention = self.retentions.get(name).copied().unwrap_or_default();
        Some(info)
    }

    fn answer(&self, id: u64, command: Command<'_>) -> Answer {
        let (value, stream) = (
            self.keys.get(command.name()),
            self.streams.get(command.name()),
        );
        let info = self.describe(command.name()).unwrap_or_default();
        let (found, items): (_, Vec<&Vec<u8>>) = match (command, value, stream) {
            (_, None, None) => (Found::Nothing, Vec::new()),
            (Command::Get { .. }, Some(value), _) => (Found::Value, vec![value]),
            (Command::Get { .. }, ..) => (Found::Failed(Failure::IsStream), Vec::new()),
            (Command::Describe { .. }, _, Some(_)) => (Found::Stream(info), Vec::new()),
            (Command::Read { from, limit, .. }, ..) if from < info.start && limit > 0 => {
                (Found::Failed(Failure::TrimmedTo(info.start)), Vec::new())
            }
            (Command::Read { from, limit, .. }, _, Some(stream)) => {
                let records = stream.iter().skip(from.0 as usize).take(limit as usize);
                let found = Found::Records {
                    first: from,
                    count: records.len() as u32,
                    end: Offset(stream.len() as u64),
                };
                (found, records.collect())
            }
            // Giving back the time shows what was asked.
            (Command::Seek { time_ms, .. }, _, Some(_)) => {
                (Found::Offset(Offset(time_ms)), Vec::new())
            }
            _ => (Found::Failed(Failure::IsKey), Vec::new()),
        };
        let (mut bytes, mut ends) = (Vec::new(), Vec::new());
        for item in items {
            bytes.extend_from_slice(item);
            ends.push(bytes.len() as u32);
        }
        Answer {
            id,
            found: vec![found],
            ends,
            bytes: Blob::new(bytes),
        }
    }
}
