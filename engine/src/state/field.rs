//! The encoding of a snapshot's rows: numbers in little-endian order, and names after their length.

use std::sync::Arc;

use rota_wire::Offset;
use rota_wire::limits::NAME_BYTES_MAX;
use rota_wire::protocol::StreamId;

/// A short string of bytes.
pub(crate) type Name = Arc<[u8]>;

/// Something with one encoding, which is part of the snapshot's format.
pub(super) trait Field: Sized {
    fn put(&self, out: &mut Vec<u8>);
    fn take(bytes: &mut &[u8]) -> Option<Self>;
}

/// Makes a [`Field`] of a struct whose fields are.
macro_rules! fields {
    ($type:ty: $($field:tt),+) => {
        impl $crate::state::field::Field for $type {
            fn put(&self, out: &mut Vec<u8>) {
                $($crate::state::field::Field::put(&self.$field, out);)+
            }

            fn take(bytes: &mut &[u8]) -> Option<Self> {
                Some(Self { $($field: $crate::state::field::Field::take(bytes)?),+ })
            }
        }
    };
}
pub(super) use fields;

macro_rules! numbers {
    ($($type:ty),+) => {$(
        impl Field for $type {
            fn put(&self, out: &mut Vec<u8>) {
                out.extend(self.to_le_bytes());
            }

            fn take(bytes: &mut &[u8]) -> Option<Self> {
                Some(Self::from_le_bytes(bytes.split_off(..size_of::<Self>())?.try_into().ok()?))
            }
        }
    )+};
}

numbers!(u16, u64, i64, u128);
fields!(Offset: 0);
fields!(StreamId: 0);

impl Field for Name {
    fn put(&self, out: &mut Vec<u8>) {
        (self.len() as u16).put(out);
        out.extend_from_slice(self);
    }

    fn take(bytes: &mut &[u8]) -> Option<Self> {
        let length = Some(u16::take(bytes)?.into()).filter(|length| *length <= NAME_BYTES_MAX)?;
        bytes.split_off(..length).map(Self::from)
    }
}

impl<A: Field, B: Field> Field for (A, B) {
    fn put(&self, out: &mut Vec<u8>) {
        self.0.put(out);
        self.1.put(out);
    }

    fn take(bytes: &mut &[u8]) -> Option<Self> {
        Some((A::take(bytes)?, B::take(bytes)?))
    }
}
