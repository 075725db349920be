//! Putting a load on a system, and timing it.

mod caller;
mod generator;
mod ladder;
mod schedule;
mod tally;

use std::fmt;

use serde::{Deserialize, Serialize};

pub use self::caller::{Answered, Caller, Kind, Mismatch, Stamps};
pub use self::generator::Generator;
pub use self::ladder::{Ladder, Step};
pub use self::tally::{PAUSE_MIN, Tally};
use crate::output::words;

/// The clients keep every unanswered call in memory.
pub const IN_FLIGHT_BYTES_MAX: usize = 256 << 20;

/// When calls are made, over all clients.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Load {
    /// Whenever fewer than this many are unanswered.
    InFlight(usize),
    /// So many a second, whatever becomes of the earlier ones.
    Rate(u64),
}

impl fmt::Display for Load {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::InFlight(calls) => write!(f, "{} in flight", words::whole(calls as f64)),
            Self::Rate(rate) => write!(f, "{} a second", words::whole(rate as f64)),
        }
    }
}
