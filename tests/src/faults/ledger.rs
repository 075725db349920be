//! Records that say who wrote them, and the check of a stream against what its writers were told.

use std::sync::LazyLock;

use anyhow::{Context, Result, bail, ensure};
use rota_engine::local::LocalCluster;
use rota_wire::Offset;

use super::load::PATIENCE;
use crate::rig::Direct;

/// The most that a record may have after its header.
pub const PADDING_BYTES_MAX: usize = 1 << 20;

/// A header is three numbers: the writer, the record's number, and the length of its padding.
pub const HEADER_BYTES: usize = 24;

/// Padding is cut from this, at a place that depends on the record.
static NOISE: LazyLock<Vec<u8>> = LazyLock::new(|| {
    let mut noise = vec![0; 2 * PADDING_BYTES_MAX];
    fastrand::Rng::with_seed(0).fill(&mut noise);
    noise
});

/// Which record this is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stamp {
    /// The writer, from 0.
    pub writer: usize,
    /// Its place among that writer's appends, from 0.
    pub number: usize,
}

impl Stamp {
    /// The record, every byte of which [`Self::of`] can check.
    pub fn record(self, padding_bytes: usize) -> Vec<u8> {
        let header = [self.writer, self.number, padding_bytes].map(|n| (n as u64).to_le_bytes());
        [header.as_flattened(), &self.noise()[..padding_bytes]].concat()
    }

    /// A record's stamp, unless a byte of it has changed.
    pub fn of(record: &[u8]) -> Option<Self> {
        let (header, padding) = record.split_at_checked(HEADER_BYTES)?;
        let field = |index: usize| u64::from_le_bytes(header.as_chunks().0[index]) as usize;
        let (writer, number) = (field(0), field(1));
        let stamp = Self { writer, number };
        (stamp.noise().get(..field(2))? == padding).then_some(stamp)
    }

    fn noise(self) -> &'static [u8] {
        let place =
            (self.writer.wrapping_mul(104_729)).wrapping_add(self.number.wrapping_mul(7919));
        &NOISE[place % PADDING_BYTES_MAX..]
    }
}

/// What a writer was told of an append.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Told {
    /// It has this offset.
    At(Offset),
    /// Its outcome is unknown.
    Unknown,
    /// It was not applied.
    Refused,
}

/// Reads a stream from each running node, and fails unless they agree and the stream fits what
/// each writer was `told` of each of its records. The records that have been `trimmed` are
/// taken as they were read earlier. Returns the whole stream.
pub fn check_at_every_node(
    cluster: &LocalCluster,
    stream: &str,
    told: &[Vec<Told>],
    trimmed: &[Stamp],
) -> Result<Vec<Stamp>> {
    let shard = cluster.settings().shard_of(stream.as_bytes());
    let mut agreed = None;
    for node in cluster.running() {
        let mut stamps = trimmed.to_vec();
        let keep = |offset, record: &[u8]| {
            stamps.push(stamp_at(offset, record)?);
            Ok(())
        };
        Direct::open(cluster, node, shard, PATIENCE)
            .and_then(|mut direct| direct.read(stream, Offset(trimmed.len() as u64), keep))
            .and_then(|()| check(told, &stamps))
            .with_context(|| format!("{stream:?} at node {node}"))?;
        let (first, theirs) = agreed.get_or_insert_with(|| (node, stamps.clone()));
        ensure!(
            stamps == *theirs,
            "{stream:?} differs between nodes {first} and {node}"
        );
    }
    Ok(agreed.context("no node is running")?.1)
}

pub(super) fn stamp_at(offset: Offset, record: &[u8]) -> Result<Stamp> {
    Stamp::of(record).with_context(|| format!("the record at offset {offset} is damaged"))
}

/// Every acknowledged record is where it was said to be, no refused one is anywhere, and each
/// writer's records come once and in its order.
fn check(told: &[Vec<Told>], stream: &[Stamp]) -> Result<()> {
    let mut next_numbers = vec![0; told.len()];
    for (offset, &Stamp { writer, number }) in stream.iter().enumerate() {
        let fault = match told.get(writer).and_then(|told| told.get(number)) {
            None => "was never written",
            Some(Told::Refused) => "was refused as not applied",
            Some(_) if number < next_numbers[writer] => "is repeated or out of order",
            Some(_) => {
                next_numbers[writer] = number + 1;
                continue;
            }
        };
        bail!("writer {writer}'s record {number}, at offset {offset}, {fault}");
    }
    for (writer, told) in told.iter().enumerate() {
        for (number, told) in told.iter().enumerate() {
            if let Told::At(offset) = told {
                let found = stream.get(offset.0 as usize);
                ensure!(
                    found == Some(&Stamp { writer, number }),
                    "writer {writer}'s record {number} was acknowledged at offset {offset}, which \
                     holds {found:?}"
                );
            }
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn loss_repetition_reordering_and_a_refused_record_are_caught() {
        let told = [
            vec![
                Told::At(Offset(0)),
                Told::Refused,
                Told::Unknown,
                Told::Unknown,
            ],
            vec![Told::At(Offset(1))],
        ];
        let judge = |stream: &[(usize, usize)]| {
            let stamps = stream
                .iter()
                .map(|&(writer, number)| Stamp { writer, number });
            let checked = check(&told, &Vec::from_iter(stamps));
            checked.err().map(|error| error.to_string())
        };
        assert_eq!(judge(&[(0, 0), (1, 0)]), None);
        assert_eq!(judge(&[(0, 0), (1, 0), (0, 3)]), None);
        for (stream, words) in [
            (&[(0, 0)][..], "offset 1, which holds None"),
            (&[(1, 0), (0, 0)], "acknowledged at offset 0"),
            (&[(0, 0), (1, 0), (1, 0)], "repeated"),
            (&[(0, 0), (1, 0), (0, 2), (0, 2)], "repeated"),
            (&[(0, 0), (1, 0), (0, 3), (0, 2)], "out of order"),
            (&[(0, 0), (1, 0), (0, 1)], "not applied"),
            (&[(0, 0), (1, 0), (1, 1)], "never written"),
        ] {
            assert!(judge(stream).unwrap().contains(words), "{stream:?}");
        }
    }

    #[test]
    fn a_changed_or_missing_byte_is_caught() {
        let (writer, number) = (2, 7);
        let record = Stamp { writer, number }.record(100);
        assert_eq!(Stamp::of(&record), Some(Stamp { writer, number }));
        for place in 0..record.len() {
            let mut changed = record.clone();
            changed[place] ^= 1;
            assert_ne!(Stamp::of(&changed), Stamp::of(&record), "byte {place}");
            assert_eq!(Stamp::of(&record[..place]), None);
        }
    }
}
