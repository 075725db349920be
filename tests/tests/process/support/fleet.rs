//! Nodes that are prepared and started with the `rota` command, as an operator does.

use std::collections::BTreeMap;

use rota_engine::local::ReservedPort;
use rota_wire::Client;
use rustix::process::Signal;

use super::{PATIENCE, Rota, Running, Sandbox, signal};

pub struct Fleet<'s> {
    sandbox: &'s Sandbox,
    name: &'static str,
    /// The client, peer and metrics ports of nodes 1 to 7.
    ports: Vec<[ReservedPort; 3]>,
    pub running: BTreeMap<u16, Running>,
    /// What comes before every subcommand, and after `serve` and after each client command.
    pub program: Vec<&'static str>,
    pub serve_args: Vec<String>,
    pub client_args: Vec<String>,
}

impl<'s> Fleet<'s> {
    pub fn new(sandbox: &'s Sandbox, name: &'static str) -> Self {
        let ports = (0..7)
            .map(|_| [(); 3].map(|()| ReservedPort::any().unwrap()))
            .collect();
        let (running, program, serve_args, client_args) = Default::default();
        Self {
            sandbox,
            name,
            ports,
            running,
            program,
            serve_args,
            client_args,
        }
    }

    pub fn dir(&self, node: u16) -> String {
        self.sandbox.path(&format!("{}-{node}", self.name))
    }

    /// A node's client, peer and metrics ports.
    pub fn ports(&self, node: u16) -> [String; 3] {
        self.ports[usize::from(node) - 1]
            .each_ref()
            .map(ReservedPort::address)
    }

    pub fn addresses(&self) -> String {
        Vec::from_iter(self.running.keys().map(|&node| self.ports(node)[0].clone())).join(",")
    }

    /// A command that is not a client's. No word of `line` may have a space.
    pub fn offline(&self, line: &str) -> Rota {
        self.sandbox.rota(&Vec::from_iter(
            self.program.iter().copied().chain(line.split_whitespace()),
        ))
    }

    /// A client command.
    pub fn rota(&self, line: &str) -> Rota {
        self.offline(&format!("{line} {}", self.client_args.join(" ")))
            .env("ROTA_ADDR", &self.addresses())
    }

    pub fn client(&self) -> Client {
        Client::builder(&self.addresses())
            .timeout(PATIENCE)
            .connect()
            .unwrap()
    }

    pub fn init(&self, node: u16, nodes: u16, flags: &str) -> Rota {
        let peers = Vec::from_iter((1..=nodes).map(|node| self.ports(node)[1].clone())).join(",");
        self.offline(&format!(
            "init --data-dir {} --cluster {} --id {node} --peers {peers} {flags}",
            self.dir(node),
            self.name
        ))
    }

    /// Makes a cluster, and waits until it takes writes.
    pub fn found(&mut self, nodes: u16, flags: &str) {
        for node in 1..=nodes {
            self.init(node, nodes, flags).ok();
            self.start(node);
        }
        self.rota("status").ok();
    }

    pub fn serve(&self, node: u16) -> Rota {
        let [client, _, metrics] = self.ports(node);
        self.offline(&format!(
            "serve --data-dir {} --listen {client} --metrics {metrics} --cores none {}",
            self.dir(node),
            self.serve_args.join(" ")
        ))
    }

    pub fn start(&mut self, node: u16) {
        let mut running = self.serve(node).spawn();
        running.says("is serving clients");
        self.running.insert(node, running);
    }

    /// Waits until a running node has logged `words`.
    #[track_caller]
    pub fn says(&mut self, node: u16, words: &str) {
        self.running.get_mut(&node).unwrap().says(words);
    }

    /// Returns its log.
    pub fn stop(&mut self, node: u16) -> String {
        let running = self.running.remove(&node).unwrap();
        signal(running.pid(), Signal::TERM);
        running.exits(0, &["has stopped"]).stderr
    }

    pub fn kill(&mut self, node: u16) {
        self.running.remove(&node).unwrap();
    }

    /// Adds a member, and starts it.
    pub fn add(&mut self, node: u16) {
        self.add_at(node, &self.ports(node)[1]);
    }

    pub fn add_at(&mut self, node: u16, peer_address: &str) {
        self.rota(&format!("member add --id {node} --peer {peer_address}"))
            .ok();
        self.rota(&format!("join --data-dir {} --id {node}", self.dir(node)))
            .ok();
        self.start(node);
    }
}
