//! Addresses and lists, as people type them.

use std::net::Ipv6Addr;

use rota_wire::{Member, NodeId};

use crate::runtime::Cores;

/// The client port of an address that names none.
pub(super) const CLIENT_PORT: u16 = 7401;

/// The peer port of an address that names none.
const PEER_PORT: u16 = 7501;

const METRICS_PORT: u16 = 7601;

/// Where a node listens, and where a client looks for it, unless they are told otherwise.
pub(super) const DEFAULT_ADDRESS: &str = "127.0.0.1:7401";

/// The most cores that a set of the kernel's can name.
const CORES_MAX: usize = 1024;

/// One client address, as `HOST:PORT`.
pub(super) fn parse_address(text: &str) -> Result<String, String> {
    host_and_port(text, CLIENT_PORT)
}

/// One peer address, as `HOST:PORT`.
pub(super) fn parse_peer_address(text: &str) -> Result<String, String> {
    host_and_port(text, PEER_PORT)
}

/// The address of the port for metrics.
pub(super) fn parse_metrics_address(text: &str) -> Result<String, String> {
    host_and_port(text, METRICS_PORT)
}

/// Client addresses, as `HOST:PORT,HOST:PORT`.
pub fn parse_addresses(text: &str) -> Result<String, String> {
    let addresses: Vec<_> = items(text).map(parse_address).collect::<Result<_, _>>()?;
    if addresses.is_empty() {
        return Err(format!("give an address, such as {DEFAULT_ADDRESS}"));
    }
    Ok(addresses.join(","))
}

/// The members of a cluster.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Peers(pub Vec<Member>);

/// Parses `1=HOST:PORT,2=HOST:PORT`. A list with no ids at all is numbered from 1.
pub(super) fn parse_peers(text: &str) -> Result<Peers, String> {
    let tight = tighten(text, "=");
    let member = |(place, item): (u16, &str)| {
        let (id, address) = match item.split_once('=') {
            Some((id, address)) => (id.parse().ok(), address),
            None => ((!text.contains('=')).then_some(place), item),
        };
        let id = id.ok_or_else(|| format!("{item:?} is not ID=HOST:PORT, such as 1=db1:7501"))?;
        Ok(Member::new(NodeId(id), host_and_port(address, PEER_PORT)?))
    };
    let members = (1..=u16::MAX).zip(items(&tight)).map(member);
    members.collect::<Result<_, String>>().map(Peers)
}

/// Parses `all`, `none`, or a list such as `0,2,4-7`.
pub(super) fn parse_cores(text: &str) -> Result<Cores, String> {
    let refuse = || format!("{text:?} is not all, none, or a list of cores such as 0,2,4-7");
    let list = tighten(&text.to_lowercase(), "-");
    match list.as_str() {
        "all" => return Ok(Cores::All),
        "none" => return Ok(Cores::None),
        _ => {}
    }
    let mut cores = Vec::new();
    for item in items(&list) {
        let (first, last) = item.split_once('-').unwrap_or((item, item));
        match (first.parse::<usize>(), last.parse::<usize>()) {
            (Ok(first), Ok(last)) if first <= last && last < CORES_MAX => {
                for core in first..=last {
                    if !cores.contains(&core) {
                        cores.push(core);
                    }
                }
            }
            _ => return Err(refuse()),
        }
    }
    (!cores.is_empty())
        .then_some(Cores::List(cores))
        .ok_or_else(refuse)
}

fn items(list: &str) -> impl Iterator<Item = &str> {
    let separator = |c: char| c == ',' || c == ';' || c.is_whitespace();
    list.split(separator).filter(|item| !item.is_empty())
}

/// Removes the spaces around each `sign`.
fn tighten(text: &str, sign: &str) -> String {
    let parts: Vec<_> = text.split(sign).map(str::trim).collect();
    parts.join(sign)
}

/// Fills in what is missing. A missing host is loopback: nothing is exposed unless it is asked for.
fn host_and_port(text: &str, default_port: u16) -> Result<String, String> {
    let refuse = || format!("{text:?} is not HOST:PORT, a host, or a port from 1 to 65535");
    let address = text.trim().to_ascii_lowercase();
    let address = address
        .split_once("://")
        .map_or(&*address, |(_, rest)| rest);
    let address = address.trim_end_matches('/');
    if let Ok(ip) = address.trim_matches(['[', ']']).parse::<Ipv6Addr>() {
        return Ok(format!("[{ip}]:{default_port}"));
    }
    let (host, port) = match address.rsplit_once(':') {
        Some((host, port)) => (host, port.parse().ok()),
        None if address.bytes().all(|b| b.is_ascii_digit()) => ("", address.parse().ok()),
        None => (address, Some(default_port)),
    };
    let port: u16 = port.filter(|port| *port > 0).ok_or_else(refuse)?;
    let bracketed = host.strip_prefix('[').and_then(|ip| ip.strip_suffix(']'));
    let named = |b: u8| b.is_ascii_alphanumeric() || b".-_".contains(&b);
    match host {
        "" => Ok(format!("127.0.0.1:{port}")),
        _ if host.bytes().all(named) => Ok(format!("{host}:{port}")),
        _ if bracketed.is_some_and(|ip| ip.parse::<Ipv6Addr>().is_ok()) => {
            Ok(format!("{host}:{port}"))
        }
        _ => Err(refuse()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn addresses_are_completed() {
        for (text, expected) in [
            ("7402", "127.0.0.1:7402"),
            (":7402", "127.0.0.1:7402"),
            (" DB1 ", "db1:7401"),
            ("10.0.0.1", "10.0.0.1:7401"),
            ("::1", "[::1]:7401"),
            ("[::1]:9", "[::1]:9"),
            ("tcp://db1:9/", "db1:9"),
            ("a:1, b:2;c:3 d:4,", "a:1,b:2,c:3,d:4"),
        ] {
            assert_eq!(parse_addresses(text).as_deref(), Ok(expected));
        }
        for text in [
            "", ",", "db:", "db:0", "70000", "db:http", "a:b:1", "d\u{1b}b",
        ] {
            assert!(parse_addresses(text).is_err(), "{text}");
        }
    }

    #[test]
    fn peers_are_numbered_only_if_none_has_an_id() {
        let expected = [(1, "a:7501"), (2, "b:9"), (3, "127.0.0.1:8")];
        let expected = Peers(expected.map(|(id, at)| Member::new(NodeId(id), at)).into());
        for text in ["1=a,2=b:9,3=8", " 1 = a , 2= b:9\n3 =8, ", "a b:9 8"] {
            assert_eq!(parse_peers(text).as_ref(), Ok(&expected));
        }
        for text in ["1=a,b", "one=a", "1="] {
            assert!(parse_peers(text).is_err(), "{text}");
        }
    }

    #[test]
    fn cores_are_listed_once_in_order() {
        assert!(matches!(parse_cores(" None"), Ok(Cores::None)));
        assert!(
            matches!(parse_cores("6, 2 - 4,3,"), Ok(Cores::List(list)) if list == [6, 2, 3, 4])
        );
        for text in ["", "3-1", "-1", "some", "0-99999999999"] {
            assert!(parse_cores(text).is_err(), "{text}");
        }
    }
}
