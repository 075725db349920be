//! The recent end of one lane, in memory.

use std::collections::VecDeque;
use std::ops::Range;

use rota_wire::protocol::{Entry, LogRank, Round, Term};

/// Why entries are written, which says what else changes with them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) enum Reason {
    /// They continue the log under its present ballot.
    Extend,
    /// They make the log a prefix of this term's leader's, so its ballot rises to the term. A crash
    /// must leave all of such a change or none.
    Install,
    /// They are chosen. The commit index passes them, and the ballot stays.
    Learn,
}

/// The only way in which a lane's entries change, live and in recovery alike.
#[derive(Clone, Debug)]
pub(crate) struct Change {
    pub reason: Reason,
    pub term: Term,
    pub from: Round,
    pub entries: Vec<Entry>,
}

impl Change {
    pub fn end(&self) -> Round {
        end_of(self.from, &self.entries)
    }
}

/// Where entries that start at `from` end.
pub(super) fn end_of(from: Round, entries: &[Entry]) -> Round {
    from + entries.iter().map(Entry::rounds).sum()
}

/// Each of the entries that start at `from`, with its first round.
pub(crate) fn placed(from: Round, entries: &[Entry]) -> impl Iterator<Item = (Round, &Entry)> {
    entries.iter().scan(from, |next, entry| {
        Some((std::mem::replace(next, *next + entry.rounds()), entry))
    })
}

/// The part that lies at or after `start` of the entries that start at `from`.
pub(super) fn clip(from: Round, entries: &[Entry], start: Round) -> Vec<Entry> {
    let wanted = start..Round(u64::MAX);
    placed(from, entries)
        .filter_map(|(round, entry)| part(round, entry, &wanted))
        .collect()
}

/// The part within `wanted` of an entry that starts at `round`.
fn part(round: Round, entry: &Entry, wanted: &Range<Round>) -> Option<Entry> {
    let (start, end) = (
        round.max(wanted.start),
        (round + entry.rounds()).min(wanted.end),
    );
    (start < end).then(|| match entry {
        Entry::Value(_) => entry.clone(),
        Entry::Noop(_) => Entry::Noop(end - start),
        Entry::Skip(_) => Entry::Skip(end - start),
    })
}

#[derive(Clone, Debug)]
struct Run {
    round: Round,
    entry: Entry,
    /// The weight of all earlier runs, so that any range is weighed by two searches.
    weight_before: u64,
}

/// A lane's entries from some chosen round to its end, with no holes. It never gets shorter.
///
/// There is one ballot for the whole log rather than one for each entry, because Raft* re-stamps
/// every entry with each append: the log is always a prefix of that ballot's leader's, apart from
/// entries that are chosen.
#[derive(Clone, Debug, Default)]
pub struct LaneLog {
    runs: VecDeque<Run>,
    end: Round,
    commit: Round,
    ballot: Term,
    weight: u64,
}

impl LaneLog {
    /// The first round in memory. Everything before it is chosen and applied.
    pub fn start(&self) -> Round {
        self.runs.front().map_or(self.end, |run| run.round)
    }

    /// The first round that holds nothing.
    pub fn end(&self) -> Round {
        self.end
    }

    /// Every round below this is chosen.
    pub fn commit(&self) -> Round {
        self.commit
    }

    /// The log's ballot and length.
    pub fn rank(&self) -> LogRank {
        LogRank {
            ballot: self.ballot,
            end: self.end,
        }
    }

    /// The entry that covers `round`, and the round at which it ends.
    pub fn get(&self, round: Round) -> Option<(&Entry, Round)> {
        let run = self
            .runs
            .get(self.run_at(round))
            .filter(|run| run.round <= round)?;
        Some((&run.entry, run.round + run.entry.rounds()))
    }

    /// The first entries of `rounds`, which starts in memory: at least one, and more up to `bytes_max`.
    pub fn entries(&self, rounds: Range<Round>, bytes_max: usize) -> Vec<Entry> {
        assert!(
            rounds.start >= self.start(),
            "round {} has left memory",
            rounds.start
        );
        let (mut entries, mut bytes) = (Vec::new(), 0);
        for entry in self.within(rounds) {
            bytes += entry.weight();
            if bytes > bytes_max && !entries.is_empty() {
                break;
            }
            entries.push(entry);
        }
        entries
    }

    /// What memory holds of `rounds`.
    pub(crate) fn within(&self, rounds: Range<Round>) -> impl Iterator<Item = Entry> {
        let runs = self.runs.range(self.run_at(rounds.start)..);
        runs.map_while(move |run| part(run.round, &run.entry, &rounds))
    }

    /// The weight of the entries from `round` to the end.
    pub(crate) fn weight_from(&self, round: Round) -> usize {
        let run = self.runs.get(self.run_at(round));
        run.map_or(0, |run| (self.weight - run.weight_before) as usize)
    }

    /// Whether `change` leaves no hole and no chosen entry overwritten.
    pub(crate) fn admits(&self, change: &Change) -> bool {
        match change.reason {
            Reason::Extend => change.from == self.end && change.term == self.ballot,
            Reason::Install => {
                (self.commit..=self.end).contains(&change.from)
                    && change.end() >= self.end
                    && change.term > self.ballot
            }
            Reason::Learn => (self.commit..=self.end).contains(&change.from),
        }
    }

    pub(crate) fn apply(&mut self, change: &Change) {
        assert!(
            self.admits(change),
            "{change:?} does not fit {:?}",
            self.rank()
        );
        let end = change.end();
        let kept: Vec<_> = self.within(end..self.end).collect();
        self.cut_at(change.from);
        change
            .entries
            .iter()
            .cloned()
            .chain(kept)
            .for_each(|entry| self.push(entry));
        match change.reason {
            Reason::Extend => {}
            Reason::Install => self.ballot = change.term,
            Reason::Learn => self.commit = end,
        }
    }

    pub(crate) fn commit_to(&mut self, round: Round) {
        self.commit = self.commit.max(round.min(self.end));
    }

    /// Forgets the oldest entries that are both chosen and applied, down to `cache_bytes` of them.
    pub(crate) fn trim(&mut self, applied: Round, cache_bytes: usize) {
        let done = self.run_at(applied.min(self.commit));
        let boundary = self
            .runs
            .get(done)
            .map_or(self.weight, |run| run.weight_before);
        let excess = |run: &&Run| boundary - run.weight_before > cache_bytes as u64;
        let count = self.runs.range(..done).take_while(excess).count();
        self.runs.drain(..count);
    }

    /// The first run that ends after `round`.
    fn run_at(&self, round: Round) -> usize {
        self.runs
            .partition_point(|run| run.round + run.entry.rounds() <= round)
    }

    fn cut_at(&mut self, round: Round) {
        let place = self.run_at(round);
        let Some(run) = self.runs.get(place) else {
            return;
        };
        let before = part(run.round, &run.entry, &(Round(0)..round));
        (self.end, self.weight) = (run.round, run.weight_before);
        self.runs.truncate(place);
        before.into_iter().for_each(|entry| self.push(entry));
    }

    fn push(&mut self, entry: Entry) {
        let round = self.end;
        self.end = round + entry.rounds();
        match (self.runs.back_mut().map(|run| &mut run.entry), &entry) {
            (Some(Entry::Noop(run)), Entry::Noop(more))
            | (Some(Entry::Skip(run)), Entry::Skip(more)) => *run += more,
            _ => {
                let weight_before = self.weight;
                self.weight += entry.weight() as u64;
                self.runs.push_back(Run {
                    round,
                    entry,
                    weight_before,
                });
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use rota_wire::NodeId;
    use rota_wire::protocol::Value;

    use super::*;

    fn value(tag: u64) -> Entry {
        Entry::Value(Value::new(tag, []))
    }

    fn change(reason: Reason, number: u64, from: u64, entries: &[Entry]) -> Change {
        let term = Term {
            number,
            node: NodeId(1),
        };
        Change {
            reason,
            term,
            from: Round(from),
            entries: entries.to_vec(),
        }
    }

    fn log_of(entries: &[Entry]) -> LaneLog {
        let mut log = LaneLog::default();
        log.apply(&change(Reason::Install, 1, 0, entries));
        log
    }

    fn all(log: &LaneLog) -> Vec<Entry> {
        log.entries(log.start()..log.end(), usize::MAX)
    }

    #[test]
    fn a_million_skips_cost_what_one_does() {
        let mut log = log_of(&[Entry::Skip(1)]);
        let weight = log.weight_from(Round(0));
        log.apply(&change(Reason::Extend, 1, 1, &[Entry::Skip(999_999)]));
        assert_eq!(all(&log), [Entry::Skip(1_000_000)]);
        assert_eq!(log.weight_from(Round(0)), weight);
    }

    #[test]
    fn learning_splits_a_run_and_keeps_the_tail_and_the_ballot() {
        let mut log = log_of(&[Entry::Noop(10), value(1)]);
        log.apply(&change(Reason::Learn, 5, 0, &[Entry::Noop(3), value(2)]));
        assert_eq!(
            all(&log),
            [Entry::Noop(3), value(2), Entry::Noop(6), value(1)]
        );
        assert_eq!((log.commit(), log.rank().ballot.number), (Round(4), 1));
        assert_eq!(log.weight_from(Round(0)), 4 * value(0).weight());
    }

    #[test]
    fn nothing_shortens_a_log_or_overwrites_what_is_chosen() {
        let mut log = log_of(&[value(1), value(2), value(3)]);
        log.commit_to(Round(1));
        assert!(!log.admits(&change(Reason::Install, 2, 1, &[value(4)])));
        assert!(!log.admits(&change(Reason::Install, 2, 0, &[Entry::Noop(3)])));
        assert!(!log.admits(&change(Reason::Extend, 1, 4, &[value(4)])));
        assert!(log.admits(&change(Reason::Install, 2, 1, &[Entry::Noop(2)])));
    }

    #[test]
    fn only_what_is_chosen_and_applied_leaves_memory() {
        let mut log = log_of(&[value(1), value(2), Entry::Skip(5), value(3)]);
        log.commit_to(Round(2));
        log.trim(Round(7), value(0).weight());
        assert_eq!(log.start(), Round(1));
        log.trim(Round(7), 0);
        assert_eq!(all(&log), [Entry::Skip(5), value(3)]);
        assert_eq!(log.get(Round(1)), None);
        assert_eq!(log.get(Round(4)), Some((&Entry::Skip(5), Round(7))));
    }
}
