//! What a lane holds.

use std::sync::Arc;

use rkyv::{Archive, Deserialize, Serialize};

use super::{Batch, Blob, Round, WireError};

/// What an entry without batches counts for against a limit.
const ENTRY_WEIGHT: usize = 64;

/// The client batches of one slot. Cloning copies none of them.
#[derive(Clone, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct Value {
    time_ms: u64,
    batch_count: u16,
    /// These travel as the frame's blobs.
    #[rkyv(with = rkyv::with::Skip)]
    batches: Arc<[Batch]>,
}

impl Value {
    /// Gathers batches, at the proposer's time in milliseconds since the Unix epoch.
    pub fn new(time_ms: u64, batches: impl Into<Arc<[Batch]>>) -> Self {
        let batches = batches.into();
        let batch_count = u16::try_from(batches.len()).expect("too many batches in a slot");
        Self {
            time_ms,
            batch_count,
            batches,
        }
    }

    /// The proposer's time: the only clock that applying may read.
    pub fn time_ms(&self) -> u64 {
        self.time_ms
    }

    /// The batches, in the order in which they apply.
    pub fn batches(&self) -> &[Batch] {
        &self.batches
    }
}

/// The content of one slot, or of a run of empty ones.
#[derive(Clone, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub enum Entry {
    /// Client writes.
    Value(Value),
    /// This many no-ops, which count only once they are chosen.
    Noop(u64),
    /// This many turns that their owner gave up on their first use. No value can ever take their
    /// place, so they count as soon as they are seen.
    Skip(u64),
}

impl Entry {
    /// How many rounds the entry fills.
    pub fn rounds(&self) -> u64 {
        match self {
            Self::Value(_) => 1,
            Self::Noop(rounds) | Self::Skip(rounds) => *rounds,
        }
    }

    /// The client batches, of which no-ops have none.
    pub fn batches(&self) -> &[Batch] {
        match self {
            Self::Value(value) => value.batches(),
            Self::Noop(_) | Self::Skip(_) => &[],
        }
    }

    /// What the entry counts for against a limit in bytes.
    pub fn weight(&self) -> usize {
        ENTRY_WEIGHT + self.batches().iter().map(Batch::weight).sum::<usize>()
    }

    /// The blobs that go into a frame with this entry.
    pub fn blobs(&self) -> impl Iterator<Item = Blob> {
        self.batches().iter().map(|batch| batch.blob().clone())
    }

    /// Gives decoded entries, which start at `from`, their batches back, and checks both.
    pub fn attach(from: Round, entries: &mut [Self], blobs: Vec<Blob>) -> Result<(), WireError> {
        let mut blobs = blobs.into_iter();
        let mut end = from.0;
        for entry in entries {
            WireError::ensure(entry.rounds() > 0, "an entry fills no round")?;
            end = end.saturating_add(entry.rounds());
            if let Self::Value(value) = entry {
                let count = usize::from(value.batch_count);
                WireError::ensure(count <= blobs.len(), "an entry lacks its batches")?;
                value.batches = Self::writes(blobs.by_ref().take(count))?;
            }
        }
        WireError::ensure(end <= Round::MAX.0, "a round is out of range")?;
        WireError::ensure(blobs.len() == 0, "a batch belongs to no entry")
    }

    /// Validates batches that are bound for the log.
    pub(super) fn writes<C: FromIterator<Batch>>(
        blobs: impl Iterator<Item = Blob>,
    ) -> Result<C, WireError> {
        let write = |blob| {
            let batch = Batch::validate(blob)?;
            WireError::ensure(
                batch.origin().write_id().is_some(),
                "a query in place of a write",
            )?;
            Ok(batch)
        };
        blobs.map(write).collect()
    }
}
