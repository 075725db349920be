//! What must happen once the faults are over.

use std::time::Duration;

use anyhow::{Result, ensure};
use rota_wire::{Comparison, ShardStatus};

use super::{KEYS, STREAMS, Simulation, faults};
use crate::world::{Action, Reply};

/// How soon after the last fault every call must have its reply, and every node be whole.
const RECOVERY_MAX: Duration = Duration::from_secs(15);
/// How soon after that every owner must have its lane back, which covers the longest back-off.
const COMEBACK_MAX: Duration = Duration::from_secs(40);

/// What a directory may take once everything is trimmed, in segments and besides them: the reserve,
/// the spares, the present segment with its neighbours, and the small files.
const EMPTY_SEGMENTS_MAX: u64 = 9;
const SMALL_FILES_BYTES_MAX: u64 = 64 << 10;

impl Simulation {
    /// Everything heals, and the cluster must become whole by itself.
    pub(super) fn liveness_phase(&mut self) -> Result<()> {
        self.note("the faults end");
        self.schedule.weather.lossy = false;
        self.schedule.weather.cuts.clear();
        super::disks::make_room(&mut self.world);
        self.wait(RECOVERY_MAX, "the change of members", |this| {
            this.operator.is_idle()
        })?;
        self.finish_calls()?;
        self.wait(RECOVERY_MAX, "every node to be whole", |this| {
            this.every_node(is_whole)
        })?;
        self.wait(
            COMEBACK_MAX,
            "every lane to be led by its owner",
            Self::owners_lead,
        )?;
        self.wait(RECOVERY_MAX, "every node to be ready", |this| {
            this.every_node(|status| status.unready.is_none())
        })?;
        let write = self.world.call(0, KEYS[0], Action::Put("last".into()));
        self.finish_calls()?;
        ensure!(
            self.world.history.calls()[write].reply == Some(Reply::Stored),
            "a write is refused although every disk has room"
        );
        Ok(())
    }

    /// These reads go into the history, so its check compares them with all that was acknowledged.
    /// Returns where each stream ends.
    pub(super) fn read_everything(&mut self) -> Result<[u64; STREAMS.len()]> {
        let (mut unread, mut ends) = (Vec::new(), [0; STREAMS.len()]);
        for node in self.world.ids() {
            let client = self.world.add_client();
            self.pinned.push((client, node));
            for key in KEYS {
                self.world.call(client, key, Action::Get);
            }
            unread.extend((0..STREAMS.len()).map(|stream| (client, stream, 0)));
        }
        while !unread.is_empty() {
            let read = |&(client, stream, from): &(_, usize, _)| {
                (self.world).call(client, STREAMS[stream], Action::Read { from, wait: false })
            };
            let mut calls = unread.iter().map(read).collect::<Vec<_>>().into_iter();
            self.finish_calls()?;
            unread.retain_mut(|(_, stream, from)| {
                let call = calls.next().expect("there is a call for each");
                match &self.world.history.calls()[call].reply {
                    Some(Reply::Records(records, _)) if !records.is_empty() => {
                        *from += records.len() as u64
                    }
                    Some(Reply::TrimmedTo(start)) => *from = *start,
                    _ => {
                        ends[*stream] = *from;
                        return false;
                    }
                }
                true
            });
        }
        Ok(ends)
    }

    /// Once every stream is trimmed to its end, the space must come back on every node.
    pub(super) fn trim_everything(&mut self, ends: [u64; STREAMS.len()]) -> Result<()> {
        self.note("every stream is trimmed");
        for (stream, end) in STREAMS.into_iter().zip(ends) {
            self.world.call(0, stream, Action::Trim(end));
        }
        self.finish_calls()?;
        let bytes_max = EMPTY_SEGMENTS_MAX * self.plan.setup.segment_bytes + SMALL_FILES_BYTES_MAX;
        self.wait(
            COMEBACK_MAX,
            "the space to come back",
            |Self { world, .. }| {
                world
                    .ids()
                    .all(|id| world.node(id).disk.used_bytes() <= bytes_max)
            },
        )
    }

    /// A node whose disk had a failure in store is started again when it stops.
    fn wait(&mut self, limit: Duration, what: &str, done: impl Fn(&Self) -> bool) -> Result<()> {
        let deadline = self.world.now + limit;
        while !done(self) {
            ensure!(
                self.world.now < deadline,
                "waited {limit:?} for {what}:\n{}",
                self.world.describe()
            );
            faults::start_all(&mut self.world)?;
            self.beat(false)?;
        }
        Ok(())
    }

    fn finish_calls(&mut self) -> Result<()> {
        let idle =
            |this: &Self| (this.world.clients.iter()).all(|client| client.outstanding() == 0);
        self.wait(RECOVERY_MAX, "the clients' replies", idle)
    }

    fn every_node(&self, is_well: impl Fn(ShardStatus) -> bool) -> bool {
        self.world
            .ids()
            .all(|id| self.world.status(id).is_some_and(&is_well))
    }

    fn owners_lead(&self) -> bool {
        // A status is slow to make, and no use while a lane is without its leader.
        let all_own = self.plan.setup.protocol.takes_turns();
        (!all_own || self.world.ids().all(|id| self.world.lanes_led(id) > 0))
            && self.every_node(|status| {
                (status.lanes.iter()).all(|lane| {
                    lane.leader.is_some()
                        && lane.owner.is_none_or(|owner| lane.leader == Some(owner))
                })
            })
    }
}

fn is_whole(status: ShardStatus) -> bool {
    status.voting
        && status.lag_slots == 0
        && status.repairing.is_none()
        && status.disk_full.is_none()
        && status.peers_full.is_empty()
        && status.transfer_from.is_none()
        && (status.comparisons.iter()).all(|(_, comparison)| *comparison == Comparison::Same)
}
