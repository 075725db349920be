//! NATS JetStream: one stream, with a replica on every server, that syncs each write.
//!
//! An append is a message to its client's subject. A put is a message to its key's subject, of which
//! the stream keeps only the last, as a key-value bucket does.

mod protocol;

use std::fs;
use std::io::Write;
use std::path::Path;
use std::process::Command;
use std::task::Context;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context as _, Result, ensure};
use serde_json::json;

use self::protocol::Session;
use super::peer::{Peer, Script};
use super::pipe::Pipe;
use super::processes::Processes;
use crate::control::Control;
use crate::load::{Answered, Caller, Kind, Mismatch, Stamps};
use crate::plan::Plan;

/// What the servers are told to queue for the stream. They drop what comes beyond it.
pub const IN_FLIGHT_MAX: usize = 1 << 18;

/// How much one pull reads back.
const PULL_MESSAGES_MAX: usize = 10_000;
const PULL_BYTES: usize = 4 << 20;

const READ_BACKS_MAX: usize = 4;
const CONSUMER_SETTLING: Duration = Duration::from_millis(200);

pub fn start(plan: &Plan, dir: &Path) -> Result<Peer> {
    let mut processes = Processes::new(dir);
    let (addresses, routes) = (
        processes.reserve(plan.nodes())?,
        processes.reserve(plan.nodes())?,
    );
    let urls: Vec<_> = routes
        .iter()
        .map(|route| format!("nats://{route}"))
        .collect();
    for (index, (address, route)) in addresses.iter().zip(&routes).enumerate() {
        let mut config = json!({
            "server_name": index.to_string(),
            "listen": address,
            "max_payload": 8 << 20,
            "max_pending": 1 << 30,
            "jetstream": {
                "store_dir": format!("data-{index}"),
                "sync_interval": "always",
                "max_buffered_msgs": IN_FLIGHT_MAX,
                "max_buffered_size": 1 << 30,
            },
        });
        if plan.nodes() > 1 {
            config["cluster"] = json!({ "name": "bench", "listen": route, "routes": urls });
        }
        let file = format!("{index}.conf");
        fs::write(dir.join(&file), format!("{config:#}"))?;
        let mut command = Command::new(&plan.program);
        command.args(["--config", &file]);
        processes.spawn(command)?;
    }

    let stream = json!({
        "name": "b",
        "subjects": ["b.>"],
        "storage": "file",
        "num_replicas": plan.nodes(),
        "max_msgs_per_subject": if plan.appends() { -1 } else { 1 },
    });
    let (leader, version) = processes.retry(|| {
        let mut session = Session::connect(&addresses[0])?;
        let created = session.request("$JS.API.STREAM.CREATE.b", &stream)?;
        let leader = created["cluster"]["leader"]
            .as_str()
            .and_then(|name| name.parse().ok());
        let leader = leader.or((plan.nodes() == 1).then_some(0));
        let leader = leader.filter(|leader| *leader < plan.nodes());
        Ok((leader.context("the stream has no leader")?, session.version))
    })?;
    Ok(Peer {
        processes,
        leader,
        address: addresses[leader].clone(),
        durability: format!(
            "NATS {version} has one file stream with {} replicas and `sync_interval: always`",
            plan.nodes()
        ),
        connect,
    })
}

struct Client {
    /// Its answers are counts of acknowledgements.
    pipe: Pipe<usize>,
    address: String,
    script: Script,
    stamps: Stamps,
}

fn connect(address: &str, script: Script) -> Result<Box<dyn Caller>> {
    let socket = Session::connect(address)?.into_socket(&format!("a{}", script.client))?;
    let mut payload = Vec::new();
    let pipe = Pipe::new(socket, move |reader, replies| {
        let mut count = 0;
        while count == 0 || !reader.buffer().is_empty() {
            if protocol::receive(reader, &mut payload, |pong| _ = replies.send(pong.into()))? {
                let is_stored = payload.starts_with(br#"{"stream""#);
                ensure!(
                    is_stored,
                    "NATS refused a write: {}",
                    String::from_utf8_lossy(&payload)
                );
                count += 1;
            }
        }
        Ok(count)
    })?;
    Ok(Box::new(Client {
        pipe,
        address: address.to_owned(),
        script,
        stamps: Stamps::default(),
    }))
}

impl Caller for Client {
    fn call(&mut self, due: Instant, count: usize) -> Result<()> {
        let (client, appends) = (self.script.client, self.script.appends());
        let mut bytes = Vec::with_capacity(count * (self.script.content.size_bytes() + 32));
        for _ in 0..count {
            let (key, record) = self.script.next_call();
            let key = if appends { 0 } else { key };
            write!(bytes, "PUB b.{client}.{key} a{client} {}\r\n", record.len())?;
            bytes.extend_from_slice(record);
            bytes.extend_from_slice(b"\r\n");
        }
        self.stamps.push(due, count);
        self.pipe.send(bytes);
        Ok(())
    }

    fn collect(&mut self, cx: &mut Context<'_>, answers: &mut Vec<Answered>) -> Result<()> {
        let count = self.pipe.answers.take(cx)?.into_iter().sum();
        self.stamps.answer(Kind::Write, count, answers);
        Ok(())
    }

    /// A new consumer may not be reachable yet, or may be on a replica that is behind. What is
    /// really wrong is wrong each time.
    fn verify(&mut self, control: &Control) -> Result<u64> {
        for _ in 1..READ_BACKS_MAX {
            if let Ok(count) = self.read_back(control) {
                return Ok(count);
            }
            control.check()?;
        }
        self.read_back(control)
    }
}

impl Client {
    fn read_back(&mut self, control: &Control) -> Result<u64> {
        let (client, kept) = (self.script.client, self.script.kept());
        let mut session = Session::connect(&self.address)?;
        let name = format!("c{:x}", fastrand::u64(..));
        let config = json!({
            "name": name,
            "filter_subject": format!("b.{client}.*"),
            "ack_policy": "none",
            "num_replicas": 1,
            "mem_storage": true,
            "inactive_threshold": 60_000_000_000u64,
        });
        let create = format!("$JS.API.CONSUMER.CREATE.b.{name}");
        let consumer = json!({ "stream_name": "b", "config": config });
        session.request(&create, &consumer)?;
        thread::sleep(CONSUMER_SETTLING);
        let filter = json!({ "subjects_filter": format!("b.{client}.*") });
        if self.script.appends() {
            let info = session.request("$JS.API.STREAM.INFO.b", &filter)?;
            let held = info["state"]["subjects"][format!("b.{client}.0")].as_u64();
            if held != Some(kept.end) {
                let (held, calls) = (held.unwrap_or(0), kept.end);
                let wrong =
                    format!("client {client} has {held} messages, but {calls} were acknowledged");
                return Err(Mismatch(wrong).into());
            }
        }
        let pull = (PULL_BYTES / self.script.content.size_bytes()).clamp(1, PULL_MESSAGES_MAX);
        for first in kept.clone().step_by(pull) {
            control.check()?;
            let indexes = first..kept.end.min(first + pull as u64);
            let next = json!({ "batch": indexes.end - first, "expires": 10_000_000_000u64 });
            session.publish(&format!("$JS.API.CONSUMER.MSG.NEXT.b.{name}"), &next)?;
            for index in indexes {
                // The word that a pull has expired has no payload.
                let message = Some(session.next_message()?).filter(|bytes| !bytes.is_empty());
                self.script.check(index, message)?;
            }
        }
        Ok(kept.end - kept.start)
    }
}
