//! Frames to and from a byte stream, whoever does the reading and writing.

use std::collections::VecDeque;
use std::io::IoSlice;

use bytes::{Buf, Bytes, BytesMut};

use super::{Frame, WireError};

/// Small frames arrive many to a read in a buffer of this size.
const STAGING_BYTES: usize = 16 << 10;

/// A blob below this size costs less to copy than to send as a slice of its own.
const COPY_BYTES_MAX: usize = 2 << 10;

/// Cuts a byte stream into frames.
///
/// Each frame gets an allocation of exactly its size, so a batch that is kept holds on to nothing
/// else. The bulk of a large frame is read straight into it.
#[derive(Debug)]
pub struct FrameReader {
    frame_bytes_max: usize,
    staging: Box<[u8]>,
    staged: std::ops::Range<usize>,
    /// A frame whose length is known, and how much of it has arrived.
    partial: Option<(Vec<u8>, usize)>,
}

impl FrameReader {
    /// A reader that refuses frames over `frame_bytes_max` before it allocates for them.
    pub fn new(frame_bytes_max: usize) -> Self {
        Self {
            frame_bytes_max,
            staging: vec![0; STAGING_BYTES].into(),
            staged: 0..0,
            partial: None,
        }
    }

    /// Changes the limit, as when the other side has proved who it is.
    pub fn set_frame_bytes_max(&mut self, frame_bytes_max: usize) {
        self.frame_bytes_max = frame_bytes_max;
    }

    /// Where to read to. It is not empty once [`Self::next_frame`] has returned `None`.
    pub fn space(&mut self) -> &mut [u8] {
        match &mut self.partial {
            Some((frame, filled)) => &mut frame[*filled..],
            None => &mut self.staging[self.staged.end..],
        }
    }

    /// Takes note that `bytes` were read into the start of [`Self::space`].
    pub fn advance(&mut self, bytes: usize) {
        match &mut self.partial {
            Some((_, filled)) => *filled += bytes,
            None => self.staged.end += bytes,
        }
    }

    /// Whether bytes have arrived that [`Self::next_frame`] has not returned.
    pub fn is_mid_frame(&self) -> bool {
        self.partial.is_some() || !self.staged.is_empty()
    }

    /// The length of the frame that [`Self::next_frame`] would allocate for, if it would.
    pub fn upcoming_len(&self) -> Result<Option<usize>, WireError> {
        let header = self.staging[self.staged.clone()].first_chunk();
        let header = header.filter(|_| self.partial.is_none());
        let length = header.map(|header| Frame::length(header, self.frame_bytes_max));
        length.transpose()
    }

    /// The next whole frame. After an error the stream is of no more use.
    pub fn next_frame(&mut self) -> Result<Option<Frame>, WireError> {
        if self.partial.is_none() {
            let staged = &self.staging[self.staged.clone()];
            if let Some(header) = staged.first_chunk() {
                let mut frame = vec![0; Frame::length(header, self.frame_bytes_max)?];
                let filled = frame.len().min(staged.len());
                frame[..filled].copy_from_slice(&staged[..filled]);
                self.staged.start += filled;
                self.partial = Some((frame, filled));
            } else {
                self.staging.copy_within(self.staged.clone(), 0);
                self.staged = 0..self.staged.len();
            }
        }
        let whole = self
            .partial
            .take_if(|(frame, filled)| *filled == frame.len());
        whole
            .map(|(frame, _)| Frame::decode(frame.into()))
            .transpose()
    }
}

/// Frames on their way to a socket. Large blobs are referred to, not copied.
#[derive(Debug, Default)]
pub struct SendQueue {
    chunks: VecDeque<Bytes>,
    /// Small pieces gather here, behind the chunks.
    tail: BytesMut,
    bytes: usize,
}

impl SendQueue {
    /// How many bytes wait.
    pub fn len(&self) -> usize {
        self.bytes
    }

    /// Whether everything has been written.
    pub fn is_empty(&self) -> bool {
        self.bytes == 0
    }

    /// Queues a frame.
    pub fn push(&mut self, frame: &Frame) {
        let start = self.tail.len();
        self.tail.resize(start + frame.prefix_len(), 0);
        frame.encode_prefix(&mut self.tail[start..]);
        for blob in &frame.blobs {
            if blob.bytes().len() <= COPY_BYTES_MAX {
                self.tail.extend_from_slice(blob.bytes());
                continue;
            }
            if !self.tail.is_empty() {
                self.chunks.push_back(self.tail.split().freeze());
            }
            self.chunks.push_back(blob.bytes().clone());
        }
        self.bytes += frame.encoded_len();
    }

    /// Points `slices` at the next bytes to write, and returns those that it used.
    pub fn slices<'s, 'a>(&'a self, slices: &'s mut [IoSlice<'a>]) -> &'s [IoSlice<'a>] {
        let tail = Some(&self.tail[..]).filter(|tail| !tail.is_empty());
        let pieces = self.chunks.iter().map(|chunk| &chunk[..]).chain(tail);
        let mut used = 0;
        for (slice, piece) in slices.iter_mut().zip(pieces) {
            *slice = IoSlice::new(piece);
            used += 1;
        }
        &slices[..used]
    }

    /// Drops the first `bytes`, which were written.
    pub fn consume(&mut self, mut bytes: usize) {
        self.bytes -= bytes;
        while let Some(chunk) = self.chunks.front_mut() {
            if bytes < chunk.len() {
                return chunk.advance(bytes);
            }
            bytes -= chunk.len();
            self.chunks.pop_front();
        }
        self.tail.advance(bytes);
    }
}
