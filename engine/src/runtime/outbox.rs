//! What waits to be written to one socket.

use std::cell::Cell;
use std::io::{self, IoSlice};
use std::rc::Rc;

use rota_wire::protocol::{Frame, SendQueue};

use super::socket::Socket;

const SLICES_MAX: usize = 128;

/// A client's queue that has held more than this gives its buffers back once it is empty.
const KEPT_BYTES_MAX: usize = 8 << 10;

/// What all of a shard's clients have waiting.
#[derive(Default)]
pub(super) struct Unsent {
    bytes: Cell<usize>,
    drained: Cell<bool>,
}

impl Unsent {
    pub fn bytes(&self) -> usize {
        self.bytes.get()
    }

    /// Notes that a socket which was full has taken more.
    pub fn note_drained(&self) {
        self.drained.set(true);
    }

    /// Whether one has since the last call.
    pub fn take_drained(&self) -> bool {
        self.drained.take()
    }
}

#[derive(Default)]
pub(super) struct Outbox {
    queue: SendQueue,
    /// Where a client's bytes are counted, for as long as they exist.
    total: Option<Rc<Unsent>>,
    grown: bool,
    written_bytes: u64,
    /// On an emulated link, how far `written_bytes` may go for now.
    pub allowed_bytes: Option<u64>,
}

impl Outbox {
    pub fn counted_in(total: &Rc<Unsent>) -> Self {
        let mut outbox = Self::default();
        outbox.total = Some(Rc::clone(total));
        outbox
    }

    pub fn len(&self) -> usize {
        self.queue.len()
    }

    pub fn is_empty(&self) -> bool {
        self.queue.is_empty()
    }

    /// How much may be written now.
    pub fn due_bytes(&self) -> usize {
        let due = |allowed: u64| (allowed - self.written_bytes) as usize;
        self.allowed_bytes.map_or(self.len(), due)
    }

    /// How much has ever entered it.
    pub fn pushed_bytes(&self) -> u64 {
        self.written_bytes + self.len() as u64
    }

    /// How much has ever left it.
    pub fn written_bytes(&self) -> u64 {
        self.written_bytes
    }

    pub fn push(&mut self, frame: &Frame) {
        self.queue.push(frame);
        if let Some(total) = &self.total {
            total.bytes.update(|bytes| bytes + frame.encoded_len());
            self.grown |= self.queue.len() > KEPT_BYTES_MAX;
        }
    }

    /// Calls `write` with the first piece, which there must be.
    pub fn with_first<T>(&self, write: impl FnOnce(&[u8]) -> T) -> T {
        let mut slices = [IoSlice::new(&[])];
        let first = &self.queue.slices(&mut slices)[0];
        write(&first[..first.len().min(self.due_bytes())])
    }

    /// Drops the first `bytes`, which were written.
    pub fn consume(&mut self, bytes: usize) {
        self.queue.consume(bytes);
        self.written_bytes += bytes as u64;
        if let Some(total) = &self.total {
            total.bytes.update(|unsent| unsent - bytes);
        }
        if self.queue.is_empty() && std::mem::take(&mut self.grown) {
            self.queue = SendQueue::default();
        }
    }

    /// Writes until nothing is due or the socket is full, and says how much that was.
    pub fn write_to(&mut self, socket: &mut Socket) -> io::Result<usize> {
        let before = self.len();
        while self.due_bytes() > 0 {
            let mut slices = [IoSlice::new(&[]); SLICES_MAX];
            let mut slices = self.queue.slices(&mut slices);
            let cut;
            if self.due_bytes() < self.len() {
                cut = first_bytes(slices, self.due_bytes());
                slices = &cut;
            }
            let (bytes, full) = socket.send(slices)?;
            self.consume(bytes);
            if full {
                break;
            }
        }
        Ok(before - self.len())
    }
}

fn first_bytes<'s>(slices: &'s [IoSlice<'_>], mut bytes: usize) -> Vec<IoSlice<'s>> {
    let cut = |slice: &'s IoSlice<'_>| {
        let length = slice.len().min(bytes);
        bytes -= length;
        (length > 0).then(|| IoSlice::new(&slice[..length]))
    };
    slices.iter().map_while(cut).collect()
}

impl Drop for Outbox {
    fn drop(&mut self) {
        if let Some(total) = &self.total {
            total.bytes.update(|unsent| unsent - self.queue.len());
        }
    }
}
