//! A node that may have lost what it acknowledged.
//!
//! Paxos is safe because every majority includes a node that remembers what was chosen. A node whose
//! log was torn or damaged might be that one, so its vote cannot make up a majority. Its terms are
//! safe in two copies, which gives it two ways back:
//!
//! - It asks the leader for its length, and is sound once it holds that much. The leader's term is at
//!   least any in which the node acknowledged, so the leader has all of that which can be chosen.
//! - Where no leader can be elected without it, as after a power cut that tears every log, **all**
//!   nodes vote. The winner then has whatever any node has, which is all that is chosen unless a whole
//!   majority has lost it.

use rota_wire::protocol::{LaneMessage, LogRank, Round, Standing, Term, VotePart};

use super::{Participant, Role};
use crate::consensus::context::Context;
use crate::consensus::{Effect, Group};

#[derive(Debug)]
pub(super) struct Doubt {
    standing: Standing,
    /// Keeps a length that was reported before the loss from counting.
    life: u64,
    /// The length that this term's leader reported.
    pub reach: Option<Round>,
}

/// Whether voters of these standings may elect a leader.
pub(super) fn is_quorum(group: &Group, voters: impl Iterator<Item = Standing> + Clone) -> bool {
    let count = |wanted| voters.clone().filter(|each| *each == wanted).count();
    let unanimous = voters.clone().count() == group.members.len();
    count(Standing::Sound) >= group.majority()
        || (unanimous && count(Standing::Damaged) < group.majority())
}

impl Participant {
    pub fn set_standing(&mut self, standing: Standing, life: u64) {
        self.doubt = (standing != Standing::Sound).then_some(Doubt {
            standing,
            life,
            reach: None,
        });
    }

    /// How far the lane's log can be relied on.
    pub fn standing(&self) -> Standing {
        let doubt = self.doubt.as_ref();
        doubt.map_or(Standing::Sound, |doubt| doubt.standing)
    }

    /// What this node's vote is worth.
    pub(super) fn voting_standing(&self, cx: &Context<'_>) -> Standing {
        match self.standing() {
            Standing::Sound if cx.health.mending => Standing::Unsure,
            standing => standing,
        }
    }

    /// Votes as a node that remembers nothing, which is worth something only if all the others vote.
    /// They then hold whatever is chosen, and may have what this node has lost in an entry that they
    /// can apply only under a leader of their own. The vote starts at the commit index, which lets the
    /// candidate see if they have lost something too.
    pub(super) fn abstain(&mut self, cx: &mut Context<'_>, candidate: LogRank) {
        let nothing = VotePart {
            ballot: Term::default(),
            from: self.me.log.commit(),
            entries: Vec::new(),
            end: candidate.end,
            standing: Standing::Damaged,
        };
        self.stand_by(cx);
        cx.send_when_durable(self.me.term.node, self.me.term, LaneMessage::Vote(nothing));
    }

    pub(super) fn recall(&self, cx: &mut Context<'_>) {
        if let Some(Doubt {
            life, reach: None, ..
        }) = self.doubt
            && let Role::Follower { heard: true } = self.role
        {
            let term = self.me.term;
            cx.send(term.node, term, LaneMessage::Recall { life });
        }
    }

    pub(super) fn receive_reach(&mut self, life: u64, end: Round) {
        if let Some(doubt) = self.doubt.as_mut().filter(|doubt| doubt.life == life) {
            doubt.reach.get_or_insert(end);
        }
    }

    /// The promises record the end of the doubt only once the entries that end it are durable.
    pub(super) fn settle_doubt(&mut self, cx: &mut Context<'_>) {
        let settled = |doubt: &mut Doubt| {
            self.me.leads || (doubt.reach.is_some() && self.core.matched(&self.me) >= doubt.reach)
        };
        if self.doubt.take_if(settled).is_some() {
            cx.effects.push(Effect::SavePromises);
        }
    }
}

#[cfg(test)]
mod tests {
    use rota_wire::NodeId;
    use rota_wire::protocol::Standing::{Damaged, Sound, Unsure};

    use super::*;

    #[test]
    fn a_doubtful_vote_counts_only_when_all_vote() {
        let elects = |members, voters: &[Standing]| {
            let members = (1..=members).map(NodeId).collect();
            let me = NodeId(1);
            is_quorum(&Group { me, members }, voters.iter().copied())
        };
        assert!(elects(3, &[Sound, Sound]));
        assert!(!elects(3, &[Sound, Unsure]));
        assert!(elects(3, &[Unsure, Unsure, Damaged]));
        assert!(!elects(3, &[Sound, Damaged, Damaged]));
        assert!(!elects(5, &[Sound, Sound, Unsure, Unsure]));
        assert!(elects(5, &[Sound, Sound, Sound, Damaged]));
    }
}
