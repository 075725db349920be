//! The unit of a socket and of the log: a head, and blobs with checksums of their own.
//!
//! ```text
//! CRC-32C: u32 | frame length: u32 | head length: u32 | version: u16 | blob count: u16
//! for each blob: length: u32 | CRC-32C: u32
//! head
//! blobs
//! ```
//!
//! The first checksum covers everything up to the blobs, their checksums included. A blob is
//! therefore summed once by its maker and once by each receiver, however often it is passed on.

use bytes::{Buf, BufMut, Bytes};
use crc_fast::crc32_iscsi;

use super::{WIRE_VERSION, WireError};
use crate::limits::FRAME_BYTES_MAX;

const BLOB_ENTRY_BYTES: usize = 8;

/// Bytes, with the checksum that they are known to have.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Blob {
    bytes: Bytes,
    checksum: u32,
}

impl Blob {
    /// Sums the bytes.
    pub fn new(bytes: impl Into<Bytes>) -> Self {
        let bytes = bytes.into();
        let checksum = crc32_iscsi(&bytes);
        Self { bytes, checksum }
    }

    /// The bytes.
    pub fn bytes(&self) -> &Bytes {
        &self.bytes
    }

    /// Their CRC-32C.
    pub fn checksum(&self) -> u32 {
        self.checksum
    }
}

/// A message's bytes. Cloning copies none of them.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Frame {
    /// The message proper.
    pub head: Bytes,
    /// The bulk that it refers to.
    pub blobs: Vec<Blob>,
}

impl Frame {
    /// How many bytes [`Self::length`] needs.
    pub const HEADER_BYTES: usize = 16;

    /// The length of the encoded frame.
    pub fn encoded_len(&self) -> usize {
        let blob_bytes: usize = self.blobs.iter().map(|blob| blob.bytes.len()).sum();
        self.prefix_len() + blob_bytes
    }

    /// The length of everything before the blobs.
    pub(super) fn prefix_len(&self) -> usize {
        Self::HEADER_BYTES + self.blobs.len() * BLOB_ENTRY_BYTES + self.head.len()
    }

    /// Writes everything before the blobs into `out`, which is [`Self::prefix_len`] long, and
    /// returns the frame's checksum.
    pub(super) fn encode_prefix(&self, out: &mut [u8]) -> u32 {
        let length = self.encoded_len();
        assert!(length <= FRAME_BYTES_MAX, "made a frame of {length} bytes");
        assert_eq!(out.len(), self.prefix_len());
        let (sum, checked) = out.split_at_mut(4);
        let mut fields = &mut *checked;
        fields.put_u32_le(length as u32);
        fields.put_u32_le(self.head.len() as u32);
        fields.put_u16_le(WIRE_VERSION);
        fields.put_u16_le(u16::try_from(self.blobs.len()).expect("too many blobs in a frame"));
        for blob in &self.blobs {
            fields.put_u32_le(blob.bytes.len() as u32);
            fields.put_u32_le(blob.checksum);
        }
        fields.put_slice(&self.head);
        let checksum = crc32_iscsi(checked);
        sum.copy_from_slice(&checksum.to_le_bytes());
        checksum
    }

    /// Writes the whole frame into `out`, which is [`Self::encoded_len`] long, and returns its
    /// checksum. That is also its first four bytes, and vouches for all the rest.
    pub fn encode_into(&self, out: &mut [u8]) -> u32 {
        let (prefix, mut rest) = out.split_at_mut(self.prefix_len());
        for blob in &self.blobs {
            rest.put_slice(&blob.bytes);
        }
        self.encode_prefix(prefix)
    }

    /// The whole frame in one buffer.
    pub fn encode(&self) -> Bytes {
        let mut bytes = vec![0; self.encoded_len()];
        self.encode_into(&mut bytes);
        bytes.into()
    }

    /// The length of the frame that starts with `header`, if it is within `limit`.
    pub fn length(header: &[u8; Self::HEADER_BYTES], limit: usize) -> Result<usize, WireError> {
        let version = (&header[12..]).get_u16_le();
        if version != WIRE_VERSION {
            return Err(WireError::Version(version));
        }
        let length = (&header[4..]).get_u32_le() as usize;
        WireError::check_size("frame", length, limit)?;
        WireError::ensure(
            length >= Self::HEADER_BYTES,
            "a frame is shorter than its header",
        )?;
        Ok(length)
    }

    /// Checks exactly one frame, and slices it without copying.
    pub fn decode(mut bytes: Bytes) -> Result<Self, WireError> {
        let header = bytes
            .first_chunk()
            .ok_or(WireError::Malformed("a frame is cut short"))?;
        let whole = Self::length(header, FRAME_BYTES_MAX)? == bytes.len();
        WireError::ensure(whole, "a frame's length is not what it says")?;
        let head_len = (&header[8..]).get_u32_le() as usize;
        let blob_count = usize::from((&header[14..]).get_u16_le());
        let head_start = Self::HEADER_BYTES + blob_count * BLOB_ENTRY_BYTES;
        let prefix_len = head_start.saturating_add(head_len);
        WireError::ensure(prefix_len <= bytes.len(), "a frame's head overruns it")?;

        let prefix = bytes.split_to(prefix_len);
        if (&prefix[..]).get_u32_le() != crc32_iscsi(&prefix[4..]) {
            return Err(WireError::Checksum("frame"));
        }
        let mut table = &prefix[Self::HEADER_BYTES..head_start];
        let mut blobs = Vec::with_capacity(blob_count);
        while table.has_remaining() {
            let (length, checksum) = (table.get_u32_le() as usize, table.get_u32_le());
            WireError::ensure(length <= bytes.len(), "a blob overruns its frame")?;
            let blob = Blob::new(bytes.split_to(length));
            if blob.checksum != checksum {
                return Err(WireError::Checksum("batch"));
            }
            blobs.push(blob);
        }
        WireError::ensure(bytes.is_empty(), "a frame has bytes left over")?;
        let head = prefix.slice(head_start..);
        Ok(Self { head, blobs })
    }
}
