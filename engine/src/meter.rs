//! Which stage a thread's processor time goes to.
//!
//! Code marks its stage with [`enter`], which as a rule only sets a thread-local. In a random sample
//! of the rounds, from one turn of a shard to the next, each mark also reads the thread's CPU clock.
//! Wall time would not do: on a shared core it holds other processes' work. A round that had one
//! chance in `n` counts `n` times, and `n` is kept just high enough for the readings to stay within
//! [`READINGS_SHARE`].
//!
//! Only the runtime begins rounds. So in the simulator a mark reads no clock, and nowhere does it
//! change what a shard does.

use std::cell::{Cell, RefCell};
use std::hint::black_box;
use std::time::Duration;

use rota_wire::{ShardId, Stage};
use rustix::time::{ClockId, clock_gettime};

/// The part of a thread's processor time that reading its clock may take.
const READINGS_SHARE: f64 = 0.005;
const WEIGHT_MAX: f64 = 1024.0;

/// How much of a running mean the latest sample makes up.
const SMOOTHING: f64 = 1.0 / 16.0;

#[derive(Clone, Copy)]
struct Account {
    stage: Stage,
    in_kernel: bool,
}

thread_local! {
    static ACCOUNT: Cell<Account> =
        const { Cell::new(Account { stage: Stage::Executor, in_kernel: false }) };
    static SHARD: Cell<ShardId> = const { Cell::new(ShardId(0)) };
    static SAMPLING: Cell<bool> = const { Cell::new(false) };
    static SAMPLER: RefCell<Sampler> = RefCell::new(Sampler::new());
}

/// Returns to the enclosing stage when dropped. It must not be held across an await.
#[must_use]
pub(crate) struct Mark(Account);

impl Drop for Mark {
    #[inline]
    fn drop(&mut self) {
        switch(self.0);
    }
}

#[inline]
pub(crate) fn enter(stage: Stage) -> Mark {
    let in_kernel = false;
    Mark(switch(Account { stage, in_kernel }))
}

/// Counts `call`, which is a system call, as the current stage's time in the kernel.
#[inline]
pub(crate) fn in_kernel<T>(call: impl FnOnce() -> T) -> T {
    let (stage, in_kernel) = (ACCOUNT.get().stage, true);
    let _mark = Mark(switch(Account { stage, in_kernel }));
    call()
}

/// Like [`enter`], at the start of a task's work for `shard`.
#[inline]
pub(crate) fn enter_for(shard: ShardId, stage: Stage) -> Mark {
    SHARD.set(shard);
    enter(stage)
}

/// Ends a round, and draws whether the next is sampled.
pub(crate) fn begin_round() {
    SAMPLER.with_borrow_mut(|sampler| {
        if SAMPLING.get() {
            sampler.charge(ACCOUNT.get());
            sampler.end_sample();
        }
        SAMPLING.set(sampler.rng.u32(..sampler.weight) == 0);
        if SAMPLING.get() {
            sampler.begin_sample();
        }
    });
}

/// Each stage's time outside system calls and inside them, for one of this thread's shards.
pub(crate) fn stages(shard: ShardId) -> Vec<(Stage, Duration, Duration)> {
    let totals = SAMPLER.with_borrow_mut(|sampler| *sampler.totals_of(shard));
    let stage = |&stage| {
        let [user, kernel] = totals[stage as usize].map(from_ns);
        (stage, user, kernel)
    };
    Stage::ALL.iter().map(stage).collect()
}

/// How many rounds this thread has sampled, and what the marks and the readings have cost it.
pub(crate) fn effort() -> (u64, Duration) {
    SAMPLER.with_borrow(|sampler| (sampler.samples, from_ns(sampler.own_ns)))
}

/// This thread's processor time.
pub(crate) fn thread_cpu() -> Duration {
    Duration::try_from(clock_gettime(ClockId::ThreadCPUTime)).unwrap_or_default()
}

#[inline]
fn switch(to: Account) -> Account {
    let from = ACCOUNT.replace(to);
    if SAMPLING.get() {
        charge(from);
    }
    from
}

#[cold]
fn charge(account: Account) {
    SAMPLER.with_borrow_mut(|sampler| sampler.charge(account));
}

fn from_ns(ns: f64) -> Duration {
    Duration::from_nanos(ns as u64)
}

fn ns_since(start: Duration) -> f64 {
    thread_cpu().saturating_sub(start).as_nanos() as f64
}

/// Nanoseconds by stage, outside the kernel and in it.
type Totals = [[f64; 2]; Stage::ALL.len()];

struct Sampler {
    rng: fastrand::Rng,
    /// One round in so many is sampled.
    weight: u32,
    last_reading: Duration,
    /// What a reading costs, and a mark that makes none.
    reading_ns: f64,
    mark_ns: f64,
    /// The readings and the work of this round, and their running means.
    round: (f64, f64),
    mean_round: (f64, f64),
    own_ns: f64,
    samples: u64,
    totals: Vec<Totals>,
}

impl Sampler {
    fn new() -> Self {
        const TRIALS: u32 = 256;
        let cost_of = |trial: fn()| {
            let start = thread_cpu();
            (0..TRIALS).for_each(|_| trial());
            ns_since(start) / f64::from(TRIALS)
        };
        Self {
            rng: fastrand::Rng::new(),
            weight: 1,
            last_reading: Duration::ZERO,
            reading_ns: cost_of(|| _ = black_box(thread_cpu())),
            mark_ns: cost_of(|| _ = black_box(switch(black_box(ACCOUNT.get())))),
            round: (0.0, 0.0),
            mean_round: (0.0, 0.0),
            own_ns: 0.0,
            samples: 0,
            totals: Vec::new(),
        }
    }

    fn totals_of(&mut self, shard: ShardId) -> &mut Totals {
        let index = usize::from(shard.0);
        if self.totals.len() <= index {
            self.totals.resize(index + 1, Totals::default());
        }
        &mut self.totals[index]
    }

    /// Two readings in a row show what one costs under the present load.
    fn begin_sample(&mut self) {
        let first = thread_cpu();
        self.last_reading = thread_cpu();
        let cost_ns = self.last_reading.saturating_sub(first).as_nanos() as f64;
        // An interrupt between the two says nothing about readings.
        self.reading_ns += SMOOTHING * (cost_ns.min(4.0 * self.reading_ns + 1.0) - self.reading_ns);
        self.round = (2.0, 0.0);
    }

    fn charge(&mut self, account: Account) {
        let now = thread_cpu();
        let span = now.saturating_sub(std::mem::replace(&mut self.last_reading, now));
        let work_ns = (span.as_nanos() as f64 - self.reading_ns).max(0.0);
        self.round = (self.round.0 + 1.0, self.round.1 + work_ns);
        let weighted_ns = work_ns * f64::from(self.weight);
        let stage = &mut self.totals_of(SHARD.get())[account.stage as usize];
        stage[usize::from(account.in_kernel)] += weighted_ns;
    }

    fn end_sample(&mut self) {
        let (readings, work_ns) = self.round;
        self.samples += 1;
        self.own_ns += readings * (self.reading_ns + f64::from(self.weight) * self.mark_ns);
        let (mean_readings, mean_work_ns) = &mut self.mean_round;
        *mean_readings += SMOOTHING * (readings - *mean_readings);
        *mean_work_ns += SMOOTHING * (work_ns - *mean_work_ns);
        let share = *mean_readings * self.reading_ns / mean_work_ns.max(1.0);
        self.weight = (share / READINGS_SHARE).ceil().clamp(1.0, WEIGHT_MAX) as u32;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn work(micros: u64) {
        let until = thread_cpu() + Duration::from_micros(micros);
        while thread_cpu() < until {}
    }

    #[test]
    fn work_goes_to_its_stage_and_shard_and_sleep_to_none() {
        for round in 0..1000 {
            begin_round();
            let _turn = enter_for(ShardId(1), Stage::Consensus);
            work(100);
            {
                let _apply = enter(Stage::Apply);
                work(300);
            }
            let _log = enter(Stage::Log);
            in_kernel(|| work(100));
            if round % 10 == 0 {
                std::thread::sleep(Duration::from_millis(2));
            }
        }
        let stages = stages(ShardId(1));
        let total: Duration = stages.iter().map(|(_, user, kernel)| *user + *kernel).sum();
        let shares = |stage: Stage| {
            let (_, user, kernel) = stages[stage as usize];
            [user, kernel].map(|time| (5.0 * time.div_duration_f64(total)).round())
        };
        assert_eq!(shares(Stage::Consensus), [1.0, 0.0], "{stages:?}");
        assert_eq!(shares(Stage::Apply), [3.0, 0.0], "{stages:?}");
        assert_eq!(shares(Stage::Log), [0.0, 1.0], "{stages:?}");
        let idle = super::stages(ShardId(0));
        assert!(idle.iter().all(|(_, user, _)| user.is_zero()), "{idle:?}");
        let (samples, cost) = effort();
        assert!(samples > 0 && cost > Duration::ZERO && cost < thread_cpu() / 50);
    }
}
