//! Snapshots and index runs: files that are written once, as pages that are checked one by one.
//!
//! ```text
//! CRC-32C: u32 | length of the payload: u32 | payload | zeros
//! ```
//!
//! The checksum also covers whose file it is, which file, and which page, so a page that is sound
//! but in the wrong place does not pass. Page 0 follows the file's first block.

use bytes::{Buf, BufMut, Bytes};
use crc_fast::{CrcAlgorithm, Digest};
use rkyv::{Archive, Deserialize, Serialize};

use super::{BLOCK, BLOCK_BYTES, FileName};
use crate::{Damage, LogConfig};

const HEADER_BYTES: usize = 8;

/// How much a page holds.
pub const PAGE_PAYLOAD_BYTES: usize = BLOCK_BYTES - HEADER_BYTES;

/// What a file of pages is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Archive, Serialize, Deserialize)]
pub enum FileKind {
    /// The state at some slot.
    Snapshot,
    /// A run of the stream index.
    Index,
}

/// The name of a file of pages.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Archive, Serialize, Deserialize)]
pub struct FileId {
    /// What it is for.
    pub kind: FileKind,
    /// The log's generation and a count within it, so no number is ever used twice.
    pub number: u64,
}

impl std::fmt::Display for FileId {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        FileName::Pages(*self).fmt(f)
    }
}

/// A file of pages that is whole and durable.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct StoredFile {
    /// Its name.
    pub id: FileId,
    /// How many pages it has.
    pub pages: u32,
}

impl StoredFile {
    /// Its length.
    pub fn bytes(self) -> u64 {
        offset_of(self.pages)
    }
}

pub(crate) fn offset_of(page: u32) -> u64 {
    (u64::from(page) + 1) * BLOCK
}

/// Adds a page to `out`.
pub(crate) fn encode(config: &LogConfig, id: FileId, page: u32, payload: &[u8], out: &mut Vec<u8>) {
    let start = out.len();
    out.put_u32_le(0);
    out.put_u32_le(payload.len() as u32);
    out.put_slice(payload);
    out.resize(start + BLOCK_BYTES, 0);
    let (sum, checked) = out[start..].split_at_mut(4);
    sum.copy_from_slice(&checksum(config, id, page, checked).to_le_bytes());
}

/// The payload of each of `pages`, given as much of them as could be read.
pub(crate) fn decode(
    config: &LogConfig,
    id: FileId,
    pages: std::ops::Range<u32>,
    mut bytes: Bytes,
) -> impl Iterator<Item = Result<Bytes, Damage>> {
    pages.map(move |page| {
        let damage = |problem| config.damage(FileName::Pages(id), offset_of(page), problem);
        if bytes.len() < BLOCK_BYTES {
            return Err(damage("the file ends within a page"));
        }
        let mut block = bytes.split_to(BLOCK_BYTES);
        let sound = block.get_u32_le() == checksum(config, id, page, &block);
        match block.get_u32_le() as usize {
            length if sound && length <= block.len() => Ok(block.split_to(length)),
            _ => Err(damage("bad checksum in a page")),
        }
    })
}

fn checksum(config: &LogConfig, id: FileId, page: u32, checked: &[u8]) -> u32 {
    let mut place = [0; 24];
    let mut out = &mut place[..];
    out.put_u64_le(config.cluster.0);
    out.put_u16_le(config.node.0);
    out.put_u16_le(config.shard.0);
    out.put_u64_le(id.number);
    out.put_u32_le(page);
    joint_checksum(&place, checked)
}

/// The CRC-32C of two slices, end to end.
pub(crate) fn joint_checksum(first: &[u8], second: &[u8]) -> u32 {
    if second.is_empty() {
        return crc_fast::crc32_iscsi(first);
    }
    let mut digest = Digest::new(CrcAlgorithm::Crc32Iscsi);
    digest.update(first);
    digest.update(second);
    digest.finalize() as u32
}
