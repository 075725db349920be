//! The things that go wrong.

use std::time::Duration;

use anyhow::Result;
use fastrand::Rng;
use rota_wire::NodeId;
use rota_wire::protocol::LaneId;

use super::plan::{pick, up_to};
use super::schedule::Weather;
use crate::world::{Failure, World};

const HOLD_MAX: Duration = Duration::from_millis(1500);

/// Does one bad thing, or undoes one, and says what.
pub(super) fn strike(world: &mut World, weather: &mut Weather, rng: &mut Rng) -> Result<String> {
    let nodes: Vec<NodeId> = world.ids().collect();
    let (node, other) = (pick(rng, &nodes), pick(rng, &nodes));
    let failure = pick(rng, &[Failure::Kill, Failure::PowerCut, Failure::PowerCut]);
    Ok(match rng.u32(..16) {
        0..=1 => {
            world.fail(node, failure);
            format!("{failure:?} of node {node}")
        }
        2 => {
            world.fail(node, failure);
            world.start(node)?;
            format!("{failure:?} and restart of node {node}")
        }
        3 if rng.u32(..3) == 0 => {
            restart_all(world)?;
            "power cut of every node".into()
        }
        3..=5 => {
            start_all(world)?;
            "every node is up".into()
        }
        6 => {
            let side: Vec<bool> = nodes.iter().map(|_| rng.bool()).collect();
            let sides = || nodes.iter().copied().zip(&side);
            let across = sides().flat_map(|(a, here)| {
                sides()
                    .filter(move |(_, there)| here != *there)
                    .map(move |(b, _)| (a, b))
            });
            weather.cut = across.collect();
            format!("partition {side:?}")
        }
        7 => {
            weather.cut.insert((node, other));
            if rng.bool() {
                weather.cut.insert((other, node));
            }
            format!("cut links {:?}", weather.cut)
        }
        8..=9 => {
            weather.cut.clear();
            "every link is up".into()
        }
        10 => {
            let until = world.now + up_to(rng, HOLD_MAX);
            let until = *weather
                .paused
                .entry(node)
                .and_modify(|old| *old = until.max(*old))
                .or_insert(until);
            format!("node {node} is paused until {until:?}")
        }
        11 => {
            let until = world.now + up_to(rng, HOLD_MAX);
            weather.disk_hung.insert(node, until);
            format!("node {node}'s disk hangs until {until:?}")
        }
        12 if node != other => {
            world.reconnect(node, other);
            format!("nodes {node} and {other} reconnect")
        }
        _ => {
            let mut lane = LaneId(0);
            world.with_shard(node, |shard, now| {
                lane = LaneId(rng.u8(..shard.lanes().len() as u8));
                shard.campaign(now, lane, true);
            });
            format!("node {node} campaigns in lane {lane} for no reason")
        }
    })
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
