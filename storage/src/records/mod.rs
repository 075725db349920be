//! Streams' records, where they lie in the segments.
//!
//! An append's records stay in the frame that brought them, until a segment is so empty that they
//! are worth moving. An [`Extent`] says where they are and what they sum to, so that they can be
//! read and checked without the rest of that frame.

mod extent;
mod gather;
mod recalled;
mod recent;

#[cfg(test)]
pub(crate) use extent::Span;
pub use extent::{BlobPlace, Extent};
pub use gather::{Gather, GatherLimit};
pub use recalled::Recalled;
pub use recent::Recent;
