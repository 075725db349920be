//! The recent end of one lane, in memory.

use std::collections::VecDeque;
use std::ops::Range;

use rota_wire::protocol::{Entry, Round, Term};

use super::LaneOutline;
use super::ballots::Ballots;

/// Why entries are written, which says what else changes with them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub enum Reason {
    /// Paxos's accept: nothing else changes. If they start beyond the end, they leave a hole.
    Accept,
    /// They are chosen, and the commit index passes them.
    Learn,
    /// Raft*'s change of leader: the whole log takes their ballot. A crash must leave all of such a
    /// change or none.
    Install,
    /// Raft's append: everything after them is erased.
    Replace,
}

/// The only way in which a lane's entries change, live and in recovery alike.
#[derive(Clone, Debug)]
pub struct Change {
    /// What else changes.
    pub reason: Reason,
    /// The node's term.
    pub term: Term,
    /// The ballot, or in Raft the term, that the entries get.
    pub ballot: Term,
    /// Where they start.
    pub from: Round,
    /// The entries.
    pub entries: Vec<Entry>,
}

impl Change {
    /// Where the entries end.
    pub fn end(&self) -> Round {
        end_of(self.from, &self.entries)
    }
}

/// Where entries that start at `from` end.
pub(super) fn end_of(from: Round, entries: &[Entry]) -> Round {
    from + entries.iter().map(Entry::rounds).sum()
}

/// Each of the entries that start at `from`, with its first round.
pub fn placed(from: Round, entries: &[Entry]) -> impl Iterator<Item = (Round, &Entry)> {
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

/// A lane's entries from some chosen round to its end, and the ballots of all its rounds.
///
/// A hole is a no-op under the default ballot: it loses to anything accepted, and a leader that finds
/// nothing better proposes a no-op, just as Paxos asks.
#[derive(Clone, Debug, Default)]
pub struct LaneLog {
    runs: VecDeque<Run>,
    end: Round,
    commit: Round,
    ballots: Ballots,
    installed: Term,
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

    /// Raft*'s log ballot: that of the last [`Reason::Install`].
    pub fn installed(&self) -> Term {
        self.installed
    }

    /// The ballot of `round`, and all the rounds around it that share it.
    pub fn ballot_run(&self, round: Round) -> (Term, Range<Round>) {
        self.ballots.run(round)
    }

    /// The ballot of the round before `round`, or the default if there is none.
    pub fn ballot_before(&self, round: Round) -> Term {
        round
            .0
            .checked_sub(1)
            .map_or(Term::default(), |last| self.ballots.run(Round(last)).0)
    }

    /// What is accepted in `round` and under which ballot, if anything is, and is still in memory.
    pub fn instance(&self, round: Round) -> Option<(Term, &Entry)> {
        let ((entry, _), (ballot, _)) = (self.get(round)?, self.ballots.run(round));
        (ballot != Term::default() || round < self.commit).then_some((ballot, entry))
    }

    /// The entry that covers `round`, and the round at which it ends.
    pub fn get(&self, round: Round) -> Option<(&Entry, Round)> {
        let run = self
            .runs
            .get(self.run_at(round))
            .filter(|run| run.round <= round)?;
        Some((&run.entry, run.round + run.entry.rounds()))
    }

    /// The first entries of `rounds`, which starts in memory, and their one ballot: at least one
    /// entry, and more up to `bytes_max`.
    pub(crate) fn chunk(&self, rounds: Range<Round>, bytes_max: usize) -> (Term, Vec<Entry>) {
        assert!(
            rounds.start >= self.start(),
            "round {} has left memory",
            rounds.start
        );
        let (ballot, run) = self.ballots.run(rounds.start);
        let (mut entries, mut bytes) = (Vec::new(), 0);
        for entry in self.within(rounds.start..rounds.end.min(run.end)) {
            bytes += entry.weight();
            if bytes > bytes_max && !entries.is_empty() {
                break;
            }
            entries.push(entry);
        }
        (ballot, entries)
    }

    /// All of `rounds` as chunks, each with its ballot and its first round.
    pub(crate) fn chunks(
        &self,
        mut rounds: Range<Round>,
        bytes_max: usize,
    ) -> impl Iterator<Item = (Term, Round, Vec<Entry>)> {
        std::iter::from_fn(move || {
            let from = Some(rounds.start).filter(|_| !rounds.is_empty())?;
            let (ballot, entries) = self.chunk(rounds.clone(), bytes_max);
            rounds.start = end_of(from, &entries);
            (!entries.is_empty()).then_some((ballot, from, entries))
        })
    }

    /// What memory holds of `rounds`.
    pub fn within(&self, rounds: Range<Round>) -> impl Iterator<Item = Entry> {
        let runs = self.runs.range(self.run_at(rounds.start)..);
        runs.map_while(move |run| part(run.round, &run.entry, &rounds))
    }

    /// The weight of the entries from `round` to the end.
    pub(crate) fn weight_from(&self, round: Round) -> usize {
        let run = self.runs.get(self.run_at(round));
        run.map_or(0, |run| (self.weight - run.weight_before) as usize)
    }

    /// Whether `change` overwrites nothing that is chosen, and keeps its reason's own rules.
    pub(crate) fn admits(&self, change: &Change) -> bool {
        let adjoins = change.from <= self.end;
        change.from >= self.commit
            && match change.reason {
                Reason::Accept => true,
                Reason::Learn | Reason::Replace => adjoins,
                Reason::Install => {
                    adjoins && change.end() >= self.end && change.ballot > self.installed
                }
            }
    }

    pub(crate) fn apply(&mut self, change: &Change) {
        assert!(
            self.admits(change),
            "{change:?} does not fit {}..{}",
            self.commit,
            self.end
        );
        let (from, end) = (change.from, change.end());
        let mut kept = Vec::new();
        match change.reason {
            Reason::Replace => self.ballots.set_from(from, Term::default()),
            _ => kept.extend(self.within(end..self.end)),
        }
        self.cut_at(from);
        let hole = (from > self.end).then(|| Entry::Noop(from - self.end));
        let entries = hole
            .into_iter()
            .chain(change.entries.iter().cloned())
            .chain(kept);
        entries.for_each(|entry| self.push(entry));
        self.ballots.set(from..end, change.ballot);
        match change.reason {
            Reason::Accept | Reason::Replace => {}
            Reason::Learn => self.commit = end,
            Reason::Install => {
                self.installed = change.ballot;
                self.ballots.set(Round(0)..end, change.ballot);
            }
        }
    }

    pub(crate) fn commit_to(&mut self, round: Round) {
        self.commit = self.commit.max(round.min(self.end));
    }

    /// Takes every round below `round` as chosen and applied, whatever is here. Later ones stay.
    pub(crate) fn pass(&mut self, round: Round) {
        let kept: Vec<_> = self.within(round..self.end).collect();
        self.runs.clear();
        (self.end, self.commit) = (round, round);
        kept.into_iter().for_each(|entry| self.push(entry));
    }

    /// The same, for Raft, where a log that differs at `round` differs from there on.
    pub(crate) fn pass_erasing(&mut self, round: Round, ballot: Term) {
        self.runs.clear();
        (self.end, self.commit, self.ballots) = (round, round, Ballots::default());
        self.ballots.set(Round(0)..round, ballot);
    }

    /// All but the entries, from `start` on.
    pub(crate) fn outline(&self, start: Round) -> LaneOutline {
        LaneOutline {
            installed: self.installed,
            commit: self.commit,
            ballots: self
                .ballots
                .runs_from(Round(start.0.saturating_sub(1)))
                .to_vec(),
        }
    }

    /// The log that had this outline and these entries from `start` on, if any can have.
    pub(crate) fn from_outline(
        start: Round,
        outline: LaneOutline,
        entries: Vec<Entry>,
    ) -> Option<Self> {
        let LaneOutline {
            installed,
            commit,
            ballots,
        } = outline;
        let rounds = entries.iter().map(Entry::rounds);
        let end = Round(rounds.clone().fold(start.0, u64::saturating_add));
        if ![start, commit, end, Round::MAX].is_sorted() || rounds.min() == Some(0) {
            return None;
        }
        let mut log = Self {
            end: start,
            commit,
            installed,
            ..Self::default()
        };
        entries.into_iter().for_each(|entry| log.push(entry));
        for (from, ballot) in ballots {
            log.ballots.set_from(from, ballot);
        }
        // No round is stamped before it is filled.
        log.ballots.set_from(end, Term::default());
        Some(log)
    }

    /// Forgets the ballots of rounds that no peer can be sent any more.
    pub(crate) fn forget_ballots(&mut self, oldest: Round) {
        self.ballots
            .forget_before(Round(oldest.min(self.start()).0.saturating_sub(1)));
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
        match self.runs.back() {
            _ if round >= self.end => self.runs.len(),
            Some(last) if round >= last.round => self.runs.len() - 1,
            _ => self
                .runs
                .partition_point(|run| run.round + run.entry.rounds() <= round),
        }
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
            ballot: term,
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
        log.within(log.start()..log.end()).collect()
    }

    #[test]
    fn a_million_skips_cost_what_one_does() {
        let mut log = log_of(&[Entry::Skip(1)]);
        let weight = log.weight_from(Round(0));
        log.apply(&change(Reason::Accept, 1, 1, &[Entry::Skip(999_999)]));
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
        assert_eq!((log.commit(), log.installed().number), (Round(4), 1));
        assert_eq!(log.weight_from(Round(0)), 4 * value(0).weight());
    }

    #[test]
    fn no_install_shortens_a_log_and_nothing_overwrites_what_is_chosen() {
        let mut log = log_of(&[value(1), value(2), value(3)]);
        log.commit_to(Round(1));
        assert!(!log.admits(&change(Reason::Install, 2, 1, &[value(4)])));
        assert!(!log.admits(&change(Reason::Install, 2, 0, &[Entry::Noop(3)])));
        assert!(!log.admits(&change(Reason::Accept, 1, 0, &[value(4)])));
        assert!(log.admits(&change(Reason::Install, 2, 1, &[Entry::Noop(2)])));
    }

    #[test]
    fn a_hole_holds_no_instance_and_a_chunk_has_one_ballot() {
        let mut log = LaneLog::default();
        log.apply(&change(Reason::Accept, 1, 0, &[value(1)]));
        log.apply(&change(Reason::Accept, 2, 3, &[value(2), value(3)]));
        assert_eq!(log.instance(Round(2)), None);
        let chunks = log.chunks(Round(0)..log.end(), usize::MAX);
        let shapes: Vec<_> = chunks
            .map(|(ballot, from, entries)| (ballot.number, from.0, entries.len()))
            .collect();
        assert_eq!(shapes, [(1, 0, 1), (0, 1, 1), (2, 3, 2)]);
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
