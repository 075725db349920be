//! One seeded run: a phase of faults under load, then a phase in which everything must finish.
//!
//! A run ends with a power cut of every node, after which every node must serve all that was
//! acknowledged. The same seed always gives the same run.

mod faults;
mod network;
mod plan;
mod queue;
mod schedule;

use std::ops::AddAssign;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use fastrand::Rng;
use rota_wire::NodeId;

use self::faults::Faults;
pub use self::plan::Plan;
use self::plan::{pick, up_to};
use self::schedule::Schedule;
use crate::world::{Action, Reply, Text, World};

/// How often the clients act in an election timeout, at the least.
const BEATS: u32 = 8;
/// How soon after the last fault every call must have its reply.
const RECOVERY_MAX: Duration = Duration::from_secs(15);
/// How soon after that every owner must have its lane back, which covers the longest back-off.
const COMEBACK_MAX: Duration = Duration::from_secs(40);

const STREAMS: [&str; 2] = ["orders", "events"];
const KEYS: [&str; 3] = ["x", "y", "z"];

/// What a run did.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Report {
    /// How many calls were answered.
    pub calls: usize,
    /// How many faults and repairs there were.
    pub faults: usize,
    /// How many elections the lanes saw.
    pub elections: u64,
    /// How many steps of Paxos the run was checked as, if it was.
    pub paxos_steps: u64,
    /// When it ended.
    pub simulated: Duration,
}

impl AddAssign for Report {
    fn add_assign(&mut self, other: Self) {
        self.calls += other.calls;
        self.faults += other.faults;
        self.elections += other.elections;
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
    habits: Vec<Habit>,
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
            plan,
            trace,
            world,
            schedule,
            habits,
            rng,
        })
    }

    fn run(mut self) -> Result<Report> {
        let faults = self.fault_phase()?;

        self.note("the faults end");
        self.schedule.weather.lossy = false;
        self.schedule.weather.cuts.clear();
        faults::start_all(&mut self.world)?;
        self.finish_calls()?;
        self.wait(
            COMEBACK_MAX,
            "every lane to be led by its owner",
            Self::owners_lead,
        )?;

        self.note("power cut of every node");
        faults::restart_all(&mut self.world)?;
        self.read_everything()?;
        self.world.history.check()?;

        let first = self.world.shard(NodeId(1)).context("node 1 is down")?;
        let elections = first.lanes().map(|lane| lane.term.number).sum();
        Ok(Report {
            calls: self.world.history.calls().len(),
            faults,
            elections,
            paxos_steps: self.world.paxos_steps,
            simulated: self.world.now,
        })
    }

    /// Returns how many faults and repairs there were.
    fn fault_phase(&mut self) -> Result<usize> {
        let (mixture, mut faults) = (Faults::new(&mut self.rng), 0);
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
        for (client, habit) in self.habits.iter_mut().enumerate() {
            if let Some(place) = client.checked_sub(self.plan.clients) {
                if self.world.clients[client].connection.is_none() {
                    self.world.connect(client, NodeId(place as u16 + 1));
                }
                continue;
            }
            let outstanding = self.world.clients[client].outstanding();
            if outstanding == 0 || outstanding < habit.outstanding {
                habit.progress = now;
            }
            habit.outstanding = outstanding;
            let tired = restless
                && (now >= habit.progress + self.plan.patience || self.rng.u32(..150) == 0);
            if tired || self.world.clients[client].connection.is_none() {
                self.world
                    .connect(client, NodeId(self.rng.u16(1..=self.plan.setup.nodes)));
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
            _ => Action::Get,
        };
        self.world.call(reader, &name, action);
    }

    fn choose_call(&mut self) -> (&'static str, Action) {
        let (rng, calls) = (&mut self.rng, self.world.history.calls());
        let (stream, key) = (pick(rng, &STREAMS), pick(rng, &KEYS));
        let unique = |part| Text::from(format!("{}.{part}", calls.len()));
        match rng.u32(..12) {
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

    fn wait(&mut self, limit: Duration, what: &str, done: impl Fn(&Self) -> bool) -> Result<()> {
        let deadline = self.world.now + limit;
        while !done(self) {
            ensure!(self.world.now < deadline, "waited {limit:?} for {what}");
            self.beat(false)?;
        }
        Ok(())
    }

    fn finish_calls(&mut self) -> Result<()> {
        let idle = |this: &Self| {
            this.world
                .clients
                .iter()
                .all(|client| client.outstanding() == 0)
        };
        self.wait(RECOVERY_MAX, "the clients' replies", idle)
    }

    fn owners_lead(&self) -> bool {
        // A status is slow to make, and no use while a lane is without its leader.
        let leads = |id| self.world.lanes_led(id) > 0;
        let all_own = self.plan.setup.protocol.takes_turns();
        if all_own && !self.world.ids().all(leads) {
            return false;
        }
        self.world.ids().all(|id| {
            let status = self
                .world
                .shard(id)
                .map(|shard| shard.status(self.world.clock(id)));
            status.is_some_and(|status| {
                status.lanes.iter().all(|lane| {
                    lane.leader.is_some()
                        && lane.owner.is_none_or(|owner| lane.leader == Some(owner))
                })
            })
        })
    }

    /// These reads go into the history, so its check compares them with all that was acknowledged.
    fn read_everything(&mut self) -> Result<()> {
        let mut unread = Vec::new();
        for node in self.world.ids() {
            let client = self.world.add_client();
            self.world.connect(client, node);
            for key in KEYS {
                self.world.call(client, key, Action::Get);
            }
            unread.extend(STREAMS.map(|stream| (client, stream, 0)));
        }
        while !unread.is_empty() {
            let read = |&(client, stream, from): &_| {
                self.world
                    .call(client, stream, Action::Read { from, wait: false })
            };
            let mut calls = unread.iter().map(read).collect::<Vec<_>>().into_iter();
            self.finish_calls()?;
            unread.retain_mut(|(_, _, from)| {
                let call = calls.next().expect("there is a call for each");
                let Some(Reply::Records(records, _)) = &self.world.history.calls()[call].reply
                else {
                    return false;
                };
                *from += records.len() as u64;
                !records.is_empty()
            });
        }
        Ok(())
    }
}
