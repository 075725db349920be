//! `rota dev`, and what it leaves behind.

use rota_engine::local::ReservedPort;
use rustix::process::Signal;

use crate::support::{Rota, Running, Sandbox, eventually, signal};

/// `rota dev` with a temporary directory of its own. It reserves its ports itself, so the test
/// cannot hold them for it, and tries again if another test takes one first. Client ports are picked
/// anew. A kept directory fixes its peer ports, so whoever has taken one must let go.
fn start(sandbox: &Sandbox, args: &[&str]) -> (Running, String) {
    let mut started = None;
    eventually("`rota dev` has its ports", || {
        let mut dev = dev(sandbox, args).spawn();
        let said = dev.says_one_of(&["Ctrl-C", "choose another --port", "peer port"]);
        started = said.contains("Ctrl-C").then_some((dev, said));
        started.is_some()
    });
    started.unwrap()
}

fn dev(sandbox: &Sandbox, args: &[&str]) -> Rota {
    let port = ReservedPort::any().unwrap().port().min(u16::MAX - 7);
    std::fs::create_dir_all(sandbox.path("tmp")).unwrap();
    let dev = sandbox.rota(&[&["dev"], args].concat());
    dev.env("ROTA_PORT", &port.to_string())
        .env("TMPDIR", &sandbox.path("tmp"))
        // A node that inherited this would refuse to start.
        .env("ROTA_ELECTION_TIMEOUT", "meant for another command")
}

/// Each node's client address and process id, from the welcome.
fn nodes(welcome: &str) -> Vec<(String, u32)> {
    let node = |line: &str| match line.split_whitespace().collect::<Vec<_>>()[..] {
        ["node", _, address, "pid", pid] => Some((address.to_owned(), pid.parse().unwrap())),
        _ => None,
    };
    welcome.lines().filter_map(node).collect()
}

fn has_ended(pid: u32) -> bool {
    let stat = std::fs::read_to_string(format!("/proc/{pid}/stat"));
    stat.map_or(true, |stat| stat.contains(") Z "))
}

fn temporary_files(sandbox: &Sandbox) -> usize {
    std::fs::read_dir(sandbox.path("tmp")).unwrap().count()
}

#[test]
fn it_carries_on_without_a_node_and_leaves_nothing_behind() {
    let sandbox = Sandbox::new();
    let (mut dev, welcome) = start(&sandbox, &[]);
    let nodes = nodes(&welcome);
    assert_eq!((nodes.len(), temporary_files(&sandbox)), (3, 1));
    let rota = |args| sandbox.rota(args).env("ROTA_ADDR", &nodes[0].0);
    rota(&["put", "key", "one"]).ok();

    signal(nodes[1].1, Signal::KILL);
    assert!(dev.says("rota serve --data-dir").contains("node 2 ended"));
    rota(&["put", "key", "two"]).ok();
    assert_eq!(rota(&["get", "key"]).text(), "two\n");

    signal(dev.pid(), Signal::INT);
    dev.exits(0, &[]);
    assert!(nodes.iter().all(|(_, pid)| has_ended(*pid)));
    assert_eq!(temporary_files(&sandbox), 0);
}

#[test]
fn a_signal_while_it_starts_leaves_nothing_behind() {
    let sandbox = Sandbox::new();
    let dev = dev(&sandbox, &["--nodes=7"]).spawn();
    eventually("it has begun", || temporary_files(&sandbox) > 0);
    signal(dev.pid(), Signal::TERM);
    dev.exits(0, &[]);
    assert_eq!(temporary_files(&sandbox), 0);
}

#[test]
fn its_nodes_die_with_it_and_its_directory_is_reused() {
    let sandbox = Sandbox::alone();
    let dir = sandbox.path("kept");
    let (first, welcome) = start(&sandbox, &["--data-dir", &dir, "--protocol", "Raft*"]);
    let old = nodes(&welcome);
    sandbox
        .rota(&["put", "key", "value", "--addr", &old[0].0])
        .ok();
    dev(&sandbox, &["--data-dir", &dir]).fails(&["already running"]);
    signal(first.pid(), Signal::KILL);
    eventually("the nodes die", || {
        old.iter().all(|(_, pid)| has_ended(*pid))
    });

    let other = |flag| dev(&sandbox, &["--data-dir", &dir, flag]);
    other("--nodes=5").fails(&["made with --nodes 3"]);
    other("--shards=9").fails(&["made with --shards"]);
    other("--protocol=mencius").fails(&["made with --protocol raft-star"]);

    let (second, welcome) = start(&sandbox, &["--data-dir", &dir]);
    assert!(welcome.contains("raft-star"), "{welcome}");
    let get = sandbox.rota(&["get", "key", "--addr", &nodes(&welcome)[2].0]);
    assert_eq!(get.text(), "value\n");
    signal(second.pid(), Signal::TERM);
    second.exits(0, &[]);

    std::fs::remove_dir_all(format!("{dir}/1")).unwrap();
    other("--protocol=raft-star").fails(&["does not hold node 1"]);
}
