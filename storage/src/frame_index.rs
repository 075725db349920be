//! Where each round of a lane is in the log.

use std::ops::Range;

use rota_wire::protocol::Round;

use crate::Location;

/// Entries are kept in chunks, so that growth never copies or doubles the whole index.
const CHUNK_ENTRIES_MAX: usize = 1024;

type Chunk = Vec<(Round, Location)>;

/// An ordered map from a lane's rounds to their frames. It takes 32 bytes for each entry, and is
/// cheapest to change near its end.
#[derive(Clone, Debug, Default)]
pub struct FrameIndex {
    /// In order, and none is empty.
    chunks: Vec<Chunk>,
}

impl FrameIndex {
    /// An empty index.
    pub fn new() -> Self {
        Self::default()
    }

    /// Sets the round's location, replacing any that it had.
    pub fn insert(&mut self, round: Round, location: Location) {
        let (chunk, place) = self.seek(round);
        let entry = (round, location);
        match self.chunks.get_mut(chunk) {
            None => match self.chunks.last_mut() {
                Some(last) if last.len() < CHUNK_ENTRIES_MAX => last.push(entry),
                _ => self.chunks.push(vec![entry]),
            },
            Some(entries) if entries[place].0 == round => entries[place] = entry,
            Some(entries) if entries.len() < CHUNK_ENTRIES_MAX => entries.insert(place, entry),
            Some(entries) => {
                let upper = entries.split_off(CHUNK_ENTRIES_MAX / 2);
                self.chunks.insert(chunk + 1, upper);
                self.insert(round, location);
            }
        }
    }

    /// Forgets every round in the range.
    pub fn remove(&mut self, rounds: Range<Round>) {
        if rounds.is_empty() {
            return;
        }
        // `last` holds the first entry that stays after the range, so it cannot become empty.
        let ((first, start), (last, end)) = (self.seek(rounds.start), self.seek(rounds.end));
        if let Some(entries) = self.chunks.get_mut(last) {
            entries.drain(if first == last { start } else { 0 }..end);
        }
        if first < last {
            self.chunks[first].truncate(start);
            self.chunks.drain(first + usize::from(start > 0)..last);
        }
    }

    /// The location of exactly this round.
    pub fn get(&self, round: Round) -> Option<Location> {
        let (found, location) = self.from(round).next()?;
        (found == round).then_some(location)
    }

    /// The entries at and after the round, in order.
    pub fn from(&self, round: Round) -> impl Iterator<Item = (Round, Location)> {
        let (chunk, place) = self.seek(round);
        let first = self
            .chunks
            .get(chunk)
            .map_or(&[][..], |first| &first[place..]);
        let rest = self.chunks.iter().skip(chunk + 1).flatten();
        first.iter().chain(rest).copied()
    }

    /// The chunk and place of the first entry at or after the round; past the last chunk if none is.
    fn seek(&self, round: Round) -> (usize, usize) {
        let before = |entry: &(Round, Location)| entry.0 < round;
        let chunk = self
            .chunks
            .partition_point(|entries| entries.last().is_some_and(before));
        let entries = self.chunks.get(chunk);
        (
            chunk,
            entries.map_or(0, |entries| entries.partition_point(before)),
        )
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;
    use crate::layout::Position;

    #[test]
    fn agrees_with_an_ordinary_map() {
        let mut rng = fastrand::Rng::with_seed(1);
        let (mut index, mut model) = (FrameIndex::new(), BTreeMap::new());
        let (mut end, mut chunks_max) = (0, 0);
        for step in 0..40_000 {
            let location = Location::new(Position::start_of(step), 16, 0);
            let round = Round(rng.u64(..=end + 3));
            match rng.u32(..1000) {
                0..3 => {
                    let length = [0, 1, 50, 6000][rng.usize(..4)];
                    let rounds = round..round + length;
                    model.retain(|round, _| !rounds.contains(round));
                    index.remove(rounds);
                    assert!(index.from(Round(0)).eq(model.clone()));
                }
                3..200 => {
                    index.insert(round, location);
                    model.insert(round, location);
                }
                200..300 => {
                    assert_eq!(index.get(round), model.get(&round).copied());
                    let expected = model.range(round..).map(|(r, l)| (*r, *l));
                    assert!(index.from(round).take(20).eq(expected.take(20)));
                }
                _ => {
                    end += rng.u64(1..4);
                    index.insert(Round(end), location);
                    model.insert(Round(end), location);
                }
            }
            chunks_max = chunks_max.max(index.chunks.len());
        }
        assert!(chunks_max > 5);
        assert!(index.from(Round(0)).eq(model));
        index.remove(Round(0)..Round::MAX);
        assert!(index.chunks.is_empty());
    }
}
