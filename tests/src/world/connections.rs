//! The clients' connections, and their calls.

use rota_engine::shard::ClientId;
use rota_wire::NodeId;
use rota_wire::protocol::Batch;

use super::{Action, Client, Packet, World};

impl World {
    /// A new client, not yet connected.
    pub fn add_client(&mut self) -> usize {
        self.clients.push(Client::new(self.rng.u64(..)));
        self.clients.len() - 1
    }

    /// Closes a client's connection, if it has one.
    pub fn disconnect(&mut self, client: usize) {
        if let Some((old, connection)) = self.clients[client].connection.take() {
            self.with_shard(old, |shard, _| shard.handle_client_closed(connection));
        }
    }

    /// Moves a client to `node`, if that is up, and resends all that has no reply.
    pub fn connect(&mut self, client: usize, node: NodeId) {
        self.disconnect(client);
        if self.shard(node).is_some() {
            self.connections += 1;
            self.clients[client].connection = Some((node, ClientId(self.connections)));
            self.send(client, self.clients[client].unanswered());
        }
    }

    /// Makes a call, and returns its place in the history.
    pub fn call(&mut self, client: usize, name: &str, action: Action) -> usize {
        let place = self.history.call(client, name.into(), action);
        let batch = self.clients[client].start(place, &self.history.calls()[place]);
        self.send(client, batch);
        place
    }

    pub(super) fn client_on(&self, node: NodeId, connection: ClientId) -> Option<usize> {
        self.clients
            .iter()
            .position(|client| client.connection == Some((node, connection)))
    }

    pub(super) fn send(&mut self, client: usize, batches: impl IntoIterator<Item = Batch>) {
        if let Some((node, connection)) = self.clients[client].connection {
            self.sent.extend(
                batches
                    .into_iter()
                    .map(|batch| Packet::Request(node, connection, batch)),
            );
        }
    }
}
