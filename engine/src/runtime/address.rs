//! A node's own ports, and the address that it gives to clients.

use std::io;
use std::net::{IpAddr, SocketAddr, TcpListener, ToSocketAddrs};

use anyhow::{Context, Result, anyhow, ensure};
use rustix::net::{self, AddressFamily, SocketFlags, SocketType, sockopt};

const BACKLOG: i32 = 4096;

/// A port that is this node's, but takes no connection yet. While the node recovers, clients and
/// peers are refused at once, and so turn to another node without waiting.
pub(super) struct BoundPort {
    socket: TcpListener,
    address: String,
    flag: &'static str,
}

impl BoundPort {
    /// Binds `address`, which the user gave in `flag`.
    pub fn bind(address: &str, flag: &'static str) -> Result<Self> {
        let candidates = address.to_socket_addrs().with_context(|| {
            format!("cannot resolve {address:?}, from {flag}; it should be HOST:PORT")
        })?;
        let mut bound = Err(io::ErrorKind::AddrNotAvailable.into());
        for candidate in candidates {
            bound = bind(candidate);
            // Moving on to the name's next address would hide a conflict.
            if !matches!(&bound, Err(error) if error.kind() != io::ErrorKind::AddrInUse) {
                break;
            }
        }
        Ok(Self {
            socket: bound.map_err(|error| explain(error, address, flag))?,
            address: address.to_owned(),
            flag,
        })
    }

    pub fn local_address(&self) -> io::Result<SocketAddr> {
        self.socket.local_addr()
    }

    /// Starts to take connections. The listener does not block.
    pub fn listen(self) -> Result<TcpListener> {
        net::listen(&self.socket, BACKLOG)
            .map_err(|error| explain(error.into(), &self.address, self.flag))?;
        Ok(self.socket)
    }
}

/// The standard library's `bind` would listen at once.
fn bind(address: SocketAddr) -> io::Result<TcpListener> {
    let family = match address {
        SocketAddr::V4(_) => AddressFamily::INET,
        SocketAddr::V6(_) => AddressFamily::INET6,
    };
    let flags = SocketFlags::CLOEXEC | SocketFlags::NONBLOCK;
    let socket = net::socket_with(family, SocketType::STREAM, flags, None)?;
    sockopt::set_socket_reuseaddr(&socket, true)?;
    net::bind(&socket, &address)?;
    Ok(socket.into())
}

fn explain(error: io::Error, address: &str, flag: &str) -> anyhow::Error {
    let cause = match error.kind() {
        io::ErrorKind::AddrInUse => {
            "the port is already in use; stop what is using it, or choose another".into()
        }
        io::ErrorKind::AddrNotAvailable => "it is not an address of this machine".into(),
        _ => error.to_string(),
    };
    anyhow!("cannot listen on {address:?}, from {flag}: {cause}")
}

/// Where clients reach a node that was asked to `listen`, and was given `port`.
pub(super) fn client_address(
    advertise: Option<&str>,
    listen: &str,
    port: u16,
    peer_address: &str,
) -> Result<String> {
    let address = advertise.map_or_else(|| format!("{}:{port}", host(listen)), str::to_owned);
    ensure!(
        is_host_and_port(&address),
        "--advertise {address:?} is not HOST:PORT"
    );
    let named = host(&address);
    let ip = named.trim_matches(['[', ']']).parse();
    if ip.is_ok_and(|ip: IpAddr| ip.is_unspecified()) {
        return Ok(address.replacen(named, host(peer_address), 1));
    }
    Ok(address)
}

pub(super) fn is_host_and_port(address: &str) -> bool {
    const HOST_BYTES_MAX: usize = 255;
    address.rsplit_once(':').is_some_and(|(host, port)| {
        (1..=HOST_BYTES_MAX).contains(&host.len())
            && host.bytes().all(|byte| byte.is_ascii_graphic())
            && port.parse().is_ok_and(|port: u16| port > 0)
    })
}

fn host(address: &str) -> &str {
    address.rsplit_once(':').map_or(address, |(host, _)| host)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn clients_are_given_an_address_that_they_can_dial() {
        for (advertise, listen, expected) in [
            (None, "db.internal:7401", "db.internal:7401"),
            (None, "[::1]:0", "[::1]:7401"),
            (None, "0.0.0.0:7401", "peer:7401"),
            (None, "[::]:7401", "peer:7401"),
            (Some("public:80"), "0.0.0.0:7401", "public:80"),
        ] {
            let address = client_address(advertise, listen, 7401, "peer:7501");
            assert_eq!(address.unwrap(), expected);
        }
        assert!(client_address(Some("public"), "a:1", 1, "peer:7501").is_err());
    }

    #[test]
    fn a_port_in_use_is_named_with_its_flag() {
        let first = BoundPort::bind("127.0.0.1:0", "--listen").unwrap();
        let address = first.local_address().unwrap().to_string();
        let _listener = first.listen().unwrap();
        let error = BoundPort::bind(&address, "--listen").err().unwrap();
        let expected = format!("{address:?}, from --listen: the port is already in use");
        assert!(error.to_string().contains(&expected), "{error}");
    }
}
