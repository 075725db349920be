//! This node's copy of the streams' records: finding them, and knowing which are lacking.
//!
//! The state says which offsets a stream holds, and the archive must have them. Where it does not,
//! because bytes are damaged or were never here, that stretch is **wanted**, and is fetched from a peer.

mod haul;
mod seek;
mod walk;
mod wants;

use std::collections::BTreeMap;
use std::sync::Weak;

use rota_storage::{BlobPlace, Extent, Index, Location, Log, Recent};
use rota_wire::Offset;
use rota_wire::protocol::{Appended, Batch, Message, Parcel, StreamId, Stretch};

pub(super) use self::haul::{Filled, Haul};
pub(super) use self::seek::Seek;
pub(super) use self::walk::{Next, Walk};
pub(super) use self::wants::Wants;
use super::applier::Keeper;
use super::record::{Indexed, Record};
use crate::consensus::Tuning;
use crate::state::StateMachine;

pub(super) struct Archive {
    pub index: Index,
    pub wants: Wants,
    /// How much of the log the index's runs cover, and how much they will once the flush has ended.
    pub indexed: Indexed,
    flushing: Option<Indexed>,
    last_parcels: Option<Location>,
    extents_max: usize,
    recent: Recent,
    last_batch: Option<BlobPlace>,
    /// Trims that a peer has applied and this node has not. They are chosen, so the records can go.
    trimmed_ahead: BTreeMap<StreamId, Offset>,
    /// From where a reply on its way to a Redis client needs each stream, for as long as it lives.
    holds: BTreeMap<StreamId, Vec<(Offset, Weak<()>)>>,
    /// Whether a backup is being taken, and so no record may go.
    pub exporting: bool,
    /// Counts the times that segments were released, and that something called for a census.
    pub releases: u64,
    pub surprises: u64,
    pub damage_found: u64,
    /// A bound on the ids of the streams that the census has met, in the state or only in the index.
    pub streams: u64,
    /// What was wrong with the index, for the gaps that this leaves.
    index_damage: Option<String>,
    /// The shard's directory.
    label: String,
}

impl Keeper for Archive {
    fn keep(&mut self, extent: Extent, place: BlobPlace, batch: &Batch) {
        self.index.insert(extent);
        if self.last_batch.replace(place) != Some(place) {
            self.recent.insert(place, batch.blob().bytes());
        }
    }
}

impl Archive {
    pub fn new(index: Index, indexed: Indexed, label: String, tuning: &Tuning) -> Self {
        Self {
            index,
            wants: Wants::default(),
            indexed,
            flushing: None,
            last_parcels: indexed.parcels,
            extents_max: tuning.index_extents,
            recent: Recent::new(tuning.cache_bytes),
            last_batch: None,
            trimmed_ahead: BTreeMap::new(),
            holds: BTreeMap::new(),
            exporting: false,
            releases: 0,
            surprises: 0,
            damage_found: 0,
            streams: 0,
            index_damage: None,
            label,
        }
    }

    /// Whether the index is written more slowly than it grows, so that nothing more may be added.
    pub fn is_behind(&self) -> bool {
        self.index.unfrozen() >= 2 * self.extents_max
    }

    pub fn start_of(&self, machine: &dyn StateMachine, stream: StreamId) -> Offset {
        start_of(&self.trimmed_ahead, machine, stream)
    }

    /// From where a stream's records must stay on the disk.
    pub fn kept_from(&self, machine: &dyn StateMachine, stream: StreamId) -> Offset {
        held_from(&self.holds, stream).min(self.start_of(machine, stream))
    }

    pub fn hold(&mut self, stream: StreamId, from: Offset, holder: Weak<()>) {
        self.holds.entry(stream).or_default().push((from, holder));
    }

    /// The first stream from `first` on that is held.
    pub fn next_held(&self, first: StreamId) -> Option<StreamId> {
        self.holds.range(first..).next().map(|(stream, _)| *stream)
    }

    /// A peer has applied a trim up to `start`.
    pub fn learn_start(&mut self, machine: &dyn StateMachine, stream: StreamId, start: Offset) {
        if start > self.start_of(machine, stream) {
            self.trimmed_ahead.insert(stream, start);
            self.surprises += 1;
        }
    }

    /// Writes down the trims that are known only from peers.
    pub fn record_trims(&self, log: &mut Log) {
        let trims = Vec::from_iter(self.trimmed_ahead.iter().map(|(id, start)| (*id, *start)));
        for trims in trims.chunks(1 << 14) {
            log.append(&Record::Trims(trims.to_vec()).to_frame());
        }
    }

    /// Forgets what the state has caught up with.
    pub fn tidy(&mut self, machine: &dyn StateMachine) {
        self.trimmed_ahead
            .retain(|&id, start| own_start(machine, id) < *start);
        self.holds.retain(|&id, holds| {
            let ended = holds.extract_if(.., |(_, holder)| holder.strong_count() == 0);
            let oldest = ended.map(|(from, _)| from).min();
            self.surprises += u64::from(oldest.is_some_and(|from| from < own_start(machine, id)));
            !holds.is_empty()
        });
        let trimmed = &self.trimmed_ahead;
        self.wants
            .drop_trimmed(|stream| start_of(trimmed, machine, stream));
    }

    /// Writes records that were moved or fetched, and has the index point at them.
    pub fn store(&mut self, log: &mut Log, parcels: Vec<Parcel>) {
        if !parcels.is_empty() {
            let record = Record::Parcels(parcels);
            let location = log.append(&record.to_frame());
            if let Record::Parcels(parcels) = &record {
                self.take_parcels(location, parcels);
            }
        }
    }

    pub fn take_parcels(&mut self, location: Location, parcels: &[Parcel]) {
        if Some(location) <= self.last_parcels {
            return;
        }
        self.last_parcels = Some(location);
        let places = location.place_blobs(parcels.iter().map(|parcel| &parcel.blob));
        for (parcel, place) in parcels.iter().zip(places) {
            self.index.insert(Extent::in_parcel(parcel, place));
        }
    }

    /// What the runs must cover to have all that is known after `slots`.
    pub fn coverage(&self, slots: u64) -> Indexed {
        let parcels = self.last_parcels;
        Indexed { slots, parcels }
    }

    /// Says whether the runs cover that, and sees to it if not. `slots` is how many are applied.
    pub fn flush_through(&mut self, wanted: Indexed, slots: u64) -> bool {
        let covers = |has: Indexed| has.slots >= wanted.slots && has.parcels >= wanted.parcels;
        if !covers(self.indexed) && self.flushing.is_none() {
            self.freeze(slots);
        }
        covers(self.indexed)
    }

    fn freeze(&mut self, slots: u64) {
        assert!(self.index.freeze(), "the last flush has ended");
        self.flushing = Some(self.coverage(slots));
        self.indexed = self
            .flushing
            .take_if(|_| !self.index.is_flushing())
            .unwrap_or(self.indexed);
    }

    /// Writes some of the index, and says whether more can be done at once.
    pub fn step(&mut self, log: &mut Log, machine: &dyn StateMachine, slots: u64) -> bool {
        if self.flushing.is_none() && self.index.unfrozen() >= self.extents_max {
            self.freeze(slots);
        }
        let last = std::cell::Cell::new(None);
        let is_trimmed = |appended: &Appended| {
            let known = last.get().filter(|(stream, _)| *stream == appended.stream);
            let found = known.unwrap_or_else(|| {
                (
                    appended.stream,
                    start_of(&self.trimmed_ahead, machine, appended.stream)
                        .min(held_from(&self.holds, appended.stream)),
                )
            });
            last.set(Some(found));
            appended.end <= found.1 && !self.exporting
        };
        let busy = self.index.step(log, &is_trimmed);
        if let Some(damage) = self.index.take_damage() {
            self.note_damage(&damage);
            self.index_damage = Some(damage.to_string());
            self.surprises += 1;
        }
        let flushed = self.flushing.take_if(|_| !self.index.is_flushing());
        self.indexed = flushed.unwrap_or(self.indexed);
        busy || flushed.is_some()
    }

    pub fn note_damage(&mut self, damage: &dyn std::fmt::Display) {
        self.damage_found += 1;
        tracing::warn!("{damage}; repairing it");
    }

    /// The index has nothing for offsets that the state says are there.
    pub fn note_gap(&mut self, machine: &dyn StateMachine, stretch: Stretch) {
        let cause = (self.index_damage.clone())
            .unwrap_or_else(|| format!("{:?}: a part of the index is missing", self.label));
        self.note_loss(machine, stretch, &cause);
    }

    pub fn note_loss(
        &mut self,
        machine: &dyn StateMachine,
        stretch: Stretch,
        cause: &dyn std::fmt::Display,
    ) {
        let Some(stream) = machine.stream(stretch.stream) else {
            return;
        };
        let from = stretch.from.max(self.start_of(machine, stream.id));
        let to = stretch.to.min(stream.end);
        let name = String::from_utf8_lossy(stream.name);
        let describe = || format!("{cause} (offsets {from} to {} of {name:?})", to.0 - 1);
        let quiet = self.wants.first_loss().is_some();
        if from < to
            && self.wants.add_loss(
                Stretch {
                    from,
                    to,
                    ..stretch
                },
                describe,
            )
            && !quiet
        {
            self.damage_found += 1;
            tracing::warn!("{}; fetching them from a peer", describe());
        }
    }
}

fn start_of(
    trimmed_ahead: &BTreeMap<StreamId, Offset>,
    machine: &dyn StateMachine,
    stream: StreamId,
) -> Offset {
    own_start(machine, stream).max(trimmed_ahead.get(&stream).copied().unwrap_or_default())
}

/// A stream that is gone counts as trimmed past every offset.
fn own_start(machine: &dyn StateMachine, stream: StreamId) -> Offset {
    match machine.stream(stream) {
        Some(stream) => stream.start,
        None if machine.is_removed(stream) => Offset(u64::MAX),
        None => Offset(0),
    }
}

fn held_from(holds: &BTreeMap<StreamId, Vec<(Offset, Weak<()>)>>, stream: StreamId) -> Offset {
    let froms = holds
        .get(&stream)
        .into_iter()
        .flatten()
        .map(|(from, _)| *from);
    froms.min().unwrap_or(Offset(u64::MAX))
}
