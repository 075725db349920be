//! Naming some of the messages between nodes.

use std::str::FromStr;

use rota_wire::NodeId;
use rota_wire::protocol::{Aside, LaneId, LaneMessage, PeerBody, PeerMessage};

/// A sender, a receiver and a message.
pub(super) type InFlight = (NodeId, NodeId, PeerMessage);

/// What a message is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Kind {
    Election,
    Append,
    Ack,
    Refusal,
    Fetch,
    Chosen,
    Forward,
    Progress,
    ReadIndex,
    LeaseAsk,
    Lease,
    Recall,
    RollCall,
    Transfer,
}

impl Kind {
    fn of(body: &PeerBody) -> Self {
        match body {
            PeerBody::Lane { message, .. } => match message {
                LaneMessage::PreVote { .. }
                | LaneMessage::Resign
                | LaneMessage::PreVoteOk(_)
                | LaneMessage::RequestVote { .. }
                | LaneMessage::Vote(_) => Self::Election,
                LaneMessage::Recall { .. } | LaneMessage::Reach { .. } => Self::Recall,
                LaneMessage::Append(_) => Self::Append,
                LaneMessage::AppendOk { .. } | LaneMessage::Listening => Self::Ack,
                LaneMessage::AppendRefused { .. } => Self::Refusal,
                LaneMessage::Chosen { .. } => Self::Chosen,
                LaneMessage::LeaseAsk { .. } => Self::LeaseAsk,
                LaneMessage::LeaseGrant { .. } => Self::Lease,
            },
            PeerBody::Fetch { .. } => Self::Fetch,
            PeerBody::Transfer(_) => Self::Transfer,
            PeerBody::Forward { .. } => Self::Forward,
            PeerBody::Progress(_) => Self::Progress,
            PeerBody::ReadIndex { .. } | PeerBody::ReadIndexReply { .. } => Self::ReadIndex,
            PeerBody::Aside(Aside::LeaseAsk { .. } | Aside::LeaseRelease { .. }) => Self::LeaseAsk,
            PeerBody::Aside(Aside::LeaseReply { .. }) => Self::Lease,
            PeerBody::Aside(Aside::Call { .. } | Aside::Present { .. }) => Self::RollCall,
        }
    }
}

impl FromStr for Kind {
    type Err = ();

    fn from_str(text: &str) -> Result<Self, ()> {
        Ok(match text {
            "election" => Self::Election,
            "append" => Self::Append,
            "ack" => Self::Ack,
            "refusal" => Self::Refusal,
            "fetch" => Self::Fetch,
            "chosen" => Self::Chosen,
            "forward" => Self::Forward,
            "progress" => Self::Progress,
            "read-index" => Self::ReadIndex,
            "lease-ask" => Self::LeaseAsk,
            "lease" => Self::Lease,
            "recall" => Self::Recall,
            "roll-call" => Self::RollCall,
            "transfer" => Self::Transfer,
            _ => return Err(()),
        })
    }
}

/// Some messages. A part that is left out admits all.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct Filter {
    pub from: Option<Vec<NodeId>>,
    pub to: Option<Vec<NodeId>>,
    pub lanes: Option<Vec<LaneId>>,
    pub kinds: Option<Vec<Kind>>,
}

impl Filter {
    pub fn matches(&self, (from, to, message): &InFlight) -> bool {
        let lane = match message.body {
            PeerBody::Lane { lane, .. } | PeerBody::Fetch { lane, .. } => Some(lane),
            _ => None,
        };
        admits(&self.from, Some(*from))
            && admits(&self.to, Some(*to))
            && admits(&self.lanes, lane)
            && admits(&self.kinds, Some(Kind::of(&message.body)))
    }
}

fn admits<T: PartialEq>(listed: &Option<Vec<T>>, value: Option<T>) -> bool {
    listed
        .as_ref()
        .is_none_or(|listed| value.is_some_and(|value| listed.contains(&value)))
}
