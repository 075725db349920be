//! One seeded run: a phase of faults under load, then a phase in which everything must finish.
//!
//! A run ends with a power cut of every node, after which every node must serve all that was
//! acknowledged. The same seed always gives the same run.

mod faults;
mod plan;
mod schedule;

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use fastrand::Rng;
use rota_wire::NodeId;

pub use self::plan::Plan;
use self::plan::{pick, up_to};
use self::schedule::Schedule;
use crate::world::{Action, Reply, Text, World};

const FAULT_PHASE: Duration = Duration::from_secs(6);
/// How often the clients act.
const BEAT: Duration = Duration::from_millis(5);
/// The longest that a reader waits between reads.
const READER_THINK: Duration = Duration::from_millis(100);
/// How long a client waits for a silent node before it moves.
const PATIENCE: Duration = Duration::from_millis(1500);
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

/// Runs one seed. A failure names the command that replays it.
pub fn run(seed: u64, trace: bool) -> Result<Report> {
    let plan = Plan::new(seed);
    run_plan(plan, trace).with_context(|| {
        format!("seed {seed} failed with {plan:?}\nreplay it: cargo run --bin rota-sim -- --first {seed} --count 1 --trace")
    })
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
        let mut faults = 0;
        let mut next_fault = up_to(&mut self.rng, self.plan.fault_gap);
        self.schedule.weather.lossy = true;
        while self.world.now < FAULT_PHASE {
            if self.world.now >= next_fault {
                let what =
                    faults::strike(&mut self.world, &mut self.schedule.weather, &mut self.rng)?;
                self.note(&what);
                next_fault = self.world.now + up_to(&mut self.rng, self.plan.fault_gap);
                faults += 1;
            }
            (0..self.plan.clients).for_each(|client| self.maybe_call(client));
            (self.plan.clients..self.habits.len()).for_each(|reader| self.maybe_read(reader));
            self.beat(true)?;
        }

        self.note("the faults end");
        self.schedule.weather.lossy = false;
        self.schedule.weather.cut.clear();
        faults::start_all(&mut self.world)?;
        self.finish_calls()?;
        self.wait(
            COMEBACK_MAX,
            "every lane to be led by its owner",
            Self::owners_lead,
        )?;

        self.note("power cut of every node");
        faults::restart_all(&mut self.world)?;
        self.world
            .ids()
            .try_for_each(|node| self.read_everything(node))?;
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

    fn note(&self, what: &str) {
        if self.trace {
            eprintln!("{:?} == {what}", self.world.now);
        }
    }

    /// Lets a little time pass. Clients replace closed connections, and if `restless` leave silent
    /// nodes. Once the faults are over they stay put, so that a stuck node cannot go unnoticed.
    fn beat(&mut self, restless: bool) -> Result<()> {
        let now = self.world.now;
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
            let tired = restless && (now >= habit.progress + PATIENCE || self.rng.u32(..1000) == 0);
            if tired || self.world.clients[client].connection.is_none() {
                self.world
                    .connect(client, NodeId(self.rng.u16(1..=self.plan.setup.nodes)));
                habit.progress = now;
            }
        }
        self.schedule.run(&mut self.world, now + BEAT)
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

    fn maybe_read(&mut self, reader: usize) {
        let habit = &mut self.habits[reader];
        if self.world.now >= habit.next_call && self.world.clients[reader].outstanding() == 0 {
            habit.next_call = self.world.now + up_to(&mut self.rng, READER_THINK);
            self.world
                .call(reader, pick(&mut self.rng, &KEYS), Action::Get);
        }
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
    fn read_everything(&mut self, node: NodeId) -> Result<()> {
        self.world.connect(0, node);
        for key in KEYS {
            self.world.call(0, key, Action::Get);
        }
        for stream in STREAMS {
            let mut from = 0;
            loop {
                let call = self
                    .world
                    .call(0, stream, Action::Read { from, wait: false });
                self.finish_calls()?;
                match &self.world.history.calls()[call].reply {
                    Some(Reply::Records(records, _)) if !records.is_empty() => {
                        from += records.len() as u64
                    }
                    _ => break,
                }
            }
        }
        Ok(())
    }
}
