//! One seeded run: a phase of faults under load, then a phase in which everything must finish.
//!
//! A run ends with a power cut of every node, after which every node must serve all that was
//! acknowledged. The same seed always gives the same run.

mod disks;
mod ending;
mod faults;
mod load;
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
use rota_wire::NodeId;

use self::faults::Faults;
use self::load::Habit;
use self::operator::Operator;
pub use self::plan::Plan;
use self::plan::up_to;
use self::schedule::Schedule;
use crate::world::{Reply, Tally, World};

/// How often the clients act in an election timeout, at the least.
const BEATS: u32 = 8;

const STREAMS: [&str; 2] = ["orders", "events"];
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
        "seed {seed} failed with {plan:?}\nreplay it: cargo run --bin rota-sim -- --first {seed} \
         --count 1 --trace"
    )
}

/// Runs a plan, which may be a seed's with something changed.
pub fn run_plan(plan: Plan, trace: bool) -> Result<Report> {
    let outcome = catch_unwind(AssertUnwindSafe(|| Simulation::new(plan, trace)?.run()));
    outcome.unwrap_or_else(|_| Err(anyhow!("a replica panicked")))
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

    /// Lets a little time pass. The operator and the clients are `restless` while the faults go on.
    fn beat(&mut self, restless: bool) -> Result<()> {
        let (now, timeout) = (self.world.now, self.plan.setup.tuning.election_timeout);
        if self.plan.operated
            && let Some(what) = self
                .operator
                .step(&mut self.world, restless, &mut self.rng)?
        {
            self.note(&what);
        }
        self.connect_clients(restless);
        let pause = up_to(&mut self.rng, timeout / BEATS);
        self.schedule.run(&mut self.world, now + pause)
    }
}
