//! Consumer groups, their consumers, and what is pending with each.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::RangeInclusive;

use rota_wire::Offset;
use rota_wire::limits::GROUPS_MAX;
use rota_wire::protocol::StreamId;

use super::field::{Name, fields};
use super::ledger::{Ledger, Part};
use super::numbering::{EntryId, Numbering, Span};
use super::stream::Stream;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Group {
    /// No other group of the shard has had it.
    number: u64,
    /// New records are those after this.
    pub last_id: EntryId,
    /// How many of the stream's records, since its making, are up to there; [`Self::UNKNOWN`] if deletions hide that.
    pub entries_read: i64,
}

fields!(Group: number, last_id, entries_read);

impl Group {
    pub const UNKNOWN: i64 = -1;

    /// How many records have been added that the group has not read, by Redis's rules for when that is known.
    pub fn lag(&self, stream: &Stream, first_id: EntryId) -> Option<i64> {
        let read = match self.entries_read {
            _ if stream.entries_added == 0 => 0,
            read if read != Self::UNKNOWN && !has_holes_from(stream, first_id, self.last_id) => {
                read
            }
            _ => position_of(stream, first_id, self.last_id)?,
        };
        Some((stream.entries_added as i64).wrapping_sub(read))
    }

    fn pass(&mut self, stream: &Stream, first_id: EntryId, id: EntryId) {
        if self.entries_read != Self::UNKNOWN && !has_holes_from(stream, first_id, id) {
            self.entries_read = self.entries_read.saturating_add(1);
        } else if stream.entries_added > 0 {
            self.entries_read = position_of(stream, first_id, id).unwrap_or(Self::UNKNOWN);
        }
        self.last_id = id;
    }
}

fn has_holes_from(stream: &Stream, first_id: EntryId, id: EntryId) -> bool {
    let deleted = stream.deleted_id;
    stream.len() > 0 && deleted > EntryId::ZERO && deleted >= first_id.max(id)
}

/// How many records had been added up to `id`, if it is at either end of the stream.
fn position_of(stream: &Stream, first_id: EntryId, id: EntryId) -> Option<i64> {
    let (added, length) = (stream.entries_added as i64, stream.len() as i64);
    if added == 0 || id == stream.last_id || (length == 0 && id < stream.last_id) {
        return Some(added);
    }
    let whole = stream.deleted_id == EntryId::ZERO || stream.deleted_id < first_id;
    (whole && id <= first_id && id < stream.last_id).then(|| {
        added
            .wrapping_sub(length)
            .wrapping_add(i64::from(id == first_id))
    })
}

/// A record that is pending.
#[derive(Clone, Debug)]
pub(crate) struct Delivery {
    pub consumer: Name,
    pub offset: Offset,
    /// When it was last delivered, and how often.
    pub time_ms: u64,
    pub count: u64,
}

fields!(Delivery: consumer, offset, time_ms, count);

/// To whom and when records are delivered.
#[derive(Clone, Copy)]
pub(crate) struct Recipient<'a> {
    pub group: &'a [u8],
    pub consumer: &'a Name,
    pub time_ms: u64,
    /// Whether the records count as acknowledged at once.
    pub trusted: bool,
}

#[derive(Debug)]
pub(crate) struct Groups {
    groups: Ledger<(StreamId, Name), Group>,
    /// When each consumer was last seen.
    consumers: Ledger<(u64, Name), u64>,
    pending: Ledger<(u64, EntryId), Delivery>,
    /// `pending` again, by consumer.
    held: BTreeMap<(u64, Name), BTreeSet<EntryId>>,
}

impl Groups {
    const GROUP: u8 = 5;
    const CONSUMER: u8 = 6;
    const PENDING: u8 = 7;

    pub(super) fn new() -> Self {
        Self {
            groups: Ledger::new(Self::GROUP),
            consumers: Ledger::new(Self::CONSUMER),
            pending: Ledger::new(Self::PENDING),
            held: BTreeMap::new(),
        }
    }

    pub(super) fn parts(&self) -> [&dyn Part; 3] {
        [&self.groups, &self.consumers, &self.pending]
    }

    pub(super) fn parts_mut(&mut self) -> [&mut dyn Part; 3] {
        [&mut self.groups, &mut self.consumers, &mut self.pending]
    }

    pub(super) fn restore(&mut self, tag: u8, item: &[u8]) -> Option<()> {
        match tag {
            Self::GROUP => self.groups.restore(item).map(drop),
            Self::CONSUMER => self.consumers.restore(item).map(drop),
            Self::PENDING => {
                let (number, id) = self.pending.restore(item)?;
                let consumer = self.pending.get(&(number, id))?.consumer.clone();
                self.held.entry((number, consumer)).or_default().insert(id);
                Some(())
            }
            _ => None,
        }
    }

    pub fn get(&self, stream: &Stream, name: &[u8]) -> Option<Group> {
        self.groups.get(&(stream.id, name.into())).copied()
    }

    /// A stream's groups, in order of name.
    pub fn of(&self, stream: &Stream) -> impl Iterator<Item = (&Name, &Group)> + use<'_> {
        let id = stream.id;
        let later = self.groups.range((id, Name::default())..);
        later.map_while(move |((its, name), group)| (*its == id).then_some((name, group)))
    }

    /// Says whether the stream had room for it.
    pub(super) fn create(
        &mut self,
        stream: &Stream,
        name: &[u8],
        number: u64,
        last_id: EntryId,
        entries_read: i64,
    ) -> bool {
        let room = self.of(stream).count() < GROUPS_MAX;
        if room {
            self.set(
                stream,
                name,
                Group {
                    number,
                    last_id,
                    entries_read,
                },
            );
        }
        room
    }

    pub fn set(&mut self, stream: &Stream, name: &[u8], group: Group) {
        self.groups.insert((stream.id, name.into()), group);
    }

    /// Says whether there was such a group.
    pub fn remove(&mut self, stream: &Stream, name: &[u8]) -> bool {
        let Some(group) = self.groups.remove(&(stream.id, name.into())) else {
            return false;
        };
        for consumer in Vec::from_iter(self.consumers(&group).map(|(name, _)| name.clone())) {
            self.remove_consumer(&group, &consumer);
        }
        true
    }

    pub(super) fn forget(&mut self, stream: &Stream) {
        for name in Vec::from_iter(self.of(stream).map(|(name, _)| name.clone())) {
            self.remove(stream, &name);
        }
    }

    /// Each consumer in order of name, and when it was last seen.
    pub fn consumers(&self, group: &Group) -> impl Iterator<Item = (&Name, u64)> + use<'_> {
        let number = group.number;
        let later = self.consumers.range((number, Name::default())..);
        later.map_while(move |((its, name), seen_ms)| (*its == number).then_some((name, *seen_ms)))
    }

    pub fn has_consumer(&self, group: &Group, consumer: &Name) -> bool {
        self.consumers
            .get(&(group.number, consumer.clone()))
            .is_some()
    }

    /// Makes the consumer if need be.
    pub fn see(&mut self, group: &Group, consumer: &Name, time_ms: u64) {
        self.consumers
            .insert((group.number, consumer.clone()), time_ms);
    }

    /// Returns how much was pending with it, and no longer is.
    pub fn remove_consumer(&mut self, group: &Group, consumer: &Name) -> usize {
        let key = (group.number, consumer.clone());
        self.consumers.remove(&key);
        let ids = self.held.remove(&key).unwrap_or_default();
        ids.iter()
            .for_each(|id| drop(self.pending.remove(&(group.number, *id))));
        ids.len()
    }

    pub fn delivery(&self, group: &Group, id: EntryId) -> Option<&Delivery> {
        self.pending.get(&(group.number, id))
    }

    /// What is pending among `ids`, with one consumer or with any.
    pub fn pending(
        &self,
        group: &Group,
        consumer: Option<&Name>,
        ids: RangeInclusive<EntryId>,
    ) -> Box<dyn DoubleEndedIterator<Item = (EntryId, &Delivery)> + '_> {
        let number = group.number;
        match consumer.map(|consumer| self.held.get(&(number, consumer.clone()))) {
            None if !ids.is_empty() => {
                let all = self
                    .pending
                    .range((number, *ids.start())..=(number, *ids.end()));
                Box::new(all.map(|(key, delivery)| (key.1, delivery)))
            }
            Some(Some(held)) if !ids.is_empty() => Box::new(
                held.range(ids)
                    .filter_map(move |&id| Some((id, self.pending.get(&(number, id))?))),
            ),
            _ => Box::new(std::iter::empty()),
        }
    }

    pub fn count_held(&self, group: &Group, consumer: &Name) -> usize {
        self.held
            .get(&(group.number, consumer.clone()))
            .map_or(0, BTreeSet::len)
    }

    pub fn count_pending(&self, group: &Group) -> usize {
        self.consumers(group)
            .map(|(name, _)| self.count_held(group, name))
            .sum()
    }

    /// Makes a record pending, in place of any earlier delivery of it.
    pub fn assign(&mut self, group: &Group, id: EntryId, delivery: Delivery) {
        let holder = (group.number, delivery.consumer.clone());
        if let Some(earlier) = self.pending.insert((group.number, id), delivery) {
            self.let_go((group.number, earlier.consumer), id);
        }
        self.held.entry(holder).or_default().insert(id);
    }

    /// Says whether the record was pending.
    pub fn acknowledge(&mut self, group: &Group, id: EntryId) -> bool {
        let delivery = self.pending.remove(&(group.number, id));
        delivery
            .map(|delivery| self.let_go((group.number, delivery.consumer), id))
            .is_some()
    }

    /// Delivers new records, which are the stream's next after the group's last.
    pub fn deliver(
        &mut self,
        (stream, numbering): (&Stream, &Numbering),
        spans: &[Span],
        to: Recipient<'_>,
    ) {
        let Some(mut group) = self.get(stream, to.group) else {
            return;
        };
        let first_id = numbering.id_of(stream, stream.start);
        for record in spans.iter().copied().flat_map(Span::records) {
            group.pass(stream, first_id, record.id);
            if !to.trusted {
                let delivery = Delivery {
                    consumer: to.consumer.clone(),
                    offset: record.offset,
                    time_ms: to.time_ms,
                    count: 1,
                };
                self.assign(&group, record.id, delivery);
            }
        }
        self.see(&group, to.consumer, to.time_ms);
        self.set(stream, to.group, group);
    }

    fn let_go(&mut self, holder: (u64, Name), id: EntryId) {
        if let Some(held) = self.held.get_mut(&holder)
            && held.remove(&id)
            && held.is_empty()
        {
            self.held.remove(&holder);
        }
    }
}
