//! The stream index: from a stream and an offset, a time or a size to an [`Extent`].
//!
//! It is a log-structured merge tree. New extents gather in a table in memory, which is frozen and
//! written out as a sorted **run**; runs are merged in the background, and lose what is trimmed. An
//! extent's key is its stream and its end, and where a key repeats, the newest tells where the
//! records have moved to. Memory holds two tables and a fixed cache, however much is indexed.
//!
//! A damaged page counts as empty. Offsets are dense, so whoever walks a stream sees the gap, and
//! can ask a peer for what belongs there.

mod cursor;
mod pages;
mod run_cursor;
mod writing;

use std::collections::{BTreeMap, BTreeSet};

use rota_wire::Offset;
use rota_wire::protocol::{Appended, StreamId};

pub use self::cursor::{Bound, Cursor};
use self::pages::{EXTENTS_PER_PAGE, Pages};
use self::writing::{Flush, Merge};
use crate::{Damage, Extent, FileId, Log, StoredFile};

/// The most runs. No table is written while there are as many, which holds up whoever fills it.
pub(crate) const INDEX_RUNS_MAX: usize = 32;

/// The fewest runs that are worth merging.
const MERGE_RUNS_MIN: usize = 4;

/// A long merge must not keep the small runs that come after it from being merged.
const MERGES_MAX: usize = 3;

/// The largest merge that a full disk is asked to find room for.
const FULL_MERGE_PAGES_MAX: u64 = 256;

type Table = BTreeMap<(StreamId, Offset), Extent>;

/// One shard's stream index. Its files are the log's, and so are its requests to the disk.
#[derive(Debug)]
pub struct Index {
    table: Table,
    flush: Option<Flush>,
    /// The oldest first.
    runs: Vec<StoredFile>,
    /// Counts the changes to `runs`.
    version: u64,
    /// Each is of consecutive runs, and later ones of later runs.
    merges: Vec<Merge>,
    /// Whether all runs are to be merged into one.
    purge: bool,
    pages: Pages,
}

impl Index {
    /// The index whose [`Self::runs`] were saved. One whose file is gone leaves gaps.
    pub fn new(mut runs: Vec<StoredFile>, is_present: impl Fn(FileId) -> bool) -> Self {
        let mut seen = BTreeSet::new();
        runs.retain(|run| is_present(run.id) && seen.insert(run.id));
        Self {
            table: Table::new(),
            flush: None,
            runs,
            version: 1,
            merges: Vec::new(),
            purge: false,
            pages: Pages::default(),
        }
    }

    /// Adds an extent, or says where its records are now.
    pub fn insert(&mut self, extent: Extent) {
        let Appended { stream, end, .. } = extent.appended;
        self.table.insert((stream, end), extent);
    }

    /// How many extents have been inserted since the last [`Self::freeze`].
    pub fn unfrozen(&self) -> usize {
        self.table.len()
    }

    /// Starts writing all that has been inserted as a run, unless an earlier table is still on its way.
    pub fn freeze(&mut self) -> bool {
        let free = self.flush.is_none();
        if free && !self.table.is_empty() {
            self.flush = Some(Flush::new(std::mem::take(&mut self.table)));
        }
        free
    }

    /// Whether something that was frozen is not yet in a run.
    pub fn is_flushing(&self) -> bool {
        self.flush.is_some()
    }

    /// The runs, each durable. They may name frames that are not, so save them as promises are saved.
    pub fn runs(&self) -> &[StoredFile] {
        &self.runs
    }

    /// Whether the file is a run, or is being written as one.
    pub fn uses(&self, id: FileId) -> bool {
        let writing = self.merges.iter().map(Merge::output);
        let mut writing = writing.chain(self.flush.as_ref().map(Flush::output));
        self.runs.iter().any(|run| run.id == id) || writing.any(|output| output == Some(id))
    }

    /// Says how many extents are not trimmed. If the runs are mostly of others, they are rewritten.
    pub fn count_live(&mut self, extents: u64) {
        let needed = extents.div_ceil(EXTENTS_PER_PAGE as u64);
        self.purge |= pages_of(&self.runs) > 2 * (needed + self.runs.len() as u64);
    }

    /// Damage that a cursor has come across, once for each run. That run is rewritten without it.
    pub fn take_damage(&mut self) -> Option<Damage> {
        self.pages.take_damage()
    }

    /// Does a little of the writing and merging, and says whether more can be done at once.
    pub fn step(&mut self, log: &mut Log, is_trimmed: &dyn Fn(&Appended) -> bool) -> bool {
        let mut busy = false;
        if self.runs.len() < INDEX_RUNS_MAX
            && let Some(flush) = &mut self.flush
            && let Some(run) = flush.step(log, is_trimmed, &mut busy)
        {
            self.flush = None;
            self.replace(self.runs.len()..self.runs.len(), run);
        }
        let mut merges = std::mem::take(&mut self.merges);
        merges.retain_mut(|merge| {
            if !has_room_for(log, merge.inputs()) {
                merge
                    .output()
                    .into_iter()
                    .for_each(|id| log.remove_file(id));
                return false;
            }
            let Some(run) = merge.step(&mut self.pages, log, is_trimmed, &mut busy) else {
                return true;
            };
            let start = self.place_of(merge.inputs()[0]);
            self.replace(start..start + merge.inputs().len(), run);
            busy = true;
            false
        });
        self.merges = merges;
        self.start_merge(log) || busy
    }

    fn replace(&mut self, places: std::ops::Range<usize>, run: StoredFile) {
        let new = Some(run).filter(|run| run.pages > 0);
        for old in self.runs.splice(places, new) {
            self.pages.forget(old.id);
        }
        self.version += 1;
    }

    fn place_of(&self, run: StoredFile) -> usize {
        let place = self.runs.iter().position(|each| *each == run);
        place.expect("a run stays until its merge ends")
    }

    /// Merges the newest runs once the oldest of them is no larger than the rest together. An extent
    /// is then rewritten only when its run's size at least doubles.
    fn start_merge(&mut self, log: &Log) -> bool {
        let taken = self.merges.last().and_then(|merge| merge.inputs().last());
        let free = &self.runs[taken.map_or(0, |last| self.place_of(*last) + 1)..];
        let purge = (self.purge || self.pages.has_damage()) && self.merges.is_empty();
        let crowded = self.runs.len() >= INDEX_RUNS_MAX;
        let suffixes = (0..free.len()).map(|start| &free[start..]);
        let inputs = suffixes.into_iter().find(|runs| {
            let balanced = u64::from(runs[0].pages) <= pages_of(&runs[1..]);
            let due = (purge && runs.len() == free.len())
                || (runs.len() >= MERGE_RUNS_MIN && balanced)
                || (crowded && (2..=MERGE_RUNS_MIN).contains(&runs.len()));
            due && has_room_for(log, runs)
        });
        let Some(inputs) = inputs.filter(|_| self.merges.len() < MERGES_MAX) else {
            return false;
        };
        self.purge &= inputs.len() < self.runs.len();
        self.merges.push(Merge::new(inputs.to_vec()));
        true
    }
}

fn pages_of(runs: &[StoredFile]) -> u64 {
    runs.iter().map(|run| u64::from(run.pages)).sum()
}

fn has_room_for(log: &Log, inputs: &[StoredFile]) -> bool {
    log.full().is_none() || pages_of(inputs) <= FULL_MERGE_PAGES_MAX
}
