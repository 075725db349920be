//! One seeded run: a phase of faults under load, then a phase in which everything must finish.
//!
//! A run ends with a power cut of every node, after which every node must serve all that was
//! acknowledged. The same seed always gives the same run.

mod disks;
mod ending;
mod faults;
mod network;
mod operator;
mod plan;
mod queue;
mod schedule;

use std::ops::AddAssign;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use fastrand::Rng;
use rota_wire::{NodeId, Retention};

use self::faults::Faults;
use self::operator::Operator;
pub use self::plan::Plan;
use self::plan::{pick, up_to};
use self::schedule::Schedule;
use crate::world::{Action, Reply, Tally, Text, World};

/// How often the clients act in an election timeout, at the least.
const BEATS: u32 = 8;

const STREAMS: [&str; 2] = ["orders", "events"];
/// The retention that the second stream may be given: a few records.
const KEPT_BYTES: u64 = 40;
const KEYS: [&str; 3] = ["x", "y", "z"];

/// What a run did.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Report {
    /// How many calls were answered.
    pub calls: usize,
    /// How many faults and repairs there were.
    pub faults: usize,
    /// How many nodes were added or removed.
    pub member_changes: usize,
    /// How many elections the lanes saw.
    pub elections: u64,
    /// How many snapshots the nodes took from one another.
    pub snapshots_installed: u64,
    /// How often they found damage.
    pub damage_found: u64,
    /// How many steps of Paxos the run was checked as, if it was.
    pub paxos_steps: u64,
    /// When it ended.
    pub simulated: Duration,
}

impl AddAssign for Report {
    fn add_assign(&mut self, other: Self) {
        self.calls += other.calls;
        self.faults += other.faults;
        self.member_changes += other.member_changes;
        self.elections += other.elections;
        self.snapshots_installed += other.snapshots_installed;
        self.damage_found += other.damage_found;
        self.paxos_steps += other.paxos_steps;
        self.simulated += other.simulated;
    }
}

/// Runs one seed. A failure names the command that replays it.
pub fn run(seed: u64, trace: bool) -> Result<Report> {
    run_plan(Plan::new(seed), trace).with_context(|| how_to_replay(seed))
}

/// What to say of a seed that failed.
pub fn how_to_replay(seed: u64) -> String {
    let plan = Plan::new(seed);
    format!(
        "seed {seed} failed with {plan:?}\nreplay it: cargo run --bin rota-sim -- --first {seed} --count 1 --trace"
    )
}

/// Runs a plan, which may be a seed's with something changed.
pub fn run_plan(plan: Plan, trace: bool) -> Result<Report> {
    let outcome = catch_unwind(AssertUnwindSafe(|| Simulation::new(plan, trace)?.run()));
    outcome.unwrap_or_else(|_| Err(anyhow!("a replica panicked")))
}

/// When a client next calls, and when it was last answered or moved.
#[derive(Clone, Copy, Debug, Default)]
struct Habit {
    next_call: Duration,
    progress: Duration,
    outstanding: usize,
    /// The last write that a reader has looked for.
    sought: Option<usize>,
}

struct Simulation {
    plan: Plan,
    trace: bool,
    world: World,
    schedule: Schedule,
    operator: Operator,
    habits: Vec<Habit>,
    /// The clients that stay with one node: the readers, and those that read everything at the end.
    pinned: Vec<(usize, NodeId)>,
    rng: Rng,
}

impl Simulation {
    fn new(plan: Plan, trace: bool) -> Result<Self> {
        let mut rng = Rng::with_seed(!plan.setup.seed);
        let mut world = World::new(plan.setup)?;
        world.encodes = plan.encodes;
        let habits = (0..plan.clients + plan.readers())
            .map(|_| world.add_client())
            .map(|_| Habit::default())
            .collect();
        let schedule = Schedule::new(plan, rng.fork(), trace);
        Ok(Self {
            operator: Operator::new(&plan, &world),
            plan,
            trace,
            world,
            schedule,
            habits,
            pinned: (plan.clients..)
                .zip((1..=plan.readers() as u16).map(NodeId))
                .collect(),
            rng,
        })
    }

    fn run(mut self) -> Result<Report> {
        let faults = self.fault_phase()?;

        self.liveness_phase()?;
        self.note("power cut of every node");
        faults::restart_all(&mut self.world)?;
        let ends = self.read_everything()?;
        if self.plan.checks_space {
            self.trim_everything(ends)?;
        }
        self.world.history.check()?;
        let mut calls = self.world.history.calls().iter();
        ensure!(
            calls.all(|call| call.reply != Some(Reply::SessionExpired)),
            "a session has expired too soon"
        );

        let terms = |id| {
            Some(
                self.world
                    .shard(id)?
                    .lanes()
                    .map(|lane| lane.term.number)
                    .sum(),
            )
        };
        let elections = self.world.ids().find_map(terms).unwrap_or(0);
        let Tally {
            snapshots_installed,
            damage_found,
        } = self.world.tally();
        Ok(Report {
            calls: self.world.history.calls().len(),
            faults,
            member_changes: self.operator.changes,
            elections,
            snapshots_installed,
            damage_found,
            paxos_steps: self.world.paxos_steps,
            simulated: self.world.now,
        })
    }

    /// Returns how many faults and repairs there were.
    fn fault_phase(&mut self) -> Result<usize> {
        let (mut mixture, mut faults) = (Faults::new(&self.world, &self.plan, &mut self.rng), 0);
        let mut next_fault = up_to(&mut self.rng, self.plan.fault_gap);
        self.schedule.weather.lossy = true;
        while self.world.now < self.plan.fault_phase {
            let target = self
                .schedule
                .elected
                .filter(|_| self.rng.u32(..self.plan.ambush_one_in) == 0);
            if target.is_some() || self.world.now >= next_fault {
                self.provoke()?;
                let weather = &mut self.schedule.weather;
                let what = mixture.strike(&mut self.world, weather, target, &mut self.rng)?;
                self.note(&what);
                faults += 1;
                if target.is_none() {
                    next_fault += self.fault_gap();
                }
            }
            (0..self.plan.clients).for_each(|client| self.maybe_call(client));
            (self.plan.clients..self.habits.len()).for_each(|reader| self.maybe_read(reader));
            self.beat(true)?;
        }
        Ok(faults)
    }

    /// Some faults come in bursts. Some partitions are left alone until the leases have run out and
    /// the others have moved on, which is when a node that is cut off might answer wrongly.
    fn fault_gap(&mut self) -> Duration {
        let tuning = &self.plan.setup.tuning;
        let stale = self.plan.readers() > 0 && !self.schedule.weather.cuts.is_empty();
        match self.rng.u32(..8) {
            0 if stale => tuning.lease + tuning.election_timeout * 2,
            1..=2 => up_to(&mut self.rng, self.plan.delay),
            _ => up_to(&mut self.rng, self.plan.fault_gap),
        }
    }

    fn note(&self, what: &str) {
        if self.trace {
            eprintln!("{:?} == {what}", self.world.now);
        }
    }

    /// Lets a little time pass. Clients replace closed connections, and if `restless` leave silent
    /// nodes. Once the faults are over they stay put, so that a stuck node cannot go unnoticed.
    fn beat(&mut self, restless: bool) -> Result<()> {
        let (now, timeout) = (self.world.now, self.plan.setup.tuning.election_timeout);
        if self.plan.operated
            && let Some(what) = self
                .operator
                .step(&mut self.world, restless, &mut self.rng)?
        {
            self.note(&what);
        }
        let nodes = Vec::from_iter(self.world.ids());
        for (client, node) in &mut self.pinned {
            if !nodes.contains(node) {
                *node = pick(&mut self.rng, &nodes);
            }
            if self.world.clients[*client].connection.is_none() {
                self.world.connect(*client, *node);
            }
        }
        for (client, habit) in self.habits.iter_mut().enumerate().take(self.plan.clients) {
            let outstanding = self.world.clients[client].outstanding();
            if outstanding == 0 || outstanding < habit.outstanding {
                habit.progress = now;
            }
            habit.outstanding = outstanding;
            let tired = restless
                && (now >= habit.progress + self.plan.patience || self.rng.u32(..150) == 0);
            if tired || self.world.clients[client].connection.is_none() {
                self.world.connect(client, pick(&mut self.rng, &nodes));
                habit.progress = now;
            }
        }
        let pause = up_to(&mut self.rng, timeout / BEATS);
        self.schedule.run(&mut self.world, now + pause)
    }

    /// Half of all faults catch a call on its way, which a sparse load would seldom bring about.
    fn provoke(&mut self) -> Result<()> {
        if self.rng.bool() {
            return Ok(());
        }
        let client = self.rng.usize(..self.plan.clients);
        self.habits[client].next_call = self.world.now;
        self.maybe_call(client);
        let way = (self.plan.delay + self.plan.reaction) * 2 + self.plan.disk_delay;
        let until = self.world.now + up_to(&mut self.rng, way);
        self.schedule.run(&mut self.world, until)
    }

    fn maybe_call(&mut self, client: usize) {
        if self.world.now < self.habits[client].next_call {
            return;
        }
        self.habits[client].next_call = self.world.now + up_to(&mut self.rng, self.plan.think);
        let room = self.plan.pipeline - self.world.clients[client].outstanding();
        for _ in 0..self.rng.usize(1..=self.plan.pipeline).min(room) {
            let (name, action) = self.choose_call();
            self.world.call(client, name, action);
        }
    }

    /// A reader looks for each write as soon as it is answered, when a stale node is the most likely
    /// to lack it.
    fn maybe_read(&mut self, reader: usize) {
        let (habit, history) = (&mut self.habits[reader], &self.world.history);
        let news = history
            .last_write()
            .filter(|&write| habit.sought != Some(write));
        let due = news.is_some() || self.world.now >= habit.next_call;
        if !due || self.world.clients[reader].outstanding() > 0 {
            return;
        }
        let think = self.plan.setup.tuning.election_timeout * 2;
        habit.next_call = self.world.now + up_to(&mut self.rng, think);
        habit.sought = history.last_write();
        let write = news.map(|write| &history.calls()[write]);
        let name = write.map_or_else(
            || pick(&mut self.rng, &KEYS).into(),
            |write| write.name.clone(),
        );
        let action = match write.and_then(|write| write.reply.as_ref()) {
            Some(&Reply::Offset(from)) => Action::Read { from, wait: false },
            _ if STREAMS.contains(&&*name) => Action::Read {
                from: 0,
                wait: false,
            },
            _ => Action::Get,
        };
        self.world.call(reader, &name, action);
    }

    fn choose_call(&mut self) -> (&'static str, Action) {
        let (rng, calls) = (&mut self.rng, self.world.history.calls());
        let (stream, key) = (pick(rng, &STREAMS), pick(rng, &KEYS));
        let unique = |part| Text::from(format!("{}.{part}", calls.len()));
        match rng.u32(..13) {
            12 if stream == STREAMS[1] && rng.bool() => (
                stream,
                Action::Retain(Retention::default().with_bytes(KEPT_BYTES)),
            ),
            12 => (stream, Action::Trim(rng.u64(..=calls.len() as u64 / 8))),
            0..=3 => (
                stream,
                Action::Append((0..rng.u32(1..=3)).map(unique).collect()),
            ),
            4..=5 => (
                stream,
                Action::Read {
                    from: rng.u64(..=calls.len() as u64 / 3),
                    wait: rng.u32(..8) == 0,
                },
            ),
            6..=7 => (key, Action::Put(unique(0))),
            8..=9 => (key, Action::Get),
            10 => (key, Action::Delete),
            _ => {
                let latest = calls.iter().rev().find(|call| &*call.name == key);
                let guess = latest.and_then(|call| match &call.action {
                    Action::Put(value) | Action::Swap(_, value) => Some(value.clone()),
                    _ => None,
                });
                (key, Action::Swap(guess, unique(0)))
            }
        }
    }
}
