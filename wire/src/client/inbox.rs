//! Where callers leave their calls for the I/O thread.
//!
//! Each shard has one open draft, which grows until it is full or the I/O thread takes it. The
//! thread takes it at once if the shard is hungry, that is, could send it.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use super::completion::Completion;
use super::group::{BATCH_BYTES_TARGET, Charge, Draft, Kind};
use super::pending::Claim;
use super::{Error, ErrorKind, lock};
use crate::limits::BATCH_COMMANDS_MAX;
use crate::protocol::BatchBuilder;
use crate::{ClusterSettings, NodeId, ShardId};

/// What a group counts for against the queue's limit, beyond its commands.
const GROUP_OVERHEAD_BYTES: usize = 512;

/// More than a command's entry in a batch's table, and than the table's own fields.
pub(super) const TABLE_ENTRY_BYTES_MAX: usize = 64;

/// Where a group is bound.
#[derive(Debug)]
pub(super) enum Route {
    /// The shard of this name, for a call made before the number of shards was known.
    Name(Vec<u8>),
    Shard(ShardId),
    Node(NodeId, ShardId),
}

/// A read or a write, about to be queued.
pub(super) struct Call<'a> {
    pub(super) kind: Kind,
    pub(super) name: &'a [u8],
    /// Its records or values, with their overhead.
    pub(super) payload_bytes: usize,
    pub(super) timeout: Duration,
}

/// What the I/O thread finds in the inbox.
#[derive(Debug, Default)]
pub(super) struct Delivery {
    pub(super) drafts: Vec<(Route, Draft)>,
    /// Whether the last clone of the client is gone.
    pub(super) abandoned: bool,
}

#[derive(Debug)]
pub(super) struct Inbox {
    state: Mutex<State>,
    waker: mio::Waker,
}

#[derive(Debug)]
struct State {
    settings: Option<ClusterSettings>,
    /// One for each shard, or one for all until the settings are known.
    trays: Vec<Tray>,
    closed: Vec<(Route, Draft)>,
    queue_bytes_max: u64,
    /// The queue holds the difference of these two totals.
    admitted_bytes: u64,
    released_bytes: Arc<AtomicU64>,
    /// Whether the I/O thread may be asleep with no wake-up on its way.
    asleep: bool,
    abandoned: bool,
    stopped: Option<Error>,
}

#[derive(Debug, Default)]
struct Tray {
    open: Option<(Route, Draft)>,
    hungry: bool,
    /// The size of the last draft, which is the best guess at the next one's.
    last_bytes: usize,
}

impl Tray {
    fn close(&mut self, closed: &mut Vec<(Route, Draft)>) {
        if let Some((route, draft)) = self.open.take() {
            self.last_bytes = draft.builder.encoded_len();
            closed.push((route, draft));
        }
    }
}

impl Inbox {
    pub(super) fn new(waker: mio::Waker, queue_bytes_max: usize) -> Self {
        let state = Mutex::new(State {
            settings: None,
            trays: vec![Tray::default()],
            closed: Vec::new(),
            queue_bytes_max: queue_bytes_max as u64,
            admitted_bytes: 0,
            released_bytes: Arc::default(),
            asleep: false,
            abandoned: false,
            stopped: None,
        });
        Self { state, waker }
    }

    /// Queues a call behind the earlier ones of its shard. `push` adds it to a batch, and returns
    /// its record's place in the batch's last command.
    #[inline]
    pub(super) fn push(
        &self,
        call: Call<'_>,
        push: impl FnOnce(&mut BatchBuilder) -> u32,
    ) -> Result<Claim, Error> {
        let bytes = call.name.len() + call.payload_bytes + TABLE_ENTRY_BYTES_MAX;
        let mut guard = lock(&self.state);
        let state = &mut *guard;
        state.admit(bytes)?;
        let shard = state.settings.as_ref().map(|s| s.shard_of(call.name));
        let index = shard.map_or(0, |shard| usize::from(shard.0));
        let open = state.trays[index].open.as_ref();
        let fits = open.is_some_and(|(_, draft)| {
            draft.builder.encoded_len() + bytes <= BATCH_BYTES_TARGET
                && draft.builder.commands() < BATCH_COMMANDS_MAX
        });
        let alike = open.is_some_and(|(route, draft)| {
            matches!(
                (&draft.kind, &call.kind),
                (Kind::Write, Kind::Write) | (Kind::Read, Kind::Read)
            ) && draft.timeout == call.timeout
                && !matches!(route, Route::Name(name) if name != call.name)
        });
        let filled = open.is_some() && !fits;
        if !(fits && alike) {
            state.open(index, shard, call, bytes);
        }

        let tray = &mut state.trays[index];
        let (_, draft) = tray.open.as_mut().expect("a draft is open");
        let before = draft.builder.encoded_len();
        let place = push(&mut draft.builder);
        let added = (draft.builder.encoded_len() - before) as u64;
        draft.charge.bytes += added;
        state.admitted_bytes += added;
        let claim = Claim {
            completion: draft.completion.clone(),
            command: draft.builder.commands().saturating_sub(1) as u32,
            place,
        };
        let wake = (tray.hungry || filled) && std::mem::take(&mut state.asleep);
        drop(guard);
        if wake {
            self.wake();
        }
        Ok(claim)
    }

    /// Queues a call that has no command and no place in any order.
    pub(super) fn push_errand(
        &self,
        route: Route,
        kind: Kind,
        timeout: Duration,
    ) -> Result<Claim, Error> {
        let mut state = lock(&self.state);
        state.admit(0)?;
        let draft = state.draft(kind, timeout, 0);
        let claim = Claim {
            completion: draft.completion.clone(),
            command: 0,
            place: 0,
        };
        state.closed.push((route, draft));
        let wake = std::mem::take(&mut state.asleep);
        drop(state);
        if wake {
            self.wake();
        }
        Ok(claim)
    }

    /// Takes the closed drafts, and the open ones of the `hungry` shards or of `all`. If there are
    /// none the I/O thread may sleep: a call to a hungry shard will wake it.
    pub(super) fn collect(&self, hungry: &[bool], all: bool) -> Delivery {
        let state = &mut *lock(&self.state);
        for (tray, &hungry) in state.trays.iter_mut().zip(hungry) {
            tray.hungry = hungry;
            if hungry || all || state.abandoned {
                tray.close(&mut state.closed);
            }
        }
        state.asleep = state.closed.is_empty();
        Delivery {
            drafts: std::mem::take(&mut state.closed),
            abandoned: state.abandoned,
        }
    }

    /// From here on, calls go straight to their shards' trays.
    pub(super) fn set_settings(&self, settings: ClusterSettings) {
        let state = &mut *lock(&self.state);
        state.trays[0].close(&mut state.closed);
        let shards = usize::from(settings.shards);
        state.trays.resize_with(shards, Tray::default);
        state.settings = Some(settings);
    }

    /// Refuses further calls with `error`, and returns those that are left.
    pub(super) fn stop(&self, error: &Error) -> Vec<(Route, Draft)> {
        let state = &mut *lock(&self.state);
        state.stopped.get_or_insert_with(|| error.clone());
        for tray in &mut state.trays {
            tray.close(&mut state.closed);
        }
        std::mem::take(&mut state.closed)
    }

    /// Tells the I/O thread that no more calls can come.
    pub(super) fn abandon(&self) {
        lock(&self.state).abandoned = true;
        self.wake();
    }

    pub(super) fn wake(&self) {
        // This writes to a descriptor that the waker owns, and mio handles a full one.
        let _ = self.waker.wake();
    }
}

impl State {
    /// An empty queue takes a call of any size, so that no limit makes a valid call impossible.
    #[inline]
    fn admit(&self, bytes: usize) -> Result<(), Error> {
        if let Some(error) = &self.stopped {
            return Err(error.clone());
        }
        let queued = self.admitted_bytes - self.released_bytes.load(Ordering::Relaxed);
        if queued > 0 && queued + bytes as u64 > self.queue_bytes_max {
            return Err(busy(queued, self.queue_bytes_max));
        }
        Ok(())
    }

    fn open(&mut self, index: usize, shard: Option<ShardId>, call: Call<'_>, bytes: usize) {
        self.trays[index].close(&mut self.closed);
        let guess = BATCH_BYTES_TARGET.min(2 * self.trays[index].last_bytes);
        let capacity = guess.max(bytes + TABLE_ENTRY_BYTES_MAX);
        let mut draft = self.draft(call.kind, call.timeout, capacity);
        if let Kind::Follow(tail) = &draft.kind {
            draft.charge.bytes += tail.stream.len() as u64;
            self.admitted_bytes += tail.stream.len() as u64;
        }
        let route = shard.map_or_else(|| Route::Name(call.name.to_vec()), Route::Shard);
        self.trays[index].open = Some((route, draft));
    }

    fn draft(&mut self, kind: Kind, timeout: Duration, capacity: usize) -> Draft {
        let bytes = GROUP_OVERHEAD_BYTES as u64;
        self.admitted_bytes += bytes;
        Draft {
            completion: Arc::new(Completion::new(&kind)),
            kind,
            builder: BatchBuilder::with_capacity(capacity),
            timeout,
            charge: Charge {
                bytes,
                released_bytes: self.released_bytes.clone(),
            },
        }
    }
}

#[cold]
fn busy(queued: u64, limit: u64) -> Error {
    let message = format!(
        "the client's queue is full, with {queued} bytes against a limit of {limit}: \
         wait for earlier calls before making more"
    );
    Error::new(ErrorKind::Busy, message)
}
