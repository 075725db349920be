//! What the tests share: a place to run in, clusters, and the `rota` command.

mod command;
mod fleet;
#[macro_use]
mod modes;
mod restrictions;

use std::io::{self, Write};
use std::net::TcpStream;
use std::sync::{Condvar, Mutex};
use std::time::{Duration, Instant};

use rota_engine::local::{Launcher, LocalCluster, LocalOptions, ReservedPort};
use rota_tests::rig;
use rota_wire::{Client, NodeId, Offset, ShardId, ShardStatus};
use rustix::process::{Pid, Signal, kill_process};
use tempfile::TempDir;

pub use command::{Rota, Running};
pub use fleet::Fleet;
pub use modes::Mode;
pub use rota_tests::rig::name_on_each_shard;

/// The deadline of whatever should succeed. Only a hang reaches it, however busy the machine is.
pub const PATIENCE: Duration = Duration::from_secs(60);

/// How many tests run at once. Each node locks memory for its rings, and all
/// of a user's processes share one small allowance.
const PLACES: usize = 2;

static FREE_PLACES: Mutex<usize> = Mutex::new(PLACES);
static PLACE_FREED: Condvar = Condvar::new();

/// One test's directory, and its turn to run nodes.
pub struct Sandbox {
    dir: TempDir,
    /// Where nothing listens. Commands look here unless they are told otherwise, so that no test
    /// can reach a real cluster at the default address.
    pub nowhere: ReservedPort,
    _turn: Turn,
}

struct Turn {
    places: usize,
}

impl Drop for Turn {
    fn drop(&mut self) {
        *FREE_PLACES.lock().unwrap() += self.places;
        PLACE_FREED.notify_all();
    }
}

impl Sandbox {
    pub fn new() -> Self {
        Self::taking(1)
    }

    /// For a test that lets go of ports and needs them again, so that no other may pick any.
    pub fn alone() -> Self {
        Self::taking(PLACES)
    }

    fn taking(places: usize) -> Self {
        let free = FREE_PLACES.lock().unwrap();
        *PLACE_FREED.wait_while(free, |free| *free < places).unwrap() -= places;
        Self {
            _turn: Turn { places },
            dir: TempDir::new().unwrap(),
            nowhere: ReservedPort::any().unwrap(),
        }
    }

    pub fn path(&self, name: &str) -> String {
        let path = self.dir.path().join(name);
        path.into_os_string().into_string().unwrap()
    }

    /// Starts the sandbox's cluster, with the data of the one before it if there was one.
    pub fn cluster(&self, mode: Mode, nodes: u16, shards: u16) -> LocalCluster {
        LocalCluster::start(self.options(mode, nodes, shards)).unwrap()
    }

    /// What [`Self::cluster`] starts.
    pub fn options(&self, mode: Mode, nodes: u16, shards: u16) -> LocalOptions {
        let mut options = rig::options(launcher(), self.path("cluster"), nodes, shards);
        (options.protocol, options.reads) = (mode.protocol, mode.reads);
        options
    }

    /// The `rota` command, with these arguments.
    pub fn rota(&self, args: &[&str]) -> Rota {
        Rota::new(launcher().command(), args)
            .env("ROTA_ADDR", &self.nowhere.address())
            .env("ROTA_TIMEOUT", &PATIENCE.as_secs().to_string())
            .env("RUST_BACKTRACE", "1")
    }

    fn show_logs(&self) {
        for node in 1..=rota_wire::limits::NODES_MAX {
            if let Ok(log) = std::fs::read_to_string(self.path(&format!("cluster/node-{node}.log")))
            {
                eprintln!("--- node {node}\n{log}");
            }
        }
    }
}

impl Drop for Sandbox {
    fn drop(&mut self) {
        if std::thread::panicking() {
            self.show_logs();
        }
    }
}

fn launcher() -> Launcher {
    Launcher::new(env!("CARGO_BIN_EXE_rota-under-test"))
}

/// A client that uses this node whenever it can.
pub fn client_of(cluster: &LocalCluster, node: NodeId) -> Client {
    let builder = Client::builder(&cluster.addresses()).timeout(PATIENCE);
    builder.prefer_node(node).connect().unwrap()
}

/// A node's view of the first shard.
#[track_caller]
pub fn status_of(client: &Client, node: NodeId) -> ShardStatus {
    client.status(node, ShardId(0)).wait().unwrap()
}

/// What a node has logged so far.
pub fn log_of(cluster: &LocalCluster, node: NodeId) -> String {
    std::fs::read_to_string(cluster.log_path(node).unwrap()).unwrap()
}

/// A socket on which no call waits for ever.
pub fn dial(address: &str) -> io::Result<TcpStream> {
    let socket = TcpStream::connect(address)?;
    socket.set_nodelay(true)?;
    socket.set_read_timeout(Some(PATIENCE))?;
    socket.set_write_timeout(Some(PATIENCE))?;
    Ok(socket)
}

/// Fails unless a read found its connection closed. A timeout is an error too, and shows no such
/// thing.
#[track_caller]
pub fn assert_closed<T>(read: io::Result<T>) {
    use io::ErrorKind::{ConnectionReset, UnexpectedEof};
    let error = read.map(drop).expect_err("the connection is still in use");
    assert!(
        matches!(error.kind(), UnexpectedEof | ConnectionReset),
        "{error}"
    );
}

/// Says so past the harness, which shows nothing that a passing test prints.
pub fn skip(what: &str) {
    let _ = writeln!(io::stderr(), "skipped: {what}");
}

/// A whole stream, whose offsets must be dense.
pub fn read_all(client: &Client, stream: &str) -> Vec<Vec<u8>> {
    let mut records = Vec::new();
    loop {
        let from = Offset(records.len() as u64);
        let page = client.read(stream, from, u32::MAX).wait().unwrap();
        for (offset, record) in page.iter() {
            assert_eq!(offset, Offset(records.len() as u64));
            records.push(record.to_vec());
        }
        if records.len() as u64 >= page.stream_end().0 {
            return records;
        }
    }
}

/// Waits until something has happened.
#[track_caller]
pub fn eventually(what: &str, mut happened: impl FnMut() -> bool) {
    let deadline = Instant::now() + PATIENCE;
    while !happened() {
        assert!(Instant::now() < deadline, "timed out waiting until {what}");
        std::thread::sleep(Duration::from_millis(10));
    }
}

/// Signals a process that the test has started.
pub fn signal(pid: u32, signal: Signal) {
    kill_process(Pid::from_raw(pid as i32).unwrap(), signal).unwrap();
}

/// Bytes that show any reordering or loss.
pub fn random_bytes(length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    fastrand::Rng::with_seed(length as u64).fill(&mut bytes);
    bytes
}
