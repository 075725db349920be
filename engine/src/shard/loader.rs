//! Bringing applied slots back from the write-ahead log, for readers and for peers that catch up.

use std::collections::{BTreeMap, HashMap};

use foldhash::fast::FixedState;
use rota_storage::Location;
use rota_wire::ShardId;
use rota_wire::protocol::{Entry, Message, Slot, Value};

use super::ShardError;
use super::journal::Journal;
use super::record::Record;
use crate::consensus::{Lanes, Tuning};

/// The most slots in one load. Each may be a disk read.
pub(super) const LOAD_SLOTS_MAX: usize = 256;

/// How many loads may wait for the disk at once.
const LOADS_MAX: usize = 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct LoadId(u64);

/// The values of some slots.
pub(super) type Loaded = BTreeMap<Slot, Value>;

#[derive(Debug)]
struct Load {
    values: Loaded,
    missing: usize,
    abandoned: bool,
}

#[derive(Debug)]
pub(super) struct Loader {
    shard: ShardId,
    chunk_bytes: usize,
    loads: BTreeMap<LoadId, Load>,
    /// Who waits for each disk read. Readers of one slot share it.
    reading: HashMap<Location, (Slot, Vec<LoadId>), FixedState>,
    last_id: u64,
    /// Whether somebody found no room in this step.
    turned_away: bool,
}

impl Loader {
    pub fn new(shard: ShardId, tuning: &Tuning) -> Self {
        let (loads, reading) = (BTreeMap::new(), HashMap::default());
        Self {
            shard,
            chunk_bytes: tuning.chunk_bytes,
            loads,
            reading,
            last_id: 0,
            turned_away: false,
        }
    }

    /// Whether another load may start.
    pub fn admits(&mut self) -> bool {
        let room = self.loads.len() < LOADS_MAX;
        self.turned_away |= !room;
        room
    }

    /// Whether somebody who was turned away should try again.
    pub fn has_reopened(&self) -> bool {
        self.turned_away && self.loads.len() < LOADS_MAX
    }

    /// Starts on the first of `slots`, and as many more as make a chunk. They hold chosen values, in
    /// order, and may repeat.
    pub fn start(
        &mut self,
        lanes: &Lanes,
        journal: &mut Journal,
        slots: impl IntoIterator<Item = Slot>,
    ) -> LoadId {
        self.last_id += 1;
        let id = LoadId(self.last_id);
        let mut load = Load {
            values: Loaded::new(),
            missing: 0,
            abandoned: false,
        };
        let (mut bytes, mut count, mut previous) = (0, 0, None);
        for slot in slots
            .into_iter()
            .filter(|&slot| previous.replace(slot) != Some(slot))
        {
            let location = journal.index.lane(slot.lane).get(slot.round);
            let location = location.expect("every chosen value is in the index");
            (bytes, count) = (bytes + location.bytes(), count + 1);
            if count > 1 && (bytes > self.chunk_bytes || count > LOAD_SLOTS_MAX) {
                break;
            }
            if let Some((Entry::Value(value), _)) = lanes.log(slot.lane).get(slot.round) {
                load.values.insert(slot, value.clone());
                continue;
            }
            load.missing += 1;
            let (_, waiting) = self.reading.entry(location).or_insert_with(|| {
                journal.log.read(location);
                (slot, Vec::new())
            });
            waiting.push(id);
        }
        self.loads.insert(id, load);
        id
    }

    /// The values, once they are all here.
    pub fn take(&mut self, id: LoadId) -> Option<Loaded> {
        let done = self.loads.get(&id)?.missing == 0;
        done.then(|| self.loads.remove(&id))
            .flatten()
            .map(|load| load.values)
    }

    /// Nobody will take this load. It keeps its place until its reads are back.
    pub fn abandon(&mut self, id: LoadId) {
        self.loads
            .entry(id)
            .and_modify(|load| load.abandoned = true);
    }

    /// Collects the reads that have completed.
    pub fn step(&mut self, journal: &mut Journal) -> Result<(), ShardError> {
        self.turned_away = false;
        while let Some((location, frame)) = journal.log.poll_read() {
            let record = Record::from_frame(frame?);
            let (slot, waiting) = self
                .reading
                .remove(&location)
                .expect("each read was asked for");
            let value = match record {
                Ok(Record::Entry {
                    slot: found,
                    entry: Entry::Value(value),
                    ..
                }) if found == slot => value,
                _ => {
                    let reason = format!("slot {slot} is no longer at {location:?}");
                    return Err(ShardError::Inconsistent {
                        shard: self.shard,
                        reason,
                    });
                }
            };
            for id in waiting {
                let load = self.loads.get_mut(&id).expect("a load outlives its reads");
                load.values.insert(slot, value.clone());
                load.missing -= 1;
            }
        }
        self.loads
            .retain(|_, load| !load.abandoned || load.missing > 0);
        Ok(())
    }
}
