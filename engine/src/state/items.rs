//! A snapshot's bytes: items, each after its length as a little-endian `u32`. An empty one ends them.

use std::collections::VecDeque;
use std::error::Error;

use bytes::BufMut;

/// Room for all of a shard's sessions, which are one item.
const ITEM_BYTES_MAX: usize = 64 << 20;

/// Items on their way into a snapshot.
#[derive(Debug, Default)]
pub struct Items(Vec<u8>);

impl Items {
    /// Adds one item, made of `parts` end to end. It must not be empty.
    pub fn push(&mut self, parts: &[&[u8]]) {
        let length: usize = parts.iter().map(|part| part.len()).sum();
        assert!(
            (1..=ITEM_BYTES_MAX).contains(&length),
            "an item of {length} bytes"
        );
        self.0.put_u32_le(length as u32);
        parts.iter().for_each(|part| self.0.put_slice(part));
    }

    /// The items so far, encoded.
    pub fn bytes(&self) -> &[u8] {
        &self.0
    }

    pub(crate) fn end(&mut self) {
        self.0.put_u32_le(0);
    }
}

/// Items that were about to change before the snapshot had reached them, in pieces of a modest size.
#[derive(Debug, Default)]
pub(super) struct Copied(VecDeque<Items>);

impl Copied {
    const PIECE_BYTES: usize = 64 << 10;

    /// Where the next item goes.
    pub fn last(&mut self) -> &mut Items {
        if self
            .0
            .back()
            .is_none_or(|piece| piece.0.len() >= Self::PIECE_BYTES)
        {
            self.0.push_back(Items::default());
        }
        self.0.back_mut().expect("there is a piece")
    }

    /// Moves items until `out` has `end` bytes, and says whether there are no more.
    pub fn move_to(&mut self, out: &mut Items, end: usize) -> bool {
        while let Some(piece) = self.0.pop_front_if(|_| out.0.len() < end) {
            out.0.extend(piece.0);
        }
        self.0.is_empty()
    }
}

/// Finds the items in bytes that arrive in pieces of any size.
#[derive(Debug, Default)]
pub(crate) struct ItemReader {
    unread: Vec<u8>,
    ended: bool,
}

impl ItemReader {
    pub fn has_ended(&self) -> bool {
        self.ended
    }

    pub fn feed(
        &mut self,
        bytes: &[u8],
        mut take: impl FnMut(&[u8]) -> Result<(), Box<dyn Error + Send + Sync>>,
    ) -> Result<(), Box<dyn Error + Send + Sync>> {
        self.unread.extend_from_slice(bytes);
        let mut rest = &self.unread[..];
        while !self.ended
            && let Some((length, after)) = rest.split_first_chunk()
        {
            let length = u32::from_le_bytes(*length) as usize;
            if length > ITEM_BYTES_MAX {
                return Err("an item is too long".into());
            }
            let Some((item, after)) = after.split_at_checked(length) else {
                break;
            };
            match item {
                [] => self.ended = true,
                item => take(item)?,
            }
            rest = after;
        }
        if self.ended && !rest.is_empty() {
            return Err("it goes on after its end".into());
        }
        self.unread.drain(..self.unread.len() - rest.len());
        Ok(())
    }
}
