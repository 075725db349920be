//! `XCLAIM` and `XAUTOCLAIM`: a consumer takes over what is pending with others.

use rota_wire::limits::DELIVERY_RECORDS_MAX;
use rota_wire::resp;

use super::groups::stream_and_group;
use crate::redis::Replies;
use crate::redis::dispatch::Writing;
use crate::redis::words::{self, Error, Result, SYNTAX, Words, error, is, text};
use crate::state::{Delivery, EntryId, Group, Name, Run, Store, Stream};

/// How many pending entries `XAUTOCLAIM` looks at for each that it may take.
const ATTEMPTS_PER_CLAIM: usize = 10;

struct Claim {
    consumer: Name,
    now_ms: u64,
    idle_ms: u64,
    /// What the delivery's time and count become. The count otherwise rises, unless only ids are wanted.
    time_ms: u64,
    count: Option<u64>,
    only_ids: bool,
    /// Whether a record that is not pending becomes so.
    force: bool,
    taken: Vec<Run>,
    /// The ids that were pending, and whose records are gone.
    gone: Vec<EntryId>,
}

impl Claim {
    fn new(words: Words<'_>, command: &str, now_ms: u64) -> Result<Self> {
        let invalid = || format!("ERR Invalid min-idle-time argument for {command}");
        Ok(Self {
            idle_ms: resp::integer(words[4]).ok_or_else(invalid)?.max(0) as u64,
            consumer: words::name(words[3])?.into(),
            now_ms,
            time_ms: now_ms,
            count: None,
            only_ids: false,
            force: false,
            taken: Vec::new(),
            gone: Vec::new(),
        })
    }

    /// Refuses what would take more memory than there is.
    fn check_memory(&self, cx: &Writing<'_, '_>, group: &Group) -> Result {
        match self.force || !cx.store.groups.has_consumer(group, &self.consumer) {
            true => cx.ensure_memory(),
            false => Ok(()),
        }
    }

    fn attempt(&mut self, store: &mut Store, stream: &Stream, group: &Group, id: EntryId) {
        let Some(record) = store.numbering.find(stream, id) else {
            return self
                .gone
                .extend(store.groups.acknowledge(group, id).then_some(id));
        };
        let earlier = store.groups.delivery(group, id);
        if store.is_full()
            && earlier.is_none_or(|earlier| earlier.consumer.len() < self.consumer.len())
        {
            return;
        }
        let count = match earlier {
            Some(delivery) if self.now_ms.saturating_sub(delivery.time_ms) >= self.idle_ms => {
                delivery.count
            }
            None if self.force => 1,
            _ => return,
        };
        let delivery = Delivery {
            consumer: self.consumer.clone(),
            offset: record.offset,
            time_ms: self.time_ms,
            count: self
                .count
                .unwrap_or(count.saturating_add(u64::from(!self.only_ids))),
        };
        if self.taken.is_empty() {
            store.groups.see(group, &self.consumer, self.now_ms);
        }
        store.groups.assign(group, id, delivery);
        self.taken.push(record);
    }

    fn reply(&self, out: &mut Replies, stream: &Stream) {
        out.array(self.taken.len());
        for &record in &self.taken {
            match self.only_ids {
                true => out.id(record.id),
                false => out.entry(stream.id, record.into()),
            }
        }
    }
}

pub fn claim(cx: &mut Writing<'_, '_>, words: Words<'_>) -> Result {
    let stream = cx.stream(words[1])?.map(|(_, stream)| stream);
    let ((stream, mut group), now_ms) = (stream_and_group(cx.store, stream, words)?, cx.now_ms());
    let mut claim = Claim::new(words, "XCLAIM", now_ms)?;
    let ids = Vec::from_iter(words[5..].iter().map_while(|word| words::id(word).ok()));
    let (mut rest, mut last_id) = (&words[5 + ids.len()..], EntryId::ZERO);
    while let Some(option) = rest.split_off_first() {
        let valued = ["IDLE", "TIME", "RETRYCOUNT", "LASTID"]
            .into_iter()
            .find(|name| is(option, name));
        match valued.and_then(|name| Some((name, *rest.split_off_first()?))) {
            None if is(option, "force") => claim.force = true,
            None if is(option, "justid") => claim.only_ids = true,
            None => return Err(format!("ERR Unrecognized XCLAIM option '{}'", text(option)).into()),
            Some(("LASTID", id)) => last_id = words::id(id)?,
            Some((name, number)) => {
                let invalid =
                    || Error::from(format!("ERR Invalid {name} option argument for XCLAIM"));
                let number = u64::try_from(resp::integer(number).ok_or_else(invalid)?).ok();
                match name {
                    "RETRYCOUNT" => claim.count = number,
                    "IDLE" => {
                        claim.time_ms = number
                            .and_then(|idle| now_ms.checked_sub(idle))
                            .unwrap_or(now_ms)
                    }
                    _ => claim.time_ms = number.unwrap_or(now_ms).min(now_ms),
                }
            }
        }
    }
    claim.check_memory(cx, &group)?;
    if last_id > group.last_id {
        group.last_id = last_id;
        cx.store.groups.set(&stream, words[2], group);
    }
    ids.into_iter()
        .for_each(|id| claim.attempt(cx.store, &stream, &group, id));
    claim.reply(cx.out, &stream);
    Ok(())
}

pub fn claim_idle(cx: &mut Writing<'_, '_>, words: Words<'_>) -> Result {
    let mut claim = Claim::new(words, "XAUTOCLAIM", cx.now_ms())?;
    let (first, mut rest, mut count) = (words::first_id(words[5])?, &words[6..], 100);
    loop {
        rest = match rest {
            [] => break,
            [option, number, rest @ ..] if is(option, "count") => {
                let number =
                    resp::integer(number).filter(|number| (1..=i64::MAX / 16).contains(number));
                count = number
                    .ok_or(error("ERR COUNT must be > 0"))?
                    .min(DELIVERY_RECORDS_MAX.into()) as usize;
                rest
            }
            [option, rest @ ..] if is(option, "justid") => {
                claim.only_ids = true;
                rest
            }
            _ => return Err(SYNTAX),
        };
    }
    let stream = cx.stream(words[1])?.map(|(_, stream)| stream);
    let (stream, group) = stream_and_group(cx.store, stream, words)?;
    claim.check_memory(cx, &group)?;

    let pending_from = |store: &Store, id: Option<EntryId>| {
        Some(
            store
                .groups
                .pending(&group, None, id?..=EntryId::MAX)
                .next()?
                .0,
        )
    };
    let mut next = pending_from(cx.store, Some(first));
    for _ in 0..count * ATTEMPTS_PER_CLAIM {
        let Some(id) = next.filter(|_| claim.taken.len() + claim.gone.len() < count) else {
            break;
        };
        claim.attempt(cx.store, &stream, &group, id);
        next = pending_from(cx.store, id.plus(1));
    }
    cx.out.array(3);
    cx.out.id(next.unwrap_or_default());
    claim.reply(cx.out, &stream);
    cx.out.array(claim.gone.len());
    claim.gone.into_iter().for_each(|id| cx.out.id(id));
    Ok(())
}
