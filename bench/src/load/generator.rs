//! One thread that makes several clients' calls, in a closed loop or at a fixed rate.
//!
//! It may share its cores with the nodes, so it allocates nothing for a call, and sleeps whenever no
//! answer is ready and no call is due. Reading the clock costs about as much as a small call, so one
//! reading serves a burst of calls that follow it, and one a run of answers that precede it. Both can
//! only add latency.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Wake, Waker};
use std::thread::{self, Thread};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use rota_wire::limits::RECORD_BYTES_MAX;

use super::schedule::Schedule;
use super::{Answered, Caller, Kind, Load, Tally};
use crate::control::{Control, PATIENCE, TICK, Window};
use crate::plan::Plan;
use crate::{clock, procfs};

/// One reading of the clock serves at most this many calls, and at most this many bytes.
const BURST_CALLS_MAX: usize = 256;
const BURST_BYTES_MAX: usize = 64 << 10;

/// How many bursts are made before the answers are looked at again.
const PASS_BURSTS_MAX: usize = 64;

/// At a high fixed rate the thread sleeps at least this long, where it would otherwise spin.
const NAP_MIN: Duration = Duration::from_micros(50);

/// At a fixed rate, calls wait here once the system holds more than it answers in this time.
const BACKLOG_SECONDS_MAX: f64 = 3.0;
const BACKLOG_BYTES_MIN: usize = 4 * RECORD_BYTES_MAX;
const BACKLOG_CALLS_MIN: usize = 4096;

pub struct Generator<'a> {
    plan: &'a Plan,
    control: &'a Control,
    seats: Vec<Seat<'a>>,
    /// Whose turn it is to call.
    next: usize,
    burst: usize,
    started: Instant,
    schedule: Option<Schedule>,
    /// With fewer calls than clients, the clients take turns, so that every node has its share.
    takes_turns: bool,
    in_flight: usize,
    answered: u64,
    answers: Vec<Answered>,
    tally: Tally,
}

/// One client, as the generator sees it.
struct Seat<'a> {
    client: usize,
    caller: &'a mut dyn Caller,
    bell: Arc<Bell>,
    waker: Waker,
    /// In a closed loop, how many more calls it may make.
    credit: usize,
    in_flight: usize,
    served: bool,
    /// Since when it has had calls in flight and no answer.
    waiting_since: Instant,
}

/// Says that one client has answers, so that hundreds of others need not be asked.
struct Bell {
    rung: AtomicBool,
    thread: Thread,
}

impl Wake for Bell {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        self.rung.store(true, Ordering::Release);
        self.thread.unpark();
    }
}

impl<'a> Generator<'a> {
    /// A generator for the calling thread, of the clients that are numbered from `first`.
    pub fn new(
        plan: &'a Plan,
        load: Load,
        control: &'a Control,
        first: usize,
        callers: &'a mut [Box<dyn Caller>],
    ) -> Self {
        let started = Instant::now();
        let (calls, schedule) = match load {
            Load::InFlight(calls) => (calls, None),
            Load::Rate(rate) => {
                procfs::sharpen_timers();
                let start = started + Duration::from_secs_f64(first as f64 / rate as f64);
                let share = callers.len() as f64 / plan.clients as f64;
                (0, Some(Schedule::new(start, rate as f64 * share)))
            }
        };
        let seat = |(client, caller): (usize, &'a mut Box<dyn Caller>)| {
            let (rung, thread) = (AtomicBool::new(true), thread::current());
            let bell = Arc::new(Bell { rung, thread });
            Seat {
                client,
                caller: caller.as_mut(),
                waker: Arc::clone(&bell).into(),
                bell,
                credit: calls / plan.clients + usize::from(client < calls % plan.clients),
                in_flight: 0,
                served: false,
                waiting_since: started,
            }
        };
        Self {
            plan,
            control,
            seats: (first..).zip(callers).map(seat).collect(),
            next: 0,
            burst: (BURST_BYTES_MAX / plan.size_bytes).clamp(1, BURST_CALLS_MAX),
            started,
            schedule,
            takes_turns: calls < plan.clients,
            in_flight: 0,
            answered: 0,
            answers: Vec::new(),
            tally: Tally::new(plan.duration),
        }
    }

    /// Makes calls until the window closes, and then waits for the last of them.
    pub fn run(mut self) -> Result<Tally> {
        let mut heard_at = self.started;
        loop {
            self.control.check()?;
            let mut heard = false;
            for index in 0..self.seats.len() {
                heard |= self.collect(index)?;
            }
            let (window, now) = (self.control.window(), Instant::now());
            let is_owed = self.in_flight > 0 || self.seats.iter().any(|s| s.caller.is_delivering());
            if heard || !is_owed {
                heard_at = now;
            }
            ensure!(now - heard_at < PATIENCE, "no answer for {PATIENCE:?}");
            match window.closed {
                Some(end) if !is_owed => return Ok(self.finish(end, window)),
                None if self.call()? => {}
                _ if heard => {}
                closed => {
                    let is_calling = closed.is_none() && self.room(now) > 0;
                    let due = self.schedule.as_ref().filter(|_| is_calling);
                    let nap = due.map_or(TICK, |schedule| schedule.next_due() - now);
                    thread::park_timeout(nap.clamp(NAP_MIN, TICK));
                }
            }
        }
    }

    fn finish(mut self, end: Instant, window: Window) -> Tally {
        let node = self.plan.node_of(self.seats[0].client).0;
        // What fell due during the last nap was not held back by the system.
        let overdue = self
            .schedule
            .iter_mut()
            .flat_map(|it| it.abandon(end - TICK));
        for (due, count) in overdue {
            let kind = Kind::Write;
            (self.tally).abandoned(end, window, node, Answered { kind, due, count });
        }
        self.tally
    }

    /// Takes one client's answers, and says whether there were any.
    fn collect(&mut self, index: usize) -> Result<bool> {
        let seat = &mut self.seats[index];
        if !seat.bell.rung.swap(false, Ordering::Acquire) {
            return Ok(false);
        }
        (seat.caller).collect(&mut Context::from_waker(&seat.waker), &mut self.answers)?;
        if self.answers.is_empty() {
            return Ok(false);
        }
        let (now, window) = (Instant::now(), self.control.window());
        let (node, mut calls, mut timed) = (self.plan.node_of(seat.client).0, 0, 0);
        for answered in self.answers.drain(..) {
            let count = self.tally.answered(now, window, node, answered);
            if answered.kind != Kind::Delivery {
                (calls, timed) = (calls + answered.count, timed + count);
            }
        }
        if calls > 0 {
            let since = std::mem::replace(&mut seat.waiting_since, now);
            self.tally.waited(seat.client, since, now, window);
            let is_first = !std::mem::replace(&mut seat.served, true);
            self.control.count(is_first, calls as u64, timed);
            seat.in_flight -= calls;
            (self.in_flight, self.answered) =
                (self.in_flight - calls, self.answered + calls as u64);
            let heir = (index + usize::from(self.takes_turns)) % self.seats.len();
            self.seats[heir].credit += calls;
        }
        Ok(true)
    }

    /// Makes some of the calls that may be made now, and says whether there were any.
    fn call(&mut self) -> Result<bool> {
        let cost = self.plan.call_cost;
        let (burst, bursts) = match cost.is_zero() {
            true => (self.burst, PASS_BURSTS_MAX),
            false => (1, 1),
        };
        for made in 0..bursts {
            let now = Instant::now();
            let Some((due, count)) = self.take(now, burst) else {
                return Ok(made > 0);
            };
            clock::spin(cost);
            let seat = &mut self.seats[self.next];
            if seat.in_flight == 0 {
                seat.waiting_since = now;
            }
            seat.caller.call(due, count)?;
            // The first of these calls may be the one to wait for.
            seat.bell.rung.store(true, Ordering::Relaxed);
            (seat.in_flight, self.in_flight) = (seat.in_flight + count, self.in_flight + count);
            self.next = (self.next + 1) % self.seats.len();
        }
        Ok(true)
    }

    /// The next burst, which is for the client at `self.next`.
    fn take(&mut self, now: Instant, burst: usize) -> Option<(Instant, usize)> {
        if self.schedule.is_some() {
            let most = burst.min(self.room(now));
            return self.schedule.as_mut()?.take(now, most);
        }
        let mut round = (self.next..self.seats.len()).chain(0..self.next);
        self.next = round.find(|&index| self.seats[index].credit > 0)?;
        let credit = &mut self.seats[self.next].credit;
        let count = burst.min(*credit);
        *credit -= count;
        Some((now, count))
    }

    /// How many more calls may be in flight at a fixed rate. One that must wait is still timed from
    /// when it was due.
    fn room(&self, now: Instant) -> usize {
        let (plan, seconds) = (self.plan, (now - self.started).as_secs_f64());
        let answerable = (self.answered as f64 / seconds * BACKLOG_SECONDS_MAX) as usize;
        let least = BACKLOG_CALLS_MIN.min(BACKLOG_BYTES_MIN / plan.size_bytes);
        let most = plan
            .backlog_calls_max()
            .min(plan.system.in_flight_max(plan));
        let limit = answerable.max(least).min(most.div_ceil(plan.generators));
        limit.saturating_sub(self.in_flight)
    }
}
