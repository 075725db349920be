//! A Redis connection's socket and buffers, and the limit on all such buffers of one shard.

use std::cell::Cell;
use std::future::poll_fn;
use std::io;
use std::rc::Rc;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use rota_wire::limits::{REDIS_LINE_BYTES_MAX, REDIS_REQUEST_BYTES_MAX};
use rota_wire::{ShardId, Stage};
use rustix::net::{Shutdown, shutdown};

use super::exchange::{Exchange, Mailbox};
use crate::meter;
use crate::runtime::reactor::{Alarm, yield_now};
use crate::runtime::socket::{PARTING_TIME, Socket};

/// What a connection may hold without counting against the budget.
const FREE_BYTES: usize = 128 << 10;

/// Beyond this in all, one connection at a time may grow, so that some request can always end.
const CROWDED_BYTES: usize = 128 << 20;

/// Beyond this in all, a connection that comes to hold replies or a transaction is closed.
const BUDGET_BYTES_MAX: usize = 2 * CROWDED_BYTES;

/// What is read ahead of a client that writes a whole pipeline before it takes any reply.
const AHEAD_BYTES_MAX: usize = 96 << 20;

const READ_BYTES_MIN: usize = 16 << 10;

/// How long a client may take no reply: when memory is short, and otherwise.
const CROWDED_STALL_MAX: Duration = Duration::from_secs(5);
const STALL_MAX: Duration = Duration::from_secs(60);

/// How often a connection that waits for memory looks again, and one that may have stalled.
const RETRY_INTERVAL: Duration = Duration::from_millis(10);
const STALL_CHECK_INTERVAL: Duration = Duration::from_millis(250);

/// Why a connection is over.
#[derive(Debug, thiserror::Error)]
pub(super) enum Ended {
    /// The client has gone or asked for it, or the node is stopping.
    #[error("it is over")]
    Quietly,
    #[error("it has stopped in the middle of a request, or takes no replies")]
    Stalled,
    #[error(
        "its shard's Redis clients hold more than {BUDGET_BYTES_MAX} bytes of requests and replies"
    )]
    OverBudget,
    #[error("the records of its reply cannot be read")]
    Unreadable,
}

impl From<io::Error> for Ended {
    fn from(_: io::Error) -> Self {
        Self::Quietly
    }
}

/// What the Redis connections on one shard's core hold beyond their free share.
#[derive(Default)]
pub(super) struct Budget {
    bytes: Cell<usize>,
    /// Whether some connection has leave to grow although it is crowded.
    overdrawn: Cell<bool>,
}

/// What a connection holds memory for, besides its input.
#[derive(Clone, Copy)]
pub(super) enum Held {
    Commands,
    Replies,
    Records,
}

pub(super) struct Line {
    socket: Socket,
    home: ShardId,
    mailbox: Rc<Mailbox>,
    alarm: Alarm,
    /// Of `input`, this part has arrived and is not consumed.
    input: Vec<u8>,
    unread: std::ops::Range<usize>,
    /// How much was unread when the input was last looked at.
    seen_bytes: usize,
    /// While the client has shown no token: when its time for that is up.
    pub guest_until: Option<Instant>,
    /// Whether the client has closed its half.
    input_ended: bool,
    pub output: Vec<u8>,
    budget: Rc<Budget>,
    /// By [`Held`], and then what the budget has been told.
    held_bytes: [usize; 3],
    charged_bytes: usize,
    overdraws: bool,
    /// How often it has gone on without letting the others run.
    turns: u32,
}

impl Line {
    pub fn new(socket: Socket, first: Vec<u8>, exchange: &Exchange<'_>) -> Self {
        Self {
            socket,
            guest_until: None,
            home: exchange.home,
            mailbox: Rc::clone(&exchange.mailbox),
            alarm: Alarm::new(),
            unread: 0..first.len(),
            input: first,
            seen_bytes: 0,
            input_ended: false,
            output: Vec::new(),
            budget: Rc::clone(&exchange.budget),
            held_bytes: [0; 3],
            charged_bytes: 0,
            overdraws: false,
            turns: 0,
        }
    }

    /// Lets `take` move past some of the input.
    pub fn consume<T>(&mut self, take: impl FnOnce(&mut &[u8]) -> T) -> T {
        let _stage = meter::enter_for(self.home, Stage::ClientNetwork);
        let mut input = &self.input[self.unread.clone()];
        let taken = take(&mut input);
        self.unread.start = self.unread.end - input.len();
        self.seen_bytes = self.unread.len();
        taken
    }

    /// Sets how much it holds of one kind.
    pub fn hold(&mut self, what: Held, bytes: usize) -> Result<(), Ended> {
        let grows = std::mem::replace(&mut self.held_bytes[what as usize], bytes) < bytes;
        self.settle();
        match grows && bytes > FREE_BYTES && self.budget.bytes.get() > BUDGET_BYTES_MAX {
            true => Err(Ended::OverBudget),
            false => Ok(()),
        }
    }

    fn settle(&mut self) {
        let bytes =
            (self.input.len() + self.held_bytes.iter().sum::<usize>()).saturating_sub(FREE_BYTES);
        let earlier = std::mem::replace(&mut self.charged_bytes, bytes);
        self.budget.bytes.update(|total| total - earlier + bytes);
        if self.input.len() <= FREE_BYTES && std::mem::take(&mut self.overdraws) {
            self.budget.overdrawn.set(false);
        }
    }

    fn is_crowded(&self) -> bool {
        self.budget.bytes.get() >= CROWDED_BYTES
    }

    /// A client that never has to wait must not keep the core from the rest.
    pub async fn give_way(&mut self) -> Result<(), Ended> {
        self.turns += 1;
        if self.turns.is_multiple_of(8) {
            yield_now().await;
        }
        if self.mailbox.stopping.get() {
            Err(Ended::Quietly)
        } else {
            Ok(())
        }
    }

    /// Sends what is ready, and waits for more input.
    pub async fn read(&mut self) -> Result<(), Ended> {
        self.flush().await?;
        // Any write since the last look may have read ahead.
        if self.unread.len() > self.seen_bytes {
            return Ok(());
        }
        // Only bytes that were there at once count against its turn.
        let (since, mut waited) = (Instant::now(), false);
        poll_fn(|cx| {
            let read = self.poll_input(cx, REDIS_REQUEST_BYTES_MAX + 2 * REDIS_LINE_BYTES_MAX)?;
            if self.input_ended || self.mailbox.stopping.get() {
                return Poll::Ready(Err(Ended::Quietly));
            }
            match read {
                Input::Arrived => return Poll::Ready(Ok(())),
                Input::Silent if self.mailbox.draining.get() && self.unread.is_empty() => {
                    return Poll::Ready(Err(Ended::Quietly));
                }
                Input::NoRoom => self.alarm.set(cx, Instant::now() + RETRY_INTERVAL),
                Input::Silent if self.charged_bytes == 0 => {}
                Input::Silent if self.is_crowded() && since.elapsed() > CROWDED_STALL_MAX => {
                    return Poll::Ready(Err(Ended::Stalled));
                }
                Input::Silent => self.alarm.set(cx, Instant::now() + CROWDED_STALL_MAX),
            }
            waited = true;
            self.mailbox.task.register(cx);
            Poll::Pending
        })
        .await?;
        if waited {
            Ok(())
        } else {
            self.give_way().await
        }
    }

    /// Fails if the client has gone, and otherwise has the task woken when it does. The end of one that cannot
    /// be read would not show, so that counts as a stall, and so does holding memory that others need.
    pub fn poll_present(
        &mut self,
        cx: &mut Context<'_>,
        blocked_since: Instant,
    ) -> Result<(), Ended> {
        let input = loop {
            match self.poll_input(cx, AHEAD_BYTES_MAX)? {
                Input::Arrived => {}
                input => break input,
            }
        };
        if input == Input::NoRoom || self.charged_bytes > 0 {
            let waited = blocked_since.elapsed();
            if (input == Input::NoRoom && waited > STALL_MAX)
                || (self.is_crowded() && waited > CROWDED_STALL_MAX)
            {
                return Err(Ended::Stalled);
            }
            self.alarm.set(cx, Instant::now() + STALL_CHECK_INTERVAL);
        }
        if self.input_ended || self.mailbox.draining.get() {
            Err(Ended::Quietly)
        } else {
            Ok(())
        }
    }

    pub async fn flush(&mut self) -> Result<(), Ended> {
        let mut output = std::mem::take(&mut self.output);
        self.write(&output).await?;
        output.clear();
        output.shrink_to(FREE_BYTES / 2);
        self.output = output;
        Ok(())
    }

    /// Sends bytes, after which nothing may be in [`Self::output`]. It reads on meanwhile, since the client may be
    /// writing too, and would then never start to read.
    pub async fn write(&mut self, mut bytes: &[u8]) -> Result<(), Ended> {
        let mut moved = None;
        poll_fn(|cx| {
            let _stage = meter::enter_for(self.home, Stage::ClientNetwork);
            while !bytes.is_empty() {
                let Poll::Ready(count) = self.socket.poll_write(cx, bytes)? else {
                    while self.poll_input(cx, AHEAD_BYTES_MAX)? == Input::Arrived {
                        moved = None;
                    }
                    let stalled = moved.get_or_insert_with(Instant::now).elapsed();
                    if stalled > STALL_MAX
                        || (stalled > CROWDED_STALL_MAX
                            && self.is_crowded()
                            && self.charged_bytes > 0)
                    {
                        return Poll::Ready(Err(Ended::Stalled));
                    }
                    if self.mailbox.stopping.get() {
                        return Poll::Ready(Err(Ended::Quietly));
                    }
                    self.mailbox.task.register(cx);
                    self.alarm.set(cx, Instant::now() + STALL_CHECK_INTERVAL);
                    return Poll::Pending;
                };
                (bytes, moved) = (&bytes[count..], None);
            }
            Poll::Ready(Ok(()))
        })
        .await
    }

    /// Sends the last reply, and waits a little for the client to close first. Closing with bytes unread
    /// sends a reset, which can overtake that reply.
    pub async fn part(&mut self) -> Ended {
        if self.flush().await.is_err() || shutdown(&self.socket, Shutdown::Write).is_err() {
            return Ended::Quietly;
        }
        let deadline = Instant::now() + PARTING_TIME;
        while !self.input_ended && !self.mailbox.stopping.get() && Instant::now() < deadline {
            self.unread = 0..0;
            let wait = poll_fn(|cx| match self.poll_input(cx, FREE_BYTES) {
                Ok(Input::Silent)
                    if !self.input_ended
                        && !self.mailbox.stopping.get()
                        && Instant::now() < deadline =>
                {
                    self.mailbox.task.register(cx);
                    self.alarm.set(cx, deadline);
                    Poll::Pending
                }
                read => Poll::Ready(read),
            });
            if wait.await.is_err() {
                break;
            }
            yield_now().await;
        }
        Ended::Quietly
    }

    /// Reads once, unless `bytes_max` are unread.
    fn poll_input(&mut self, cx: &mut Context<'_>, bytes_max: usize) -> io::Result<Input> {
        if self.input_ended {
            return Ok(Input::Silent);
        }
        if let Some(deadline) = self.guest_until {
            if Instant::now() >= deadline || self.unread.len() >= READ_BYTES_MIN {
                return Err(io::ErrorKind::PermissionDenied.into());
            }
            self.alarm.set(cx, deadline);
        }
        if self.unread.len() >= bytes_max || !self.make_room(bytes_max) {
            return Ok(Input::NoRoom);
        }
        let _stage = meter::enter_for(self.home, Stage::ClientNetwork);
        let Poll::Ready(count) = self
            .socket
            .poll_read(cx, &mut self.input[self.unread.end..])?
        else {
            return Ok(Input::Silent);
        };
        (self.unread.end, self.input_ended) = (self.unread.end + count, count == 0);
        Ok(if count == 0 {
            Input::Silent
        } else {
            Input::Arrived
        })
    }

    /// The buffer doubles when a read has filled it, and so follows the bytes that have really arrived.
    fn make_room(&mut self, bytes_max: usize) -> bool {
        let (length, was_filled) = (self.unread.len(), self.unread.end == self.input.len());
        let fitting =
            (2 * length).max(if was_filled { 2 * self.input.len() } else { 0 }.min(FREE_BYTES));
        let fitting = fitting.min(bytes_max + READ_BYTES_MIN).max(READ_BYTES_MIN);
        let shrinks = self.input.len() > FREE_BYTES.max(2 * fitting);
        if length == 0 || was_filled || shrinks {
            self.input.copy_within(self.unread.clone(), 0);
            self.unread = 0..length;
        }
        if shrinks
            || (was_filled && fitting > self.input.len() && self.may_grow(fitting, bytes_max))
        {
            self.input
                .reserve_exact(fitting.saturating_sub(self.input.len()));
            self.input.resize(fitting, 0);
            self.input.shrink_to_fit();
            self.settle();
        }
        self.unread.end < self.input.len()
    }

    fn may_grow(&mut self, bytes: usize, bytes_max: usize) -> bool {
        if bytes <= FREE_BYTES || !self.is_crowded() {
            return true;
        }
        // Reading ahead ends no request.
        if bytes_max < AHEAD_BYTES_MAX && !self.overdraws {
            self.overdraws = !self.budget.overdrawn.replace(true);
        }
        self.overdraws && bytes_max < AHEAD_BYTES_MAX
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Input {
    Arrived,
    Silent,
    NoRoom,
}

impl Drop for Line {
    fn drop(&mut self) {
        (self.input, self.held_bytes) = Default::default();
        self.settle();
    }
}
