//! etcd, whose log syncs each write on a majority. It has no streams, so an append is a put to a
//! new key.

mod grpc;

use std::collections::HashMap;
use std::env;
use std::path::Path;
use std::process::Command;
use std::sync::Arc;
use std::task::Context;
use std::time::Instant;

use anyhow::{Context as _, Result};

use self::grpc::{Channel, Message, bytes_field, fields, number_field};
use super::peer::{Peer, Script};
use super::pipe::Mailbox;
use super::processes::Processes;
use crate::control::Control;
use crate::load::{Answered, Caller, Kind};
use crate::plan::Plan;

/// It refuses requests once 5,000 are committed and not applied.
pub const IN_FLIGHT_MAX: usize = 4096;

/// How much one range reads back.
const RANGE_KEYS_MAX: usize = 2000;
const RANGE_BYTES: usize = 4 << 20;

pub fn start(plan: &Plan, dir: &Path) -> Result<Peer> {
    let mut processes = Processes::new(dir);
    let (addresses, peers) = (
        processes.reserve(plan.nodes())?,
        processes.reserve(plan.nodes())?,
    );
    let member = |(index, peer)| format!("n{index}=http://{peer}");
    let members: Vec<_> = peers.iter().enumerate().map(member).collect();
    for (index, (address, peer)) in addresses.iter().zip(&peers).enumerate() {
        let mut command = Command::new(&plan.program);
        command.args([
            format!("--name=n{index}"),
            format!("--data-dir=data-{index}"),
            format!("--listen-client-urls=http://{address}"),
            format!("--advertise-client-urls=http://{address}"),
            format!("--listen-peer-urls=http://{peer}"),
            format!("--initial-advertise-peer-urls=http://{peer}"),
            format!("--initial-cluster={}", members.join(",")),
            format!("--quota-backend-bytes={}", 8u64 << 30),
            format!("--max-request-bytes={}", 8 << 20),
            // At the usual level it logs every slow request, which under load is all of them.
            "--log-level=error".to_owned(),
        ]);
        // They could name another cluster, or turn syncing off.
        let inherited = env::vars_os().map(|(name, _)| name);
        for name in inherited.filter(|name| name.as_encoded_bytes().starts_with(b"ETCD_")) {
            command.env_remove(name);
        }
        processes.spawn(command)?;
    }

    let (leader, version) = processes.retry(|| {
        for (index, address) in addresses.iter().enumerate() {
            let status = Channel::connect(address)?.call("Maintenance/Status", Message::new())?;
            let member = number_field(bytes_field(&status, 1), 2);
            if member != 0 && member == number_field(&status, 4) {
                return Ok((
                    index,
                    String::from_utf8_lossy(bytes_field(&status, 2)).into_owned(),
                ));
            }
        }
        None.context("etcd has no leader")
    })?;
    Ok(Peer {
        processes,
        leader,
        address: addresses[leader].clone(),
        durability: format!(
            "etcd {version} acknowledges a write once a majority has synced its log"
        ),
        connect,
    })
}

struct Client {
    channel: Channel,
    script: Script,
    /// When each call that is answered was due. They come in any order.
    answers: Arc<Mailbox<Instant>>,
}

fn connect(address: &str, script: Script) -> Result<Box<dyn Caller>> {
    Ok(Box::new(Client {
        channel: Channel::connect(address)?,
        script,
        answers: Mailbox::new(),
    }))
}

/// Keys sort as their numbers do.
fn name(client: usize, key: u64) -> Vec<u8> {
    format!("{client:02x}{key:08x}").into_bytes()
}

impl Caller for Client {
    fn call(&mut self, due: Instant, count: usize) -> Result<()> {
        for _ in 0..count {
            let (client, answers) = (self.script.client, Arc::clone(&self.answers));
            let (key, value) = self.script.next_call();
            let put = Message::new().with(1, &name(client, key)).with(2, value);
            (self.channel).send("KV/Put", put, move |reply| answers.post(reply.map(|_| due)));
        }
        Ok(())
    }

    fn collect(&mut self, cx: &mut Context<'_>, answers: &mut Vec<Answered>) -> Result<()> {
        let (kind, count) = (Kind::Write, 1);
        let answered = self.answers.take(cx)?.into_iter();
        answers.extend(answered.map(|due| Answered { kind, due, count }));
        Ok(())
    }

    fn verify(&mut self, control: &Control) -> Result<u64> {
        let (client, kept) = (self.script.client, self.script.kept());
        let mut calls: Vec<_> = kept
            .map(|index| (self.script.key_of(index), index))
            .collect();
        calls.sort_unstable();
        let page = (RANGE_BYTES / self.script.content.size_bytes()).clamp(1, RANGE_KEYS_MAX);
        for calls in calls.chunks(page) {
            control.check()?;
            let (first, last) = (calls[0].0, calls[calls.len() - 1].0);
            let range = Message::new()
                .with(1, &name(client, first))
                .with(2, &name(client, last + 1));
            let reply = self.channel.call("KV/Range", range)?;
            let pairs = fields(&reply).filter(|field| field.number == 2);
            let pairs = pairs.map(|pair| (bytes_field(pair.bytes, 1), bytes_field(pair.bytes, 5)));
            let found: HashMap<_, _> = pairs.collect();
            for &(key, index) in calls {
                self.script
                    .check(index, found.get(&*name(client, key)).copied())?;
            }
        }
        Ok(calls.len() as u64)
    }
}
