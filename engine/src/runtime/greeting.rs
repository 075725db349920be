//! Who may connect, and what is said to those who may not.

use bytes::Bytes;
use rota_wire::protocol::{
    ClusterId, Greeting, Guards, Message, PeerHello, Preamble, Response, Role, WireError,
};
use rota_wire::{ClusterSettings, NodeId};

use super::address::is_host_and_port;

/// Why a connection is turned away at the port.
#[derive(Debug, PartialEq, Eq)]
pub(super) struct Refusal {
    /// Whose protocol the dialler speaks, if it is Rota's.
    pub role: Option<Role>,
    pub reason: String,
}

impl Refusal {
    /// The reason, in a form that the dialler can read.
    pub fn encode(&self) -> Bytes {
        let reason = self.reason.clone();
        match self.role {
            Some(Role::Client) => Response::Refused(reason).to_frame().encode(),
            Some(Role::Peer) => Greeting::Refused(reason).to_frame().encode(),
            // Legible in a terminal, and an error reply to a Redis client.
            None => format!("-ERR {reason}\r\n").into(),
        }
    }
}

/// Says that the node is overloaded, in a form after which the dialler tries again.
pub(super) fn encode_busy(role: Role, reason: &str) -> Bytes {
    match role {
        Role::Client => Response::Busy(reason.into()).to_frame().encode(),
        // A peer dials again whatever it is told.
        Role::Peer => Greeting::Refused(reason.into()).to_frame().encode(),
    }
}

/// Judges the first bytes to arrive at the port for `port`'s role; `None` asks for more.
pub(super) fn check_preamble(
    bytes: &[u8],
    port: Role,
    settings: &ClusterSettings,
    guards: Guards,
) -> Result<Option<Preamble>, Refusal> {
    let decoded = Preamble::decode(bytes).map_err(|error| Refusal {
        role: (error != WireError::NotRota).then_some(port),
        reason: format!("this is a Rota node's {} port, and {error}", name(port)),
    });
    let Some(preamble) = decoded? else {
        return Ok(None);
    };
    let any_will_do = preamble.role == Role::Client && preamble.cluster == ClusterId::ANY;
    let reason = match (preamble.role, port) {
        (Role::Client, Role::Peer) => {
            "this is a node's peer port; clients use its client port, the one in --listen".into()
        }
        (Role::Peer, Role::Client) => {
            "this is a node's client port; --peers must list the nodes' peer ports".into()
        }
        _ if !any_will_do && preamble.cluster != ClusterId::of(&settings.name) => format!(
            "the node dialled belongs to cluster {:?}, and the dialler to another cluster; \
             check the addresses and --cluster",
            settings.name
        ),
        _ if preamble.shard.0 >= settings.shards => format!(
            "there is no shard {}: the node dialled has --shards {}",
            preamble.shard, settings.shards
        ),
        _ if guards.tls && !preamble.guards.tls => {
            "this node takes only TLS; give --tls-ca, and to a node --tls-cert and --tls-key too"
                .into()
        }
        _ if !guards.tls && preamble.guards.tls => {
            "this node does not use TLS: it was started with no --tls-cert".into()
        }
        (Role::Client, _) if guards.token && !preamble.guards.token => {
            "this node needs a token; give --token-file".into()
        }
        _ => return Ok(Some(preamble)),
    };
    let role = Some(preamble.role);
    Err(Refusal { role, reason })
}

pub(super) fn name(role: Role) -> &'static str {
    match role {
        Role::Client => "client",
        Role::Peer => "peer",
    }
}

/// Judges a peer's hello. `dialled` is the node that this one meant to reach, if it dialled.
///
/// Both nodes log the reason, so it says from whose side it speaks.
pub(super) fn check_hello(
    ours: &PeerHello,
    theirs: &PeerHello,
    dialled: Option<NodeId>,
) -> Result<(), String> {
    let (we, they) = (ours.node, theirs.node);
    if let Some(difference) = ours.settings.difference(&theirs.settings) {
        return Err(format!(
            "node {they} (there) and node {we} (here) have different settings: {difference}; \
             give `rota init` the same ones on every node"
        ));
    }
    // A node that has joined dials all who were there before it, and some of them may not have heard of it yet.
    let is_founder = |node| ours.settings.members.iter().any(|member| member.id == node);
    let may_dial = if is_founder(they) {
        is_founder(we) && they < we
    } else {
        they != we && they.0 > 0
    };
    match dialled {
        Some(meant) if meant != they => Err(format!(
            "node {they} answers at the address that --peers gives for node {meant}"
        )),
        None if !may_dial => Err(format!(
            "node {we} is dialled only by founders with lower ids and by nodes that joined later, \
             not by a node {they}"
        )),
        _ if !is_host_and_port(&theirs.client_address) => {
            Err(format!("node {they}'s client address is not HOST:PORT"))
        }
        _ => Ok(()),
    }
}

#[cfg(test)]
mod tests {
    use rota_wire::ShardId;
    use rota_wire::protocol::Frame;

    use super::*;
    use crate::runtime::test_settings;

    fn preamble(role: Role, cluster: ClusterId, shard: u16) -> [u8; Preamble::BYTES] {
        let shard = ShardId(shard);
        let preamble = Preamble {
            role,
            cluster,
            shard,
            guards: Guards::default(),
        };
        preamble.encode()
    }

    fn check(bytes: &[u8], port: Role) -> Result<Option<Preamble>, Refusal> {
        check_preamble(bytes, port, &test_settings("blue", 2), Guards::default())
    }

    fn hello(node: u16, shards: u16) -> PeerHello {
        PeerHello {
            node: NodeId(node),
            settings: test_settings("blue", shards),
            client_address: "host:7401".into(),
        }
    }

    #[test]
    fn a_good_preamble_is_taken_once_it_is_whole() {
        for (role, cluster) in [
            (Role::Client, ClusterId::ANY),
            (Role::Client, ClusterId::of("blue")),
            (Role::Peer, ClusterId::of("blue")),
        ] {
            let bytes = preamble(role, cluster, 1);
            assert_eq!(check(&bytes[..23], role), Ok(None));
            assert_eq!(check(&bytes, role).unwrap().unwrap().shard, ShardId(1));
        }
    }

    #[test]
    fn a_refusal_is_in_the_diallers_protocol() {
        use Role::{Client, Peer};
        let (blue, green) = (ClusterId::of("blue"), ClusterId::of("green"));
        let mut newer = preamble(Client, blue, 0);
        newer[6] = 9;
        for (bytes, dialler, port, expected) in [
            (preamble(Client, blue, 0), Client, Peer, "--listen"),
            (preamble(Peer, blue, 0), Peer, Client, "--peers"),
            (preamble(Client, green, 0), Client, Client, "\"blue\""),
            (preamble(Peer, green, 0), Peer, Peer, "\"blue\""),
            (preamble(Peer, ClusterId::ANY, 0), Peer, Peer, "\"blue\""),
            (preamble(Client, blue, 2), Client, Client, "no shard 2"),
            (newer, Client, Client, "version 9"),
        ] {
            let refusal = check(&bytes, port).unwrap_err();
            assert!(refusal.reason.contains(expected), "{refusal:?}");
            let frame = Frame::decode(refusal.encode()).unwrap();
            let reason = refusal.reason;
            match dialler {
                Client => assert_eq!(Response::from_frame(frame), Ok(Response::Refused(reason))),
                Peer => assert_eq!(Greeting::from_frame(frame), Ok(Greeting::Refused(reason))),
            }
        }
        let text = check(b"G", Client).unwrap_err().encode();
        assert!(text.starts_with(b"-ERR this is a Rota node's client port"));
    }

    #[test]
    fn a_hello_must_come_from_the_right_node_with_the_same_settings() {
        let ours = hello(2, 4);
        assert_eq!(check_hello(&ours, &hello(1, 4), None), Ok(()));
        assert_eq!(check_hello(&ours, &hello(3, 4), Some(NodeId(3))), Ok(()));
        let mut no_port = hello(1, 4);
        no_port.client_address = "host".into();
        for (theirs, dialled, expected) in [
            (hello(1, 2), None, r#"--shards is "2" there and "4" here"#),
            (hello(1, 4), Some(NodeId(3)), "node 1 answers"),
            (hello(0, 4), None, "not by a node 0"),
            (hello(2, 4), None, "not by a node 2"),
            (hello(3, 4), None, "not by a node 3"),
            (no_port, None, "HOST:PORT"),
        ] {
            let reason = check_hello(&ours, &theirs, dialled).unwrap_err();
            assert!(reason.contains(expected), "{reason}");
        }
    }
}
