//! Links between nodes on which one frame takes longer than the election timeout.
//!
//! A node listens where its peers dial it, which leaves no place for a proxy. So each node here has
//! its own `--peers`, and the proxies change each hello to the settings that its receiver expects.

use std::io::{self, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::Duration;

use rota_engine::local::ReservedPort;
use rota_wire::limits::RECORD_BYTES_MAX;
use rota_wire::protocol::{Greeting, Message, Preamble};
use rota_wire::{Client, Member, NodeId, Offset, Protocol, ShardId};

use crate::support::{PATIENCE, Running, Sandbox, random_bytes, read_all, read_frame};

/// One link: a port that the lower node dials in place of the higher one's.
struct Proxy {
    address: String,
    stopped: Arc<AtomicBool>,
}

impl Proxy {
    /// `views` are the members as the dialler and as the node at `target` know them.
    fn start(
        listener: TcpListener,
        target: String,
        views: [Vec<Member>; 2],
        frame_time: Duration,
    ) -> Self {
        let address = listener.local_addr().unwrap().to_string();
        let stopped = Arc::new(AtomicBool::new(false));
        let proxy = Self {
            address,
            stopped: stopped.clone(),
        };
        let join = move |mut dialler: TcpStream| {
            let mut dialled = TcpStream::connect(&target)?;
            let mut preamble = [0; Preamble::BYTES];
            dialler.read_exact(&mut preamble)?;
            dialled.write_all(&preamble)?;
            for (from, to, view) in [
                (&dialled, &dialler, &views[0]),
                (&dialler, &dialled, &views[1]),
            ] {
                let (from, to, view) = (from.try_clone()?, to.try_clone()?, view.clone());
                thread::spawn(move || {
                    let _ = carry(&from, &to, view, frame_time);
                    let _ = to.shutdown(Shutdown::Both);
                });
            }
            io::Result::Ok(())
        };
        thread::spawn(move || {
            let sockets = listener.incoming().flatten();
            for socket in sockets.take_while(|_| !stopped.load(Ordering::SeqCst)) {
                // The node may not be up yet, and is then dialled again.
                let _ = join(socket);
            }
        });
        proxy
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        self.stopped.store(true, Ordering::SeqCst);
        let _ = TcpStream::connect(&self.address);
    }
}

/// Carries one direction, at a rate at which the largest record takes `frame_time`.
fn carry(
    mut from: &TcpStream,
    mut to: &TcpStream,
    view: Vec<Member>,
    frame_time: Duration,
) -> io::Result<()> {
    to.set_nodelay(true)?;
    let mut greeting = Greeting::from_frame(read_frame(from)?).unwrap();
    if let Greeting::Hello(hello) = &mut greeting {
        hello.settings.members = view;
    }
    to.write_all(&greeting.to_frame().encode())?;
    let mut buffer = [0; 32 << 10];
    while let bytes @ 1.. = from.read(&mut buffer)? {
        to.write_all(&buffer[..bytes])?;
        thread::sleep(frame_time * bytes as u32 / RECORD_BYTES_MAX as u32);
    }
    Ok(())
}

struct SlowCluster {
    nodes: Vec<Running>,
    client_ports: [ReservedPort; 3],
    _peer_ports: [ReservedPort; 3],
    _proxies: [Proxy; 3],
}

impl SlowCluster {
    fn start(sandbox: &Sandbox, protocol: Protocol, frame_time: Duration) -> Self {
        let ports = || [(); 3].map(|()| ReservedPort::any().unwrap());
        let (client_ports, peer_ports) = (ports(), ports());
        let member = |index: usize, address| Member::new(NodeId(index as u16 + 1), address);
        let mut views =
            [(); 3].map(|()| Vec::from_iter((0..3).map(|i| member(i, peer_ports[i].address()))));
        let links = [(0, 1), (0, 2), (1, 2)].map(|(low, high)| {
            let listener = TcpListener::bind("127.0.0.1:0").unwrap();
            views[low][high] = member(high, listener.local_addr().unwrap().to_string());
            (low, high, listener)
        });
        let proxies = links.map(|(low, high, listener)| {
            let views = [views[low].clone(), views[high].clone()];
            Proxy::start(listener, peer_ports[high].address(), views, frame_time)
        });
        let start = |index: usize| {
            let id = (index + 1).to_string();
            let rota = |args: &[&str]| sandbox.rota(args).env("ROTA_DATA_DIR", &sandbox.path(&id));
            let peers = views[index]
                .iter()
                .map(|peer| format!("{}={}", peer.id, peer.peer_address));
            rota(&["init", "--cluster=slow", "--shards=1", "--id", &id])
                .env("ROTA_PEERS", &Vec::from_iter(peers).join(","))
                .env("ROTA_PROTOCOL", &protocol.to_string())
                .ok();
            let listen = client_ports[index].address();
            let mut node = rota(&["serve", "--cores=none", "--listen", &listen]).spawn();
            node.says("is serving");
            node
        };
        Self {
            nodes: (0..3).map(start).collect(),
            client_ports,
            _peer_ports: peer_ports,
            _proxies: proxies,
        }
    }

    /// A client of one node alone, since the others' settings differ.
    fn client(&self, node: NodeId) -> Client {
        let address = self.client_ports[usize::from(node.0) - 1].address();
        let builder = Client::builder(&address).timeout(PATIENCE);
        builder.prefer_node(node).connect().unwrap()
    }
}

/// Appends the largest record through the leader of the first lane.
fn the_largest_record_passes(protocol: Protocol, frame_time: Duration) {
    let sandbox = Sandbox::new();
    let mut cluster = SlowCluster::start(&sandbox, protocol, frame_time);
    let first = cluster.client(NodeId(1));
    first.probe(ShardId(0)).wait().unwrap();
    let status = first.status(NodeId(1), ShardId(0)).wait().unwrap();
    let client = cluster.client(status.lanes[0].leader.unwrap_or(NodeId(1)));

    let record = random_bytes(RECORD_BYTES_MAX);
    assert_eq!(client.append("stream", &record).wait(), Ok(Offset(0)));
    assert!(read_all(&client, "stream") == [record]);
    for node in &mut cluster.nodes {
        let log = node.says("is serving");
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
