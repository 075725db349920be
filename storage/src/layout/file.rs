//! The block that starts every file.
//!
//! ```text
//! magic: 8 bytes | CRC-32C of the rest of the block: u32 | version: u16
//! cluster: u64 | node: u16 | shard: u16
//! a segment's header, the manifest, or the number of a file of pages
//! zeros
//! ```
//!
//! The first line is the same in every version, which is how another version is told from damage.

use bytes::{Buf, BufMut, Bytes};
use crc_fast::crc32_iscsi;

use super::{BLOCK, BLOCK_BYTES, FORMAT_VERSION, FileName, Position};
use crate::disk::Buffer;
use crate::{FileId, FileKind, LogConfig, StorageError};

/// The most that [`Log::save_promises`](crate::Log::save_promises) takes.
pub const PROMISES_BYTES_MAX: usize = 3072;

const SEGMENT_MAGIC: &[u8; 8] = b"ROTA-LOG";
const PROMISES_MAGIC: &[u8; 8] = b"ROTA-PRM";
const SNAPSHOT_MAGIC: &[u8; 8] = b"ROTA-SNP";
const INDEX_MAGIC: &[u8; 8] = b"ROTA-IDX";
const CHECKED_FROM: usize = 12;

/// No counter in a sound file reaches this, so arithmetic on them cannot overflow.
const COUNTER_MAX: u64 = 1 << 62;

/// What is particular to one life of a segment file.
#[derive(Clone, Copy, Debug)]
pub(crate) struct SegmentHeader {
    pub number: u64,
    /// Starts every group, so that neither the file's earlier life nor a user's record passes for one.
    pub salt: u64,
}

impl SegmentHeader {
    /// The salt differs for each number and generation, even if the seed is used again.
    pub(crate) fn new(config: &LogConfig, generation: u64, number: u64) -> Self {
        let mix = |salt: u64, word: u64| fastrand::Rng::with_seed(salt ^ word).u64(1..);
        let salt = [config.seed, generation, number].into_iter().fold(0, mix);
        Self { number, salt }
    }

    pub(crate) fn encode(&self, config: &LogConfig) -> Buffer {
        encode(config, SEGMENT_MAGIC, |mut out| {
            out.put_u64_le(self.number);
            out.put_u64_le(self.salt);
        })
    }

    pub(crate) fn decode(
        config: &LogConfig,
        number: u64,
        block: &[u8],
    ) -> Result<Self, StorageError> {
        let file = FileName::Segment(number);
        let mut fields = decode(config, file, SEGMENT_MAGIC, block)?;
        expect(config, file, "segment", fields.get_u64_le(), number)?;
        let salt = fields.get_u64_le();
        Ok(Self { number, salt })
    }
}

/// The contents of each promises file: the caller's promises, and what the log knows of itself.
#[derive(Clone, Debug)]
pub(crate) struct Manifest {
    /// Counts updates; of two sound copies, the higher is right.
    pub sequence: u64,
    /// Counts starts. Every group at or after `durable` has this generation.
    pub generation: u64,
    /// The group at which recovery starts. Earlier segments are kept only for the records in them.
    pub start: Position,
    /// The newest segment that is ready for groups.
    pub last_segment: u64,
    /// Everything before this was durable when the manifest was written.
    pub durable: Position,
    /// The log ends at `durable`.
    pub sealed: bool,
    pub promises: Bytes,
}

impl Manifest {
    pub(crate) fn encode(&self, config: &LogConfig) -> Buffer {
        encode(config, PROMISES_MAGIC, |mut out| {
            out.put_u64_le(self.sequence);
            out.put_u64_le(self.generation);
            self.start.put(&mut out);
            out.put_u64_le(self.last_segment);
            self.durable.put(&mut out);
            out.put_u8(self.sealed.into());
            out.put_u16_le(self.promises.len() as u16);
            out.put_slice(&self.promises);
        })
    }

    pub(crate) fn decode(
        config: &LogConfig,
        file: FileName,
        block: &[u8],
    ) -> Result<Self, StorageError> {
        let mut fields = decode(config, file, PROMISES_MAGIC, block)?;
        let mut manifest = Self {
            sequence: fields.get_u64_le(),
            generation: fields.get_u64_le(),
            start: Position::get(&mut fields),
            last_segment: fields.get_u64_le(),
            durable: Position::get(&mut fields),
            sealed: fields.get_u8() != 0,
            promises: Bytes::new(),
        };
        let length = usize::from(fields.get_u16_le());
        let counters = [
            manifest.sequence,
            manifest.generation,
            manifest.last_segment,
        ];
        let sound = length <= PROMISES_BYTES_MAX
            && counters.iter().all(|counter| *counter < COUNTER_MAX)
            && manifest.generation < u32::MAX.into()
            && manifest.start <= manifest.durable
            && manifest.durable.segment <= manifest.last_segment
            && [manifest.start, manifest.durable].iter().all(|at| {
                at.offset.is_multiple_of(BLOCK) && (BLOCK..u32::MAX.into()).contains(&at.offset)
            });
        if !sound {
            return Err(damaged(config, file, "its header contradicts itself"));
        }
        manifest.promises = Bytes::copy_from_slice(&fields[..length]);
        Ok(manifest)
    }
}

/// The first block of a file of pages. It is for whoever inspects the file: each page's checksum
/// covers the same facts.
pub(crate) fn pages_header(config: &LogConfig, id: FileId) -> Buffer {
    let magic = match id.kind {
        FileKind::Snapshot => SNAPSHOT_MAGIC,
        FileKind::Index => INDEX_MAGIC,
    };
    encode(config, magic, |mut out| out.put_u64_le(id.number))
}

fn encode(config: &LogConfig, magic: &[u8; 8], body: impl FnOnce(&mut [u8])) -> Buffer {
    let mut block = Buffer::new(BLOCK_BYTES);
    let (mut start, checked) = block.split_at_mut(CHECKED_FROM);
    let mut out = &mut *checked;
    out.put_u16_le(FORMAT_VERSION);
    out.put_u64_le(config.cluster.0);
    out.put_u16_le(config.node.0);
    out.put_u16_le(config.shard.0);
    body(out);
    start.put_slice(magic);
    start.put_u32_le(crc32_iscsi(checked));
    block
}

/// Checks what every file's block has in common, and returns the rest of it.
fn decode<'a>(
    config: &LogConfig,
    file: FileName,
    magic: &[u8; 8],
    block: &'a [u8],
) -> Result<&'a [u8], StorageError> {
    if block.len() != BLOCK_BYTES {
        return Err(damaged(config, file, "it is shorter than its header"));
    }
    let Some(mut fields) = block.strip_prefix(magic) else {
        return Err(damaged(
            config,
            file,
            "it does not start with Rota's header",
        ));
    };
    if fields.get_u32_le() != crc32_iscsi(&block[CHECKED_FROM..]) {
        return Err(damaged(config, file, "bad checksum in its header"));
    }
    let version = fields.get_u16_le();
    if version != FORMAT_VERSION {
        let path = config.path(file);
        return Err(StorageError::Version { path, version });
    }
    expect(
        config,
        file,
        "cluster",
        fields.get_u64_le(),
        config.cluster.0,
    )?;
    expect(config, file, "node", fields.get_u16_le(), config.node.0)?;
    expect(config, file, "shard", fields.get_u16_le(), config.shard.0)?;
    Ok(fields)
}

fn expect<T: Into<u64> + PartialEq>(
    config: &LogConfig,
    file: FileName,
    what: &'static str,
    found: T,
    expected: T,
) -> Result<(), StorageError> {
    if found == expected {
        return Ok(());
    }
    Err(StorageError::Foreign {
        path: config.path(file),
        what,
        found: found.into(),
        expected: expected.into(),
    })
}

fn damaged(config: &LogConfig, file: FileName, problem: &str) -> StorageError {
    config.damage(file, 0, problem).into()
}
