//! What the model's nodes send each other, and how it reads in a trace.

use std::fmt;

use rota_engine::consensus::Outgoing;
use rota_wire::NodeId;
use rota_wire::protocol::{Aside, Entry, LaneMessage, Slot};

#[derive(Clone, Debug)]
pub(super) struct Packet {
    pub from: NodeId,
    pub horizon: Option<Slot>,
    pub body: Body,
}

#[derive(Clone, Debug)]
pub(super) enum Body {
    Lane(Outgoing),
    Aside(NodeId, Aside),
    /// Any other message of a shard's. Consensus sees only its horizon.
    Progress(NodeId),
}

impl Packet {
    pub fn to(&self) -> NodeId {
        match self.body {
            Body::Lane(Outgoing { to, .. }) | Body::Aside(to, _) | Body::Progress(to) => to,
        }
    }

    pub fn outgoing(&self) -> Option<&Outgoing> {
        match &self.body {
            Body::Lane(outgoing) => Some(outgoing),
            Body::Aside(..) | Body::Progress(_) => None,
        }
    }
}

/// Entries in short. A value is known by its time, which the model uses as its number.
pub(super) fn show_entries<'a>(entries: impl IntoIterator<Item = &'a Entry>) -> String {
    let show = |entry: &Entry| match entry {
        Entry::Value(value) => vec![format!("v{}", value.time_ms())],
        Entry::Noop(rounds) => vec!["no-op".into(); *rounds as usize],
        Entry::Skip(rounds) => vec!["skip".into(); *rounds as usize],
    };
    let rounds: Vec<_> = entries.into_iter().flat_map(show).collect();
    format!("[{}]", rounds.join(" "))
}

fn show_message(message: &LaneMessage) -> String {
    let entries = show_entries(message.entries());
    match message {
        LaneMessage::RequestVote { .. } => "request for a vote".into(),
        LaneMessage::Vote(part) => format!("vote with {entries} at round {}", part.from),
        LaneMessage::Append(append) => format!(
            "append of {entries} at round {} with commit {}",
            append.from, append.commit
        ),
        LaneMessage::AppendOk { from, end, .. } => format!("acknowledgement of {from}..{end}"),
        LaneMessage::AppendRefused { resume, pad_to, .. } => {
            format!("refusal (resume at {resume}, pad to {pad_to})")
        }
        LaneMessage::Chosen { from, .. } => format!("chosen {entries} at round {from}"),
        other => format!("{other:?}"),
    }
}

impl fmt::Display for Packet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "node {}'s ", self.from)?;
        match &self.body {
            Body::Lane(Outgoing {
                lane,
                term,
                message,
                ..
            }) => write!(f, "{} (lane {lane}, term {term})", show_message(message)),
            Body::Aside(_, Aside::LeaseAsk { ask, applied }) => match applied {
                Some(_) => write!(f, "request of {:?} for a lease", ask.at),
                None => write!(f, "call of {:?}", ask.at),
            },
            Body::Aside(_, Aside::LeaseReply { ask, index }) => match index {
                Some(index) => write!(f, "lease from {:?}, once it reaches {index}", ask.at),
                None => write!(f, "answer to {:?}, with no lease", ask.at),
            },
            Body::Aside(_, Aside::LeaseRelease { .. }) => write!(f, "release of its leases"),
            Body::Aside(_, Aside::Call { .. } | Aside::Present { .. }) => write!(f, "roll call"),
            Body::Progress(_) => write!(f, "horizon {}", self.horizon.unwrap_or_default()),
        }
    }
}
