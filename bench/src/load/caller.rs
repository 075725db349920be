//! What the generator needs of a client, whichever system it calls.

use std::collections::VecDeque;
use std::task::Context;
use std::time::Instant;

use anyhow::Result;
use serde::{Deserialize, Serialize};

use crate::control::Control;

/// One client and its workload.
pub trait Caller: Send {
    /// Stores what must be there before the load.
    fn prepare(&mut self, _: &Control) -> Result<()> {
        Ok(())
    }

    /// Makes the next `count` calls, which were due at `due`. It never blocks.
    fn call(&mut self, due: Instant, count: usize) -> Result<()>;

    /// Takes every answer that is ready, and has the waker woken when there are more.
    fn collect(&mut self, cx: &mut Context<'_>, answers: &mut Vec<Answered>) -> Result<()>;

    /// Whether a subscriber has yet to get records that were acknowledged.
    fn is_delivering(&self) -> bool {
        false
    }

    /// Reads back all that was written, and says how many records or values it found right. A wrong
    /// one, or a wrong answer during the load, is a [`Mismatch`].
    fn verify(&mut self, control: &Control) -> Result<u64>;

    /// Removes what was written from a cluster that lives on.
    fn clean_up(&mut self) -> Result<()> {
        Ok(())
    }
}

/// The system answered, and its answer was wrong: what, and where.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{0}")]
pub struct Mismatch(pub String);

/// What a latency is the time until.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Kind {
    /// A write's acknowledgement.
    Write,
    /// A read's answer.
    Read,
    /// A record's arrival at its subscriber. It is no call of its own.
    Delivery,
}

/// Calls that were due together, and have been answered together.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Answered {
    pub kind: Kind,
    pub due: Instant,
    pub count: usize,
}

/// When each of some calls was due, for calls that are answered in order.
#[derive(Debug, Default)]
pub struct Stamps(VecDeque<(Instant, usize)>);

impl Stamps {
    #[inline]
    pub fn push(&mut self, due: Instant, count: usize) {
        match self.0.back_mut() {
            Some((last, calls)) if *last == due => *calls += count,
            _ => self.0.push_back((due, count)),
        }
    }

    /// Takes the oldest `count`, and says how many of them were never made.
    pub fn answer(&mut self, kind: Kind, mut count: usize, answers: &mut Vec<Answered>) -> usize {
        while let Some((due, calls)) = self.0.front_mut().filter(|_| count > 0) {
            let taken = count.min(*calls);
            answers.push(Answered {
                kind,
                due: *due,
                count: taken,
            });
            (count, *calls) = (count - taken, *calls - taken);
            self.0.pop_front_if(|(_, calls)| *calls == 0);
        }
        count
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn each_answer_has_the_stamp_of_its_own_call() {
        let (first, mut stamps, mut answers) = (Instant::now(), Stamps::default(), Vec::new());
        let second = first + Duration::from_millis(1);
        for (due, count) in [(first, 1), (first, 2), (second, 4)] {
            stamps.push(due, count);
        }
        assert_eq!(stamps.answer(Kind::Write, 5, &mut answers), 0);
        assert_eq!(stamps.answer(Kind::Write, 3, &mut answers), 1);
        let answers: Vec<_> = answers.iter().map(|it| (it.due, it.count)).collect();
        assert_eq!(answers, [(first, 3), (second, 2), (second, 2)]);
    }
}
