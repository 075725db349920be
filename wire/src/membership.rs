//! Who is in a cluster.

use rkyv::{Archive, Deserialize, Serialize};

use crate::limits::{NODES_MAX, REMOVED_NODES_MAX};
use crate::protocol::{Epoch, MemberChange};
use crate::{ClusterSettings, Member, NodeId};

/// The nodes of one shard. Every shard goes through the same changes, a moment apart.
#[derive(Clone, Debug, Default, PartialEq, Eq, Archive, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Membership {
    /// The nodes that vote, in order of id.
    pub voters: Vec<Member>,
    /// A node that has been added, and votes once it has caught up.
    pub joining: Option<Member>,
    /// The nodes that have been removed. Their ids are never used again.
    pub removed: Vec<NodeId>,
    /// Counts the sets of voters.
    #[doc(hidden)]
    pub epoch: Epoch,
    /// Counts all changes.
    #[doc(hidden)]
    pub changes: u64,
    /// For each voter that has joined, which data directory it is. Another with its id has promised nothing.
    incarnations: Vec<(NodeId, u64)>,
}

impl Membership {
    /// The nodes that a cluster was made with.
    #[doc(hidden)]
    pub fn founding(settings: &ClusterSettings) -> Self {
        Self {
            voters: settings.members.clone(),
            ..Self::default()
        }
    }

    /// Whether a node votes.
    pub fn is_voter(&self, node: NodeId) -> bool {
        self.voters.iter().any(|voter| voter.id == node)
    }

    /// Whether a node has been added, and does not vote yet.
    pub fn is_joining(&self, node: NodeId) -> bool {
        self.joining
            .as_ref()
            .is_some_and(|member| member.id == node)
    }

    /// The voters, and then the node that is joining.
    pub fn members(&self) -> impl Iterator<Item = &Member> + Clone {
        self.voters.iter().chain(&self.joining)
    }

    /// Whether a node votes from the data directory with this number, which is 0 for a founder.
    #[doc(hidden)]
    pub fn votes(&self, node: NodeId, incarnation: u64) -> bool {
        let joined = self.incarnations.iter().find(|(id, _)| *id == node);
        self.is_voter(node) && joined.map_or(0, |(_, known)| *known) == incarnation
    }

    /// What a change leads to, or why it cannot be made.
    #[doc(hidden)]
    pub fn changed(&self, change: &MemberChange) -> Result<Self, String> {
        let mut next = self.clone();
        match *change {
            MemberChange::Add(ref member) => {
                self.check_addition(member)?;
                next.joining = Some(member.clone());
            }
            MemberChange::Promote(id, incarnation) => {
                let member = next.joining.take_if(|member| member.id == id);
                next.voters
                    .push(member.ok_or_else(|| format!("node {id} is not joining"))?);
                next.voters.sort_by_key(|voter| voter.id);
                next.incarnations.push((id, incarnation));
            }
            MemberChange::Remove(id) => {
                if next.joining.take_if(|member| member.id == id).is_none() {
                    self.check_removal(id)?;
                }
                next.voters.retain(|voter| voter.id != id);
                next.incarnations.retain(|(known, _)| *known != id);
                next.removed.push(id);
            }
        }
        next.changes += 1;
        next.epoch.0 += u32::from(next.voters != self.voters);
        Ok(next)
    }

    fn check_addition(&self, member: &Member) -> Result<(), String> {
        let (id, address) = (member.id, &member.peer_address);
        member.check().map_err(|error| error.to_string())?;
        if self.removed.contains(&id) {
            return Err(format!(
                "the id {id} has been used, and ids are never used again; choose another"
            ));
        }
        if let Some(other) = self
            .members()
            .find(|other| other.id == id || other.peer_address == *address)
        {
            return Err(format!(
                "node {} is a member already, at {}",
                other.id, other.peer_address
            ));
        }
        self.check_settled()?;
        if self.voters.len() >= NODES_MAX {
            return Err(format!(
                "a cluster has at most {NODES_MAX} nodes; remove one first"
            ));
        }
        if self.removed.len() >= REMOVED_NODES_MAX {
            return Err(format!(
                "the cluster has had {REMOVED_NODES_MAX} nodes removed, which is the limit; \
                 restore a backup into a new one"
            ));
        }
        Ok(())
    }

    fn check_removal(&self, id: NodeId) -> Result<(), String> {
        if !self.is_voter(id) {
            let ids = Vec::from_iter(self.members().map(|member| member.id.to_string())).join(", ");
            return Err(format!("the cluster has no node {id}; its nodes are {ids}"));
        }
        self.check_settled()?;
        match self.voters.len() {
            1 => Err(format!("node {id} is the last one")),
            _ => Ok(()),
        }
    }

    fn check_settled(&self) -> Result<(), String> {
        self.joining.as_ref().map_or(Ok(()), |Member { id, .. }| {
            Err(format!(
                "node {id} is still joining, and there is one change at a time; start it, or \
                 remove it"
            ))
        })
    }

    /// The next change that brings this closer to `target`. A joining node promotes itself.
    #[doc(hidden)]
    pub fn step_towards(&self, target: &Self) -> Option<MemberChange> {
        let unwanted = self
            .members()
            .filter(|member| target.removed.contains(&member.id));
        let additions = target.members().cloned().map(MemberChange::Add);
        (additions.chain(unwanted.map(|member| MemberChange::Remove(member.id))))
            .find(|change| self.changed(change).is_ok())
    }

    /// Takes in another view, which may be older or of another shard.
    pub(crate) fn merge(&mut self, other: Self) {
        self.removed.extend(other.removed);
        self.removed.sort_unstable();
        self.removed.dedup();
        self.removed.truncate(REMOVED_NODES_MAX + NODES_MAX);
        self.voters.extend(other.voters);
        self.voters
            .retain(|voter| !self.removed.contains(&voter.id));
        self.voters.sort_by_key(|voter| voter.id);
        self.voters.dedup_by_key(|voter| voter.id);
        let mut joining = other.joining.into_iter().chain(self.joining.take());
        self.joining =
            joining.find(|member| !self.is_voter(member.id) && !self.removed.contains(&member.id));
    }

    /// Whether changes can have led to it. One from a socket or a file may be anything.
    #[doc(hidden)]
    pub fn is_possible(&self) -> bool {
        (1..=NODES_MAX).contains(&self.members().count())
            && !self.voters.is_empty()
            && self.voters.is_sorted_by(|one, next| one.id < next.id)
            && self.joining.iter().all(|member| !self.is_voter(member.id))
            && self
                .members()
                .all(|member| member.check().is_ok() && !self.removed.contains(&member.id))
            && self.removed.len() <= REMOVED_NODES_MAX + NODES_MAX
            && self.incarnations.len() <= NODES_MAX
            && self.changes.max(self.epoch.0.into()) < 1 << 31
    }
}

#[cfg(test)]
mod tests {
    use super::MemberChange::{Add, Promote, Remove};
    use super::*;

    fn member(id: u16) -> Member {
        Member::new(NodeId(id), format!("host{id}:1"))
    }

    fn after(changes: &[MemberChange]) -> Result<Membership, String> {
        let settings = ClusterSettings::new("c", (1..=3).map(member).collect(), 1).unwrap();
        (changes.iter()).try_fold(Membership::founding(&settings), |membership, change| {
            membership.changed(change)
        })
    }

    #[test]
    fn only_a_change_of_voters_ends_an_epoch() {
        let four = NodeId(4);
        let joined = after(&[Add(member(4)), Promote(four, 77)]).unwrap();
        assert_eq!((joined.epoch, joined.changes), (Epoch(1), 2));
        assert!(joined.votes(four, 77) && !joined.votes(four, 78) && joined.votes(NodeId(1), 0));
        assert_eq!(
            after(&[Add(member(4)), Remove(four)]).unwrap().epoch,
            Epoch(0)
        );
    }

    #[test]
    fn an_impossible_change_is_refused_with_the_reason() {
        let remove = |id| Remove(NodeId(id));
        for (changes, reason) in [
            (vec![remove(3), Add(member(3))], "never used again"),
            (vec![Add(member(2))], "a member already"),
            (
                vec![Add(Member::new(NodeId(4), "host1:1"))],
                "node 1 is a member already",
            ),
            (vec![Add(member(4)), Add(member(5))], "one change at a time"),
            (vec![Add(member(4)), remove(1)], "one change at a time"),
            (vec![remove(9)], "its nodes are 1, 2, 3"),
            (vec![remove(1), remove(2), remove(3)], "the last one"),
            (vec![Promote(NodeId(4), 1)], "not joining"),
        ] {
            let error = after(&changes).unwrap_err();
            assert!(error.contains(reason), "{error}");
        }
    }

    #[test]
    fn a_shard_that_is_behind_adds_before_it_removes() {
        let target = after(&[Add(member(4)), Promote(NodeId(4), 1), Remove(NodeId(1))]).unwrap();
        let step = |changes: &[_]| after(changes).unwrap().step_towards(&target);
        assert_eq!(step(&[]), Some(Add(member(4))));
        assert_eq!(step(&[Add(member(4))]), None);
        assert_eq!(
            step(&[Add(member(4)), Promote(NodeId(4), 1)]),
            Some(Remove(NodeId(1)))
        );
        assert_eq!(target.step_towards(&after(&[]).unwrap()), None);
    }
}
