//! A shard's side of the Redis protocol: it is the one client of all this node's Redis connections.
//!
//! | a connection asks to | which is done by |
//! | --- | --- |
//! | run commands, of which any is a write | `session.rs`: through the log, once and in order |
//! | run commands that only read | this file: from the state, behind a read barrier |
//! | fetch the records of a reply | this file: from the archive |
//! | wait for a stream | `waiters.rs` |

mod session;
mod waiters;

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::{Arc, Weak};
use std::task::Poll;

use rota_storage::Recalled;
use rota_wire::protocol::{Batch, Origin, StreamId};
use rota_wire::{Offset, ShardId};

pub(super) use self::session::Session;
use self::waiters::Waiters;
use super::archive::{Archive, Haul, Walk};
use super::barrier::{Barrier, Barriers};
use super::parts::Parts;
use crate::redis::{self, Replies, Request, Wake, Watch};

/// How many fetches may wait for the disk at once. Each holds up to a chunk.
const FETCHES_MAX: usize = 16;

const TOO_LARGE: &str = "ERR the replies to these commands are over the limit of 64 MiB; \
                         ask for less at once. Any writes among them were applied";

/// Who is owed a result. Whatever has not begun is dropped once nobody waits for it.
#[derive(Clone, Debug)]
pub(crate) struct Caller {
    /// The shard on whose core the connection is.
    pub home: ShardId,
    pub connection: u64,
    /// Which of its jobs this is.
    pub number: u64,
    pub waiting: Weak<()>,
}

impl Caller {
    fn is_waiting(&self) -> bool {
        self.waiting.strong_count() > 0
    }
}

/// A connection has at most one for each shard at a time, and that bounds every queue here.
#[derive(Debug)]
pub(crate) enum Job {
    Run(Request),
    /// The first records of these, up to a chunk.
    Fetch(StreamId, Range<Offset>),
    Wait(Vec<Watch>),
}

#[derive(Debug)]
pub(crate) enum Done {
    Replies(Replies),
    /// The text of an error, for every command.
    Failed(String),
    /// There are none if the first is being repaired.
    Records(Vec<Recalled>),
    Woken(Wake),
}

/// Commands that only read, until their barrier has passed.
#[derive(Debug)]
struct Query {
    caller: Caller,
    request: Request,
    batch: Batch,
    barrier: Barrier,
}

#[derive(Debug)]
struct Fetch {
    caller: Caller,
    walk: Walk,
    to: Offset,
    haul: Option<Haul>,
}

#[derive(Debug)]
pub(super) struct Gateway {
    shard: ShardId,
    pub session: Session,
    pub waiters: Waiters,
    reads: Vec<Query>,
    fetches: VecDeque<Fetch>,
    done: VecDeque<(Caller, Done)>,
}

impl Gateway {
    pub fn new(shard: ShardId, first_nonce: u64) -> Self {
        Self {
            shard,
            session: Session::new(first_nonce),
            waiters: Waiters::default(),
            reads: Vec::new(),
            fetches: VecDeque::new(),
            done: VecDeque::new(),
        }
    }

    pub fn accept(&mut self, caller: Caller, job: Job, barrier: impl FnOnce() -> Barrier) {
        match job {
            Job::Run(request) if request.writes => self.session.queue(caller, request),
            Job::Run(request) => {
                let batch = request.commands.clone().finish(Origin::Query { id: 0 });
                self.reads.push(Query {
                    caller,
                    request,
                    batch,
                    barrier: barrier(),
                });
            }
            Job::Fetch(stream, offsets) => self.fetches.push_back(Fetch {
                caller,
                walk: Walk::new(stream, offsets.start),
                to: offsets.end,
                haul: None,
            }),
            Job::Wait(watches) => self.waiters.add(caller, watches),
        }
    }

    pub fn poll(&mut self) -> Option<(Caller, Done)> {
        self.done.pop_front()
    }

    /// Ends every job that has not entered the log, because this node cannot serve it.
    pub fn turn_away(&mut self, reason: &str) {
        let callers =
            (self.reads.drain(..).map(|read| read.caller)).chain(self.session.take_queued());
        let failed = |caller| {
            (
                caller,
                Done::Failed(format!("TRYAGAIN {reason}. The command was not applied")),
            )
        };
        self.done.extend(callers.map(failed));
    }

    /// It must come before anything drops records, in the step that applied the commands.
    pub fn serve(&mut self, parts: &mut Parts<'_>, barriers: &Barriers, beat: bool) {
        while let Some((caller, result)) = self.session.next_finished() {
            self.finish(parts.archive, caller, result);
        }
        self.read(parts, barriers);
        self.fetch(parts);
        if let Some(store) = parts.machine().built_in() {
            let woken = self.waiters.check(store, beat);
            (self.done).extend(
                woken
                    .into_iter()
                    .map(|(caller, wake)| (caller, Done::Woken(wake))),
            );
        }
        if beat {
            self.reads.retain(|read| read.caller.is_waiting());
            self.session.forget_abandoned();
        }
    }

    fn read(&mut self, parts: &mut Parts<'_>, barriers: &Barriers) {
        let mut left_weight = redis::WEIGHT_MAX;
        for read in std::mem::take(&mut self.reads) {
            // The connections must take these replies, and answer for them, before more are made.
            let passed = barriers.has_passed(read.barrier, parts.lanes);
            if !passed || left_weight == 0 {
                parts.unfinished |= passed;
                self.reads.push(read);
                continue;
            }
            let Query {
                caller,
                request,
                batch,
                ..
            } = read;
            let replies = Replies::new(request.version, batch.commands().len());
            let store = parts.applier.machine().built_in();
            match store.map(|store| redis::answer(store, parts.now.unix_ms, &batch, replies)) {
                Some(Some(replies)) => {
                    left_weight = left_weight.saturating_sub(replies.weight());
                    self.finish(parts.archive, caller, Ok(replies));
                }
                Some(None) => {
                    self.session.queue(caller, request);
                    parts.unfinished = true;
                }
                None => self.finish(
                    parts.archive,
                    caller,
                    Err("ERR this cluster holds no streams and keys"),
                ),
            }
        }
    }

    fn fetch(&mut self, parts: &mut Parts<'_>) {
        let mut at = 0;
        while at < FETCHES_MAX
            && let Some(fetch) = self.fetches.get_mut(at)
        {
            let Poll::Ready(records) = fetch.poll(parts) else {
                at += 1;
                continue;
            };
            let fetch = self.fetches.remove(at).expect("it was just polled");
            self.done.push_back((fetch.caller, Done::Records(records)));
        }
    }

    fn finish(
        &mut self,
        archive: &mut Archive,
        caller: Caller,
        result: Result<Replies, &'static str>,
    ) {
        let done = match result {
            Ok(replies) if replies.is_muted() => Done::Failed(TOO_LARGE.into()),
            Ok(mut replies) => {
                for entries in replies.all_entries() {
                    entries.shard = self.shard;
                    archive.hold(
                        entries.stream,
                        entries.oldest(),
                        Arc::downgrade(&entries.hold),
                    );
                }
                Done::Replies(replies)
            }
            Err(text) => Done::Failed(text.into()),
        };
        self.done.push_back((caller, done));
    }
}

impl Fetch {
    fn poll(&mut self, parts: &mut Parts<'_>) -> Poll<Vec<Recalled>> {
        let haul = (self.haul).get_or_insert_with(|| Haul::new(parts, parts.tuning.chunk_bytes));
        haul.read(parts, &mut self.walk, self.to)
    }
}
