//! Somebody who adds, removes and restarts nodes in the middle of the faults.
//!
//! Unlike the `rota` command, it does not first check that a majority is up. But it scraps a
//! machine no sooner than that command says it may.

use std::ops::RangeInclusive;
use std::time::Duration;

use anyhow::Result;
use fastrand::Rng;
use rota_wire::limits::NODES_MAX;
use rota_wire::protocol::{MemberChange, Motion};
use rota_wire::{Member, Membership, NodeId};

use super::plan::{Plan, up_to};
use crate::world::{World, member};

#[derive(Clone, Copy, Debug)]
enum Goal {
    Add(NodeId),
    Remove(NodeId),
}

#[derive(Debug)]
pub(super) struct Operator {
    /// How many changes of voters have been finished.
    pub changes: usize,
    sizes: RangeInclusive<usize>,
    /// The latest that any node has shown.
    membership: Membership,
    goal: Option<Goal>,
    due: Duration,
    /// A node that is handing over, and when it stops whatever has happened.
    leaving: Option<(NodeId, Duration)>,
}

impl Operator {
    pub fn new(plan: &Plan, world: &World) -> Self {
        // A frail node must stay a minority.
        let least = if plan.disk_faults && plan.setup.nodes > 1 {
            3
        } else {
            1
        };
        let membership = world
            .shard(NodeId(1))
            .expect("it has just started")
            .membership()
            .clone();
        Self {
            changes: 0,
            sizes: least..=5,
            membership,
            goal: None,
            due: Duration::ZERO,
            leaving: None,
        }
    }

    pub fn is_idle(&self) -> bool {
        self.goal.is_none() && self.leaving.is_none()
    }

    /// Goes on with what it has begun, and begins more if `restless`. It says what it has done, if
    /// anything.
    pub fn step(
        &mut self,
        world: &mut World,
        restless: bool,
        rng: &mut Rng,
    ) -> Result<Option<String>> {
        let shown = world
            .ids()
            .filter_map(|id| Some(world.shard(id)?.membership()));
        if let Some(latest) = shown
            .filter(|shown| shown.changes > self.membership.changes)
            .max_by_key(|shown| shown.changes)
        {
            self.membership = latest.clone();
        }
        let is_done = |(id, deadline): &mut (NodeId, Duration)| {
            world.now >= *deadline
                || world
                    .shard(*id)
                    .is_none_or(|shard| shard.has_handed_over(world.clock(*id)))
        };
        if let Some((id, _)) = self.leaving.take_if(is_done) {
            world.shut_down(id, usize::MAX)?;
            return Ok(Some(format!("node {id} stops, as planned")));
        }
        match self.goal {
            Some(Goal::Add(id)) if self.membership.is_joining(id) && world.next_id() == id => {
                world.add_node()?;
                return Ok(Some(format!("node {id} starts for the first time")));
            }
            Some(Goal::Add(id)) if self.membership.is_voter(id) => {
                (self.goal, self.changes) = (None, self.changes + 1)
            }
            Some(Goal::Remove(id)) if self.is_gone(world, id) => {
                world.scrap(id);
                (self.goal, self.changes) = (None, self.changes + 1);
                return Ok(Some(format!("node {id} is scrapped")));
            }
            _ => {}
        }
        if world.now < self.due {
            return Ok(None);
        }
        let timeout = world.setup().tuning.election_timeout;
        self.due = world.now + up_to(rng, timeout);
        let node = rng
            .choice(Vec::from_iter(world.ids()))
            .expect("there is a node");
        if restless && self.leaving.is_none() && rng.u32(..5) == 0 {
            world.with_shard(node, |shard, now| shard.leave(now));
            self.leaving = Some((node, world.now + 2 * timeout));
            return Ok(Some(format!("node {node} hands over")));
        }
        if restless {
            self.goal = self.choose(world, rng);
        }
        let change = match self.goal {
            Some(Goal::Add(id)) if !self.membership.is_joining(id) => MemberChange::Add(member(id)),
            Some(Goal::Remove(id)) if !self.membership.removed.contains(&id) => {
                MemberChange::Remove(id)
            }
            _ => return Ok(None),
        };
        let motion = Motion {
            change,
            after_changes: Some(self.membership.changes),
        };
        world.propose(node, &motion);
        Ok(Some(format!("node {node} is given {motion:?}")))
    }

    fn choose(&self, world: &World, rng: &mut Rng) -> Option<Goal> {
        let (voters, next) = (&self.membership.voters, world.next_id());
        let may_add = voters.len() < *self.sizes.end() && usize::from(next.0) <= NODES_MAX;
        match self.goal {
            Some(Goal::Add(id)) if id < next && rng.u32(..10) == 0 => Some(Goal::Remove(id)),
            Some(goal) => Some(goal),
            None if voters.len() > *self.sizes.start() && (!may_add || rng.u32(..3) > 0) => {
                Some(Goal::Remove(rng.choice(voters)?.id))
            }
            None => may_add.then_some(Goal::Add(next)),
        }
    }

    fn is_gone(&self, world: &World, id: NodeId) -> bool {
        let voters = &self.membership.voters;
        let has_gone_on = |voter: &&Member| {
            world
                .status(voter.id)
                .is_some_and(|status| status.voting && status.membership.removed.contains(&id))
        };
        self.membership.removed.contains(&id)
            && voters.iter().filter(has_gone_on).count() > voters.len() / 2
    }
}
