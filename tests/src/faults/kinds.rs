//! The kinds of fault. Each lasts until [`Stage::heal`], unless it is over at once.

use std::time::{Duration, Instant};

use anyhow::Result;
use rota_wire::NodeId;

use super::stage::Stage;
use crate::rig::Flow;

pub(super) struct Fault {
    pub name: &'static str,
    pub nodes_min: usize,
    pub strike: Strike,
}

/// It is given every node, in a random order with the running ones first.
type Strike = fn(&mut Stage, &[NodeId]) -> Result<()>;

const fn fault(name: &'static str, nodes_min: usize, strike: Strike) -> Fault {
    Fault {
        name,
        nodes_min,
        strike,
    }
}

pub(super) const FAULTS: &[Fault] = &[
    fault("kill -9", 1, kill),
    fault("kill -9 and restart at once", 1, restart),
    fault("kill -9 of all nodes", 1, kill_all),
    fault("kill -9 and a long absence", 3, keep_away),
    fault("SIGTERM", 1, terminate),
    fault("SIGSTOP", 1, suspend),
    fault("full partition", 3, split),
    fault("one-way partition", 3, cut_one_way),
    fault("partial partition", 3, cut_one_link),
    fault("slow links", 3, slow_down),
    fault("closed connections", 3, disconnect),
];

fn kill(stage: &mut Stage, nodes: &[NodeId]) -> Result<()> {
    stage.cluster.kill(nodes[0]);
    Ok(())
}

/// The others, healed, go on until they have dropped the log that the node would need.
fn keep_away(stage: &mut Stage, nodes: &[NodeId]) -> Result<()> {
    stage.undo_faults()?;
    stage.cluster.kill(nodes[0]);
    std::thread::sleep(stage.absence);
    stage.cluster.restart(nodes[0])
}

fn restart(stage: &mut Stage, nodes: &[NodeId]) -> Result<()> {
    stage.cluster.restart(nodes[0])
}

/// A majority comes back at once, so it must go on without whatever only the others hold.
fn kill_all(stage: &mut Stage, nodes: &[NodeId]) -> Result<()> {
    // Killing waits for the process, and the rest must not see it go.
    nodes.iter().for_each(|&node| stage.cluster.suspend(node));
    nodes.iter().for_each(|&node| stage.cluster.kill(node));
    let majority = &nodes[nodes.len() / 2..];
    (majority.iter()).try_for_each(|&node| stage.cluster.restart(node))
}

fn terminate(stage: &mut Stage, nodes: &[NodeId]) -> Result<()> {
    const START_TIME_MAX: Duration = Duration::from_secs(120);
    let node = nodes[0];
    if stage.cluster.pid(node).is_some() {
        // A process that has only just started has no handler for the signal.
        stage.cluster.resume(node);
        stage.wait_until_listening(node, Instant::now() + START_TIME_MAX)?;
    }
    stage.cluster.terminate(node)
}

fn suspend(stage: &mut Stage, nodes: &[NodeId]) -> Result<()> {
    stage.cluster.suspend(nodes[0]);
    Ok(())
}

/// Cuts a minority off from the rest.
fn split(stage: &mut Stage, nodes: &[NodeId]) -> Result<()> {
    let (few, rest) = nodes.split_at(stage.rng.usize(1..=nodes.len() / 2));
    set(stage, few, rest, Flow::Cut);
    set(stage, rest, few, Flow::Cut);
    Ok(())
}

/// Makes one node deaf, or mute.
fn cut_one_way(stage: &mut Stage, nodes: &[NodeId]) -> Result<()> {
    let (one, rest) = nodes.split_at(1);
    match stage.rng.bool() {
        true => set(stage, one, rest, Flow::Cut),
        false => set(stage, rest, one, Flow::Cut),
    }
    Ok(())
}

/// Parts two nodes that both still reach the rest.
fn cut_one_link(stage: &mut Stage, nodes: &[NodeId]) -> Result<()> {
    stage.network.set(nodes[0], nodes[1], Flow::Cut);
    stage.network.set(nodes[1], nodes[0], Flow::Cut);
    Ok(())
}

fn slow_down(stage: &mut Stage, nodes: &[NodeId]) -> Result<()> {
    let (one, rest) = nodes.split_at(1);
    let bytes_per_sec = stage.rng.u64(128 << 10..1 << 20);
    set(stage, one, rest, Flow::Limited { bytes_per_sec });
    set(stage, rest, one, Flow::Limited { bytes_per_sec });
    Ok(())
}

fn disconnect(stage: &mut Stage, nodes: &[NodeId]) -> Result<()> {
    stage.network.disconnect(nodes[0]);
    Ok(())
}

fn set(stage: &Stage, senders: &[NodeId], receivers: &[NodeId], flow: Flow) {
    for &from in senders {
        for &to in receivers {
            stage.network.set(from, to, flow);
        }
    }
}
