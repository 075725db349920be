//! The things that go wrong with disks, beyond what a power cut does to them.
//!
//! Any disk may fill up, or fail a write or a sync. Only a minority, fixed for the run, is **frail** and
//! loses what was durable: beyond that no protocol could keep its promises.

use std::collections::BTreeSet;

use anyhow::Result;
use fastrand::Rng;
use rota_wire::NodeId;

use super::plan::pick;
use crate::world::{Failure, World};

const BLOCK_BYTES: u64 = 4096;

#[derive(Clone, Copy, Debug)]
pub(super) enum DiskFault {
    FailedWrite,
    FailedSync,
    Full,
    FailedRead,
    FlippedByte,
    LostFile,
}

#[derive(Debug)]
pub(super) struct Disks {
    frail: Vec<NodeId>,
    /// No block is hit twice. That could undo the first hit, or wipe out every trace of a last write.
    flipped: BTreeSet<(NodeId, String, usize)>,
}

impl Disks {
    pub fn new(world: &World, operated: bool, rng: &mut Rng) -> Self {
        let mut frail: Vec<_> = world.ids().collect();
        rng.shuffle(&mut frail);
        frail.truncate((frail.len() / 2).min(if operated { 1 } else { usize::MAX }));
        let flipped = BTreeSet::new();
        Self { frail, flipped }
    }

    /// Does it to `node`, or to a frail one if it is damage, and says what.
    pub fn strike(
        &mut self,
        fault: DiskFault,
        node: NodeId,
        world: &mut World,
        rng: &mut Rng,
    ) -> Result<String> {
        self.frail
            .retain(|frail| world.ids().any(|id| id == *frail));
        let frail = rng.choice(self.frail.iter().copied());
        Ok(match (fault, frail) {
            (DiskFault::Full, _) => fill(node, world, rng),
            (DiskFault::FailedSync, _) => {
                world.failing_disk(node).fail_next_sync();
                format!("node {node}'s next sync fails")
            }
            (DiskFault::FailedWrite, _) | (_, None) => {
                world.failing_disk(node).fail_next_write();
                format!("node {node}'s next write fails")
            }
            (DiskFault::FailedRead, Some(node)) => {
                world.failing_disk(node);
                world.damaged_disk(node).fail_next_read();
                format!("node {node}'s next read fails")
            }
            (DiskFault::FlippedByte | DiskFault::LostFile, Some(node)) => {
                // The other copy of the manifest must not be torn, or about to be.
                let quiet = world.shard(node).is_some() && world.node(node).disk.in_flight() == 0;
                let restart = rng.bool();
                if restart {
                    world.fail(node, pick(rng, &[Failure::Kill, Failure::PowerCut]));
                }
                let what = self.damage(fault, node, restart && quiet, world, rng);
                if restart {
                    world.start(node)?;
                }
                format!(
                    "node {node}{}: {what}",
                    if restart { " restarts" } else { "" }
                )
            }
        })
    }

    fn damage(
        &mut self,
        fault: DiskFault,
        node: NodeId,
        manifest: bool,
        world: &mut World,
        rng: &mut Rng,
    ) -> String {
        let disk = world.damaged_disk(node);
        let blocks_of = |name: String| (disk.written_blocks(&name), name);
        let mut files: Vec<_> = disk.file_names().into_iter().map(blocks_of).collect();
        files.retain(|(blocks, name)| {
            !blocks.is_empty() && (manifest || !name.starts_with("promises"))
        });
        // The end of the log is where damage is hardest to tell from a torn write.
        let last = files
            .iter()
            .rfind(|(blocks, name)| name.ends_with(".log") && blocks.len() > 1);
        let Some((blocks, name)) = last.filter(|_| rng.bool()).or(rng.choice(&files)) else {
            return "nothing is left to damage".into();
        };
        if let DiskFault::LostFile = fault {
            // A write to a file that is gone fails.
            world.failing_disk(node).lose_file(name);
            return format!("{name} is lost");
        }
        let earliest = if rng.bool() { blocks.len() - 1 } else { 0 };
        let block = blocks[rng.usize(earliest..blocks.len())];
        if !self.flipped.insert((node, name.clone(), block)) && !name.starts_with("promises") {
            return "nothing new is damaged".into();
        }
        // Most of a block is padding.
        let within = pick(rng, &[76, 300, 300, BLOCK_BYTES]);
        let offset = block as u64 * BLOCK_BYTES + rng.u64(..within);
        disk.flip_byte(name, offset);
        format!("byte {offset} of {name} is flipped")
    }
}

fn fill(node: NodeId, world: &mut World, rng: &mut Rng) -> String {
    let (segment_bytes, all) = (world.setup().segment_bytes, rng.u32(..3) == 0);
    if rng.u32(..3) == 0 {
        make_room(world);
        return "every disk has room".into();
    }
    for id in world.ids().filter(|&id| all || id == node) {
        let disk = world.failing_disk(id);
        disk.set_capacity(Some(disk.used_bytes() + rng.u64(..2 * segment_bytes)));
    }
    match all {
        true => "every disk is nearly full".into(),
        false => format!("node {node}'s disk is nearly full"),
    }
}

pub(super) fn make_room(world: &mut World) {
    world
        .ids()
        .for_each(|id| world.disk_mut(id).set_capacity(None));
}
