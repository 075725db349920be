//! A session and its current connection: when to give up on a node, and which to try next.
//!
//! A channel works in rounds. It tries each address once, with no pause between them, and backs
//! off only when a whole round has brought no reply.

use std::time::{Duration, Instant};

use mio::{Registry, Token};

use super::connection::Connection;
use super::directory::{Directory, random};
use super::fault::Fault;
use super::group::{Cause, earliest};
use super::resolver::Resolver;
use super::session::Session;
use super::{Error, ErrorKind};
use crate::protocol::{Preamble, Response, Role};
use crate::{NodeId, ShardId};

/// How long a node may be silent. The time doubles on repeats, because sending everything again
/// makes an overloaded cluster worse.
const PATIENCE_MIN: Duration = Duration::from_millis(1500);
const PATIENCE_MAX: Duration = Duration::from_secs(12);

/// The pause between rounds.
const BACKOFF_MIN: Duration = Duration::from_millis(5);
const BACKOFF_MAX: Duration = Duration::from_millis(200);

/// How long a node that has turned a connection away midway is left alone, whatever the others do.
/// It may answer some requests each time, so the pause between rounds would never grow.
const REST: Duration = BACKOFF_MAX;

/// How long such a node is not returned to by choice, and its reason is kept.
const AVOIDANCE: Duration = Duration::from_secs(5);

/// How many responses one channel takes before the others get their turn.
const RESPONSES_PER_TURN: usize = 256;

/// What a channel connects to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Target {
    /// The user's address of this index, to learn who is there.
    Seed(usize),
    /// A shard, on any node.
    Shard(ShardId),
    /// A shard on one node.
    Node(NodeId, ShardId),
}

/// What the channels share.
pub(super) struct Network<'a> {
    pub(super) registry: &'a Registry,
    pub(super) directory: &'a mut Directory,
    pub(super) resolver: &'a mut Resolver,
}

#[derive(Debug)]
pub(super) struct Channel {
    pub(super) target: Target,
    pub(super) session: Session,
    token: Token,
    connection: Option<Connection>,
    /// The address of this connection or the last.
    address: String,
    /// Who has greeted on this connection.
    node: Option<NodeId>,
    /// The addresses that have failed in this round.
    tried: Vec<String>,
    /// The latest fault of each address since the last reply.
    faults: Vec<(String, Fault)>,
    /// The addresses that have lately said midway that they are busy, and when.
    turned_away: Vec<(String, Instant)>,
    retry_at: Option<Instant>,
    backoff: Duration,
    patience: Duration,
    /// A reply after this time restores the usual patience.
    calm_at: Option<Instant>,
}

impl Channel {
    pub(super) fn new(target: Target, token: Token) -> Self {
        Self {
            target,
            session: Session::new(random()),
            token,
            connection: None,
            address: String::new(),
            node: None,
            tried: Vec::new(),
            faults: Vec::new(),
            turned_away: Vec::new(),
            retry_at: None,
            backoff: BACKOFF_MIN,
            patience: PATIENCE_MIN,
            calm_at: None,
        }
    }

    pub(super) fn handle_event(&mut self, event: &mio::event::Event) {
        if let Some(connection) = &mut self.connection {
            connection.handle_event(event);
        }
    }

    /// The node that this channel is connected to.
    pub(super) fn node(&self) -> Option<NodeId> {
        self.node
    }

    pub(super) fn is_dialling(&self) -> bool {
        self.connection.is_some() && self.node.is_none()
    }

    pub(super) fn faults(&self) -> impl Iterator<Item = &Fault> {
        self.faults.iter().map(|(_, fault)| fault)
    }

    /// Whether a node has lately turned this channel away.
    pub(super) fn is_avoiding(&self, now: Instant) -> bool {
        self.turned_away.iter().any(|(_, at)| now < *at + AVOIDANCE)
    }

    /// Closes the connection. The next one starts from the best address.
    pub(super) fn start_over(&mut self) {
        self.disconnect();
        self.address.clear();
        self.forget_faults();
    }

    /// Takes in what has arrived.
    pub(super) fn receive(&mut self, now: Instant, network: &mut Network<'_>) {
        if let Err(fault) = self.try_receive(now, network) {
            self.handle_fault(now, fault, network.directory);
        }
    }

    /// Ends the calls that are overdue, connects if there is work or if `wanted`, and sends.
    pub(super) fn send(&mut self, now: Instant, network: &mut Network<'_>, wanted: bool) {
        if self.session.next_deadline().is_some_and(|at| at <= now) {
            self.session.sweep(now, Cause::Deadline(self.describe()));
        }
        self.retry_at.take_if(|at| *at <= now);
        while let Err(fault) = self.try_send(now, network, wanted) {
            self.handle_fault(now, fault, network.directory);
        }
    }

    /// When this channel has something to do, if no event comes first.
    pub(super) fn next_wake(&self, now: Instant) -> Option<Instant> {
        let connection = self.connection.as_ref();
        earliest([
            self.session.next_deadline(),
            self.retry_at,
            self.silent_at(),
            connection.and_then(Connection::next_ip_at),
            connection.and_then(|c| c.is_readable().then_some(now)),
        ])
    }

    /// What is known of why calls are not being answered.
    pub(super) fn describe(&self) -> String {
        let faults = self.faults.iter();
        let mut reasons: Vec<_> = faults
            .filter(|(address, fault)| {
                let is_connected = self.node.is_some() && *address == self.address;
                !is_connected || (fault.is_busy() && !self.turned_away.is_empty())
            })
            .map(|(address, fault)| format!("{address} {fault}"))
            .collect();
        let address = &self.address;
        match (self.node, self.target) {
            (Some(_), Target::Shard(_)) => {
                reasons.insert(0, format!("{address} {}", Fault::NoReply));
            }
            _ if !reasons.is_empty() => {}
            _ if address.is_empty() => reasons.push("no node had been tried yet".into()),
            _ => reasons.push(format!("{address} {}", Fault::NoGreeting)),
        }
        reasons.join("; ")
    }

    fn try_receive(&mut self, now: Instant, network: &mut Network<'_>) -> Result<(), Fault> {
        for _ in 0..RESPONSES_PER_TURN {
            let Some(connection) = &mut self.connection else {
                break;
            };
            if !connection.establish(now, network.registry, self.token)? {
                break;
            }
            match connection.receive(now)? {
                None => break,
                Some(Response::Topology(topology)) => {
                    let node = topology.node;
                    network.directory.learn(&self.address, *topology)?;
                    match (self.target, connection.connect_time()) {
                        (Target::Seed(_), Some(time)) => {
                            network.directory.note_connect_time(node, time);
                            self.start_over();
                        }
                        (Target::Node(wanted, _), _) if wanted != node => {
                            return Err(Fault::OtherNode(node));
                        }
                        _ => self.node = Some(node),
                    }
                }
                Some(response) => {
                    // The time that callers see must not be from before their reply was read.
                    let now = Instant::now();
                    let handled = self.session.handle(now, response);
                    if handled.map_err(|error| Fault::Lost(error.to_string()))? {
                        self.handle_reply(now);
                    }
                    if self.session.is_clogged() {
                        self.start_over();
                    }
                }
            }
        }
        Ok(())
    }

    fn try_send(
        &mut self,
        now: Instant,
        network: &mut Network<'_>,
        wanted: bool,
    ) -> Result<(), Fault> {
        if self.connection.is_none() && self.retry_at.is_none() {
            if wanted || self.session.has_work() {
                self.dial(now, network)?;
            } else {
                // What failed before a lull says nothing of the next call's chances.
                self.tried.clear();
            }
        }
        if self.silent_at().is_some_and(|at| at <= now) {
            return Err(match (self.node, self.target) {
                (Some(_), Target::Shard(_)) => Fault::NoReply,
                _ => Fault::NoGreeting,
            });
        }
        let greeted = self.node.is_some();
        if greeted && (self.session).handle_cluster(now, || network.directory.info()) {
            self.backoff = BACKOFF_MIN;
        }
        match &mut self.connection {
            // Nothing follows the preamble until the node has shown that it is of this cluster.
            Some(connection) if connection.connect_time().is_some() => {
                connection.send(now, || greeted.then(|| self.session.poll_request(now))?)
            }
            _ => Ok(()),
        }
    }

    fn dial(&mut self, now: Instant, network: &mut Network<'_>) -> Result<(), Fault> {
        let Some(address) = self.next_address(now, network.directory) else {
            self.end_round(now, network.directory);
            return Ok(());
        };
        self.address = address.to_owned();
        let preamble = Preamble {
            role: Role::Client,
            cluster: network.directory.cluster_id(),
            shard: match self.target {
                Target::Seed(_) => ShardId(0),
                Target::Shard(shard) | Target::Node(_, shard) => shard,
            },
            guards: network.directory.credentials.guards(),
        };
        let connection = Connection::new(
            now,
            &self.address,
            preamble,
            &network.directory.credentials,
            network.resolver,
        )?;
        let connection = self.connection.insert(connection);
        connection.establish(now, network.registry, self.token)?;
        Ok(())
    }

    fn addresses<'d>(&self, directory: &'d Directory) -> Vec<&'d str> {
        match self.target {
            Target::Seed(index) => directory.seeds().skip(index).take(1).collect(),
            Target::Shard(shard) => directory.addresses_for(shard),
            Target::Node(node, shard) => match directory.addresses_of(node) {
                // Whoever answers may be that node, or may know where it is.
                own if own.is_empty() => directory.addresses_for(shard),
                own => own,
            },
        }
    }

    /// The first address after the last one that this round has not tried, and that is not resting.
    fn next_address<'d>(&self, now: Instant, directory: &'d Directory) -> Option<&'d str> {
        let mut addresses = self.addresses(directory);
        if let Some(last) = addresses.iter().position(|a| *a == self.address) {
            addresses.rotate_left(last + 1);
        }
        let resting = self.turned_away.iter().filter(|(_, at)| now < *at + REST);
        let barred = resting.map(|(address, _)| address).chain(&self.tried);
        (addresses.into_iter()).find(|address| !barred.clone().any(|barred| barred == address))
    }

    fn silent_at(&self) -> Option<Instant> {
        let moved_at = self.connection.as_ref()?.moved_at();
        let since = match self.node {
            Some(_) => self.session.unanswered_since()?.max(moved_at),
            None => moved_at,
        };
        Some(since + self.patience)
    }

    fn forget_faults(&mut self) {
        self.tried.clear();
        let is_avoided = |address: &String| self.turned_away.iter().any(|(a, _)| a == address);
        self.faults.retain(|(address, _)| is_avoided(address));
    }

    fn handle_reply(&mut self, now: Instant) {
        self.turned_away.retain(|(_, at)| now < *at + AVOIDANCE);
        self.forget_faults();
        self.backoff = BACKOFF_MIN;
        if self.calm_at.take_if(|at| *at <= now).is_some() {
            self.patience = PATIENCE_MIN;
        }
    }

    fn handle_fault(&mut self, now: Instant, fault: Fault, directory: &Directory) {
        let was_greeted = self.node.is_some();
        self.disconnect();
        // A connection that broke may only have been stale, so it does not count against the round
        // unless an earlier one to this address broke too.
        let is_repeat = self.faults.iter().any(|(a, _)| *a == self.address);
        if !was_greeted || is_repeat {
            self.tried.push(self.address.clone());
        }
        if was_greeted && fault.is_busy() {
            self.turned_away.retain(|(a, _)| *a != self.address);
            self.turned_away.push((self.address.clone(), now));
        }
        let round_is_over = self.next_address(now, directory).is_none();
        if fault.is_silence() && (was_greeted || round_is_over) {
            self.patience = PATIENCE_MAX.min(2 * self.patience);
            self.calm_at = Some(now + self.patience);
        }
        self.faults.retain(|(address, _)| *address != self.address);
        self.faults.push((self.address.clone(), fault));
        if round_is_over {
            self.end_round(now, directory);
        }
    }

    /// Backs off, and fails the calls that no further round could help.
    fn end_round(&mut self, now: Instant, directory: &Directory) {
        let addresses = self.addresses(directory);
        self.faults.retain(|(a, _)| addresses.contains(&a.as_str()));
        self.tried.clear();
        self.retry_at = Some(now + self.backoff);
        self.backoff = BACKOFF_MAX.min(2 * self.backoff);
        let error = match self.target {
            _ if self.faults().all(Fault::is_definite) => {
                Error::new(ErrorKind::Refused, self.describe())
            }
            Target::Node(node, _) if !self.faults().any(Fault::may_pass) => {
                let reason = if directory.addresses_of(node).is_empty() {
                    "no node that answers knows its address".into()
                } else {
                    self.describe()
                };
                let message = format!("node {node} is unreachable: {reason}");
                Error::new(ErrorKind::Unreachable, message)
            }
            _ => return,
        };
        self.session.sweep(now, Cause::Hopeless(error));
    }

    fn disconnect(&mut self) {
        self.connection = None;
        self.node = None;
        self.session.handle_disconnected();
    }
}
