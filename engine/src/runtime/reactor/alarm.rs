//! Deadlines. They share one kernel timer, which is set again only when it must go off sooner.

use std::collections::BTreeMap;
use std::io;
use std::os::fd::OwnedFd;
use std::task::{Context, Waker};
use std::time::{Duration, Instant};

use rustix::event::epoll::{self, EventData, EventFlags};
use rustix::time::{
    Itimerspec, TimerfdClockId, TimerfdFlags, TimerfdTimerFlags, timerfd_create, timerfd_settime,
};

use super::with;

/// A deadline, and a number that keeps equal ones apart.
type Key = (Instant, u64);

pub(super) struct Alarms {
    timer: OwnedFd,
    armed_for: Instant,
    waiting: BTreeMap<Key, Waker>,
    count: u64,
}

impl Alarms {
    pub fn new(poller: &OwnedFd) -> io::Result<Self> {
        let timer = timerfd_create(TimerfdClockId::Monotonic, TimerfdFlags::CLOEXEC)?;
        epoll::add(
            poller,
            &timer,
            EventData::new_u64(u64::MAX),
            EventFlags::IN | EventFlags::ET,
        )?;
        Ok(Self {
            timer,
            armed_for: Instant::now(),
            waiting: BTreeMap::new(),
            count: 0,
        })
    }

    /// Has the timer end the coming sleep in time, or says that a deadline has passed already.
    pub fn arm(&mut self) -> bool {
        let Some((&(deadline, _), _)) = self.waiting.first_key_value() else {
            return false;
        };
        let now = Instant::now();
        if now < deadline && !goes_off_by(now, self.armed_for, deadline) {
            let time = (deadline - now).min(Duration::from_secs(3600));
            let it_value = time.try_into().expect("an hour is in range");
            let setting = Itimerspec {
                it_interval: Default::default(),
                it_value,
            };
            timerfd_settime(&self.timer, TimerfdTimerFlags::empty(), &setting)
                .expect("a timer takes a valid time");
            self.armed_for = now + time;
        }
        deadline <= now
    }

    pub fn ring(&mut self, now: Instant) {
        while let Some(due) = self
            .waiting
            .first_entry()
            .filter(|first| first.key().0 <= now)
        {
            due.remove().wake();
        }
    }
}

fn goes_off_by(now: Instant, set_for: Instant, deadline: Instant) -> bool {
    now < set_for && set_for <= deadline
}

/// One task's timer, for a deadline that changes all the time. It may go off early.
pub(in crate::runtime) struct Alarm(Option<Key>);

impl Alarm {
    pub fn new() -> Self {
        Self(None)
    }

    /// Has the task woken at `deadline`, or earlier.
    pub fn set(&mut self, cx: &mut Context<'_>, deadline: Instant) {
        with(|reactor| {
            let alarms = &mut *reactor.alarms.borrow_mut();
            if self
                .0
                .is_some_and(|key| key.0 <= deadline && alarms.waiting.contains_key(&key))
            {
                return;
            }
            alarms.count += 1;
            let key = (deadline, alarms.count);
            if let Some(old) = self.0.replace(key) {
                alarms.waiting.remove(&old);
            }
            alarms.waiting.insert(key, cx.waker().clone());
        });
    }
}

impl Drop for Alarm {
    fn drop(&mut self) {
        if let Some(key) = self.0 {
            with(|reactor| reactor.alarms.borrow_mut().waiting.remove(&key));
        }
    }
}
