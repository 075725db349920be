//! A simulated file: what is on the medium, and what is only in the page cache.

use std::collections::BTreeMap;
use std::sync::Arc;

use fastrand::Rng;

use super::SECTOR_BYTES;
use crate::layout::BLOCK_BYTES;

/// Shared between clones of a disk until one of them changes it.
type Block = Arc<[u8; BLOCK_BYTES]>;

static ZEROS: [u8; BLOCK_BYTES] = [0; BLOCK_BYTES];

#[derive(Clone, Debug, Default)]
pub(super) struct MemoryFile {
    len: usize,
    durable_len: usize,
    /// By block number. A block that was never written takes no memory.
    medium: BTreeMap<usize, Block>,
    cache: BTreeMap<usize, Page>,
}

#[derive(Clone, Debug)]
struct Page {
    block: Block,
    /// As in Linux, a page whose write failed is not dirty: no sync will try it again.
    dirty: bool,
}

/// How far written bytes get.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Reach {
    Medium,
    Cache,
    /// They stay readable until the page is evicted.
    Failed,
}

impl MemoryFile {
    pub(super) fn len(&self) -> usize {
        self.len
    }

    pub(super) fn written_blocks(&self) -> Vec<usize> {
        let inside = self.medium.range(..self.len / BLOCK_BYTES);
        inside.map(|(number, _)| *number).collect()
    }

    pub(super) fn read(&self, offset: usize, out: &mut [u8]) -> usize {
        let count = out.len().min(self.len.saturating_sub(offset));
        let mut done = 0;
        while done < count {
            let (number, start) = ((offset + done) / BLOCK_BYTES, (offset + done) % BLOCK_BYTES);
            let length = (BLOCK_BYTES - start).min(count - done);
            out[done..][..length].copy_from_slice(&self.block(number)[start..][..length]);
            done += length;
        }
        count
    }

    pub(super) fn write(&mut self, mut offset: usize, mut bytes: &[u8], reach: Reach) {
        while !bytes.is_empty() {
            let (number, start) = (offset / BLOCK_BYTES, offset % BLOCK_BYTES);
            let (part, rest) = bytes.split_at(bytes.len().min(BLOCK_BYTES - start));
            let block = Block::try_from(Arc::<[u8]>::from(part)).unwrap_or_else(|_| {
                let mut block = *self.block(number);
                block[start..][..part.len()].copy_from_slice(part);
                Arc::new(block)
            });
            if reach == Reach::Medium {
                self.cache.remove(&number);
                self.medium.insert(number, block);
            } else {
                let dirty = reach == Reach::Cache;
                self.cache.insert(number, Page { block, dirty });
            }
            (offset, bytes) = (offset + part.len(), rest);
        }
        self.allocate(offset);
        if reach == Reach::Medium {
            self.durable_len = self.durable_len.max(offset);
        }
    }

    /// Lands some sectors of a write that was interrupted.
    pub(super) fn tear(&mut self, rng: &mut Rng, offset: usize, bytes: &[u8], reach: Reach) {
        let sectors = bytes.len().div_ceil(SECTOR_BYTES);
        let (pattern, chosen) = (rng.u8(..7), rng.usize(..sectors.max(1)));
        for (sector, bytes) in bytes.chunks(SECTOR_BYTES).enumerate() {
            let lands = match pattern {
                0 => false,
                1 => sector < chosen,
                2 => sector > chosen,
                3 => sector != chosen,
                4 => rng.bool(),
                _ => true,
            };
            let offset = offset + sector * SECTOR_BYTES;
            if lands {
                self.write(offset, bytes, reach);
            } else if sector == chosen && reach == Reach::Medium && rng.bool() {
                // The sector that the power failed in is neither old nor new.
                let mut noise = bytes.to_vec();
                rng.fill(&mut noise);
                self.write(offset, &noise, reach);
            }
        }
    }

    pub(super) fn allocate(&mut self, len: usize) {
        self.len = self.len.max(len);
    }

    pub(super) fn sync(&mut self) {
        self.durable_len = self.len;
        let dirty = self.cache.extract_if(.., |_, page| page.dirty);
        self.medium
            .extend(dirty.map(|(number, page)| (number, page.block)));
    }

    pub(super) fn evict(&mut self) {
        self.cache.retain(|_, page| page.dirty);
    }

    pub(super) fn power_cut(&mut self, rng: &mut Rng) {
        let len = std::mem::replace(&mut self.len, self.durable_len);
        for (number, page) in std::mem::take(&mut self.cache) {
            if page.dirty {
                self.tear(rng, number * BLOCK_BYTES, &*page.block, Reach::Medium);
            }
        }
        if rng.bool() {
            self.allocate(len);
        }
        self.durable_len = self.len;
    }

    fn block(&self, number: usize) -> &[u8; BLOCK_BYTES] {
        let cached = self.cache.get(&number).map(|page| &page.block);
        cached
            .or_else(|| self.medium.get(&number))
            .map_or(&ZEROS, |block| block)
    }
}
