//! A shard's client connections, and the back-pressure on them.
//!
//! A client is not read while the shard has no room for its last batch, while the intake has none
//! for its next, or while it is slow to take its responses. TCP then holds up the client itself.

use std::cell::RefCell;
use std::rc::Rc;
use std::time::Duration;

use foldhash::HashMap;
use rota_wire::limits::FRAME_BYTES_MAX;
use rota_wire::protocol::{Batch, Request, Response};

use super::connection::{Connection, Ended, Limit};
use super::host::Host;
use crate::shard::{ClientId, Now, Shard};

/// A client is blocked while more than this waits to be sent to it.
const QUEUED_BYTES_MAX: usize = 1 << 20;

/// How long a client that has stopped may keep the intake's room from the others.
const STALL_MAX: Duration = Duration::from_secs(5);

/// The task of one client connection.
pub(super) async fn serve(host: &RefCell<Host>, connection: &Rc<Connection>) {
    connection.allow(FRAME_BYTES_MAX, Some(Limit::Stall(STALL_MAX)));
    connection.ration();
    let id = host.borrow_mut().add_client(connection);
    let ended = loop {
        match connection.receive::<Request>().await {
            Ok(request) => host.borrow_mut().handle_request(id, request),
            Err(ended) => break ended,
        }
    };
    host.borrow_mut().remove_client(id);
    if let Ended::Malformed(_) | Ended::Stalled = ended {
        let ip = connection.remote.ip();
        let warning = format!("closed the connection of a client at {ip}: {ended}");
        host.borrow().node.warn(warning);
    }
    match ended {
        Ended::Malformed(error) => {
            connection.send(&Response::Refused(error.to_string()));
            connection.part().await;
        }
        Ended::Dismissed => connection.part().await,
        // It may have closed only its own half.
        _ => connection.flush(),
    }
}

struct Client {
    connection: Rc<Connection>,
    /// The batch that the shard had no room for.
    held: Option<Batch>,
    blocked: bool,
    touched: bool,
}

impl Client {
    fn pause_or_resume(&self) {
        let paused = self.held.is_some() || self.blocked;
        self.connection.set_paused(paused);
    }
}

/// The lists may name clients that have gone; those drop out when the list is next gone through.
#[derive(Default)]
pub(super) struct Clients {
    clients: HashMap<ClientId, Client>,
    last_id: u64,
    /// Those with a held batch, longest waiting first.
    holding: Vec<ClientId>,
    blocked: Vec<ClientId>,
    /// Those with responses queued since the last flush.
    touched: Vec<ClientId>,
}

impl Clients {
    pub fn add(&mut self, connection: &Rc<Connection>) -> ClientId {
        self.last_id += 1;
        let id = ClientId(self.last_id);
        let client = Client {
            connection: Rc::clone(connection),
            held: None,
            blocked: false,
            touched: false,
        };
        self.clients.insert(id, client);
        id
    }

    pub fn remove(&mut self, id: ClientId) {
        self.clients.remove(&id);
    }

    pub fn dismiss(&mut self, id: ClientId) {
        if let Some(client) = self.clients.get_mut(&id) {
            client.held = None;
            client.connection.close(Ended::Dismissed);
        }
    }

    pub fn send(&mut self, id: ClientId, response: &Response) {
        if let Some(client) = self.clients.get_mut(&id) {
            client.connection.send(response);
            if !std::mem::replace(&mut client.touched, true) {
                self.touched.push(id);
            }
        }
    }

    pub fn send_to_all(&mut self, response: &Response) {
        let ids: Vec<_> = self.clients.keys().copied().collect();
        ids.into_iter().for_each(|id| self.send(id, response));
    }

    /// Gives a batch to the shard, or holds it until there is room.
    pub fn offer(&mut self, shard: &mut Shard, now: Now, id: ClientId, batch: Batch) {
        if shard.has_room_for(id, &batch) {
            shard.handle_batch(now, id, batch);
        } else if let Some(client) = self.clients.get_mut(&id) {
            client.held = Some(batch);
            client.pause_or_resume();
            self.holding.push(id);
        }
    }

    /// Gives the shard the held batches that it has room for, and says whether there were any.
    pub fn admit_held(&mut self, shard: &mut Shard, now: Now) -> bool {
        let mut admitted = false;
        self.holding.retain(|&id| {
            let Some(client) = self.clients.get_mut(&id) else {
                return false;
            };
            if let Some(batch) = client.held.take_if(|batch| shard.has_room_for(id, batch)) {
                shard.handle_batch(now, id, batch);
                client.pause_or_resume();
                admitted = true;
            }
            client.held.is_some()
        });
        admitted
    }

    /// Unblocks the clients that have caught up with their responses.
    pub fn unblock(&mut self, shard: &mut Shard) {
        self.blocked.retain(|&id| {
            let Some(client) = self.clients.get_mut(&id) else {
                return false;
            };
            if client.connection.queued_bytes() <= QUEUED_BYTES_MAX {
                client.blocked = false;
                client.pause_or_resume();
                shard.set_client_blocked(id, false);
            }
            client.blocked
        });
    }

    /// Writes to each client that has new responses, and blocks those that fall behind.
    pub fn flush(&mut self, shard: &mut Shard) {
        for id in self.touched.drain(..) {
            let Some(client) = self.clients.get_mut(&id) else {
                continue;
            };
            client.touched = false;
            client.connection.flush();
            if !client.blocked && client.connection.queued_bytes() > QUEUED_BYTES_MAX {
                client.blocked = true;
                client.pause_or_resume();
                shard.set_client_blocked(id, true);
                self.blocked.push(id);
            }
        }
    }
}
