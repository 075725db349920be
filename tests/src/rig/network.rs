//! Links between nodes that can be cut and slowed, with no privilege.
//!
//! Each node's entry in `--peers` is a proxy, which learns from a connection's greeting who has
//! dialled. A cut holds bytes back and loses none, as it does for TCP, and hides a close as well.

use std::collections::HashMap;
use std::io::{self, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, Weak};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::Result;
use rota_engine::local::{LocalOptions, ReservedPort};
use rota_wire::NodeId;
use rota_wire::protocol::{Greeting, Message, Preamble};

use super::read_frame;

/// How much lost time a limited flow may make up for, as after a late wake-up.
const BURST: Duration = Duration::from_millis(20);

/// What passes from one node to another.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Flow {
    /// Everything, at once.
    #[default]
    Open,
    /// Everything, at a rate.
    Limited {
        /// The rate of each shard's connection.
        bytes_per_sec: u64,
    },
    /// Nothing.
    Cut,
}

/// The proxies of one cluster. Dropping it closes them.
pub struct Network {
    shared: Arc<Shared>,
    addresses: Vec<String>,
    _peer_ports: Vec<ReservedPort>,
}

#[derive(Default)]
struct Shared {
    state: Mutex<State>,
    changed: Condvar,
}

#[derive(Default)]
struct State {
    usual: Flow,
    /// The exceptions, by sender and receiver.
    flows: HashMap<(NodeId, NodeId), Flow>,
    connections: Vec<Weak<Connection>>,
    stopped: bool,
}

/// The dialler, and the node that it dialled.
struct Connection([(NodeId, TcpStream); 2]);

impl Connection {
    fn close(&self) {
        for (_, socket) in &self.0 {
            let _ = socket.shutdown(Shutdown::Both);
        }
    }
}

impl Network {
    /// Starts a proxy for each node, and changes `options` so that the nodes use them.
    pub fn between(options: &mut LocalOptions) -> Result<Self> {
        let shared = Arc::new(Shared::default());
        let (mut addresses, mut peer_ports) = (Vec::new(), Vec::new());
        options.serve_args.resize(options.nodes.into(), Vec::new());
        for (node, args) in (1..).map(NodeId).zip(&mut options.serve_args) {
            let (listener, port) = (TcpListener::bind("127.0.0.1:0")?, ReservedPort::any()?);
            let (shared, target) = (Arc::clone(&shared), port.address());
            args.push(format!("--peer-listen={target}").into());
            addresses.push(listener.local_addr()?.to_string());
            peer_ports.push(port);
            thread::spawn(move || {
                let sockets = listener.incoming().flatten();
                for socket in sockets.take_while(|_| !shared.lock().stopped) {
                    let (shared, target) = (Arc::clone(&shared), target.clone());
                    // A node that is down fails this, and is dialled again.
                    thread::spawn(move || shared.join(socket, node, &target));
                }
            });
        }
        options.peer_addresses = Some(addresses.clone());
        Ok(Self {
            shared,
            addresses,
            _peer_ports: peer_ports,
        })
    }

    /// Sets one direction of one link.
    pub fn set(&self, from: NodeId, to: NodeId, flow: Flow) {
        self.shared.lock().flows.insert((from, to), flow);
        self.shared.changed.notify_all();
    }

    /// Sets both directions of every link.
    pub fn set_all(&self, flow: Flow) {
        let mut state = self.shared.lock();
        state.flows.clear();
        state.usual = flow;
        self.shared.changed.notify_all();
    }

    /// Closes a node's connections to its peers, losing what is on its way.
    pub fn disconnect(&self, node: NodeId) {
        let state = self.shared.lock();
        let open = state.connections.iter().filter_map(Weak::upgrade);
        open.filter(|open| open.0.iter().any(|(end, _)| *end == node))
            .for_each(|open| open.close());
    }
}

impl Drop for Network {
    fn drop(&mut self) {
        self.shared.lock().stopped = true;
        self.set_all(Flow::Open);
        for (node, address) in (1..).map(NodeId).zip(&self.addresses) {
            self.disconnect(node);
            // This wakes the thread that accepts.
            let _ = TcpStream::connect(address);
        }
    }
}

impl Shared {
    fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap()
    }

    fn join(&self, mut dialler: TcpStream, node: NodeId, target: &str) -> Result<()> {
        let mut dialled = TcpStream::connect(target)?;
        dialler.set_nodelay(true)?;
        dialled.set_nodelay(true)?;
        let mut preamble = [0; Preamble::BYTES];
        dialler.read_exact(&mut preamble)?;
        dialled.write_all(&preamble)?;
        // The dialler names itself only after this greeting, which therefore passes any cut.
        dialler.write_all(&read_frame(&dialled)?.encode())?;
        let greeting = read_frame(&dialler)?;
        let bytes = greeting.encode();
        let Greeting::Hello(hello) = Greeting::from_frame(greeting)? else {
            return Ok(dialled.write_all(&bytes)?);
        };
        let connection = Arc::new(Connection([(hello.node, dialler), (node, dialled)]));
        let mut state = self.lock();
        state.connections.retain(|open| open.strong_count() > 0);
        state.connections.push(Arc::downgrade(&connection));
        drop(state);
        let [dialler, dialled] = &connection.0;
        let carry = |from, to, first| {
            let _ = self.carry(from, to, first);
            connection.close();
        };
        thread::scope(|scope| {
            scope.spawn(|| carry(dialled, dialler, &[][..]));
            carry(dialler, dialled, &bytes);
        });
        Ok(())
    }

    /// Carries `first`, and then all that one end sends.
    fn carry(
        &self,
        (from, source): &(NodeId, TcpStream),
        (to, sink): &(NodeId, TcpStream),
        first: &[u8],
    ) -> io::Result<()> {
        let (mut source, mut sink) = (first.chain(source), sink);
        let (mut buffer, mut due) = (vec![0; 64 << 10], Instant::now());
        loop {
            let read = source.read(&mut buffer);
            let flow = self.wait_until_passable(*from, *to);
            let bytes @ 1.. = read? else {
                return Ok(());
            };
            sink.write_all(&buffer[..bytes])?;
            if let Flow::Limited { bytes_per_sec } = flow {
                let now = Instant::now();
                due = due.max(now - BURST);
                due += Duration::from_secs_f64(bytes as f64 / bytes_per_sec as f64);
                thread::sleep(due.saturating_duration_since(now));
            }
        }
    }

    fn wait_until_passable(&self, from: NodeId, to: NodeId) -> Flow {
        let flow = |state: &State| *state.flows.get(&(from, to)).unwrap_or(&state.usual);
        let is_cut = |state: &mut State| flow(state) == Flow::Cut;
        flow(&self.changed.wait_while(self.lock(), is_cut).unwrap())
    }
}
