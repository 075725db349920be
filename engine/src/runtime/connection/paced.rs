//! Connections on an emulated link.

use std::rc::Rc;
use std::sync::Arc;
use std::time::Instant;

use rota_wire::NodeId;

use super::Connection;
use crate::runtime::shaping::Link;

impl Connection {
    /// From here on, holds bytes back as `link` would on their way to `peer`, or else to a client.
    pub fn pace(&self, link: &Arc<Link>, peer: Option<NodeId>) {
        let mut state = self.state.borrow_mut();
        let queued_bytes = state.queue.pushed_bytes();
        state.pacer = link.pacer(peer, queued_bytes);
        state.queue.allowed_bytes = state.pacer.as_ref().map(|_| queued_bytes);
    }

    /// Writes what has arrived by `now`, and says when there will be more to do.
    pub fn release_all(connections: &[Rc<Self>], now: Instant) -> Option<Instant> {
        let book = |connection: &&Rc<Self>| {
            let mut state = connection.state.borrow_mut();
            state.pacer.as_mut().is_some_and(|pacer| pacer.book(now))
        };
        while connections.iter().filter(book).count() > 0 {}
        let wakes = connections.iter().filter_map(|open| open.release(now));
        wakes.min()
    }

    fn release(&self, now: Instant) -> Option<Instant> {
        let mut state = self.state.borrow_mut();
        if let Some(bytes) = state.pacer.as_mut()?.arrived(now) {
            state.queue.allowed_bytes = Some(bytes);
            state.flush();
            // The shard may be waiting for a client's queue to shrink.
            if state.rationed {
                state.shared.unsent.note_drained();
                state.shared.driver.wake();
            }
        }
        state.pacer.as_ref()?.next_wake()
    }
}
