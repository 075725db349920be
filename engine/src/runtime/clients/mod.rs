//! A shard's client connections, and the back-pressure on them.
//!
//! A client is not read while the shard has no room for its last batch, while the intake has none
//! for its next, or while it is slow to take its responses. TCP then holds up the client itself.
//!
//! A turn touches only the clients that something has happened to, so idle ones cost it nothing.

mod admission;
mod backlog;
mod pass;

use std::cell::RefCell;
use std::rc::Rc;
use std::time::Duration;

use foldhash::HashMap;
use rota_wire::limits::FRAME_BYTES_MAX;
use rota_wire::protocol::{Batch, Guards, Origin, Response, Right, Topology};

use self::admission::{Admission, Queries};
use self::backlog::{Backlog, Standing};
use self::pass::Pass;
use super::connection::{Connection, Ended, Limit};
use super::host::Host;
use super::node::Node;
use super::outbox::Unsent;
use crate::shard::{ClientId, Now, Shard};

/// How long a client that has stopped may keep the intake's room from the others.
const STALL_MAX: Duration = Duration::from_secs(5);

/// The task of one client connection.
pub(super) async fn serve(
    node: &Node,
    host: &RefCell<Host>,
    connection: &Rc<Connection>,
    guards: Guards,
) {
    let refuse = |reason: String| {
        node.warn(format!(
            "refused a client at {}: {reason}",
            connection.remote.ip()
        ));
        connection.send(&Response::Refused(reason));
        Ended::Dismissed
    };
    connection.ration();
    let mut pass = match Pass::obtain(&node.keyring, connection, guards).await {
        Ok(pass) => pass,
        Err(reason) => {
            refuse(reason);
            return connection.part().await;
        }
    };
    connection.allow(FRAME_BYTES_MAX, Some(Limit::Stall(STALL_MAX)));
    connection.pace(&node.link, None);
    let id = host.borrow_mut().add_client(connection, pass.right);
    let ended = loop {
        match connection.receive().await {
            Ok(request) => match pass.check(&node.keyring, &request) {
                Ok(()) => host.borrow_mut().handle_request(id, request),
                Err(reason) => break refuse(reason),
            },
            Err(ended) => break ended,
        }
    };
    host.borrow_mut().remove_client(id);
    if let Ended::Malformed(_) | Ended::Stalled | Ended::Backlog = ended {
        let ip = connection.remote.ip();
        node.warn(format!(
            "closed the connection of a client at {ip}: {ended}"
        ));
    }
    match ended {
        Ended::Malformed(error) => {
            connection.send(&Response::Refused(error.to_string()));
            connection.part().await;
        }
        Ended::Dismissed => connection.part().await,
        Ended::Backlog => connection.discard_unsent(),
        // It may have closed only its own half.
        _ => connection.flush(),
    }
}

struct Client {
    connection: Rc<Connection>,
    right: Right,
    /// The batch that there was no room for.
    held: Option<Batch>,
    queries: Queries,
    /// For how many sweeps its writes have waited with no word to it.
    queued_sweeps: u8,
    /// Whether too much waits to be sent to it.
    behind: bool,
    standing: Standing,
    touched: bool,
}

impl Client {
    fn pause_or_resume(&self) {
        let paused = self.held.is_some() || self.behind;
        self.connection.set_paused(paused);
    }
}

/// Lists of ids may name clients that have gone; those drop out when the list is next gone through.
type ClientMap = HashMap<ClientId, Client>;

#[derive(Default)]
pub(super) struct Clients {
    clients: ClientMap,
    last_id: u64,
    admission: Admission,
    backlog: Backlog,
    /// Those with responses queued since the last flush.
    touched: Vec<ClientId>,
}

impl Clients {
    pub fn add(&mut self, connection: &Rc<Connection>, right: Right) -> ClientId {
        self.last_id += 1;
        let id = ClientId(self.last_id);
        let client = Client {
            connection: Rc::clone(connection),
            right,
            held: None,
            queries: Queries::default(),
            queued_sweeps: 0,
            behind: false,
            standing: Standing::Silent,
            touched: false,
        };
        self.clients.insert(id, client);
        id
    }

    pub fn remove(&mut self, id: ClientId) {
        if let Some(client) = self.clients.remove(&id) {
            self.admission.remove(&client);
            self.backlog.remove(id);
        }
    }

    pub fn dismiss(&mut self, id: ClientId) {
        if let Some(client) = self.clients.get_mut(&id) {
            client.held = None;
            client.connection.close(Ended::Dismissed);
        }
    }

    pub fn send(&mut self, id: ClientId, response: &Response) {
        if let Some(client) = self.clients.get_mut(&id) {
            if let Response::Answer(answer) = response {
                self.admission.answered(client, answer);
                self.backlog.answered(id, client);
            }
            client.connection.send(response);
            if !std::mem::replace(&mut client.touched, true) {
                self.touched.push(id);
            }
        }
    }

    pub fn ids(&self) -> Vec<ClientId> {
        self.clients.keys().copied().collect()
    }

    pub fn send_topology(&mut self, id: ClientId, topology: &Topology) {
        if let Some(right) = self.clients.get(&id).map(|client| client.right) {
            self.send(
                id,
                &Response::Topology(Box::new(Topology {
                    right,
                    ..topology.clone()
                })),
            );
        }
    }

    /// Gives a batch to the shard, or holds it until there is room.
    pub fn offer(&mut self, shard: &mut Shard, now: Now, id: ClientId, batch: Batch) {
        if let Some(client) = self.clients.get_mut(&id) {
            if let Origin::Query { .. } = batch.origin() {
                self.backlog.asked(shard, id, client);
            }
            self.admission.offer(shard, now, id, client, batch);
        }
    }

    /// Gives the shard the held batches that it has room for, and says whether there were any.
    pub fn admit_held(&mut self, shard: &mut Shard, now: Now) -> bool {
        self.admission.admit_held(shard, now, &mut self.clients)
    }

    /// Tells the shard whom it may answer in this turn, and with how much.
    pub fn ration_answers(&mut self, shard: &mut Shard, unsent: &Unsent) {
        self.backlog.ration(shard, &mut self.clients, unsent);
    }

    /// Writes to each client that has new responses, and blocks those that fall behind.
    pub fn flush(&mut self, shard: &mut Shard) {
        for id in self.touched.drain(..) {
            if let Some(client) = self.clients.get_mut(&id) {
                client.touched = false;
                client.connection.flush();
                self.backlog.review(shard, id, client);
            }
        }
    }

    /// Whether another turn would let some client go on, even if nothing arrives.
    pub fn is_unfinished(&self) -> bool {
        self.admission.is_unfinished() || self.backlog.is_unfinished()
    }

    /// Closes the slowest readers if memory is short, and reassures the writers that wait.
    pub fn sweep(&mut self, shard: &mut Shard, unsent: &Unsent) {
        let queries_wait = self.admission.is_full_of_queries();
        (self.backlog).sweep(shard, &mut self.clients, unsent, queries_wait);
        for id in self.admission.sweep(&mut self.clients) {
            self.send(id, &Response::Working);
        }
    }
}
