//! The ballot of every round of a lane. It changes only at elections, so it is kept as runs.

use std::ops::Range;

use rota_wire::protocol::{Round, Term};

/// Where each run starts, and its ballot. Neighbours differ, and the last run has no end. A round that
/// was never stamped has the default term, which is lower than any real one.
#[derive(Clone, Debug, Default)]
pub(super) struct Ballots(Vec<(Round, Term)>);

impl Ballots {
    /// The ballot of `round`, and all the rounds around it that share it.
    pub fn run(&self, round: Round) -> (Term, Range<Round>) {
        let after = self.0.partition_point(|(start, _)| *start <= round);
        let (start, ballot) = after
            .checked_sub(1)
            .map(|place| self.0[place])
            .unwrap_or_default();
        let end = self.0.get(after).map_or(Round(u64::MAX), |(next, _)| *next);
        (ballot, start..end)
    }

    /// The runs from the one that has `round`.
    pub fn runs_from(&self, round: Round) -> &[(Round, Term)] {
        &self.0[self.runs_before(round)..]
    }

    /// Forgets the runs that end at or before `round`.
    pub fn forget_before(&mut self, round: Round) {
        self.0.drain(..self.runs_before(round));
    }

    fn runs_before(&self, round: Round) -> usize {
        self.0
            .partition_point(|(start, _)| *start <= round)
            .saturating_sub(1)
    }

    /// Stamps `from` and everything after it.
    pub fn set_from(&mut self, from: Round, ballot: Term) {
        self.0
            .truncate(self.0.partition_point(|(start, _)| *start < from));
        self.push(from, ballot);
    }

    /// Stamps `rounds` alone.
    pub fn set(&mut self, rounds: Range<Round>, ballot: Term) {
        let (resumed, _) = self.run(rounds.end);
        let later = self
            .0
            .split_off(self.0.partition_point(|(start, _)| *start <= rounds.end));
        self.set_from(rounds.start, ballot);
        self.set_from(rounds.end, resumed);
        self.0.extend(later);
    }

    fn push(&mut self, from: Round, ballot: Term) {
        if self.0.last().map_or(Term::default(), |(_, last)| *last) != ballot {
            self.0.push((from, ballot));
        }
    }
}

#[cfg(test)]
mod tests {
    use rota_wire::NodeId;

    use super::*;

    #[test]
    fn runs_agree_with_a_ballot_for_each_round() {
        let mut rng = fastrand::Rng::with_seed(1);
        let (mut ballots, mut plain) = (Ballots::default(), [Term::default(); 12]);
        for _ in 0..2000 {
            let ballot = Term {
                number: rng.u64(0..3),
                node: NodeId(0),
            };
            let start = rng.usize(0..10);
            let end = rng.usize(start..=10);
            if rng.u8(..4) == 0 {
                ballots.set_from(Round(start as u64), ballot);
                plain[start..].fill(ballot);
            } else {
                ballots.set(Round(start as u64)..Round(end as u64), ballot);
                plain[start..end].fill(ballot);
            }
            for round in 0..plain.len() {
                let differs = |other: &usize| plain[*other] != plain[round];
                let start = (0..round)
                    .rfind(differs)
                    .map_or(0, |other| other as u64 + 1);
                let end = (round..plain.len())
                    .find(differs)
                    .map_or(u64::MAX, |other| other as u64);
                assert_eq!(
                    ballots.run(Round(round as u64)),
                    (plain[round], Round(start)..Round(end))
                );
            }
        }
    }
}
