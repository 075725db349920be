//! The tasks of one shard: the driver, a watcher each for its disk, its inbox and its link, and a
//! task for each connection.

use std::cell::{Cell, RefCell};
use std::io;
use std::net::TcpStream;
use std::os::fd::AsFd;
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use rota_wire::ShardId;
use rota_wire::protocol::Tunnel;

use super::connection::{Connection, Ended, SWEEP_INTERVAL, Shared};
use super::host::Host;
use super::inbox::{self, Arrival, ArrivalKind};
use super::node::Node;
use super::reactor::{Alarm, Events, spawn, yield_now};
use super::socket::Socket;
use super::{clients, peers, redis};

/// A driver that is later than this was stalled.
const LATENESS_MAX: Duration = Duration::from_millis(10);

struct Tasks {
    id: ShardId,
    node: Arc<Node>,
    host: RefCell<Host>,
    shared: Rc<Shared>,
    /// Every connection whose task is running.
    connections: RefCell<Vec<Rc<Connection>>>,
    /// Set when the shard is to take no further step.
    finished: Cell<bool>,
    failed: Cell<bool>,
}

/// Serves a shard until the node stops, and gives it back unless it has failed. All its tasks have
/// then finished.
pub(super) async fn run(mut host: Host) -> Result<Option<Host>> {
    host.start_clock();
    let node = Arc::clone(&host.node);
    let doorbell = &node.inbox(host.id).doorbell;
    let arrivals = Events::new(doorbell.as_fd())?;
    let completions = Events::new(host.disk.eventfd())?;
    let tasks = Rc::new(Tasks {
        id: host.id,
        node: Arc::clone(&node),
        shared: Rc::clone(&host.shared),
        host: RefCell::new(host),
        connections: RefCell::default(),
        finished: Cell::new(false),
        failed: Cell::new(false),
    });
    let watchers = [
        spawn(Rc::clone(&tasks).watch_inbox(arrivals)),
        spawn(Rc::clone(&tasks).watch_disk(completions)),
        spawn(Rc::clone(&tasks).watch_link()),
    ];
    tasks.finish(tasks.drive().await);

    doorbell.ring();
    inbox::ring(tasks.host.borrow().disk.eventfd());
    for watcher in watchers {
        watcher.await;
    }
    while Rc::strong_count(&tasks) > 1 {
        tasks.host.borrow().desk.close_all();
        (tasks.connections.borrow().iter()).for_each(|open| open.close(Ended::Stopping));
        yield_now().await;
    }
    let tasks = Rc::into_inner(tasks).expect("a task has outlived its shard");
    Ok((!tasks.failed.get()).then(|| tasks.host.into_inner()))
}

impl Tasks {
    fn finish(&self, outcome: Result<()>) {
        self.finished.set(true);
        self.failed.update(|failed| failed || outcome.is_err());
        let named = outcome.with_context(|| format!("shard {} has failed", self.id));
        self.node.report_failure(named);
        self.shared.driver.wake();
        self.shared.link.wake();
    }

    /// A task that wakes the driver puts it at the back of the run queue. So one turn serves all
    /// the sockets that became readable together.
    async fn drive(&self) -> Result<()> {
        let mut alarm = Alarm::new();
        let mut next_sweep = Instant::now() + SWEEP_INTERVAL;
        while !self.finished.get() {
            let due = self.host.borrow_mut().turn()?.min(next_sweep);
            self.shared.driver.wait(&mut alarm, due).await;
            let now = Instant::now();
            if now > due + LATENESS_MAX {
                // The heartbeats that would hold off an election may be waiting in the sockets.
                yield_now().await;
            }
            if now >= next_sweep {
                (self.connections.borrow().iter()).for_each(|open| open.sweep());
                self.host.borrow_mut().sweep();
                next_sweep = now + SWEEP_INTERVAL;
            }
        }
        Ok(())
    }

    async fn watch_disk(self: Rc<Self>, completions: Events) {
        let watch = async {
            while !self.finished.get() {
                // The driver may have been quicker, and is then left asleep.
                if self.host.borrow_mut().complete_io()? {
                    self.shared.driver.wake();
                }
                completions.wait().await;
            }
            Ok(())
        };
        self.finish(watch.await);
    }

    /// Writes what has crossed an emulated link. On a real one it sleeps throughout.
    async fn watch_link(self: Rc<Self>) {
        let mut alarm = Alarm::new();
        while !self.finished.get() {
            let now = Instant::now();
            let due = Connection::release_all(&self.connections.borrow(), now);
            let due = due.unwrap_or(now + Duration::from_secs(3600));
            self.shared.link.wait(&mut alarm, due).await;
        }
    }

    async fn watch_inbox(self: Rc<Self>, arrivals: Events) {
        while !self.finished.get() && !self.node.is_stopping() {
            while let Some(arrival) = self.node.inbox(self.id).take() {
                spawn(Rc::clone(&self).serve(arrival)).detach();
            }
            for letter in self.node.inbox(self.id).take_letters() {
                self.host.borrow_mut().handle_letter(letter);
            }
            if self.node.is_leaving() {
                self.host.borrow_mut().leave();
            }
            arrivals.wait().await;
        }
        self.finish(Ok(()));
    }

    /// Goes through any handshake, which takes the place of a Redis client's first bytes.
    async fn open(&self, socket: TcpStream, kind: &mut ArrivalKind) -> io::Result<Socket> {
        let mut socket = Socket::adopt(socket)?;
        if let Some(tls) = self.node.keyring.tls() {
            let tunnel = match kind {
                ArrivalKind::Client(..) => Tunnel::accepting(tls.for_clients, &[]),
                ArrivalKind::Redis(_, first) => {
                    Tunnel::accepting(tls.for_clients, &std::mem::take(first))
                }
                ArrivalKind::AcceptedPeer(_) => Tunnel::accepting(tls.for_peers, &[]),
                ArrivalKind::DialledPeer(redial) => {
                    Tunnel::dialling(tls.to_peers, &redial.peer.peer_address)
                }
            };
            socket.secure(tunnel?, || self.finished.get()).await?;
        }
        Ok(socket)
    }

    async fn serve(self: Rc<Self>, mut arrival: Arrival) {
        let socket = match self.open(arrival.socket, &mut arrival.kind).await {
            Ok(socket) => socket,
            Err(_) if self.finished.get() => return,
            Err(error) => {
                return self.node.warn(format!(
                    "cannot make a secure connection with {}: {error}",
                    arrival.remote.ip()
                ));
            }
        };
        if let ArrivalKind::Redis(_permit, first) = arrival.kind {
            return redis::serve(&self.node, &self.host, socket, arrival.remote, first).await;
        }
        let shared = Rc::clone(&self.shared);
        let connection = match Connection::new(socket, arrival.remote, shared) {
            Ok(connection) => Rc::new(connection),
            Err(error) => return self.node.warn(format!("cannot set up a socket: {error}")),
        };
        self.connections.borrow_mut().push(Rc::clone(&connection));
        let (node, host) = (&self.node, &self.host);
        match arrival.kind {
            ArrivalKind::Client(_permit, guards) => {
                clients::serve(node, host, &connection, guards).await
            }
            ArrivalKind::Redis(..) => unreachable!("it has a task of its own"),
            ArrivalKind::AcceptedPeer(_permit) => peers::serve(node, host, &connection, None).await,
            ArrivalKind::DialledPeer(redial) => {
                peers::serve(node, host, &connection, Some(redial.peer.id)).await;
            }
        }
        (self.connections.borrow_mut()).retain(|open| !Rc::ptr_eq(open, &connection));
    }
}
