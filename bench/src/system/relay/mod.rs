//! The relay: the same bytes with no protocol, which is about all that this machine can do.
//!
//! The client sends its records end to end to one node, which passes them on to the others. Each
//! writes them durably, and the client hears how far a majority has got.

mod log;
mod node;

use std::io::Read;
use std::net::TcpStream;
use std::path::Path;
use std::process::Command;
use std::task::Context;
use std::time::Instant;

use anyhow::Result;
use crc_fast::{CrcAlgorithm, Digest};

pub use self::node::serve_relay;
use super::peer::{Peer, Script};
use super::pipe::Pipe;
use super::processes::Processes;
use crate::control::Control;
use crate::load::{Answered, Caller, Kind, Mismatch, Stamps};
use crate::plan::Plan;

/// As the first argument, it makes this program a node of the relay.
pub const RELAY_ARGUMENT: &str = "__relay";

/// About what Rota's log goes round under puts, between snapshots.
const PUT_FILE_BYTES: u64 = 64 << 20;

/// How many bytes are durable, and their checksum.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
struct Mark {
    bytes: u64,
    checksum: u64,
}

impl Mark {
    fn encode(self) -> [u8; 16] {
        (u128::from(self.bytes) << 64 | u128::from(self.checksum)).to_le_bytes()
    }

    fn read(from: &mut impl Read) -> Result<Self> {
        let mut bytes = [0; 16];
        from.read_exact(&mut bytes)?;
        let both = u128::from_le_bytes(bytes);
        Ok(Self {
            bytes: (both >> 64) as u64,
            checksum: both as u64,
        })
    }
}

fn digest() -> Digest {
    Digest::new(CrcAlgorithm::Crc32Iscsi)
}

pub fn start(plan: &Plan, dir: &Path) -> Result<Peer> {
    let mut processes = Processes::new(dir);
    let addresses = processes.reserve(plan.nodes())?;
    // It reuses disk space when Rota would, and otherwise allocates it ahead as Rota does.
    let file_bytes = match plan.appends() {
        true => plan.retain_bytes.unwrap_or(u64::MAX),
        false => PUT_FILE_BYTES,
    };
    for (index, address) in addresses.iter().enumerate() {
        let mut command = Command::new(&plan.program);
        command.args([
            RELAY_ARGUMENT,
            address,
            &format!("{index}.data"),
            &file_bytes.to_string(),
        ]);
        command.args(if index == 0 { &addresses[1..] } else { &[] });
        processes.spawn(command)?;
    }
    // A node serves the first connection that sends anything.
    processes.retry(|| Ok(TcpStream::connect(&addresses[0])?))?;
    Ok(Peer {
        processes,
        leader: 0,
        address: addresses[0].clone(),
        durability:
            "the relay acknowledges bytes once a majority has synced them, and can neither \
                     read them back nor survive a failure; it is verified by checksum"
                .to_owned(),
        connect,
    })
}

struct Client {
    pipe: Pipe<Mark>,
    script: Script,
    stamps: Stamps,
    sent: Digest,
    durable: Mark,
}

fn connect(address: &str, script: Script) -> Result<Box<dyn Caller>> {
    Ok(Box::new(Client {
        pipe: Pipe::new(TcpStream::connect(address)?, |reader, _| Mark::read(reader))?,
        script,
        stamps: Stamps::default(),
        sent: digest(),
        durable: Mark::default(),
    }))
}

impl Caller for Client {
    fn call(&mut self, due: Instant, count: usize) -> Result<()> {
        let mut bytes = Vec::with_capacity(count * self.script.content.size_bytes());
        (0..count).for_each(|_| bytes.extend_from_slice(self.script.next_call().1));
        self.sent.update(&bytes);
        self.stamps.push(due, count);
        self.pipe.send(bytes);
        Ok(())
    }

    fn collect(&mut self, cx: &mut Context<'_>, answers: &mut Vec<Answered>) -> Result<()> {
        if let Some(mark) = self.pipe.answers.take(cx)?.pop() {
            let records = |mark: Mark| mark.bytes as usize / self.script.content.size_bytes();
            (self.stamps).answer(Kind::Write, records(mark) - records(self.durable), answers);
            self.durable = mark;
        }
        Ok(())
    }

    fn verify(&mut self, _: &Control) -> Result<u64> {
        if self.durable.checksum != self.sent.finalize() {
            return Err(Mismatch("the relay wrote other bytes than were sent".into()).into());
        }
        Ok(self.script.kept().end)
    }
}
