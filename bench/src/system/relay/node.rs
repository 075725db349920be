//! One node of the relay. One thread receives and passes on, one writes, and one listens to each
//! follower.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};

use std::sync::{Arc, Mutex};
use std::{process, thread};

use anyhow::{Result, bail};

use super::Mark;
use super::log::{BLOCK_BYTES, Log};
use crate::control::TICK;

const GROUP_BYTES_MAX: usize = 8 << 20;
const READ_BYTES: usize = 256 << 10;

/// Runs a node until it is killed. The arguments are its address, its file, how much of that to
/// write before going round, and its followers' addresses.
pub fn serve_relay(args: &[String]) -> Result<()> {
    let [address, path, file_bytes, followers @ ..] = args else {
        bail!("a relay node is started by `rota-bench compare`");
    };
    let log = Log::create(path, file_bytes.parse()?)?;
    let mut followers: Vec<_> = followers.iter().map(|address| dial(address)).collect();
    let listener = TcpListener::bind(address)?;
    let mut upstream = loop {
        let (socket, _) = listener.accept()?;
        if socket.peek(&mut [0]).is_ok_and(|bytes| bytes > 0) {
            break socket;
        }
    };
    let quorum = Arc::new(Mutex::new(Quorum {
        marks: vec![Mark::default(); 1 + followers.len()],
        told: Mark::default(),
        upstream: upstream.try_clone()?,
    }));
    for socket in followers.iter().chain([&upstream]) {
        socket.set_nodelay(true)?;
    }
    for (place, follower) in (1..).zip(&followers) {
        let (mut follower, quorum) = (follower.try_clone()?, Arc::clone(&quorum));
        repeat(move || {
            let mark = Mark::read(&mut follower)?;
            quorum.lock().unwrap().note(place, mark)
        });
    }
    let intake = write_on(log, quorum);
    let mut buffer = vec![0; READ_BYTES];
    loop {
        let count = upstream.read(&mut buffer)?;
        if count == 0 {
            return Ok(());
        }
        intake.push(&buffer[..count]);
        (followers.iter_mut()).try_for_each(|follower| follower.write_all(&buffer[..count]))?;
    }
}

fn dial(address: &str) -> TcpStream {
    loop {
        match TcpStream::connect(address) {
            Ok(socket) => return socket,
            Err(_) => thread::sleep(TICK),
        }
    }
}

/// Does `step` again and again on a new thread. A failure ends the node.
fn repeat(mut step: impl FnMut() -> Result<()> + Send + 'static) {
    thread::spawn(move || {
        loop {
            if let Err(error) = step() {
                eprintln!("{error:#}");
                process::exit(1);
            }
        }
    });
}

/// How far this node and each follower have got.
struct Quorum {
    marks: Vec<Mark>,
    told: Mark,
    upstream: TcpStream,
}

impl Quorum {
    fn note(&mut self, place: usize, mark: Mark) -> Result<()> {
        self.marks[place] = mark;
        let mut marks = self.marks.clone();
        marks.sort_unstable();
        let majority = marks[marks.len() / 2];
        if majority > self.told {
            self.told = majority;
            self.upstream.write_all(&majority.encode())?;
        }
        Ok(())
    }
}

/// The bytes of one write, aligned as direct I/O needs them.
struct Group {
    memory: Vec<u8>,
    len: usize,
}

impl Group {
    fn new() -> Self {
        let memory = vec![0; GROUP_BYTES_MAX + BLOCK_BYTES];
        Self { memory, len: 0 }
    }

    fn space(&mut self) -> &mut [u8] {
        let start = self.memory.as_ptr().align_offset(BLOCK_BYTES);
        &mut self.memory[start..][..GROUP_BYTES_MAX]
    }
}

/// What has arrived since the last write began.
struct Intake {
    group: Mutex<Group>,
    changed: std::sync::Condvar,
}

impl Intake {
    fn push(&self, bytes: &[u8]) {
        let is_full = |group: &mut Group| group.len + bytes.len() > GROUP_BYTES_MAX;
        let mut group = self
            .changed
            .wait_while(self.group.lock().unwrap(), is_full)
            .unwrap();
        let start = group.len;
        group.space()[start..][..bytes.len()].copy_from_slice(bytes);
        group.len += bytes.len();
        drop(group);
        self.changed.notify_one();
    }

    fn swap(&self, empty: &mut Group) {
        let group = self
            .changed
            .wait_while(self.group.lock().unwrap(), |group| group.len == 0);
        std::mem::swap(&mut *group.unwrap(), empty);
        self.changed.notify_one();
    }
}

/// Writes, on a new thread, whatever is pushed into the intake that it returns.
fn write_on(mut log: Log, quorum: Arc<Mutex<Quorum>>) -> Arc<Intake> {
    let intake = Arc::new(Intake {
        group: Mutex::new(Group::new()),
        changed: std::sync::Condvar::new(),
    });
    let (source, mut group) = (Arc::clone(&intake), Group::new());
    let (mut bytes, mut digest) = (0, super::digest());
    repeat(move || {
        source.swap(&mut group);
        let len = std::mem::take(&mut group.len);
        log.write(&group.space()[..len.next_multiple_of(BLOCK_BYTES)])?;
        digest.update(&group.space()[..len]);
        bytes += len as u64;
        let checksum = digest.finalize();
        quorum.lock().unwrap().note(0, Mark { bytes, checksum })
    });
    intake
}
