//! What the clients call, and where.

use std::time::Duration;

use anyhow::Result;
use rota_wire::Retention;

use super::plan::{pick, up_to};
use super::{KEYS, STREAMS, Simulation};
use crate::world::{Action, Reply, Text};

/// The retention that the second stream may be given: a few records.
const KEPT_BYTES: u64 = 40;

/// When a client next calls, and when it was last answered or moved.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Habit {
    next_call: Duration,
    progress: Duration,
    outstanding: usize,
    /// The last write that a reader has looked for.
    sought: Option<usize>,
}

impl Simulation {
    /// Clients replace closed connections, and if `restless` leave silent nodes. Once the faults
    /// are over they stay put, so that a stuck node cannot go unnoticed.
    pub(super) fn connect_clients(&mut self, restless: bool) {
        let now = self.world.now;
        let nodes = Vec::from_iter(self.world.ids());
        for (client, node) in &mut self.pinned {
            if !nodes.contains(node) {
                *node = pick(&mut self.rng, &nodes);
            }
            if self.world.clients[*client].connection.is_none() {
                self.world.connect(*client, *node);
            }
        }
        for (client, habit) in self.habits.iter_mut().enumerate().take(self.plan.clients) {
            let outstanding = self.world.clients[client].outstanding();
            if outstanding == 0 || outstanding < habit.outstanding {
                habit.progress = now;
            }
            habit.outstanding = outstanding;
            let tired = restless
                && (now >= habit.progress + self.plan.patience || self.rng.u32(..150) == 0);
            if tired || self.world.clients[client].connection.is_none() {
                self.world.connect(client, pick(&mut self.rng, &nodes));
                habit.progress = now;
            }
        }
    }

    /// Half of all faults catch a call on its way, which a sparse load would seldom bring about.
    pub(super) fn provoke(&mut self) -> Result<()> {
        if self.rng.bool() {
            return Ok(());
        }
        let client = self.rng.usize(..self.plan.clients);
        self.habits[client].next_call = self.world.now;
        self.maybe_call(client);
        let way = (self.plan.delay + self.plan.reaction) * 2 + self.plan.disk_delay;
        let until = self.world.now + up_to(&mut self.rng, way);
        self.schedule.run(&mut self.world, until)
    }

    pub(super) fn maybe_call(&mut self, client: usize) {
        if self.world.now < self.habits[client].next_call {
            return;
        }
        self.habits[client].next_call = self.world.now + up_to(&mut self.rng, self.plan.think);
        let room = self.plan.pipeline - self.world.clients[client].outstanding();
        for _ in 0..self.rng.usize(1..=self.plan.pipeline).min(room) {
            let (name, action) = self.choose_call();
            self.world.call(client, name, action);
        }
    }

    /// A reader looks for each write as soon as it is answered, when a stale node is the most likely
    /// to lack it.
    pub(super) fn maybe_read(&mut self, reader: usize) {
        let (habit, history) = (&mut self.habits[reader], &self.world.history);
        let news = history
            .last_write()
            .filter(|&write| habit.sought != Some(write));
        let due = news.is_some() || self.world.now >= habit.next_call;
        if !due || self.world.clients[reader].outstanding() > 0 {
            return;
        }
        let think = self.plan.setup.tuning.election_timeout * 2;
        habit.next_call = self.world.now + up_to(&mut self.rng, think);
        habit.sought = history.last_write();
        let write = news.map(|write| &history.calls()[write]);
        let name = write.map_or_else(
            || pick(&mut self.rng, &KEYS).into(),
            |write| write.name.clone(),
        );
        let action = match write.and_then(|write| write.reply.as_ref()) {
            Some(&Reply::Offset(from)) => Action::Read { from, wait: false },
            _ if STREAMS.contains(&&*name) => Action::Read {
                from: 0,
                wait: false,
            },
            _ => Action::Get,
        };
        self.world.call(reader, &name, action);
    }

    fn choose_call(&mut self) -> (&'static str, Action) {
        let (rng, calls) = (&mut self.rng, self.world.history.calls());
        let (stream, key) = (pick(rng, &STREAMS), pick(rng, &KEYS));
        let unique = |part| Text::from(format!("{}.{part}", calls.len()));
        match rng.u32(..13) {
            12 if stream == STREAMS[1] && rng.bool() => (
                stream,
                Action::Retain(Retention::default().with_bytes(KEPT_BYTES)),
            ),
            12 => (stream, Action::Trim(rng.u64(..=calls.len() as u64 / 8))),
            0..=3 => (
                stream,
                Action::Append((0..rng.u32(1..=3)).map(unique).collect()),
            ),
            4..=5 => (
                stream,
                Action::Read {
                    from: rng.u64(..=calls.len() as u64 / 3),
                    wait: rng.u32(..8) == 0,
                },
            ),
            6..=7 => (key, Action::Put(unique(0))),
            8..=9 => (key, Action::Get),
            10 => (key, Action::Delete),
            _ => {
                let latest = calls.iter().rev().find(|call| &*call.name == key);
                let guess = latest.and_then(|call| match &call.action {
                    Action::Put(value) | Action::Swap(_, value) => Some(value.clone()),
                    _ => None,
                });
                (key, Action::Swap(guess, unique(0)))
            }
        }
    }
}
