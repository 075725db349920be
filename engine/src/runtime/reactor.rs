//! Ways to wait inside a glommio executor.

use std::cell::Cell;
use std::future::poll_fn;
use std::io;
use std::os::fd::{BorrowedFd, FromRawFd, IntoRawFd};
use std::pin::Pin;
use std::task::{Context, Poll, Waker};
use std::time::{Duration, Instant};

use glommio::io::BufferedFile;
use glommio::timer::Timer;

/// An eventfd that a task can await.
pub(super) struct Events(BufferedFile);

impl Events {
    #[allow(unsafe_code)]
    pub fn new(eventfd: BorrowedFd<'_>) -> io::Result<Self> {
        let eventfd = eventfd.try_clone_to_owned()?;
        // Older kernels fail a ring's read of a non-blocking descriptor, where it should wait.
        rustix::io::ioctl_fionbio(&eventfd, false)?;
        // SAFETY: the descriptor is open, and `into_raw_fd` gives up its ownership.
        let file = unsafe { BufferedFile::from_raw_fd(eventfd.into_raw_fd()) };
        Ok(Self(file))
    }

    /// Waits until the eventfd has been signalled since the last wait.
    pub async fn wait(&self) -> io::Result<()> {
        self.0.read_at(0, size_of::<u64>()).await?;
        Ok(())
    }
}

/// Wakes one task of this executor, if it is waiting.
#[derive(Default)]
pub(super) struct Wakeup(Cell<Option<Waker>>);

impl Wakeup {
    pub fn register(&self, cx: &Context<'_>) {
        self.0.set(Some(cx.waker().clone()));
    }

    pub fn wake(&self) {
        if let Some(waker) = self.0.take() {
            waker.wake();
        }
    }

    /// Waits for [`Self::wake`], or at most until `deadline`.
    pub async fn wait(&self, alarm: &mut Alarm, deadline: Instant) {
        suspend(|cx| {
            self.register(cx);
            alarm.set(cx, deadline);
        })
        .await;
        self.0.take();
    }
}

/// One task's timer, for a deadline that changes all the time. It may go off early.
pub(super) struct Alarm {
    timer: Timer,
    set_for: Instant,
}

impl Alarm {
    pub fn new() -> Self {
        Self {
            timer: Timer::new(Duration::ZERO),
            set_for: Instant::now(),
        }
    }

    /// Has the task woken at `deadline`, or earlier.
    pub fn set(&mut self, cx: &mut Context<'_>, deadline: Instant) {
        let now = Instant::now();
        if now < self.set_for && self.set_for <= deadline {
            return;
        }
        // A timer that is already due takes no waker, so it gets the waker first and its time after.
        self.timer.reset(Duration::from_secs(86_400));
        let _ = Pin::new(&mut self.timer).poll(cx);
        self.timer.reset(deadline.saturating_duration_since(now));
        self.set_for = deadline;
    }
}

/// Lets every other task run, including those whose sockets are ready but not yet polled.
///
/// An ordinary yield keeps the run queue busy, and glommio then leaves its rings alone until the
/// preemption timer fires. Timers are looked at after the rings.
pub(super) async fn next_round() {
    let mut alarm = Alarm::new();
    suspend(|cx| alarm.set(cx, Instant::now())).await;
}

/// Suspends the task until its next wake-up, which `arrange` provides for.
async fn suspend(arrange: impl FnOnce(&mut Context<'_>)) {
    let mut arrange = Some(arrange);
    poll_fn(|cx| match arrange.take() {
        Some(arrange) => {
            arrange(cx);
            Poll::Pending
        }
        None => Poll::Ready(()),
    })
    .await;
}
