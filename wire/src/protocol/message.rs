//! Typed messages to and from frames.

use bytes::Bytes;
use rkyv::api::high::{HighSerializer, HighValidator};
use rkyv::bytecheck::CheckBytes;
use rkyv::de::Pool;
use rkyv::rancor::{Failure, Panic, Strategy};
use rkyv::ser::allocator::ArenaHandle;
use rkyv::{Archive, Deserialize, Serialize};

use super::{Frame, WireError};

/// Something that travels as one frame.
pub trait Message: Sized {
    /// Encodes the head. Batches go along as they are.
    fn to_frame(&self) -> Frame;

    /// Checks everything that can be checked without knowing the receiver's state.
    fn from_frame(frame: Frame) -> Result<Self, WireError>;
}

/// Serialises a frame's head.
pub fn encode_head<T>(head: &T) -> Bytes
where
    T: for<'a> Serialize<HighSerializer<Vec<u8>, ArenaHandle<'a>, Panic>>,
{
    let Ok(bytes) = rkyv::api::high::to_bytes_in(head, Vec::with_capacity(128));
    bytes.into()
}

/// Validates and reads a frame's head.
pub fn decode_head<T>(head: &[u8]) -> Result<T, WireError>
where
    T: Archive,
    T::Archived:
        for<'a> CheckBytes<HighValidator<'a, Failure>> + Deserialize<T, Strategy<Pool, Failure>>,
{
    rkyv::from_bytes(head).map_err(|_| WireError::Malformed("its head is not a known message"))
}
