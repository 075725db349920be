//! `rota init` and `rota serve`.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use rota_wire::{ClusterSettings, NodeId, Protocol, Reads};
use tracing::level_filters::LevelFilter;

use super::address::{
    DEFAULT_ADDRESS, Peers, parse_address, parse_cores, parse_metrics_address, parse_peer_address,
    parse_peers,
};
use super::logging::{LogFormat, log_to_stderr};
use super::output;
use super::units::{parse_duration, parse_shard_memory, parse_timeout};
use crate::runtime::{self, Cores, LinkShape, Machine, Security, ServeOptions, TlsFiles};

const SHARDS: u16 = 4;

#[derive(Debug, clap::Args)]
pub(super) struct Init {
    /// Where the node keeps its data: a new or empty directory
    #[arg(long, value_name = "DIR")]
    data_dir: PathBuf,
    /// The cluster's name, the same on every node
    #[arg(long, value_name = "NAME")]
    cluster: String,
    /// Which of the peers this node is
    #[arg(long, value_name = "N")]
    id: u16,
    /// The peer port of every node, this one included: 1, 3, 5 or 7 of them
    #[arg(long, value_name = "1=HOST:PORT,...", value_parser = parse_peers)]
    peers: Peers,
    /// How writes are ordered: mencius, raft-star, raft, multi-paxos or paxos-mencius [default: mencius]
    #[arg(long)]
    protocol: Option<Protocol>,
    /// How reads are served: read-index, log, leader-lease or quorum-lease [default: read-index]
    #[arg(long)]
    reads: Option<Reads>,
    /// How many independent logs the cluster has; this cannot change afterwards [default: 4]
    #[arg(long, value_name = "N")]
    shards: Option<u16>,
    /// What each shard's keys, values and streams' names may take in memory; this cannot change afterwards [default: 1G]
    #[arg(long, value_name = "SIZE", value_parser = parse_shard_memory)]
    shard_memory: Option<u64>,
    /// Start with what this backup holds, and with its settings where none are given; every node needs the same file
    #[arg(long, value_name = "FILE")]
    restore: Option<PathBuf>,
}

impl Init {
    pub fn run(self, machine: Option<Machine>) -> Result<()> {
        log_to_stderr(LevelFilter::WARN, LogFormat::Text);
        let node = NodeId(self.id);
        let mut settings = ClusterSettings::new(
            self.cluster.trim(),
            self.peers.0,
            self.shards.unwrap_or(SHARDS),
        )?;
        let backup = self
            .restore
            .as_deref()
            .map(|path| runtime::verify_backup(path, machine))
            .transpose()?;
        let defaults = backup
            .as_ref()
            .map_or(&settings, |backup| &backup.settings)
            .clone();
        ensure!(
            self.shards.is_none_or(|shards| shards == defaults.shards),
            "the backup has --shards {}, which cannot change; leave the flag out",
            defaults.shards
        );
        settings.shards = defaults.shards;
        settings.protocol = self.protocol.unwrap_or(defaults.protocol);
        settings.reads = self.reads.unwrap_or(defaults.reads);
        settings.memory_bytes_max = self.shard_memory.unwrap_or(defaults.memory_bytes_max);
        ensure!(
            backup.is_none() || settings.memory_bytes_max >= defaults.memory_bytes_max,
            "the backup has --shard-memory {}, which cannot be lowered",
            output::size(defaults.memory_bytes_max)
        );
        settings.machine = machine.map(|machine| machine.name().into());
        settings.backup = backup.map(|backup| backup.number);
        match &self.restore {
            Some(path) => runtime::restore(path, machine, &self.data_dir, node, &settings)?,
            None => runtime::init(&self.data_dir, node, &settings)?,
        }
        output::print(format_args!(
            "prepared {:?} as node {node} of cluster {:?}: {}, {}, {}",
            self.data_dir,
            settings.name,
            output::count(settings.members.len() as u64, "node"),
            output::count(settings.shards.into(), "shard"),
            settings.protocol
        ))
    }
}

#[derive(Debug, clap::Args)]
pub(super) struct Serve {
    /// A directory that `rota init` or `rota join` prepared
    #[arg(long, value_name = "DIR")]
    data_dir: PathBuf,
    /// The client port; 0.0.0.0 opens it to other machines
    #[arg(long, value_name = "HOST:PORT", default_value = DEFAULT_ADDRESS)]
    #[arg(value_parser = parse_address)]
    listen: String,
    /// Where clients reach that port, if they cannot use the address that it listens on
    #[arg(long, value_name = "HOST:PORT", value_parser = parse_address)]
    advertise: Option<String>,
    /// The peer port, if a proxy or a port mapping leads to it from this node's entry in --peers
    #[arg(long, value_name = "HOST:PORT", value_parser = parse_peer_address)]
    peer_listen: Option<String>,
    /// The cores to pin shards to: all, a list such as 0,2,4-7, or none for no pinning
    #[arg(long, value_name = "LIST", default_value = "all", value_parser = parse_cores)]
    cores: Cores,
    /// How long a silent node keeps its lanes; set it well above the longest round trip
    #[arg(long, value_name = "DURATION", value_parser = parse_timeout)]
    election_timeout: Option<Duration>,
    /// Serve /metrics, /health and /ready over HTTP here
    #[arg(long, value_name = "HOST:PORT", value_parser = parse_metrics_address)]
    metrics: Option<String>,
    /// How each line of the log is written
    #[arg(
        long,
        value_name = "FORMAT",
        default_value = "text",
        ignore_case = true
    )]
    log_format: LogFormat,
    /// This node's certificate, in PEM form; both ports then take only TLS
    #[arg(long, value_name = "FILE", requires_all = ["tls_key", "tls_ca"])]
    tls_cert: Option<PathBuf>,
    /// Its private key
    #[arg(long, value_name = "FILE", requires = "tls_cert")]
    tls_key: Option<PathBuf>,
    /// The authorities whose certificates make a peer
    #[arg(long, value_name = "FILE", requires = "tls_cert")]
    tls_ca: Option<PathBuf>,
    /// The clients' tokens, a line each: read, write or admin, and the token
    #[arg(long, value_name = "FILE")]
    tokens: Option<PathBuf>,
    /// Listen beyond loopback without TLS or tokens
    #[arg(long)]
    insecure: bool,
    /// For rota-bench: send no more than this many bytes a second
    #[arg(long, hide = true, value_parser = clap::value_parser!(u64).range(1000..))]
    emulate_bandwidth: Option<u64>,
    /// For rota-bench: hold back what is sent to these peers, as in 2=25ms,3=60ms
    #[arg(long, hide = true, value_delimiter = ',', value_parser = parse_delay)]
    emulate_delays: Vec<(NodeId, Duration)>,
}

impl Serve {
    pub fn run(self, machine: Option<Machine>) -> Result<()> {
        log_to_stderr(LevelFilter::INFO, self.log_format);
        let tls = match (self.tls_cert, self.tls_key, self.tls_ca) {
            (Some(certificate), Some(key), Some(authorities)) => Some(TlsFiles {
                certificate,
                key,
                authorities,
            }),
            _ => None,
        };
        runtime::serve(ServeOptions {
            data_dir: self.data_dir,
            listen: self.listen,
            advertise: self.advertise,
            peer_listen: self.peer_listen,
            cores: self.cores,
            election_timeout: self.election_timeout,
            security: Security {
                tls,
                tokens: self.tokens,
                insecure: self.insecure,
            },
            metrics: self.metrics,
            machine,
            link: LinkShape {
                bytes_per_second: self.emulate_bandwidth,
                delays: self.emulate_delays,
            },
        })
    }
}

fn parse_delay(text: &str) -> Result<(NodeId, Duration)> {
    let (node, delay) = text.split_once('=').context("a delay is NODE=DURATION")?;
    Ok((NodeId(node.parse()?), parse_duration(delay)?))
}

#[cfg(test)]
mod tests {
    use clap::Parser;

    use crate::cli::Command;

    #[test]
    fn a_host_alone_gets_the_port_of_its_flag() {
        let line = "rota serve --data-dir d --listen h --advertise h --peer-listen h --metrics h";
        let Command::Serve(serve) = Command::parse_from(line.split(' ')) else {
            panic!("it is another command");
        };
        assert_eq!(serve.listen, "h:7401");
        assert_eq!(serve.advertise.unwrap(), "h:7401");
        assert_eq!(serve.peer_listen.unwrap(), "h:7501");
        assert_eq!(serve.metrics.unwrap(), "h:7601");
    }
}
