//! One socket on its shard's core.
//!
//! The connection's own task reads it. The driver writes it, with one system call for all that a
//! step produced; only when the socket is full does the task take over the writing.

mod paced;

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::io;
use std::net::SocketAddr;
use std::rc::Rc;
use std::task::{Context, Poll, ready};
use std::time::{Duration, Instant};

use rota_wire::protocol::{Frame, FrameReader, Message, WireError};
use rota_wire::{ShardId, Stage};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::net::{Shutdown, shutdown, sockopt};

use super::intake::{Intake, Room};
use super::outbox::{Outbox, Unsent};
use super::reactor::{Wakeup, yield_now};
use super::shaping::Pacer;
use super::socket::{PARTING_TIME, Socket, keep_alive};
use crate::meter::{self, Mark};

/// How often [`Connection::sweep`] is called.
pub(super) const SWEEP_INTERVAL: Duration = Duration::from_millis(250);

/// What a connection may read before the others, and the driver, have their turn.
const TURN_BYTES: usize = 1 << 20;

/// What each frame counts for against a turn, beyond its bytes.
const FRAME_COST_BYTES: usize = 4 << 10;

/// What the kernel holds for a client beyond the bytes in flight. Left alone it takes 4 MiB each.
const KERNEL_UNSENT_BYTES_MAX: i32 = 256 << 10;

/// Why a connection is over.
#[derive(Clone, Debug, thiserror::Error)]
pub(super) enum Ended {
    #[error("the other end closed the connection")]
    HungUp,
    #[error("{0}")]
    Io(io::ErrorKind),
    #[error("TLS has failed: {0}")]
    Tls(String),
    #[error(transparent)]
    Malformed(#[from] WireError),
    #[error("it has been silent for too long")]
    TimedOut,
    #[error("it has stopped in the middle of a request")]
    Stalled,
    #[error("it does not read what is sent to it")]
    Backlog,
    #[error("it has opened a new connection")]
    Replaced,
    #[error("the shard has closed the connection")]
    Dismissed,
    #[error("this node is stopping")]
    Stopping,
}

impl From<io::Error> for Ended {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::InvalidData => Self::Tls(error.to_string()),
            kind => Self::Io(kind),
        }
    }
}

/// What a shard's connections have in common.
#[derive(Default)]
pub(super) struct Shared {
    pub shard: ShardId,
    pub driver: Wakeup,
    /// The task that writes to the sockets of an emulated link.
    pub link: Wakeup,
    pub intake: Rc<Intake>,
    pub unsent: Rc<Unsent>,
    pub sent_bytes: Cell<u64>,
}

/// A time limit. It is counted in sweeps, so a stall of this node is not held against the other end.
#[derive(Clone, Copy)]
pub(super) enum Limit {
    /// On the time from now.
    Total(Duration),
    /// On the time since a byte last arrived.
    Silence(Duration),
    /// On the time for which the other end holds memory here and moves no byte: it has sent part of
    /// a frame, or has room in the intake and takes no responses.
    Stall(Duration),
}

pub(super) struct Connection {
    pub remote: SocketAddr,
    state: RefCell<State>,
    task: Rc<Wakeup>,
}

struct State {
    socket: Socket,
    shared: Rc<Shared>,
    task: Rc<Wakeup>,
    reader: FrameReader,
    /// Whether large frames need room in the intake.
    rationed: bool,
    /// For the frame that is arriving.
    room: Option<Room>,
    /// For the last frame, which is held for as long as the connection is paused.
    held_room: Option<Room>,
    /// Whether bytes have arrived since the last whole frame, and have not been reported.
    progressed: bool,
    queue: Outbox,
    pacer: Option<Pacer>,
    /// Whether the queue waits for the socket to become writable.
    full: bool,
    paused: bool,
    turn_bytes: usize,
    limit: Option<Limit>,
    waited: Duration,
    ended: Option<Ended>,
}

impl Connection {
    /// A connection that takes no frame until [`Self::allow`] says how large one may be.
    pub fn new(socket: Socket, remote: SocketAddr, shared: Rc<Shared>) -> io::Result<Self> {
        keep_alive(&socket)?;
        let task = Rc::default();
        let state = State {
            socket,
            shared,
            task: Rc::clone(&task),
            reader: FrameReader::new(0),
            rationed: false,
            room: None,
            held_room: None,
            progressed: false,
            queue: Outbox::default(),
            pacer: None,
            full: false,
            paused: false,
            turn_bytes: 0,
            limit: None,
            waited: Duration::ZERO,
            ended: None,
        };
        Ok(Self {
            remote,
            state: RefCell::new(state),
            task,
        })
    }

    /// Sets what the other end may send, and how long it may take.
    pub fn allow(&self, frame_bytes_max: usize, limit: Option<Limit>) {
        let mut state = self.state.borrow_mut();
        state.reader.set_frame_bytes_max(frame_bytes_max);
        state.limit = limit;
        state.waited = Duration::ZERO;
    }

    /// Makes each large frame wait for room in the shard's intake, and counts what waits to be
    /// sent. Nothing may have been sent yet.
    pub fn ration(&self) {
        let mut state = self.state.borrow_mut();
        state.rationed = true;
        state.queue = Outbox::counted_in(&state.shared.unsent);
        state.socket.limit_unsent(KERNEL_UNSENT_BYTES_MAX);
    }

    /// The next message. Only the connection's own task calls this.
    pub async fn receive<M: Message>(&self) -> Result<M, Ended> {
        self.receive_noting(|| {}).await
    }

    /// The same, calling `progress` whenever reading stops with more of an unfinished frame.
    pub async fn receive_noting<M: Message>(&self, progress: impl Fn()) -> Result<M, Ended> {
        let poll = |cx: &mut Context<'_>| {
            let polled = self.poll(cx, State::poll_frame);
            let progressed = std::mem::take(&mut self.state.borrow_mut().progressed);
            if progressed && matches!(polled, Poll::Pending | Poll::Ready(Ok(None))) {
                progress();
            }
            polled
        };
        loop {
            match poll_fn(poll).await? {
                Some(frame) => {
                    let _stage = self.state.borrow().mark();
                    return Ok(M::from_frame(frame)?);
                }
                None => yield_now().await,
            }
        }
    }

    /// Sends what is queued, and waits a little for the other end to close first. Closing with
    /// bytes unread sends a reset, which can overtake the last message.
    pub async fn part(&self) {
        self.allow(0, Some(Limit::Total(PARTING_TIME)));
        let dismissed = |ended: &mut Ended| matches!(ended, Ended::Dismissed);
        self.state.borrow_mut().ended.take_if(dismissed);
        self.flush();
        while poll_fn(|cx| self.poll(cx, State::poll_part)).await.is_ok() {
            yield_now().await;
        }
    }

    fn poll<T>(
        &self,
        cx: &mut Context<'_>,
        attempt: fn(&mut State, &mut Context<'_>) -> Poll<Result<T, Ended>>,
    ) -> Poll<Result<T, Ended>> {
        let mut state = self.state.borrow_mut();
        if let Some(ended) = &state.ended {
            return Poll::Ready(Err(ended.clone()));
        }
        let _stage = state.mark();
        let polled = attempt(&mut state, cx);
        if polled.is_pending() {
            self.task.register(cx);
        }
        polled
    }

    /// Queues a message for the next [`Self::flush`].
    pub fn send(&self, message: &impl Message) {
        let mut state = self.state.borrow_mut();
        let _stage = state.mark();
        state.queue.push(&message.to_frame());
    }

    /// Writes what the socket takes at once, and leaves the rest to the connection's task.
    pub fn flush(&self) {
        let mut state = self.state.borrow_mut();
        let queued_bytes = state.queue.pushed_bytes();
        if (state.pacer.as_mut()).is_some_and(|pacer| pacer.offer(Instant::now(), queued_bytes)) {
            state.shared.link.wake();
        }
        state.flush();
    }

    pub fn queued_bytes(&self) -> usize {
        self.state.borrow().queue.len()
    }

    /// How much the other end has acknowledged, which it stops doing once it stops reading.
    pub fn taken_bytes(&self) -> u64 {
        let state = self.state.borrow();
        (state.queue.written_bytes()).saturating_sub(state.socket.unacknowledged_bytes())
    }

    /// Makes the kernel drop what it holds when the socket closes, where it would go on trying.
    pub fn discard_unsent(&self) {
        let _ = sockopt::set_socket_linger(&self.state.borrow().socket, Some(Duration::ZERO));
    }

    /// Whether its next frame waits for the intake.
    pub fn waits_for_room(&self) -> bool {
        (self.state.borrow().room.as_ref()).is_some_and(|room| !room.is_granted())
    }

    /// Stops or resumes the reading.
    pub fn set_paused(&self, paused: bool) {
        let was_paused = std::mem::replace(&mut self.state.borrow_mut().paused, paused);
        if was_paused && !paused {
            self.task.wake();
        }
    }

    /// Makes the connection's task finish.
    pub fn close(&self, why: Ended) {
        self.state.borrow_mut().ended = Some(why);
        self.task.wake();
    }

    /// Closes the connection if it is over its time limit, or was given up while nobody read it.
    pub fn sweep(&self) {
        let verdict = self.state.borrow_mut().sweep();
        if let Err(why) = verdict {
            self.close(why);
        }
    }
}

impl State {
    fn mark(&self) -> Mark {
        let stage = match self.rationed {
            true => Stage::ClientNetwork,
            false => Stage::PeerNetwork,
        };
        meter::enter_for(self.shared.shard, stage)
    }

    fn flush(&mut self) {
        if self.full || self.queue.due_bytes() == 0 {
            return;
        }
        let _stage = self.mark();
        if let Err(error) = self.write() {
            self.ended.get_or_insert(error.into());
        }
        if self.queue.due_bytes() > 0 {
            self.full = true;
            self.task.wake();
        }
    }

    /// The next frame, or `None` when this turn is used up.
    fn poll_frame(&mut self, cx: &mut Context<'_>) -> Poll<Result<Option<Frame>, Ended>> {
        let mut turn_is_over = Poll::Pending;
        while !self.paused {
            self.held_room = None;
            if self.turn_bytes >= TURN_BYTES {
                turn_is_over = Poll::Ready(Ok(None));
                break;
            }
            if self.rationed && !self.take_room()? {
                break;
            }
            if let Some(frame) = self.reader.next_frame()? {
                self.held_room = self.room.take();
                self.turn_bytes += FRAME_COST_BYTES;
                return Poll::Ready(Ok(Some(frame)));
            }
            let bytes = match self.socket.poll_read(cx, self.reader.space())? {
                Poll::Pending => break,
                Poll::Ready(0) => return Poll::Ready(Err(Ended::HungUp)),
                Poll::Ready(bytes) => bytes,
            };
            self.reader.advance(bytes);
            self.turn_bytes += bytes;
            self.progressed = true;
            if let Some(Limit::Silence(_) | Limit::Stall(_)) = self.limit {
                self.waited = Duration::ZERO;
            }
        }
        self.turn_bytes = 0;
        self.drain(cx)?;
        turn_is_over
    }

    /// Asks for room once a frame's length is known, and says whether reading may go on.
    fn take_room(&mut self) -> Result<bool, WireError> {
        if self.room.is_none()
            && let Some(bytes) = self.reader.upcoming_len()?
        {
            self.room = self.shared.intake.ask(bytes, &self.task);
        }
        Ok(self.room.as_ref().is_none_or(Room::is_granted))
    }

    /// Goes on writing, and throws away one read. It ends with an error, as every connection does.
    fn poll_part(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Ended>> {
        self.drain(cx)?;
        if self.queue.is_empty() {
            shutdown(&self.socket, Shutdown::Write).map_err(io::Error::from)?;
        }
        Poll::Ready(
            match ready!(self.socket.poll_read(cx, &mut [0; 64 << 10]))? {
                0 => Err(Ended::HungUp),
                _ => Ok(()),
            },
        )
    }

    /// Goes on writing to a full socket, and has the task woken when it can take more.
    fn drain(&mut self, cx: &mut Context<'_>) -> io::Result<()> {
        while self.full {
            // The task is woken only after a write of its own has failed.
            let write = |first: &[u8]| self.socket.poll_write(cx, first);
            let Poll::Ready(bytes) = self.queue.with_first(write)? else {
                break;
            };
            self.queue.consume(bytes);
            self.count_sent(bytes);
            if let Some(Limit::Stall(_)) = self.limit {
                self.waited = Duration::ZERO;
            }
            self.write()?;
            self.full = self.queue.due_bytes() > 0;
            // The shard may be waiting for this queue to shrink.
            if self.rationed {
                self.shared.unsent.note_drained();
            }
            self.shared.driver.wake();
        }
        Ok(())
    }

    fn write(&mut self) -> io::Result<()> {
        let bytes = self.queue.write_to(&mut self.socket)?;
        self.count_sent(bytes);
        Ok(())
    }

    fn count_sent(&self, bytes: usize) {
        self.shared.sent_bytes.update(|sent| sent + bytes as u64);
    }

    fn sweep(&mut self) -> Result<(), Ended> {
        let granted = self.room.as_ref().map(Room::is_granted);
        let unread = self.paused || granted == Some(false);
        let has_room = granted == Some(true) || self.held_room.is_some();
        let owes = (self.reader.is_mid_frame() && !unread) || (has_room && self.full);
        self.waited += SWEEP_INTERVAL;
        match self.limit {
            Some(Limit::Total(limit) | Limit::Silence(limit)) if self.waited > limit => {
                return Err(Ended::TimedOut);
            }
            Some(Limit::Stall(_)) if !owes => self.waited = Duration::ZERO,
            Some(Limit::Stall(limit)) if self.waited > limit => return Err(Ended::Stalled),
            _ => {}
        }
        if unread {
            let mut watched = [PollFd::new(&self.socket, PollFlags::RDHUP)];
            if poll(&mut watched, Some(&Timespec::default())) == Ok(1) {
                return Err(Ended::HungUp);
            }
        }
        Ok(())
    }
}
