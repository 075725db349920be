//! Keys and short streams that all workers contend for, checked for linearizability.
//!
//! The check's time grows fast with a history's length and with its writes of unknown outcome. So
//! each key or stream gets only a few of either, and the workers then move to the next.

use std::sync::Mutex;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use rota_engine::local::LocalCluster;
use rota_wire::{Client, Error, Offset, Page, Pending, ShardId};

use super::load::{Fate, Load, PATIENCE, Worker};
use crate::rig::Direct;
use crate::world::{Action, History, Reply, Text};

const OBJECT_CALLS_MAX: usize = 60;
const OBJECT_UNKNOWN_MAX: usize = 4;

/// How many calls a worker pipelines.
const BURST_MAX: usize = 3;

/// Waits for a call, and says when its result arrived.
type Wait = Box<dyn FnOnce() -> (Instant, Result<Reply, Error>)>;

pub(super) struct Objects {
    are_streams: bool,
    /// The last is in use.
    objects: Mutex<Vec<Object>>,
}

struct Object {
    name: Text,
    /// How many calls have begun.
    begun: usize,
    /// Those that have ended, each worker's in its order.
    calls: Vec<Call>,
}

#[derive(Clone)]
struct Call {
    worker: usize,
    action: Action,
    fate: Fate<Reply>,
    began: Instant,
    ended: Instant,
}

impl Objects {
    pub fn keys() -> Self {
        Self {
            are_streams: false,
            objects: Mutex::default(),
        }
    }

    pub fn streams() -> Self {
        Self {
            are_streams: true,
            ..Self::keys()
        }
    }

    /// The object in use, as its place and its name, and what to do to it next.
    fn next(&self, rng: &mut fastrand::Rng) -> (usize, Text, Action) {
        let mut objects = self.objects.lock().unwrap();
        if objects.last().is_none_or(Object::is_used_up) {
            let kind = if self.are_streams { "stream" } else { "key" };
            let name = format!("{kind}-{}", objects.len()).into();
            objects.push(Object {
                name,
                begun: 0,
                calls: Vec::new(),
            });
        }
        let place = objects.len() - 1;
        let object = &mut objects[place];
        object.begun += 1;
        let fresh = Text::from(object.begun.to_string());
        let action = match (self.are_streams, rng.u8(..10)) {
            (true, 0..4) => Action::Append(vec![fresh]),
            (true, 4) => Action::Append(vec![fresh.clone(), format!("{fresh}+").into()]),
            (true, _) => Action::Read {
                from: rng.u64(..=object.begun as u64 / 3),
                wait: false,
            },
            (false, 0..2) => Action::Put(fresh),
            (false, 2..5) => Action::Swap(object.likely_value(), fresh),
            (false, 5) => Action::Delete,
            (false, _) => Action::Get,
        };
        (place, object.name.clone(), action)
    }

    fn read_back(&self, direct: &mut Direct, name: &str) -> Result<(Action, Reply)> {
        if !self.are_streams {
            let value = direct.get(name)?;
            return Ok((Action::Get, Reply::Value(value.as_deref().map(text))));
        }
        let mut records = Vec::new();
        direct.read(name, Offset(0), |_, record| {
            records.push(text(record));
            Ok(())
        })?;
        let (from, wait, end) = (0, false, records.len() as u64);
        Ok((Action::Read { from, wait }, Reply::Records(records, end)))
    }
}

impl Load for Objects {
    fn work(&self, worker: &mut Worker) -> Result<()> {
        while worker.goes_on() {
            let burst = (0..worker.rng.usize(1..=BURST_MAX)).map(|_| {
                let (place, name, action) = self.next(&mut worker.rng);
                (
                    place,
                    Instant::now(),
                    begin(&worker.client, &name, &action),
                    action,
                )
            });
            for (place, began, wait, action) in Vec::from_iter(burst) {
                let (ended, result) = wait();
                let fate = Fate::of(result)?;
                match fate {
                    _ if action.is_write() => worker.count_write(&fate),
                    Fate::Done(_) => worker.tally.read += 1,
                    _ => {}
                }
                self.objects.lock().unwrap()[place].calls.push(Call {
                    worker: worker.index,
                    action,
                    fate,
                    began,
                    ended,
                });
            }
            thread::sleep(Duration::from_millis(worker.rng.u64(..30)));
        }
        Ok(())
    }

    fn verify(&self, cluster: &LocalCluster) -> Result<()> {
        let mut objects = self.objects.lock().unwrap();
        let settings = cluster.settings();
        for node in cluster.running() {
            let open = |shard| Direct::open(cluster, node, ShardId(shard), PATIENCE);
            let mut shards = (0..settings.shards).map(open).collect::<Result<Vec<_>>>()?;
            for Object { name, calls, .. } in objects.iter_mut() {
                let direct = &mut shards[usize::from(settings.shard_of(name.as_bytes()).0)];
                let began = Instant::now();
                let read = self.read_back(direct, name);
                let (action, reply) = read.with_context(|| format!("{name:?} at node {node}"))?;
                calls.push(Call {
                    worker: usize::MAX,
                    action,
                    fate: Fate::Done(reply),
                    began,
                    ended: Instant::now(),
                });
            }
        }
        (objects.iter()).try_for_each(|object| check(&object.name, &object.calls))
    }
}

impl Object {
    fn is_used_up(&self) -> bool {
        let unknown = |call: &&Call| matches!(call.fate, Fate::Unknown);
        self.begun >= OBJECT_CALLS_MAX
            || self.calls.iter().filter(unknown).count() >= OBJECT_UNKNOWN_MAX
    }

    /// What a compare-and-set expects, so that many of them succeed.
    fn likely_value(&self) -> Option<Text> {
        let known = self
            .calls
            .iter()
            .rev()
            .find_map(|call| match (&call.action, &call.fate) {
                (_, Fate::Done(Reply::Value(value))) => Some(value.clone()),
                (Action::Put(value), Fate::Done(_))
                | (Action::Swap(_, value), Fate::Done(Reply::Changed(true))) => {
                    Some(Some(value.clone()))
                }
                _ => None,
            });
        known.flatten()
    }
}

fn begin(client: &Client, name: &str, action: &Action) -> Wait {
    fn wait<T: 'static>(pending: Pending<T>, reply: fn(T) -> Reply) -> Wait {
        Box::new(move || {
            // A result that is there already has a time of its own, which is the stricter one.
            let arrived = pending.finished_at();
            let result = pending.wait().map(reply);
            (arrived.unwrap_or_else(Instant::now), result)
        })
    }
    let records = |page: Page| {
        let records = page.iter().map(|(_, record)| text(record));
        Reply::Records(records.collect(), page.stream_end().0)
    };
    match action {
        Action::Append(texts) => {
            let append = client.append_batch(name, texts.iter().map(|text| text.as_bytes()));
            wait(append, |offset| Reply::Offset(offset.0))
        }
        Action::Read { from, .. } => wait(client.read(name, Offset(*from), u32::MAX), records),
        Action::Put(value) => wait(client.put(name, &**value), |()| Reply::Stored),
        Action::Get => wait(client.get(name), |got| {
            Reply::Value(got.as_deref().map(text))
        }),
        Action::Delete => wait(client.delete(name), Reply::Changed),
        Action::Swap(old, new) => {
            let (old, new) = (old.as_deref().map(str::as_bytes), Some(new.as_bytes()));
            wait(client.compare_and_set(name, old, new), Reply::Changed)
        }
        Action::Trim(_) | Action::Retain(_) => unreachable!("this load drops no records"),
    }
}

fn text(bytes: &[u8]) -> Text {
    String::from_utf8_lossy(bytes).into()
}

/// A refused write is left out. Every write's value is its own, so one that took effect all the
/// same shows as a value from nowhere.
fn check(name: &Text, calls: &[Call]) -> Result<()> {
    let mut events = Vec::new();
    for (index, call) in calls.iter().enumerate() {
        match &call.fate {
            Fate::Done(reply) => {
                events.extend([(call.began, index, None), (call.ended, index, Some(reply))])
            }
            Fate::Unknown => events.push((call.began, index, None)),
            Fate::Refused => {}
        }
    }
    events.sort_by_key(|&(at, _, reply)| (at, reply.is_some()));
    let (mut history, mut places) = (History::default(), vec![0; calls.len()]);
    for (_, index, reply) in events {
        let Call { worker, action, .. } = &calls[index];
        match reply {
            None => places[index] = history.call(*worker, name.clone(), action.clone()),
            Some(reply) => history.reply(places[index], reply.clone()),
        }
    }
    history.check()
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Whether a get that returns `got` can overlap or follow a put of "new" over "old".
    fn passes(put: Fate<Reply>, overlaps: bool, got: &str) -> bool {
        let start = Instant::now();
        let call = |action, fate, began, ended| Call {
            worker: 0,
            action,
            fate,
            began: start + Duration::from_secs(began),
            ended: start + Duration::from_secs(ended),
        };
        let got = Fate::Done(Reply::Value(Some(got.into())));
        let calls = [
            call(Action::Get, got, if overlaps { 3 } else { 5 }, 6),
            call(Action::Put("old".into()), Fate::Done(Reply::Stored), 0, 1),
            call(Action::Put("new".into()), put, 2, 4),
        ];
        check(&"key".into(), &calls).is_ok()
    }

    #[test]
    fn a_stale_read_is_caught() {
        let stored = || Fate::Done(Reply::Stored);
        assert!(passes(stored(), false, "new") && passes(stored(), true, "old"));
        assert!(!passes(stored(), false, "old"));
    }

    #[test]
    fn a_refused_write_that_took_effect_is_caught() {
        assert!(passes(Fate::Unknown, false, "new") && passes(Fate::Unknown, false, "old"));
        assert!(passes(Fate::Refused, false, "old"));
        assert!(!passes(Fate::Refused, true, "new"));
    }
}
