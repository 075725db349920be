//! What a node shows to whatever watches it: metrics, its health and whether it is ready.

mod http;
mod metrics;

use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::sync::Mutex;
use std::time::{Duration, Instant};
use std::{io, thread};

use rota_wire::ShardStatus;

pub(super) use self::http::serve;
use super::node::Node;

/// A shard reports four times a second, so one that is silent for this long is stuck.
const SILENCE_MAX: Duration = Duration::from_secs(5);

/// Each shard's last report, and when it made it.
pub(super) struct Board(Mutex<Vec<Option<(Instant, ShardStatus)>>>);

impl Board {
    pub fn new(shards: u16) -> Self {
        Self(Mutex::new(vec![None; shards.into()]))
    }

    pub fn post(&self, status: ShardStatus) {
        let shard = usize::from(status.shard.0);
        self.0.lock().unwrap()[shard] = Some((Instant::now(), status));
    }

    fn reports(&self) -> Vec<ShardStatus> {
        self.0
            .lock()
            .unwrap()
            .iter()
            .flatten()
            .map(|(_, status)| status.clone())
            .collect()
    }

    /// Only what a restart might cure counts: a node that lacks a majority is healthy.
    fn sickness(&self) -> Option<String> {
        let reports = self.0.lock().unwrap();
        reports.iter().flatten().find_map(|(at, status)| {
            let shard = status.shard;
            if at.elapsed() > SILENCE_MAX {
                return Some(format!("shard {shard} is stuck"));
            }
            (status.disk_stalled).then(|| format!("shard {shard}: its disk is stalled"))
        })
    }

    fn unready(&self) -> Option<String> {
        let sickness = self.sickness();
        let reports = self.0.lock().unwrap();
        let reason = |(shard, report): (usize, &Option<(Instant, ShardStatus)>)| {
            let reason = report
                .as_ref()
                .map_or(Some("it is recovering"), |(_, status)| {
                    status.unready.as_deref()
                })?;
            Some(format!("shard {shard}: {reason}"))
        };
        sickness.or_else(|| reports.iter().enumerate().find_map(reason))
    }
}

/// Where a service manager waits to hear that the node is ready, if one does.
pub(super) fn manager() -> Option<SocketAddr> {
    let name = std::env::var_os("NOTIFY_SOCKET")?;
    match name.as_bytes() {
        [b'@', name @ ..] => SocketAddr::from_abstract_name(name).ok(),
        _ => SocketAddr::from_pathname(name).ok(),
    }
}

/// Tells it what the node waits for, until it is ready.
pub(super) fn notify(node: &Node, board: &Board, manager: &SocketAddr) -> io::Result<()> {
    let socket = UnixDatagram::unbound()?;
    while let Some(reason) = board.unready() {
        if node.is_stopping() {
            return Ok(());
        }
        socket.send_to_addr(format!("STATUS={reason}").as_bytes(), manager)?;
        thread::sleep(Duration::from_millis(250));
    }
    socket
        .send_to_addr(b"READY=1\nSTATUS=serving", manager)
        .map(drop)
}
