//! How much of a stream is kept.

use std::num::NonZeroU64;
use std::time::Duration;

use rkyv::{Archive, Deserialize, Serialize};

use crate::Offset;

/// When a stream's oldest records are dropped: as soon as either limit allows. The default keeps all.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct Retention {
    // In both, zero is no limit.
    bytes: u64,
    age_ms: u64,
}

impl Retention {
    /// What a record counts for beyond its length, so that empty ones count too.
    #[doc(hidden)]
    pub const RECORD_OVERHEAD_BYTES: u64 = 1;

    /// Drops a record once the later ones come to `bytes`, each counting its length plus one. The
    /// newest always stays, so 0 counts as 1.
    #[must_use]
    pub fn with_bytes(self, bytes: u64) -> Self {
        let bytes = bytes.max(1);
        Self { bytes, ..self }
    }

    /// Drops a record once it is this old, by the log's time. The age is in whole milliseconds, and at
    /// least one.
    #[must_use]
    pub fn with_age(self, age: Duration) -> Self {
        let age_ms = u64::try_from(age.as_millis()).unwrap_or(u64::MAX).max(1);
        Self { age_ms, ..self }
    }

    /// The limit in bytes, if there is one.
    pub fn bytes(self) -> Option<u64> {
        NonZeroU64::new(self.bytes).map(u64::from)
    }

    /// The limit in age, if there is one.
    pub fn age(self) -> Option<Duration> {
        (self.age_ms > 0).then(|| Duration::from_millis(self.age_ms))
    }
}

/// Which records a stream holds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Archive, Serialize, Deserialize)]
#[non_exhaustive]
pub struct StreamInfo {
    /// The oldest offset that is not trimmed.
    pub start: Offset,
    /// The offset that the next record will get.
    pub end: Offset,
    /// When records are dropped.
    pub retention: Retention,
}
