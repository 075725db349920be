//! A crowd of connections to one shard of one node, beside one client that behaves well.

use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use clap::value_parser;
use rota_engine::cli::units::{parse_duration, parse_size};
use rota_engine::local::LocalCluster;
use rota_wire::protocol::{BatchBuilder, Command, Origin, SessionId, Verdict};
use rota_wire::{NodeId, ShardId};

use super::findings::Findings;
use super::{PATIENCE, Setup};
use crate::rig::{self, Direct, name_on_each_shard};

const NODE: NodeId = NodeId(1);
const SHARD: ShardId = ShardId(0);

/// The longest that the good client may wait for a reply.
const WAIT_MAX: Duration = Duration::from_secs(2);

#[derive(Debug, clap::Args)]
pub(super) struct Connections {
    /// How many connections the crowd has
    #[arg(long, default_value_t = 1000, value_parser = value_parser!(u16).range(1..=4000))]
    connections: u16,
    /// How long each phase lasts
    #[arg(long, default_value = "20s", value_parser = parse_duration)]
    phase: Duration,
    /// The size of the values that the crowd writes
    #[arg(long, default_value = "1KiB", value_name = "SIZE", value_parser = parse_size)]
    write_size: u64,
    /// The size of the value that the crowd asks for and never takes
    #[arg(long, default_value = "1MiB", value_name = "SIZE", value_parser = parse_size)]
    read_size: u64,
}

/// What the crowd does until a deadline. It returns how many of its writes were acknowledged.
type Behaviour<'a> = &'a (dyn Fn(&mut [Direct], Instant) -> Result<u64> + Sync);

impl Connections {
    pub fn run(&self, setup: Setup) -> Result<Findings> {
        ensure!(!self.phase.is_zero(), "--phase is more than zero");
        rig::allow_descriptors(u64::from(self.connections) + 100)?;
        let header = [
            "the crowd is",
            "its writes/s",
            "good client's calls/s",
            "its longest wait, ms",
        ];
        let mut findings = Findings::new(&setup, &header);
        let mut cluster = LocalCluster::start(setup.options)?;
        let key = |prefix| name_on_each_shard(&cluster, prefix).swap_remove(0);
        let (own_key, crowd_key, large_key) = (key("own"), key("crowd"), key("large"));

        // It cannot reconnect, so a node that closes it fails the run.
        let mut good = Direct::open(&cluster, NODE, SHARD, PATIENCE)?;
        let mut good_session = Session::open(std::slice::from_mut(&mut good))?.remove(0);
        good_session.put(&mut good, &large_key, &vec![b'v'; self.read_size as usize])?;
        applied(&good)?;

        let value = vec![b'v'; self.write_size as usize];
        let idle: Behaviour = &|_, _| Ok(0);
        let writing: Behaviour = &|crowd, end| write(crowd, &crowd_key, &value, end);
        let never_reading: Behaviour = &|crowd, _| {
            let key = large_key.as_bytes();
            let gets = || (0..64).map(|_| Command::Get { key });
            crowd.iter_mut().try_for_each(|one| one.ask(gets()))?;
            Ok(0)
        };
        let mut longest_wait = Duration::ZERO;
        for (name, size, behaviour) in [
            ("absent", 0, idle),
            ("idle", self.connections, idle),
            ("writing", self.connections, writing),
            ("never reading", self.connections, never_reading),
            ("gone", 0, idle),
        ] {
            let open = |_| Direct::open(&cluster, NODE, SHARD, PATIENCE);
            let mut crowd = (0..size).map(open).collect::<Result<Vec<_>>>()?;
            let start = Instant::now();
            let end = start + self.phase;
            let (writes, served) = thread::scope(|scope| {
                let crowd = scope.spawn(|| behaviour(&mut crowd, end));
                let served = behave_well(&mut good, &mut good_session, &own_key, end);
                (crowd.join().expect("the crowd has panicked"), served)
            });
            let writes = writes.with_context(|| format!("the crowd, {name}"))?;
            let (calls, wait) =
                served.with_context(|| format!("the good client, with the crowd {name}"))?;
            let rate = |count: u64| format!("{:.0}", count as f64 / start.elapsed().as_secs_f64());
            let cells = [
                name.to_owned(),
                rate(writes),
                rate(calls),
                wait.as_millis().to_string(),
            ];
            findings.row(&mut cluster, cells)?;
            longest_wait = longest_wait.max(wait);
        }
        findings.require(
            longest_wait <= WAIT_MAX,
            format!("the good client waited at most {longest_wait:.1?}; the limit is {WAIT_MAX:?}"),
        );
        cluster.stop()?;
        Ok(findings)
    }
}

/// Puts a value and gets it back, in turn. Returns how many calls it made, and the longest wait.
fn behave_well(
    good: &mut Direct,
    session: &mut Session,
    key: &str,
    end: Instant,
) -> Result<(u64, Duration)> {
    let (mut calls, mut longest_wait) = (0u64, Duration::ZERO);
    while Instant::now() < end {
        let (start, value) = (Instant::now(), calls.to_le_bytes());
        session.put(good, key, &value)?;
        applied(good)?;
        let stored = Instant::now();
        ensure!(
            good.get(key)?.is_some_and(|got| got == value),
            "a get missed its put"
        );
        longest_wait = longest_wait.max(stored - start).max(stored.elapsed());
        calls += 2;
    }
    Ok((calls, longest_wait))
}

/// Keeps one put in flight on each connection.
fn write(crowd: &mut [Direct], key: &str, value: &[u8], end: Instant) -> Result<u64> {
    let mut sessions = Session::open(crowd)?;
    for (direct, session) in crowd.iter_mut().zip(&mut sessions) {
        session.put(direct, key, value)?;
    }
    let mut writes = 0;
    loop {
        let again = Instant::now() < end;
        for (direct, session) in crowd.iter_mut().zip(&mut sessions) {
            applied(direct)?;
            writes += 1;
            if again {
                session.put(direct, key, value)?;
            }
        }
        if !again {
            return Ok(writes);
        }
    }
}

fn applied(direct: &Direct) -> Result<()> {
    match direct.verdict()? {
        Verdict::Applied(_) => Ok(()),
        other => bail!("a put was answered with {other:?}"),
    }
}

/// A session with one batch in flight at a time.
struct Session {
    id: SessionId,
    next_sequence: u64,
}

impl Session {
    /// Opens one on each connection.
    fn open(connections: &mut [Direct]) -> Result<Vec<Self>> {
        for direct in connections.iter_mut() {
            let nonce = fastrand::u64(..);
            direct.send(BatchBuilder::default(), Origin::Open { nonce })?;
        }
        let opened = connections.iter().map(|direct| match direct.verdict()? {
            Verdict::Opened(id) => Ok(Self {
                id,
                next_sequence: 0,
            }),
            other => bail!("an opening was answered with {other:?}"),
        });
        opened.collect()
    }

    fn put(&mut self, direct: &mut Direct, key: &str, value: &[u8]) -> Result<()> {
        let (key, mut batch) = (key.as_bytes(), BatchBuilder::default());
        batch.push(Command::Put { key, value });
        let origin = Origin::Session {
            session: self.id,
            sequence: self.next_sequence,
            answered: self.next_sequence,
        };
        self.next_sequence += 1;
        direct.send(batch, origin)
    }
}
