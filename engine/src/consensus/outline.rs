//! What is kept of a lane when its earlier entries give way to a snapshot.

use rkyv::{Archive, Deserialize, Serialize};
use rota_wire::protocol::{Round, Term};

/// Where a snapshot stands in one lane. Any replica can go on from here.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub(crate) struct LaneMark {
    /// A term no earlier than any in which those rounds were chosen.
    pub term: Term,
    /// Every round below this is chosen and applied.
    pub chosen: Round,
    /// For Raft: the term of the last of them.
    pub ballot: Term,
    /// How far the lane is applied. Beyond `chosen` that is only skips.
    pub applied: Round,
}

/// What the node that took a snapshot held of a lane beyond it, less the entries themselves.
#[derive(Clone, Debug, Archive, Serialize, Deserialize)]
pub(crate) struct LaneOutline {
    /// Raft*'s log ballot.
    pub installed: Term,
    /// The commit index.
    pub commit: Round,
    /// Where each run of ballots starts.
    pub ballots: Vec<(Round, Term)>,
}
