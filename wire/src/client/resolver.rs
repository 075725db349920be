//! Looks host names up on short-lived threads, because the system's resolver blocks.

use std::collections::HashMap;
use std::net::{SocketAddr, ToSocketAddrs};
use std::sync::{Arc, OnceLock};

use super::inbox::Inbox;

/// An address's IP addresses, or why it has none, once that is known.
pub(super) type Lookup = Arc<OnceLock<Result<Vec<SocketAddr>, String>>>;

#[derive(Debug)]
pub(super) struct Resolver {
    inbox: Arc<Inbox>,
    /// The lookups under way, so that a slow resolver costs one thread for each name.
    lookups: HashMap<String, Lookup>,
}

impl Resolver {
    pub(super) fn new(inbox: Arc<Inbox>) -> Self {
        let lookups = HashMap::new();
        Self { inbox, lookups }
    }

    pub(super) fn resolve(&mut self, address: &str) -> Lookup {
        if let Ok(literal) = address.parse() {
            return Arc::new(Ok(vec![literal]).into());
        }
        self.lookups.retain(|_, lookup| lookup.get().is_none());
        let start = |address: &String| {
            let lookup = Lookup::default();
            let (address, result, inbox) = (address.clone(), lookup.clone(), self.inbox.clone());
            let thread = std::thread::Builder::new().name("rota-resolve".into());
            let spawned = thread.spawn(move || {
                let found = address.to_socket_addrs().map(Iterator::collect);
                result.get_or_init(|| found.map_err(|error| error.to_string()));
                inbox.wake();
            });
            if let Err(error) = spawned {
                lookup.get_or_init(|| Err(error.to_string()));
            }
            lookup
        };
        let entry = self.lookups.entry(address.to_owned());
        entry.or_insert_with_key(start).clone()
    }
}
