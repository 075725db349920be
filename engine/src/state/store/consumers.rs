//! The native protocol's commands on consumer groups, which speak of offsets where Redis's speak of ids.

use std::ops::Range;

use bytes::Bytes;
use rota_wire::limits::DELIVERY_RECORDS_MAX;
use rota_wire::protocol::{Failure, GroupAction, Outcome, encode_head};
use rota_wire::{GroupInfo, Offset};

use super::Store;
use super::native::as_stream;
use crate::state::{Delivery, EntryId, Group, Name, Recipient, Stream};

impl Store {
    pub(super) fn write_group(
        &mut self,
        [name, group_name, consumer]: [&[u8]; 3],
        action: GroupAction,
    ) -> Result<Outcome, Failure> {
        let place = self.place_of(name);
        let stream = as_stream(place.map(|place| &self.at(place).1.object))?.copied();
        let group = stream.and_then(|stream| Some((stream, self.groups.get(&stream, group_name)?)));
        Ok(match (action, group) {
            (GroupAction::Create { .. }, Some(_)) => Outcome::Made(false),
            (GroupAction::Create { from }, None) => {
                self.create_group(name, stream, group_name, from)?
            }
            (GroupAction::Delete, _) => Outcome::Deleted(
                stream.is_some_and(|stream| self.groups.remove(&stream, group_name)),
            ),
            (_, None) => return Err(Failure::NoGroup),
            (GroupAction::Acknowledge { from, to }, Some((stream, group))) => {
                Outcome::Acknowledged(self.acknowledge(&stream, &group, from..to))
            }
            (GroupAction::Deliver { limit, idle_ms }, Some((stream, group))) => {
                let (consumer, limit) = (&Name::from(consumer), limit.min(DELIVERY_RECORDS_MAX));
                let to = Recipient {
                    group: group_name,
                    consumer,
                    time_ms: self.time_ms(),
                    trusted: false,
                };
                let offsets = match idle_ms
                    .and_then(|idle_ms| self.reclaim(&stream, &group, to, idle_ms, limit))
                {
                    Some(offsets) => offsets,
                    None => self.deliver(&stream, &group, to, limit)?,
                };
                Outcome::Delivered {
                    first: offsets.start,
                    count: (offsets.end.0 - offsets.start.0) as u32,
                }
            }
        })
    }

    pub(super) fn list_groups(&self, stream: &Stream) -> Bytes {
        let describe = |(name, group): (&Name, &Group)| {
            let mut info = GroupInfo::default();
            info.name = name.to_vec();
            info.next = self.numbering.offset_after(stream, group.last_id);
            info.pending = self.groups.count_pending(group) as u64;
            info.consumers = self.groups.consumers(group).count() as u64;
            info
        };
        encode_head(&Vec::from_iter(self.groups.of(stream).map(describe)))
    }

    fn create_group(
        &mut self,
        name: &[u8],
        stream: Option<Stream>,
        group: &[u8],
        from: Option<Offset>,
    ) -> Result<Outcome, Failure> {
        let end = stream.map_or(Offset(0), |stream| stream.end);
        let from = Some(from.unwrap_or(end))
            .filter(|from| *from <= end)
            .ok_or(Failure::BeyondEnd(end))?;
        if self.is_full() {
            return Err(Failure::MemoryFull);
        }
        let stream = stream.unwrap_or_else(|| self.make_stream(name).1);
        let last_id = match from {
            _ if from == end => stream.last_id,
            _ if from <= stream.start => EntryId::ZERO,
            _ => self.numbering.id_of(&stream, Offset(from.0 - 1)),
        };
        let made = self.make_group(&stream, group, last_id, Group::UNKNOWN);
        made.then_some(Outcome::Made(true))
            .ok_or(Failure::TooManyGroups)
    }

    fn deliver(
        &mut self,
        stream: &Stream,
        group: &Group,
        to: Recipient<'_>,
        limit: u32,
    ) -> Result<Range<Offset>, Failure> {
        let next = self.numbering.offset_after(stream, group.last_id);
        let live = self.numbering.live(stream, next..stream.end).next();
        let offsets = live.map_or(stream.end..stream.end, |live| {
            live.start..live.end.min(Offset(live.start.0 + u64::from(limit)))
        });
        if self.is_full() {
            return Err(Failure::MemoryFull);
        }
        let spans = Vec::from_iter(self.numbering.spans(stream, offsets.clone()));
        self.groups.deliver((stream, &self.numbering), &spans, to);
        Ok(offsets)
    }

    /// Takes over the first consecutive records that are idle, and drops those before them that are gone.
    fn reclaim(
        &mut self,
        stream: &Stream,
        group: &Group,
        to: Recipient<'_>,
        idle_ms: u64,
        limit: u32,
    ) -> Option<Range<Offset>> {
        // With no memory, a takeover must add nothing.
        let (full, known) = (self.is_full(), self.groups.has_consumer(group, to.consumer));
        let (mut gone, mut taken) = (Vec::new(), Vec::<(EntryId, Delivery)>::new());
        let pending = self
            .groups
            .pending(group, None, EntryId::ZERO..=EntryId::MAX);
        for (id, delivery) in pending.take(DELIVERY_RECORDS_MAX as usize) {
            let is_idle = to.time_ms.saturating_sub(delivery.time_ms) >= idle_ms
                && (!full || (known && to.consumer.len() <= delivery.consumer.len()));
            let found = is_idle.then(|| self.numbering.find(stream, id));
            let follows = |offset: Offset| {
                taken
                    .last()
                    .is_none_or(|(_, last)| last.offset.0 + 1 == offset.0)
            };
            match found {
                Some(Some(record)) if follows(record.offset) && taken.len() < limit as usize => {
                    let delivery = Delivery {
                        consumer: to.consumer.clone(),
                        offset: record.offset,
                        time_ms: to.time_ms,
                        count: delivery.count.saturating_add(1),
                    };
                    taken.push((id, delivery));
                }
                _ if !taken.is_empty() => break,
                Some(None) => gone.push(id),
                _ => {}
            }
        }
        gone.into_iter()
            .for_each(|id| _ = self.groups.acknowledge(group, id));
        let first = taken.first()?.1.offset;
        let offsets = first..Offset(first.0 + taken.len() as u64);
        self.groups.see(group, to.consumer, to.time_ms);
        taken
            .into_iter()
            .for_each(|(id, delivery)| self.groups.assign(group, id, delivery));
        Some(offsets)
    }

    fn acknowledge(&mut self, stream: &Stream, group: &Group, offsets: Range<Offset>) -> u64 {
        // A record that is trimmed has its id only in its delivery.
        let first_id = match (stream.start..stream.end).contains(&offsets.start) {
            true => self.numbering.id_of(stream, offsets.start),
            false => EntryId::ZERO,
        };
        let ids = (self.groups.pending(group, None, first_id..=EntryId::MAX))
            .skip_while(|(_, delivery)| delivery.offset < offsets.start)
            .take_while(|(_, delivery)| offsets.contains(&delivery.offset))
            .take(DELIVERY_RECORDS_MAX as usize);
        let ids = Vec::from_iter(ids.map(|(id, _)| id));
        ids.iter()
            .for_each(|id| _ = self.groups.acknowledge(group, *id));
        ids.len() as u64
    }
}
