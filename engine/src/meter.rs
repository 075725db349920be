//! Which stage a thread's processor time goes to.
//!
//! Code marks its stage with [`enter`], which sets a thread-local. In a sampled round, from one turn
//! of a shard to the next, each mark also reads the wall clock. That is cheap, and right for a short
//! span. A long one may hold a sleep or another process's work, so it goes by the thread's CPU clock,
//! which takes a system call.
//!
//! A round that had one chance in `n` of being sampled counts `n` times, and `n` is kept just high
//! enough for the readings to stay within [`READINGS_SHARE`].
//!
//! Only the runtime begins rounds. So in the simulator a mark reads no clock, and nowhere does it
//! change what a shard does.

use std::cell::{Cell, RefCell};
use std::hint::black_box;
use std::time::{Duration, Instant};

use rota_wire::{ShardId, Stage};
use rustix::time::{ClockId, clock_gettime};

/// The part of a thread's processor time that reading the clocks may take.
const READINGS_SHARE: f64 = 0.01;
const WEIGHT_MAX: f64 = 1024.0;

/// A thread that loses its core seldom gets it back within this time.
const SHORT_SPAN_NS_MAX: f64 = 100_000.0;

/// A reading of the CPU clock that takes longer than this has lost the core on the way.
const READING_NS_MAX: f64 = 10_000.0;

/// How much of a running mean the latest sample makes up.
const SMOOTHING: f64 = 1.0 / 64.0;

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
        let was_sampling = SAMPLING.replace(sampler.rng.u32(..sampler.weight) == 0);
        if SAMPLING.get() && !was_sampling {
            sampler.read_cpu(Instant::now());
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

fn to_ns(time: Duration) -> f64 {
    time.as_nanos() as f64
}

/// Nanoseconds by stage, outside the kernel and in it.
type Totals = [[f64; 2]; Stage::ALL.len()];

/// What a round has cost in readings, and what its own work has.
#[derive(Clone, Copy, Default)]
struct Round {
    readings_ns: f64,
    work_ns: f64,
}

struct Sampler {
    rng: fastrand::Rng,
    /// One round in so many is sampled.
    weight: u32,
    span_began: Instant,
    /// The last reading of the CPU clock, and the short spans since.
    cpu: Duration,
    short_spans_ns: f64,
    /// What a mark costs with a reading of the wall clock, and without.
    timed_mark_ns: f64,
    plain_mark_ns: f64,
    round: Round,
    mean_round: Round,
    own_ns: f64,
    samples: u64,
    totals: Vec<Totals>,
}

impl Sampler {
    fn new() -> Self {
        const TRIALS: u32 = 256;
        let cost_of = |trial: &mut dyn FnMut()| {
            let mut batch = || {
                let start = Instant::now();
                (0..TRIALS).for_each(|_| trial());
                start.elapsed()
            };
            let mut batches = [(); 5].map(|()| batch());
            batches.sort();
            to_ns(batches[2]) / f64::from(TRIALS)
        };
        let blank = |timed_mark_ns, plain_mark_ns| Self {
            rng: fastrand::Rng::new(),
            weight: 1,
            span_began: Instant::now(),
            cpu: thread_cpu(),
            short_spans_ns: 0.0,
            timed_mark_ns,
            plain_mark_ns,
            round: Round::default(),
            mean_round: Round::default(),
            own_ns: 0.0,
            samples: 0,
            totals: Vec::new(),
        };
        let mut scratch = blank(0.0, 0.0);
        blank(
            cost_of(&mut || black_box(&mut scratch).charge(ACCOUNT.get())),
            cost_of(&mut || _ = black_box(switch(black_box(ACCOUNT.get())))),
        )
    }

    fn totals_of(&mut self, shard: ShardId) -> &mut Totals {
        let index = usize::from(shard.0);
        if self.totals.len() <= index {
            self.totals.resize(index + 1, Totals::default());
        }
        &mut self.totals[index]
    }

    /// Begins a span, and says how much processor time no short span has accounted for.
    fn read_cpu(&mut self, now: Instant) -> f64 {
        let before = std::mem::replace(&mut self.cpu, thread_cpu());
        self.span_began = Instant::now();
        let cost_ns = to_ns(self.span_began - now).min(READING_NS_MAX);
        self.round.readings_ns += cost_ns;
        self.own_ns += cost_ns;
        to_ns(self.cpu.saturating_sub(before)) - std::mem::take(&mut self.short_spans_ns) - cost_ns
    }

    fn charge(&mut self, account: Account) {
        let now = Instant::now();
        let mut span_ns = to_ns(now - std::mem::replace(&mut self.span_began, now));
        // Between the stages the thread may have slept, however briefly.
        let may_sleep = account.stage == Stage::Executor && span_ns > READING_NS_MAX;
        if may_sleep || span_ns > SHORT_SPAN_NS_MAX {
            span_ns = span_ns.min(self.read_cpu(now));
        } else {
            self.short_spans_ns += span_ns;
        }
        let (work_ns, weight) = (
            (span_ns - self.timed_mark_ns).max(0.0),
            f64::from(self.weight),
        );
        self.round.readings_ns += self.timed_mark_ns;
        self.round.work_ns += work_ns;
        self.own_ns += self.timed_mark_ns + weight * self.plain_mark_ns;
        let stage = &mut self.totals_of(SHARD.get())[account.stage as usize];
        stage[usize::from(account.in_kernel)] += weight * work_ns;
    }

    fn end_sample(&mut self) {
        let (round, mean) = (std::mem::take(&mut self.round), &mut self.mean_round);
        mean.readings_ns += SMOOTHING * (round.readings_ns - mean.readings_ns);
        mean.work_ns += SMOOTHING * (round.work_ns - mean.work_ns);
        let share = mean.readings_ns / mean.work_ns.max(1.0);
        self.weight = (share / READINGS_SHARE).ceil().clamp(1.0, WEIGHT_MAX) as u32;
        self.samples += 1;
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
