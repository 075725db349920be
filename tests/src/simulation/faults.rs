//! The things that go wrong.

use anyhow::Result;
use fastrand::Rng;
use rota_wire::NodeId;
use rota_wire::protocol::LaneId;

use super::disks::{DiskFault, Disks};
use super::network::Shape;
use super::plan::{Plan, pick, up_to};
use super::schedule::Weather;
use crate::world::{Failure, World};

/// The longest that a process is paused or a disk hangs, in election timeouts.
const HOLD_MAX: u32 = 5;

#[derive(Clone, Copy, Debug)]
enum Fault {
    Crash,
    Restart,
    Blackout,
    Partition,
    Pause,
    Late,
    HungDisk,
    Reconnection,
    Campaign,
    Shutdown,
    Disk(DiskFault),
}

/// Each fault's usual share.
const WEIGHTS: [(Fault, usize); 9] = [
    (Fault::Crash, 4),
    (Fault::Restart, 4),
    (Fault::Blackout, 1),
    (Fault::Partition, 8),
    (Fault::Pause, 2),
    (Fault::Late, 2),
    (Fault::HungDisk, 2),
    (Fault::Reconnection, 1),
    (Fault::Campaign, 6),
];

/// The shares in a run that has these too.
const DISK_WEIGHTS: [(Fault, usize); 7] = [
    (Fault::Shutdown, 2),
    (Fault::Disk(DiskFault::FailedWrite), 1),
    (Fault::Disk(DiskFault::FailedSync), 1),
    (Fault::Disk(DiskFault::Full), 3),
    (Fault::Disk(DiskFault::FailedRead), 1),
    (Fault::Disk(DiskFault::FlippedByte), 7),
    (Fault::Disk(DiskFault::LostFile), 2),
];

/// One run's mixture. Each run leaves some faults out and has others in excess, since a bug may need
/// one kind three times in a row, with no other to clear it away.
pub(super) struct Faults {
    mixture: Vec<Fault>,
    disks: Disks,
}

impl Faults {
    pub fn new(world: &World, plan: &Plan, rng: &mut Rng) -> Self {
        let mut mixture = vec![Fault::Restart];
        for (fault, weight) in WEIGHTS
            .into_iter()
            .chain(DISK_WEIGHTS.into_iter().filter(|_| plan.disk_faults))
        {
            mixture.extend(std::iter::repeat_n(
                fault,
                weight * pick(rng, &[0, 1, 1, 3]),
            ));
        }
        let disks = Disks::new(world, plan.operated, rng);
        Self { mixture, disks }
    }

    /// Does one bad thing, or undoes one, and says what.
    pub fn strike(
        &mut self,
        world: &mut World,
        weather: &mut Weather,
        target: Option<NodeId>,
        rng: &mut Rng,
    ) -> Result<String> {
        let nodes: Vec<NodeId> = world.ids().collect();
        let up: Vec<_> = (world.ids().filter(|&id| world.shard(id).is_some())).collect();
        // A cluster without a majority does little that could go wrong.
        let start_one_in = if up.len() > nodes.len() / 2 { 4 } else { 2 };
        if up.is_empty() || up.len() < nodes.len() && rng.u32(..start_one_in) == 0 {
            start_all(world)?;
            return Ok("every node is up".into());
        }
        if !weather.cuts.is_empty() && rng.u32(..4) == 0 {
            weather.cuts.clear();
            return Ok("every link is up".into());
        }

        let node = target
            .filter(|node| up.contains(node))
            .unwrap_or_else(|| victim(world, &up, rng));
        let other = rng.choice(
            nodes
                .iter()
                .copied()
                .filter(|&id| id != node)
                .collect::<Vec<_>>(),
        );
        let failure = pick(rng, &[Failure::Kill, Failure::PowerCut, Failure::PowerCut]);
        let timeout = world.setup().tuning.election_timeout;
        let until = world.now + up_to(rng, timeout * HOLD_MAX);
        Ok(match (pick(rng, &self.mixture), other) {
            (Fault::Crash, _) => {
                world.fail(node, failure);
                format!("{failure:?} of node {node}")
            }
            (Fault::Restart, _) | (Fault::Partition | Fault::Reconnection, None) => {
                world.fail(node, failure);
                world.start(node)?;
                format!("{failure:?} and restart of node {node}")
            }
            (Fault::Shutdown, _) => {
                let steps_max = if rng.bool() {
                    usize::MAX
                } else {
                    rng.usize(..30)
                };
                let clean = world.shut_down(node, steps_max)?;
                format!(
                    "node {node} shuts down{}",
                    if clean { "" } else { ", and is killed" }
                )
            }
            (Fault::Disk(fault), _) => self.disks.strike(fault, node, world, rng)?,
            (Fault::Blackout, _) => {
                restart_all(world)?;
                "power cut of every node".into()
            }
            (Fault::Partition, Some(other)) => {
                let shape = shape(node, other, rng);
                let period = (rng.u32(..4) == 0).then(|| up_to(rng, timeout * 2));
                let kept = if rng.bool() { "also" } else { "only" };
                if kept == "only" {
                    weather.cuts.clear();
                }
                weather.cuts.add(&nodes, shape, period);
                let flapping = period.map(|period| format!(", flapping every {period:?}"));
                format!("{kept} {shape:?} is cut{}", flapping.unwrap_or_default())
            }
            (Fault::Pause, _) => {
                let paused = &mut weather.paused[node];
                *paused = until.max(*paused);
                format!("node {node} is paused until {paused:?}")
            }
            (Fault::Late, _) => {
                let (until, lateness) =
                    (until + timeout * 2, timeout / 2 + up_to(rng, timeout / 2));
                weather.late[node] = (until, lateness);
                format!("node {node} is {lateness:?} late until {until:?}")
            }
            (Fault::HungDisk, _) => {
                weather.disk_hung[node] = until;
                format!("node {node}'s disk hangs until {until:?}")
            }
            (Fault::Reconnection, Some(other)) => {
                world.reconnect(node, other);
                format!("nodes {node} and {other} reconnect")
            }
            (Fault::Campaign, _) => {
                let (node, mut lane) = (pick(rng, &up), LaneId(0));
                world.with_shard(node, |shard, now| {
                    lane = LaneId(rng.u8(..shard.lanes().len() as u8));
                    shard.campaign(now, lane, true);
                });
                format!("node {node} campaigns in lane {lane} for no reason")
            }
        })
    }
}

/// One of the nodes that are `up`. Half the time it is one that leads, if any does.
fn victim(world: &World, up: &[NodeId], rng: &mut Rng) -> NodeId {
    let leads = |&id: &NodeId| world.lanes_led(id) > 0;
    let leaders: Vec<_> = up.iter().copied().filter(leads).collect();
    let leader = rng.choice(leaders).filter(|_| rng.bool());
    leader.unwrap_or_else(|| pick(rng, up))
}

fn shape(node: NodeId, other: NodeId, rng: &mut Rng) -> Shape {
    let shapes = [
        Shape::Split(rng.u16(..) & !(1 << other.0) | 1 << node.0),
        Shape::Split(rng.u16(..) & !(1 << other.0) | 1 << node.0),
        Shape::Isolated(node),
        Shape::Isolated(node),
        Shape::Link(node, other),
        Shape::OneWay(node, other),
        Shape::OneWay(other, node),
        Shape::Star(other),
        Shape::Leaf(node, other),
        Shape::Deaf(node),
        Shape::Mute(node),
    ];
    pick(rng, &shapes)
}

pub(super) fn start_all(world: &mut World) -> Result<()> {
    let down: Vec<_> = world
        .ids()
        .filter(|&id| world.shard(id).is_none())
        .collect();
    down.into_iter().try_for_each(|id| world.start(id))
}

pub(super) fn restart_all(world: &mut World) -> Result<()> {
    world.ids().for_each(|id| world.fail(id, Failure::PowerCut));
    start_all(world)
}
