//! A node's life, as its main thread sees it: start the others, wait, stop them.

use std::net::TcpListener;
use std::os::unix::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, ensure};
use crossbeam::channel::{self, Receiver};
use rota_storage::UringDisk;
use rota_wire::protocol::{Guards, Role};
use rota_wire::{Member, ShardId};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

use super::acceptor::Acceptor;
use super::address::{self, BoundPort};
use super::data_dir::DataDir;
use super::node::{Event, Node};
use super::{
    Cores, LinkShape, Machine, Security, dialler, executor, glommio_log, greeting, machine,
    monitor, process,
};
use crate::shard::Tuning;

/// How long a stopping node waits for the others to take over, in election timeouts.
const HANDOVER_TIMEOUTS: u32 = 2;

/// How often the files of certificates and tokens are looked at.
const RELOAD_INTERVAL: Duration = Duration::from_secs(1);

/// How long a stopping node waits for its disk.
const SEALING_TIME: Duration = Duration::from_secs(8);

/// How long a stopping node waits for a recovery, which is safe to cut short.
const RECOVERY_GRACE: Duration = Duration::from_secs(2);

const ELECTION_TIMEOUT_MIN: Duration = Duration::from_millis(10);
const ELECTION_TIMEOUT_MAX: Duration = Duration::from_secs(600);

/// How to run a node. What the whole cluster must agree on is in the data directory.
#[derive(Clone, Debug)]
pub(crate) struct ServeOptions {
    /// A directory that [`init`](super::init) has prepared.
    pub data_dir: PathBuf,
    /// The client port, as `HOST:PORT`.
    pub listen: String,
    /// Where clients reach that port, if not at `listen` itself.
    pub advertise: Option<String>,
    /// The peer port, if not at this node's entry in the cluster's members.
    pub peer_listen: Option<String>,
    /// The cores to run on.
    pub cores: Cores,
    /// How long a leader may be silent before it is replaced, if not the default.
    pub election_timeout: Option<Duration>,
    /// What guards the two ports.
    pub security: Security,
    /// The port for metrics, health and readiness, as `HOST:PORT`.
    pub metrics: Option<String>,
    /// The program's own state, if the cluster does not hold streams and keys.
    pub machine: Option<Machine>,
    pub link: LinkShape,
}

impl ServeOptions {
    pub(super) fn tuning(&self) -> Result<Tuning> {
        let mut tuning = Tuning::default();
        if let Some(timeout) = self.election_timeout {
            ensure!(
                (ELECTION_TIMEOUT_MIN..=ELECTION_TIMEOUT_MAX).contains(&timeout),
                "--election-timeout is from {ELECTION_TIMEOUT_MIN:?} to {ELECTION_TIMEOUT_MAX:?}, \
                 not {timeout:?}"
            );
            tuning.election_timeout = timeout;
            tuning.heartbeat = tuning.heartbeat.min(timeout / 4);
            tuning.resting_heartbeat = tuning.resting_heartbeat.min(timeout * 2 / 5);
            tuning.roll_call = tuning.roll_call.min(Some(timeout / 4));
        }
        Ok(tuning)
    }
}

/// Runs a node until SIGTERM or SIGINT, then hands over, seals its logs and returns.
///
/// It takes charge of the process: it handles those signals, raises the limit on descriptors, tunes
/// the allocator, and makes a panic on any thread abort. The caller should exit when it returns.
pub(crate) fn serve(options: ServeOptions) -> Result<()> {
    let mut signals = Signals::new([SIGTERM, SIGINT]).context("cannot handle signals")?;
    let descriptor_limit = process::raise_descriptor_limit();
    options.tuning()?;
    let data_dir = DataDir::open(&options.data_dir)?;
    UringDisk::probe()?;

    let (settings, (own, dialled)) = (&data_dir.identity.settings, data_dir.identity.neighbours());
    machine::blank(options.machine, settings)?;
    let cores = options
        .cores
        .choose(settings.shards, usize::from(own.id.0 - 1))?;
    let descriptors = process::spare_descriptors(descriptor_limit, settings, cores.len())?;
    let ports = Ports::bind(&options, &own)?;
    let manager = monitor::manager();

    process::abort_on_panic();
    process::ignore_broken_pipes();
    process::keep_freed_memory();
    glommio_log::forward();
    let (sender, events) = channel::unbounded();
    let watched = ports.metrics.is_some() || manager.is_some();
    let node = Node::new(data_dir, ports.client_address, &options, watched, sender)?;
    let reloads = node.keyring.guards() != Guards::default();
    if reloads {
        signals
            .add_signal(SIGHUP)
            .context("cannot handle signals")?;
    }
    let mut threads = Threads::new(node, events);
    let signal_handle = signals.handle();
    let served = (|| {
        threads.spawn("signals".into(), move |node| {
            for signal in signals.forever() {
                match signal {
                    SIGHUP => reload(&node),
                    _ => node.report(Event::Signal),
                }
            }
        })?;
        threads.start_watchers(ports.metrics, manager, reloads)?;
        threads.start_executors(&cores)?;
        if threads.wait_until(|threads| threads.recovering == 0)? {
            threads.start_acceptor(ports.peer, Role::Peer, descriptors)?;
            threads.start_acceptor(ports.client, Role::Client, descriptors)?;
            threads.start_diallers(dialled)?;
            announce(&threads.node, &own, &cores);
            threads.wait_until(|_| false)?;
            threads.hand_over()?;
        }
        Ok(())
    })();
    let id = threads.node.hello.node;
    let stopped = threads.stop();
    signal_handle.close();
    served.and(stopped)?;
    tracing::info!("node {id} has stopped");
    Ok(())
}

struct Ports {
    client: BoundPort,
    peer: BoundPort,
    /// It listens from the start, so that a recovery can be watched.
    metrics: Option<TcpListener>,
    /// Where clients are told to find this node.
    client_address: String,
}

impl Ports {
    fn bind(options: &ServeOptions, own: &Member) -> Result<Self> {
        let client = BoundPort::bind(&options.listen, "--listen")?;
        let peer = match &options.peer_listen {
            Some(address) => BoundPort::bind(address, "--peer-listen")?,
            None => BoundPort::bind(&own.peer_address, "this node's entry in --peers")?,
        };
        let (for_clients, for_peers) = (client.local_address()?, peer.local_address()?);
        ensure!(
            for_clients != for_peers,
            "--listen {for_clients} is this node's peer port; clients need a port of their own"
        );
        options.security.check_port(Role::Client, for_clients)?;
        options.security.check_port(Role::Peer, for_peers)?;
        let metrics = match &options.metrics {
            Some(address) => Some(BoundPort::bind(address, "--metrics")?.listen()?),
            None => None,
        };
        let client_address = address::client_address(
            options.advertise.as_deref(),
            &options.listen,
            for_clients.port(),
            &own.peer_address,
        )?;
        Ok(Self {
            client,
            peer,
            metrics,
            client_address,
        })
    }
}

fn reload(node: &Node) {
    match node.keyring.reload() {
        Ok(true) => tracing::info!(
            "node {} has reloaded its certificates and tokens",
            node.hello.node
        ),
        Ok(false) => {}
        Err(error) => node.warn(format!(
            "keeps the certificates and tokens that it has: {error:#}"
        )),
    }
}

fn announce(node: &Node, own: &Member, cores: &[Option<usize>]) {
    let settings = &node.hello.settings;
    let pinned: Vec<_> = cores.iter().flatten().map(usize::to_string).collect();
    let cores = if pinned.is_empty() {
        "none".into()
    } else {
        pinned.join(",")
    };
    tracing::info!(
        protocol = %settings.protocol,
        shards = settings.shards,
        %cores,
        "node {} of cluster {:?} is serving clients at {} and peers at {}",
        own.id,
        settings.name,
        node.hello.client_address,
        own.peer_address,
    );
}

struct Threads {
    node: Arc<Node>,
    events: Receiver<Event>,
    /// How many executors have not ended.
    running: usize,
    /// How many executors have not finished their recovery.
    recovering: usize,
    /// How many shards have handed over.
    handed_over: u16,
}

impl Threads {
    fn new(node: Node, events: Receiver<Event>) -> Self {
        Self {
            node: Arc::new(node),
            events,
            running: 0,
            recovering: 0,
            handed_over: 0,
        }
    }

    /// No thread is joined: one that is stuck on a disk or a name server must not hold up the exit.
    fn spawn(&self, name: String, run: impl FnOnce(Arc<Node>) + Send + 'static) -> Result<()> {
        let node = Arc::clone(&self.node);
        let thread = thread::Builder::new().name(name);
        let spawned = thread.spawn(move || run(node));
        spawned.map(drop).context("cannot start a thread")
    }

    fn start_executors(&mut self, cores: &[Option<usize>]) -> Result<()> {
        for (index, &core) in cores.iter().enumerate() {
            let shards = (0..self.node.hello.settings.shards).map(ShardId);
            let shards: Vec<_> = shards.skip(index).step_by(cores.len()).collect();
            self.spawn(format!("executor-{index}"), move |node| {
                node.report_failure(executor::run(&node, core, &shards));
                node.report(Event::ExecutorEnded);
            })?;
            self.running += 1;
            self.recovering += 1;
        }
        Ok(())
    }

    fn start_acceptor(&self, port: BoundPort, role: Role, descriptors: usize) -> Result<()> {
        let listener = port.listen()?;
        let name = format!("accept-{}s", greeting::name(role));
        self.spawn(name, move |node| {
            node.report_failure(Acceptor::new(&node, listener, role, descriptors).run());
        })
    }

    fn start_watchers(
        &self,
        metrics: Option<TcpListener>,
        manager: Option<SocketAddr>,
        reloads: bool,
    ) -> Result<()> {
        if let Some(listener) = metrics {
            listener.set_nonblocking(false)?;
            self.spawn("metrics".into(), move |node| {
                if let Some(board) = &node.board {
                    monitor::serve(&node, board, &listener);
                }
            })?;
        }
        if let Some(manager) = manager {
            self.spawn("notify".into(), move |node| {
                if let Some(board) = &node.board
                    && let Err(error) = monitor::notify(&node, board, &manager)
                {
                    node.warn(format!(
                        "cannot tell the service manager that it is ready: {error}"
                    ));
                }
            })?;
        }
        if reloads {
            self.spawn("reload".into(), |node| {
                while !node.is_stopping() {
                    thread::sleep(RELOAD_INTERVAL);
                    reload(&node);
                }
            })?;
        }
        Ok(())
    }

    /// Waits for the others to take over. A second signal cuts that short.
    fn hand_over(&mut self) -> Result<()> {
        self.node.leave();
        let deadline = Instant::now() + self.node.tuning.election_timeout * HANDOVER_TIMEOUTS;
        while self.handed_over < self.node.hello.settings.shards
            && let Ok(event) = self.events.recv_deadline(deadline)
            && self.handle(event)?
        {}
        Ok(())
    }

    fn start_diallers(&self, peers: Vec<Member>) -> Result<()> {
        peers.into_iter().try_for_each(|peer| {
            let name = format!("dial-{}", peer.id);
            self.spawn(name, move |node| dialler::run(&node, &peer))
        })
    }

    /// Waits until `reached`, and says false if the node is to stop first.
    fn wait_until(&mut self, reached: fn(&Self) -> bool) -> Result<bool> {
        while !reached(self) {
            let event = self.events.recv()?;
            if !self.handle(event)? {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Says whether the node may go on.
    fn handle(&mut self, event: Event) -> Result<bool> {
        match event {
            Event::Signal => Ok(false),
            Event::HandedOver => {
                self.handed_over += 1;
                Ok(true)
            }
            Event::Recovered => {
                self.recovering -= 1;
                Ok(true)
            }
            Event::ExecutorEnded => {
                self.running -= 1;
                Ok(false)
            }
            Event::Failed(error) => Err(error),
        }
    }

    /// Stops every thread, and waits for the logs to be sealed.
    fn stop(mut self) -> Result<()> {
        self.node.stop();
        let since = Instant::now();
        let mut outcome = Ok(());
        while self.running > 0 {
            let only_recoveries = self.running <= self.recovering;
            let patience = if only_recoveries {
                RECOVERY_GRACE
            } else {
                SEALING_TIME
            };
            match self.events.recv_deadline(since + patience) {
                Ok(event) => outcome = outcome.and(self.handle(event).map(drop)),
                Err(_) if only_recoveries => break,
                Err(_) => {
                    return outcome.and(Err(anyhow!(
                        "the disk did not seal the logs within {SEALING_TIME:?}; every \
                         acknowledged write is durable, and the next start will recover them"
                    )));
                }
            }
        }
        outcome
    }
}
