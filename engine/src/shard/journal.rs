//! Putting consensus's changes on disk, and holding back what must wait for them.

use std::collections::VecDeque;
use std::time::Duration;

use rota_storage::{Location, Log, StoredFile, Ticket};
use rota_wire::NodeId;
use rota_wire::protocol::{
    Epoch, LaneId, LaneMessage, Message, Round, Slot, Standing, Term, encode_head,
};

use super::archive::Archive;
use super::record::{Catalog, Doubt, LanePromise, Made, Promises, Record};
use super::slot_index::SlotIndex;
use crate::consensus::{Change, Deferred, Health, Lanes, Outgoing, Reason, Tuning, placed};

/// Beyond this many, answers that wait for a hung disk are dropped. Peers ask again.
const WAITING_MAX: usize = 4096;

/// More than this is not left to ride with the next sync.
const LAZY_BYTES_MAX: usize = 256 << 10;

/// All lanes' changes in one log, under one group commit.
///
/// Only what somebody waits for starts a sync. Skips and commit indexes ride with the next one, or go
/// by themselves after half a heartbeat, so a lone write costs each node one sync.
pub(super) struct Journal {
    pub log: Log,
    pub index: SlotIndex,
    me: NodeId,
    tuning: Tuning,
    epoch: Epoch,
    /// The promises of a later epoch, from which damage has thrown this node back. They stay as they are.
    ahead: Option<Made>,
    /// When a restart will find this node in this epoch.
    entered: Ticket,
    commits_written: Vec<Round>,
    doubt: Option<Doubt>,
    catalog: Catalog,
    /// When the catalog will be durable, and when its checkpoint will.
    catalog_saved: Ticket,
    checkpoint_saved: Ticket,
    /// Whether recovery met damage, and no checkpoint has been saved since.
    cut_off: bool,
    promises_changed: bool,
    urgent: bool,
    /// When what is left for later must be synced.
    lazy_due: Option<Duration>,
    /// The last sync asked for.
    syncing: Ticket,
    /// How far the disk had got, and since when it has had more to do.
    progress: Option<(Ticket, Duration)>,
    /// Deferred since the last flush, which gives them their ticket.
    unticketed: Vec<Deferred>,
    waiting: VecDeque<(Ticket, Deferred)>,
}

impl Journal {
    pub fn new(
        log: Log,
        index: SlotIndex,
        promises: Promises,
        cut_off: bool,
        (epoch, lanes): (Epoch, &Lanes),
        me: NodeId,
        tuning: Tuning,
    ) -> Self {
        // A crash can keep a term's entries and lose its promise. Nothing may be acknowledged under a
        // term that only the log has, since damage to the log would take the term with it.
        let mut made = promises.made;
        let promised = |lane: LaneId| {
            made.lanes
                .get(lane.index())
                .map(|promise| promise.term)
                .unwrap_or_default()
        };
        let unpromised = made.epoch < epoch
            || (made.epoch == epoch
                && lanes
                    .ids()
                    .any(|lane| lanes.state(lane).term > promised(lane)));
        // The log that had those ballots is gone.
        made.lanes
            .iter_mut()
            .for_each(|promise| promise.log_ballot = Term::default());
        Self {
            epoch,
            ahead: (made.epoch > epoch).then_some(made),
            doubt: promises.doubt,
            catalog: promises.catalog,
            entered: log.durable(),
            catalog_saved: log.durable(),
            checkpoint_saved: log.durable(),
            cut_off,
            syncing: log.durable(),
            log,
            index,
            me,
            tuning,
            commits_written: lanes.ids().map(|lane| lanes.log(lane).commit()).collect(),
            promises_changed: unpromised,
            urgent: unpromised,
            lazy_due: None,
            progress: None,
            unticketed: Vec::new(),
            waiting: VecDeque::new(),
        }
    }

    pub fn write(&mut self, lanes: &Lanes, lane: LaneId, change: &Change) {
        let _stage = crate::meter::enter(rota_wire::Stage::Log);
        let Change {
            reason,
            term,
            ballot,
            from,
            ref entries,
        } = *change;
        let at = |round| Slot::new(round, lane);
        let locations = placed(from, entries).map(|(round, entry)| {
            let record = Record::Entry {
                slot: at(round),
                term,
                ballot,
                reason,
                entry: entry.clone(),
            };
            self.log.append(&record.to_frame())
        });
        self.index.update(lane, change, locations);
        if reason == Reason::Install {
            let entries = entries.len() as u32;
            self.log.append(
                &Record::Install {
                    from: at(from),
                    term,
                    entries,
                }
                .to_frame(),
            );
        }
        self.urgent |= !entries.iter().all(|entry| lanes.is_executable(entry));
    }

    /// What this node has promised in a later epoch than it is in, and the doubt that goes with that.
    pub fn ahead(&self) -> Option<(&Made, Standing)> {
        let standing = self
            .doubt
            .as_ref()
            .map_or(Standing::Damaged, |doubt| doubt.standing);
        self.ahead.as_ref().map(|made| (made, standing))
    }

    /// The record that leads to the new lanes has been appended. What the old ones were to say is of no more use.
    pub fn enter_epoch(&mut self, epoch: Epoch, lanes: &Lanes) {
        self.ahead.take_if(|made| made.epoch <= epoch);
        (self.epoch, self.index) = (epoch, SlotIndex::new(lanes));
        self.commits_written = lanes.ids().map(|lane| lanes.log(lane).commit()).collect();
        self.unticketed.clear();
        self.waiting.clear();
        self.save_promises();
        self.entered = self.sync_now(lanes);
    }

    pub fn has_entered(&self) -> bool {
        self.entered <= self.log.durable()
    }

    pub fn save_promises(&mut self) {
        self.promises_changed = true;
        self.urgent = true;
    }

    /// Why this node may lack something that it acknowledged, for as long as a restart would say so.
    pub fn doubt(&self) -> Option<&str> {
        self.doubt.as_ref().map(|doubt| doubt.cause.as_str())
    }

    /// Whether a restart would stop short of what is being written.
    pub fn is_cut_off(&self) -> bool {
        self.cut_off
    }

    /// Saves the index's runs, if they have changed.
    pub fn save_index(&mut self, lanes: &Lanes, archive: &Archive) {
        if !self.lists(archive) && !self.cut_off {
            self.save_catalog(lanes, archive, None);
        }
    }

    pub fn save_checkpoint(
        &mut self,
        lanes: &Lanes,
        archive: &Archive,
        record: Location,
        file: StoredFile,
    ) {
        self.catalog.checkpoint = Some((record, file));
        self.save_catalog(lanes, archive, Some(record));
        self.checkpoint_saved = self.catalog_saved;
    }

    /// Whether a restart would find the index's runs as they are.
    pub fn has_saved(&self, archive: &Archive) -> bool {
        self.lists(archive) && self.catalog_saved <= self.log.durable()
    }

    /// Whether the checkpoint that was last saved is in force.
    pub fn has_saved_checkpoint(&mut self) -> bool {
        let saved = self.checkpoint_saved <= self.log.durable();
        if saved && std::mem::take(&mut self.cut_off) {
            self.save_promises();
        }
        saved
    }

    /// Whether moved or fetched records may be written, without crowding out the clients' writes.
    pub fn has_room_for_upkeep(&self) -> bool {
        self.log.pending_bytes() < self.tuning.window_bytes.max(self.tuning.chunk_bytes)
            && !self.log.is_out_of_space()
    }

    fn lists(&self, archive: &Archive) -> bool {
        self.catalog.runs == archive.index.runs() && self.catalog.indexed == archive.indexed
    }

    fn save_catalog(&mut self, lanes: &Lanes, archive: &Archive, start: Option<Location>) {
        (self.catalog.runs, self.catalog.indexed) =
            (archive.index.runs().to_vec(), archive.indexed);
        self.promises_changed = true;
        self.sync(lanes, start);
        self.catalog_saved = self.log.ticket();
    }

    pub fn defer(&mut self, deferred: Deferred) {
        self.unticketed.push(deferred);
    }

    /// Ends a step, all of whose changes have been written.
    pub fn flush(&mut self, now: Duration, lanes: &Lanes) {
        if self.log.ticket() > self.syncing || self.commits_changed(lanes) {
            self.lazy_due.get_or_insert(now + self.tuning.heartbeat / 2);
        }
        let large = self.log.ticket() > self.syncing && self.log.pending_bytes() >= LAZY_BYTES_MAX;
        if self.urgent || large || self.lazy_due.is_some_and(|due| now >= due) {
            self.sync(lanes, None);
        }
        let durable = self.log.durable();
        self.progress.take_if(|(reached, _)| *reached < durable);
        if durable < self.syncing {
            self.progress.get_or_insert((durable, now));
        }
        let mut unticketed = std::mem::take(&mut self.unticketed);
        unticketed
            .drain(..)
            .for_each(|deferred| self.enqueue(deferred));
        self.unticketed = unticketed;
    }

    /// Asks for all that is known so far to become durable, the commit indexes too.
    pub fn sync_now(&mut self, lanes: &Lanes) -> Ticket {
        self.sync(lanes, None);
        self.syncing
    }

    pub fn seal(&mut self, lanes: &Lanes) {
        self.sync(lanes, None);
        self.log.seal();
    }

    /// The next deferred effect whose wait is over.
    pub fn next_durable(&mut self) -> Option<Deferred> {
        let durable = self.log.durable();
        let (_, deferred) = self
            .waiting
            .pop_front_if(|(ticket, _)| *ticket <= durable)?;
        Some(deferred)
    }

    pub fn has_durable(&self) -> bool {
        self.waiting
            .front()
            .is_some_and(|(ticket, _)| *ticket <= self.log.durable())
    }

    pub fn health(&self, now: Duration) -> Health {
        let overdue = |(reached, since): (Ticket, Duration)| {
            reached == self.log.durable() && now >= since + self.tuning.election_timeout
        };
        Health {
            backlogged: self.cut_off || self.log.pending_bytes() > 2 * self.tuning.window_bytes,
            stalled: self.cut_off || self.progress.is_some_and(overdue),
            ..Health::default()
        }
    }

    pub fn next_wake(&self) -> Duration {
        self.lazy_due.unwrap_or(Duration::MAX)
    }

    fn commits_changed(&self, lanes: &Lanes) -> bool {
        let commits = lanes.ids().map(|lane| lanes.log(lane).commit());
        commits.ne(self.commits_written.iter().copied())
    }

    /// Recovery is to `start` at that record from this save of the promises on.
    fn sync(&mut self, lanes: &Lanes, start: Option<Location>) {
        let _stage = crate::meter::enter(rota_wire::Stage::Log);
        let epoch = self.epoch;
        if self.commits_changed(lanes) {
            let state = |lane| (lanes.state(lane).term, lanes.log(lane).commit());
            let lanes: Vec<_> = lanes.ids().map(state).collect();
            self.commits_written.clear();
            self.commits_written
                .extend(lanes.iter().map(|(_, commit)| commit));
            self.log
                .append(&Record::Commits { epoch, lanes }.to_frame());
        }
        if std::mem::take(&mut self.promises_changed) {
            let promise = |lane| LanePromise {
                term: lanes.state(lane).term,
                log_ballot: lanes.log(lane).installed(),
            };
            if lanes.standing() == Standing::Sound && !self.cut_off && self.doubt.take().is_some() {
                tracing::info!("this node has all that it can have acknowledged, and votes again");
            }
            let promises = encode_head(&Promises {
                made: self.ahead.clone().unwrap_or_else(|| Made {
                    epoch,
                    alone: lanes.is_alone(),
                    lanes: lanes.ids().map(promise).collect(),
                    ceiling: lanes.ceiling(),
                }),
                doubt: self.doubt.clone(),
                catalog: self.catalog.clone(),
            });
            match start {
                Some(record) => self.log.start_at(record, promises),
                None => self.log.save_promises(promises),
            }
        }
        self.log.sync();
        (self.syncing, self.urgent, self.lazy_due) = (self.log.ticket(), false, None);
    }

    fn enqueue(&mut self, deferred: Deferred) {
        let ticket = self.log.ticket();
        if let Some(run) = acknowledged_run(&deferred) {
            // One acknowledgement for each group commit says all that its earlier ones would.
            let mut same_group = self
                .waiting
                .iter_mut()
                .rev()
                .take_while(|(its, _)| *its == ticket);
            if let Some((_, earlier)) =
                same_group.find(|(_, earlier)| acknowledged_run(earlier) == Some(run))
            {
                *earlier = deferred;
                return;
            }
        }
        let repeated = matches!(&deferred, Deferred::Send(outgoing) if outgoing.to != self.me);
        if !repeated || self.waiting.len() < WAITING_MAX {
            self.waiting.push_back((ticket, deferred));
        }
    }
}

/// To whom an acknowledgement goes, and where its run of entries starts.
fn acknowledged_run(deferred: &Deferred) -> Option<(NodeId, LaneId, Round)> {
    match *deferred {
        Deferred::Send(Outgoing {
            to,
            lane,
            message: LaneMessage::AppendOk { from, .. },
            ..
        }) => Some((to, lane, from)),
        _ => None,
    }
}
