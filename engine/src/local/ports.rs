//! Loopback ports that stay free while their node is down.
//!
//! Binding port 0 and letting go is a race: the kernel may give the same port to any outgoing
//! connection, and another cluster may pick it too. So ports come from outside the range that the
//! kernel hands out, and each is claimed by binding an abstract Unix socket named after it. Such a
//! name belongs to the network namespace, as the port does, and is released when its process ends.

use std::io;
use std::net::{Ipv4Addr, SocketAddrV4};
use std::ops::RangeInclusive;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};

use rustix::net::{AddressFamily, SocketFlags, SocketType, bind, socket_with, sockopt};

/// Most well-known services listen below this.
const LOWEST_PORT: u16 = 12000;
const DEFAULT_EPHEMERAL_PORTS: RangeInclusive<u16> = 32768..=60999;
const TRIES: usize = 1000;

/// A port on 127.0.0.1 that was free when it was reserved, and that no other `ReservedPort` in any
/// process can name until this one is dropped.
#[derive(Debug)]
pub struct ReservedPort {
    port: u16,
    _claim: UnixDatagram,
}

impl ReservedPort {
    /// Reserves any free port.
    pub fn any() -> io::Result<Self> {
        let ephemeral = ephemeral_ports();
        let candidates = std::iter::repeat_with(|| fastrand::u16(LOWEST_PORT..));
        // Where the kernel may hand out every port, one of those has to do.
        let outside = (candidates.take(TRIES)).filter(|port| !ephemeral.contains(port));
        let anywhere = (0..TRIES).map(|_| fastrand::u16(LOWEST_PORT..));
        let mut failure = io::ErrorKind::AddrInUse.into();
        for port in outside.chain(anywhere) {
            match Self::exactly(port) {
                Ok(reserved) => return Ok(reserved),
                Err(error) => failure = error,
            }
        }
        Err(failure)
    }

    /// Reserves this port, if it is free.
    pub fn exactly(port: u16) -> io::Result<Self> {
        let name = SocketAddr::from_abstract_name(format!("rota-port-{port}"))?;
        let claim = UnixDatagram::bind_addr(&name)?;
        // The trial socket never listens. A copy that lives on for a moment in a child forked by
        // another thread therefore cannot keep the node from binding.
        let (family, flags) = (AddressFamily::INET, SocketFlags::CLOEXEC);
        let trial = socket_with(family, SocketType::STREAM, flags, None)?;
        sockopt::set_socket_reuseaddr(&trial, true)?;
        bind(&trial, &SocketAddrV4::new(Ipv4Addr::LOCALHOST, port))?;
        Ok(Self {
            port,
            _claim: claim,
        })
    }

    /// The port's number.
    pub fn port(&self) -> u16 {
        self.port
    }

    /// The port as `HOST:PORT`.
    pub fn address(&self) -> String {
        SocketAddrV4::new(Ipv4Addr::LOCALHOST, self.port).to_string()
    }
}

fn ephemeral_ports() -> RangeInclusive<u16> {
    let text = std::fs::read_to_string("/proc/sys/net/ipv4/ip_local_port_range");
    let text = text.unwrap_or_default();
    let mut bounds = text.split_whitespace().map(str::parse);
    match (bounds.next(), bounds.next()) {
        (Some(Ok(low)), Some(Ok(high))) => low..=high,
        _ => DEFAULT_EPHEMERAL_PORTS,
    }
}

#[cfg(test)]
mod tests {
    use std::net::TcpListener;

    use super::*;

    #[test]
    fn a_reserved_port_can_be_bound_but_not_reserved_again() {
        let reserved = ReservedPort::any().unwrap();
        let error = ReservedPort::exactly(reserved.port()).unwrap_err();
        assert_eq!(error.kind(), io::ErrorKind::AddrInUse);
        TcpListener::bind(reserved.address()).unwrap();
    }

    #[test]
    fn a_port_with_a_listener_is_not_free() {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let error = ReservedPort::exactly(listener.local_addr().unwrap().port()).unwrap_err();
        assert_eq!(error.kind(), io::ErrorKind::AddrInUse);
    }
}
