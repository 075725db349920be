//! Wrong command lines, directories, ports and neighbours. Each gets a clear error.

use std::net::TcpListener;

use rota_engine::local::ReservedPort;
use rota_wire::NodeId;
use rustix::process::{Resource, Signal};

use crate::support::{Mode, Rota, Sandbox, client_of, read_all, signal};

/// A one-node cluster, set up by hand.
struct Lone<'a> {
    sandbox: &'a Sandbox,
    dir: String,
    client_port: ReservedPort,
    peer_port: ReservedPort,
}

impl<'a> Lone<'a> {
    fn new(sandbox: &'a Sandbox) -> Self {
        Self {
            sandbox,
            dir: sandbox.path("lone node"),
            client_port: ReservedPort::any().unwrap(),
            peer_port: ReservedPort::any().unwrap(),
        }
    }

    /// Every flag comes from the environment.
    fn rota(&self, args: &[&str]) -> Rota {
        (self.sandbox.rota(args))
            .env("ROTA_DATA_DIR", &self.dir)
            .env("ROTA_CLUSTER", "lone")
            .env("ROTA_ID", "1")
            .env("ROTA_PEERS", &format!(" 1 = {}, ", self.peer_port.port()))
            .env("ROTA_SHARDS", "2")
            .env("ROTA_LISTEN", &self.client_port.address())
            .env("ROTA_ADDR", &self.client_port.address())
    }
}

#[test]
fn bad_arguments_are_refused_before_anything_happens() {
    let sandbox = Sandbox::new();
    let lone = Lone::new(&sandbox);
    let long = "n".repeat(1025);
    for (args, code, words) in [
        (&["get", ""][..], 1, "name is empty"),
        (
            &["put", "key\r", "value"],
            1,
            "\"key\\r\", has a control character",
        ),
        (&["append", &long], 1, "the limit is 1024"),
        (
            &["append", "s", "--encoding=klingon"],
            2,
            "not a known encoding",
        ),
        (
            &["append", "s", "--raw", "--encoding=utf-8"],
            1,
            "leave out --encoding",
        ),
        (&["read", "s", "--since=yesterday"], 2, "a time such as"),
        (&["read", "s", "--since=1h", "--from=1"], 1, "give one"),
        (&["status", "--timeout=soon"], 2, "a duration such as"),
        (&["status", "--addr=localhost:port"], 2, "not HOST:PORT"),
        (&["init", "--protocol=zab"], 2, "mencius, raft-star"),
        (
            &["init", "--protocol=raft", "--reads=quorum-lease"],
            1,
            "does not refine",
        ),
        (
            &["init", "--reads=leader-lease"],
            1,
            "no one leader knows all writes",
        ),
        (&["dev", "--reads=leader-lease"], 1, "use quorum-lease"),
        (&["init", "--id=2"], 1, "not in --peers"),
        (&["init", "--peers=1=1,2=2"], 1, "1, 3, 5 or 7 nodes"),
        (&["init", "--shards=0"], 1, "1 to 256 shards"),
        (&["dev", "--nodes=4"], 1, "1, 3, 5 or 7 nodes"),
        (&["dev", "--port=65535"], 1, "choose another --port"),
        (&["serve"], 1, "rota init"),
    ] {
        lone.rota(args).spawn().exits(code, &[words]);
    }
    assert!(!std::fs::exists(&lone.dir).unwrap());
}

#[test]
fn with_no_cluster_a_write_is_certainly_not_applied() {
    let sandbox = Sandbox::new();
    let rota = |args| sandbox.rota(args).env("ROTA_TIMEOUT", "300 ms");
    let address = sandbox.nowhere.address();
    rota(&["put", "key", "value"]).fails(&[&address, "not applied"]);
    let append = rota(&["append", "stream"]).input("a\nb\n");
    append.fails(&["0 records acknowledged; 0 unknown; nothing from line 1 on"]);
    let status = rota(&["status", "--json"]).fails(&[&address]);
    assert_eq!(status.json()["takes_writes"], false);
}

#[test]
fn a_directory_or_port_that_is_taken_is_left_alone() {
    let sandbox = Sandbox::new();
    let lone = Lone::new(&sandbox);
    lone.rota(&["init"]).ok();
    let mut node = lone.rota(&["serve"]).spawn();
    lone.rota(&["put", "key", "value"]).ok();

    let elsewhere = sandbox.nowhere.address();
    lone.rota(&["serve", "--listen", &elsewhere])
        .fails(&["lone node", "in use"]);
    lone.rota(&["init", "--cluster=other"])
        .fails(&["lone node"]);
    lone.rota(&["dev"]).fails(&["rota serve"]);
    signal(node.pid(), Signal::INT);
    node.exits(0, &[]);
    lone.rota(&["init", "--cluster=other"])
        .fails(&["lone node", "already"]);

    node = lone.rota(&["serve"]).spawn();
    assert_eq!(lone.rota(&["get", "key"]).text(), "value\n");
    signal(node.pid(), Signal::TERM);
    node.exits(0, &[]);

    for port in [&lone.client_port, &lone.peer_port] {
        let _taken = TcpListener::bind(port.address()).unwrap();
        lone.rota(&["serve"]).fails(&[&port.address(), "in use"]);
    }
    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    let port = taken.local_addr().unwrap().port().to_string();
    sandbox
        .rota(&["dev", "--port", &port])
        .fails(&[&port, "in use", "--port"]);
}

#[test]
fn blocked_io_uring_is_named_with_its_cure() {
    let sandbox = Sandbox::new();
    let lone = Lone::new(&sandbox);
    let blocks = [
        (libc::EPERM, "seccomp"),
        (libc::ENOSYS, "kernel"),
        (libc::ENOMEM, "ulimit -l"),
    ];
    for (errno, cure) in blocks {
        lone.rota(&["init"])
            .without_io_uring(errno)
            .fails(&["io_uring", cure]);
    }
    lone.rota(&["init"]).ok();
    for (errno, cure) in blocks {
        lone.rota(&["serve"])
            .without_io_uring(errno)
            .fails(&["io_uring", cure]);
    }
    let _node = lone.rota(&["serve"]).spawn();
    lone.rota(&["status"]).without_io_uring(libc::EPERM).ok();
}

#[test]
fn a_limit_that_is_too_low_is_named_with_its_cure() {
    let sandbox = Sandbox::new();
    let lone = Lone::new(&sandbox);
    lone.rota(&["init"]).ok();
    let serve = |resource, limit| lone.rota(&["serve"]).limit(resource, limit);
    serve(Resource::Memlock, 64 << 10).fails(&["io_uring", "ulimit -l"]);
    serve(Resource::Nofile, 128).fails(&["open files", "ulimit -n"]);
}

#[test]
fn a_node_that_cannot_register_buffers_says_so_and_serves() {
    let sandbox = Sandbox::new();
    let lone = Lone::new(&sandbox);
    lone.rota(&["init"]).ok();
    let node = lone.rota(&["serve"]).without_registered_buffers().spawn();
    lone.rota(&["put", "key", "value"]).ok();
    assert_eq!(lone.rota(&["get", "key"]).text(), "value\n");
    signal(node.pid(), Signal::TERM);
    node.exits(0, &["cannot register io_uring buffers", "ulimit -l"]);
}

#[test]
fn a_node_of_another_cluster_or_with_other_settings_is_turned_away() {
    let sandbox = Sandbox::new();
    let mut cluster = sandbox.cluster(Mode::DEFAULT, 3, 1);
    let client = client_of(&cluster, NodeId(1));
    client.append("stream", "before").wait().unwrap();
    cluster.kill(NodeId(3));
    let settings = cluster.settings().clone();
    let peers = settings.members.iter().map(|member| &*member.peer_address);
    let peers = peers.collect::<Vec<_>>().join(",");
    for (flag, reason) in [
        ("--cluster=other", "cluster"),
        ("--protocol=raft-star", "--protocol is"),
        ("--shards=2", "--shards is"),
    ] {
        let stranger = |args: &[&str]| {
            (sandbox.rota(args))
                .env("ROTA_DATA_DIR", &sandbox.path(flag))
                .env("ROTA_CLUSTER", &settings.name)
                .env("ROTA_SHARDS", "1")
        };
        stranger(&["init", "--id=3", "--peers", &peers, flag]).ok();
        let address = sandbox.nowhere.address();
        let mut node = stranger(&["serve", "--listen", &address]).spawn();
        node.says(reason);
        client.append("stream", flag).wait().unwrap();
        stranger(&["put", "key", "value", "--timeout=300ms"]).fails(&["not applied"]);
    }
    cluster.restart(NodeId(3)).unwrap();
    cluster.wait_ready().unwrap();
    let records = read_all(&client_of(&cluster, NodeId(3)), "stream").join(&b' ');
    assert_eq!(
        records,
        b"before --cluster=other --protocol=raft-star --shards=2"
    );
    cluster.stop().unwrap();
}
