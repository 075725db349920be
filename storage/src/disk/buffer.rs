//! Memory that direct I/O accepts.

use std::fmt;
use std::ops::{Deref, DerefMut, Range};

use bytes::Bytes;

use crate::layout::BLOCK_BYTES;

const HUGE_PAGE_BYTES: usize = 2 << 20;

/// Bytes that start on a block boundary, and stay where they are when the buffer is moved.
#[derive(Default)]
pub(crate) struct Buffer {
    /// Longer than asked for, by the alignment. That, unlike an aligned allocation, gets its zeros from the
    /// kernel, so pages that are never used cost nothing.
    memory: Vec<u8>,
    start: usize,
    len: usize,
    capacity: usize,
}

impl Buffer {
    /// Zeros, as many as it can ever hold.
    pub(crate) fn new(len: usize) -> Self {
        Self::aligned(len, BLOCK_BYTES)
    }

    /// The same, in huge pages if it is large and the kernel has them. A direct write pins each page.
    #[allow(unsafe_code)]
    pub(crate) fn for_reuse(len: usize) -> Self {
        if len < HUGE_PAGE_BYTES {
            return Self::new(len);
        }
        let mut buffer = Self::aligned(len, HUGE_PAGE_BYTES);
        // SAFETY: the range lies within the buffer's memory, and this advice changes none of its bytes.
        unsafe { libc::madvise(buffer.as_mut_ptr().cast(), len, libc::MADV_HUGEPAGE) };
        buffer
    }

    fn aligned(len: usize, alignment: usize) -> Self {
        let memory = vec![0; len + alignment];
        let start = memory.as_ptr().addr().wrapping_neg() % alignment;
        Self {
            memory,
            start,
            len,
            capacity: len,
        }
    }

    pub(crate) fn capacity(&self) -> usize {
        self.capacity
    }

    /// Changes the length and none of the contents.
    pub(crate) fn set_len(&mut self, len: usize) {
        assert!(len <= self.capacity());
        self.len = len;
    }

    pub(crate) fn into_bytes(self, range: Range<usize>) -> Bytes {
        // A few bytes that are kept for long should not hold on to whole blocks.
        if range.len() < 8 * BLOCK_BYTES {
            return Bytes::copy_from_slice(&self[range]);
        }
        Bytes::from(self.memory).slice(self.start + range.start..self.start + range.end)
    }
}

impl Deref for Buffer {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.memory[self.start..][..self.len]
    }
}

impl DerefMut for Buffer {
    fn deref_mut(&mut self) -> &mut [u8] {
        &mut self.memory[self.start..][..self.len]
    }
}

impl Clone for Buffer {
    fn clone(&self) -> Self {
        let mut copy = Self::new(self.len);
        copy.copy_from_slice(self);
        copy
    }
}

impl fmt::Debug for Buffer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} bytes", self.len)
    }
}
