//! Finding a cluster in a directory, or making one there.

use std::net::SocketAddr;
use std::process::Stdio;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use rota_wire::limits::NODES_MAX;
use rota_wire::{ClusterSettings, Member, NodeId};

use super::node::node_dir;
use super::{LocalOptions, POLL_INTERVAL, ReservedPort, spawn_tied};
use crate::runtime;

/// How long the ports of a cluster that has just been stopped or killed may stay taken.
const RELEASE_TIMEOUT: Duration = Duration::from_secs(1);

/// A cluster that is ready to start.
pub(super) struct Plan {
    pub settings: ClusterSettings,
    pub client_ports: Vec<ReservedPort>,
    pub peer_ports: Vec<ReservedPort>,
}

pub(super) fn prepare(options: &LocalOptions) -> Result<Plan> {
    let nodes = options.nodes;
    ensure!(
        nodes % 2 == 1 && usize::from(nodes) <= NODES_MAX,
        "a cluster has 1, 3, 5 or 7 nodes, not {nodes}"
    );
    let existing = find(options)?;
    let peer_ports = match &existing {
        _ if options.peer_addresses.is_some() => Some(Vec::new()),
        Some(settings) => Some(recorded_peer_ports(options, settings)?),
        None => None,
    };
    let client_ports = match options.first_port {
        Some(first) => ports_from(first, nodes)?,
        None => free_ports(nodes)?,
    };
    let peer_ports = peer_ports.map_or_else(|| free_ports(nodes), Ok)?;
    let settings = existing.map_or_else(|| create(options, &peer_ports), Ok)?;
    Ok(Plan {
        settings,
        client_ports,
        peer_ports,
    })
}

/// The settings of the cluster in the directory, if there is one. They must be the wanted ones.
fn find(options: &LocalOptions) -> Result<Option<ClusterSettings>> {
    let dir = &options.data_dir;
    let mut prepared = Vec::new();
    for id in (1..=NODES_MAX as u16).map(NodeId) {
        prepared.extend(runtime::describe(&node_dir(options, id))?);
    }
    let Some((_, settings)) = prepared.first() else {
        return Ok(None);
    };
    let nodes = settings.members.len() as u16;
    let compare = |flag: &str, made: String, wanted: String| {
        ensure!(
            made == wanted,
            "the cluster in {dir:?} was made with --{flag} {made}, which cannot change to \
             {wanted}; leave the flag out, or use another --data-dir"
        );
        Ok(())
    };
    let (ours, theirs) = (options, settings);
    compare("nodes", nodes.to_string(), ours.nodes.to_string())?;
    compare("shards", theirs.shards.to_string(), ours.shards.to_string())?;
    compare(
        "protocol",
        theirs.protocol.to_string(),
        ours.protocol.to_string(),
    )?;
    compare("reads", theirs.reads.to_string(), ours.reads.to_string())?;
    compare(
        "shard-memory",
        theirs.memory_bytes_max.to_string(),
        ours.memory_bytes_max.to_string(),
    )?;
    for id in (1..=nodes).map(NodeId) {
        // Preparing it afresh would let a node vote that has forgotten its promises.
        ensure!(
            prepared.contains(&(id, settings.clone())),
            "{:?} does not hold node {id} of the cluster in {dir:?}; put that directory back, \
             or use another --data-dir",
            node_dir(options, id)
        );
    }
    Ok(Some(settings.clone()))
}

/// Makes a cluster: every node's directory, or none.
fn create(options: &LocalOptions, peer_ports: &[ReservedPort]) -> Result<ClusterSettings> {
    let reserved = || peer_ports.iter().map(ReservedPort::address).collect();
    let addresses: Vec<_> = options.peer_addresses.clone().unwrap_or_else(reserved);
    let members = (1..).zip(addresses);
    let members = members.map(|(id, address)| Member::new(NodeId(id), address));
    let name = format!("local-{:08x}", fastrand::u32(..));
    let mut settings = ClusterSettings::new(&name, members.collect(), options.shards)?;
    options.protocol.check_reads(options.reads)?;
    settings.protocol = options.protocol;
    settings.reads = options.reads;
    settings.memory_bytes_max = options.memory_bytes_max;

    let dir = &options.data_dir;
    std::fs::create_dir_all(dir).with_context(|| format!("cannot create {dir:?}"))?;
    let ids = || settings.members.iter().map(|member| member.id);
    let dirs = ids().map(|id| node_dir(options, id));
    let new_dirs: Vec<_> = dirs.filter(|dir| !dir.exists()).collect();
    if let Err(error) = ids().try_for_each(|id| init(options, &settings, id)) {
        for dir in new_dirs {
            let _ = std::fs::remove_dir_all(dir);
        }
        return Err(error);
    }
    Ok(settings)
}

/// Runs `rota init` in a child. Done in this process, it would take a lock on the directory that a
/// child forked by another thread could still hold when the node starts.
fn init(options: &LocalOptions, settings: &ClusterSettings, id: NodeId) -> Result<()> {
    options.ensure_not_interrupted()?;
    let peers = settings.members.iter();
    let peers: Vec<_> = peers
        .map(|member| format!("{}={}", member.id, member.peer_address))
        .collect();
    let mut command = options.launcher.command();
    command
        .args(["init", "--data-dir"])
        .arg(node_dir(options, id))
        .args(["--cluster", &settings.name])
        .args(["--id", &id.to_string()])
        .args(["--peers", &peers.join(",")])
        .args(["--shards", &settings.shards.to_string()])
        .args(["--shard-memory", &settings.memory_bytes_max.to_string()])
        .args(["--protocol", &settings.protocol.to_string()])
        .args(["--reads", &settings.reads.to_string()])
        .stdout(Stdio::null())
        .stderr(Stdio::piped());
    let program = &options.launcher.program;
    let child = spawn_tied(command).with_context(|| format!("cannot run {program:?}"))?;
    let output = child.wait_with_output()?;
    if !output.status.success() {
        let said = String::from_utf8_lossy(&output.stderr);
        let said = said.trim().trim_start_matches("rota: ");
        bail!("cannot prepare node {id} ({}): {said}", output.status);
    }
    Ok(())
}

fn free_ports(count: u16) -> Result<Vec<ReservedPort>> {
    let port = |_| ReservedPort::any().context("cannot find a free port on 127.0.0.1");
    (0..count).map(port).collect()
}

fn ports_from(first: u16, count: u16) -> Result<Vec<ReservedPort>> {
    let last = first.checked_add(count - 1).filter(|_| first > 0);
    let last = last.with_context(|| {
        format!("{count} ports from {first} do not fit in 1 to 65535; choose another --port")
    })?;
    let reserve = |port| {
        reserve(port)
            .with_context(|| format!("cannot use port {port} on 127.0.0.1; choose another --port"))
    };
    (first..=last).map(reserve).collect()
}

fn recorded_peer_ports(
    options: &LocalOptions,
    settings: &ClusterSettings,
) -> Result<Vec<ReservedPort>> {
    let dir = &options.data_dir;
    let reserve = |member: &Member| {
        let (id, address) = (member.id, &member.peer_address);
        let local = address.parse().ok();
        let local = local.filter(|address: &SocketAddr| address.ip().is_loopback());
        let local = local.with_context(|| {
            format!(
                "the cluster in {dir:?} is not a local one: node {id} is at {address}; \
                 start its nodes with `rota serve`"
            )
        })?;
        reserve(local.port()).with_context(|| {
            format!(
                "cannot use node {id}'s peer port, {address}; \
                 stop the cluster in {dir:?} if it is already running"
            )
        })
    };
    settings.members.iter().map(reserve).collect()
}

fn reserve(port: u16) -> std::io::Result<ReservedPort> {
    let deadline = Instant::now() + RELEASE_TIMEOUT;
    loop {
        match ReservedPort::exactly(port) {
            Err(_) if Instant::now() < deadline => std::thread::sleep(POLL_INTERVAL),
            result => return result,
        }
    }
}
