//! The numbers that users see, each a type of its own.

/// Declares a number that cannot be mixed up with any other.
macro_rules! number {
    ($(#[$doc:meta])* $name:ident($inner:ty)) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
        #[derive(rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
        pub struct $name(pub $inner);

        impl std::fmt::Display for $name {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                self.0.fmt(f)
            }
        }
    };
}
pub(crate) use number;

number! {
    /// A node's name within its cluster, from 1.
    NodeId(u16)
}

number! {
    /// One of a cluster's independent replicated logs, from 0.
    ShardId(u16)
}

number! {
    /// A record's place in its stream, from 0.
    Offset(u64)
}
