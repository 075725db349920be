//! A node's life, as its main thread sees it: start the others, wait, stop them.

use std::path::PathBuf;
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, ensure};
use crossbeam::channel::{self, Receiver};
use rota_storage::UringDisk;
use rota_wire::protocol::Role;
use rota_wire::{Member, ShardId};
use signal_hook::consts::{SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

use super::acceptor::Acceptor;
use super::address::{self, ReservedPort};
use super::data_dir::DataDir;
use super::node::{Event, Node};
use super::{Cores, LinkShape, dialler, executor, glommio_log, greeting, process};
use crate::shard::Tuning;

/// How long a stopping node waits for its disk.
const SEALING_TIME: Duration = Duration::from_secs(8);

/// How long a stopping node waits for a recovery, which is safe to cut short.
const RECOVERY_GRACE: Duration = Duration::from_secs(2);

const ELECTION_TIMEOUT_MIN: Duration = Duration::from_millis(10);
const ELECTION_TIMEOUT_MAX: Duration = Duration::from_secs(600);

/// How to run a node. What the whole cluster must agree on is in the data directory.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ServeOptions {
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
    pub(crate) link: LinkShape,
}

impl ServeOptions {
    /// The defaults for everything else.
    pub fn new(data_dir: impl Into<PathBuf>, listen: impl Into<String>) -> Self {
        Self {
            data_dir: data_dir.into(),
            listen: listen.into(),
            advertise: None,
            peer_listen: None,
            cores: Cores::default(),
            election_timeout: None,
            link: LinkShape::default(),
        }
    }

    fn tuning(&self) -> Result<Tuning> {
        let mut tuning = Tuning::default();
        if let Some(timeout) = self.election_timeout {
            ensure!(
                (ELECTION_TIMEOUT_MIN..=ELECTION_TIMEOUT_MAX).contains(&timeout),
                "--election-timeout is from {ELECTION_TIMEOUT_MIN:?} to {ELECTION_TIMEOUT_MAX:?}, \
                 not {timeout:?}"
            );
            tuning.election_timeout = timeout;
            tuning.heartbeat = tuning.heartbeat.min(timeout / 4);
        }
        Ok(tuning)
    }
}

/// Runs a node until SIGTERM or SIGINT, then seals its logs and returns.
///
/// It takes charge of the process: it handles those signals, raises the limit on descriptors, tunes
/// the allocator, and makes a panic on any thread abort. The caller should exit when it returns.
pub fn serve(options: ServeOptions) -> Result<()> {
    let mut signals = Signals::new([SIGTERM, SIGINT]).context("cannot handle signals")?;
    let descriptor_limit = process::raise_descriptor_limit();
    let tuning = options.tuning()?;
    let data_dir = DataDir::open(&options.data_dir)?;
    UringDisk::probe()?;

    let members = &data_dir.settings.members;
    let rank = members.partition_point(|member| member.id < data_dir.node);
    let (own, dialled) = (members[rank].clone(), members[rank + 1..].to_vec());
    let cores = options.cores.choose(data_dir.settings.shards, rank)?;
    let descriptors =
        process::spare_descriptors(descriptor_limit, &data_dir.settings, cores.len())?;
    let client_port = ReservedPort::bind(&options.listen, "--listen")?;
    let peer_port = match &options.peer_listen {
        Some(address) => ReservedPort::bind(address, "--peer-listen")?,
        None => ReservedPort::bind(&own.peer_address, "this node's entry in --peers")?,
    };
    let listening = client_port.local_address()?;
    ensure!(
        listening != peer_port.local_address()?,
        "--listen {listening} is this node's peer port; clients need a port of their own"
    );
    let advertise = options.advertise.as_deref();
    let (listen, port) = (&options.listen, listening.port());
    let client_address = address::client_address(advertise, listen, port, &own.peer_address)?;

    process::abort_on_panic();
    process::ignore_broken_pipes();
    process::keep_freed_memory();
    glommio_log::forward();
    let (sender, events) = channel::unbounded();
    let node = Node::new(data_dir, client_address, tuning, options.link, sender);
    let mut threads = Threads::new(node.context("cannot make an eventfd")?, events);
    let signal_handle = signals.handle();
    let served = (|| {
        threads.spawn("signals".into(), move |node| {
            if signals.forever().next().is_some() {
                node.report(Event::Signal);
            }
        })?;
        threads.start_executors(&cores)?;
        if threads.wait_until(|threads| threads.recovering == 0)? {
            threads.start_acceptor(peer_port, Role::Peer, descriptors)?;
            threads.start_acceptor(client_port, Role::Client, descriptors)?;
            threads.start_diallers(dialled)?;
            announce(&threads.node, &own, &cores);
            threads.wait_until(|_| false)?;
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
}

impl Threads {
    fn new(node: Node, events: Receiver<Event>) -> Self {
        Self {
            node: Arc::new(node),
            events,
            running: 0,
            recovering: 0,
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

    fn start_acceptor(&self, port: ReservedPort, role: Role, descriptors: usize) -> Result<()> {
        let listener = port.listen()?;
        let name = format!("accept-{}s", greeting::name(role));
        self.spawn(name, move |node| {
            node.report_failure(Acceptor::new(&node, listener, role, descriptors).run());
        })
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
