//! Rebuilding a replica from its directory, and deciding what it may be trusted with.
//!
//! | found | the replica starts with | it is |
//! | --- | --- | --- |
//! | everything whole | the checkpoint, and the log after it | sound |
//! | a last write that is not whole | the log before that write | unsure |
//! | damage after the checkpoint | the log before the damage | damaged |
//! | a damaged checkpoint record, or entry that it lists | the snapshot | damaged |
//! | a damaged snapshot | nothing but its terms and its records | damaged |
//! | a doubt that an earlier start left | | as it was then |
//! | damage, and promises of a later epoch | the log before the damage | damaged, and no voter until it is back there |
//! | sound bytes that make no sense | | stopped |
//!
//! A node that is not sound gets what it lacks from its peers before its vote counts again. One with no
//! peers drops an unsure write, and stops at damage. Damage to records or to the index shows only when
//! they are read, and costs no part of the log.

mod checkpoint;
mod replay;

use rota_storage::{Index, Log, Recovery, StorageError};
use rota_wire::Membership;
use rota_wire::protocol::{LaneId, Round, Standing, decode_head, encode_head};

use self::replay::Replay;
use super::applier::Applier;
use super::archive::Archive;
use super::epochs::lanes_of;
use super::record::{Bookmark, Doubt, Promises};
use super::slot_index::SlotIndex;
use super::upkeep::{History, Milestone, Segments};
use super::{ShardConfig, ShardError};
use crate::consensus::Lanes;
use crate::state::Blank;

/// Why recovery gets no further.
enum Fault {
    /// Something is lost that a peer may have.
    Lost(String),
    Inconsistent(String),
    Storage(StorageError),
}

impl From<StorageError> for Fault {
    fn from(error: StorageError) -> Self {
        Self::Storage(error)
    }
}

impl From<String> for Fault {
    fn from(reason: String) -> Self {
        Self::Inconsistent(reason)
    }
}

/// A replica's parts, as far as recovery has got.
pub(super) struct Rebuilt {
    config: ShardConfig,
    pub lanes: Lanes,
    pub index: SlotIndex,
    pub applier: Applier,
    pub archive: Archive,
    pub history: History,
    pub scrubbed: Bookmark,
    pub promises: Promises,
    /// Whether this start met damage, which no later one will get past without a new checkpoint.
    pub cut_off: bool,
}

pub(super) fn recover(
    config: &ShardConfig,
    mut recovery: Recovery<'_>,
    blank: Blank,
) -> Result<(Rebuilt, Log), ShardError> {
    let inconsistent = |reason| ShardError::Inconsistent {
        shard: config.shard,
        reason,
    };

    let mut rebuilt = Rebuilt::new(config, &recovery, blank).map_err(inconsistent)?;
    let outcome = (rebuilt.load_checkpoint(&mut recovery))
        .and_then(|()| Replay::run(&mut rebuilt, &mut recovery));
    let (membership, promised) = (&rebuilt.applier.members.now, rebuilt.promises.made.epoch);
    let thrown_back = promised > membership.epoch;
    let alone = if thrown_back {
        rebuilt.promises.made.alone
    } else {
        rebuilt.lanes.is_alone()
    };
    // It has acknowledged nothing in an epoch that it has not promised, and lacks nothing of those before.
    rebuilt
        .promises
        .doubt
        .take_if(|_| promised < membership.epoch);
    let doubt = match outcome {
        Ok(()) => recovery
            .torn_tail()
            .filter(|_| !alone)
            .map(|at| Doubt::new(Standing::Unsure, &at)),
        Err(Fault::Storage(StorageError::Damaged(damage))) if !alone => {
            Some(Doubt::new(Standing::Damaged, &damage))
        }
        Err(Fault::Lost(cause)) if !alone => Some(Doubt::new(Standing::Damaged, &cause)),
        Err(Fault::Lost(reason) | Fault::Inconsistent(reason)) => return Err(inconsistent(reason)),
        Err(Fault::Storage(error)) => return Err(error.into()),
    };
    rebuilt.cut_off = doubt
        .as_ref()
        .is_some_and(|doubt| doubt.standing == Standing::Damaged);
    // The runs may be ahead of what the log shows decided, but a flush is waited for by what is applied.
    rebuilt.archive.indexed.slots = rebuilt.archive.indexed.slots.min(rebuilt.applier.slots);
    rebuilt.keep_promises().map_err(inconsistent)?;
    let doubts = rebuilt.promises.doubt.take().into_iter().chain(doubt);
    rebuilt.promises.doubt = doubts.max_by_key(|doubt| doubt.standing);
    if thrown_back && rebuilt.promises.doubt.is_none() {
        return Err(inconsistent(format!(
            "it ends before epoch {promised}, which it had reached"
        )));
    }
    if let Some(Doubt { cause, standing }) = &rebuilt.promises.doubt {
        tracing::warn!("{cause}; this node does not vote until its peers have made that good");
        if thrown_back || rebuilt.lanes.is_voting() {
            rebuilt.lanes.set_standing(*standing, config.seed);
        }
        recovery.replace_promises(encode_head(&rebuilt.promises));
    }
    if !rebuilt.cut_off {
        return Ok((rebuilt, recovery.finish()?));
    }
    rebuilt.archive.damage_found += 1;
    rebuilt.history.ask_for_checkpoint();
    Ok((rebuilt, recovery.finish_after_damage()?))
}

impl Rebuilt {
    fn new(config: &ShardConfig, recovery: &Recovery<'_>, blank: Blank) -> Result<Self, String> {
        let promises: Promises = match recovery.promises() {
            [] => Promises::default(),
            bytes => decode_head(bytes).map_err(|error| format!("promises: {error}"))?,
        };
        if promises.made.ceiling > Round::MAX {
            return Err("the reservation ceiling is out of range".into());
        }
        let (membership, catalog) = (Membership::founding(&config.settings), &promises.catalog);
        let lanes = lanes_of(config, &membership, &promises.made);
        let index = Index::new(catalog.runs.clone(), |id| recovery.has_file(id));
        Ok(Self {
            index: SlotIndex::new(&lanes),
            config: config.clone(),
            applier: Applier::new(blank, membership),
            archive: Archive::new(
                index,
                catalog.indexed,
                recovery.label().into(),
                &config.tuning,
            ),
            history: History::new(Milestone {
                file: None,
                record: None,
                chosen: vec![Round(0); lanes.ids().len()],
                later: Segments::default(),
            }),
            scrubbed: Bookmark::default(),
            cut_off: false,
            lanes,
            promises,
        })
    }

    /// Goes on with the lanes of the epoch that the state has come to be in.
    fn enter_epoch(&mut self) {
        self.lanes = lanes_of(&self.config, &self.applier.members.now, &self.promises.made);
        self.index = SlotIndex::new(&self.lanes);
    }

    fn keep_promises(&mut self) -> Result<(), String> {
        if self.promises.made.epoch != self.applier.epoch() {
            return Ok(());
        }
        for (promise, lane) in self
            .promises
            .made
            .lanes
            .iter()
            .zip((0..=u8::MAX).map(LaneId))
        {
            replay::check_lane(&self.lanes, lane)?;
            let (found, promised) = (self.lanes.log(lane).installed(), promise.log_ballot);
            if found < promised && !self.cut_off {
                return Err(format!(
                    "lane {lane} ends in term {found} but had reached {promised}"
                ));
            }
            self.lanes.restore(lane, promise.term, Round(0));
        }
        Ok(())
    }
}
