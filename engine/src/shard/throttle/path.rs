//! How long a value may take to be chosen before that counts as a queue.
//!
//! A wait that sending less cannot shorten is the path's own, as when a near peer has gone or a disk
//! has slowed. But it must last: acknowledgements queue behind their senders' values, until those are
//! throttled too. And it is tested again, since the owner's own queue would hide that the path has recovered.

use std::time::Duration;

use crate::consensus::Tuning;

/// The longest time between tests of a slow path, in multiples of the time taken to learn it.
const TEST_GAP_MAX: u32 = 16;

/// What was on its way with a value.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Load {
    /// Nothing: the owner held the rest back for it.
    Test,
    /// The owner could not have sent less.
    Least,
    More,
}

#[derive(Debug)]
pub(super) struct Path {
    queueing_max: Duration,
    patience: Duration,
    /// The least that a value has taken.
    quickest: Option<Duration>,
    delay: Option<Delay>,
    lesson: Option<Lesson>,
}

/// A time in which even the least load has mostly taken too long.
#[derive(Debug)]
struct Delay {
    since: Duration,
    least: Duration,
    /// The values that were slow, less two for each that was not. On an uneven disk, one quick sync
    /// says little.
    lead: i32,
}

/// What a path that has proved to be slower takes with no queue.
#[derive(Debug)]
struct Lesson {
    takes: Duration,
    learned: Duration,
    next_test: Duration,
    wants_test: bool,
    /// What a test has found, until a second shows that it was no luck.
    finding: Option<Duration>,
}

impl Path {
    pub fn new(tuning: &Tuning) -> Self {
        Self {
            queueing_max: tuning.heartbeat * 2,
            patience: tuning.election_timeout * 2,
            quickest: None,
            delay: None,
            lesson: None,
        }
    }

    /// A slower path gets no margin for queueing, since it may yet be no more than a peer's queue.
    pub fn allowed(&self) -> Duration {
        let slower = self.lesson.as_ref().map(|lesson| lesson.takes * 3 / 2);
        self.usual().max(slower.unwrap_or_default())
    }

    /// Whether the next value should go alone.
    pub fn wants_test(&self) -> bool {
        self.lesson.as_ref().is_some_and(|lesson| lesson.wants_test)
    }

    /// A value leaves with no other on its way.
    pub fn send_alone(&mut self) -> Load {
        let wanted = (self.lesson.as_mut()).is_some_and(|it| std::mem::take(&mut it.wants_test));
        if wanted { Load::Test } else { Load::Least }
    }

    pub fn timed(&mut self, now: Duration, took: Duration, load: Load) {
        self.quickest = Some(self.quickest.map_or(took, |quickest| quickest.min(took)));
        if let Some(lesson) = &mut self.lesson {
            if load == Load::Test {
                lesson.tested(took);
            }
            // A test idles the links for a round trip, so each waits as long as the lesson is old.
            if now >= lesson.next_test {
                let age = now.saturating_sub(lesson.learned);
                lesson.next_test = now + age.min(self.patience * TEST_GAP_MAX);
                lesson.wants_test = true;
            }
        }
        if self.allowed() == self.usual() {
            self.lesson = None;
        }
        if took <= self.allowed() {
            self.delay.iter_mut().for_each(|delay| delay.lead -= 2);
            self.delay.take_if(|delay| delay.lead <= 0);
        } else if load != Load::More {
            self.delayed(now, took);
        }
    }

    fn delayed(&mut self, now: Duration, took: Duration) {
        let delay = self.delay.get_or_insert(Delay {
            since: now,
            least: took,
            lead: 0,
        });
        (delay.least, delay.lead) = (delay.least.min(took), delay.lead + 1);
        if let Some(delay) = self
            .delay
            .take_if(|delay| now >= delay.since + self.patience)
        {
            self.lesson = Some(Lesson {
                takes: delay.least,
                learned: now,
                next_test: now + self.patience,
                wants_test: false,
                finding: None,
            });
        }
    }

    fn usual(&self) -> Duration {
        self.quickest.unwrap_or_default() * 3 / 2 + self.queueing_max
    }
}

impl Lesson {
    fn tested(&mut self, took: Duration) {
        match self.finding.take() {
            Some(first) => self.takes = self.takes.min(first.max(took)),
            None if took < self.takes * 2 / 3 => {
                (self.finding, self.wants_test) = (Some(took), true)
            }
            None => {}
        }
    }
}
