//! The messages of one lane's consensus, which all the protocols share, and those of the optimisations.

use std::time::Duration;

use rkyv::{Archive, Deserialize, Serialize};

use super::{Entry, Round, Slot, Term};
use crate::ids::number;

number! {
    /// What the optimisations attach to an acceptance.
    Note(u64)
}

/// What a candidate says of its log.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Archive, Serialize, Deserialize,
)]
pub struct LogRank {
    /// Raft*'s log ballot, or the term of Raft's last entry. MultiPaxos has no use for it.
    pub ballot: Term,
    /// The log's length, or in MultiPaxos how much of it is chosen.
    pub end: Round,
}

/// Whether a node is sure to have all that it has acknowledged.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Archive, Serialize, Deserialize,
)]
pub enum Standing {
    /// It is.
    #[default]
    Sound,
    /// It has dropped a last write that may have been torn or damaged, or is repairing records.
    Unsure,
    /// It has lost a part of its log that was durable.
    Damaged,
}

/// A step of one lane's consensus.
#[derive(Clone, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub enum LaneMessage {
    /// Asks whether a campaign would succeed, and changes nothing.
    PreVote {
        /// The sender's log.
        rank: LogRank,
        /// Whether to ignore a live leader: set for a revocation or a hand-over.
        forced: bool,
    },
    /// It would.
    PreVoteOk(Standing),
    /// Paxos's prepare.
    RequestVote {
        /// The candidate's log.
        rank: LogRank,
        /// How far it has this voter's entries, from the end of `rank`.
        received: Round,
    },
    /// Paxos's promise.
    Vote(VotePart),
    /// Paxos's accept.
    Append(Append),
    /// The sender durably holds the leader's entries from `from` to `end`.
    AppendOk {
        /// The start of what it holds: 0, unless it has holes.
        from: Round,
        /// The end of what it holds.
        end: Round,
        /// The optimisations' field.
        note: Note,
    },
    /// The sender lacks what comes before an append.
    AppendRefused {
        /// The refused append's `attempt`.
        attempt: u32,
        /// Where the leader should resume.
        resume: Round,
        /// The length that the leader's log must reach for the sender to take it.
        pad_to: Round,
    },
    /// The sender is taking the leader's entries, and has nothing to acknowledge yet.
    Listening,
    /// Entries that are decided, from any node that knows it.
    Chosen {
        /// The ballot under which the sender holds them.
        ballot: Term,
        /// Where they start.
        from: Round,
        /// The entries.
        entries: Vec<Entry>,
    },
    /// A node that is not [`Standing::Sound`] asks the leader how much it can have acknowledged.
    Recall {
        /// A number that differs at every start of the asker.
        life: u64,
    },
    /// No more than the leader's log.
    Reach {
        /// The question's number.
        life: u64,
        /// The log's length.
        end: Round,
    },
    /// The leader will never lead in this term again, and has given up any lease.
    Resign,
    /// The leader asks for a leader lease.
    LeaseAsk {
        /// The time on its own clock.
        asked_at: Duration,
    },
    /// The sender will vote for nobody else for the length of a lease.
    LeaseGrant {
        /// The request's time.
        asked_at: Duration,
    },
}

/// A vote, with a part of the entries that the voter holds beyond the candidate's stated end.
#[derive(Clone, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct VotePart {
    /// The ballot under which the voter accepted them.
    pub ballot: Term,
    /// Where they start.
    pub from: Round,
    /// The entries.
    pub entries: Vec<Entry>,
    /// The vote counts once its parts have arrived up to here.
    pub end: Round,
    /// How far the voter's log can be relied on.
    pub standing: Standing,
}

/// A part of the leader's log, possibly empty.
#[derive(Clone, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct Append {
    /// Where the entries start.
    pub from: Round,
    /// For Raft: the term of the entry before them.
    pub previous: Term,
    /// For Raft: their own term.
    pub ballot: Term,
    /// The entries.
    pub entries: Vec<Entry>,
    /// Everything below this round is chosen.
    pub commit: Round,
    /// The leader's length when it was elected.
    pub elected_end: Round,
    /// The leader's length now.
    pub end: Round,
    /// Rises whenever the leader goes back, so that it does so once for a run of refusals.
    pub attempt: u32,
    /// Whether the leader wants an answer even if there are no entries.
    pub heartbeat: bool,
}

impl LaneMessage {
    /// The entries that the message carries.
    pub fn entries(&self) -> &[Entry] {
        match self {
            Self::Vote(VotePart { entries, .. })
            | Self::Append(Append { entries, .. })
            | Self::Chosen { entries, .. } => entries,
            _ => &[],
        }
    }

    /// The latest round that the message names or fills.
    pub(super) fn latest_round(&self) -> Round {
        let filled = self.entries().iter().map(Entry::rounds).sum();
        match self {
            Self::Chosen { from, .. } => *from + filled,
            Self::Reach { end, .. } => *end,
            Self::PreVoteOk(_)
            | Self::Recall { .. }
            | Self::Listening
            | Self::Resign
            | Self::LeaseAsk { .. }
            | Self::LeaseGrant { .. } => Round(0),
            Self::PreVote { rank, .. } => rank.end,
            Self::RequestVote { rank, received } => rank.end.max(*received),
            Self::Vote(part) => part.end.max(part.from + filled),
            Self::Append(append) => [append.commit, append.elected_end, append.end]
                .into_iter()
                .fold(append.from + filled, Round::max),
            Self::AppendOk { from, end, .. } => *from.max(end),
            Self::AppendRefused { resume, pad_to, .. } => *resume.max(pad_to),
        }
    }
}

/// A message of an optimisation's own, outside any lane.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub enum Aside {
    /// Asks for a quorum lease.
    LeaseAsk {
        /// Which asking this is.
        ask: Ask,
        /// The sender's frontier; none if it wants only to be answered.
        applied: Option<Slot>,
    },
    /// The sender has given up its quorum leases, and will ask for none until it has restarted.
    LeaseRelease {
        /// The number that it asked with.
        life: u64,
    },
    /// The answer to an asking.
    LeaseReply {
        /// The question.
        ask: Ask,
        /// If a lease is granted: the frontier from which it counts.
        index: Option<Slot>,
    },
    /// An owner that writes times the receiver.
    Call {
        /// The time on the sender's clock.
        at: Duration,
        /// Whether it finds the receiver too slow to own turns.
        late: bool,
    },
    /// The answer to a call.
    Present {
        /// The call's time.
        at: Duration,
    },
}

/// When a lease was asked for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct Ask {
    /// A number that differs at every start of the asker.
    pub life: u64,
    /// The time on its clock.
    pub at: Duration,
}
